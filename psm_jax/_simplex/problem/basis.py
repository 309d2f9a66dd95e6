"""The small system of a basis, solved afresh from the data.

With E the tight rows and A the active columns, all of a basis follows from W = M[E, A]⁻¹.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, dot, largest, power_of_two
from ..._xla.host import fetched, is_traced
from ..._xla.kernels import materialised
from ..._xla.lanes import Result, any_lane, when
from ..._xla.linalg import SMALL, Split, inverted, split_sum
from ..._xla.process import unless_on_tpu
from .. import routes
from ..tolerances import tolerances
from .costs import Costs, Positions, Problem, pinned
from .huge.exact import Estimate, Exact, System
from .operators import Indices, Term, Vector, taken

EMPTY = 2**30  # the index held by a free slot
REFINEMENTS = 3

# The error that an updated W may have, as a power of the rounding. Each solve is refined three
# times, which leaves far less than one rounding of it.
UPDATE_ERROR = 0.6
FEW = 8  # so many active columns are inverted as quickly as they are updated


class Point(NamedTuple):
    """Values and duals of all variables: columns, then rows."""

    values: Float[Array, " variables"]
    duals: Float[Array, " variables"]


def first_indices(mask: Bool[Array, " size"], count: int, ranks: Vector | None = None) -> Indices:
    """The first `count` places where `mask` holds, padded with EMPTY. Higher `ranks` come first."""
    keys = mask if ranks is None else jnp.where(mask, ranks, 0)
    found, indices = jax.lax.top_k(keys.astype(jnp.float32), count)
    return jnp.where(found > 0, indices, EMPTY)


class Basis(NamedTuple):
    """W in a fixed square buffer, indexed by column slot and row slot. Free slots hold zeros."""

    slots: Int[Array, "2 slots"]  # the active columns and the tight rows
    inverse: Float[Array, "slots slots"]

    @property
    def columns(self) -> Indices:
        return self.slots[0]

    @property
    def rows(self) -> Indices:
        return self.slots[1]

    @classmethod
    def empty(cls, capacity: int, dtype: DTypeLike) -> Self:
        return cls(
            jnp.full((2, capacity), EMPTY, jnp.int32), jnp.zeros((capacity, capacity), dtype)
        )

    @classmethod
    def factored(
        cls, problem: Problem, positions: Positions, capacity: int, *, sparse: bool = False
    ) -> Self:
        """The basis at these `positions`, inverted from the data.

        Derivatives come from the refinement of each solve, so W carries none.

        With `sparse`, a basis of few columns is inverted at its own size, for a longer compile.
        """
        operator, d = jax.lax.stop_gradient(problem.operator), problem.operator.shape[1]
        basic = problem.costs.is_basic(positions)
        # Columns with huge entries are eliminated first. Otherwise a row that has one could be the
        # pivot of another column, and spread it over all the rows.
        ranks = problem.bulk and power_of_two(problem.bulk.units[:d])
        columns = first_indices(basic[:d], capacity, ranks)
        rows = first_indices(~basic[d:], capacity)
        if operator.offset.dtype == jnp.float64:
            columns = unless_on_tpu(columns)

        def inverse(size: int) -> Float[Array, "slots slots"]:
            used = (rows[:size] != EMPTY)[:, None] & (columns[:size] != EMPTY)[None, :]
            block = operator.block(rows[:size], columns[:size])
            block = jnp.where(used, block, jnp.eye(size, dtype=block.dtype))
            result = inverted(block, jnp.sum(jnp.diagonal(used), dtype=jnp.int32))
            return jnp.pad(jnp.where(used.T, result, 0), (0, capacity - size))

        slots = jnp.stack([columns, rows])
        if not sparse or capacity <= 2 * SMALL:
            return cls(slots, inverse(capacity))
        sizes = [SMALL, *[capacity // 4] * routes.is_large_basis(capacity), capacity]
        outgrown = sum(any_lane(columns[size] != EMPTY).astype(jnp.int32) for size in sizes[:-1])
        return cls(slots, jax.lax.switch(outgrown, [functools.partial(inverse, n) for n in sizes]))

    def point(self, problem: Problem, positions: Positions, lam: Scalar) -> Point:
        return Point(self.values(problem, positions, lam), self.duals(problem, positions, lam))

    def values(self, problem: Problem, positions: Positions, lam: Scalar) -> Vector:
        return self.solved_values(problem, positions, lam).value

    def duals(self, problem: Problem, positions: Positions, lam: Scalar) -> Vector:
        return self.solved_duals(problem, positions, lam).value

    def rates(self, problem: Problem, positions: Positions) -> Point:
        """The derivative of `point` in λ."""
        costs, zeros = problem.costs, jnp.zeros_like(problem.costs.rate)
        moving = problem.replace(costs=Costs(costs.is_box, costs.rate, zeros))
        values = duals = zeros[0]
        if problem.primal_moves:
            values = self.solved_values(moving, positions, zeros[0, 0], with_target=False).value
        if problem.dual_moves and not problem.is_fixed:
            duals = self.duals(moving, positions, zeros[0, 0])
        return Point(values, duals)

    def solved_values(
        self, problem: Problem, positions: Positions, lam: Scalar, with_target: bool = True
    ) -> Estimate:
        """The values of all variables, from those of the non-basic ones."""
        fixed = _pins(problem.costs, positions, lam, of_basic=False)
        operator, d = problem.operator, problem.operator.shape[1]
        rows_of = operator.residual if with_target else operator.times
        rest = [_whole(fixed.value[:d])] if problem.is_general else []
        wanted = fixed.take(d + self.rows)
        if problem.is_compensated:  # what does not depend on x is summed only once
            target = operator.offset.at[self.rows].get(mode="clip") * int(with_target)
            goal = wanted.split.less(Split(-target, jnp.zeros_like(target)))
            goal = goal.less(operator.split_times(rest[0], at=self.rows)) if rest else goal

        def misfit(x: Vector) -> Vector:
            if not problem.is_compensated:
                return wanted.value - rows_of((self.columns, x), *rest, at=self.rows)
            return goal.less(operator.split_times((self.columns, x), at=self.rows)).value

        x = refined(lambda x: dot(self.inverse, misfit(x)), wanted.base)
        columns = fixed.value[:d].at[self.columns].set(x, mode="drop")
        values = jnp.concatenate([columns, rows_of((self.columns, x), *rest)])

        def exactly(exact: Exact) -> tuple[Estimate, Estimate]:
            system = System(operator, 1, self.columns, self.rows, self.inverse, with_target)
            return system.refined(exact, Split.of(columns), fixed.take(slice(d, None)).doubled)

        return _refined_exactly(problem, values, exactly)

    def solved_duals(self, problem: Problem, positions: Positions, lam: Scalar) -> Estimate:
        """The duals z of all variables, from those of the basic ones. The solve is for -z."""
        fixed = _pins(problem.costs, positions, lam, of_basic=True)
        operator, d = problem.operator, problem.operator.shape[1]
        rest = [_whole(-fixed.value[d:])] if problem.dual_moves else []
        wanted = fixed.take(self.columns)
        # The basic rows' part takes a pass over M, and is the same in every refinement.
        pull = operator.transposed_times(*rest) if rest else jnp.zeros(d, wanted.base.dtype)
        if problem.is_compensated:
            goal = wanted.split
            if rest:
                goal = goal.less(operator.split_transposed_times(rest[0], at=self.columns))

        def misfit(u: Vector) -> Vector:
            if problem.is_compensated:
                return goal.less(
                    operator.split_transposed_times((self.rows, u), self.columns)
                ).value
            own = operator.transposed_times((self.rows, u), at=self.columns)
            return wanted.value - taken(pull, self.columns) - own

        u = refined(lambda u: dot(misfit(u), self.inverse), wanted.base)
        rows = fixed.value[d:].at[self.rows].set(-u, mode="drop")
        duals = jnp.concatenate([pull + operator.transposed_times((self.rows, u)), rows])

        def exactly(exact: Exact) -> tuple[Estimate, Estimate]:
            system = System(operator, 0, self.rows, self.columns, self.inverse.T, False)
            u, columns = system.refined(exact, Split.of(-rows), fixed.take(slice(d)).doubled)
            return columns, Estimate(-u.value, u.error)

        return _refined_exactly(problem, duals, exactly)


def _refined_exactly(
    problem: Problem, solved: Vector, exactly: Callable[[Exact], tuple[Estimate, Estimate]]
) -> Estimate:
    """Beside huge entries the columns and the rows are solved again. That changes no derivative."""
    if problem.exact is None:
        return Estimate(solved, jnp.zeros_like(solved))
    exact = problem.exact

    def joined() -> Estimate:
        return jax.tree.map(jnp.append, *exactly(exact))

    value, error = jax.lax.stop_gradient(when(any_lane(exact.is_needed), joined))
    value += solved - jax.lax.stop_gradient(solved)
    return Estimate(jnp.where(exact.is_needed, value, solved), jnp.where(exact.is_needed, error, 0))


def with_basis(
    problem: Problem, positions: Positions, size: int | None, use: Callable[[Basis], Result]
) -> Result:
    """`use` of a general problem's basis, freshly inverted in so many slots, or in enough."""

    def at(size: int) -> Callable[[], Result]:
        return lambda: use(Basis.factored(problem, positions, size))

    few, every = basis_sizes(problem)
    if size is not None or few == every:
        return at(size or every)()
    return jax.lax.cond(any_lane(_active_columns(problem, positions) > few), at(every), at(few))


