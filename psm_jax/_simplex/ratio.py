"""The slacks of a dictionary, and the ratio test that finds the first to close."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._xla.arrays import Scalar, entry
from .._xla.kernels import first_largest
from .tableaux import Flag, Index
from .tolerances import tolerances

Pair = Float[Array, "2 cells"]
Cells = Float[Array, " cells"]
NO_CELL = -1


class Corner(NamedTuple):
    """One end of the segment that a cell's variable is on."""

    cell: Index
    is_upper: Flag

    def of(self, pair: Pair) -> Scalar:
        return jnp.where(self.is_upper, entry(pair[1], self.cell), entry(pair[0], self.cell))

    def signed(self, value: Array) -> Array:
        """`value`, in the direction that leads to this corner."""
        return jnp.where(self.is_upper, value, -value)


class Length(NamedTuple):
    """A distance at the current λ, and its derivative in λ: the paper's t and t̄."""

    value: Scalar
    rate: Scalar


class Turn(NamedTuple):
    """What a pivot does to one side: all cells take a step, one is vacated and one is filled.

    The newcomer has `travelled` from its corner, along a segment of the given `width`.
    """

    step: Length
    vacated: Index
    arrival: Corner
    travelled: Length
    width: Length
    noise: Scalar  # the error in each cell's change


class Side(NamedTuple):
    """The paper's x*_B + λx̄_B, or z*_N + λz̄_N, at the current λ.

    Each cell has a slack to both ends of its segment. An end that is absent, and a cell that
    is vacant, has an infinite slack. A side that does not move with λ has no rates.
    """

    slack: Pair
    rate: Pair | None
    tolerance: Scalar
    rate_error: Scalar  # an estimate of what the rates have gathered since the refresh

    def lowered(self, drop: Scalar) -> "Side":
        """At λ - drop."""
        return self if self.rate is None else self._replace(slack=self.slack - drop * self.rate)

    def to(self, corner: Corner) -> Length:
        slack = corner.of(self.slack)
        return Length(slack, jnp.zeros_like(slack) if self.rate is None else corner.of(self.rate))

    def turned(self, turn: Turn, change: Cells) -> "Side":
        """After a turn in which each cell changes by `change` for each unit of the step."""
        cells = jax.lax.broadcasted_iota(jnp.int32, self.slack.shape, 1)
        is_upper = jax.lax.broadcasted_iota(jnp.int32, self.slack.shape, 0) == 1
        speed = jnp.where(is_upper, change[None, :], -change[None, :])

        def update(pair: Pair, step: Scalar, near: Scalar, width: Scalar, gone: float) -> Pair:
            pair = jnp.where(cells == turn.vacated, gone, pair - step * speed)
            fresh = jnp.where(is_upper == turn.arrival.is_upper, near, width - near)
            return jnp.where(cells == turn.arrival.cell, fresh, pair)

        values, rates = zip(turn.step, turn.travelled, turn.width, strict=True)
        slack = update(self.slack, *values, jnp.inf)
        rate = None if self.rate is None else update(self.rate, *rates, 0)
        # Between refreshes, the steps are the only sign of how large this side has grown.
        grown = tolerances(slack.dtype).slack * jnp.abs(turn.step.value)
        rate_error = self.rate_error + turn.noise * jnp.abs(turn.step.rate)
        return Side(slack, rate, jnp.maximum(self.tolerance, grown), rate_error)


def first_to_close(
    slack: Cells,
    speed: Cells,
    eligible: Bool[Array, " cells"],
    tolerance: Float[Array, "#cells"],
    variables: Int[Array, " cells"],
    least_index: Flag,
) -> tuple[Index, Scalar, Flag]:
    """Harris's two passes: the longest step within tolerance, then the fastest slack it closes.

    With `least_index` ties go to the lowest variable instead. That is Bland's rule, or the
    criss-cross rule when both sides are tied, and neither can cycle.

    Returns the cell, that longest step, and whether any slack closes at all.
    """
    eligible &= slack < jnp.inf
    ratios = jnp.where(eligible, jnp.maximum(slack + tolerance, 0) / speed, jnp.inf)
    reach, found = jax.lax.reduce(
        (ratios, eligible),
        (jnp.array(jnp.inf, slack.dtype), jnp.array(False)),
        lambda a, b: (jnp.where(a[0] < b[0], a[0], b[0]), a[1] | b[1]),
        (0,),
    )
    closes = eligible & (slack <= (1 + tolerances(slack.dtype).slack) * reach * speed)
    priority = jnp.where(least_index, -variables.astype(speed.dtype), speed)
    return first_largest(jnp.where(closes, priority, -jnp.inf)), reach, found
