"""The one reader: everything at any number of λs, by rebuilding each basis."""

import abc
import functools
from dataclasses import field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._programs import Program
from .._simplex.run.advance import lane_bytes
from .._xla.arrays import Index, Scalar
from .._xla.cores import map_on_cores
from .._xla.host import fetched, is_traced
from .._xla.lanes import group_size, map_in_groups, map_where, runs_in_step
from .._xla.meshes import automatic, varying
from .._xla.struct import STATIC, Struct
from . import size_classes
from .formulation import Detail, Formulated, Place, Reading
from .history import History
from .model import Model
from .padding import Padding
from .prepared import prepared

# The λs in one call of a plain reader. In turn, the unused ones still cost their zeros.
IN_TURN, IN_STEP, IN_TURN_ENTRIES = 16, 64, 2**15
MEMORY = 2**30  # for the calls that are under way at once


class Reader(Struct):
    """Concrete readings are NumPy arrays."""

    history: History

    @staticmethod
    def of(model: Model, history: History, capacity: int) -> "Reader":
        if history.status.ndim > bool(model.lanes):
            return _Batch(history, model.anonymous(), capacity)
        formulation, padding = prepared(model)
        slots: tuple[int, ...] = (capacity,)
        if not padding.is_exact:
            capacities = capacity, min(capacity, model.capacity())
            slots = tuple(size_classes.slots(model, padding.sizes, each) for each in capacities)
        return _Single(fetched(history).trimmed(), formulation, padding, slots, model.is_general)

    @abc.abstractmethod
    def read(self, lams: Float[Array, "*batch count"], detail: Detail) -> Reading: ...


class _Single(Reader):
    formulation: Formulated
    padding: Padding = field(metadata=STATIC)
    slots: tuple[int, ...] = field(metadata=STATIC)  # for all its bases, then for its first ones
    is_general: bool = field(metadata=STATIC)

    def read(self, lams: Float[Array, " count"], detail: Detail) -> Reading:
        if is_traced(self, lams):
            return _read_traced(self, lams, detail=int(detail), in_step=runs_in_step())
        count = _plain_options(self.formulation, self.slots[0])[0]
        chunks = [lams[start : start + count] for start in range(0, max(len(lams), 1), count)]
        parts = map_on_cores(
            functools.partial(self._read_few, count=count, detail=detail),
            chunks,
            MEMORY // _bytes_per_read(self.formulation, self.slots[0]),
        )
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(lams)], *fetched(parts))
        return self.padding.true_reading(whole)

    def _read_few(self, lams: Float[Array, " few"], count: int, detail: Detail) -> Reading:
        places, in_step = self.place(lams), runs_in_step()
        slots = self.slots[0]
        if self.slots[-1] < slots and not in_step:
            is_active = places.positions[..., : self.padding.column_count] != 0
            slots = self.slots[-1 if is_active.sum(-1).max(initial=0) <= self.slots[-1] else 0]
        wanted: Any = np.arange(count) < len(lams)
        places = Place(*(_filled(a, count) for a in places))  # type: ignore[arg-type]
        options: Any = {"slots": slots, "in_step": in_step}
        part = _read_plain(self.formulation, places, wanted, np.int32(detail), **options)  # type: ignore[arg-type]
        part = part if detail >= Detail.DUAL else part._replace(dual=None)
        part = part if detail >= Detail.CERTIFICATE else part._replace(certificate=None)
        return part if in_step else fetched(part)  # a core must wait for its own call

    def place(self, lams: Float[Array, "*shape"]) -> Place:
        positions, *levels = self.history.place(lams, self.is_general)
        return Place(self.padding.positions(positions), *map(self.padding.more_lanes, levels))


class _Batch(Reader):
    """The lanes of a `vmap`, which are read by one."""

    model: Model
    capacity: int = field(metadata=STATIC)

    def read(self, lams: Float[Array, "*batch count"], detail: Detail) -> Reading:
        leaves = [] if is_traced(self, lams) else jax.tree.leaves(self)
        is_placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        read = _read_batch.jitted if is_placed else _read_batch  # on the devices that hold it
        return fetched(read(self, lams, detail=int(detail), in_step=runs_in_step()))


def prepare(formulation: Formulated, slots: int, dtype: np.dtype) -> Any:
    """Start compiling the reader for a formulation of these shapes. The result waits for it."""
    count, options = _plain_options(formulation, slots)
    shape, like = (count, *formulation.start.shape), jax.ShapeDtypeStruct
    places: Any = like(shape, np.int8), like(shape[:-1], dtype), like(shape[:-1], dtype)
    arguments = formulation, Place(*places), like((count,), bool), np.int32(0)
    return _read_plain.prepare(*arguments, **options)


def _filled(array: Any, count: int) -> Any:
    result = np.zeros((count, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def _bytes_per_read(formulation: Formulated, slots: int) -> int:
    *lanes, variables = formulation.start.shape
    return int(np.prod(lanes)) * lane_bytes(variables, slots)


def _plain_options(formulation: Formulated, slots: int) -> tuple[int, dict[str, Any]]:
    in_step = runs_in_step()
    if in_step:
        count = group_size(IN_STEP, _bytes_per_read(formulation, slots))
    else:
        count = int(np.clip(IN_TURN_ENTRIES // np.prod(formulation.start.shape), 1, IN_TURN))
    return count, {"slots": slots, "in_step": in_step}


@Program
def _read_plain(
    formulation: Formulated,
    places: Place,
    wanted: Bool[Array, " count"],
    detail: Index,
    *,
    slots: int,
    in_step: bool,
) -> Reading:
    def one(place: Place) -> Reading:
        return formulation.read(place, detail, slots, in_step)

    return map_where(one, places, wanted, len(wanted) if in_step else 1)


@Program
def _read_traced(
    reader: _Single, lams: Float[Array, " count"], *, detail: int, in_step: bool
) -> Reading:
    reader, lams = varying((reader, lams))

    def one(lam: Scalar) -> Reading:
        return reader.formulation.read(reader.place(lam), detail, reader.slots[0], in_step)

    if len(lams) == 1:
        readings = jax.tree.map(lambda leaf: leaf[None], one(lams[0]))
    else:
        size = group_size(len(lams), _bytes_per_read(reader.formulation, reader.slots[0]))
        readings = map_in_groups(one, lams, size if in_step else 1)
    return reader.padding.true_reading(readings)


@Program
def _read_batch(
    batch: _Batch, lams: Float[Array, "*batch count"], *, detail: int, in_step: bool
) -> Reading:
    def read(batch: _Batch, lams: Float[Array, " count"]) -> Reading:
        return Reader.of(batch.model, batch.history, batch.capacity).read(lams, Detail(detail))

    each = functools.reduce(lambda read, _: jax.vmap(read), lams.shape[:-1], read)
    return automatic(each, batch, lams)
