"""One model on its way through the engine."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._simplex import driver
from .._simplex.driver import Clock, Run
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Problem
from .._simplex.status import Status, is_ray
from .._xla.arrays import Scalar
from .._xla.host import fetched, frozen, is_traced, numpy_for
from . import reader
from .formulation import Formulated
from .history import History
from .model import Model
from .padding import Padding
from .prepared import adopted, prepared
from .stops import Stops


class Solver:
    """Formulates a model, finds its start, and makes a history of its run.

    A plain call's programs are all set compiling at once, and `model` is then our own copy.
    """

    def __init__(
        self,
        model: Model,
        stops: Stops,
        clock: Clock,
        *,
        earlier: History | None = None,
        capacity: int | None = None,
        is_read: bool = True,
    ) -> None:
        """A run may go on from an `earlier` history, and begin with a given `capacity`."""
        self.model, self.clock, self.earlier, self._is_read = model, clock, earlier, is_read
        self._first: tuple[Cursor, Any]  # with the λ up to which it stays optimal
        self.wait_for_reader: Callable[[], object] = lambda: None
        is_plain = not is_traced(model)
        ready = None if is_plain and earlier is None else prepared(model)
        self.padding = ready.padding if ready else Padding.to_size_class(model)
        self.buffers = stops.buffers(model, self.padding, can_grow=is_plain)
        if capacity is not None:
            least = 0 if earlier is None else self.buffers.capacity
            self.buffers = self.buffers._replace(capacity=max(capacity, least))
        if ready is None:
            self.model, ready = adopted(model, self.padding, self._compile_ahead)
        self.formulation = ready.formulation
        self.live, self.unit = self.padding.live(model), fetched(self.formulation.lambda_unit)
        self.lambda_min: Any = frozen(stops.lambda_min)
        with np.errstate(all="ignore"):
            self.scaled_min = self.lambda_min / self.unit

    def _compile_ahead(self, shapes: Formulated) -> None:
        dtype, slots = self.model.dtype, self.buffers.slots(self.buffers.capacity)
        start: Any = np.zeros(shapes.start.shape, np.int8)
        driver.prepare(shapes.problems, Cursor.begin(start, 0, dtype), self.buffers)
        self.model.prepare_start(shapes)
        if self._is_read:
            self.wait_for_reader = reader.prepare(shapes, slots, dtype)

    def seek(self, problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
        """Follow another path than the user's, and keep only where it ends."""
        run = driver.follow(problem, cursor, lambda_min, self.buffers, self.clock)
        self.buffers = self.buffers._replace(capacity=run.capacity)
        return run.cursor

    def start(self) -> Cursor:
        if self.earlier is not None and np.any(self.earlier.pivots):
            self._first = self.earlier.resumed(self.lambda_min, self.unit, self.padding), np.inf
            return self._first[0]
        self.earlier, xp = None, numpy_for(self.formulation, self.lambda_min)
        model, formulation = frozen((self.model, self.formulation))
        start, status = fetched((formulation.start, formulation.status))
        valid = xp.isfinite(self.lambda_min) & (self.lambda_min >= 0)
        status = xp.where(valid, status, Status.INVALID_INPUT.value)
        formulation = formulation.replace(start=start, status=status)
        cursor, limit = model.start(formulation, self.live, self.scaled_min, self.seek)
        self._first = fetched(cursor), fetched(limit)
        return self._first[0]

    def run(self) -> Run:
        start, problems = self.start(), self.formulation.problems
        return driver.follow(
            problems, start, self.scaled_min, self.buffers, self.clock, lambda_unit=self.unit
        )

    def history(self, run: Run) -> History:
        cursor, limit = self._first
        history = History.of(cursor.positions, run, limit, self.unit, self.padding)
        if self.model.is_always_solvable:
            xp, status = numpy_for(history), history.status
            status = xp.where(is_ray(status), Status.PRECISION_LIMIT.value, status)
            history = history._replace(status=status)
        if is_traced(history):
            return history
        if self.earlier is not None:
            history = self.earlier.followed_by(history)
        size, needed = self.buffers.pivots, int(np.max(history.pivots))
        while size < needed:
            size = max(min(4 * size, self.buffers.max_pivots), needed)
        return history.resized(size)
