"""What bounds a run: the sizes of its buffers, and the clock."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._xla.arrays import Scalar
from .._xla.host import int32
from .run.loop import Goal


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
