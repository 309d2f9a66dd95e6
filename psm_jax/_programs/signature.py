"""All that a compiled program depends on."""

import functools
import hashlib
import os
import pathlib
import platform
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.backend
import jaxlib
import numpy as np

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


class Signature(NamedTuple):
    """What tells programs apart within one process."""

    function: Callable[..., Any]
    structure: Any
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]
    static: tuple[tuple[str, Hashable], ...]
    device: jax.Device

    @property
    def is_float64(self) -> bool:
        return any(dtype == np.float64 for _, dtype in self.arrays)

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
