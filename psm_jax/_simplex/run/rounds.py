"""For a large basis, the host turns the outer loop, and the dictionary stays on the device.

A call of the whole loop begins and ends with a reinversion, which for a large basis takes as long
as hundreds of pivots. So each rebuild and each run of pivots is a short call of its own.
"""

from typing import cast

from ..._programs import Program, hot
from ..._xla.arrays import Index
from ..._xla.host import fetched, int32
from .. import routes
from ..pivot.record import Cursor, Record
from ..problem.costs import Problem
from ..problem.stack import Lanes
from ..status import RUNNING
from . import loop
from .loop import Goal, Round, State

FEWEST_PIVOTS = 16  # in one piece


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
        rebuilt = _rebuilt.shapes(problem, goal, state, slots=slots, schedule=schedule)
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
        current = self.round or _rebuilt(problem, goal, state, slots=slots, schedule=schedule)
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
def _rebuilt(problem: Problem, goal: Goal, state: State, *, slots: int, schedule: str) -> Round:
    return loop.rebuilt(problem, goal.from_pivot(state.record.first), slots, schedule, state)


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
