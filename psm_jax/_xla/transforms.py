"""Calling the host from under `vmap`: the one place that finds out whether values are concrete.

With no `jit` around it, `vmap` hands a primitive's batching rule the arrays themselves. Our rule
notes the mapped axes and binds again, so the primitive's `impl` gets the whole batch, however
deeply the maps are nested. If a `jit` or a derivative is met on the way down, the call is traced.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching
from jaxtyping import PyTreeDef

from .lanes import no_mesh, plans_for_accelerator
from .process import host_settings

Result = TypeVar("Result")
Shape = tuple[int, ...]

_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_sizing_trace: contextvars.ContextVar[object] = contextvars.ContextVar("sizing", default=None)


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
