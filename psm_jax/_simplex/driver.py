"""Run the loop to its end: at once under a trace, and in short spells on a plain call.

Spells let Ctrl-C through, feed the progress bar, and let full buffers be enlarged.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._xla.arrays import is_traced
from .._xla.lanes import schedule
from .._xla.maps import make_room
from .costs import Problem
from .loop import advance
from .record import Record
from .shortlist import MIN_SHRINKAGE, Shortlist
from .status import RUNNING, Status

UNRECORDED_PIVOTS = 2**26
SPELL_WORK = 3e9  # about a second on two cores. A count, not a clock, so that runs repeat.

Advance = Callable[..., Record]


class Buffers(NamedTuple):
    """The static sizes of a run, and how far a plain call may enlarge them."""

    capacity: int  # active columns
    pivots: int
    max_capacity: int
    max_pivots: int
    progress: bool = False


def pivot_work(problem: Problem, capacity: int) -> int:
    operator = problem.operator
    tableau = 8 * np.prod(operator.shape) if problem.is_general else 2 * operator.work(capacity)
    return int(tableau) + 10 * capacity**2 + 40 * sum(operator.shape) + 10**5


def follow(
    problem: Problem, record: Record, lambda_min: ArrayLike, buffers: Buffers, *, keep: bool = True
) -> tuple[Record, int]:
    """The finished record and the capacity that its bases need.

    Without `keep` only the final cursor counts, so the number of pivots has no limit.
    """
    problem = dataclasses.replace(problem, operator=problem.operator.for_pivoting())
    shortlist = Shortlist(problem)

    def work(capacity: int) -> int:
        return pivot_work(problem, capacity) // (MIN_SHRINKAGE if shortlist.pays(capacity) else 1)

    run = advance if is_traced(problem, record, lambda_min) else shortlist
    return drive(run, problem, record, lambda_min, buffers, work, keep=keep)


def drive(
    advance: Advance,
    problem: object,
    record: Record,
    lambda_min: ArrayLike,
    buffers: Buffers,
    work: Callable[[int], int],
    *,
    keep: bool = True,
) -> tuple[Record, int]:
    """`follow` for any `advance`, which may run several lanes."""
    capacity = buffers.capacity

    def run(record: Record, limit: int) -> Record:
        return advance(
            problem, record, lambda_min, np.int32(limit), capacity=capacity, schedule=schedule()
        )

    if is_traced(problem, record, lambda_min):
        return run(record, record.size if keep else UNRECORDED_PIVOTS), capacity

    make_room((capacity, *((a.shape, a.dtype) for a in jax.tree.leaves((problem, record)))))
    max_pivots, reached = buffers.max_pivots if keep else UNRECORDED_PIVOTS, 0
    with progress_bar(buffers.progress, unit=" pivots") as report:
        while True:
            limit = reached + max(16, int(SPELL_WORK / work(capacity)))
            record = run(record, min(limit, record.size if keep else max_pivots))
            status, count = jax.device_get((record.cursor.status, record.cursor.count))
            report(int(count.sum()))
            crowded = (status == Status.MAX_NONZEROS) & (capacity < buffers.max_capacity)
            is_spell_over = (status == Status.MAX_PIVOTS) & (count < max_pivots)
            resumes, reached = crowded | is_spell_over | (status == RUNNING), int(count.max())
            if not resumes.any():
                return record, capacity
            if crowded.any():
                capacity = min(capacity * (4 if capacity < 256 else 2), buffers.max_capacity)
            if keep and reached == record.size < max_pivots:
                record = _enlarged(record, min(4 * record.size, max_pivots))
            cursor = record.cursor.with_status(np.where(resumes, RUNNING, status))
            record = dataclasses.replace(record, cursor=cursor)


def _enlarged(record: Record, size: int) -> Record:
    padding = [(0, 0)] * (record.pivots.ndim - 2) + [(0, size - record.size), (0, 0)]
    return dataclasses.replace(record, pivots=jnp.pad(record.pivots, padding))


@contextlib.contextmanager
def progress_bar(
    shown: bool, unit: str, total: int | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the count reached so far."""
    if not shown:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(unit=unit, total=total) as bar:
        yield lambda count: bar.update(count - bar.n)
