"""The tableau A_B⁻¹A_N, held in full or as the inverse of its small core.

Basic variables live in the tableau's primal cells and non-basic ones in its dual cells.
"""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._xla.arrays import STATIC, Flag, Index, Scalar, Struct, dot, entry, select
from ..._xla.kernels import materialised, reduced
from ..problem.basis import EMPTY, Basis, first_indices
from ..problem.costs import Positions, Problem
from ..problem.huge.measures import Scaling, Scalings
from ..problem.operators import Gathered, Indices, Operator, Term, Vector, taken
from ..tolerances import tolerances


class Direction(NamedTuple):
    """How one side's cells change when a variable of the other side moves by one.

    Its size is a scalar, unless it has been measured again in other scalings, for each cell.
    """

    change: Float[Array, " cells"]
    size: Scalar  # the size of the numbers that were summed
    residual: Scalar  # the error seen in entries whose true value is known
    rescaled: tuple[tuple[Vector, Vector], ...] = ()  # those two for each cell, in each scaling


class Exchange(NamedTuple):
    """The cells that two variables leave, the cells that they take, and the pivot element."""

    leaving: Index
    entering: Index
    primal_cell: Index
    dual_cell: Index
    reciprocal: Scalar  # one over the pivot element
    # The variables that leave and enter. A full tableau looks them up before its update, since
    # XLA would copy a list that is both read and updated.
    variables: tuple[Index, Index] | None = None

    def only_if(self, condition: Flag) -> "Exchange":
        """This exchange if the `condition` holds, and otherwise one that touches no cell."""
        nowhere = jnp.int32(-1)
        idle = Exchange(
            nowhere, nowhere, nowhere, nowhere, jnp.zeros_like(self.reciprocal), self.variables
        )
        return select(condition, self, idle)


