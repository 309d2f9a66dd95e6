"""Between the user's shapes and a program's. Nothing outside `_solving` sees the latter."""

import functools
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array, Int

from .._simplex.problem.costs import Positions
from .._xla.host import is_traced, numpy_for
from .formulation import Live, Reading
from .model import Model, Sizes
from .size_classes import size_class

AnyModel = TypeVar("AnyModel", bound=Model)
ALIGNMENT = 64  # XLA reads such memory in place on a CPU, and copies any other


class Padding(NamedTuple):
    """The true and the padded length of each axis, and how the axes make up the variables."""

    axes: tuple[tuple[str, int, int], ...]
    columns: tuple[str, ...]
    rows: tuple[str, ...]
    lanes: str | None
    is_exact: bool  # nothing is padded, and there are no masks

    @classmethod
    def to_size_class(cls, model: Model) -> Self:
        return cls._of(model, size_class(model), may_be_exact=False)

    @classmethod
    def least(cls, model: Model) -> Self:
        """For a trace, whose program is the user's own. Only an empty axis is padded."""
        sizes = {a: n if a in model.switches else max(n, 1) for a, n in model.sizes.items()}
        return cls._of(model, sizes, may_be_exact=True)

    @classmethod
    def _of(cls, model: Model, sizes: Sizes, may_be_exact: bool) -> Self:
        axes = tuple((axis, n, sizes[axis]) for axis, n in model.sizes.items())
        is_exact = may_be_exact and sizes == model.sizes
        return cls(
            axes, model.blocks(model.columns), model.blocks(model.rows), model.lanes, is_exact
        )

    @property
    def sizes(self) -> Sizes:
        return {axis: padded for axis, _, padded in self.axes}

    @property
    def column_count(self) -> int:
        return len(_masks(self)["columns"])

    def live(self, model: Model) -> Live:
        if self.is_exact:
            return Live({})
        masks = _masks(self)
        return Live(masks | {axis: masks[axis].reshape(()) for axis in model.switches})

    def model(self, model: AnyModel) -> AnyModel:
        """A copy, in which absent weights are ones and all switches are on."""
        if self.is_exact:
            return model.anonymous()
        arrays, sizes = model.arrays(), self.sizes
        for name, axes in model.axes().items():
            if name not in arrays and "weight" in name and set(axes) <= set(sizes):
                arrays[name] = np.ones([model.sizes[axis] for axis in axes], model.dtype)
        return model.anonymous().replace(
            **{
                name: _padded(a, [sizes[x] for x in model.axes()[name]])
                for name, a in arrays.items()
            },
            **dict.fromkeys(model.switches, True),
        )

    def positions(self, positions: Positions) -> Positions:
        """Any axes before those of the lanes are kept."""
        if self.is_exact:
            return positions
        xp, (numbers, _) = numpy_for(positions), _numbering(self)
        blank = xp.zeros((*positions.shape[:-1], 1), positions.dtype)
        positions = xp.concatenate([blank, positions], axis=-1)[..., numbers[1:]]
        return self.more_lanes(positions, axis=-2)

    def more_lanes(self, array: Any, axis: int = -1, value: Any = 0) -> Any:
        if self.is_exact or self.lanes is None:
            return array
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, self.sizes[self.lanes] - array.shape[axis])
        return numpy_for(array).pad(array, widths, constant_values=value)

    def true_lanes(self, array: Any, axis: int = 0) -> Any:
        if self.is_exact or self.lanes is None:
            return array
        count = next(n for name, n, _ in self.axes if name == self.lanes)
        return array[(slice(None),) * (axis % array.ndim) + (slice(count),)]

    def true_positions(self, positions: Positions) -> Positions:
        return positions if self.is_exact else positions[..., _numbering(self)[1]]

    def true_moves(self, moves: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        if self.is_exact:
            return moves
        xp = numpy_for(moves)
        return xp.sign(moves) * xp.asarray(_numbering(self)[0])[xp.abs(moves)]

    def true_reading(self, reading: Reading) -> Reading:
        def true(values: Any, kind: str) -> Any:
            if values is None or self.is_exact:
                return values
            return self.true_lanes(values, axis=-2)[..., np.flatnonzero(_masks(self)[kind])]

        return reading._replace(
            solution=true(reading.solution, "columns"), dual=true(reading.dual, "rows")
        )


@functools.lru_cache(16)
def _masks(padding: Padding) -> dict[str, Any]:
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


def _padded(array: Any, shape: list[int]) -> Any:
    if is_traced(array):
        widths = [(0, padded - n) for n, padded in zip(array.shape, shape, strict=True)]
        return numpy_for(array).pad(array, widths) if widths else array
    # NumPy asks for huge pages, which XLA's own copy would spend most of its time without.
    memory = np.empty(np.prod(shape, dtype=int) * array.dtype.itemsize + ALIGNMENT, np.uint8)
    padded = np.ndarray(shape, array.dtype, memory.data, -memory.ctypes.data % ALIGNMENT)
    padded[tuple(map(slice, array.shape))] = array
    for axis, n in enumerate(array.shape):
        padded[(slice(None),) * axis + (slice(n, None),)] = 0
    return padded


def viewing(model: AnyModel, padded: Model) -> AnyModel:
    """`model` on the memory of its `padded` copy, which later changes to the input cannot reach."""
    views = {
        name: getattr(padded, name)[(*map(slice, array.shape), ...)]
        for name, array in model.arrays().items()
    }
    return model.replace(**views)
