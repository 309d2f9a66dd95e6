"""Keeping float64 in a program of the user's while x64 is off.

JAX then rounds each array that enters a `jit` or leaves a `vmap`. What it rounds away can travel
beside the array as integers, and a primitive can hide float64 work from the user's trace.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, UInt32

from .._xla.arrays import Tree
from .._xla.host import concrete_or_traced, is_on_device, is_traced, on_device, resident
from .._xla.process import rounds_results, x64
from . import where_the_data_are

Flat = Callable[..., Sequence[Array]]


def is_float(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype.kind == "f"


def viewed(tree: Tree) -> Tree:
    """The tree with a new view of each NumPy array.

    JAX remembers the dtype that it has given to such an object, whatever x64 is later. So none that
    the user can hand to JAX may reach it while we have x64 on.
    """
    return jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, tree)


def widened(tree: Tree) -> Tree:
    """The tree with its floats in float64, each where it was."""
    return jax.tree.map(lambda a: _cast(a, "float64") if is_float(a) else a, tree)


def in_working_dtype(tree: Tree) -> Tree:
    """What a `vmap` has handed to the host, with the digits of the call that is under way."""
    return widened(tree) if rounds_results() else tree


def rounded(tree: Tree) -> Tree:
    """The tree with its floats in float32. Under a `vmap` on a CPU, that compiles nothing."""

    def one(array: Array) -> Array:
        if not is_float(array) or array.dtype == np.float32:
            return array
        cast = functools.partial(_cast, dtype="float32")
        return concrete_or_traced(lambda _, a: on_device(cast(resident(a))), cast, array)

    return jax.tree.map(one, tree)


def _cast(array: Any, dtype: str) -> Any:
    if array.dtype == dtype:
        return array
    with x64(True), np.errstate(over="ignore"):
        return _converted(array, dtype=dtype)


@where_the_data_are
def _converted(array: Any, *, dtype: str) -> Any:
    return array.astype(dtype)


def low_words(array: Float[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The last 32 bits of each float64. Of a NumPy array they are a view, and so cost nothing."""

    def of(array: Any) -> Any:
        if not is_on_device(array):
            return np.asarray(array)[..., None].view(np.uint32)[..., int(not np.little_endian)]
        with x64(True):
            return array.view(np.uint64).astype(np.uint32)

    return concrete_or_traced(lambda _, a: of(a), of, array)


def restored(array: Float[Array, "*shape"], low: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The float64 that has these `low_words`, and of which `array` may be the rounding.

    Rounding moves a float64 by at most 2²⁸ of its own steps, so its last 32 bits tell how far.
    """

    def of(array: Any, low: Any) -> Any:
        xp, wide = jnp if is_on_device(array, low) else np, widened(array)
        with x64(True), np.errstate(over="ignore"):
            bits = wide.view(np.int64)
            exact = (bits + (low - bits.astype(np.uint32)).view(np.int32).astype(np.int64)).view(
                np.float64
            )
            is_normal = xp.isfinite(wide) & (abs(wide) >= float(np.finfo(np.float32).tiny))
            if is_traced(wide):  # bits have no derivative
                exact = wide + jax.lax.stop_gradient(xp.where(is_normal, exact - wide, 0))
            return xp.where(is_normal, exact, wide)

    if array.dtype == np.float64:
        return array
    return concrete_or_traced(lambda _, *both: of(*resident(both)), of, array, low)


def in_float64(function: Callable[..., Tree], *args: object) -> Tree:
    """`function(*args)` with x64 on, in a trace where it is off. Its floats must come out rounded.

    A context alone would not do, since JAX transposes and lowers a program after it has ended.
    """
    leaves, structure = jax.tree.flatten(args)
    places, results = [i for i, leaf in enumerate(leaves) if is_traced(leaf)], []

    def flat(*operands: Array) -> list[Array]:
        given = dict(enumerate(leaves)) | dict(zip(places, operands, strict=True))
        found, kind = jax.tree.flatten(function(*jax.tree.unflatten(structure, given.values())))
        results.append(kind)
        return found

    found = _bind(flat, *(leaves[place] for place in places))
    return jax.tree.unflatten(results[0], found)


def _bind(function: Flat, *operands: object) -> list[Array]:
    return _in_float64_p.bind(*operands, function=function)


def _run(*operands: Array, function: Flat) -> Sequence[Array]:
    """As a batch of one, since the function must act as it does on any traced value."""
    lanes = [jnp.asarray(operand)[None] for operand in operands]
    with x64(True):
        return [jnp.asarray(result)[0] for result in jax.vmap(function)(*lanes)]


def _shapes(*operands: jax.core.ShapedArray, function: Flat) -> list[jax.core.ShapedArray]:
    with x64(True):
        return jax.make_jaxpr(function)(*operands).out_avals


def _lowered(context: mlir.LoweringRuleContext, *operands: Any, function: Flat) -> Any:
    with x64(True):
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, function: Flat
) -> tuple[list[Array], list[int]]:
    results = _bind(jax.vmap(function, tuple(axes)), *operands)
    return results, [0] * len(results)


def _in_terms_of(function: Flat, operands: Sequence[object], places: Sequence[int]) -> Flat:
    """The `function` of only the operands at those `places`."""

    def partial(*own: Array) -> Sequence[Array]:
        given = dict(enumerate(operands)) | dict(zip(places, own, strict=True))
        return function(*given.values())

    return partial


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, function: Flat) -> tuple[list, list]:
    moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    results, count = _bind(function, *primals), len(primals)

    def linear(*operands: Array) -> list[Array]:
        partial = _in_terms_of(function, operands[:count], moved)
        changes = jax.jvp(partial, tuple(operands[i] for i in moved), operands[count:])[1]
        return [change for change in changes if change.dtype != jax.dtypes.float0]

    changes = iter(_bind(linear, *primals, *(tangents[i] for i in moved)))
    zeros = (np.zeros(result.shape, jax.dtypes.float0) for result in results)
    return results, [next(changes) if is_float(a) else b for a, b in zip(results, zeros)]  # noqa: B905


def _transposed(cotangents: Sequence[Any], *operands: Any, function: Flat) -> list[Array | None]:
    linear = {i: a.aval for i, a in enumerate(operands) if ad.is_undefined_primal(a)}
    known = {i: a for i, a in enumerate(operands) if i not in linear}

    def transposed(*arrays: Array) -> Sequence[Array]:
        given = dict.fromkeys(range(len(operands))) | dict(zip(known, arrays, strict=False))
        zeros = map(ad.zeros_like_aval, linear.values())
        partial = _in_terms_of(function, list(given.values()), list(linear))
        return jax.vjp(partial, *zeros)[1](list(arrays[len(known) :]))

    found = _bind(transposed, *known.values(), *map(ad.instantiate_zeros, cotangents))
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(operands))))


_in_float64_p = jax.extend.core.Primitive("psm_jax_in_float64")
_in_float64_p.multiple_results = True
_in_float64_p.def_impl(_run)
_in_float64_p.def_abstract_eval(_shapes)
mlir.register_lowering(_in_float64_p, _lowered)
batching.primitive_batchers[_in_float64_p] = _batched
ad.primitive_jvps[_in_float64_p] = _jvp
ad.primitive_transposes[_in_float64_p] = _transposed
