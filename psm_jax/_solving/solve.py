"""From a checked model to its path: find a start, follow the path, and say how it ended."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import _limits, _notices
from .._inputs import likely_cause
from .._notices import warn
from .._programs.float64 import in_working_dtype
from .._simplex import driver
from .._simplex.driver import Buffers, Clock
from .._simplex.pivot.record import Cursor
from .._simplex.start import Start
from .._simplex.status import Status, is_ray
from .._xla.arrays import Scalar
from .._xla.host import (
    Shape,
    concrete_or_traced,
    copied,
    fetched,
    is_on_device,
    is_staging,
    is_traced,
    is_writeable,
    numpy_for,
    without_gradient,
)
from .._xla.lanes import no_mesh, schedule, varying, with_automatic_sharding
from .._xla.process import host_settings, refuse_own_dtype_in_a_trace, use_float64
from . import reader
from .batch import Batch, Group, if_valid
from .formulation import Formulated
from .history import Extent, History
from .model import Model, Result
from .padding import Padding
from .stops import Stops

AnyPath = TypeVar("AnyPath", bound=Result, covariant=True)

_ADVICE = {
    Status.COMPLETE: "Solve again with a lower lambda_min.",
    Status.MAX_NONZEROS: "More coefficients would be active: raise max_nonzeros to go further.",
    Status.MAX_PIVOTS: "The breakpoint buffers are full: raise max_pivots to go further.",
    Status.INFEASIBLE: "The problem is infeasible for any smaller λ: use a larger lambda_min.",
    Status.UNBOUNDED: "The problem is unbounded for any smaller λ: use a larger lambda_min.",
    Status.TIME_LIMIT: "The time limit ran out: path.extended() goes further.",
    Status.INTERRUPTED: "It was interrupted: path.extended() goes further.",
    Status.INVALID_INPUT: "An argument was not finite, was out of range, or overflowed.",
}


class Solution(NamedTuple):
    """All that the reader needs."""

    batch: Batch
    history: History
    capacity: int  # no basis has more active columns


def solve_batch(
    batch: Batch,
    lambda_min: Float[Array, "*#batch"],
    buffers: Buffers,
    clock: Clock,
    earlier: History | None = None,
) -> Solution:
    """Group by group, on the host. A single model may go on from an `earlier` history."""
    model, ends = batch.model, np.broadcast_to(lambda_min, batch.shape).ravel()

    def prepare(shapes: Group) -> None:
        compile_ahead(shapes, buffers, batch.follows_paths)
        clock.pending.append(reader.prepare(batch, shapes, buffers))

    def solved(group: Group) -> tuple[History, int]:
        with np.errstate(all="ignore"):
            return solve_group(group, ends[group.index], buffers, clock, earlier)  # type: ignore[arg-type]

    parts = batch.map_groups(solved, prepare)
    size = buffers.rows_for(max((history.size for history, _ in parts), default=0))
    lanes = (batch.count, model.lane_count(model.sizes)) if model.lanes else (batch.count,)
    blank = History.blank(lanes, sum(model.shape(model.sizes)), size, model.dtype)
    whole = batch.joined([history for history, _ in parts], blank)
    return Solution(batch, whole, max((needed for _, needed in parts), default=buffers.capacity))


def solve_group(
    group: Group,
    lambda_min: Float[Array, "*models"],
    buffers: Buffers,
    clock: Clock,
    earlier: History | None = None,
) -> tuple[History, int]:
    """The history of a group, traced or not, and the capacity that it needs."""
    model, padding, formulation = group.model, group.padding, without_gradient(group.formulation)
    (positions, status, unit, _), lambda_min = without_gradient((group.opening(), lambda_min))
    if model.lanes:
        columns = model.lane_count(model.sizes)
        positions, status = positions[..., :columns, :], status[..., :columns]
        unit, lambda_min = (a[:, None] if a.ndim else a for a in (unit, lambda_min))
    if earlier is not None:
        start = Start(earlier.resumed(lambda_min, unit, padding))
    elif (search := model.search(padding.sizes)) is not None:
        cursor, limit = group.search(search, lambda_min, buffers, clock)
        start = Start(cursor, limit + numpy_for(cursor).zeros_like(cursor.lam))
    else:
        status, top = if_valid(lambda_min, status), model.starts_at
        start = Start(Cursor.begin(positions, status, model.dtype, top), top)
    problems = group.lanes(formulation.problems)
    run = driver.follow(problems, start.cursor, lambda_min / unit, buffers, clock, unit)
    history = History.of(start, run, unit, padding)
    if model.is_always_solvable:
        xp, status = numpy_for(history), history.status
        # Only the search can tell that constraints contradict one another.
        is_rounding = is_ray(status) & (start.cursor.status != Status.INFEASIBLE.value)
        status = xp.where(is_rounding, Status.PRECISION_LIMIT.value, status)
        history = history._replace(status=status)
    history = history if earlier is None else earlier.trimmed().followed_by(history)
    return without_gradient(history.trimmed()), run.capacity


def compile_ahead(shapes: Group, buffers: Buffers, follows_paths: bool) -> None:
    """Start compiling the engines for a group whose formulation has only its shapes."""
    prepare = functools.partial(driver.prepare, dtype=shapes.model.dtype, buffers=buffers)
    for problem in shapes.prepare_search(buffers):
        prepare(problem, problem.costs.is_box.shape)
    if follows_paths:
        prepare(shapes.lanes(shapes.formulation.problems), shapes.formulation.start.shape)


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
        with host_settings(), _notices.shown(stops.progress), no_mesh():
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
            name for name, a in model.arrays().items() if is_on_device(a) or is_writeable(a)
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


def advice(status: Status, dtype: np.dtype) -> str:
    if status in (Status.INFEASIBLE, Status.UNBOUNDED) and dtype == np.float32:
        doubt = "float32 cannot tell a nearly singular matrix from a singular one."
        return f"{_ADVICE[status]} But {doubt} {use_float64()}"
    if status != Status.PRECISION_LIMIT:
        return _ADVICE[status]
    if dtype == np.float32:
        return f"float32 has too few digits to go further. {use_float64()}"
    return (
        "Even float64 has too few digits to go further: rescale, or drop nearly collinear columns."
    )


def advice_for(model: Model, status: Status) -> str:
    """The `advice`, with what can be told from the data of one concrete model."""
    more = model.advice_if_infeasible() if status == Status.INFEASIBLE else ""
    if status == Status.PRECISION_LIMIT:
        more = likely_cause(model.arrays(), model.feature_names)
    return f"{advice(status, model.dtype)} {more}".strip()


def report_ending(model: Model, extent: Extent, is_sparse_on_purpose: bool) -> None:
    """After a plain call, raise or warn if the path is not what was asked for."""
    status, end = Status(int(extent.status)), np.asarray(extent.lambda_min)
    if status == Status.INVALID_INPUT:
        raise ValueError(model.advice_if_invalid())
    if status == Status.INFEASIBLE and model.is_always_solvable:
        raise ValueError(f"The problem is infeasible. {model.advice_if_infeasible()}")
    was_asked_for = status == Status.MAX_NONZEROS and is_sparse_on_purpose
    if np.isinf(end):
        reason = advice_for(model, status)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            reason = f"The problem is {status.name.lower()}."
        warn(f"The {model.name} path is empty ({status.name}). {reason}")
    elif status != Status.COMPLETE and not was_asked_for:
        where = f"at {model.parameter} = {end:.6g} ({status.name})"
        warn(f"The {model.name} path ends early, {where}. {advice_for(model, status)}")
