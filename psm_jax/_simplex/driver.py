"""Call the loop until it is done: once under a trace, and many times on a plain call.

Between calls the host takes the pivots, enlarges a full basis, reports progress, looks at the
clock, and lets Ctrl-C through.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .. import _progress
from .._xla.host import fetched, is_traced
from .._xla.lanes import runs_in_step, schedule
from .pivot.record import Cursor, Record
from .run import chunks
from .run.advance import Problems, advance
from .run.loop import Goal
from .status import RUNNING, Status
from .working_set import sifting

WORK_PER_CALL = 3e9  # about a second on two cores. A count, not a clock, so that runs repeat.
SIFTED_WORK = 16  # times as much, counted as if on the whole problem
FEWEST_PIVOTS = 16  # in a call, since each begins with a reinversion
RECORD, LANE_RECORD = 4096, 256  # the pivots that a plain call's buffer holds


class Buffers(NamedTuple):
    """The sizes of a run, and how far a plain call may enlarge them."""

    capacity: int  # active columns
    max_capacity: int
    rank: int
    pivots: int
    max_pivots: int
    slots: Callable[[int], int]  # of the program that serves a capacity
    work: Callable[[int], int]  # of a pivot in every lane, with so many slots
    mesh: Mesh | None = None
    ends_together: bool = False  # the lanes are one path, which ends where the first of them does
    depth: float | None = None  # nothing is needed below its first knot divided by this
    parameter: str = "λ"
    max_unrecorded: int = 2**26  # pivots, on the way to a start


class Clock:
    """What ends a plain call from outside: a deadline, or Ctrl-C."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.interrupt: KeyboardInterrupt | None = None
        self.result: Any = None  # what the call had when it was interrupted

    def remaining(self) -> float:
        return self.deadline - time.monotonic()


class Run(NamedTuple):
    """All the rows of its records, where it stopped, and the capacity that its bases need."""

    rows: Float[Array, "*lanes size 3"]
    cursor: Cursor
    capacity: int


def follow(
    problems: Problems,
    cursor: Cursor,
    lambda_min: Any,
    buffers: Buffers,
    clock: Clock,
    *,
    lambda_unit: Any = None,
) -> Run:
    """Follow the path from `cursor`. The rows are numbered from the start of the path.

    A path with no `lambda_unit` is not the user's but only a way to its start, so it is not
    recorded, and has a limit of its own on its pivots.
    """
    if lambda_unit is None:
        buffers = buffers._replace(pivots=0, max_pivots=buffers.max_unrecorded, depth=None)
    problems = _for_pivoting(problems)
    if not is_traced(problems, cursor, lambda_min):
        cursor, lambda_min = fetched((cursor, lambda_min))
        return _Driver(problems, cursor, buffers).follow(lambda_min, clock, lambda_unit)
    limit, slots = buffers.pivots or buffers.max_pivots, buffers.slots(buffers.capacity)
    goal = _goal(lambda_min, buffers._replace(max_pivots=limit), limit)
    options: Any = {"slots": slots, "schedule": schedule(), "mesh": buffers.mesh}
    record = advance(problems, cursor, goal, size=buffers.pivots, **options)
    return Run(record.rows[..., :-1, :], record.cursor, buffers.capacity)


def prepare(problems: Problems, cursor: Cursor, buffers: Buffers) -> None:
    """Start compiling what `follow` will need first. Only the shapes of the problems are used."""
    problem: Any = _for_pivoting(problems)
    goal, options = _goal(np.zeros((), cursor.lam.dtype), buffers, 0), _options(cursor, buffers)
    if sifting.suits(problem, options["slots"]):
        sifting.prepare(problem, cursor, goal, options["slots"])
    elif chunks.suits(problem, options):
        chunks.prepare(problem, cursor, goal, **options)
    else:
        advance.prepare(problem, cursor, goal, **options)


def _for_pivoting(problems: Problems) -> Problems:
    if isinstance(problems, tuple):
        return tuple(problem.for_pivoting() for problem in problems)
    return problems.for_pivoting()


def _goal(lambda_min: Any, buffers: Buffers, more_pivots: int) -> Goal:
    counts: Any = map(np.int32, (buffers.max_pivots, more_pivots, buffers.capacity))
    return Goal(lambda_min, *counts, np.bool_(buffers.capacity >= buffers.rank))  # type: ignore[call-arg,arg-type]


def _options(cursor: Cursor, buffers: Buffers) -> dict[str, Any]:
    size = LANE_RECORD if cursor.status.ndim else RECORD
    slots = buffers.slots(buffers.capacity)
    order = "in_step" if runs_in_step() else "in_turn"
    return {"slots": slots, "size": size, "schedule": order, "mesh": buffers.mesh}


