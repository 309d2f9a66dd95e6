"""One model on many weightings of its rows, with the programs that its path has compiled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._simplex import driver
from .._simplex.driver import Clock, Run
from .._xla.cores import map_on_cores
from .._xla.lanes import Result, runs_in_step
from .._xla.precision import x64
from .model import Model
from .solver import Solver
from .stops import Stops

MEMORY = 2**30  # for the copies of the data that are in use at once


def map_paths(
    use: Callable[[int, Any], Result],
    problem: Callable[[int], tuple[Model, float]],
    count: int,
    like: Any,
) -> list[Result]:
    """`use(i, path)` for the path of each `problem(i)`, a model and its `lambda_min`.

    None warns or raises. They run in step on an accelerator, and on the cores of a CPU. Each may
    take twice the nonzeros of the path that they are `like`, which it may need to get as far.
    """
    clock = Clock()

    def begun(index: int) -> Solver:
        model, lambda_min = problem(index)
        stops = Stops(np.asarray(lambda_min, model.dtype), max_nonzeros=2 * like._capacity)
        return Solver(model, stops, clock, capacity=like._capacity)

    def used(index: int, solver: Solver, run: Run) -> Result:
        if clock.interrupt is not None:
            raise clock.interrupt
        return use(
            index, solver.model.path_type.of(solver.model, solver.history(run), run.capacity)
        )

    def alone(index: int) -> Result:
        solver = begun(index)
        return used(index, solver, solver.run())

    def abandon() -> None:
        clock.interrupt = KeyboardInterrupt()

    with x64(like._dtype == "float64"):
        if runs_in_step():
            solvers = [begun(index) for index in range(count)]
            return list(map(used, range(count), solvers, _in_step(solvers, clock)))
        data = sum(array.nbytes for array in like._model.arrays().values())
        return map_on_cores(alone, range(count), MEMORY // (4 * data), abandon)


def _in_step(solvers: list[Solver], clock: Clock) -> list[Run]:
    cursor = jax.tree.map(lambda *leaves: np.stack(leaves), *(s.start() for s in solvers))
    buffers = max((s.buffers for s in solvers), key=lambda buffers: buffers.capacity)
    units = np.stack([s.unit for s in solvers]).reshape(-1, *[1] * (cursor.lam.ndim - 1))
    rows, cursor, capacity = driver.follow(
        tuple(s.formulation.problems for s in solvers),
        cursor,
        np.stack([s.scaled_min for s in solvers]),
        buffers._replace(work=lambda slots: len(solvers) * buffers.work(slots)),
        clock,
        lambda_unit=units,
    )
    return [
        Run(rows[lane], type(cursor)(*(leaf[lane] for leaf in cursor)), capacity)
        for lane in range(len(solvers))
    ]
