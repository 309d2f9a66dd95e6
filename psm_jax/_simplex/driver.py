"""Call the loop until it is done: once under a trace, and many times on concrete values.

Between calls the host takes the pivots, retires the lanes that have finished, gives more slots to
those that are full, reports progress, looks at the clock, and lets Ctrl-C through.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypedDict, cast

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .. import _notices
from .._programs import Program
from .._xla.arrays import Scalar
from .._xla.cores import map_on_cores
from .._xla.host import fetched, indices_of, int32, is_traced
from .._xla.lanes import plans_for_accelerator, runs_in_step, schedule
from . import routes, working_set
from .pivot.record import Cursor, Record
from .problem.costs import Lanes, Problem
from .run.calls import Rounds, advance, has_large_basis
from .run.loop import Goal
from .status import RUNNING, Status

WORK_PER_CALL = 3e9  # about a second on two cores. A count, not a clock, so that runs repeat.
ACCELERATED_WORK = 32  # an accelerator may do so many times that, since each call reinverts
SIFTED_WORK = 16  # a call on working sets may do so many times that work, counted as if whole
FEWEST_PIVOTS = 16  # a call makes at least so many, since each begins with a reinversion
RECORD, LANE_RECORD = 4096, 256  # the pivots that the buffer of one call holds
ROWS_STEP = 32  # they are fetched in multiples of this, so that few programs serve

Numbers = Int[np.ndarray, " some"]  # lane numbers, counted over all the axes of lanes
PerLane = Float[np.ndarray, " lanes"]


class Buffers(NamedTuple):
    """The sizes of a run, and how far the host may enlarge them."""

    capacity: int  # the active columns that a lane is allowed at first
    max_capacity: int
    rank: int
    columns: int  # the variables that are columns, which come before the rows
    pivots: int
    max_pivots: int
    slots: Callable[[int], int]  # the slots of the program that serves a capacity
    work: Callable[[int], int]  # the cost of a pivot in one lane with so many slots
    width: int = 1  # the lanes in one call of the loop
    mesh: Mesh | None = None
    ends_together: bool = False  # the last axis of lanes is one path, ended by its first lane
    depth: float | None = None  # nothing is needed below the first knot divided by this
    parameter: str = "λ"
    max_unrecorded: int = 2**26  # the most pivots in one run of the search for a start

    def enlarged(self, capacity: int) -> int:
        """The next capacity. Each costs a compile, so they are far apart."""
        return min(4 * capacity if capacity < 256 else 3 * capacity // 2, self.max_capacity)

    def holding(self, active: int) -> int:
        """The first capacity that holds so many active columns."""
        capacity = self.capacity
        while capacity < min(active, self.max_capacity):
            capacity = self.enlarged(capacity)
        return min(max(capacity, active), self.rank)

    def rows_for(self, pivots: int) -> int:
        """The rows of a history that holds so many pivots. Few sizes make for few programs."""
        rows = self.pivots
        return rows if pivots <= rows else max(min(4 * rows, self.max_pivots), pivots)

    def unrecorded(self) -> "Buffers":
        """The buffers for the search for a start, whose pivots are not recorded."""
        return self._replace(pivots=0, max_pivots=self.max_unrecorded, depth=None)

    def goal(self, lambda_min: Scalar, capacity: int, more_pivots: int) -> Goal:
        counts = int32(self.max_pivots), int32(more_pivots), int32(capacity)
        return Goal(lambda_min, *counts, np.bool_(capacity >= self.rank))  # type: ignore[arg-type]


class Clock:
    """What ends a call on the host from outside: a deadline, or Ctrl-C."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.interrupt: KeyboardInterrupt | None = None
        self.result: object = None  # what the call had when it was interrupted
        self.pending: list[Callable[[], object]] = []  # each waits for a compile that it has begun

    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def is_over(self) -> bool:
        return self.interrupt is not None or self.remaining() <= 0

    def finish(self) -> None:
        """Raise a Ctrl-C that was held back. If there is time, let no work outlive the call."""
        if self.interrupt is not None:
            raise self.interrupt
        for wait in self.pending if self.remaining() > 0 else []:
            wait()


