"""The lanes of a plain call on a CPU: a few to a call of the loop, and a call on each core."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._xla.arrays import Index
from ..._xla.cores import map_on_cores
from ..._xla.host import fetched
from ..pivot.record import Cursor, Record
from ..problem.costs import Problem
from ..status import RUNNING, Status
from .advance import Lanes, advance
from .loop import Goal

CHUNK = 16


class Chunk(Lanes):
    lanes: Lanes
    numbers: Int[Array, " chunk"]

    def problem(self, lane: Index) -> Problem:
        return self.lanes.problem(self.numbers[lane])


def suits(problems: object, options: dict[str, Any]) -> bool:
    is_local = options["schedule"] == "in_turn" and options["mesh"] is None
    return is_local and isinstance(problems, Lanes)


def next_lanes(cursor: Cursor, ends_together: bool) -> Int[np.ndarray, " lanes"]:
    """The running ones. If the first to stop will end them all, those that have come least far."""
    running = np.flatnonzero(cursor.status == RUNNING)
    if not ends_together:
        return running
    lams = np.asarray(cursor.lam)[running]
    count = max(int(np.isinf(lams).sum()), len(running) // 4, 2 * CHUNK)
    return running[np.argsort(-lams, kind="stable")[:count]]


def prepare(lanes: Lanes, cursor: Cursor, goal: Goal, **options: Any) -> None:
    advance.prepare(*_chunk(lanes, cursor, np.arange(1)), goal, **options)


def advance_some(
    lanes: Lanes, numbers: Int[np.ndarray, " lanes"], cursor: Cursor, goal: Goal, **options: Any
) -> Record:
    """A record of all the lanes, in which the others have stood still."""
    calls = -(-len(numbers) // CHUNK)
    parts = [numbers[first::calls] for first in range(calls)]
    records = map_on_cores(
        lambda part: fetched(advance(*_chunk(lanes, cursor, part), goal, **options)), parts
    )
    rows: Any = np.zeros((len(cursor.lam), options["size"] + 1, 3), cursor.lam.dtype)
    whole = jax.tree.map(np.array, Record(cursor.pivots, None, cursor))._replace(rows=rows)  # type: ignore[arg-type]
    for part, record in zip(parts, records, strict=True):
        for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(record), strict=True):
            old[part] = new[: len(part)]
    return whole


def _chunk(lanes: Lanes, cursor: Cursor, part: Int[np.ndarray, " lanes"]) -> tuple[Chunk, Cursor]:
    """Filled up with lanes that have nothing to do."""
    numbers: Any = np.resize(part, CHUNK).astype(np.int32)
    own = Cursor(*(leaf[numbers] for leaf in cursor))
    status = np.where(np.arange(CHUNK) < len(part), own.status, Status.COMPLETE)
    return Chunk(lanes, numbers), own.with_status(status)
