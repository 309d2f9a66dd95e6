"""Check the iterates of a working set against the rows and columns that were left out.

A run of iterates lies in a box, centre ± radius, over which no row moves further from its value
at the centre than |M| times the radius. So one product checks the whole run. A box of one
iterate has no radius, and its check is exact.

A Kronecker product costs as much for each vector as for the first, but a few of its entries are
cheap to have. So `screen` takes long boxes, and checks at each iterate the suspects that a box does
not clear. Where correlated data leave too many, the iterates are priced one by one. Both stop at
the first that is wrong.
"""

from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, finite
from ..._xla.lanes import when
from ..pivot.dictionary import DUAL, PRIMAL
from ..pivot.record import Cursor
from ..problem.costs import Costs, Flags, Positions, Problem, pinned, slacks
from ..problem.huge import measures
from ..problem.operators import Indices, Kronecker, Operator, Vector, taken
from ..routes import BOX_COST, ITERATE_COST, PASS_COST, SCREENED_SET_COST, SET_COST, SetSize
from ..run.loop import Iterates
from .choosing import Pull, Scores, WorkingSet

EXACT_PER_PASS = 16  # enough that a pass over M is bound by arithmetic, not by memory
BOXES_PER_PASS = 4
PASS_ENTRIES = 2**21  # that a pass may hold at once, in each of its arrays
MARGIN = 16  # on a variable's own terms, which leave out the error of solving for the basis

Table = Float[Array, "variables boxes"]

SUSPECTS = 2048  # the most that a box may leave
SHORTEST_BOX = 16  # a box and its suspects take as long as half so many iterates
VIOLATORS = 32  # the most on each side that come before the nearest variables