class _Driver:
    """A plain call. Whenever it is interrupted, `cursor` and `rows` are a path."""

    def __init__(self, problems: Any, cursor: Cursor, buffers: Buffers) -> None:
        self.problems, self.cursor, self.buffers = problems, cursor, buffers
        self.rows: Any = np.zeros((*cursor.status.shape, 0, 3), cursor.lam.dtype)
        self.sifting = sifting.Sifting(problems)

    def follow(self, lambda_min: Any, clock: Clock, lambda_unit: Any) -> Run:
        # Against a deadline, the first call is short, to learn the pace.
        affordable = math.inf if clock.deadline == math.inf else 0.0
        try:
            while self._is_running() and clock.interrupt is None:
                before, start = self.cursor.pivots, time.monotonic()
                record = self._call(self._lowest_needed(self.cursor, lambda_min), affordable)
                self._take(record, lambda_min)
                made = self.cursor.pivots - before
                self._report(int(made.sum()), lambda_unit)
                if clock.remaining() <= 0:
                    break
                pace = max(int(made.max()), 1) / max(time.monotonic() - start, 1e-9)
                affordable = pace * clock.remaining()
        except KeyboardInterrupt as interrupt:
            clock.interrupt = interrupt
        status = self.cursor.status
        cause = Status.TIME_LIMIT if clock.interrupt is None else Status.INTERRUPTED
        cursor = self.cursor.with_status(np.where(status == RUNNING, cause, status))
        return Run(self.rows, cursor, self.buffers.capacity)

    def _is_running(self) -> bool:
        return bool((self.cursor.status == RUNNING).any())

    def _lowest_needed(self, cursor: Cursor, lambda_min: Any) -> Any:
        if self.buffers.depth is not None:
            lambda_min = np.maximum(lambda_min, cursor.onset / self.buffers.depth)
        if self.buffers.ends_together:
            has_stopped = (cursor.status != RUNNING) & (cursor.status != Status.COMPLETE)
            stops = np.max(cursor.lam, axis=-1, where=has_stopped, initial=0)
            lambda_min = np.maximum(lambda_min, stops)
        return lambda_min

    def _call(self, lambda_min: Any, affordable: float) -> Record:
        buffers, cursor, options = self.buffers, self.cursor, _options(self.cursor, self.buffers)
        slots = options["slots"]
        if buffers.depth is not None and cursor.onset < 0:  # its end is not known yet
            affordable = min(affordable, int(cursor.pivots))

        def goal(work: float) -> Goal:
            pivots = min(work / buffers.work(slots), affordable, options["size"])
            return _goal(lambda_min, buffers, max(FEWEST_PIVOTS, int(pivots)))

        if self.sifting.pays(slots):
            return self.sifting.advance(cursor, goal(SIFTED_WORK * WORK_PER_CALL), slots)
        self.sifting.sit_out()
        if not chunks.suits(self.problems, options):
            return fetched(advance(self.problems, cursor, goal(WORK_PER_CALL), **options))
        lanes = chunks.next_lanes(cursor, buffers.ends_together)
        work = 2 * WORK_PER_CALL * len(cursor.lam) / len(lanes)
        return chunks.advance_some(self.problems, lanes, cursor, goal(work), **options)

    def _take(self, record: Record, lambda_min: Any) -> None:
        """Keep a call's pivots, and set running again what only that call's limits stopped."""
        buffers, cursor = self.buffers, record.cursor
        if buffers.pivots:
            self._keep(record)
        status = cursor.status
        is_full = (status == Status.MAX_NONZEROS) & (buffers.capacity < buffers.max_capacity)
        goes_on = is_full | (status == Status.MAX_PIVOTS) & (cursor.pivots < buffers.max_pivots)
        cursor = cursor.with_status(np.where(goes_on, RUNNING, status))
        lowest = self._lowest_needed(cursor, lambda_min)
        lowest = np.where(lowest > lambda_min, lowest, -1)
        is_done = cursor.lam <= (lowest[..., None] if buffers.ends_together else lowest)
        is_done &= cursor.status == RUNNING
        if (is_full & ~is_done).any():
            larger = 4 * buffers.capacity if buffers.capacity < 256 else 3 * buffers.capacity // 2
            self.buffers = buffers._replace(capacity=min(larger, buffers.max_capacity))
        self.cursor = cursor.with_status(np.where(is_done, Status.COMPLETE, cursor.status))

    def _keep(self, record: Record) -> None:
        made, needed = record.cursor.pivots - record.first, int(record.cursor.pivots.max())
        size = self.rows.shape[-2]
        if needed > size:
            rows = np.zeros((*made.shape, max(needed, 2 * size), 3), self.rows.dtype)
            rows[..., :size, :] = self.rows
            self.rows = rows
        *lanes, places = np.nonzero(np.arange(int(made.max())) < made[..., None])
        self.rows[(*lanes, record.first[(*lanes,)] + places)] = record.rows[(*lanes, places)]

    def _report(self, pivots: int, lambda_unit: Any) -> None:
        if lambda_unit is None:
            _progress.report(pivots, "finding a start")
        else:
            lams = self.cursor.lam * lambda_unit
            highest = np.max(lams, where=lams < np.inf, initial=0)
            _progress.report(pivots, f"{self.buffers.parameter} = {highest:.4g}")
