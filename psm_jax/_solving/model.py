"""What the rest of the package asks of a model. It states a problem, and never solves one."""

import abc
import math
import typing
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._simplex.start.task import Search
from .._xla.arrays import Scalar
from .formulation import Formulated, Live
from .sizing import Sizes as Sizes
from .sizing import Sizing

KINDS: dict[str, type["Model"]] = {}  # by the name that a saved file gives


class Result(Protocol):
    """A class of path, which is made `of` a model and its history."""

    @classmethod
    def of(cls, *parts: Any, **more: Any) -> Self: ...


class Model(Sizing):
    """A problem in the user's terms: its checked data and keywords, and what is true of it."""

    kind: ClassVar[str]  # what a saved file calls it, if not `name`
    path_type: ClassVar[type[Result]]

    is_matrix: ClassVar[bool] = False  # whether its coefficients form a matrix
    starts_at: ClassVar[float] = math.inf  # with no search, the λ of its formulation's basis
    never_settles: ClassVar[bool] = False  # its solution may go on changing as λ grows
    is_always_solvable: ClassVar[bool] = (
        False  # if so, a ray on its path can only be rounding error
    )
    solution_jumps: ClassVar[bool] = False  # whether the solution can jump at a knot
    lanes_end_together: ClassVar[bool] = False  # whether the path ends with its first lane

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


PathFunction = typing.TypeVar("PathFunction", bound=Callable[..., Result])


def solves(kind: type[Model]) -> Callable[[PathFunction], PathFunction]:
    """Mark a path function with its model, whose `checked` takes the same data and keywords."""

    def marked(function: PathFunction) -> PathFunction:
        function._model = kind  # type: ignore[attr-defined]
        return function

    return marked
