"""Models that are solved together, in groups whose programs do not depend on their number.

Replicates, responses, folds and subsamples are all batches, and one problem is a batch of one. A
group is formulated: it is a single model, concrete or traced, or a stack of small ones.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from .. import _limits
from .._programs import Program, cold, hot
from .._simplex import driver, routes, working_set
from .._simplex.driver import Buffers, Clock
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Lanes, One, Positions, Problem, Stack, member
from .._simplex.problem.operators import Dense
from .._simplex.run.calls import advance, lane_bytes
from .._simplex.run.loop import Goal
from .._simplex.start import Search, Start, Task
from .._simplex.start.kinks import Kinks
from .._simplex.status import Status
from .._xla.arrays import Flag, Index, Scalar, Tree
from .._xla.cores import map_on_cores, memory_budget, one_blas_thread
from .._xla.host import (
    Shape,
    fetched,
    indices_of,
    int32,
    is_shared,
    lane_of,
    numpy_for,
    one_of,
    resident,
    without_gradient,
)
from .._xla.lanes import (
    Result,
    group_size,
    map_in_groups,
    mapped_leaves,
    plans_for_accelerator,
    runs_in_step,
    vmap_apart,
)
from .formulation import Formulated, Formulation, Live
from .model import Model
from .padding import Padding, pivot_work, slots
from .stops import Stops

Found = TypeVar("Found")

FEW_COLUMNS = 8  # models with no more lanes than this are stacked like those with one
CALLS_IN_STEP = 4  # a group has so many calls' worth of lanes, so that slow ones can be joined

Arrays = dict[str, Shaped[Array, "..."]]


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


class Batch:
    """Owns a padded copy of what its models share, and the formulations that fit in memory.

    Attributes:
        size: The models in a group.
        width: The lanes in one call of the loop. A lane is a model, or a column of an inverse.
    """

    def __init__(
        self, model: Model, shape: Shape = (), *, follows_paths: bool = True, stacks: bool = True
    ) -> None:
        """The arrays of `model` have the leading axes of `shape`, or ones that broadcast to it.

        Unless it `stacks` them, each model is a group, and so takes the programs of a plain call.
        """
        variables = math.prod(shape) * model.lane_count(model.sizes) * sum(model.shape(model.sizes))
        if shape:
            what, advice = "coefficients and constraints in one batch", "Solve it in parts."
            _limits.refuse_above(variables, _limits.MAX_ENTRIES, what, advice)
        self.follows_paths = follows_paths  # if not, each model has only a search to make
        self.model, self.shape = resident(model) if shape else fetched(model), shape
        self.count, self._indices, arrays = math.prod(shape), indices_of(shape), self.model.arrays()
        self._own = {name: a for name, a in arrays.items() if not is_shared(a, len(shape))}
        self._stacks = stacks and self.count > 1
        self.padding = Padding.to_size_class(model, keeps_switches=self._stacks)
        self.size, self.width, self._model_bytes = 1, 1, 0
        self._kept: dict[int, Formulated] = {}
        self._shares: dict[bool, Formulated] = {}
        if self.count:
            blank = self.model.replace(**one_of(self._own, shape))
            self._blank, self._live = self.padding.model(blank), self.padding.live(model)
            self._lay_out()
        if not shape:  # the copy stands in for the user's arrays, which may change
            copies = {name: _corner(getattr(self._blank, name), a) for name, a in arrays.items()}
            self.model = model.replace(**copies)

    def _lay_out(self) -> None:
        model, sizes, budget = self.model, self.padding.sizes, memory_budget() // 4
        columns, on_cpu = model.lane_count(sizes), not plans_for_accelerator()
        has_few = self._stacks and model.lanes and model.lane_count(model.sizes) <= FEW_COLUMNS
        columns = FEW_COLUMNS if has_few else columns
        width = routes.lanes_in_a_call(self.count * columns) * (
            columns if has_few and on_cpu else 1
        )
        is_joined = runs_in_step() and (on_cpu or self.count * columns > width)
        size = self._stacks * (CALLS_IN_STEP if is_joined else 1) * width // columns
        self._model_bytes, self.lane_bytes = self._blank.working_bytes, 0
        if size > 1:
            self._shared = self._shared_by_all(is_tidy=True)
            own = (leaf for leaf in jax.tree.leaves(self._shared) if not leaf.shape[0])
            own_bytes = sum(leaf.dtype.itemsize * math.prod(leaf.shape[1:]) for leaf in own)
            each = max(own_bytes + _bytes([getattr(self._blank, name) for name in self._own]), 1)
            if 2 * each <= budget and not self._is_better_alone(own_bytes):
                self.size = _power_of_two(min(size, budget // each))
                self._model_bytes, self.lane_bytes = each, own_bytes
        self.lane_bytes += lane_bytes(sum(model.shape(sizes)), self.slots(self.first_capacity))
        self.width = _power_of_two(
            min(width, budget // self.lane_bytes, 2 * self.size * columns - 1)
        )

    def _is_better_alone(self, own_bytes: int) -> bool:
        """A working set gains more than a stack, unless paths are short and share their matrix."""
        if not self.follows_paths:  # only a single model's search can grow, and go in rounds
            return routes.is_large_basis(self.model.rank(self.model.sizes))
        if not isinstance(self._shared, Formulation) or runs_in_step():
            return False
        problem, slots = self._shared.problem, self.slots(self.model.capacity())
        is_mostly_shared = _bytes(self._shared) > own_bytes and not problem.dual_moves
        return (
            working_set.is_worthwhile(problem.for_pivoting(slots), slots) and not is_mostly_shared
        )

    @property
    def first_capacity(self) -> int:
        """The active columns that a lane of a sparse path is allowed until it needs more."""
        return self.model.lane_capacity() if self._has_many_lanes else self.model.capacity()

    @property
    def _has_many_lanes(self) -> bool:
        return self.size > 1 or self.model.lanes is not None

    def slots(self, capacity: int) -> int:
        """The slots of the program that serves so many active columns."""
        model, sizes = self.model, self.padding.sizes
        if self._has_many_lanes and capacity <= model.lane_capacity():
            return min(model.lane_capacity(), model.rank(sizes))
        return slots(model, sizes, min(capacity, model.rank(sizes)))

    def buffers(self, stops: Stops) -> Buffers:
        """Those of the `stops`, but lanes start with the slots that they are likely to need."""
        buffers, model = stops.buffers(self.model, self.padding, can_grow=True), self.model
        # A path that goes to zero is likely to fill its basis, so a small program would be wasted.
        first = self.first_capacity if np.any(stops.end) else model.capacity()
        if stops.max_nonzeros is not None and self.size == 1:
            first = buffers.capacity
        first = min(first, buffers.capacity)
        if not (self.follows_paths or np.any(stops.end)):  # an unpenalised fit certainly does
            first = buffers.max_capacity
        width = (
            self.width if stops.mesh is None else self.size * model.lane_count(self.padding.sizes)
        )
        return buffers._replace(capacity=first, slots=self.slots, width=width)

    def map_groups(
        self,
        function: Callable[[Group], Result],
        meanwhile: Callable[[Group], None] = lambda shapes: None,
    ) -> list[Result]:
        """`function` of each `group`, on as many cores as memory allows."""
        firsts = range(0, self.count, self.size)
        most = memory_budget() // max(2 * self.size * self._model_bytes, 1)
        with one_blas_thread(not routes.is_large_basis(self.model.rank(self.model.sizes))):
            return map_on_cores(lambda i: function(self.group(i, meanwhile)), firsts, most)

    def joined(self, parts: Sequence[Tree], blank: Tree) -> Tree:
        """The `blank`, whose first axis is for the models, with each group's part in its corner."""
        for first, part in zip(range(0, self.count, self.size), parts, strict=True):
            for whole, leaf in zip(jax.tree.leaves(blank), jax.tree.leaves(part), strict=True):
                _corner(whole[first:] if self.size > 1 else whole[first, ...], leaf)[...] = leaf
        return jax.tree.map(lambda whole: whole.reshape(self.shape + whole.shape[1:]), blank)

    def group(
        self, first: int = 0, meanwhile: Callable[[Group], None] = lambda shapes: None
    ) -> Group:
        """The group of that model and the next, formulated.

        If the program for that has yet to be compiled, `meanwhile` gets the group's shapes early.
        """
        numbers, key = range(self.count)[first : first + self.size], first if self._own else 0

        def group(formulation: Formulated) -> Group:
            if self.size == 1:
                model = self._member(first)
                return Group(model, self.padding, formulation, model.given_top, numbers)
            shared = self._shared_by_all(formulation.has_huge_entries is not None)
            whole = jax.tree.map(lambda a, b: a if a.shape[0] else b, formulation, shared)
            top = self.model.given_top
            tops = None if top is None else np.broadcast_to(top, self.shape).ravel()[numbers]
            return StackedGroup(self.model, self.padding, whole, tops, numbers, size=self.size)  # type: ignore[arg-type]

        def early(shapes: Formulated) -> None:
            meanwhile(group(shapes))

        def formulated(is_tidy: bool) -> Formulated:
            if self.size > 1:
                return self._formulated_stack(self._stacks_of(numbers), self.size, is_tidy, early)
            lane, axes = tuple(self._indices[first].tolist()), self.model.axes()
            own = {name: self.padding.array(a, axes[name], lane) for name, a in self._own.items()}
            model = self._blank.replace(**own)
            return formulate.overlapping(early, model, self._live, is_tidy=is_tidy)

        if key in self._kept:
            return group(self._kept[key])
        found = group(result := formulated(True))
        if np.any(found.opening()[-1]):
            found = group(result := formulated(False))
        if len(self._kept) * self.size * self._model_bytes <= memory_budget() // 4:
            self._kept[key] = result
        return found

    def _shared_by_all(self, is_tidy: bool) -> Formulated:
        if is_tidy not in self._shares:
            own = {name: getattr(self._blank, name)[None] for name in self._own}  # they have no say
            self._shares[is_tidy] = self._formulated_stack(own, 1, is_tidy, lambda _: None)
        return self._shares[is_tidy]

    def _member(self, number: int) -> Model:
        return lane_of(self.model, tuple(self._indices[number].tolist()))

    def _stacks_of(self, numbers: range) -> Arrays:
        """The arrays in which those models differ, padded and filled up to the group's size."""
        lanes, axes = self._indices[numbers.start : numbers.stop], self.model.axes()
        return {
            name: self.padding.stack(array, lanes, axes[name], self.size)
            for name, array in self._own.items()
        }

    def _formulated_stack(
        self, own: Arrays, size: int, is_tidy: bool, meanwhile: Callable[[Formulated], None]
    ) -> Formulated:
        arguments = self._blank.replace(**dict.fromkeys(own)), own, self._live
        options = {"is_formed": self.model.repays_forming(self.count), "is_tidy": is_tidy}
        return _formulate_stack.overlapping(meanwhile, *arguments, size=size, **options)


@Program
def _formulate_stack(
    shared: Model, own: Arrays, live: Live, *, size: int, is_formed: bool, is_tidy: bool
) -> Formulated:
    """For a `size` of 1 only the leaves that the models share, and otherwise only the others.

    XLA drops the work for the leaves that are left empty, so what is shared is prepared once.
    """

    def one(own: Arrays) -> Formulated:
        formulation = shared.replace(**own).formulate(live)
        formulation = formulation.tidied() if is_tidy else formulation
        if not (is_formed and isinstance(formulation, Formulation)):
            return formulation
        operator = formulation.problem.operator
        if any(mapped_leaves(operator.data_by_slot())):
            return formulation
        problem = formulation.problem.replace(operator=operator.with_matrix_formed())
        return formulation.replace(problem=problem)

    return vmap_apart(one, own, size)[size == 1]


def _corner(padded: np.ndarray, like: np.ndarray) -> np.ndarray:
    corner: tuple = (*map(slice, like.shape), ...)
    return padded[corner]


def _bytes(tree: object) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 0)
