"""Sums of products with more digits than the dtype has.

Each number is cut into a head, on a coarse grid, and a small tail. Products and sums of heads
are exact, so only the tails round, and a difference of two sums survives their cancellation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import Scalar, power_of_two
from .kernels import reduced


class Split(NamedTuple):
    """The unevaluated sum `head + tail`."""

    head: Float[Array, " size"]
    tail: Float[Array, " size"]

    def minus(self, other: "Split") -> Float[Array, " size"]:
        return (self.head - other.head) + (self.tail - other.tail)

    def less(self, other: "Split") -> "Split":
        """The difference, unevaluated. Knuth's two-sum keeps what that of the heads rounds off."""
        head = self.head - other.head
        taken = self.head - head
        lost = (self.head - (head + taken)) + (taken - other.head)
        return Split(head, self.tail - other.tail + lost)


def split_sum(weights: Float[Array, " terms"], *factors: Float[Array, "terms size"]) -> Split:
    """`weights @ (factor * factor * ...)`. The extra digits need factors of about unit size."""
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
