"""Large simulation studies."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PyTree

from . import _inputs, _notices
from ._checkpoints import Checkpoint
from ._docstrings import documented
from ._paths.path import is_path
from ._xla.cores import cores, map_on_devices, memory_limited_to
from ._xla.host import is_traced, shapes_only
from ._xla.lanes import default_device, no_mesh, plans_for_accelerator
from ._xla.process import host_settings, refuse_forked_process

Result = TypeVar("Result")
# A group is what the progress bar counts and a checkpoint keeps, so it should take seconds at most.
CPU_GROUP, ACCELERATOR_GROUP = 32, 1024
LEAST_GROUPS = 20  # if either is asked for


@documented
def map_replicates(
    function: Callable[..., Result],
    *args: PyTree,
    in_axes: Sequence[int | None] | None = None,
    mesh: Mesh | None = None,
    memory_limit: int = 2**30,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """`jax.vmap(function, in_axes)(*args)`, in groups that fit in memory, on all cores or a mesh.

    A path holds its data, so with a large shared X return what you need from the path, and not
    the path itself.

    Args:
        function: What to do for one replicate, as for `jax.vmap`.
        *args: Arrays or pytrees of them, such as a batch of keys.
        in_axes: For each argument, 0 (the default) to map over its first axis, or None to share
            it. A shared argument is held once on each device.
        mesh: Devices over which to spread the groups. Their count need not divide anything.
        memory_limit: The most bytes in use at once on one device, by the shapes of the arrays.
        checkpoint: A folder in which each finished group is kept. After an interruption of any
            kind, the same call solves only the rest, with any number of cores or processes. A
            folder of another function or other arguments is refused.

    Returns:
        The results of `function` with a leading axis, as NumPy arrays, in every process.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> fit = lambda y: psm_jax.dantzig_path([[1, 0], [0, 1]], y).coef(0.5)
        >>> psm_jax.map_replicates(fit, np.array([[3.0, 1.0], [0.0, 2.0]])).tolist()
        [[2.5, 0.5], [0.0, 1.5]]
    """
    refuse_forked_process()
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
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(lanes)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"Mapped arguments need one common, non-empty first axis, but have {sorted(counts)}."
        )
    (count,), memory_limit = counts.pop(), _inputs.count("memory_limit", memory_limit)

    def replicate(shared: list[PyTree], lane: list[PyTree]) -> Result:
        parts = zip(shared, lane, axes, strict=True)
        return function(*(each if axis is None else own for each, own, axis in parts))

    @functools.cache
    def shared_on(device: jax.Device) -> list[PyTree]:
        with jax.default_device(device):
            return jax.device_put([a if ax is None else None for a, ax in zip(args, axes)])  # noqa: B905

    devices = [default_device()] * cores() if mesh is None else mesh.local_devices
    processes = 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})
    with host_settings(), _notices.shown(progress, "replicates", count), no_mesh():
        # Half of the memory is for the function's arrays, and half for the solver's copies.
        sharers = len(devices) if mesh is None else 1
        jaxpr, like = _traced(functools.partial(replicate, shared_on(devices[0])), lanes)
        each = max(_peak_bytes(jaxpr.jaxpr), 1)
        if each > memory_limit:
            raise ValueError(f"One replicate takes {each:,} bytes. Raise memory_limit above that.")
        sharers = min(sharers, memory_limit // each)
        devices = devices[:sharers] if mesh is None else devices
        room, workers = memory_limit // (2 * sharers), len(devices) * processes
        most = ACCELERATOR_GROUP if plans_for_accelerator() else CPU_GROUP
        groups = math.ceil(count / max(1, min(most, room // each)))
        kept = (
            None
            if checkpoint is None
            else Checkpoint(checkpoint, (args, axes, jaxpr, jax.tree.structure(like)), like)
        )
        size = math.ceil(count / max(groups, workers, LEAST_GROUPS if progress or kept else 1))
        if kept is not None:
            size = _largest([(kept.group_size(),)], processes)[0] or size

        def run(start: int) -> Result:
            result = None if kept is None else kept.load(start, size)
            if result is None:
                group = jax.tree.map(functools.partial(_group, start=start, size=size), lanes)
                with _notices.muted(), memory_limited_to(room):
                    mapped = jax.vmap(functools.partial(replicate, shared_on(default_device())))
                    result = jax.device_get(mapped(group))
                if kept is not None and start < count:
                    kept.save(start, size, result)
            _notices.report(min(processes * size, max(count - start, 0)))
            return result

        # The processes take the groups in turn, so that they also share what is left of a study.
        first, stride = size * jax.process_index() * (processes > 1), size * processes
        starts = range(first, first + stride * math.ceil(count / stride), stride)
        results = _joined(map_on_devices(run, starts, devices), processes)
        if processes > 1:
            places = np.arange(len(starts) * stride).reshape(processes, len(starts), size)
            results = multihost_utils.process_allgather(results, tiled=True)
            results = jax.tree.map(lambda leaf: leaf[places.swapaxes(0, 1).ravel()], results)
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _largest(sizes: list[tuple[int, ...]], processes: int) -> list[int]:
    own = np.max(sizes, axis=0)
    return (multihost_utils.process_allgather(own).max(0) if processes > 1 else own).tolist()


def _joined(parts: Sequence[PyTree], processes: int) -> PyTree:
    """A group with a long path has larger buffers, so the others are padded as its lanes are."""

    def joined(*nodes: Any) -> Any:
        if is_path(nodes[0]):
            room = _largest([(path._history.size, path._capacity) for path in nodes], processes)
            return jax.tree.map(lambda *a: np.concatenate(a), *(p._with_room(*room) for p in nodes))
        shape = _largest([array.shape for array in nodes], processes)
        return np.concatenate([_padded(array, shape) for array in nodes])

    return jax.tree.map(joined, *parts, is_leaf=is_path)


def _padded(array: np.ndarray, shape: list[int]) -> np.ndarray:
    more = np.subtract(shape, array.shape)
    return np.pad(array, [(0, each) for each in more], mode="edge") if more.any() else array


def _group(leaf: jax.Array, start: int, size: int) -> Any:
    """The last group is filled up with the last replicate, so that all have the same shape."""
    if isinstance(leaf, np.ndarray) and start + size <= len(leaf):
        return leaf[start : start + size]
    return leaf[np.minimum(np.arange(start, start + size), len(leaf) - 1)]


def _uncommitted(leaf: jax.Array) -> Any:
    """Arrays go by way of the host, so that any device can have any part of them."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)
    bits: Any = np.asarray(jax.random.key_data(leaf))
    with no_mesh():
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))


def _traced(
    replicate: Callable[[list[PyTree]], object], lanes: list[PyTree]
) -> tuple[jax.extend.core.ClosedJaxpr, PyTree]:
    """What one replicate computes, and the shapes of its result. Nothing is compiled."""

    def sized(lane: list[PyTree]) -> object:
        with shapes_only():
            return replicate(lane)

    def one(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype)

    return jax.make_jaxpr(sized, return_shape=True)(jax.tree.map(one, lanes))


def _peak_bytes(jaxpr: jax.extend.core.Jaxpr) -> int:
    """An array counts from where it is made to its last use. A nested program fuses its own."""

    def variables(atoms: Sequence[object]) -> set[Any]:
        return {atom for atom in atoms if isinstance(atom, jax.extend.core.Var)}

    def size(live: set[Any]) -> int:
        kinds = (each.aval for each in live - set(jaxpr.constvars))
        return sum(kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype"))

    live = variables([*jaxpr.invars, *jaxpr.outvars])
    peak = size(live)
    for equation in reversed(jaxpr.eqns):
        made, used = variables(equation.outvars), variables(equation.invars)
        peak, live = max(peak, size(live | made | used)), (live - made) | used
    return peak
