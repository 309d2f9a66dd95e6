"""The engine's programs: one call of the loop, or for a large basis one piece of a call.

A call of the whole loop begins and ends with a reinversion, which for a large basis takes as long
as hundreds of pivots. There the host turns the outer loop, and the dictionary stays on the device:
each rebuild and each run of pivots is a short call of its own.
"""

import functools
from typing import cast

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Int

from ..._programs import Program, hot
from ..._xla.arrays import Index, Scalar
from ..._xla.host import fetched, int32
from ..._xla.lanes import group_size, map_over_devices, scheduled
from .. import routes
from ..pivot.record import Cursor, Record
from ..problem.basis import basis_size, basis_sizes
from ..problem.costs import LaneIndex, Lanes, Problem
from ..status import RUNNING
from . import loop
from .loop import Goal, Round, State, run

FEWEST_PIVOTS = 16  # in one piece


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


def has_large_basis(problem: object, slots: int) -> bool:
    return isinstance(problem, Problem) and routes.is_large_basis(slots)


class Rounds:
    """Calls of the loop with records of this `size`, in pieces of about this much `work`."""

    def __init__(self, problems: Lanes[Problem], size: int, work: float, schedule: str) -> None:
        self.problem = cast(Problem, problems)  # no other kind `has_large_basis`
        self.size, self.work, self.schedule = size, work, schedule
        self.call: tuple[Cursor, Goal, State] | None = None  # the call that is under way, if any
        self.round: Round | None = None  # and its round

    def prepare(self, cursor: Cursor, goal: Goal, slots: int) -> None:
        """Start compiling. Only the shapes of the problem are used."""
        problem, schedule = self.problem, self.schedule
        state = _begun.shapes(problem, cursor, slots=slots, size=self.size)
        used = basis_sizes(problem)[0] if problem.is_general else None
        rebuilt = _rebuilt.shapes(problem, goal, state, slots=slots, schedule=schedule, used=used)
        _pivoted.prepare(problem, goal, rebuilt, int32(0), slots=slots, schedule=schedule)
        _finished.prepare(problem, cursor, goal, state)

    def advance(self, cursor: Cursor, goal: Goal, slots: int) -> Record:
        """The next piece of a long call, or all of a short one. The record may be still running."""
        record = self._piece(cursor, goal, slots)
        while goal.more_pivots < self.size and record.cursor.status == RUNNING:
            record = self._piece(cursor, goal, slots)
        return record

    def _piece(self, cursor: Cursor, goal: Goal, slots: int) -> Record:
        """At most one rebuild and a run of pivots. A running record stops at its checkpoint."""
        problem, schedule = self.problem, self.schedule
        if self.call is None:
            self.call = cursor, goal, _begun(problem, cursor, slots=slots, size=self.size)
        start, goal, state = self.call
        each = 8 * slots**2 + 4 * problem.operator.entries
        pivots = int32(max(FEWEST_PIVOTS, int(self.work / each)))
        if (current := self.round) is None:
            positions = state.record.cursor.positions
            used = basis_size(problem, positions) if problem.is_general else None
            current = _rebuilt(problem, goal, state, slots=slots, schedule=schedule, used=used)
        current, state = _pivoted(problem, goal, current, pivots, slots=slots, schedule=schedule)
        is_running = fetched(current.dictionary.record.cursor.status) == RUNNING
        self.call, self.round = (start, goal, state), current if is_running else None
        if is_running or fetched(state.record.cursor.status) < 0:
            checkpoint = fetched(state.checkpoint).with_status(RUNNING)
            return fetched(state.record)._replace(cursor=checkpoint)
        self.call = None
        return fetched(_finished(problem, start, goal, state))


@Program
def _begun(problem: Problem, cursor: Cursor, *, slots: int, size: int) -> State:
    return loop.begun(problem, cursor, None, slots, size)


@Program
@hot
def _rebuilt(
    problem: Problem, goal: Goal, state: State, *, slots: int, schedule: str, used: int | None
) -> Round:
    return loop.rebuilt(problem, goal.from_pivot(state.record.first), slots, schedule, state, used)


@Program
@hot
def _pivoted(
    problem: Problem, goal: Goal, current: Round, pivots: Index, *, slots: int, schedule: str
) -> tuple[Round, State]:
    """The round after so many more pivots, and the state that follows if that ends it."""
    until = current.dictionary.record.cursor.pivots + pivots
    current = loop.pivoted(problem, schedule, current, until)
    return current, loop.reviewed(problem, goal, slots, current)


@Program
def _finished(problem: Problem, start: Cursor, goal: Goal, state: State) -> Record:
    return loop.finished(problem, start, goal, state)