def basis_sizes(problem: Problem) -> tuple[int, int]:
    """A general problem's slots while most columns are inactive, and otherwise."""
    rank = min(problem.operator.shape)
    return rank // 4 if routes.is_large_basis(rank) else rank, rank


def basis_size(problem: Problem, positions: Positions) -> int | None:
    """The one of those that this basis needs. The host knows, and so need not compile both."""
    few, every = basis_sizes(problem)
    if few == every:
        return every
    if is_traced(problem, positions):
        return None
    return few if _active_columns(problem, positions) <= few else every


def _active_columns(problem: Problem, positions: Positions) -> Index:
    """Their number. Of concrete costs, only the flags come to the host."""
    is_box, positions = fetched((problem.costs.is_box, positions))
    is_basic = problem.costs.replace(is_box=is_box).is_basic(positions)
    return is_basic[: problem.operator.shape[1]].sum(dtype="int32")


class _Affine(NamedTuple):
    """`base + λ rate`, with the parts kept apart so that their sum can be compensated."""

    base: Vector
    rate: Vector
    lam: Scalar

    @property
    def value(self) -> Vector:
        return self.base + self.lam * self.rate

    @property
    def split(self) -> Split:
        weights = jnp.stack([jnp.ones_like(self.lam), self.lam])
        return split_sum(weights, jnp.stack([self.base, self.rate]))

    @property
    def doubled(self) -> Split:
        return Split.of(self.base).plus(Split.of(self.rate).times(self.lam))

    def take(self, indices: Indices | slice) -> "_Affine":
        base, rate = (part.at[indices].get(mode="clip") for part in (self.base, self.rate))
        return _Affine(base, rate, self.lam)


