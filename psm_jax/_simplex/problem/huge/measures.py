"""How large each error of a basis may be, and how large it is.

A norm of the whole solution bounds the terms of every variable, since no entry of M exceeds 1. But
if one entry of the data is huge, that bound is huge for all of them. Two more bounds then tell them
apart: the same norm in the units of the bulk, and each variable's own terms.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._xla.arrays import Flag, Index, Scalar, dot, largest
from ...._xla.kernels import reduced
from ...._xla.lanes import any_lane, when
from ...tolerances import tolerances
from ..basis import Basis, Point
from ..costs import Costs, Flags, Positions, Problem, slacks
from ..operators import Dense, Vector, taken
from .bulk import HEAVY

TIE_SHARE = 1 / 8  # of the violation that a variable is allowed
ROUNDINGS = 16  # of a sum with twice the digits

TermSizes = Float[Array, " variables"]


def norm(values: Vector) -> Scalar:
    """The Euclidean norm, or the sum of the magnitudes if the squares overflow."""
    squares, total = reduced([], [values**2, jnp.abs(values)])
    return jnp.minimum(jnp.sqrt(squares), total)


def of_values(problem: Problem, values: Vector, basis: Basis | None = None) -> TermSizes | None:
    """The tighter of those two bounds. With a `basis`, x has the error of solving for it."""
    bulk, operator, d = problem.bulk, problem.operator, problem.operator.shape[1]
    if bulk is None:
        return None
    assert isinstance(operator, Dense)
    x, columns = jnp.abs(values[:d]), jnp.full(d, jnp.inf, values.dtype)
    if basis is not None:
        solved = _solved_terms(problem, basis, x, bulk.floors[d:])
        columns = columns.at[basis.columns].set(solved, mode="drop")
        x = x.at[basis.columns].max(solved, mode="drop")
    rows = jnp.sum(abs(operator.matrix * x[None, :]), axis=1) + abs(operator.offset)
    own = jnp.concatenate([columns, rows + bulk.floors[d:]])
    whole = norm(values[:d] / bulk.units[:d]) + bulk.primal
    shares = jnp.maximum(bulk.shares, tolerances(values.dtype).compensation)
    in_bulk = whole * bulk.units * shares
    return jnp.minimum(own, in_bulk + jnp.abs(values) + jnp.pad(bulk.floors[d:], (d, 0)))


def _solved_terms(problem: Problem, basis: Basis, x: Vector, floors: Vector | float = 0) -> Vector:
    """Skeel's |W|(|M||x| + |b|), of which a rounding is the error of a solve for x."""
    operator = problem.operator
    assert isinstance(operator, Dense)
    rest = taken(abs(operator.offset) + floors, basis.rows)
    return dot(abs(basis.inverse), dot(abs(taken(operator.matrix, basis.rows)), abs(x)) + rest)


def of_duals(problem: Problem, duals: Vector, basis: Basis | None = None) -> TermSizes | None:
    """The same for the duals, where it is those of the tight rows that are solved for."""
    bulk, operator, d = problem.bulk, problem.operator, problem.operator.shape[1]
    if bulk is None:
        return None
    assert isinstance(operator, Dense)
    z = jnp.abs(duals[d:])
    columns, rows = column_terms(operator, z) + bulk.floors[:d], jnp.full_like(z, jnp.inf)
    if basis is not None:
        solved = dot(columns.at[basis.columns].get(mode="clip"), jnp.abs(basis.inverse))
        rows = rows.at[basis.rows].set(solved, mode="drop")
        columns += dot(solved, jnp.abs(jnp.take(operator.matrix, basis.rows, 0, mode="clip")))
    shares = jnp.maximum(bulk.shares[d:], tolerances(duals.dtype).compensation)
    whole = jnp.maximum(norm(z * bulk.units[d:] * shares), bulk.dual)
    in_bulk = whole / bulk.units + jnp.abs(duals) + jnp.pad(bulk.floors[:d], (0, len(z)))
    return jnp.minimum(jnp.concatenate([columns, rows]), in_bulk)


