"""Tolerances for each dtype, and the array helpers that every part shares."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

Tree = TypeVar("Tree")
Scalar = Float[Array, ""]

MAX_CAUTION = 5


class Tolerances(NamedTuple):
    """All are relative, so none depends on the units of the data."""

    eps: float
    slack: float  # a slack this small is a tie
    pivot: float  # a tableau entry this small is a zero
    noise_margin: float  # a pivot must exceed the measured noise by this factor
    doubt: float  # a pivot within this factor of a zero waits for a refresh
    ray: float  # the largest zero with which a ray still counts as a proof
    growth: float  # each level of caution multiplies `slack` and `pivot` by this
    violation: float  # the largest violation that a refresh accepts
    objective: float  # the largest estimated error of the objective that it accepts
    blur: float  # a knot that may be off by this many ties waits for a refresh
    drop: float  # a knot this far below the last refresh is lost in older rounding
    stride: int  # pivots between refreshes


def tolerances(dtype: DTypeLike) -> Tolerances:
    eps = float(jnp.finfo(dtype).eps)
    if eps < 1e-10:
        return Tolerances(
            eps=eps,
            slack=32 * eps,
            pivot=1024 * eps,
            noise_margin=64,
            doubt=1024,
            ray=1e-8,
            growth=4,
            violation=2e-11,
            objective=1e-6,
            blur=32,
            drop=1e-5,
            stride=64,
        )
    return Tolerances(
        eps=eps,
        slack=2 * eps,
        pivot=8 * eps,
        noise_margin=4,
        doubt=16,
        ray=6e-6,
        growth=2,
        violation=2e-5,
        objective=2e-4,
        blur=16,
        drop=1e-2,
        stride=32,
    )


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round float32 products by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def largest(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The largest magnitude, or zero of nothing."""
    return jnp.max(jnp.abs(values), axis=axis, initial=0)


def finite(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values` with zeros in place of infinities."""
    return jnp.where(jnp.isinf(values), 0, values)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def entry(array: Array, *index: ArrayLike) -> Array:
    """`array[index]` as a slice, which fuses with its consumers where a gather would not."""
    starts = [jnp.asarray(i, jnp.int32) for i in index]
    sizes = (1,) * array.ndim
    return jax.lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(())
