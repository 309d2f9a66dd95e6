"""The engine's program: one call of the loop, on one problem or on several lanes."""

import functools

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Int

from ..._programs import Program, hot
from ..._xla.arrays import Scalar
from ..._xla.lanes import group_size, map_over_devices, scheduled
from ..pivot.record import Cursor, Record
from ..problem.costs import Problem
from ..problem.stack import LaneIndex, Lanes
from .loop import Goal, run


@Program
@hot
def advance(
    problems: Lanes[Problem],
    indices: Int[Array, "*lanes axes"],
    cursor: Cursor,
    goal: Goal,
    *,
    slots: int,
    size: int,
    schedule: str,
    mesh: Mesh | None = None,
) -> Record:
    """`loop.run` on the lanes that the `indices` name, or on the only one.

    The cursor and the record have an axis for those lanes, and `goal.lambda_min` may have one.
    """
    loop = scheduled(functools.partial(run, slots=slots, size=size, schedule=schedule), schedule)

    def one(
        shared: tuple[Lanes[Problem], Goal], lane: tuple[LaneIndex, Cursor, Scalar | None]
    ) -> Record:
        (problems, goal), (index, cursor, own_end) = shared, lane
        goal = goal if own_end is None else goal._replace(lambda_min=own_end)
        return loop(problems.lane(index).for_pivoting(slots), cursor, goal)[0]

    problems, cursor, goal = jax.lax.stop_gradient((problems, cursor, goal))
    lanes = indices, cursor, goal.lambda_min if goal.lambda_min.ndim else None
    if not cursor.status.ndim:
        return one((problems, goal), lanes)
    count, variables = cursor.positions.shape
    at_once = 1 if schedule == "in_turn" else group_size(count, lane_bytes(variables, slots, size))
    return map_over_devices(one, (problems, goal), lanes, at_once, mesh)


def lane_bytes(variables: int, slots: int, pivots: int = 0) -> int:
    """Roughly the memory that a lane takes while it runs or is read."""
    return 64 * (slots**2 + pivots + 2 * variables) + 8 * slots * variables