def _pins(costs: Costs, positions: Positions, lam: Scalar, *, of_basic: bool) -> _Affine:
    """The duals of the basic variables, or the values of the others, and zeros for the rest."""
    fixed = costs.is_basic(positions) == of_basic
    base, rate = (jnp.where(fixed, pinned(t, positions), 0) for t in (costs.base, costs.rate))
    return _Affine(base, rate, lam)


def _whole(vector: Vector) -> Term:
    return jnp.arange(len(vector), dtype=jnp.int32), vector


def refined(correction: Callable[[Vector], Vector], like: Vector) -> Vector:
    """Iterative refinement from zero, which also makes the derivatives exact."""
    return jax.lax.fori_loop(0, REFINEMENTS, lambda _, x: x + correction(x), jnp.zeros_like(like))


def following(last: Basis, is_same_problem: Flag, problem: Problem, positions: Positions) -> Basis:
    """The basis at these `positions`. It is an update of the `last`, if that is quick and sound."""
    capacity, d = len(last.columns), problem.operator.shape[1]

    def afresh() -> Basis:
        return Basis.factored(problem, positions, capacity, sparse=True)

    if capacity <= 2 * SMALL:
        return afresh()
    is_basic = problem.costs.is_basic(positions)
    wanted = is_basic[:d], ~is_basic[d:]
    pairs = list(zip(wanted, last.slots, strict=True))
    arriving = [mask.at[slots].set(False, mode="drop") for mask, slots in pairs]
    freed = jnp.stack([~jnp.take(mask, slots, fill_value=True) for mask, slots in pairs])
    entering = jnp.sum(arriving[0], dtype=jnp.int32) + jnp.sum(freed[1], dtype=jnp.int32)
    is_neighbour = is_same_problem & (entering <= 1) & (jnp.sum(wanted[0], dtype=jnp.int32) > FEW)
    if problem.exact is not None:  # the test of an update is blind beside a huge entry
        is_neighbour &= ~problem.exact.is_needed

    def updated() -> tuple[Basis, Flag]:
        basis = _exchanged(last, problem, arriving, freed)
        return basis, _is_sound(basis, problem)

    basis, is_sound = jax.lax.cond(is_neighbour, updated, lambda: (last, jnp.array(False)))
    return jax.lax.cond(is_sound, lambda: basis, afresh)


