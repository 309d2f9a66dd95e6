"""Arrays in a `.npz` file that is never seen half written, and never read half right."""

import contextlib
import functools
import io
import os
import stat
import uuid
import zipfile
from typing import IO, Any

import numpy as np
from typing_extensions import TypeAliasType

File = TypeAliasType("File", str | os.PathLike[str] | IO[bytes])


def write(file: File, members: dict[str, Any]) -> None:
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **members)
        return
    try:
        mode = os.stat(file).st_mode if os.path.exists(file) else None
        if mode is None or stat.S_ISREG(mode):
            _replace(os.path.realpath(file), members, mode)
            return
        # A pipe or a device is written to and never replaced. It may not be able to seek.
        whole = io.BytesIO()
        np.savez(whole, **members)
        with open(file, "wb") as stream:
            stream.write(whole.getbuffer())
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(file)) from error


def _replace(target: str, members: dict[str, Any], mode: int | None) -> None:
    """The old file stays whole until the new one is on disk, and the new one is as private."""
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    permissions = 0o666 if mode is None else stat.S_IMODE(mode)
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=permissions)) as stream:
            if mode is not None:  # this only undoes the umask, and some disks refuse
                with contextlib.suppress(OSError):
                    os.chmod(draft, permissions)
            np.savez(stream, **members)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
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
