"""The cache of compiled programs, and the signature that names each one.

Whatever is wrong with the cache costs a compile, and nothing else.
A file is a checksum and then a pickle of machine code, so it is read only if nobody but this
user could have written it.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pathlib
import pickle
import platform
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.backend
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

VARIABLES = ("LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")
SETTINGS = (
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
    "jax_use_shardy_partitioner",
)
CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


MAX_BYTES = 2**29
ABANDONED = 3600  # seconds after which a draft's writer must have died
PROGRAM, DRAFT = ".program", ".draft"

_log = logging.getLogger("psm_jax")


class Signature(NamedTuple):
    """What tells programs apart within one process."""

    function: Callable[..., Any]
    structure: Any
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]
    static: tuple[tuple[str, Hashable], ...]
    device: jax.Device

    @property
    def is_float64(self) -> bool:
        makes_it = ("dtype", "float64") in self.static
        return makes_it or any(dtype == np.float64 for _, dtype in self.arrays)

    def digest(self) -> str | None:
        """What tells them apart between processes, or None if other code than ours has a part."""
        nodes = [(self.function, None), *_nodes(self.structure)]
        packages = {kind.__module__.partition(".")[0] for kind, _ in nodes}
        if not _is_source_unchanged() or not packages <= {"psm_jax", "builtins"}:
            return None
        named = [(kind.__module__, kind.__qualname__, static) for kind, static in nodes]
        static = [(name, getattr(value, "__qualname__", value)) for name, value in self.static]
        parts = _SOURCE, _software(), _hardware(self.device), named, self.arrays, static
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def _nodes(structure: Any) -> Iterator[tuple[Any, Any]]:
    kind, static = structure.node_data() or (object, None)
    yield kind, (static, len(structure.children()))
    for child in structure.children():
        yield from _nodes(child)


def _source() -> str | None:
    try:
        files = [(file.relative_to(_PACKAGE).as_posix(), file.read_bytes()) for file in _FILES]
    except OSError:
        return None
    return hashlib.sha256(repr(files).encode()).hexdigest() if files else None


def _stamps(files: list[pathlib.Path]) -> list[tuple[int, ...]] | None:
    try:
        return [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(os.stat, files)]
    except OSError:
        return None


def _is_source_unchanged() -> bool:
    """A file that was touched may have been reloaded, even if it has been restored since."""
    return _SOURCE is not None and _STAMPS is not None and _stamps(_FILES) == _STAMPS


# If this module is itself reloaded, the others may hold any earlier version of their source.
_is_reloaded = "_SOURCE" in globals()
_PACKAGE = pathlib.Path(__file__).parents[1]
_FILES = sorted(_PACKAGE.rglob("*.py"))
_STAMPS = _stamps(_FILES)
_SOURCE = None if _is_reloaded else _source()


def _software() -> tuple[object, ...]:
    settings = [str(getattr(jax.config, name, None)) for name in SETTINGS]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return versions, settings, _flags()


@functools.cache
def _flags() -> tuple[object, ...]:
    """XLA reads `XLA_FLAGS` only when it starts, so we ask it which options it is using."""
    options = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    return options, [os.environ.get(name) for name in VARIABLES]


@functools.cache
def _hardware(device: jax.Device) -> tuple[object, ...]:
    client = device.client
    kind = device.device_kind, getattr(device, "compute_capability", None), device.id
    return kind, client.platform, client.platform_version, client.device_count(), _processor()


def _processor() -> tuple[object, ...]:
    """A description of the CPU, since machine code for one can be illegal on another."""
    try:
        first = pathlib.Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        details: object = [line for line in first.splitlines() if line.startswith(CPU_FIELDS)]
    except OSError:  # not Linux
        details = platform.processor(), np.show_config("dicts").get("SIMD Extensions")
    return sys.platform, platform.machine(), details


def folder() -> pathlib.Path | None:
    """A folder of our own, so that the one the user names may hold other things."""
    default = platformdirs.user_cache_dir("psm_jax", appauthor=False)
    root = os.environ.get("PSM_JAX_CACHE_DIR", default)
    if not root:
        return None
    place = pathlib.Path(root).expanduser() / "programs"
    # Windows has no owner that we can check, but it keeps the user's own cache folder private.
    if not _has_owners() and not place.resolve().is_relative_to(
        pathlib.Path(default).parent.resolve()
    ):
        _log.debug("%s is not used, since it is outside your own cache folder.", place)
        return None
    return place


def _has_owners() -> bool:
    return hasattr(os, "geteuid")


def load(signature: Signature) -> Compiled | None:
    """The stored executable, or None if there is none that can be trusted."""
    try:
        file = _file(signature)
        if file is None or not file.exists():
            return None
        _require_private(file.parent.lstat(), stat.S_ISDIR)
        _require_private(file.lstat(), stat.S_ISREG)  # before opening it: a pipe would block
        with open(file, "rb") as stream:
            _require_private(os.fstat(stream.fileno()), stat.S_ISREG)
            checksum, payload = stream.read(32), stream.read()
        if checksum != _checksum(file, payload):
            raise ValueError(f"{file} is damaged.")
        device, (code, inputs, outputs) = signature.device, pickle.loads(payload)
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
        if b"lapack_" in payload:
            _set_up_lapack()
    except Exception:
        _log.debug("A cached program was not used.", exc_info=True)
        return None
    with contextlib.suppress(OSError):
        os.utime(file)  # the least recently used go first
    return executable


def can_store(signature: Signature) -> bool:
    try:
        file = _file(signature)
        if file is None:
            return False
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(file.parent.lstat(), stat.S_ISDIR)
        with tempfile.NamedTemporaryFile(suffix=DRAFT, dir=file.parent):
            return True
    except OSError:
        _log.debug("A program cannot be cached.", exc_info=True)
        return False


def drop(signature: Signature) -> None:
    with contextlib.suppress(OSError):
        if (file := _file(signature)) is not None:
            file.unlink()


def store(signature: Signature, executable: Compiled) -> None:
    """Write the executable into the folder that `can_store` has accepted."""
    try:
        file = _file(signature)
        if file is None:
            return
        payload = pickle.dumps(serialize_executable.serialize(executable))
        # Readers see a whole file or none, and of two writers either may win.
        descriptor, draft = tempfile.mkstemp(DRAFT, dir=file.parent)
        try:
            with open(descriptor, "wb") as stream:
                stream.write(_checksum(file, payload) + payload)
            os.replace(draft, file)
        finally:
            pathlib.Path(draft).unlink(missing_ok=True)
        _trim(file.parent)
    except Exception:
        _log.debug("A program was not cached.", exc_info=True)


def _file(signature: Signature) -> pathlib.Path | None:
    place = folder()
    digest = place and signature.digest()
    return place / f"{digest}{PROGRAM}" if place and digest else None


def _checksum(file: pathlib.Path, payload: bytes) -> bytes:
    """It covers the file's name too, so that a sound program under another's name is refused."""
    return hashlib.sha256(file.name.encode() + payload).digest()


def _require_private(status: os.stat_result, is_kind: Callable[[int], bool]) -> None:
    is_exposed = _has_owners() and (
        status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    if is_exposed or not is_kind(status.st_mode):
        raise PermissionError("Someone else could have written to the cache.")


def _set_up_lapack() -> None:
    """JAX does this while it lowers a factorisation. Without it, a loaded one crashes."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf_ffi", np.dtype(np.float32))


def _trim(place: pathlib.Path) -> None:
    files = []
    for file in place.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = file.lstat()
            if file.suffix == PROGRAM:
                files.append((status.st_mtime, status.st_size, file))
            elif file.suffix == DRAFT and status.st_mtime < time.time() - ABANDONED:
                file.unlink()
    total = 0
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            file.unlink(missing_ok=True)