def _exchanged(basis: Basis, problem: Problem, arriving: list[Flag], freed: Flag) -> Basis:
    """Each pair is for the columns and then the rows. No more than one variable enters."""
    operator, (slots, inverse) = problem.operator, basis
    new = jnp.stack([jnp.argmax(mask) for mask in arriving]).astype(jnp.int32)[:, None]
    is_new = jnp.stack([jnp.any(mask) for mask in arriving])[:, None]
    weights, units = is_new.astype(inverse.dtype), freed.astype(inverse.dtype)
    in_row = operator.transposed_times((new[1], weights[1]), at=basis.columns)
    # How the active columns move with what enters, and what leaves with the tight rows.
    column = dot(inverse, units[1] - operator.times((new[0], weights[0]), at=basis.rows))
    row = dot(units[0] + in_row, inverse)
    element = dot(units[0] + in_row, column) + operator.block(new[1], new[0])[0, 0] * weights.prod()

    free = jnp.argmax(freed | (slots == EMPTY), axis=1).astype(jnp.int32)
    filled = is_new & (jnp.arange(slots.shape[1], dtype=jnp.int32)[None, :] == free[:, None])
    column, row = jnp.where(filled, 1, jnp.where(freed, 0, jnp.stack([column, -row])))
    column /= jnp.where(element == 0, 1, element)
    column, row, *keeps = materialised(jnp.stack([column, row, *(1 - units)]))
    inverse = inverse * jnp.outer(*keeps) + jnp.outer(column, row)
    return Basis(jnp.where(filled, new, jnp.where(freed, EMPTY, slots)), inverse)


def _is_sound(basis: Basis, problem: Problem) -> Flag:
    """Whether W undoes the product of the data with a vector that has no pattern."""
    dtype = basis.inverse.dtype
    numbers = np.random.default_rng(0).uniform(-1, 1, len(basis.columns)).astype(dtype)
    probe = jnp.where(basis.columns == EMPTY, 0, numbers)
    image = problem.operator.times((basis.columns, probe), at=basis.rows)
    return largest(dot(basis.inverse, image) - probe) < tolerances(dtype).eps ** UPDATE_ERROR
