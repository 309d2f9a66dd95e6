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
Pair = Float[Array, "2 variables"]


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


def _allowed(
    problem: Problem,
    lam: Scalar,
    is_on_middle: Flags,
    own: Vector,
    other: Magnitude,
    terms: Vector | None = None,
) -> TermSizes:
    """The violations of one side that cost no more than the error that is promised.

    One costs its size times the distance that the variable's other coordinate could then move. Off
    the middle segment that is the middle's width. On it, a violation moves the nearer end, and
    changes the objective by no larger a share than that end. Where that bounds nothing, as at λ = 0
    or at the flat side of a hinge, the span does.
    """
    exact, d, (_, lower, upper) = problem.exact, problem.operator.shape[1], problem.costs.at(lam)
    if exact is None:
        return jnp.full_like(lam, jnp.inf)
    objective = at_stake = problem.floors.objective
    # A huge loss that no fit can lower says nothing of accuracy.
    if terms is not None and problem.primal_moves:
        objective, at_stake = objective + jnp.sum(terms[:d]), jnp.sum(terms[d:])
    end = jnp.where(own - lower < upper - own, -lower, upper)
    width = jnp.where(is_on_middle, 2 * end, at_stake / (upper - lower))
    each = jnp.fmax(width, objective / jnp.maximum(exact.span, other.common))
    if problem.is_general:  # its bounds may be far, and are not about zero
        each = jnp.full_like(own, objective / other.common)
    return jnp.where(exact.is_needed, tolerances(lam.dtype).objective * each, jnp.inf)


def kink_ties(problem: Problem, lam: Scalar, values: Vector, x: Magnitude) -> TermSizes:
    """How far a value may lie across its kink, and still count as on its old side."""
    tol, most = tolerances(lam.dtype), _allowed(problem, lam, problem.costs.is_box, values, x)
    return jnp.minimum((tol.slack * tol.violation) ** 0.5 * x.sizes, TIE_SHARE * most)


class Measured(NamedTuple):
    """A basis, and what twice the digits say of it. Unless they are needed, they say nothing."""

    problem: Problem
    is_basic: Flags
    point: Point
    sides: Sides
    is_needed: Flag | bool = False
    doubts: TermSizes | float = 0.0  # by how much each slack may be less than it seems
    rounding: TermSizes | float = 0.0  # and by how much more once a pivot has changed it
    has_converged: Flag | bool = True  # if not, the last correction is no bound on the error

    @classmethod
    def of(
        cls,
        problem: Problem,
        basis: Basis,
        is_basic: Flags,
        point: Point,
        errors: Point,
        sides: Sides,
    ) -> Self:
        if problem.exact is None:
            return cls(problem, is_basic, point, sides)
        (primal, dual), d, tol = sides, problem.operator.shape[1], tolerances(point.values.dtype)
        rounding = tol.eps * jnp.where(is_basic, primal.sizes, jnp.minimum(dual.sizes, dual.norm))
        doubts = jnp.where(is_basic, *errors) + ROUNDINGS * tol.eps * rounding
        has_converged = largest(errors.values[:d]) <= tol.violation * primal.common
        has_converged &= largest(errors.duals[d:]) <= tol.violation * dual.common
        if problem.bulk is not None:  # if a solve has no digits, another W may not converge
            terms = largest(_solved_terms(problem, basis, point.values[:d]))
            has_converged &= tol.eps * terms <= jnp.maximum(primal.common, 1) / ROUNDINGS
        is_needed = problem.exact.is_needed
        doubts = jnp.where(is_needed, doubts, 0)
        return cls(problem, is_basic, point, sides, is_needed, doubts, rounding, has_converged)

    def allowed(self, lam: Scalar) -> Point:
        """The violation that each value, and each dual, may have at this λ."""
        (values, duals), (x, z), is_box = self.point, self.sides, self.problem.costs.is_box
        terms = abs(values * duals)
        return Point(
            _allowed(self.problem, lam, is_box, values, z, terms),
            _allowed(self.problem, lam, ~is_box, duals, x, terms),
        )

    def verdict(
        self, lam: Scalar, top: Scalar, slack: Pair, rate: Pair, violation: Vector
    ) -> tuple[Flag, Flag]:
        """Whether the basis is optimal from `lam` to `top`, and whether one pivot may spoil that.

        A knot that was in doubt may have begun the basis too soon, which only its top shows.
        """
        if self.problem.exact is None:
            return jnp.array(True), jnp.array(False)
        most = jnp.where(self.is_basic, *self.allowed(lam))
        leeway = tolerances(lam.dtype).violation * jnp.maximum(*jnp.abs(rate))
        is_within = jnp.all(violation <= most + lam * leeway) & self.has_converged
        if not self.problem.is_fixed:
            is_within &= jnp.all(jnp.maximum(*((lam - top) * rate - slack)) <= most + top * leeway)
        return is_within, jnp.any((self.doubts + self.rounding > most) & (violation > -jnp.inf))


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
