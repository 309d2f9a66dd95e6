"""Check the iterates of a working set against the rows and columns that were left out.

A run of iterates lies in a box, centre ± radius, over which no row moves further from its value
at the centre than |M| times the radius. So one product checks the whole run. A box of one
iterate has no radius, and its check is exact.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, finite
from ..._xla.lanes import when
from ..pivot.dictionary import DUAL, PRIMAL
from ..pivot.record import Cursor
from ..problem.costs import Costs, Flags, Positions, Problem, pinned, slacks
from ..problem.huge import measures
from ..problem.operators import Indices, Operator, Vector
from ..routes import PASS_COST, SET_COST
from ..run.iterates import Iterates
from .choosing import Pull, Scores, WorkingSet

EXACT_PER_PASS = 16  # enough that a pass over M is bound by arithmetic, not by memory
BOXES_PER_PASS = 4
PASS_ENTRIES = 2**21  # that a pass may hold at once, in each of its arrays
MARGIN = 16  # on a variable's own terms, which leave out the error of solving for the basis

Table = Float[Array, "variables boxes"]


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
