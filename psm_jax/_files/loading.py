"""Opening a saved path, of any version."""

import os
from typing import cast

from .._paths.path import Path
from . import saving, version_1
from .saving import File

_DECODERS = {1: version_1.decoded, saving.VERSION: saving.decoded}


def load(file: File) -> Path:
    """Read a path that `path.save` wrote, with this release or any earlier one.

    The path computes in the dtype that it was solved in, and its results have the dtype that they
    had. While x64 is off, float64 results are NumPy arrays.

    Args:
        file: A file's name, or a binary stream.

    Returns:
        The path, of the class that it had.

    Raises:
        ValueError: If the file is damaged, or is from a newer release.

    Examples:
        >>> import psm_jax
        >>> import io
        >>> stream = io.BytesIO()
        >>> psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1]).save(stream)
        >>> psm_jax.load(io.BytesIO(stream.getvalue())).coef(0.5).tolist()
        [2.5, 0.5]
    """
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            return load(stream)
    name = getattr(file, "name", "The file")
    try:
        arrays = saving.read(file)
        version = int(arrays["version"])
        saved = None if version > saving.VERSION else _DECODERS[version](arrays)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds
        raise ValueError(f"{name} is damaged, or is not a saved psm_jax path.") from error
    if saved is None:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the version "
            f"{saving.VERSION} that this release reads. Upgrade psm_jax."
        )
    path = cast(type[Path], saved.model.path_type).of(saved.model, saved.history, saved.capacity)
    path = path._cut() if saved.is_cut else path
    return path._rounded() if saved.is_rounded else path