class Reduced(Struct):
    """Theorem 3.5 put to work: only W is kept, and products with M give the rest.

    The primal cells are the m rows, then the column slots. The dual cells are the d columns,
    then the row slots. Cells of tight rows, active columns and free slots are vacant.
    """

    basis: Basis
    shape: tuple[int, int] = field(metadata=STATIC)
    gathered: tuple[Array, Array] | None = None  # the operator's data for each slot

    @classmethod
    def of(cls, problem: Problem, basis: Basis, keeps_data: bool) -> Self:
        data = problem.operator.data_by_slot() if keeps_data else None
        if data is None:
            return cls(basis, problem.operator.shape)
        columns, rows = (jnp.take(data, slots, axis=0, mode="clip") for slots in basis.slots)
        return cls(basis, problem.operator.shape, (columns, rows))

    def _slots(self) -> tuple[Indices | Gathered, Indices | Gathered]:
        columns, rows = self.basis.columns, self.basis.rows
        if self.gathered is None:
            return columns, rows
        return Gathered(columns, self.gathered[0]), Gathered(rows, self.gathered[1])

    @property
    def capacity(self) -> int:
        return len(self.basis.columns)

    def basic(self) -> Int[Array, " cells"]:
        m, d = self.shape
        return jnp.concatenate([d + jnp.arange(m, dtype=jnp.int32), self.basis.columns])

    def nonbasic(self) -> Int[Array, " cells"]:
        d = self.shape[1]
        return jnp.concatenate([jnp.arange(d, dtype=jnp.int32), d + self.basis.rows])

    def row(self, operator: Operator, leaving: Index, scalings: Scalings = ()) -> Direction:
        """Δz_N."""
        (columns, rows), inverse = self._slots(), self.basis.inverse
        own, unit = self._decode(leaving, self.shape[0])
        times = operator.transposed_times
        guess, correction = _refined(
            lambda *sofar: -dot(times(*sofar, own, at=columns) + unit, inverse), rows, operator
        )
        change = -times((rows, guess), own, correction=correction)
        parts = [_split(scaling, self.shape[1])[::-1] for scaling in scalings]
        return _direction(change, guess + correction, self.basis.slots[::-1], unit, parts)

    def rows(self, operator: Operator, weights: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """The sum of each basic cell's `row` times its weight, in one pass over M.

        It is not refined, since it only steers the choice of later pivots.
        """
        (m, d), (columns, rows) = self.shape, self.basis.slots
        zeros = jnp.zeros((1, d), weights.dtype)
        pushes = operator.images((None, zeros), (None, weights[None, :m]))[1][:, 0]
        tight = -dot(pushes.at[columns].get(mode="clip") + weights[m:], self.basis.inverse)
        return jnp.concatenate([-pushes - operator.transposed_times((rows, tight)), tight])

    def column(self, operator: Operator, entering: Index, scalings: Scalings = ()) -> Direction:
        """Δx_B."""
        (columns, rows), inverse = self._slots(), self.basis.inverse
        own, unit = self._decode(entering, self.shape[1])
        times = operator.times
        guess, correction = _refined(
            lambda *sofar: dot(inverse, unit - times(*sofar, own, at=rows)), columns, operator
        )
        change = times((columns, guess), own, correction=correction)
        parts = [_split(scaling, self.shape[1]) for scaling in scalings]
        return _direction(change, guess + correction, self.basis.slots, unit, parts)

    def _decode(self, cell: Index, natural: int) -> tuple[Term, Vector]:
        """A cell as a unit vector, split into its part before the slots and its part in them."""
        slots, dtype = jnp.arange(self.capacity, dtype=jnp.int32), self.basis.inverse.dtype
        own = cell[None], (cell < natural)[None].astype(dtype)
        return own, (slots == cell - natural).astype(dtype)

    def proposal(
        self, leaving: Index, entering: Index, element: Scalar, max_active: Index
    ) -> tuple[Exchange, Flag]:
        """The exchange of two cells, and whether there is room."""
        m, d = self.shape
        places = jnp.arange(1, self.capacity + 1, dtype=element.dtype)
        *last_free, active = reduced(
            maxima=[jnp.where(slots == EMPTY, places, 0) for slots in self.basis.slots],
            sums=[(self.basis.columns != EMPTY).astype(element.dtype)],
        )
        free = [place.astype(jnp.int32) - 1 for place in last_free]
        is_row, is_column = leaving < m, entering < d
        primal = jnp.where(is_row, m + free[0], leaving)
        dual = jnp.where(is_column, d + free[1], entering)
        primal = jnp.where(is_column, primal, entry(self.basis.rows, entering - d))
        dual = jnp.where(is_row, dual, entry(self.basis.columns, leaving - m))
        has_room = ~(is_row & is_column) | (active.astype(jnp.int32) < max_active)
        return Exchange(leaving, entering, primal, dual, 1 / element), has_room

    def exchanged(
        self, operator: Operator, pivot: Exchange, column: Vector, row: Vector
    ) -> "Reduced":
        """Grow, shrink, swap a row or swap a column: all are one masked rank-one update."""
        m, d = self.shape
        slots = jax.lax.broadcasted_iota(jnp.int32, self.basis.slots.shape, 1)
        of_columns = jax.lax.broadcasted_iota(jnp.int32, self.basis.slots.shape, 0) == 0
        freed = slots == jnp.where(of_columns, pivot.leaving - m, pivot.entering - d)
        filled = slots == jnp.where(of_columns, pivot.primal_cell - m, pivot.dual_cell - d)
        factors = jnp.where(of_columns, column[None, m:], row[None, d:])
        u, rho = jnp.where(filled, 1, jnp.where(freed, 0, factors))
        inverse = _rank_one(self.basis.inverse, freed[0], freed[1], u, rho, pivot.reciprocal)
        arriving = jnp.where(of_columns, pivot.entering, pivot.leaving)
        indices = jnp.where(filled, arriving, jnp.where(freed, EMPTY, self.basis.slots))
        gathered, data = self.gathered, operator.data_by_slot()
        if gathered is not None and data is not None:
            gathered = (
                _regathered(gathered[0], data, indices[0], pivot.primal_cell - m),
                _regathered(gathered[1], data, indices[1], pivot.dual_cell - d),
            )
        return Reduced(Basis(indices, inverse), self.shape, gathered)


def _regathered(rows: Array, data: Array, indices: Indices, slot: Index) -> Array:
    """One row afresh. If no slot was taken, the first is written again, which changes nothing."""
    slot = jnp.maximum(slot, 0)
    row = jax.lax.dynamic_index_in_dim(data, entry(indices, slot), allow_negative_indices=False)
    return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)


def _refined(
    solve: Callable[..., Vector], slots: Indices | Gathered, operator: Operator
) -> tuple[Vector, Vector]:
    """A solve, and the last correction to it, which removes the error of a large W."""
    guess = solve()
    for _ in range(tolerances(guess.dtype).extra_solves if operator.is_ill_conditioned else 0):
        guess += solve((slots, guess))
    return guess, solve((slots, guess))


def _rank_one(
    matrix: Float[Array, "rows columns"],
    cleared_row: Bool[Array, " rows"],
    cleared_column: Bool[Array, " columns"],
    u: Vector,
    rho: Vector,
    reciprocal: Scalar,
) -> Float[Array, "rows columns"]:
    rho, keeps = materialised(jnp.stack([rho, (~cleared_column).astype(rho.dtype)]))
    kept = jnp.where(cleared_row[:, None] | (keeps == 0)[None, :], 0, matrix)
    return kept + jnp.outer(u * reciprocal, rho)


def _split(scaling: Scaling, columns: int) -> tuple[Scaling, Scaling]:
    return Scaling(*(a[:columns] for a in scaling)), Scaling(*(a[columns:] for a in scaling))


