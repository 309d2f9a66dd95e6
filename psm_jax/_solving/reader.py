"""The one reader: everything at any number of λs, by rebuilding each basis."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _limits
from .._programs import Program, cold
from .._simplex.driver import Buffers
from .._simplex.problem.basis import Basis, following
from .._simplex.problem.certificate import Certificate
from .._simplex.problem.costs import LaneIndex, Lanes
from .._simplex.run.calls import lane_bytes
from .._xla.arrays import Index, Scalar
from .._xla.cores import cores, map_on_cores, memory_budget
from .._xla.host import Shape, fetched, int32, is_on_device
from .._xla.lanes import (
    group_size,
    map_in_groups,
    map_where,
    runs_in_step,
    varying,
    with_automatic_sharding,
)
from .batch import Batch, Group
from .formulation import Detail, Formulated, Formulation, Place, Reading
from .history import History
from .model import Model
from .padding import Padding

# One call of the program reads so many bases. In turn, a place that is not used still has its
# result filled with zeros, so the program is narrower if the problem is large.
WIDTH, STACKED_WIDTH, ENTRIES_PER_BASIS = 64, 256, 2**9
FEWEST_SHARED = 8  # fewer λs than this are not worth a second core

Rows = Int[np.ndarray, " some"]  # they count through the models, their λs, and then their columns


def read_on_host(
    batch: Batch,
    history: History,
    capacity: int,
    lams: Float[Array, "*batch count"],
    detail: Detail,
) -> Reading:
    """Each model at its own λs, of which NaN is skipped. The result is where the data are."""
    model, count, axes = batch.model, lams.shape[-1], history.status.ndim
    columns, (m, d) = model.lane_count(model.sizes), model.shape(model.sizes)
    lanes = batch.count * columns
    refuse_large_reading(model, lanes * count, detail)
    history = History(*(a.reshape(lanes, *a.shape[axes:]) for a in fetched(history).trimmed()))
    order = np.argsort(-np.reshape(lams, (batch.count, count)), axis=1)
    falling = np.take_along_axis(np.reshape(lams, order.shape), order, axis=1)
    whole, stays = _blank(np, lanes * count, m, d, model.dtype, detail), is_on_device(model)
    parts: list[tuple[Rows, Reading]] = []

    def read(group: Group, call: tuple[range, slice]) -> None:
        (some, levels), (number, column) = call, np.divmod(np.array(call[0]), columns)
        is_wanted = ~np.isnan(own := falling[number, levels])
        if not is_wanted.any():
            return
        ours = History(*(leaf[some.start : some.stop] for leaf in history))
        place = ours.places(np.where(is_wanted, own, 0), model.penalty_vanishes, batch.padding)
        index = np.stack([number - group.numbers.start, column], axis=1, dtype=np.int32)
        index = np.repeat(index[:, [batch.size > 1, bool(model.lanes)]], is_wanted.sum(axis=1), 0)
        part = _read(batch, group, index, Place(*(a[is_wanted] for a in place)), capacity, detail)
        part = Reading(*(None if a is None else b for a, b in zip(whole, part, strict=True)))  # type: ignore[arg-type]
        rows = (number[:, None] * count + order[number, levels]) * columns + column[:, None]
        if stays:
            parts.append((rows[is_wanted], part))
            return
        part = batch.padding.true_reading(jax.tree.map(lambda a: a[: len(index)], fetched(part)))
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[rows[is_wanted]] = leaf

    def read_group(group: Group) -> None:
        most = memory_budget() // lane_bytes(m + d, capacity)
        most //= _width(batch) if runs_in_step() else 1
        map_on_cores(functools.partial(read, group), _calls(batch, group, count), most)

    if lams.size:
        batch.map_groups(read_group)
    shape = lams.shape + (columns,) * bool(model.lanes)
    if not parts:
        return _shaped(whole, shape, bool(model.lanes))
    sources = np.zeros(lanes * count, np.int32)
    for place, (rows, part) in enumerate(parts):
        sources[rows] = place * len(part.objective) + np.arange(len(rows))
    layout = {"padding": batch.padding, "shape": shape, "has_columns": bool(model.lanes)}
    return _joined([part for _, part in parts], sources, **layout)  # type: ignore[arg-type]


def _shaped(rows: Reading, shape: Shape, has_columns: bool) -> Reading:
    whole = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), rows)
    return whole.summed_over_columns() if has_columns else whole


def refuse_large_reading(model: Model, bases: int, detail: Detail) -> None:
    m, d = model.shape(model.sizes)
    entries = bases * (d + m * (detail >= Detail.DUAL))
    _limits.refuse_above(entries, _limits.MAX_ENTRIES, "entries in one read", "Read it in parts.")


def prepare(batch: Batch, shapes: Group, buffers: Buffers) -> Callable[[], object]:
    """Start compiling the reader for a group of these shapes. The result waits for it."""
    width, dtype, like = _width(batch), batch.model.dtype, jax.ShapeDtypeStruct
    *lanes, variables = shapes.formulation.start.shape
    place = Place(like((width, variables), np.int8), like((width,), dtype), like((width,), dtype))  # type: ignore[arg-type]
    arguments = like((width, len(lanes)), np.int32), place, int32(0), int32(0)
    active = 0 if batch.follows_paths else buffers.capacity  # a fit has only one basis to read
    options = _options(batch, _slots(batch, active, buffers.max_capacity))
    return _read_plain.prepare(shapes.lanes(shapes.formulation), *arguments, **options)


def _calls(batch: Batch, group: Group, count: int) -> list[tuple[range, slice]]:
    """Some lanes and some of their λs for each call. A group that is not full takes no fewer."""
    width, columns = _width(batch), batch.model.lane_count(batch.model.sizes)
    runs = -(-count // max(width // (batch.size * columns), 1))
    step = -(-count // max(runs, min(cores(), count // FEWEST_SHARED)))
    lanes, most = range(group.numbers.start * columns, group.numbers.stop * columns), width // step
    firsts = itertools.product(range(0, len(lanes), most), range(0, count, step))
    return [(lanes[i : i + most], slice(j, j + step)) for i, j in firsts]


def _read(
    batch: Batch,
    group: Group,
    indices: Int[np.ndarray, "some axes"],
    places: Place,
    capacity: int,
    detail: Detail,
) -> Reading:
    """One call, with only the slots that its bases need."""
    active = places.positions[:, : batch.model.shape(batch.padding.sizes)[1]]
    slots = _slots(batch, int(np.count_nonzero(active, axis=1).max()), capacity)
    filled = np.minimum(np.arange(_width(batch)), len(indices) - 1)
    arguments = indices[filled], Place(*(a[filled] for a in places)), int32(len(indices))
    lanes, options = group.lanes(group.formulation), _options(batch, slots)
    reading = _read_plain(lanes, *arguments, int32(detail), **options)  # type: ignore[arg-type]
    if detail < Detail.CERTIFICATE:
        return reading
    return _certified(lanes, *arguments, reading, **options)  # type: ignore[arg-type]


def _options(batch: Batch, slots: int) -> dict[str, int]:
    return {"slots": slots, "in_step": _in_step(batch)}


def _blank(xp: Any, count: int, rows: int, columns: int, dtype: np.dtype, detail: int) -> Reading:
    scalars = [xp.zeros(count, dtype) for _ in range(6)]
    dual = xp.zeros((count, rows), dtype) if detail >= Detail.DUAL else None
    certificate = Certificate(*scalars[3:]) if detail >= Detail.CERTIFICATE else None
    return Reading._make((xp.zeros((count, columns), dtype), *scalars[:3], dual, certificate))


def _slots(batch: Batch, active: int, capacity: int) -> int:
    enough = batch.first_capacity
    while enough < active:
        enough *= 4
    return batch.slots(min(enough, capacity))


def _in_step(batch: Batch) -> int:
    """How many bases are solved at once, or 0 if they take turns."""
    return max(batch.width, group_size(WIDTH, batch.lane_bytes)) if runs_in_step() else 0


def _width(batch: Batch) -> int:
    most = STACKED_WIDTH if batch.size > 1 else WIDTH
    if in_step := _in_step(batch):
        return in_step * max(most // max(in_step, WIDTH), 1)
    entries = ENTRIES_PER_BASIS * (WIDTH if batch.width == 1 else STACKED_WIDTH)
    return min(max(entries // sum(batch.model.shape(batch.padding.sizes)), 1), most)


@Program
@cold
def _read_plain(
    formulations: Lanes[Formulation],
    indices: Int[Array, "width axes"],
    places: Place,
    count: Index,
    detail: Index,
    *,
    slots: int,
    in_step: int,
) -> Reading:
    """The first `count` places. In turn, each basis may be an update of the one before it."""
    width, variables = places.positions.shape
    if in_step or width == 1:  # XLA would hoist a lone read out of the loop, and so not fuse it
        size = group_size(in_step or 1, lane_bytes(variables, slots))
        one = functools.partial(_read_afresh, formulations, detail, slots)
        return map_where(one, (indices, places), jnp.arange(width, dtype=jnp.int32) < count, size)

    def read(number: Index, state: tuple[Basis, Reading]) -> tuple[Basis, Reading]:
        index, place = jax.tree.map(lambda leaf: leaf[number], (indices, places))
        own, goes_on = formulations.lane(index), jnp.all(index == indices[number - 1])
        basis = following(state[0], goes_on, own.problem, place.positions)
        reading = own.read(place, detail, basis)
        return basis, jax.tree.map(lambda a, b: a.at[number].set(b), state[1], reading)

    shape, dtype = formulations.lane(indices[0]).problem.operator.shape, places.lam.dtype
    blank = Basis.empty(slots, dtype), _blank(jnp, width, *shape, dtype, Detail.DUAL)
    return jax.lax.fori_loop(jnp.int32(0), count, read, blank)[1]


@Program
def _certified(
    formulations: Lanes[Formulation],
    indices: Int[Array, "width axes"],
    places: Place,
    count: Index,
    readings: Reading,
    *,
    slots: int,
    in_step: int,
) -> Reading:
    """Few calls ask for certificates, so the others need not wait for their compile."""

    def one(at: tuple[LaneIndex, Reading, Scalar]) -> Certificate:
        return formulations.lane(at[0]).certificate(*at[1:], slots)

    width, variables = places.positions.shape
    size = in_step and group_size(in_step, lane_bytes(variables, slots))
    is_real = jnp.arange(width, dtype=jnp.int32) < count
    found = map_where(one, (indices, readings, places.lam), is_real, size or 1)
    return readings._replace(certificate=found)


def _read_afresh(
    formulations: Lanes[Formulation], detail: int | Index, slots: int, at: tuple[LaneIndex, Place]
) -> Reading:
    own, place = formulations.lane(at[0]), at[1]
    basis = Basis.factored(own.problem, place.positions, slots, sparse=True)
    return own.read(place, detail, basis)


@Program
def _joined(
    parts: list[Reading],
    sources: Int[Array, " rows"],
    *,
    padding: Padding,
    shape: Shape,
    has_columns: bool,
) -> Reading:
    rows = padding.true_reading(jax.tree.map(lambda *a: jnp.concatenate(a)[sources], *parts))
    return _shaped(rows, shape, has_columns)


def read_in_trace(
    model: Model,
    group: Group | None,
    history: History,
    capacity: int,
    lams: Float[Array, "*batch count"],
    detail: Detail,
) -> Reading:
    """A reading in the user's own program. Without a `group`, it formulates the models."""

    def one(model: Model, history: History, lams: Float[Array, " count"]) -> Reading:
        own = group or Group.in_trace(model)
        return _read_traced(
            own.formulation,
            fetched(history).trimmed(),
            lams,
            padding=own.padding,
            slots=min(capacity, model.rank(own.padding.sizes)),
            detail=int(detail),
            is_held=model.penalty_vanishes,
            in_step=runs_in_step(),
        )

    if lams.ndim == 1:
        return one(model, history, lams)
    each = functools.reduce(lambda read, _: jax.vmap(read), lams.shape[:-1], one)
    return with_automatic_sharding(each, model, history, lams)