def coefficient_sizes(
    problem: Problem, basis: Basis, positions: Positions, lam: Scalar, values: Vector, size: Scalar
) -> TermSizes:
    """The sizes, at most that one, beside which a coefficient that is read may be a rounding."""
    own, exact = of_values(problem, values, basis), problem.exact
    sizes = size if own is None else jnp.minimum(size, own)
    if exact is None:
        return sizes
    # With twice the digits, only the data and λ are rounded.
    plain = problem.replace(exact=None)
    rates = when(any_lane(exact.is_needed), lambda: basis.rates(plain, positions).values)
    rounded = HEAVY * (lam * abs(rates) + (0 if problem.bulk is None else problem.bulk.primal))
    measured = jnp.minimum(sizes, rounded + tolerances(lam.dtype).eps * sizes)
    return jnp.where(exact.is_needed, measured, sizes)


def column_terms(operator: Dense, z: Vector) -> Vector:
    """|M|ᵀ|z|."""
    return jnp.sum(jnp.abs(operator.matrix * z[:, None]), axis=0)


class Magnitude(NamedTuple):
    """Rounding error in a row grows with x, and in a column's dual with the rows' duals z."""

    norm: Scalar  # of x, or of z
    common: Scalar  # a bound on the terms of every variable
    own: TermSizes | None  # another for each one, if the problem has a bulk

    @classmethod
    def primal(cls, problem: Problem, basis: Basis, is_basic: Flags, values: Vector) -> Self:
        d = problem.operator.shape[1]
        x, own = norm(values[:d]), of_values(problem, values, basis)
        (offset,) = reduced([jnp.where(is_basic[d:], 0, abs(problem.operator.offset))])
        return cls(x, jnp.maximum(x + offset, problem.floors.primal), own)

    @classmethod
    def dual(cls, problem: Problem, basis: Basis, duals: Vector) -> Self:
        z = norm(duals[problem.operator.shape[1] :])
        return cls(z, jnp.maximum(z, problem.floors.dual), of_duals(problem, duals, basis))

    @property
    def sizes(self) -> Float[Array, "#variables"]:
        return self.common if self.own is None else jnp.minimum(self.common, self.own)


Sides = tuple[Magnitude, Magnitude]


def allowance(problem: Problem, lam: Scalar, point: Point, sides: Sides) -> Point:
    """The violations that cost no more than the error that is promised.

    One costs its size times the distance that the variable's other coordinate could then move. Off
    the middle segment that is the middle's width. On it, a violation moves the nearer end, and
    changes the objective by no larger a share than that end. Where that bounds nothing, as at λ = 0
    or at the flat side of a hinge, the span does.
    """
    exact, d, (_, lower, upper) = problem.exact, problem.operator.shape[1], problem.costs.at(lam)
    if exact is None:
        return Point(*jnp.full(2, jnp.inf, lam.dtype))
    terms = abs(point.values * point.duals)
    objective = at_stake = problem.floors.objective
    if problem.primal_moves:  # a huge loss that no fit can lower says nothing of accuracy
        objective, at_stake = objective + jnp.sum(terms[:d]), jnp.sum(terms[d:])

    def allowed(is_on_middle: Flags, own: Vector, other: Magnitude) -> TermSizes:
        end = jnp.where(own - lower < upper - own, -lower, upper)
        width = jnp.where(is_on_middle, 2 * end, at_stake / (upper - lower))
        each = jnp.fmax(width, objective / jnp.maximum(exact.span, other.common))
        if problem.is_general:  # its bounds may be far, and are not about zero
            each = jnp.full_like(terms, objective / other.common)
        return jnp.where(exact.is_needed, tolerances(lam.dtype).objective * each, jnp.inf)

    is_box = problem.costs.is_box
    return Point(allowed(is_box, point.values, sides[1]), allowed(~is_box, point.duals, sides[0]))


