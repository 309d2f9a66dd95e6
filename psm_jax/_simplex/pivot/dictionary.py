"""The paper's dictionary, (3.7) and (3.8), as the slacks of two sides, and its updates."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, entry, select
from ..problem.costs import Problem
from ..problem.operators import taken
from ..tolerances import tolerances
from .record import Cursor, Record
from .tableaux import Reduced, Tableau

Pair = Float[Array, "2 cells"]
Cells = Float[Array, " cells"]
Slots = Float[Array, " slots"]
PRIMAL, DUAL = 0, 1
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


class Update(NamedTuple):
    """What a pivot does to one side: all cells take a step, one is vacated and one is filled.

    The newcomer has `travelled` from its corner, along a segment of the given `width`.
    """

    step: Length
    vacated: Index
    filled: Index
    arrival: Corner  # the newcomer's corner; in no cell if it has none ahead of it
    travelled: Length
    width: Length
    error: Scalar  # the estimated error in each cell's change


class Side(NamedTuple):
    """The paper's x*_B + λx̄_B, or z*_N + λz̄_N, at the current λ.

    Each cell has a slack to both ends of its segment. An end that is absent, and a cell that
    is vacant, has an infinite slack. A side that does not move with λ has no rates.

    The slacks of an unpenalised column say nothing of its value, so a run that must know x
    also carries the `values` of the active columns, and their rates.
    """

    slack: Pair
    rate: Pair | None
    tolerance: Scalar
    rate_error: Scalar  # an estimate of what the rates have gathered since the rebuild
    values: tuple[Slots, Slots] | None = None

    def lowered(self, drop: Scalar) -> "Side":
        """This side after λ has fallen by `drop`."""
        if self.rate is None:
            return self
        values = self.values and (self.values[0] - drop * self.values[1], self.values[1])
        return self._replace(slack=self.slack - drop * self.rate, values=values)

    def to(self, corner: Corner) -> Length:
        slack = corner.of(self.slack)
        return Length(slack, jnp.zeros_like(slack) if self.rate is None else corner.of(self.rate))

    def updated(self, update: Update, change: Cells) -> "Side":
        """After a pivot in which each cell changes by `change` for each unit of the step."""
        cells = jax.lax.broadcasted_iota(jnp.int32, self.slack.shape, 1)
        is_upper = jax.lax.broadcasted_iota(jnp.int32, self.slack.shape, 0) == 1
        speed = jnp.where(is_upper, change[None, :], -change[None, :])

        def moved(pair: Pair, step: Scalar, gap: Scalar, width: Scalar, gone: float) -> Pair:
            pair = jnp.where(cells == update.vacated, gone, pair - step * speed)
            fresh = jnp.where(is_upper == update.arrival.is_upper, gap, width - gap)
            return jnp.where(cells == update.arrival.cell, fresh, pair)

        values, rates = zip(update.step, update.travelled, update.width, strict=True)
        slack = moved(self.slack, *values, jnp.inf)
        rate = None if self.rate is None else moved(self.rate, *rates, 0)
        # Between rebuilds, the steps are the only sign of how large this side has grown.
        grown = tolerances(slack.dtype).slack * jnp.abs(update.step.value)
        rate_error = self.rate_error + update.error * jnp.abs(update.step.rate)
        active = self.values and _moved_values(self.values, update, change)
        return Side(slack, rate, jnp.maximum(self.tolerance, grown), rate_error, active)


def _moved_values(
    values: tuple[Slots, Slots], update: Update, change: Cells
) -> tuple[Slots, Slots]:
    """The active columns' values and rates after a pivot. Their slots are the last cells."""
    first = len(change) - len(values[0])
    is_new = jnp.arange(first, len(change), dtype=jnp.int32) == update.filled
    value, rate = (
        jnp.where(is_new, -update.arrival.signed(travelled), old + step * change[first:])
        for old, step, travelled in zip(values, update.step, update.travelled, strict=True)
    )
    return value, rate


class Dictionary(NamedTuple):
    """The tableau, both sides, and the way that led there."""

    tableau: Tableau
    sides: tuple[Side, Side]
    record: Record

    def variables(self, side: int) -> Int[Array, " cells"]:
        """B or N: the variable in each cell of a side."""
        return self.tableau.basic() if side == PRIMAL else self.tableau.nonbasic()

    def in_cells(self, side: int, values: Float[Array, " variables"]) -> Cells:
        """The value of the variable in each cell of a side. Only the slots need a gather."""
        if not isinstance(self.tableau, Reduced):
            return taken(values, self.variables(side))
        (columns, rows), d = self.tableau.basis.slots, self.tableau.shape[1]
        if side == PRIMAL:
            return jnp.concatenate([values[d:], taken(values[:d], columns)])
        return jnp.concatenate([values[:d], taken(values[d:], rows)])


class Mover(NamedTuple):
    """A variable that turns a corner, and the segment that it finds there."""

    variable: Index
    corner: Corner
    width: Length
    is_straight: Flag  # it has no corner after this one, so it needs no cell

    @classmethod
    def of(cls, problem: Problem, cursor: Cursor, variable: Index, corner: Corner) -> Self:
        middle = problem.costs.middle(variable)
        enters_middle = entry(cursor.positions, variable) != 0
        width = jnp.where(enters_middle, middle.base + cursor.lam * middle.rate, jnp.inf)
        return cls(variable, corner, Length(width, middle.rate), middle.is_empty)

    @property
    def move(self) -> Index:
        return self.corner.signed(self.variable + 1)

    def arriving(self, cell: Index, condition: Flag) -> Corner:
        """The corner at which it starts its new segment in `cell`, if the `condition` holds."""
        return Corner(_only(condition & ~self.is_straight, cell), ~self.corner.is_upper)

    def along(self, length: Length, condition: Flag) -> Length:
        return Length(*(jnp.where(condition, self.corner.signed(t), 0) for t in length))


def side_updates(
    trigger: Mover,
    blocker: Mover,
    *,
    new_cells: tuple[Index, Index],
    steps: tuple[Length, Length],
    overshoot: Length,
    errors: tuple[Scalar, Scalar],
    happens: Flag,
    exchanges: Flag,
) -> tuple[Update, Update]:
    """The updates of the trigger's own side and the opposite one, as in each pair of arguments.

    In an exchange the trigger and the blocker change sides.

    In a bound flip the trigger keeps its cell, past its corner, and only the opposite side moves.
    """
    flipped = trigger.arriving(trigger.corner.cell, happens)
    own = Update(
        step=blocker.along(steps[0], exchanges),
        vacated=_only(happens, trigger.corner.cell),
        filled=_only(exchanges, new_cells[0]),
        arrival=select(exchanges, blocker.arriving(new_cells[0], exchanges), flipped),
        travelled=select(exchanges, steps[0], Length(-overshoot.value, -overshoot.rate)),
        width=blocker.width._replace(value=jnp.where(exchanges, blocker.width.value, jnp.inf)),
        error=jnp.where(exchanges, errors[0], 0),
    )
    opposite = Update(
        step=trigger.along(steps[1], happens),
        vacated=_only(exchanges, blocker.corner.cell),
        filled=_only(exchanges, new_cells[1]),
        arrival=trigger.arriving(new_cells[1], exchanges),
        travelled=steps[1],
        width=trigger.width,
        error=errors[1],
    )
    return own, opposite


def _only(condition: Flag, cell: Index) -> Index:
    return jnp.where(condition, cell, NO_CELL)
