"""The host: how a call under `vmap` gets there, and its bookkeeping in NumPy.

With no `jit` around it, `vmap` hands a primitive's batching rule the arrays themselves. Our rule
notes the mapped axes and binds again, so the primitive's `impl` gets the whole batch, however
deeply the maps are nested. If a `jit` or a derivative is met on the way down, the call is traced.

The leaves of a concrete batch begin with its axes, which have length 1 where they are shared. Any
`jax.numpy` call would compile, so a CPU's arrays are seen as NumPy's, which costs nothing. An
accelerator's stay where they are.
"""

import contextlib
import contextvars
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching
from jaxtyping import Array, Bool, Float, Int, PyTreeDef, Shaped

from .arrays import Tree, dot
from .lanes import default_device, no_mesh, plans_for_accelerator, varying
from .process import host_settings

Result = TypeVar("Result")
Shape = tuple[int, ...]

_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_sizing_trace: contextvars.ContextVar[object] = contextvars.ContextVar("sizing", default=None)

_Tracer = jax.core.Tracer
ALIGNMENT = 64  # XLA reads such memory in place on a CPU, and copies any other

Lane = tuple[int, ...]  # a place on each of the axes


def concrete_or_traced(
    on_host: Callable[..., Result],
    traced: Callable[..., Result],
    *args: object,
    stages: bool = False,
) -> Result:
    """`on_host(shape, *args)` if every value is concrete, and otherwise `traced(*args)`.

    `shape` has the length of each `vmap` around the call. `on_host` gets arrays with those
    leading axes, of length 1 where an array is not mapped, and returns arrays with all of them.
    They are NumPy's, but for the vectors and matrices that are on an accelerator.
    A call on constants inside a `jit` is made on the host, unless it `stages`.
    """
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    if not places and not stages:
        return on_host((), *args)
    call = _Call(on_host, leaves, structure, places)
    try:
        results = _bind([leaves[place] for place in places], call, ())
    except _NotConcrete:
        pass  # leave the handler first, so that errors of the trace do not mention this one
    else:
        return jax.tree.unflatten(call.results, results)
    return traced(*args)


def is_concrete(*trees: object) -> bool:
    """Whether the host could have these values, and no `jit` is recording."""
    tracers = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer)]
    try:
        _bind(tracers, None, ())
    except _NotConcrete:
        return False
    return True


def is_staging() -> bool:
    """Whether a `jit` is recording, so that even a call on constants belongs in its program."""
    return not is_concrete()


@contextlib.contextmanager
def shapes_only() -> Iterator[None]:
    """For a trace that will never be run. In it, host calls give their shapes and are not traced.

    A `jit` inside that trace is traced as usual, since JAX may keep it and run it later.
    """
    token = _sizing_trace.set(_core.get_opaque_trace_state())
    try:
        yield
    finally:
        _sizing_trace.reset(token)


class _NotConcrete(Exception):
    """The values exist only in a trace, have tangents, or are spread over several devices."""


class _Map(NamedTuple):
    """One `vmap`, with the axis that it maps in each operand."""

    length: int
    axes: tuple[int | None, ...]


@dataclasses.dataclass(eq=False)
class _Call:
    """A function with its arguments. The leaves at `places` are the primitive's operands."""

    function: Callable[..., object]
    leaves: list[object]
    structure: PyTreeDef
    places: list[int]
    results: PyTreeDef = None  # the structure of the function's result, once it has run

    def run(self, operands: Sequence[object], maps: tuple[_Map, ...]) -> list[np.ndarray]:
        def lanes_first(leaf: object, axes: Sequence[int | None]) -> Any:
            stays = isinstance(leaf, jax.Array) and leaf.ndim > len(axes) - [*axes].count(None)
            xp: Any = jnp if stays and plans_for_accelerator() else np
            array = leaf if xp is jnp else np.asarray(leaf)
            for depth, axis in enumerate(axes):
                array = xp.expand_dims(array, depth) if axis is None else array
                array = xp.moveaxis(array, depth + axis, depth) if axis else array
            return array

        leaves, shape = list(self.leaves), tuple(each.length for each in maps)
        # A lane of NaN has a status, not a warning.
        with no_mesh(), host_settings(), np.errstate(all="ignore"):
            for place in set(range(len(leaves))) - set(self.places):
                leaves[place] = lanes_first(leaves[place], [None] * len(maps))
            for number, (place, operand) in enumerate(zip(self.places, operands, strict=True)):
                array = lanes_first(operand, [each.axes[number] for each in maps])
                leaves[place] = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
            result = self.function(shape, *jax.tree.unflatten(self.structure, leaves))
        results, self.results = jax.tree.flatten(result)
        return results


def _bind(
    operands: Sequence[object], call: _Call | None, maps: tuple[_Map, ...]
) -> list[jax.Array]:
    is_sizing = call is not None and _sizing_trace.get() == _core.get_opaque_trace_state()
    return _on_host_p.bind(*operands, call=call, maps=maps, is_sizing=is_sizing)


