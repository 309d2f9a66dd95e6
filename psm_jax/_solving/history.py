"""The knots and the bases of a path, in the user's units and numbering."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from .._simplex.driver import Run
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Positions
from .._simplex.status import RUNNING, Status, is_dead_end
from .._xla.host import is_traced, numpy_for, totals
from .formulation import Place
from .padding import Padding


class History(NamedTuple):
    """A first basis and, for each pivot, its λ and its two moves. The spare rows are zeros."""

    start: Int8[Array, "*lanes variables"]
    knots: Float[Array, "*lanes size"]
    moves: Int[Array, "*lanes size 2"]  # ±(variable + 1), one segment up or down its staircase
    pivots: Int[Array, "*lanes"]
    status: Int[Array, "*lanes"]
    end: Float[Array, "*lanes"]  # infinite if no λ was solved
    onset: Float[Array, "*lanes"]  # the λ of the first pivot that was not degenerate, or 0
    bottom: Float[Array, "*lanes"]  # below this λ the solution is held
    limit: Float[Array, "*lanes"]  # above this λ the first basis is not optimal

    @classmethod
    def of(cls, start: Positions, run: Run, limit: Any, unit: Any, padding: Padding) -> Self:
        """From a run on the padded problem, whose λ is in `unit`s."""
        start, rows, cursor = jax.tree.map(padding.true_lanes, (start, run.rows, run.cursor))
        xp = numpy_for(start, rows, cursor, unit)
        unit = xp.where(xp.isinf(cursor.lam), 1, unit)  # invalid data leave it undefined
        rows = xp.where(_made(cursor.pivots, rows.shape[-2])[..., None], rows, 0)
        return cls(
            padding.true_positions(start),
            rows[..., 0] * unit[..., None],
            padding.true_moves(rows[..., 1:].astype("int32")),
            cursor.pivots,
            cursor.status,
            cursor.lam * unit,
            xp.maximum(cursor.onset, 0) * unit,
            cursor.bottom * unit,
            limit * unit,
        )

    @property
    def size(self) -> int:
        return self.knots.shape[-1]

    def resized(self, size: int) -> "History":
        def resized(array: np.ndarray, axis: int) -> Any:
            old = np.moveaxis(array, axis, 0)
            new = np.zeros((*array.shape[:axis], size, *array.shape[axis:][1:]), array.dtype)
            np.moveaxis(new, axis, 0)[: len(old)] = old[:size]
            return new

        return self._replace(knots=resized(self.knots, -1), moves=resized(self.moves, -2))  # type: ignore[arg-type]

    def trimmed(self) -> "History":
        """Without the spare rows, where their number is known."""
        if is_traced(self):
            return self
        size = max(int(np.max(self.pivots, initial=0)), 1)
        return self._replace(knots=self.knots[..., :size], moves=self.moves[..., :size, :])

    def top(self, is_general: bool) -> Float[Array, "*lanes"]:
        """The λ above which every penalised coefficient is zero; an LP's first knot."""
        first = self.knots[..., 0] if is_general else self.onset
        return numpy_for(self).maximum(first, self.end)

    def all_knots(self) -> Float[Array, "*lanes size+1"]:
        """The λ of each pivot, and then the end of the path, as often as it takes."""
        xp, end = numpy_for(self), self.end[..., None]
        knots = xp.where(_made(self.pivots, self.size), self.knots, end)
        return xp.concatenate([knots, end], axis=-1)

    def positions_above(self, lam: Float[Array, "*shape"]) -> Int8[Array, "*shape variables"]:
        """The basis after every pivot made above λ, whose last axes are those of the lanes."""
        xp = numpy_for(self, lam)
        knots, moves, start = (
            xp.broadcast_to(a, lam.shape + a.shape[self.end.ndim :])
            for a in (self.knots, self.moves, self.start)
        )
        steps = xp.where((knots > lam[..., None])[..., None], xp.sign(moves), 0)
        variables, steps = (a.reshape(*lam.shape, 2 * self.size) for a in (xp.abs(moves), steps))
        return start + totals(variables, steps.astype("int8"), start.shape[-1] + 1)[..., 1:]

    def place(self, lam: Float[Array, "*shape"], is_general: bool) -> Place:
        xp, shape = numpy_for(self, lam), lam.shape + self.end.shape
        lam = held = xp.broadcast_to(lam.reshape(lam.shape + (1,) * self.end.ndim), shape)
        if not is_general:
            top = self.top(is_general)
            held = xp.where(lam > top, top, lam)
            held = xp.where(held < self.bottom, self.bottom, held)
        # A knot is read from the segment above it, unless the path ends with pivots at that λ.
        at_end = (lam <= self.end) & (self.status == Status.COMPLETE.value)
        positions = self.positions_above(xp.where(at_end, -1, held))
        return Place(positions, held, xp.where(xp.isinf(lam), held, lam))

    def resumed(self, lambda_min: Any, unit: Any, padding: Padding) -> Cursor:
        """Where the run stood, ready to go on. A lane that has made no pivot starts over."""
        has_pivots = self.pivots > 0
        last = np.min(self.knots, axis=-1, where=_made(self.pivots, self.size), initial=np.inf)
        status = np.where(has_pivots & (self.end <= lambda_min), Status.COMPLETE, RUNNING)
        status = np.where(has_pivots & is_dead_end(self.status), self.status, status)
        lam = np.where(status == RUNNING, np.maximum(self.end, self.bottom), self.end)
        fields = {
            "lam": np.where(has_pivots, lam / unit, np.inf),
            "pivots": self.pivots,
            "knot": last / unit,
            "onset": np.where(self.onset > 0, self.onset / unit, -1),
            "bottom": np.where(status == RUNNING, 0, self.bottom / unit),
        }
        positions = padding.positions(self.positions_above(np.full_like(self.end, -1)))  # type: ignore[arg-type]
        status = padding.more_lanes(status, value=Status.COMPLETE)
        cursor = Cursor.begin(positions, status, self.end.dtype)
        return cursor._replace(**{name: padding.more_lanes(a) for name, a in fields.items()})

    def followed_by(self, later: "History") -> "History":
        """`later` was resumed from this, so it lacks these pivots."""
        size = max(self.size, later.size)
        first, later = self.resized(size), later.resized(size)
        knots, moves = first.knots + later.knots, first.moves + later.moves
        return later._replace(start=first.start, knots=knots, moves=moves, limit=first.limit)


def _made(pivots: Int[Array, "*lanes"], size: int) -> Bool[Array, "*lanes size"]:
    places = numpy_for(pivots).arange(size, dtype="int32")
    return places.reshape((1,) * pivots.ndim + (size,)) < pivots[..., None]