class Points(NamedTuple):
    x: Float[Array, "*boxes columns"]
    z: Float[Array, "*boxes rows"]
    lam: Float[Array, "*boxes"]
    tolerance: Float[Array, "*boxes 2"]

    @classmethod
    def of(cls, working: Problem, iterates: Iterates) -> Self:
        def one(it: Iterates) -> Any:
            return cls(it.x(working), it.z(working), it.cursor.lam, it.tolerance)

        return jax.vmap(one)(iterates)

    def boxed(self, last: Index, stride: Index) -> tuple[Self, Self]:
        """The centres and the radii of runs of `stride` points."""
        steps = jnp.arange(len(self.lam), dtype=jnp.int32)
        box = jnp.where(steps <= last, steps // stride, len(steps))
        low = jax.tree.map(lambda a: jnp.full_like(a, jnp.inf).at[box].min(a, mode="drop"), self)
        high = jax.tree.map(lambda a: jnp.full_like(a, -jnp.inf).at[box].max(a, mode="drop"), self)
        radius = jax.tree.map(lambda a, b: (b - a) / 2, low, high)
        return jax.tree.map(jnp.add, low, radius), radius


class Others(NamedTuple):
    """The whole problem, from where the working set began."""

    problem: Problem
    positions: Positions
    chosen: WorkingSet
    magnitudes: Operator | None  # without them, each box is one iterate
    pull: Pull | None
    shares: tuple[Vector, Vector] | None  # of the tolerances, for each variable's value and dual

    def tolerance(self, side: int, variables: slice | Indices, points: Points) -> Table:
        common = points.tolerance[None, :, side]
        return common if self.shares is None else self.shares[side][variables, None] * common

    def left_out(self) -> dict[int, tuple[slice, Indices]]:
        """For each side that has any such variables, all of its own and those that were chosen."""
        d = self.problem.operator.shape[1]
        sides = {PRIMAL: (slice(d, None), self.chosen.rows), DUAL: (slice(d), self.chosen.columns)}
        return {side: (own, some) for side, (own, some) in sides.items() if some is not None}

    def is_chosen(self, side: int) -> Flags:
        """The loop itself has checked these variables."""
        return jnp.zeros(self.problem.operator.shape[side], bool).at[self.chosen[side]].set(True)

    def joined(self, scores: dict[int, Scores]) -> Scores:
        """What was in the basis has been measured on the wrong side. If it has left, it is near."""
        shape, is_basic = self.problem.operator.shape, self.problem.costs.is_basic(self.positions)
        was_in_basis = jnp.concatenate([is_basic[: shape[1]], ~is_basic[shape[1] :]])
        each = [scores.get(s, jnp.full(shape[s], jnp.inf, jnp.float32)) for s in (DUAL, PRIMAL)]
        return jnp.where(was_in_basis, 0, jnp.concatenate(each))

    def free(self, centre: Points) -> tuple[Table, Table]:
        """The rows' values and the columns' duals."""
        values, pushes = self._images(self.problem.operator, centre)
        if self.pull is not None:
            pushes += self.pull[0][:, None] + self.pull[1][:, None] * centre.lam[None, :]
        return values, -pushes

    def reach(self, radius: Points) -> tuple[Table, Table]:
        """How far the rows' values and the columns' duals can move from a box's centre."""
        assert self.magnitudes is not None
        values, duals = self._images(self.magnitudes, radius)
        if self.pull is not None:
            duals += jnp.abs(self.pull[1])[:, None] * radius.lam[None, :]
        return values, duals

    def _images(self, operator: Operator, points: Points) -> tuple[Table, Table]:
        return operator.images((self.chosen.columns, points.x), (self.chosen.rows, points.z))


def tolerance_shares(
    problem: Problem, start: Cursor, chosen: WorkingSet, points: Points, last: Index
) -> tuple[Vector, Vector] | None:
    """How far each variable's own terms are below the common bound, at either end of a run."""
    if problem.bulk is None:
        return None
    m, d = problem.operator.shape
    rows, columns = (slice(None) if some is None else some for some in chosen)

    def shares(own: Vector | None, solution: Vector) -> Vector:
        assert own is not None
        common = measures.norm(solution) / MARGIN
        return jnp.where(own < common, own / common, 1)

    def at(step: Index) -> tuple[Vector, Vector]:
        x = jnp.zeros(d, points.x.dtype).at[columns].set(points.x[step])
        z = pinned(problem.costs.at(points.lam[step]), start.positions)[d:]
        z = z.at[rows].set(points.z[step])
        values = measures.of_values(problem, jnp.pad(x, (0, m)))
        return shares(values, x), shares(measures.of_duals(problem, jnp.pad(z, (d, 0))), z)

    return jax.tree.map(jnp.minimum, at(jnp.int32(0)), at(last))


class Priced(NamedTuple):
    right: Index  # points, before the first that is or may be wrong
    scores: Scores
    is_doubt: Flag  # whether it is only a box that has failed there
    cost: Scalar  # of the set and its pricing, in pivots on the whole problem


def boxes_per_pass(operator: Operator) -> int:
    return max(1, min(BOXES_PER_PASS, PASS_ENTRIES // sum(operator.shape)))


def price(others: Others, points: Points, last: Index, stride: Index) -> Priced:
    """How many of the `points` are right for the whole problem, and which variables come next.

    Later points are off the true path, so the earliest violators come first, and of those the
    worst. Their scores are negative, and the whole part says at which point they failed.
    """
    problem, sides, never = others.problem, others.left_out(), len(points.lam)
    centre, radius, width = points, None, EXACT_PER_PASS
    if others.magnitudes is not None:
        (centre, radius), width = points.boxed(last, stride), boxes_per_pass(others.magnitudes)

    def one_pass(index: Index, sofar: dict[int, Scores]) -> dict[int, Scores]:
        boxes = jnp.minimum(index * width + jnp.arange(width, dtype=jnp.int32), last // stride)
        middle, half = jax.tree.map(lambda leaf: leaf[boxes], (centre, radius))
        free = others.free(middle)
        if half is not None:
            reach = when(stride > 1, lambda: {side: others.reach(half)[side] for side in sides})

        def scored(side: int, variables: slice) -> Scores:
            room, nearness = room_of(
                problem.costs.take(variables),
                others.positions[variables],
                free[side],
                middle.lam,
                None if half is None else (reach[side], half.lam),
                others.tolerance(side, variables, middle),
            )
            if half is not None:  # boxes are long, so what was near in the first is far behind
                nearness = jnp.where(boxes[None, :] == last // stride, nearness, jnp.inf)
            failed = _failure_scores(room, boxes * stride, never)
            each = jnp.where(others.is_chosen(side)[:, None] | (room >= 0), nearness, failed)
            return jnp.minimum(sofar[side], jnp.min(each.astype(jnp.float32), axis=1))

        return {side: scored(side, variables) for side, (variables, _) in sides.items()}

    passes = last // stride // width + 1
    blank = {side: jnp.full(problem.operator.shape[side], jnp.inf, jnp.float32) for side in sides}
    found = jax.lax.fori_loop(jnp.int32(0), passes, one_pass, blank)
    earliest = jnp.min(jnp.stack([jnp.min(each, initial=0) for each in found.values()]))
    right = never + jnp.floor(earliest).astype(jnp.int32)
    cost = SET_COST + PASS_COST * passes.astype(jnp.float32)
    return Priced(right, others.joined(found), right <= last, cost)


def _failure_scores(room: Table, points: Int[Array, " boxes"], never: int) -> Table:
    mildness = 0.5 / jnp.where(room < 0, 1 - room, 1)
    return (points - never).astype(room.dtype)[None, :] + mildness


def room_of(
    costs: Costs,
    positions: Positions,
    free: Table,
    lam: Float[Array, " boxes"],
    radius: tuple[Table, Float[Array, " boxes"]] | None,
    tolerance: Table,
) -> tuple[Table, Table]:
    """A lower bound on each variable's slack in each box, within tolerance; and its nearness."""
    base, rate, at = costs.base[..., None], costs.rate[..., None], positions[:, None]
    table: Any = [row + lam[None, :] * speed for row, speed in zip(base, rate, strict=True)]
    ends = zip(costs.corners(positions), slacks(table, at, free), strict=True)
    slack = jnp.minimum(*(jnp.where(exists[:, None], gap, jnp.inf) for exists, gap in ends))
    drift = jnp.zeros_like(slack)
    if radius is not None:  # the corners move with λ too
        level, lower, upper = jnp.abs(rate)
        steepest = jnp.where(at == 0, jnp.maximum(lower, upper), level)
        drift = radius[0] + steepest * radius[1][None, :]
    span = jnp.where(at == 0, finite(jnp.abs(table[1])) + finite(jnp.abs(table[2])), drift)
    span += tolerance + jnp.finfo(free.dtype).tiny
    nearness = (jnp.abs(slack) - tolerance) / span
    return slack - drift + tolerance, jnp.where(nearness >= 0, nearness, 0)


def can_screen(problem: Problem, shape: SetSize | None) -> bool:
    """While the duals stand still, those of the rows outside the basis are zero."""
    has_both = shape is not None and None not in shape
    return has_both and isinstance(problem.operator, Kronecker) and not problem.dual_moves


def screen(others: Others, points: Points, last: Index, earlier: Scores, slots: int) -> Priced:
    """How many of the `points` are right, and the scores at the last that is."""
    right, cost = last + 1, jnp.float32(SCREENED_SET_COST)
    for side in (DUAL, PRIMAL):  # duals jump, so they fail first
        cleared, right, boxes = _by_boxes(others, points, side, right)
        end = _one_by_one(others, points, side, cleared, right, slots)
        right, cost = end, cost + BOX_COST * boxes + ITERATE_COST * (end - cleared).astype("f4")
    scores = {
        side: _scores(others, points, side, (right, last), earlier[variables], slots)
        for side, (variables, _) in others.left_out().items()
    }
    return Priced(right, others.joined(scores), jnp.array(False), cost)


def _by_boxes(others: Others, points: Points, side: int, end: Index) -> tuple[Index, Index, Vector]:
    """The points that boxes clear, the first known to be wrong or else `end`, and the boxes."""
    steps = jnp.arange(len(points.lam), dtype=jnp.int32)
    State = tuple[Index, Index, Index, Vector]

    def one_box(state: State) -> State:
        first, length, end, count = state
        is_inside = (steps >= first) & (steps < jnp.minimum(first + length, end))
        low, high = (
            jax.tree.map(lambda a, f=f, i=i: f(a.T, -1, where=is_inside, initial=i)[None], points)
            for f, i in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
        )
        half = jax.tree.map(lambda a, b: (b - a) / 2, low, high)
        middle, radius = jax.tree.map(jnp.add, low, half), (others.reach(half)[side], half.lam)
        room = _room(others, side, others.free(middle)[side], middle, radius)[0]
        is_few = jnp.sum(~(room >= 0), dtype=jnp.int32) <= SUSPECTS

        def checked() -> State:
            suspects = jax.lax.top_k((~(room >= 0)).astype("f4"), min(SUSPECTS, len(room)))[1]
            is_wrong = is_inside & _is_wrong(others, points, side, suspects)
            right = jnp.min(jnp.where(is_wrong, steps, end))
            return jnp.minimum(first + length, right), length, right, count + 1

        return jax.lax.cond(is_few, checked, lambda: (first, length // 4, end, count + 1))

    def goes_on(state: State) -> Flag:
        return jnp.minimum(state[1], state[2] - state[0]) >= SHORTEST_BOX

    start = jnp.int32(0), end, end, jnp.float32(0)
    first, _, end, count = jax.lax.while_loop(goes_on, one_box, start)
    return first, end, count


def _is_wrong(others: Others, points: Points, side: int, suspects: Indices) -> Flag:
    """At each point, whether any of the suspects is, from their own entries of M."""
    problem, (rows, columns) = others.problem, others.chosen
    nothing, variables = jnp.zeros((1, len(suspects)), points.x.dtype), suspects
    if side == PRIMAL:
        operator = problem.operator.restricted(suspects, columns)
        free = operator.images((None, points.x), (None, nothing))[0]
        variables += problem.operator.shape[1]
    else:
        operator = problem.operator.restricted(rows, suspects)
        free = -operator.images((None, nothing), (None, points.z))[1]
    costs, positions = problem.costs.take(variables), others.positions[variables]
    tolerance = others.tolerance(side, variables, points)
    room = room_of(costs, positions, free, points.lam, None, tolerance)[0]
    return jnp.any(~(room >= 0) & ~others.is_chosen(side)[suspects, None], axis=0)


def _one_by_one(
    others: Others, points: Points, side: int, first: Index, end: Index, slots: int
) -> Index:
    def checked(span: tuple[Index, Index]) -> tuple[Index, Index]:
        is_right = jnp.min(_at(others, points, side, span[0], slots)[0]) >= 0
        return span[0] + is_right.astype(jnp.int32), jnp.where(is_right, span[1], span[0])

    return jax.lax.while_loop(lambda span: span[0] < span[1], checked, (first, end))[1]


def _scores(
    others: Others,
    points: Points,
    side: int,
    ends: tuple[Index, Index],
    earlier: Scores,
    slots: int,
) -> Scores:
    """The violators that close first come first, as in a ratio test."""
    right, last = ends
    before, nearness = _at(others, points, side, jnp.maximum(right - 1, 0), slots)
    after = _at(others, points, side, jnp.minimum(right, last), slots)[0]
    nearness = jnp.where(right > 0, nearness.astype("f4"), jnp.maximum(earlier, 0))
    closing = jnp.where(right > 0, before / (before - after), 1 / (1 - after)).astype("f4")
    shares, first = jax.lax.top_k(jnp.where(after < 0, -closing, -jnp.inf), VIOLATORS)
    return nearness.at[first].min(-shares / 2 - 1)


def _at(
    others: Others, points: Points, side: int, step: Index, slots: int
) -> tuple[Vector, Vector]:
    """The room and the nearness at one point, which has no more nonzeros than `slots`."""
    point, operator = jax.tree.map(lambda leaf: leaf[step][None], points), others.problem.operator
    weights = point.x[0] if side == PRIMAL else point.z[0]
    (used,) = jnp.nonzero(weights, size=slots, fill_value=len(weights))
    indices = taken(cast(Indices, others.chosen[1 - side]), used)
    term = indices, jnp.take(weights, used, fill_value=0)
    free = operator.residual(term) if side == PRIMAL else -operator.transposed_times(term)
    return _room(others, side, free[:, None], point, None)


def _room(
    others: Others, side: int, free: Table, point: Points, radius: tuple[Table, Vector] | None
) -> tuple[Vector, Vector]:
    variables, _ = others.left_out()[side]
    costs, positions = others.problem.costs.take(variables), others.positions[variables]
    tolerance = others.tolerance(side, variables, point)
    room, nearness = room_of(costs, positions, free, point.lam, radius, tolerance)
    return jnp.where(others.is_chosen(side), jnp.inf, room[:, 0]), nearness[:, 0]
