"""From a checked model to its path."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import _progress
from .._simplex.driver import Clock
from .._xla.arrays import Scalar
from .._xla.host import is_staging, is_traced
from .._xla.lanes import schedule
from .._xla.meshes import automatic, no_mesh, varying
from .._xla.precision import refuse_own_dtype_in_a_trace
from .formulation import Formulated
from .history import History
from .messages import report_ending
from .model import Model
from .padding import Padding
from .prepared import Prepared, keep
from .solver import Solver
from .stops import Stops


def solve(model: Model, stops: Stops) -> Any:
    """The path, of the model's `path_type`."""
    stops = stops.with_defaults(model)
    return _traced_path(model, stops) if is_recorded(model, stops) else _plain_path(model, stops)


def resume(model: Model, stops: Stops, earlier: History, capacity: int) -> Any:
    """The path that goes on from an `earlier` history, whose bases fit the given `capacity`."""
    needed = capacity
    if stops.max_nonzeros is not None and not model.is_general:
        last = earlier.positions_above(np.full_like(earlier.end, -1))  # type: ignore[arg-type]
        needed = int(np.count_nonzero(last[..., : model.shape(model.sizes)[1]], axis=-1).max())
    return _plain_path(model, stops, capacity, earlier=earlier, capacity=needed)


def _plain_path(model: Model, stops: Stops, least_capacity: int = 0, **resumed: Any) -> Any:
    with plain_call(stops) as clock:
        solver = Solver(model, stops, clock, **resumed)
        run = solver.run()
        capacity = max(run.capacity, least_capacity)
        path = model.path_type.of(solver.model, solver.history(run), capacity)
        clock.result = path if np.isfinite(np.asarray(path.lambda_min)) else None
        if clock.interrupt is None and clock.remaining() > 0:
            solver.wait_for_reader()  # so that no work of this call outlives it
    report_ending(path, stops.max_nonzeros is not None)
    return path


def is_recorded(model: Model, stops: Stops) -> bool:
    """Whether the call belongs in the user's own program."""
    if not (is_traced(model, stops.lambda_min) or is_staging()):
        return False
    refuse_own_dtype_in_a_trace()
    if stops.time_limit is not None:
        raise TypeError("A traced call has no clock, so it takes no time_limit. Use max_pivots.")
    return True


@contextlib.contextmanager
def plain_call(stops: Stops) -> Iterator[Clock]:
    """Shows progress, and raises a Ctrl-C that the engine held back, with the path so far."""
    clock = Clock(stops.time_limit)
    try:
        with _progress.shown(stops.progress), no_mesh():
            yield clock
        if clock.interrupt is not None:
            raise clock.interrupt
    except KeyboardInterrupt as interrupt:
        if clock.result is not None:
            interrupt.add_note("The path so far is the attribute `path` of this exception.")
        interrupt.path = clock.result or getattr(interrupt, "path", None)  # type: ignore[attr-defined]
        raise


def _traced_path(model: Model, stops: Stops) -> Any:
    static = stops._replace(lambda_min=None, progress=None)
    traced = functools.partial(_traced, stops=static, schedule=schedule())
    copy, formulation, history = automatic(traced, model.anonymous(), stops.lambda_min)
    copy = copy.replace(feature_names=model.feature_names, classes=model.classes)
    padding = keep(copy, Prepared(formulation, Padding.least(model))).padding
    capacity = stops.buffers(model, padding, can_grow=False).capacity
    return model.path_type.of(copy, history, capacity)


@functools.partial(jax.jit, static_argnames=("stops", "schedule"))
def _traced(
    model: Model, lambda_min: Scalar, stops: Stops, schedule: str
) -> tuple[Model, Formulated, History]:
    model, lambda_min = varying((model, lambda_min))
    solver = Solver(model, stops._replace(lambda_min=lambda_min), Clock())
    return model, solver.formulation, jax.lax.stop_gradient(solver.history(solver.run()))
