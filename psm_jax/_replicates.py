"""Large simulation studies."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from . import _inputs, _progress
from ._xla.cores import cores, map_on_cores
from ._xla.host import is_traced
from ._xla.lanes import map_over_devices
from ._xla.meshes import no_mesh

Result = TypeVar("Result")
MAX_GROUP = 1024
PROGRESS_STEPS = 20


def map_replicates(
    function: Callable[..., Result],
    *args: Any,
    in_axes: Sequence[int | None] | None = None,
    mesh: Mesh | None = None,
    memory_limit: int = 2**30,
    progress: bool | None = None,
) -> Result:
    """`jax.vmap(function, in_axes)(*args)`, in groups that fit in memory, on all a CPU's cores.

    The results are gathered on the host, as NumPy arrays, in every process. A path holds its
    data, so with a large shared X return what you need from the path and not the path itself.

    Args:
        function: What to do for one replicate. It is traced.
        *args: Arrays or pytrees of them, such as a batch of keys.
        in_axes: For each argument, 0 (the default) to map over its first axis, or None to share
            it. A shared argument is held once on each device.
        mesh: Devices over which to spread each group. Their count need not divide anything.
        memory_limit: The most bytes in use at once on one device, as XLA counts them.
        progress: As in `dantzig_path`.
    """
    axes = (0,) * len(args) if in_axes is None else tuple(in_axes)
    if len(axes) != len(args) or not set(axes) <= {0, None}:
        raise ValueError(
            f"in_axes must hold 0 or None for each of the {len(args)} arguments, not {in_axes}."
        )
    if is_traced(args):
        raise TypeError(
            "map_replicates runs its own loop on the host. Under a trace, use jax.vmap."
        )
    args = jax.tree.map(_uncommitted, args)
    lanes = [arg if axis == 0 else None for arg, axis in zip(args, axes, strict=True)]
    shared = [arg if axis is None else None for arg, axis in zip(args, axes, strict=True)]
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(lanes)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"Mapped arguments need one common, non-empty first axis, but have {sorted(counts)}."
        )
    (count,), devices = counts.pop(), 1 if mesh is None else mesh.size
    memory_limit = _inputs.count("memory_limit", memory_limit)

    def group(start: int, size: int) -> Any:
        places = np.minimum(np.arange(start, start + size * devices), count - 1)
        return jax.tree.map(lambda leaf: leaf[places], lanes)

    workers = cores() if mesh is None else 1
    groups = max(workers, PROGRESS_STEPS if progress else 1)
    size = min(MAX_GROUP, -(-count // (devices * groups)))
    with _progress.shown(progress, "replicates", count), no_mesh():
        if mesh is None:
            shared = jax.device_put(shared)  # once, not for each group
        _progress.report(doing="compiling")
        while True:
            size = -(-count // (devices * -(-count // (devices * size))))  # groups of equal size
            shapes = jax.tree.map(
                lambda a, n=size * devices: jax.ShapeDtypeStruct((n, *a.shape[1:]), a.dtype), lanes
            )
            compiled = _run_group.lower(shared, shapes, function, axes, size, mesh).compile()
            needed = _device_bytes(compiled)
            if needed * workers <= memory_limit or (size == 1 and needed <= memory_limit):
                break
            if size == 1:
                raise ValueError(
                    f"One replicate takes {needed:,} bytes. Raise memory_limit above that."
                )
            size = max(1, int(0.8 * size * memory_limit / (needed * workers)))

        def run(start: int) -> Any:
            result = jax.device_get(compiled(shared, group(start, size)))
            _progress.report(min(size * devices, count - start))
            return result

        _progress.report()
        results = map_on_cores(run, range(0, count, size * devices), memory_limit // max(needed, 1))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _uncommitted(leaf: Any) -> Any:
    """An array that is tied to some devices goes by way of the host, so that any can have it."""
    if not isinstance(leaf, jax.Array) or not leaf.committed:
        return leaf
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)
    bits: Any = np.asarray(jax.random.key_data(leaf))
    with no_mesh():
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _run_group(
    shared: list[Any],
    lanes: list[Any],
    function: Callable[..., Any],
    axes: tuple[int | None, ...],
    size: int,
    mesh: Mesh | None,
) -> Any:
    def replicate(shared: list[Any], lane: list[Any]) -> Any:
        return function(
            *(s if axis is None else a for s, a, axis in zip(shared, lane, axes, strict=True))
        )

    return map_over_devices(replicate, shared, lanes, size, mesh)


def _device_bytes(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    if memory is None:  # not every backend reports it
        return 0
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