class Run(NamedTuple):
    """All the rows of its records, where it stopped, and the capacity that its bases need."""

    rows: Float[Array, "*lanes size 3"]
    cursor: Cursor
    capacity: int


class Statics(TypedDict):
    """The static arguments of `advance`."""

    slots: int
    size: int
    schedule: str
    mesh: Mesh | None


def follow(
    problems: Lanes[Problem],
    cursor: Cursor,
    lambda_min: Float[Array, "*#lanes"],
    buffers: Buffers,
    clock: Clock,
    lambda_unit: Float[Array, "*#lanes"] | None = None,
) -> Run:
    """Follow the path of each lane from `cursor`. Rows are numbered from the start of the path.

    Progress is reported in multiples of `lambda_unit`, if there is one.
    """
    if not is_traced(problems, cursor, lambda_min):
        cursor, lambda_min = fetched((cursor, lambda_min))
        return _Driver(problems, cursor, lambda_min, buffers).follow(clock, lambda_unit)
    shape, slots = cursor.status.shape, buffers.slots(buffers.capacity)
    indices = cast(Array, indices_of(shape).reshape(*shape, len(shape)))
    goal = buffers.goal(lambda_min, buffers.capacity, buffers.max_pivots)
    options = Statics(slots=slots, size=buffers.pivots, schedule=schedule(), mesh=buffers.mesh)
    record = advance(problems, indices, cursor, goal, **options)
    return Run(record.rows[..., :-1, :], record.cursor, buffers.capacity)


def prepare(
    problems: Lanes[Problem], shape: tuple[int, ...], dtype: np.dtype, buffers: Buffers
) -> None:
    """Start compiling what `follow` will need first, for positions of this `shape`."""
    positions = np.zeros((1,) * len(shape[:-1]) + shape[-1:], np.int8)
    cursor = Cursor.begin(positions, RUNNING, dtype, 0)  # type: ignore[arg-type]
    _Driver(problems, cursor, cursor.lam, buffers).prepare()


def _fetched(record: Record) -> Record:
    """Most of a wide record is spare rows, which need not leave an accelerator."""
    if not (plans_for_accelerator() and record.first.ndim):
        return fetched(record)
    first, cursor = fetched((record.first, record.cursor))
    made = max(int(np.max(cursor.pivots - first)), 1)
    return Record(first, fetched(_first_rows(record.rows, size=made + -made % ROWS_STEP)), cursor)


@Program
def _first_rows(rows: Float[Array, "lanes all 3"], *, size: int) -> Float[Array, "lanes size 3"]:
    return rows[:, :size]


def _taken(cursor: Cursor, numbers: Numbers | int) -> Cursor:
    return Cursor(*(leaf[numbers] for leaf in cursor))


