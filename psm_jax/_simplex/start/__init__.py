"""The searches for the basis from which a path starts: what each is given, and what it finds."""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..._xla.arrays import Index, Scalar
from ..pivot.record import Cursor
from ..problem.costs import Flags, Positions, Problem


class Task(NamedTuple):
    """One problem, concrete or traced, and the engine that runs it."""

    problem: Problem
    first: Cursor  # the basis that its formulation gives, with no pivots
    live: Flags  # the variables that are not padding
    top: Scalar | None  # the λ at which the path is to start, if one was given
    lambda_min: Scalar
    follow: Callable[[Problem, Cursor, Scalar], Cursor]  # down to a λ, keeping only where it stops
    max_active: Index  # the most columns that may be active
    is_long: bool  # whether its path would take so long that long steps are worth their compile
    is_late: Callable[[], bool] = lambda: False  # whether a deadline or Ctrl-C has ended the call
    neighbour: Positions | None = None  # the start of the lane before, which may be near


class Opening(enum.Enum):
    """How long steps get their first basis."""

    GIVEN = enum.auto()
    SMOOTHED = enum.auto()  # from a smoothed fit, which begins at θ = 0
    NEARBY = enum.auto()  # likewise, but it begins at the given basis, a similar problem's optimum


class Start(NamedTuple):
    cursor: Cursor  # at an optimal basis, with no pivots; or with the status of a failed search
    limit: Scalar | float = math.inf  # the scaled λ up to which that basis stays optimal


@dataclasses.dataclass(frozen=True)
class Search(abc.ABC):
    """What a model knows of its start. It holds no arrays, so it can name a program."""

    @abc.abstractmethod
    def __call__(self, task: Task) -> Start: ...

    @abc.abstractmethod
    def prepare(self, problem: Problem, is_long: bool) -> Iterable[Problem]:
        """Start compiling, from shapes alone. The result has the problems that need an engine."""