@Program
def _read_traced(
    formulation: Formulated,
    history: History,
    lams: Float[Array, " count"],
    *,
    padding: Padding,
    slots: int,
    detail: int,
    is_held: bool,
    in_step: bool,
) -> Reading:
    formulation, history, lams = varying((formulation, history, lams))
    columns, each = history.status.shape, lane_bytes(formulation.start.shape[-1], slots)

    def read(at: tuple[LaneIndex, Place]) -> Reading:
        reading = _read_afresh(formulation, detail, slots, at)
        if detail < Detail.CERTIFICATE:
            return reading
        certificate = formulation.lane(at[0]).certificate(reading, at[1].lam, slots)
        return reading._replace(certificate=certificate)

    def at(lam: Scalar) -> Reading:
        place = history.places(jnp.broadcast_to(lam, (*columns, 1)), is_held, padding)
        place = jax.tree.map(lambda leaf: leaf.squeeze(len(columns)), place)
        if not columns:
            return read((jnp.zeros(0, jnp.int32), place))
        indices = jnp.arange(columns[0], dtype=jnp.int32)[:, None]
        size = group_size(columns[0], each) if in_step else 1
        return map_in_groups(read, (indices, place), size).summed_over_columns()

    if len(lams) == 1:
        readings = jax.tree.map(lambda leaf: leaf[None], at(lams[0]))
    else:
        size = group_size(len(lams), history.status.size * each)
        readings = map_in_groups(at, lams, size if in_step else 1)
    return padding.true_reading(readings)