class _Driver:
    """Lanes are laid along one axis. Whenever it is interrupted, `cursor` and `rows` are paths."""

    def __init__(
        self,
        problems: Lanes[Problem],
        cursor: Cursor,
        lambda_min: Float[Array, "*#lanes"],
        buffers: Buffers,
    ) -> None:
        self.buffers, self.shape = buffers, cursor.status.shape
        self.indices = indices_of(self.shape)
        count, axes = self.indices.shape
        self.cursor = Cursor(*(leaf.reshape(count, *leaf.shape[axes:]) for leaf in cursor))
        self.lambda_min = self._for_each_lane(lambda_min)
        self.rows = np.zeros((count, 0, 3), cursor.lam.dtype)
        active = np.count_nonzero(self.cursor.positions[:, : buffers.columns], axis=1)
        self.capacities = np.array([buffers.holding(each) for each in active.tolist()])
        self.schedule = "in_step" if runs_in_step() else "in_turn"
        if isinstance(problems, Problem):  # what a pivot does not read must not name its program
            problems = problems.for_pivoting(buffers.slots(buffers.capacity))
        self.problems, self.sifting = problems, working_set.Sifting(problems)
        self.rounds = Rounds(problems, RECORD, WORK_PER_CALL, self.schedule)

    def prepare(self) -> None:
        slots = self.buffers.slots(self.buffers.capacity)
        indices, cursor, goal = self._arguments(np.arange(1), self.lambda_min, 0)
        if (shortcut := self._shortcut(slots)) is not None:
            shortcut.prepare(cursor, goal, slots)
        else:
            advance.prepare(self.problems, indices, cursor, goal, **self._statics(slots))

    def follow(self, clock: Clock, lambda_unit: Float[Array, "*#lanes"] | None) -> Run:
        # Against a deadline, the first call is short, to learn the pace.
        affordable = math.inf if clock.deadline == math.inf else 0.0
        try:
            while (self.cursor.status == RUNNING).any() and clock.interrupt is None:
                before, start = self.cursor.pivots, time.monotonic()
                self._take(self._call(affordable))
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
        rows, *fields = (a.reshape(self.shape + a.shape[1:]) for a in (self.rows, *cursor))
        return Run(rows, Cursor(*fields), int(self.capacities.max()))  # type: ignore[arg-type]

    def _for_each_lane(self, values: Float[Array, "*#lanes"]) -> PerLane:
        return np.broadcast_to(values, self.shape).ravel()

    def _lowest_needed(self, cursor: Cursor) -> PerLane:
        lowest = self.lambda_min
        if self.buffers.depth is not None:
            lowest = np.maximum(lowest, cursor.onset / self.buffers.depth)
        if self.buffers.ends_together:
            has_stopped = (cursor.status != RUNNING) & (cursor.status != Status.COMPLETE)
            stops = np.where(has_stopped, cursor.lam, 0).reshape(self.shape)
            lowest = np.maximum(lowest, self._for_each_lane(stops.max(axis=-1, keepdims=True)))
        return lowest

    def _next_calls(self) -> list[Numbers]:
        """The running lanes, a few to a call. The lanes of one call have the same capacity."""
        chosen, width = np.flatnonzero(self.cursor.status == RUNNING), self.buffers.width
        if self.buffers.ends_together:  # those that have come least far may end the others
            lams = self.cursor.lam[chosen]
            count = max(int(np.isinf(lams).sum()), len(chosen) // 4, 2 * width)
            chosen = chosen[np.argsort(-lams, kind="stable")[:count]]
        calls: list[Numbers] = []
        for capacity in set(self.capacities[chosen].tolist()):
            alike = chosen[self.capacities[chosen] == capacity]
            count = -(-len(alike) // width)
            calls += [alike[first::count] for first in range(count)]
        return calls

    def _call(self, affordable: float) -> list[tuple[Numbers, Record]]:
        """The next calls of the loop, each on a core of its own."""
        buffers, cursor, calls = self.buffers, self.cursor, self._next_calls()
        lowest, lanes = self._lowest_needed(cursor), sum(map(len, calls))
        if buffers.depth is not None and cursor.onset.min() < 0:  # its end is not known yet
            affordable = min(affordable, int(cursor.pivots.max()))
        if self.schedule == "in_step" and len(calls) > 1:  # stop soon, to join the slow lanes
            affordable = min(affordable, int(cursor.pivots.max()) // 2)

        def call(numbers: Numbers) -> tuple[Numbers, Record]:
            slots = buffers.slots(int(self.capacities[numbers[0]]))
            options, shortcut = self._statics(slots), self._shortcut(slots)
            work = WORK_PER_CALL * (SIFTED_WORK if shortcut is self.sifting else min(len(calls), 2))
            work *= ACCELERATED_WORK if plans_for_accelerator() else 1
            pivots = min(work / (lanes * buffers.work(slots)), affordable, options["size"])
            if shortcut is self.rounds and affordable:  # it divides a long call by itself
                pivots = RECORD
            indices, start, goal = self._arguments(numbers, lowest, max(FEWEST_PIVOTS, int(pivots)))
            if shortcut is not None:
                record = shortcut.advance(start, goal, slots)
            else:
                record = _fetched(advance(self.problems, indices, start, goal, **options))
            part = slice(len(numbers)) if self.shape else np.newaxis
            return numbers, jax.tree.map(lambda leaf: leaf[part], record)

        # Every process of a mesh must make its calls in the same order.
        return map_on_cores(call, calls, None if buffers.mesh is None else 1)

    def _shortcut(self, slots: int) -> working_set.Sifting | Rounds | None:
        """What takes one large problem further than a call of the whole loop does, if anything."""
        if working_set.is_worthwhile(self.problems, slots):
            return None if self.sifting.gives_way(int(self.cursor.pivots.max())) else self.sifting
        return self.rounds if has_large_basis(self.problems, slots) else None

    def _arguments(
        self, numbers: Numbers, lowest: PerLane, pivots: int
    ) -> tuple[Int[Array, "*lanes axes"], Cursor, Goal]:
        """The indices, cursor and goal of one call. Idle lanes fill it up to its width."""
        width, capacity = self.buffers.width, int(self.capacities[numbers[0]])
        if capacity > self.buffers.capacity and self.buffers.mesh is None:  # a new program anyway
            width = min(width, routes.lanes_in_a_call(len(numbers)))
        places = np.resize(numbers, width) if self.shape else 0
        cursor = _taken(self.cursor, places)
        if self.shape:
            is_real = np.arange(width) < len(numbers)
            cursor = cursor.with_status(np.where(is_real, cursor.status, Status.COMPLETE))
        return self.indices[places], cursor, self.buffers.goal(lowest[places], capacity, pivots)  # type: ignore[arg-type,return-value]

    def _statics(self, slots: int) -> Statics:
        size = LANE_RECORD if self.shape else RECORD
        return Statics(slots=slots, size=size, schedule=self.schedule, mesh=self.buffers.mesh)

    def _take(self, records: list[tuple[Numbers, Record]]) -> None:
        """Keep the calls' pivots, and set running again what only the limits of a call stopped."""
        buffers, cursor = self.buffers, Cursor(*map(np.array, self.cursor))  # type: ignore[arg-type]
        for numbers, record in records:
            if buffers.pivots:
                self._keep(numbers, record)
            for whole, part in zip(cursor, record.cursor, strict=True):
                whole[numbers] = part
        status = cursor.status
        is_full = (status == Status.MAX_NONZEROS) & (self.capacities < buffers.max_capacity)
        goes_on = is_full | (status == Status.MAX_PIVOTS) & (cursor.pivots < buffers.max_pivots)
        cursor = cursor.with_status(np.where(goes_on, RUNNING, status))
        lowest = self._lowest_needed(cursor)
        is_done = (cursor.status == RUNNING) & (lowest > self.lambda_min) & (cursor.lam <= lowest)
        for lane in np.flatnonzero(is_full & ~is_done):
            self.capacities[lane] = buffers.enlarged(int(self.capacities[lane]))
        self.cursor = cursor.with_status(np.where(is_done, Status.COMPLETE, cursor.status))

    def _keep(self, numbers: Numbers, record: Record) -> None:
        made, needed = record.cursor.pivots - record.first, int(record.cursor.pivots.max())
        count, size, _ = self.rows.shape
        if needed > size:
            rows = np.zeros((count, max(needed, 2 * size), 3), self.rows.dtype)
            rows[:, :size] = self.rows
            self.rows = rows
        lanes, places = np.nonzero(np.arange(int(made.max())) < made[:, None])
        self.rows[numbers[lanes], record.first[lanes] + places] = record.rows[lanes, places]

    def _report(self, pivots: int, lambda_unit: Float[Array, "*#lanes"] | None) -> None:
        if lambda_unit is None:
            _notices.report(pivots, "finding a start")
        else:
            lams = self.cursor.lam.reshape(self.shape) * lambda_unit
            highest = np.max(lams, where=lams < np.inf, initial=0)
            _notices.report(pivots, f"{self.buffers.parameter} = {highest:.4g}")
