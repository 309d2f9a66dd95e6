"""The knots and the bases of a path, in the user's units and numbering."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from .._simplex.driver import Run
from .._simplex.pivot.record import Cursor
from .._simplex.start import Start
from .._simplex.status import RUNNING, Status, is_dead_end
from .._xla.arrays import Scalar
from .._xla.host import is_traced, numpy_for, totals
from .formulation import Place
from .model import Model
from .padding import Padding

# Values of λ, from the largest down.
Falling = Float[Array, "*lanes count"] | Float[np.ndarray, "*lanes count"]


class Extent(NamedTuple):
    """What a path says of itself without being read."""

    status: Int[Array, "*batch"]
    lambda_min: Float[Array, "*batch"]
    lambda_max: Float[Array, "*batch"]
    num_pivots: Int[Array, "*batch"]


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
    def blank(cls, lanes: tuple[int, ...], variables: int, size: int, dtype: np.dtype) -> Self:
        rows = np.zeros((*lanes, size), dtype), np.zeros((*lanes, size, 2), np.int32)
        counts, levels = np.zeros((2, *lanes), np.int32), np.zeros((4, *lanes), dtype)
        return cls(np.zeros((*lanes, variables), np.int8), *rows, *counts, *levels)  # type: ignore[call-arg,arg-type]

    @classmethod
    def of(cls, start: Start, run: Run, unit: Float[Array, "*#lanes"], padding: Padding) -> Self:
        """The history of a run on the padded problem, whose λ is in multiples of `unit`."""
        (first, limit), (rows, cursor, _) = start, run
        xp = numpy_for(start, rows, cursor, unit)
        unit = xp.where(xp.isinf(cursor.lam), 1, unit)  # invalid data leave it undefined
        rows = xp.where(_made(cursor.pivots, rows.shape[-2])[..., None], rows, 0)
        return cls(
            padding.true_positions(first.positions),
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
        def resized(array: Array, axis: int) -> np.ndarray:
            old = np.moveaxis(np.asarray(array), axis, 0)
            new = np.zeros((*array.shape[:axis], size, *array.shape[axis:][1:]), array.dtype)
            np.moveaxis(new, axis, 0)[: len(old)] = old[:size]
            return new

        return self._replace(knots=resized(self.knots, -1), moves=resized(self.moves, -2))  # type: ignore[arg-type]

    def trimmed(self) -> "History":
        """This history without its spare rows. A traced one is left as it is."""
        if is_traced(self):
            return self
        size = max(int(np.max(self.pivots, initial=0)), 1)
        return self._replace(knots=self.knots[..., :size], moves=self.moves[..., :size, :])

    def top(self, moves_above: bool) -> Float[Array, "*lanes"]:
        """The first knot. Unless the solution `moves_above` it, one that is not degenerate."""
        first = self.knots[..., 0] if moves_above else self.onset
        return numpy_for(self).maximum(first, self.end)

    def extent(self, model: Model) -> Extent:
        xp, top = numpy_for(self), self.top(model.moves_above_first_knot)
        if not model.lanes:
            top = xp.where(xp.isinf(self.limit), top, self.limit)
            return Extent(self.status, self.end, top, self.pivots)
        # The path ends where the first of its lanes does.
        end, pivots = self.end.max(-1), self.pivots.sum(-1, dtype=self.pivots.dtype)
        status = xp.where(self.end == end[..., None], self.status, Status.COMPLETE.value)
        return Extent(status.max(-1), end, top.max(-1), pivots)

    def all_knots(self) -> Float[Array, "*lanes size+1"]:
        """The λ of each pivot, padded to a fixed length with the λ at which the path ends."""
        xp, end = numpy_for(self), self.end[..., None]
        knots = xp.where(_made(self.pivots, self.size), self.knots, end)
        return xp.concatenate([knots, end], axis=-1)

    def positions_above(self, lams: Falling) -> Int8[Array, "*lanes count variables"]:
        """Each lane's basis after every pivot that it made above each of its λs."""
        xp, (*lanes, count), size = numpy_for(self, lams), lams.shape, self.start.shape[-1] + 1
        # A move is added at the first λ that is below it, and is carried on to the others.
        first = xp.sum(~(self.knots[..., None, :] > lams[..., None]), axis=-2, dtype="int32")
        steps = xp.where((first < count)[..., None], xp.sign(self.moves), 0).astype("int8")
        places = xp.minimum(first, count - 1)[..., None] * size + abs(self.moves)
        places, steps = (a.reshape(*lanes, 2 * self.size) for a in (places, steps))
        moved = totals(places, steps, count * size).reshape(*lanes, count, size)[..., 1:]
        return self.start[..., None, :] + (xp.cumsum(moved, -2, "int8") if count > 1 else moved)

    def last_positions(self) -> Int8[Array, "*lanes variables"]:
        return self.positions_above(np.full_like(self.end, -1)[..., None])[..., 0, :]  # type: ignore[arg-type]

    def places(self, lams: Falling, is_held: bool, padding: Padding) -> Place:
        """If the path `is_held`, it is read at its top for any larger λ."""
        xp, top = numpy_for(self, lams), self.top(not is_held)[..., None]
        held = xp.where(xp.isinf(lams), top, lams)
        if is_held:
            bottom = self.bottom[..., None]
            held = xp.where(lams > top, top, lams)
            held = xp.where(held < bottom, bottom, held)
        # A knot is read from the segment above it, unless the path ends with pivots at that λ.
        at_end = (lams <= self.end[..., None]) & (self.status == Status.COMPLETE.value)[..., None]
        positions = padding.positions(self.positions_above(xp.where(at_end, -1, held)))
        return Place(positions, held, xp.where(xp.isinf(lams), held, lams))

    def resumed(self, lambda_min: Scalar, unit: Scalar, padding: Padding) -> Cursor:
        """The cursor from which the run goes on. A lane that has made no pivot starts over."""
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
        positions = padding.positions(self.last_positions())
        return Cursor.begin(positions, status, self.end.dtype)._replace(**fields)  # type: ignore[arg-type]

    def followed_by(self, later: "History") -> "History":
        """The whole history, from this one and a `later` one that was resumed from it."""
        size = max(self.size, later.size)
        first, later = self.resized(size), later.resized(size)
        knots, moves = first.knots + later.knots, first.moves + later.moves
        return later._replace(start=first.start, knots=knots, moves=moves, limit=first.limit)


def _made(pivots: Int[Array, "*lanes"], size: int) -> Bool[Array, "*lanes size"]:
    places = numpy_for(pivots).arange(size, dtype="int32")
    return places.reshape((1,) * pivots.ndim + (size,)) < pivots[..., None]
