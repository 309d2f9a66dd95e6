"""Formulated models that run together: a single one, concrete or traced, or a stack of them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from .._programs import Program, hot
from .._simplex import driver
from .._simplex.buffers import Buffers, Clock
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Problem
from .._simplex.problem.lanes import Lanes, One, Stack, member
from .._simplex.run.advance import advance
from .._simplex.run.loop import Goal
from .._simplex.start.search import Follow
from .._simplex.status import Status
from .._xla.arrays import Index, Scalar, Tree
from .._xla.host import fetched, int32, without_gradient
from .._xla.lanes import map_in_groups, runs_in_step
from .formulation import Formulated, Formulation, Live
from .model import Model
from .padding import Padding

Arrays = dict[str, Shaped[Array, "..."]]
Found = TypeVar("Found")
# A search of one model, such as that for its start. It gets its scaled `lambda_min`.
Search = Callable[[Model, Formulation, Live, Scalar, Follow], Found]


@dataclasses.dataclass(frozen=True)
class Group:
    """One model, which uses the programs of a plain call, or else the user's own."""

    model: Model
    padding: Padding
    formulation: Formulated
    numbers: range = range(1)  # the places of its models in their batch

    @classmethod
    def in_trace(cls, model: Model) -> Self:
        padding = Padding.least(model)
        return cls(model, padding, formulate(padding.model(model), padding.live(model)))

    @property
    def index(self) -> int | slice:
        """Where its part is in an array with an axis for the models of the batch."""
        return self.numbers.start

    def lanes(self, part: Lanes[One]) -> Lanes[One]:
        """The formulation or its problems, as a program takes them."""
        return part

    def real(self, tree: Tree) -> Tree:
        """From leaves of the formulation, those of the models that are no padding, on the host."""
        return fetched(tree)

    def prepare_search(self) -> Iterable[Problem]:
        """Start compiling the search for a start. The result has what it gives to the engine."""
        assert isinstance(self.formulation, Formulation)
        return self.model.prepare_start(self.formulation)

    def search(
        self, search: Search[Found], lambda_min: Scalar, buffers: Buffers, clock: Clock
    ) -> Found:
        """What the `search` finds for each model. Its pivots are not recorded."""
        model, formulation, lambda_min = without_gradient(
            (self.model, self.formulation, lambda_min)
        )
        assert isinstance(formulation, Formulation)
        start, status = fetched((formulation.start, formulation.status))

        def run(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
            return driver.follow(problem, cursor, lambda_min, buffers.unrecorded(), clock).cursor

        follow = Follow(run, int32(buffers.max_capacity))
        formulation = formulation.replace(start=start, status=status)
        return fetched(search(model, formulation, self.padding.live(model), lambda_min, follow))


@dataclasses.dataclass(frozen=True, kw_only=True)
class StackedGroup(Group):
    """Small models, filled up to a fixed `size`. The formulation has an axis, as in `Stack`."""

    size: int
    padded: Callable[[], tuple[Model, Arrays]]  # what the models share, and stacks of the rest

    @property
    def index(self) -> slice:
        return slice(self.numbers.start, self.numbers.stop)

    def lanes(self, part: Lanes[One]) -> Lanes[One]:
        return Stack(part)

    def real(self, tree: Tree) -> Tree:
        count = len(self.numbers)
        return jax.tree.map(
            lambda a: np.broadcast_to(a[:count], (count, *a.shape[1:])), fetched(tree)
        )

    def prepare_search(self) -> Iterable[Problem]:
        return []  # its search has an engine in its own program

    def search(
        self, search: Search[Found], lambda_min: Float[Array, " k"], buffers: Buffers, clock: Clock
    ) -> Found:
        ends, capacity = np.resize(lambda_min, self.size), buffers.max_capacity
        found = _search_stack(
            *self.padded(),
            self.formulation,
            self.padding.live(self.model),
            buffers.unrecorded().goal(ends, capacity, 2**30),  # type: ignore[arg-type]
            np.arange(self.size) < len(self.numbers),  # type: ignore[arg-type]
            search=search,
            slots=buffers.slots(capacity),
            in_step=buffers.width if runs_in_step() else 0,
        )
        return self.real(found)


@Program
def formulate(model: Model, live: Live) -> Formulated:
    return model.formulate(live)


@Program
@hot
def _search_stack(
    shared: Model,
    own: Arrays,
    formulations: Formulated,
    live: Live,
    goal: Goal,
    is_real: Bool[Array, " models"],
    *,
    search: Search[Found],
    slots: int,
    in_step: int,
) -> Found:
    """So many models at a time run `in_step`, or if that is 0 they all run in turn."""
    schedule = "in_step" if in_step else "in_turn"

    def run(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
        arguments = problem, jnp.zeros(0, jnp.int32), cursor, goal._replace(lambda_min=lambda_min)
        return advance(*arguments, slots=slots, size=0, schedule=schedule).cursor

    def one(place: Index) -> Found:
        formulation, model = member(formulations, place), shared.replace(**member(own, place))
        assert isinstance(formulation, Formulation)
        status = jnp.where(is_real[place], formulation.status, Status.INVALID_INPUT.value)
        follow, end = Follow(run, goal.max_active), goal.lambda_min[place]
        return search(model, formulation.replace(status=status), live, end, follow)

    return map_in_groups(one, jnp.arange(len(is_real), dtype=jnp.int32), in_step)
