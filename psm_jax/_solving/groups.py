"""Formulated models that run together: a single one, concrete or traced, or a stack of them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._programs import Program, cold, hot
from .._simplex import driver, routes
from .._simplex.buffers import Buffers, Clock
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Lanes, One, Positions, Problem, Stack, member
from .._simplex.problem.operators import Dense
from .._simplex.run.calls import advance, lane_bytes
from .._simplex.run.loop import Goal
from .._simplex.start import Search, Start, Task
from .._simplex.start.kinks import Kinks
from .._simplex.status import Status
from .._xla.arrays import Flag, Index, Scalar, Tree
from .._xla.cores import memory_budget
from .._xla.host import fetched, int32, numpy_for, without_gradient
from .._xla.lanes import Result, group_size, map_in_groups, runs_in_step
from .formulation import Formulated, Formulation, Live
from .model import Model
from .padding import Padding, pivot_work

Found = TypeVar("Found")


@dataclasses.dataclass(frozen=True)
class Group:
    """One model, which uses the programs of a plain call, or else the user's own."""

    model: Model
    padding: Padding
    formulation: Formulated
    tops: Float[Array, "*models"] | None  # the `lambda_max` that each model was given
    numbers: range = range(1)  # the places of its models in their batch

    @classmethod
    def in_trace(cls, model: Model) -> Self:
        padding = Padding.least(model)
        formulation = formulate(padding.model(model), padding.live(model), is_tidy=False)
        return cls(model, padding, formulation, model.given_top)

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

    def opening(self) -> tuple[Positions, Index, Scalar, Flag | None]:
        """Each first basis, status, unit of λ, and whether it has huge entries, in one transfer."""
        its = self.formulation
        return self.real((its.start, its.status, its.lambda_unit, its.has_huge_entries))

    def prepare_search(self, buffers: Buffers) -> Iterable[Problem]:
        """Start compiling the search for a start. The result has what it gives to the engine."""
        search, formulation = self.model.search(self.padding.sizes), self.formulation
        if search is None:
            return []
        assert isinstance(formulation, Formulation)
        return search.prepare(formulation.problem, has_long_path(self.model))

    def search(
        self, search: Callable[[Task], Found], lambda_min: Scalar, buffers: Buffers, clock: Clock
    ) -> Found:
        """What the `search` finds for each model. Its pivots are not recorded."""
        formulation, top, lambda_min = without_gradient((self.formulation, self.tops, lambda_min))
        assert isinstance(formulation, Formulation)

        def follow(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
            return driver.follow(problem, cursor, lambda_min, buffers.unrecorded(), clock).cursor

        live = self.padding.live(self.model)
        engine = follow, int32(buffers.max_capacity), has_long_path(self.model), clock.is_over
        return fetched(search(_task(formulation, live, top, lambda_min, *engine)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class StackedGroup(Group):
    """Small models, filled up to a fixed `size`. The formulation has an axis, as in `Stack`."""

    size: int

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

    def prepare_search(self, buffers: Buffers) -> Iterable[Problem]:
        """Its search has an engine in its own program."""
        if isinstance(search := self.model.search(self.padding.sizes), Kinks):
            self._search_by(_search_stack.prepare, search, np.zeros(1, self.model.dtype), buffers)
        return []

    def search(
        self,
        search: Callable[[Task], Found],
        lambda_min: Float[Array, " k"],
        buffers: Buffers,
        clock: Clock,
    ) -> Found:
        return self.real(self._search_by(_search_stack, search, lambda_min, buffers))

    def _search_by(
        self,
        call: Callable[..., Result],
        search: Callable[[Task], object],
        lambda_min: Float[Array, " k"] | Float[np.ndarray, " k"],
        buffers: Buffers,
    ) -> Result:
        tops, ends = jax.tree.map(lambda a: np.resize(a, self.size), (self.tops, lambda_min))
        # A lane of a search cannot be given more slots later, so it has them all from the first.
        capacity, variables = buffers.max_capacity, self.formulation.start.shape[-1]
        slots, width = buffers.slots(capacity), buffers.width if runs_in_step() else 0
        return call(
            self.formulation,
            self.padding.live(self.model),
            tops,
            buffers.unrecorded().goal(ends, capacity, 2**30),
            np.arange(self.size) < len(self.numbers),
            search=search,
            slots=slots,
            is_long=has_long_path(self.model),
            in_step=width and group_size(width, lane_bytes(variables, slots), memory_budget() // 4),
        )


def has_long_path(model: Model) -> bool:
    sizes = model.sizes
    work = pivot_work(model, sizes, min(model.rank(sizes), model.capacity()))
    return routes.takes_long_steps(model.shape(sizes)[0], work)


def _task(
    formulation: Formulation, live: Live, top: Scalar | None, lambda_min: Scalar, *engine: Any
) -> Task:
    """The `top` and `lambda_min` are in the user's units."""
    start, status, unit, top = fetched(
        (formulation.start, formulation.status, formulation.lambda_unit, top)
    )
    first = Cursor.begin(start, if_valid(lambda_min, status), unit.dtype)
    levels = None if top is None else top / unit, lambda_min / unit
    return Task(formulation.problem, first, live.variables(len(start)), *levels, *engine)


def if_valid(lambda_min: Scalar, status: Index) -> Index:
    xp = numpy_for(lambda_min, status)
    is_valid = xp.isfinite(lambda_min) & (lambda_min >= 0)
    return xp.where(is_valid, status, Status.INVALID_INPUT.value)


@Program
@cold
def formulate(model: Model, live: Live, *, is_tidy: bool) -> Formulated:
    formulation = model.formulate(live)
    return formulation.tidied() if is_tidy else formulation


@Program
@hot
def _search_stack(
    formulations: Formulated,
    live: Live,
    tops: Float[Array, " models"] | None,
    goal: Goal,
    is_real: Bool[Array, " models"],
    *,
    search: Callable[[Task], Found],
    slots: int,
    is_long: bool,
    in_step: int,
) -> Found:
    """So many models at a time run `in_step`, or if that is 0 they all run in turn."""
    schedule = "in_step" if in_step else "in_turn"

    def follow(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
        arguments = problem, jnp.zeros(0, jnp.int32), cursor, goal._replace(lambda_min=lambda_min)
        return advance(*arguments, slots=slots, size=0, schedule=schedule).cursor

    def one(place: Index, neighbour: Positions | None = None) -> Found:
        formulation, (top, end) = member((formulations, (tops, goal.lambda_min)), place)
        assert isinstance(formulation, Formulation)
        status = jnp.where(is_real[place], formulation.status, Status.INVALID_INPUT.value)
        formulation = formulation.replace(status=status)
        task = _task(formulation, live, top, end, follow, goal.max_active, is_long)
        return search(task._replace(neighbour=neighbour))

    def after(neighbour: Positions, place: Index) -> tuple[Positions, Found]:
        start = one(place, neighbour)
        assert isinstance(start, Start)
        return start.cursor.positions, start

    assert isinstance(formulations, Formulation)
    places = jnp.arange(len(is_real), dtype=jnp.int32)
    operator = formulations.problem.operator
    shares_matrix = isinstance(operator, Dense) and len(operator.matrix) == 1
    if in_step or not (isinstance(search, Search) and shares_matrix):
        return map_in_groups(one, places, in_step)
    return jax.lax.scan(after, formulations.start[0], places)[1]
