"""The slacks of a dictionary, and the ratio test that finds the first to close."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .numerics import Scalar, tolerances
from .tableaux import Flag, Index

Pair = Float[Array, "2 cells"]


class Corner(NamedTuple):
    """One end of the segment that a cell's variable is on."""

    cell: Index
    end: Index  # 0 is the lower end, 1 the upper

    @property
    def sign(self) -> Index:
        return 2 * self.end - 1

    def of(self, pair: Pair) -> Scalar:
        return pair[self.end, self.cell]


class Length(NamedTuple):
    """A distance at the current λ, and its derivative in λ: the paper's t and t̄."""

    value: Scalar
    rate: Scalar


class Side(eqx.Module):
    """The paper's x*_B + λx̄_B, or z*_N + λz̄_N, at the current λ.

    Each cell has a slack to both ends of its segment. An end that is absent, and a cell that
    is vacant, has an infinite slack. A side that does not move with λ has no rates.
    """

    slack: Pair
    rate: Pair | None
    tolerance: Scalar

    def lowered(self, drop: Scalar) -> "Side":
        """At λ - drop."""
        if self.rate is None:
            return self
        return Side(self.slack - drop * self.rate, self.rate, self.tolerance)

    def length_to(self, corner: Corner, change: Float[Array, " cells"]) -> Length:
        """The step along `change` that brings a cell to its corner."""
        speed = corner.sign.astype(change.dtype) * change[corner.cell]
        rate = jnp.zeros_like(speed) if self.rate is None else corner.of(self.rate) / speed
        return Length(corner.of(self.slack) / speed, rate)

    def moved(
        self,
        change: Float[Array, " cells"],
        step: Length,
        vacated: Index,
        arrival: Corner,
        travelled: Length,
        width: Length,
    ) -> "Side":
        """After a step along `change` in which one variable goes and one comes.

        The newcomer has `travelled` from its corner, along a segment of the given `width`.
        """
        cells = jnp.arange(len(change), dtype=jnp.int32)[None, :]
        is_near = jnp.arange(2, dtype=jnp.int32)[:, None] == arrival.end

        def update(pair: Pair, step: Scalar, near: Scalar, width: Scalar, gone: float) -> Pair:
            pair = jnp.where(cells == vacated, gone, pair - step * closing_speeds(change))
            return jnp.where(cells == arrival.cell, jnp.where(is_near, near, width - near), pair)

        slack = update(self.slack, step.value, travelled.value, width.value, jnp.inf)
        # Between refreshes, the steps are the only sign of how large this side has grown.
        grown = jnp.maximum(self.tolerance, tolerances(slack.dtype).slack * step.value)
        if self.rate is None:
            return Side(slack, None, grown)
        return Side(slack, update(self.rate, step.rate, travelled.rate, width.rate, 0), grown)


def closing_speeds(change: Float[Array, " cells"]) -> Pair:
    return jnp.array([[-1], [1]], change.dtype) * change[None, :]


def first_to_close(
    slack: Pair,
    speed: Pair,
    eligible: Bool[Array, "2 cells"],
    tolerance: Float[Array, " #cells"],
    variables: Int[Array, " cells"],
    least_index: Flag,
) -> tuple[Corner, Scalar]:
    """Harris's two passes: the longest step within tolerance, then the fastest slack it closes.

    With `least_index` ties go to the lowest variable instead. That is Bland's rule, or the
    criss-cross rule when both sides are tied, and neither can cycle.
    The step that is returned is infinite if nothing closes.
    """
    reach = jnp.min(
        jnp.where(eligible, jnp.maximum(slack + tolerance[None, :], 0) / speed, jnp.inf)
    )
    closes = eligible & (slack <= (1 + tolerances(slack.dtype).slack) * reach * speed)
    priority = jnp.where(least_index, -variables.astype(speed.dtype)[None, :], speed)
    best = jnp.argmax(jnp.where(closes, priority, -jnp.inf)).astype(jnp.int32)
    end = (best >= slack.shape[1]).astype(jnp.int32)
    return Corner(best - end * slack.shape[1], end), reach
