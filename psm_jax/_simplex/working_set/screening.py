"""The pricing of a set that leaves out both rows and columns of a Kronecker product.

There a product costs as much for each vector as for the first, but a few entries are cheap to have.
So each side is screened with long boxes, and the suspects that a box does not clear are checked at
each iterate. Where correlated data leave too many, the iterates are priced one by one. Both stop at
the first that is wrong.
"""

from typing import cast

import jax
import jax.numpy as jnp

from ..._xla.arrays import Flag, Index
from ..pivot.dictionary import DUAL, PRIMAL
from ..problem.costs import Problem
from ..problem.operators import Indices, Kronecker, Vector
from ..problem.operators.terms import taken
from ..routes import BOX_COST, ITERATE_COST, SCREENED_SET_COST, SetSize
from .choosing import Scores
from .pricing import Others, Points, Priced, Table, room_of

SUSPECTS = 2048  # the most that a box may leave
SHORTEST_BOX = 16  # a box and its suspects take as long as half so many iterates
VIOLATORS = 32  # the most on each side that come before the nearest variables


def serves(problem: Problem, shape: SetSize | None) -> bool:
    """While the duals stand still, those of the rows outside the basis are zero."""
    has_both = shape is not None and None not in shape
    return has_both and isinstance(problem.operator, Kronecker) and not problem.dual_moves


def price(others: Others, points: Points, last: Index, earlier: Scores, slots: int) -> Priced:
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