class Doubts(NamedTuple):
    """By how much each slack may be less than it was measured, and than a pivot will make it."""

    measured: TermSizes
    pivoted: TermSizes
    has_converged: Flag  # if not, the last correction is no bound on the error

    @classmethod
    def of(
        cls, problem: Problem, basis: Basis, is_basic: Flags, x: Vector, errors: Point, sides: Sides
    ) -> Self:
        assert problem.exact is not None
        (primal, dual), d, tol = sides, len(x), tolerances(x.dtype)
        rounding = tol.eps * jnp.where(is_basic, primal.sizes, jnp.minimum(dual.sizes, dual.norm))
        measured = jnp.where(is_basic, *errors) + ROUNDINGS * tol.eps * rounding
        has_converged = largest(errors.values[:d]) <= tol.violation * primal.common
        has_converged &= largest(errors.duals[d:]) <= tol.violation * dual.common
        if problem.bulk is not None:  # if a solve has no digits, another W may not converge
            most = jnp.maximum(primal.common, 1) / ROUNDINGS
            has_converged &= tol.eps * largest(_solved_terms(problem, basis, x)) <= most
        measured = jnp.where(problem.exact.is_needed, measured, 0)
        return cls(measured, measured + rounding, has_converged)


class Scaling(NamedTuple):
    """The size that each variable's value, or its dual, is taken to have."""

    sizes: TermSizes
    shares: TermSizes  # of the tolerances that follow from them


Scalings = tuple[Scaling, ...]


class Guide(NamedTuple):
    """What the pivots after a rebuild must know of huge entries."""

    tolerances: tuple[TermSizes, TermSizes] | None = None  # of each variable's value, and its dual
    scalings: tuple[Scalings, Scalings] = (), ()  # of each side: by own terms, then by the bulk

    @classmethod
    def of(cls, problem: Problem, sides: Sides, ties: Point, allowed: Point) -> Self:
        """The `ties` are shares of each side's sizes."""
        (x, z), bulk, most = sides, problem.bulk, [TIE_SHARE * each for each in allowed]
        if bulk is None or x.own is None or z.own is None:
            return cls(None if problem.exact is None else (most[0], most[1]))
        ones, heavy = jnp.ones_like(x.own), tolerances(x.own.dtype).heavy_row
        primal = Scaling(x.own, ones), Scaling(bulk.units, jnp.maximum(bulk.shares, heavy))
        dual = Scaling(z.own, ones), Scaling(1 / bulk.units, ones)
        own = jnp.minimum(ties.values * x.own, most[0]), jnp.minimum(ties.duals * z.own, most[1])
        return cls(own, (primal, dual))


def is_true_ray(
    problem: Problem, basis: Basis, positions: Positions, trigger: Index, is_upper: Flag
) -> Flag:
    """Whether nothing blocks the trigger's way round that corner, also with twice the digits."""
    assert problem.exact is not None
    costs, is_basic = problem.costs, problem.costs.is_basic(positions)
    zeros, tol = jnp.zeros_like(costs.rate), tolerances(costs.rate.dtype)
    step = zeros.at[:, trigger].set(jnp.where(is_upper, 1, -1))
    along = problem.replace(costs=Costs(costs.is_box, step, zeros)), positions, zeros[0, 0]
    values = basis.solved_values(*along, with_target=False) if problem.dual_moves else zeros[:2]
    duals = basis.solved_duals(*along) if problem.primal_moves else zeros[:2]
    change, error = (jnp.where(is_basic, *pair) for pair in zip(values, duals, strict=True))
    size = jnp.maximum(largest(change), 1)
    speeds = (error + tol.eps**2 * size)[None, :] - slacks(zeros, positions, change)
    ends = jnp.stack(costs.corners(positions)), slacks(costs.base, positions, zeros[0]) < jnp.inf
    may_block = ends[0] & ends[1] & (is_basic != is_basic[trigger])[None, :]
    return ~jnp.any(may_block & ~(speeds * problem.exact.span <= tol.objective * size))