def _direction(
    product: Vector,
    solved: Vector,
    slots: Int[Array, "2 slots"],
    known: Vector,
    scalings: list[tuple[Scaling, Scaling]],
) -> Direction:
    """What was `solved` for belongs to the first `slots`. The `product` is `known` at the second.

    Each scaling has a part for the variables that the first name, and one for the second.
    """
    solved_at, known_at = slots
    error = jnp.where(known_at == EMPTY, 0, product.at[known_at].get(mode="clip") - known)
    in_slots = [taken(first.sizes, solved_at) for first, _ in scalings]
    errors = [error / taken(second.sizes, known_at) for _, second in scalings]
    size, residual, *others = reduced(
        [jnp.abs(a) for a in (solved, error, *(solved / sizes for sizes in in_slots), *errors)]
    )
    cells = [
        jnp.concatenate([second.sizes * second.shares, sizes])
        for (_, second), sizes in zip(scalings, in_slots, strict=True)
    ]
    rescaled = tuple(
        (sizes * others[i], sizes * others[len(cells) + i]) for i, sizes in enumerate(cells)
    )
    return Direction(jnp.concatenate([product, solved]), jnp.maximum(size, 1), residual, rescaled)


class Full(NamedTuple):
    """The paper's dictionary: the derivative of each basic value in each non-basic one."""

    entries: Float[Array, "m d"]
    basic_variables: Int[Array, " m"]
    nonbasic_variables: Int[Array, " d"]

    @classmethod
    def of(cls, problem: Problem, positions: Positions, basis: Basis) -> Self:
        """The Schur complement of M[E, A] in M, bordered by W."""
        operator, (m, d) = problem.operator, problem.operator.shape
        is_basic = problem.costs.is_basic(positions)
        basic, nonbasic = first_indices(is_basic, m), first_indices(~is_basic, d)
        is_row, is_column = (basic >= d)[:, None], (nonbasic < d)[None, :]
        rows, dtype = jnp.maximum(basic - d, 0), basis.inverse.dtype
        in_slot = (basic[:, None] == basis.columns[None, :]).astype(dtype)
        left = jnp.where(is_row, operator.block(rows, basis.columns), in_slot)
        in_slot = (basis.rows[:, None] == nonbasic[None, :] - d).astype(dtype)
        right = jnp.where(is_column, -operator.block(basis.rows, nonbasic), in_slot)
        direct = jnp.where(is_row & is_column, operator.block(rows, nonbasic), 0)
        return cls(direct + dot(left, dot(basis.inverse, right)), basic, nonbasic)

    def basic(self) -> Int[Array, " m"]:
        return self.basic_variables

    def nonbasic(self) -> Int[Array, " d"]:
        return self.nonbasic_variables

    # Products, not slices: XLA copies a carried matrix that is both sliced and updated.
    def row(self, operator: Operator, leaving: Index, scalings: Scalings = ()) -> Direction:
        """Δz_N."""
        return _measured(-dot(self._unit(leaving, 0), self.entries), self.nonbasic(), scalings)

    def column(self, operator: Operator, entering: Index, scalings: Scalings = ()) -> Direction:
        """Δx_B."""
        return _measured(dot(self.entries, self._unit(entering, 1)), self.basic(), scalings)

    def _unit(self, cell: Index, axis: int) -> Vector:
        cells = jnp.arange(self.entries.shape[axis], dtype=jnp.int32)
        return (cells == cell).astype(self.entries.dtype)

    def proposal(
        self, leaving: Index, entering: Index, element: Scalar, max_active: Index
    ) -> tuple[Exchange, Flag]:
        """The two variables trade cells, so there is always room."""
        variables = entry(self.basic_variables, leaving), entry(self.nonbasic_variables, entering)
        return Exchange(leaving, entering, leaving, entering, 1 / element, variables), jnp.array(
            True
        )

    def exchanged(self, operator: Operator, pivot: Exchange, column: Vector, row: Vector) -> "Full":
        in_row, in_column = self._unit(pivot.leaving, 0) > 0, self._unit(pivot.entering, 1) > 0
        u, rho = jnp.where(in_row, 1, column), jnp.where(in_column, 1, row)
        basic, nonbasic = self.basic_variables, self.nonbasic_variables
        assert pivot.variables is not None
        leaving, entering = pivot.variables
        return Full(
            _rank_one(self.entries, in_row, in_column, u, rho, pivot.reciprocal),
            jnp.where(in_row, entering, basic),
            jnp.where(in_column, leaving, nonbasic),
        )


def _measured(change: Vector, variables: Int[Array, " cells"], scalings: Scalings) -> Direction:
    """No entry is known here, so assume a moderate error, short of what forces a rebuild."""
    cells = [taken(s.sizes, variables) for s in scalings]
    share = tolerances(change.dtype).eps ** 0.85
    size, *others = reduced([jnp.abs(a) for a in (change, *(change / sizes for sizes in cells))])
    size, rescaled = jnp.maximum(size, 1), map(jnp.multiply, cells, others)
    return Direction(change, size, size * share, tuple((a, a * share) for a in rescaled))


Tableau = Reduced | Full
