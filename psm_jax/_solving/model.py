"""What the rest of the package asks of a model. It states a problem, and never solves one."""

import abc
import dataclasses
import functools
import math
import typing
from collections.abc import Callable, Hashable
from dataclasses import field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import Checked, Names
from .._simplex.start import Search
from .._xla.arrays import STATIC, Scalar, Struct
from .formulation import Formulated, Live

Sizes = dict[str, int]
KINDS: dict[str, type["Model"]] = {}  # by the name that a saved file gives


class Result(Protocol):
    """A class of path, which is made `of` a model and its history."""

    @classmethod
    def of(cls, *parts: Any, **more: Any) -> Self: ...


class Model(Struct):
    """A problem in the user's terms: its checked data and keywords, and what is true of it.

    The axes in the annotations of its arrays say how to pad and to check them. Padding is zeros,
    and under padding an absent vector of weights is all ones. The axes of a batch come first.
    """

    feature_names: Names = field(metadata=STATIC, default=None, kw_only=True)
    classes: tuple[Hashable, Hashable] | None = field(metadata=STATIC, default=None, kw_only=True)

    name: ClassVar[str]
    parameter: ClassVar[str] = "λ"
    kind: ClassVar[str]  # what a saved file calls it, if not `name`
    path_type: ClassVar[type[Result]]

    is_matrix: ClassVar[bool] = False  # whether its coefficients form a matrix
    starts_at: ClassVar[float] = math.inf  # with no search, the λ of its formulation's basis
    never_settles: ClassVar[bool] = False  # its solution may go on changing as λ grows
    is_always_solvable: ClassVar[bool] = False  # if so, any ray is only rounding error
    solution_jumps: ClassVar[bool] = False  # whether the solution can jump at a knot
    lanes_end_together: ClassVar[bool] = False  # whether the path ends with its first lane

    # The operator's columns and rows come in blocks, each named by its axes, which may be absent.
    columns: ClassVar[tuple[str, ...]]
    rows: ClassVar[tuple[str, ...]]
    lanes: ClassVar[str | None] = None  # an axis along which it is many problems
    switches: ClassVar[tuple[str, ...]] = ()  # flags that count as axes of length 0 or 1
    first_capacity: ClassVar[int] = 256  # the active columns that the host allows at first
    traced_capacity: ClassVar[int] = 1024  # those that a transformed call allows by default
    small: ClassVar[int] = 64  # all problems with no longer axis are one size class

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls) or "kind" in vars(cls):
            cls.kind = vars(cls).get("kind", cls.name)
            KINDS[cls.kind] = cls

    @abc.abstractmethod
    def formulate(self, live: Live) -> Formulated:
        """The scaled problem, built on the device from data of which only `live` is real."""

    def search(self, sizes: Sizes) -> Search | None:
        """How to find a start, unless the basis of the formulation is optimal for all large λ."""
        return None

    @property
    def given_top(self) -> Scalar | None:
        """The `lambda_max` that the user has asked for, of a model that takes one."""
        return getattr(self, "lambda_max", None)

    @property
    def moves_above_first_knot(self) -> bool:
        """Whether the solution or its duals can change above the path's first knot."""
        return self.never_settles or self.given_top is not None

    @property
    def penalty_vanishes(self) -> bool:
        """Whether it is zero above the first knot, so that the duals there stay optimal too."""
        return not self.moves_above_first_knot

    def sparse_variables(self) -> tuple[int, int]:
        """The first of the variables whose entering and leaving users follow, and their number."""
        return 0, self.shape(self.sizes)[1]

    def is_active(self, positions: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
        """Whether those variables are free to be nonzero."""
        return positions != 0

    def coef(self, solution: Float[Array, "... columns"]) -> Float[Array, "..."]:
        """The columns' values, in the shape that users know."""
        return solution

    def dual(self, multipliers: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """The engine's multipliers, in the convention of this model's literature."""
        return multipliers

    # How large it is. Each family sets these, and a model seldom has to.

    def work(self, sizes: Sizes, slots: int) -> int:
        """Roughly the multiplications in a pivot's products with the operator."""
        return 4 * math.prod(self.shape(sizes)) + 4 * slots * self.shape(sizes)[1]

    def rank(self, sizes: Sizes) -> int:
        """The most active columns that a basis can have."""
        return max(min(self.shape(sizes)), 1)

    def capacity(self, can_grow: bool = True) -> int:
        """The active columns that a run allows at first, unless the rank is less."""
        return self.first_capacity if can_grow else self.traced_capacity

    def lane_capacity(self) -> int:
        """The active columns that each of many lanes is allowed at first."""
        return 32

    def nonzeros_by_default(self) -> int | None:
        """The number of nonzeros at which a path ends if no keyword gives its end."""
        return None

    def extra_pivots(self, sizes: Sizes) -> int:
        """The pivots that a path is likely to make beyond what its capacity suggests."""
        return 0

    def fixed_sizes(self) -> Sizes:
        """The padded length of any axis that is to have no say in the size class."""
        return {}

    def repays_forming(self, count: int) -> bool:
        """Whether so many problems that share the operator's matrix should have it formed."""
        return False

    @classmethod
    @functools.cache
    def axes(cls) -> dict[str, tuple[str, ...]]:
        """The names of each array's axes, from its annotation."""
        kinds = {f.name: f.type for f in dataclasses.fields(cls) if not f.metadata}  # type: ignore[arg-type]
        return {
            name: tuple((typing.get_args(kind) or (kind,))[0].dim_str.split())  # type: ignore[union-attr]
            for name, kind in kinds.items()
        }

    def arrays(self) -> dict[str, Checked]:
        return {name: a for name in self.axes() if (a := getattr(self, name)) is not None}

    @functools.cached_property
    def sizes(self) -> Sizes:
        """The length of each axis. Those of a batch come first, and do not count."""
        sizes = {name: int(getattr(self, name)) for name in self.switches}
        for name, array in self.arrays().items():
            sizes |= dict(zip(self.axes()[name][::-1], array.shape[::-1], strict=False))
        return sizes

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(next(iter(self.arrays().values())).dtype)

    @property
    def working_bytes(self) -> int:
        """Roughly what the copies of one model's data take while it is solved."""
        inverse = self.dtype.itemsize * self.lane_count(self.sizes) ** 2
        return 4 * sum(array.nbytes for array in self.arrays().values()) + inverse

    def shape(self, sizes: Sizes) -> tuple[int, int]:
        """The numbers of rows and columns of the operator."""
        return _count(self.rows, *sizes.items()), _count(self.columns, *sizes.items())

    def blocks(self, blocks: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(block for block in blocks if self.sizes.keys() >= set(block.split()))

    def lane_count(self, sizes: Sizes) -> int:
        return sizes[self.lanes] if self.lanes else 1

    # How it is spoken of.

    def advice_if_invalid(self) -> str:
        """What can still be wrong with arguments that have passed their checks."""
        return f"The data overflow {self.dtype} when multiplied. Rescale them."

    def advice_if_infeasible(self) -> str:
        return ""

    def label_of(self, number: int) -> object:
        """What users call one of the sparse variables. They are numbered on through the lanes."""
        return self.feature_names[number] if self.feature_names else number

    def anonymous(self) -> Self:
        """This model without its names and labels, so that they do not cause a new compile."""
        return self.replace(feature_names=None, classes=None)


@functools.lru_cache(256)
def _count(blocks: tuple[str, ...], *sizes: tuple[str, int]) -> int:
    return sum(math.prod(dict(sizes).get(axis, 0) for axis in block.split()) for block in blocks)


PathFunction = typing.TypeVar("PathFunction", bound=Callable[..., Result])


def solves(kind: type[Model]) -> Callable[[PathFunction], PathFunction]:
    """Mark a path function with its model, whose `checked` takes the same data and keywords."""

    def marked(function: PathFunction) -> PathFunction:
        function._model = kind  # type: ignore[attr-defined]
        return function

    return marked