def _impl(
    *operands: object, call: _Call | None, maps: tuple[_Map, ...], is_sizing: bool
) -> Sequence[np.ndarray | jax.Array]:
    """The work and its JAX results go to the device that the operands are committed to, if any."""
    committed = (a for a in operands if isinstance(a, jax.Array) and a.committed)
    device, *others = {device for a in committed for device in a.devices()} or [None]
    if others:
        raise _NotConcrete
    if call is None or device is None:
        return [] if call is None else call.run(operands, maps)
    with jax.default_device(device):
        results = call.run(operands, maps)
    return [jax.device_put(a, device) if isinstance(a, jax.Array) else a for a in results]


def _batched(
    operands: Sequence[jax.Array],
    axes: Sequence[int | None],
    *,
    call: _Call,
    maps: tuple[_Map, ...],
    is_sizing: bool,
) -> tuple[list[jax.Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    length = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    maps = _Map(length, tuple(axes)), *maps
    results = _bind(operands, call, maps)
    return results, [0] * len(results)


def _shapes(
    *operands: jax.core.ShapedArray, call: _Call, maps: tuple[_Map, ...], is_sizing: bool
) -> list[jax.core.ShapedArray]:
    """A batch of no lanes costs nothing to run, and its results have the right shapes."""
    if not is_sizing:
        raise _NotConcrete
    empty = [np.zeros((0, *operand.shape), operand.dtype) for operand in operands]
    with jax.core.eval_context():
        results = call.run(empty, (_Map(0, (0,) * len(empty)), *maps))
    return [jax.core.ShapedArray(result.shape[1:], result.dtype) for result in results]


def _refuse_tangents(*_: object, **__: object) -> NoReturn:
    raise _NotConcrete


_on_host_p = jax.extend.core.Primitive("psm_jax_on_host")
_on_host_p.multiple_results = True
_on_host_p.def_impl(_impl)
_on_host_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_on_host_p] = _batched
ad.primitive_jvps[_on_host_p] = _refuse_tangents


def is_traced(*trees: object) -> bool:
    return any(map(isinstance, jax.tree_util.tree_leaves(trees), itertools.repeat(_Tracer)))


def is_on_device(*trees: object) -> bool:
    """Whether any leaf is a JAX array, traced or not."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree_util.tree_leaves(trees))


def numpy_for(*trees: object) -> Any:
    """`jax.numpy` if anything is traced, and otherwise NumPy."""
    return jnp if is_traced(trees) else np


def int32(count: int) -> Int[Array, ""]:
    """A count as an argument of a program, which takes a NumPy scalar for an array."""
    return cast(Array, np.int32(count))


def fetched(tree: Tree) -> Tree:
    """The tree with a NumPy array in place of each JAX array that is not traced."""
    leaves, structure = jax.tree_util.tree_flatten(tree)
    places = [
        i for i, a in enumerate(leaves) if not isinstance(a, _Tracer) and hasattr(a, "is_ready")
    ]
    if not places:
        return tree
    with host_settings():
        if len(places) > 1 and jax.default_backend() != "cpu":  # wait for the device only once
            for place in places:
                leaves[place].copy_to_host_async()
        for place in places:
            leaves[place] = np.asarray(leaves[place])
    return jax.tree.unflatten(structure, leaves)


def on_device(tree: Tree) -> Tree:
    """The tree with JAX arrays for leaves. They stay concrete inside a `jit`."""
    if is_traced(tree):
        return tree
    eagerly = jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext()
    with eagerly, host_settings():
        return jax.device_put(tree)


def aligned_empty(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """NumPy asks for huge pages, which XLA's own copy would spend most of its time without."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory.data, -memory.ctypes.data % ALIGNMENT)


def is_writeable(array: object) -> bool:
    return isinstance(array, np.ndarray) and (array.flags.writeable or is_writeable(array.base))


@jax.custom_jvp
def copied(array: Array) -> Array:
    """A concrete array, also under `vmap` or `grad`, that its owner cannot change or donate."""

    def on_host(_: Shape, values: Array) -> Array:
        if is_on_device(values) and (values.committed or plans_for_accelerator()):
            return jax.device_put(values, may_alias=False)
        if not is_writeable(values := fetched(values)):  # XLA frees no memory that NumPy views
            return on_device(values)
        copy = aligned_empty(values.shape, values.dtype)
        copy[...] = values
        return on_device(cast(Array, copy))

    return concrete_or_traced(on_host, jnp.copy, array)


copied.defjvps(lambda tangent, *_: tangent)


def without_gradient(tree: Tree) -> Tree:
    """`stop_gradient`, which is skipped if nothing is traced."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Float[Array, "..."]:
    return cast(Array, dot(cast(Array, a), cast(Array, b)) if is_on_device(a, b) else a @ b)


def nan_unless(
    condition: Bool[Array, "*batch count"], tree: Tree, levels: Float[Array, "..."], data: object
) -> Tree:
    """The `tree`, with NaN where the `condition` fails, also in its derivatives.

    Those are in the `levels`, which have the condition's shape, and in the `data` of each lane.
    """
    xp = numpy_for(condition, tree)
    if xp is np and condition.all():
        return tree
    if is_traced(levels, data):
        lanes = condition.shape[:-1]
        floats = (a for a in jax.tree.leaves(data) if is_traced(a) and a.dtype.kind == "f")
        failed = _failed(condition, levels, [a.reshape(*lanes, -1) for a in floats])
    else:
        failed = xp.where(condition, 0, np.nan)

    def masked(leaf: Array) -> Array:
        trailing = (1,) * (leaf.ndim - condition.ndim)
        return leaf + failed.reshape(condition.shape + trailing).astype(leaf.dtype)

    return jax.tree.map(masked, tree)


@jax.custom_jvp
def _failed(condition: Array, levels: Array, data: list[Array]) -> Array:
    return jnp.where(condition, 0, jnp.nan).astype(levels.dtype)


@_failed.defjvp
def _failed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, change, data), failed = tangents, _failed(*primals)
    for each in data:
        total = each.sum(axis=-1).astype(change.dtype)
        change += jnp.expand_dims(total, range(total.ndim, change.ndim))
    return failed, failed * change


def while_loop(
    condition: Callable[[Tree], Bool[Array, ""]],
    body: Callable[[Tree], Tree],
    state: Tree,
    *closed: object,
) -> Tree:
    """`lax.while_loop`, run in Python unless `state` or what the body `closed` over is traced."""
    if is_traced(state, closed):
        return jax.lax.while_loop(
            condition, lambda state: varying(body(state), closed), varying(state, closed)
        )
    while condition(state := fetched(state)):
        state = body(state)
    return state


def totals(
    indices: Int[Array, "*lanes terms"], amounts: Int[Array, "*lanes terms"], size: int
) -> Int[Array, "*lanes size"]:
    """The sum of the amounts at each index, in each lane."""
    if is_traced(indices, amounts):
        zeros = jnp.zeros(size, amounts.dtype)
        add = jnp.vectorize(lambda at, by: zeros.at[at].add(by), signature="(k),(k)->(n)")
        return add(*jnp.broadcast_arrays(indices, amounts))
    lanes = np.broadcast_shapes(indices.shape, amounts.shape)[:-1]
    offsets = size * np.arange(math.prod(lanes)).reshape(*lanes, 1)
    places, weights = np.broadcast_arrays(offsets + indices, amounts)
    sums = np.bincount(places.ravel(), weights.ravel(), size * offsets.size)
    return sums.astype(amounts.dtype).reshape(*lanes, size)  # type: ignore[return-value]


def is_resident(tree: object) -> bool:
    """Whether the programs that the host calls can take these concrete arrays as they are."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    is_here = all(array.devices() == {default_device()} for array in arrays)
    return is_here and jax.sharding.get_abstract_mesh().empty


def resident(tree: Tree) -> Tree:
    """Where the programs that the host calls can take it."""
    if not plans_for_accelerator():
        return fetched(tree)

    def moved(leaf: Array) -> Array:
        is_elsewhere = is_on_device(leaf) and not is_traced(leaf) and leaf.devices() != {device}
        return jax.device_put(leaf, device) if is_elsewhere else leaf

    device = default_device()
    return jax.tree.map(moved, tree)


def indices_of(shape: Shape) -> Int[np.ndarray, "lanes axes"]:
    return np.indices(shape, np.int32).reshape(len(shape), math.prod(shape)).T


def is_shared(array: Shaped[Array, "..."], axes: int) -> bool:
    pairs = zip(array.shape[:axes], getattr(array, "strides", (1,) * axes), strict=False)
    return all(length == 1 or (length and not stride) for length, stride in pairs)


def lane_of(tree: Tree, lane: Lane) -> Tree:
    def taken(array: Array) -> Array:
        return array[(*(i % n for i, n in zip(lane, array.shape, strict=False)), ...)]

    return jax.tree.map(taken, tree) if lane else tree


def lanes_of(tree: Tree, shape: Shape, numbers: range) -> Tree:
    """A run of lanes, counted over all the axes, along one axis."""

    def taken(array: Array) -> Array:
        if is_shared(array, len(shape)):
            return array[(0,) * len(shape) + (None,)]
        if len(shape) == 1:
            return array[numbers.start : numbers.stop]
        return array[tuple((indices_of(shape)[numbers] % array.shape[: len(shape)]).T)]

    return jax.tree.map(taken, tree)


def spread_over(tree: Tree, shape: Shape) -> Tree:
    """On the host, with every axis of the batch at its full length."""
    return jax.tree.map(lambda a: np.broadcast_to(a, shape + a.shape[len(shape) :]), fetched(tree))


def one_of(tree: Tree, shape: Shape) -> Tree:
    """Zeros that have the shapes of one lane, and take no memory."""
    return jax.tree.map(lambda a: np.broadcast_to(a.dtype.type(), a.shape[len(shape) :]), tree)


def stacked(trees: list[Tree]) -> tuple[Tree, Shape]:
    """Trees on the host as a batch, and its shape. One tree is left as it is."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        return arrays[0][None] if all(a is arrays[0] for a in arrays) else np.stack(arrays)

    assert not is_on_device(trees)
    return (trees[0], ()) if len(trees) == 1 else (jax.tree.map(stack, *trees), (len(trees),))
