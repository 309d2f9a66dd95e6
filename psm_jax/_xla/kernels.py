"""Ways to make XLA emit fewer kernels. None changes a result.

Every kernel costs a launch in each pivot and about 10 ms of compile time. Left alone, XLA
gives each scalar of a loop a kernel of its own, and splits a reduction into three or four.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import STATIC, Struct, Tree

MAX_COMPARED = 1025  # terms that `spread` compares with every place
# A CPU walks down whole columns one entry at a time, but it vectorises a reduction of a few rows.
FOLD, MIN_FOLDED = 8, 2**13


class Packed(Struct, Generic[Tree]):
    """A pytree with all its scalars in one vector of raw bits."""

    bits: Int[Array, " scalars"]
    arrays: list[Array]
    structure: Any = field(metadata=STATIC)
    dtypes: tuple[Any, ...] = field(metadata=STATIC)  # None for a leaf that is not a scalar

    def unpack(self) -> Tree:
        words, arrays = iter(range(len(self.bits))), iter(self.arrays)

        def leaf(dtype: Any) -> Array:
            if dtype is None:
                return next(arrays)
            word = jax.lax.index_in_dim(self.bits, next(words), keepdims=False)
            is_float = jnp.issubdtype(dtype, jnp.floating)
            return jax.lax.bitcast_convert_type(word, dtype) if is_float else word.astype(dtype)

        return self.structure.unflatten([leaf(dtype) for dtype in self.dtypes])


def pack(tree: Tree) -> Packed[Tree]:
    leaves, structure = jax.tree.flatten(tree)
    scalars = [leaf for leaf in leaves if not leaf.ndim]
    word = jnp.dtype(f"int{8 * max(4, *(leaf.dtype.itemsize for leaf in scalars))}")
    places, bits = np.arange(len(scalars)), jnp.zeros(len(scalars), word)
    for place, leaf in enumerate(scalars):  # selects fuse, and a long concatenation does not
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        raw = jax.lax.bitcast_convert_type(leaf, word) if is_float else leaf.astype(word)
        bits = jax.lax.select(places == place, jax.lax.broadcast(raw, bits.shape), bits)
    dtypes = tuple(None if leaf.ndim else leaf.dtype for leaf in leaves)
    return Packed(bits, [leaf for leaf in leaves if leaf.ndim], structure, dtypes)


def with_scalars_fused(tree: Tree) -> Tree:
    """`tree`, with its scalars computed once, in one kernel, and not again in each consumer."""
    packed = pack(tree)
    bits = jax.lax.platform_dependent(packed.bits, cpu=_fence, default=jax.lax.optimization_barrier)
    return Packed(bits, packed.arrays, packed.structure, packed.dtypes).unpack()


def _fence(values: Array) -> Array:
    """On a CPU, older XLA drops barriers before it fuses, but it never duplicates a reduction."""
    first = np.broadcast_to([True, False], (*values.shape, 2))
    return jnp.sum(jnp.where(first, values[..., None], 0), axis=-1, dtype=values.dtype)


def materialised(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values`, which a CPU would otherwise compute again inside each row of an outer product."""
    return jax.lax.platform_dependent(values, cpu=_fence, default=lambda values: values)


def spread(indices: Int[Array, " k"], weights: Float[Array, " k"], size: int) -> Float[Array, " n"]:
    """The sum of the weights at each index. On an accelerator a scatter takes three kernels."""

    def scattered(indices: Array, weights: Array) -> Array:
        return jnp.zeros(size, weights.dtype).at[indices].add(weights, mode="drop")

    def compared(indices: Array, weights: Array) -> Array:
        places = jnp.arange(size, dtype=indices.dtype)
        return jnp.sum(jnp.where(places[:, None] == indices[None, :], weights[None, :], 0), axis=1)

    if len(indices) > MAX_COMPARED:
        return scattered(indices, weights)
    return jax.lax.platform_dependent(indices, weights, cpu=scattered, default=compared)


def reduced(
    maxima: Sequence[Float[Array, "size ..."]], sums: Sequence[Float[Array, "size ..."]] = ()
) -> list[Float[Array, "..."]]:
    """Down the first axis, in one pass: the maxima, at least zero, then the sums. NaN spreads."""
    operands = [*maxima, *sums]
    rules: list[Callable[[Array, Array], Array]] = [jax.lax.max] * len(maxima)
    rules += [jax.lax.add] * len(sums)

    def combine(a: list[Array], b: list[Array]) -> list[Array]:
        return [rule(x, y) for rule, x, y in zip(rules, a, b, strict=True)]

    def together(*operands: Array) -> list[Array]:
        fold = math.gcd(len(operands[0]), FOLD)
        if operands[0].ndim == 2 and operands[0].size >= MIN_FOLDED and fold > 1:
            folded = [operand.reshape(-1, fold, operand.shape[1]) for operand in operands]
            operands = jax.lax.reduce(folded, zeros, combine, (1,))
        return jax.lax.reduce(list(operands), zeros, combine, (0,))

    def apart(*operands: Array) -> list[Array]:
        """A GPU fuses plain reductions itself, and would write out the tables of a joint one."""
        peaks = [jnp.max(operand, axis=0, initial=0) for operand in operands[: len(maxima)]]
        return peaks + [jnp.sum(each, axis=0, dtype=each.dtype) for each in operands[len(maxima) :]]

    zeros = [jnp.zeros((), operand.dtype) for operand in operands]
    operands = jax.lax.stop_gradient(operands)
    if operands[0].ndim == 1:
        return together(*operands)
    return jax.lax.platform_dependent(*operands, cpu=together, default=apart)


def first_largest(values: Float[Array, " size"]) -> Int[Array, ""]:
    """`argmax` without its care for NaN, which on a CPU takes four fifths of its time."""

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.where(a[0] == b[0], jax.lax.min(a[1], b[1]), a[1])
        return jnp.where(b[0] > a[0], b[0], a[0]), jnp.where(b[0] > a[0], b[1], kept)

    start = jnp.array(-jnp.inf, values.dtype), jnp.int32(0)
    return jax.lax.reduce((values, jax.lax.iota(jnp.int32, len(values))), start, combine, (0,))[1]
