"""From formulated models to their histories: find a start, and follow the path from there."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._simplex import driver
from .._simplex.buffers import Buffers, Clock
from .._simplex.pivot.record import Cursor
from .._simplex.start.task import Start
from .._simplex.status import Status, is_ray
from .._xla.host import numpy_for, without_gradient
from . import reader
from .batch import Batch
from .groups import Group, if_valid
from .history import History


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
        clock.pending.append(reader.prepare(batch, shapes, buffers.max_capacity))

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
    parts = formulation.start, formulation.status, formulation.lambda_unit
    (positions, status, unit), lambda_min = group.real(parts), without_gradient(lambda_min)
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
