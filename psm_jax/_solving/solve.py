"""From a checked model to its path."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Protocol, TypeVar, cast

import jax
import numpy as np

from .. import _limits, _progress
from .._simplex.buffers import Clock
from .._xla.arrays import Scalar
from .._xla.float64 import in_working_dtype
from .._xla.host import copied, fetched, is_traced, is_writeable, without_gradient
from .._xla.lanes import schedule
from .._xla.meshes import no_mesh, varying, with_automatic_sharding
from .._xla.precision import refuse_own_dtype_in_a_trace
from .._xla.process import host_settings
from .._xla.transforms import Shape, concrete_or_traced, is_staging
from .batch import Batch
from .formulation import Formulated
from .groups import Group
from .history import History
from .messages import report_ending
from .model import Model, Result
from .padding import Padding
from .solver import Solution, solve_batch, solve_group
from .stops import Stops

AnyPath = TypeVar("AnyPath", bound=Result, covariant=True)


class HasPath(Protocol[AnyPath]):
    """A `Model`, as far as it says which class its paths have."""

    @property
    def path_type(self) -> type[AnyPath]: ...


def solve(model: HasPath[AnyPath], stops: Stops) -> AnyPath:
    """The path, of the model's `path_type`."""
    assert isinstance(model, Model)
    stops, top = stops.with_defaults(model), model.given_top
    if top is not None and not is_traced(top, stops.lambda_min) and top < stops.end:
        raise ValueError(f"lambda_max = {top} is below lambda_min = {stops.lambda_min}.")
    route = _transformed_path if is_transformed(model, stops) else plain_path
    return cast(AnyPath, route(model, stops))


def plain_path(
    model: Model, stops: Stops, earlier: History | None = None, capacity: int = 0
) -> Result:
    """The path of one concrete model. It may go on from an `earlier` history of that `capacity`."""
    with plain_call(stops) as clock:
        batch = _batch(model, (), stops)
        _, history, needed = solve_batch(batch, stops.end, batch.buffers(stops), clock, earlier)
        path = model.path_type.of(batch.model, history, max(needed, capacity), batch)
        extent = history.extent(model)
        clock.result = path if np.isfinite(extent.lambda_min) else None
    report_ending(model, extent, stops.max_nonzeros is not None)
    return path


def solve_on_host(
    models: Model, shape: Shape, stops: Stops, *, rows: int | None = None, stacks: bool = True
) -> Solution:
    """A concrete batch. Nothing warns or raises, and each lane has its status.

    Its history has so many `rows`, unless a lane needs more.
    """
    with plain_call(stops) as clock:
        batch = _batch(models, shape, stops, stacks)
        buffers, lanes = batch.buffers(stops), batch.count * models.lane_count(models.sizes)
        most = min(buffers.max_pivots, max(_limits.MAX_RECORDED // max(lanes, 1), buffers.pivots))
        buffers = buffers._replace(pivots=rows or buffers.pivots, max_pivots=most)
        return solve_batch(batch, stops.end, buffers, clock)


def _batch(models: Model, shape: Shape, stops: Stops, stacks: bool = True) -> Batch:
    """A path that starts at its end is only a fit. A general one still has its basis checked."""
    top = fetched(models.given_top)
    is_fit = top is not None and not models.never_settles and np.all(top <= stops.end)
    return Batch(models, shape, follows_paths=not is_fit, stacks=stacks)


def is_transformed(model: Model, stops: Stops) -> bool:
    """Whether the call is under `jit`, `vmap` or `grad`, where a status stands in for an error."""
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
        with host_settings(), _progress.shown(stops.progress), no_mesh():
            yield clock
            clock.finish()
    except KeyboardInterrupt as interrupt:
        if clock.result is not None:
            interrupt.add_note("The path so far is the attribute `path` of this exception.")
        interrupt.path = clock.result or getattr(interrupt, "path", None)  # type: ignore[attr-defined]
        raise


def _transformed_path(model: Model, stops: Stops) -> Result:
    """Solved on the host if the values are concrete, and otherwise in the user's own program."""
    padding, own = Padding.least(model), model
    buffers = stops.buffers(model, padding, can_grow=False)
    capacity, rows = buffers.capacity, buffers.pivots * model.lane_count(model.sizes)
    prepared: Batch | Group
    exposed: list[str] = []  # the arrays that the user is free to change or to donate later

    def on_host(shape: Shape, models: Model, lambda_min: Scalar) -> History:
        nonlocal prepared, capacity
        advice = "Lower max_nonzeros or max_pivots, or use psm_jax.map_replicates."
        _limits.refuse_above(
            math.prod(shape) * rows, _limits.MAX_RECORDED, "places for pivots in one vmap", advice
        )
        exposed.extend(
            name for name, a in model.arrays().items() if is_traced(a) or is_writeable(a)
        )
        models, lambda_min = in_working_dtype((models, lambda_min))
        ends = stops._replace(lambda_min=lambda_min)
        prepared, history, needed = solve_on_host(models, shape, ends, rows=buffers.pivots)
        capacity = max(capacity, needed)
        return history

    def traced(*_: object) -> History:
        nonlocal prepared, own
        static = stops._replace(lambda_min=None, progress=None)
        function = functools.partial(_traced, stops=static, schedule=schedule())
        own, formulation, history = with_automatic_sharding(function, own.anonymous(), stops.end)
        own = own.replace(feature_names=model.feature_names, classes=model.classes)
        prepared = Group(own, padding, formulation, own.given_top)
        return history

    # A history has no derivative, so under `grad` too its values are concrete.
    history = concrete_or_traced(on_host, traced, *without_gradient((own, stops.end)), stages=True)
    own = own.replace(**{name: copied(getattr(own, name)) for name in exposed})
    return model.path_type.of(own, history, capacity, prepared)


@functools.partial(jax.jit, static_argnames=("stops", "schedule"))
def _traced(
    model: Model, lambda_min: Scalar, stops: Stops, schedule: str
) -> tuple[Model, Formulated, History]:
    model, lambda_min = varying((model, lambda_min))
    group = Group.in_trace(model)
    buffers = stops.buffers(model, group.padding, can_grow=False)
    return model, group.formulation, solve_group(group, lambda_min, buffers, Clock())[0]
