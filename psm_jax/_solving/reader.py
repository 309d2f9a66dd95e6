"""The one reader: everything at any number of λs, by rebuilding each basis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._programs import Program
from .._simplex.problem.certificate import Certificate
from .._simplex.problem.stack import LaneIndex, Lanes
from .._simplex.run.advance import lane_bytes
from .._xla.arrays import Index, Scalar
from .._xla.cores import map_on_cores, memory_budget
from .._xla.host import fetched, int32
from .._xla.lanes import group_size, map_in_groups, map_where, runs_in_step
from .._xla.meshes import varying, with_automatic_sharding
from .batch import Batch
from .formulation import Detail, Formulated, Formulation, Place, Reading
from .groups import Group
from .history import History
from .model import Model
from .padding import Padding

# One call of the program reads so many bases. In turn, a place that is not used still has its
# result filled with zeros, so a single path's program is narrow, and narrower if it is large.
WIDTH, SINGLE_WIDTH, ENTRIES_PER_BASIS = 64, 16, 2**11


def read_on_host(
    batch: Batch,
    history: History,
    capacity: int,
    lams: Float[Array, "*batch count"],
    detail: Detail,
) -> Reading:
    """Each model at its own λs, as NumPy arrays. A basis takes only the slots that it needs."""
    model, count, axes = batch.model, lams.shape[-1], history.status.ndim
    columns, (m, d) = model.lane_count(model.sizes), model.shape(model.sizes)
    lanes = batch.count * columns
    history = History(*(a.reshape(lanes, *a.shape[axes:]) for a in fetched(history).trimmed()))
    whole, levels = _blank(lanes * count, m, d, model.dtype, detail), lams.ravel()

    def read(group: Group, places: range) -> None:
        """The `places` count through the models, then their λs, and then their columns."""
        level, column = np.divmod(np.array(places), columns)
        number = level // count
        own = History(*(leaf[number * columns + column] for leaf in history))
        place = own.place(levels[level], model.moves_above_first_knot, batch.padding)
        active = place.positions[:, : model.shape(batch.padding.sizes)[1]]
        slots = _slots(batch, int(np.count_nonzero(active, axis=1).max()), capacity)
        index = np.stack([number - group.numbers.start, column], axis=1, dtype=np.int32)
        index = index[:, [batch.size > 1, bool(model.lanes)]]
        indices, place = jax.tree.map(lambda a: np.resize(a, (width, *a.shape[1:])), (index, place))
        arguments = indices, place, np.arange(width) < len(places), int32(detail)
        part = _read_plain(group.lanes(group.formulation), *arguments, slots=slots, in_step=in_step)  # type: ignore[arg-type]
        part = Reading(*(None if a is None else b for a, b in zip(whole, part, strict=True)))  # type: ignore[arg-type]
        part = batch.padding.true_reading(jax.tree.map(lambda a: a[: len(places)], fetched(part)))
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[places.start : places.stop] = leaf

    def read_group(group: Group) -> None:
        places = range(group.numbers.start * count * columns, group.numbers.stop * count * columns)
        calls = [places[first : first + width] for first in range(0, len(places), width)]
        most = memory_budget() // lane_bytes(m + d, capacity) // (width if in_step else 1)
        map_on_cores(functools.partial(read, group), calls, most)

    if lams.size:
        width, in_step = _width(batch), runs_in_step()
        batch.map_groups(read_group)
    shape = lams.shape + (columns,) * bool(model.lanes)
    whole = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), whole)
    return whole.summed_over_columns() if model.lanes else whole


def prepare(batch: Batch, shapes: Group, capacity: int) -> Callable[[], object]:
    """Start compiling the reader for a group of these shapes. The result waits for it."""
    width, dtype, like = _width(batch), batch.model.dtype, jax.ShapeDtypeStruct
    *lanes, variables = shapes.formulation.start.shape
    place = Place(like((width, variables), np.int8), like((width,), dtype), like((width,), dtype))  # type: ignore[arg-type]
    arguments = like((width, len(lanes)), np.int32), place, like((width,), bool), int32(0)
    options = {"slots": _slots(batch, 0, capacity), "in_step": runs_in_step()}
    return _read_plain.prepare(shapes.lanes(shapes.formulation), *arguments, **options)


def _blank(count: int, rows: int, columns: int, dtype: np.dtype, detail: Detail) -> Reading:
    scalars = np.empty((6, count), dtype)
    dual = np.empty((count, rows), dtype) if detail >= Detail.DUAL else None
    certificate = Certificate(*scalars[3:]) if detail >= Detail.CERTIFICATE else None
    return Reading._make((np.empty((count, columns), dtype), *scalars[:3], dual, certificate))


def _slots(batch: Batch, active: int, capacity: int) -> int:
    enough = batch.first_capacity
    while enough < active:
        enough *= 4
    return batch.slots(min(enough, capacity))


def _width(batch: Batch) -> int:
    if runs_in_step():
        return max(batch.width, group_size(WIDTH, batch.lane_bytes))
    most = SINGLE_WIDTH if batch.width == 1 else WIDTH
    variables = sum(batch.model.shape(batch.padding.sizes))
    return int(np.clip(most * ENTRIES_PER_BASIS // variables, 1, most))


@Program
def _read_plain(
    formulations: Lanes[Formulation],
    indices: Int[Array, "width axes"],
    places: Place,
    wanted: Bool[Array, " width"],
    detail: Index,
    *,
    slots: int,
    in_step: bool,
) -> Reading:
    def one(request: tuple[LaneIndex, Place]) -> Reading:
        return formulations.lane(request[0]).read(request[1], detail, slots)

    size = group_size(len(wanted), lane_bytes(places.positions.shape[1], slots)) if in_step else 1
    return map_where(one, (indices, places), wanted, size)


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
            moves_above=model.moves_above_first_knot,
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
    moves_above: bool,
    in_step: bool,
) -> Reading:
    formulation, history, lams = varying((formulation, history, lams))
    columns, each = history.status.shape, lane_bytes(formulation.start.shape[-1], slots)

    def read(lane: tuple[LaneIndex, Place]) -> Reading:
        return formulation.lane(lane[0]).read(lane[1], detail, slots)

    def at(lam: Scalar) -> Reading:
        place = history.place(jnp.broadcast_to(lam, columns), moves_above, padding)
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
