"""Arrays in a `.npz` file that is never seen half written, and never read half right."""

import contextlib
import io
import os
import stat
import uuid
import zipfile
from typing import IO, Any

import numpy as np

File = str | os.PathLike[str] | IO[bytes]


def write(file: File, members: dict[str, Any]) -> None:
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **members)
        return
    # The old file stays whole until the new one is on disk.
    target = os.path.realpath(file)
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            with contextlib.suppress(
                FileNotFoundError
            ):  # it holds the data, so it stays as private
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            np.savez(stream, **members)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(file)) from error
    finally:
        if os.path.exists(draft):
            os.remove(draft)


def read(stream: IO[bytes]) -> dict[str, np.ndarray]:
    """`np.load` parses a member before its checksum is known, and may never reach that."""
    with zipfile.ZipFile(stream) as archive:
        return {
            entry.filename.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(entry)), allow_pickle=False
            )
            for entry in archive.infolist()
        }
