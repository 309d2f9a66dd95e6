"""Between the user's shapes and those of the coarsest program that costs a pivot little more."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from .. import _limits
from .._programs import Program
from .._simplex.problem.costs import Positions
from .._xla.host import Lane, Shape, aligned_empty, is_on_device, is_traced, numpy_for
from .formulation import Live, Reading
from .model import Model, Sizes

# Padding may add this share to the work of a pivot, and also so many multiplications. Those take
# about half as long as a pivot's fixed costs, so small problems can be padded further.
SHARE, ALLOWANCE = 0.15, 72_000
RUNGS = (8, 12, 16, 24, 32, 48, 64, 76, 100, 120, 152, 196, 256, 304)

MAX_FILLED = 2**18  # beyond so many, ones cost more than a program of their own would


def _coarse(size: int) -> int:
    if size <= RUNGS[-1]:
        return next(rung for rung in RUNGS if size <= rung)
    octave = 2 ** (size - 1).bit_length() // 32
    return next(step * octave for step in (20, 25, 32) if size <= step * octave)


def _steps_per_octave(steps: int) -> Callable[[int], int]:
    def rounded(size: int) -> int:
        step = max(2 ** max(size - 1, 1).bit_length() // (2 * steps), 1)
        return max(-(-size // step) * step, 1)

    return rounded


LADDERS: tuple[Callable[[int], int], ...] = (
    _coarse,
    _steps_per_octave(8),
    _steps_per_octave(16),
    _steps_per_octave(32),
)


def pivot_work(model: Model, sizes: Sizes, slots: int) -> int:
    return model.work(sizes, slots) + 8 * slots**2 + 60 * sum(model.shape(sizes))


def size_class(model: Model) -> Sizes:
    """The padded length of each axis. It depends on the shapes alone, so results repeat."""

    def work(sizes: Sizes) -> int:
        return pivot_work(model, sizes, _first_slots(model, sizes))

    smallest = _padded(model, lambda size: model.small)
    allowed = max((1 + SHARE) * work(model.sizes) + ALLOWANCE, work(smallest))
    for ladder in (lambda size: _coarse(max(size, model.small)), *LADDERS):
        sizes = _padded(model, ladder)
        if work(sizes) <= allowed and sum(model.shape(sizes)) <= _limits.MAX_VARIABLES:
            return sizes
    return _padded(model, lambda size: max(size, 1))


def slots(model: Model, sizes: Sizes, capacity: int) -> int:
    """The slots for so many active columns: those of the default program, unless it is far slower.

    A path with few nonzeros is short, so it can afford more padding in each pivot.
    """
    default = _first_slots(model, sizes)
    allowed = (1 + SHARE) * pivot_work(model, sizes, capacity) + 6 * ALLOWANCE
    if capacity <= default and pivot_work(model, sizes, default) <= allowed:
        return default
    return min(LADDERS[0 if capacity <= 32 else 1](capacity), model.rank(sizes))


def _first_slots(model: Model, sizes: Sizes) -> int:
    return min(model.rank(sizes), model.capacity())


def _padded(model: Model, ladder: Callable[[int], int]) -> Sizes:
    sizes = {axis: ladder(n) for axis, n in model.sizes.items()}
    return sizes | dict.fromkeys(model.switches, 1) | model.fixed_sizes()


class Padding(NamedTuple):
    """The true and the padded length of each axis, and how the axes make up the variables."""

    axes: tuple[tuple[str, int, int], ...]
    columns: tuple[str, ...]
    rows: tuple[str, ...]
    is_exact: bool  # nothing is padded, and there are no masks

    @classmethod
    def to_size_class(cls, model: Model, *, keeps_switches: bool = False) -> Self:
        """Unless they are kept, all switches are on, so that one program serves either setting."""
        kept = {name: model.sizes[name] for name in model.switches if keeps_switches}
        return cls._of(model, size_class(model) | kept, may_be_exact=False)

    @classmethod
    def least(cls, model: Model) -> Self:
        """For a trace, whose program is the user's own. Only an empty axis is padded."""
        sizes = {a: n if a in model.switches else max(n, 1) for a, n in model.sizes.items()}
        return cls._of(model, sizes, may_be_exact=True)

    @classmethod
    def _of(cls, model: Model, sizes: Sizes, may_be_exact: bool) -> Self:
        variables, what = sum(model.shape(model.sizes)), "coefficients and constraints"
        _limits.refuse_above(variables, _limits.MAX_VARIABLES, what, "Use fewer columns.")
        axes = tuple((axis, n, sizes[axis]) for axis, n in model.sizes.items())
        is_exact = may_be_exact and sizes == model.sizes
        return cls(axes, model.blocks(model.columns), model.blocks(model.rows), is_exact)

    @property
    def sizes(self) -> Sizes:
        return {axis: padded for axis, _, padded in self.axes}

    def live(self, model: Model) -> Live:
        if self.is_exact:
            return Live({})
        masks = _masks(self)
        return Live(masks | {axis: np.array(masks[axis].any()) for axis in model.switches})  # type: ignore[arg-type, misc]

    def model(self, model: Model) -> Model:
        """A padded copy of the first model. Absent weights are ones, unless they would be many."""
        if self.is_exact:
            return model.anonymous()
        arrays, sizes = model.arrays(), self.sizes
        true = {axis: n for axis, n, _ in self.axes}
        for name, axes in model.axes().items():
            is_absent = name not in arrays and "weight" in name and set(axes) <= set(sizes)
            if is_absent and (len(axes) == 1 or math.prod(sizes[a] for a in axes) <= MAX_FILLED):
                arrays[name] = np.ones([true[axis] for axis in axes], model.dtype)
        padded = {name: self.array(array, model.axes()[name]) for name, array in arrays.items()}
        switches = {name: bool(sizes[name]) for name in model.switches}
        return model.anonymous().replace(**padded, **switches)

    def array(
        self, array: Shaped[Array, "..."], axes: tuple[str, ...], lane: Lane | None = None
    ) -> Shaped[Array, "..."]:
        """A padded copy of one `lane` of a batch, by default the first, where the array is."""
        shape = tuple(map(self.sizes.__getitem__, axes))
        if is_traced(array):
            widths = [(0, padded - n) for n, padded in zip(array.shape, shape, strict=True)]
            return jnp.pad(array, widths) if widths else array
        batch = array.shape[: array.ndim - len(axes)]
        index = np.array(lane or (0,) * len(batch), np.int32) % np.array(batch, np.int32)
        if is_on_device(array):
            return _stacked(array, index, shape=shape)  # type: ignore[arg-type]
        return self.stack(array, index[None], axes, 1)[0, ...]

    def stack(
        self, array: Array, lanes: Int[np.ndarray, "some axes"], axes: tuple[str, ...], count: int
    ) -> Shaped[Array, "count ..."]:
        """Padded copies of some `lanes` of a batch, filled up to `count`, where the array is."""
        shape, depth = (count, *map(self.sizes.__getitem__, axes)), lanes.shape[1]
        lanes = lanes % np.array(array.shape[:depth], lanes.dtype)
        if is_on_device(array):
            return _stacked(array, lanes[np.arange(count) % len(lanes)], shape=shape)
        padded, true = aligned_empty(shape, array.dtype), array.shape[depth:]
        for place, lane in enumerate(lanes.tolist()):
            padded[place, ...][tuple(map(slice, true))] = array[tuple(lane)]
        for axis, n in enumerate((len(lanes), *true)):
            padded[(slice(None),) * axis + (slice(n, None),)] = 0
        return padded  # type: ignore[return-value]

    def positions(self, positions: Positions) -> Positions:
        if self.is_exact:
            return positions
        xp, (numbers, _) = numpy_for(positions), _numbering(self)
        blank = xp.zeros((*positions.shape[:-1], 1), positions.dtype)
        return xp.concatenate([blank, positions], axis=-1).take(numbers[1:], axis=-1)

    def true_positions(self, positions: Positions) -> Positions:
        return positions if self.is_exact else positions.take(_numbering(self)[1], axis=-1)

    def true_moves(self, moves: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        if self.is_exact:
            return moves
        xp = numpy_for(moves)
        return xp.sign(moves) * xp.asarray(_numbering(self)[0])[xp.abs(moves)]

    def true_reading(self, reading: Reading) -> Reading:
        if self.is_exact:
            return reading
        columns, rows = (np.flatnonzero(_masks(self)[kind]) for kind in ("columns", "rows"))
        dual = None if reading.dual is None else reading.dual.take(rows, axis=-1)
        return reading._replace(solution=reading.solution.take(columns, axis=-1), dual=dual)


@Program
def _stacked(array: Array, lanes: Int[Array, "*count axes"], *, shape: Shape) -> Array:
    taken = array[tuple(lanes.T)] if lanes.shape[-1] else array
    return jnp.pad(taken, [(0, padded - n) for padded, n in zip(shape, taken.shape, strict=True)])


@functools.lru_cache(16)
def _masks(padding: Padding) -> dict[str, Bool[np.ndarray, " padded"]]:
    masks = {axis: np.arange(padded) < n for axis, n, padded in padding.axes}
    for kind, blocks in (("columns", padding.columns), ("rows", padding.rows)):
        parts = [[masks[axis] for axis in block.split()] for block in blocks]
        masks[kind] = np.concatenate([functools.reduce(np.kron, part) for part in parts])
    return masks


@functools.lru_cache(16)
def _numbering(padding: Padding) -> tuple[np.ndarray, np.ndarray]:
    """Counting from 1, each variable's true number, or 0; and the place of each true variable."""
    live = np.concatenate([[False], _masks(padding)["columns"], _masks(padding)["rows"]])
    return np.cumsum(live, dtype=np.int32) * live, np.flatnonzero(live[1:])
