"""One model on many weightings of its rows, as a batch that is built a group at a time."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from .._paths.path import Path
from .._simplex.buffers import Clock
from .._solving.batch import Batch
from .._solving.history import History
from .._solving.model import Model
from .._solving.solver import solve_batch
from .._solving.stops import Stops
from .._xla.cores import map_on_cores, memory_budget
from .._xla.lanes import Result, runs_in_step
from .._xla.precision import x64


def map_paths(
    use: Callable[[int, Callable[[], Path]], Result],
    problem: Callable[[int], tuple[Model, float]],
    count: int,
    capacity: int,
) -> list[Result]:
    """`use(i, get_path)` for each `problem(i)`, which is a model and its `lambda_min`.

    None warns or raises. Each starts with the `capacity` of the path on all rows, and may take
    twice as many nonzeros, which it may need to get as far. `get_path` may be kept: the paths that
    fit in memory are held, and the others are made again from their histories.
    """
    problem = functools.lru_cache(2)(problem)  # the first two also show how large a group can be
    clock, (first, _) = Clock(), problem(0)
    each = first.working_bytes

    def solved(group: range) -> list[Result]:
        models, ends = zip(*map(problem, group), strict=True)
        batch = _batch(models)
        stops = Stops(np.array(ends, first.dtype).reshape(batch.shape), max_nonzeros=2 * capacity)
        buffers = batch.buffers(stops)
        buffers = buffers._replace(capacity=min(capacity, buffers.max_capacity))
        # Each path is read by itself.
        _, histories, needed = solve_batch(batch, stops.end, buffers, clock, is_read=False)
        clock.finish()

        def getter(place: int, number: int) -> Callable[[], Path]:
            own = History(*(a[place] for a in histories)) if batch.shape else histories
            history, of = (
                jax.tree.map(np.array, own.trimmed()),
                cast(type[Path], first.path_type).of,
            )
            if (number + 1) * each > memory_budget():
                return lambda: of(problem(number)[0], history, needed)
            path = of(models[place], history, needed, None if batch.shape else batch)
            return lambda: path

        return [use(number, getter(place, number)) for place, number in enumerate(group)]

    with x64(first.dtype == np.float64):
        # In turn, a stack would save little, and single models have the programs of their path.
        is_stacked = runs_in_step() and count > 1
        size = _batch((first, problem(1)[0])).size if is_stacked else 1
        groups = [range(count)[start : start + size] for start in range(0, count, size)]
        parts = map_on_cores(solved, groups, memory_budget() // (size * each), clock.abandon)
    return [result for part in parts for result in part]


def _batch(models: tuple[Model, ...]) -> Batch:
    def stacked(*arrays: np.ndarray) -> np.ndarray:
        return arrays[0][None] if all(a is arrays[0] for a in arrays) else np.stack(arrays)

    if len(models) == 1:
        return Batch(models[0])
    return Batch(jax.tree.map(stacked, *models), (len(models),))
