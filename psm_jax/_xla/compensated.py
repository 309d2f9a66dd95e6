"""Sums of products with more digits than the dtype has."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import Scalar, power_of_two
from .kernels import reduced


class Split(NamedTuple):
    """The unevaluated sum `head + tail`."""

    head: Float[Array, "*shape"]
    tail: Float[Array, "*shape"]

    @classmethod
    def of(cls, values: Float[Array, "*shape"]) -> "Split":
        return cls(values, jnp.zeros_like(values))

    @property
    def value(self) -> Float[Array, "*shape"]:
        return self.head + self.tail

    def map(self, function: Callable[[Array], Array]) -> "Split":
        """For a linear `function` that rounds nothing."""
        return Split(function(self.head), function(self.tail))

    def plus(self, other: "Split") -> "Split":
        """Knuth's two-sum keeps what the sum of the heads rounds off."""
        head = self.head + other.head
        taken = head - self.head
        lost = (self.head - (head - taken)) + (other.head - taken)
        return Split(head, self.tail + other.tail + lost)

    def less(self, other: "Split") -> "Split":
        return self.plus(other.map(jnp.negative))

    def times(self, factor: Float[Array, "..."]) -> "Split":
        """Each product, with twice the digits."""
        (a, b), (c, d) = _halves(self.head), _halves(factor)
        return Split(a * c, self.tail * factor + b * d).plus(Split.of(a * d)).plus(Split.of(b * c))

    def dot(self, matrix: Float[Array, "rows columns"], axis: int) -> "Split":
        """The product of a vector with that `axis` of a matrix, with twice the digits."""
        terms = self.map(lambda part: jnp.expand_dims(part, 1 - axis)).times(matrix)
        return jax.lax.reduce(terms, Split.of(jnp.zeros((), matrix.dtype)), Split.plus, (axis,))


def split_sum(weights: Float[Array, " terms"], *factors: Float[Array, "terms size"]) -> Split:
    """`weights @ (factor * factor * ...)`, for factors of about unit size.

    It is quicker than `Split.dot`, and gains fewer digits. Each number is cut into a head, on a
    coarse grid, and a small tail. Products and sums of heads are exact, so only the tails round.
    """
    # Only nonzero terms use up digits, so padding costs no accuracy.
    size, terms = reduced([jnp.abs(weights)], [(weights != 0).astype(weights.dtype)])
    digits = jnp.finfo(weights.dtype).nmant - (32 - jax.lax.clz(terms.astype(jnp.int32)))
    grid = 1 / (1 << jnp.maximum(digits // (1 + len(factors)) - 1, 0)).astype(weights.dtype)

    def head_of(values: Array, step: Scalar) -> Array:
        return jax.lax.stop_gradient(jnp.round(values / step) * step)

    head = head_of(weights, power_of_two(grid * size))[:, None]
    tail = weights[:, None] - head
    for factor in factors:
        coarse = head_of(factor, grid)
        head, tail = head * coarse, head * (factor - coarse) + tail * factor
    return Split(jnp.sum(head, axis=0), jnp.sum(tail, axis=0))


def _halves(values: Float[Array, "*shape"]) -> Split:
    """Each has half the digits, so a product of two is exact, whether or not it is fused."""
    info = jnp.finfo(values.dtype)
    bits, cut = jax.lax.bitcast_convert_type(values, f"int{info.bits}"), info.nmant // 2 + 1
    head = jax.lax.bitcast_convert_type(bits >> cut << cut, values.dtype)
    return Split(head, values - head)
