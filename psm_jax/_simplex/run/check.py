"""Whether a basis that has been solved from the data is optimal, as far as rounding can tell."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Flag, Scalar, largest
from ..._xla.kernels import reduced
from ..pivot.dictionary import Pair
from ..problem.basis import EMPTY, Basis, Point
from ..problem.bulk import HEAVY
from ..problem.costs import Flags, Problem, has_lost_digits
from ..problem.operators import Dense, Vector
from ..problem.sizes import TermSizes, norm, row_terms
from ..tolerances import tolerances

# How much the price of a row's bound counts towards the size of the objective. Without any,
# an objective that starts from zero could never be accurate relative to itself.
BOUND_SHARE = 0.05
MAX_BOUND_ERROR = 2e-4  # the largest error, as a share of the narrowest constraint's width
UNRESOLVED = 4  # a box or a slack that is narrower than so many of its errors is lost in them
RESOLUTION = 10  # a dual only steers the objective, so it may be this much less accurate
TOP = 2**-10  # a scaled λ that is still near the first knot, which is about 1

PerVariable = Float[Array, "#variables"]


class Magnitude(NamedTuple):
    """Rounding error in a row grows with x, and in a column's dual with the rows' duals z."""

    norm: Scalar  # of x, or of z
    common: Scalar  # a bound on the terms of every variable
    own: TermSizes | None  # another for each one, if the problem has a bulk

    @classmethod
    def primal(
        cls, problem: Problem, is_basic: Flags, values: Vector, own: TermSizes | None
    ) -> Self:
        d = problem.operator.shape[1]
        x = norm(values[:d])
        (offset,) = reduced([jnp.where(is_basic[d:], 0, abs(problem.operator.offset))])
        return cls(x, jnp.maximum(x + offset, problem.floors.primal), own)

    @classmethod
    def dual(cls, problem: Problem, duals: Vector, own: TermSizes | None) -> Self:
        z = norm(duals[problem.operator.shape[1] :])
        return cls(z, jnp.maximum(z, problem.floors.dual), own)

    @property
    def sizes(self) -> PerVariable:
        return self.common if self.own is None else jnp.minimum(self.common, self.own)

    @property
    def shares(self) -> PerVariable | float:
        """The `sizes` over the `common` one."""
        return (
            1.0
            if self.own is None
            else jnp.where(self.own < self.common, self.own / self.common, 1)
        )


def is_optimal(
    problem: Problem,
    basis: Basis,
    is_basic: Flags,
    lam: Scalar,
    point: Point,
    slack: Pair,
    errors: Point,
    sides: tuple[Magnitude, Magnitude],
    relaxation: Scalar,
    is_final: Flag | bool,
) -> Flag:
    """The `errors` are violations, or residuals. Only a basis that `is_final` must be accurate."""
    (primal, dual), tol = sides, tolerances(slack.dtype)
    is_column = jnp.arange(len(is_basic), dtype=jnp.int32) < problem.operator.shape[1]
    # Small violations are not enough: an ill-conditioned basis magnifies even the data's rounding.
    # An error in one side of a variable costs as much as its other side is large.
    # A basic row may turn out to be in conflict with the tight ones, so it has the full price.
    is_solved, is_near = is_basic == is_column, jnp.minimum(*slack) < tol.eps * primal.sizes
    prices = jnp.where(is_basic & ~is_column, 1, dual.shares)
    solved = jnp.where(is_solved | is_basic & is_near, primal.shares * prices, 0)
    values = jnp.abs(point.values)
    if problem.bulk is not None:  # a huge loss that no fit can lower says nothing of accuracy
        values = jnp.minimum(values, primal.sizes)
    terms = values * jnp.abs(point.duals)
    # A basis that is singular but for rounding has huge prices, which must not excuse its errors.
    bounds = BOUND_SHARE * jnp.minimum(terms, values * (tol.objective / tol.eps))
    terms = jnp.where(problem.costs.is_box & ~is_column, bounds, terms)
    maxima = [errors.values * prices, errors.duals * primal.shares]
    if problem.bulk is None:  # then all variables have one size, and the largest errors tell all
        (primal_error, dual_error, objective), solved = reduced(maxima, [terms]), jnp.ones_like(lam)
        is_feasible = primal_error <= tol.violation * primal.common
        is_feasible &= dual_error <= tol.violation * dual.common
    else:
        is_within = errors.values <= tol.violation * primal.sizes
        is_within &= errors.duals <= tol.violation * dual.sizes
        maxima += [_flags(~is_within, slack), solved.astype(slack.dtype)]
        primal_error, dual_error, is_violated, solved, objective = reduced(maxima, [terms])
        is_feasible = is_violated == 0
    primal_bound = primal_error + tol.eps * primal.common * solved
    if problem.bulk is not None and primal.own is not None:
        # A coefficient that is zero only within its error may take a heavy row anywhere.
        is_adrift = primal.own > HEAVY * jnp.maximum(primal.common, problem.bulk.primal)
        is_adrift &= is_basic & ~is_column & (jnp.minimum(*slack) < tol.eps * primal.own)
        primal_bound += tol.eps * largest(jnp.where(is_adrift, primal.own, 0))
    dual_bound = dual_error + tol.eps * dual.norm * solved
    price = dual.common if problem.dual_moves else dual.norm  # a loss charges for any error at all
    hidden = _hidden_price(problem, basis, is_basic, slack, relaxation * tol.slack * primal.sizes)
    hidden *= jnp.minimum(primal_bound, UNRESOLVED * tol.eps * primal.norm)
    objective_error = jnp.maximum(primal_bound * price, hidden) + dual_bound * primal.norm
    if problem.is_compensated:
        # Then violations of the size of a tie only come from storing x and z.
        ties = tol.slack * (primal.common * price + dual.common * primal.norm) * solved
        objective_error -= (1 - tol.compensation) * jnp.minimum(objective_error, ties)
        # No solve can bring back what was lost in computing b.
        lost = tol.eps * problem.floors.summands * dual.norm
        objective_error = jnp.maximum(objective_error, lost)
    is_accurate = objective_error <= tol.objective * (
        objective + _least_objective(problem, is_basic)
    )
    if not problem.dual_moves:
        is_accurate &= primal_bound <= MAX_BOUND_ERROR * problem.floors.bound
        # The huge entries alone decide the first segment, while λ is still of their size.
        is_at_top = (lam > TOP) & (jnp.sum(basis.columns != EMPTY) <= 1)
        is_accurate &= is_at_top | ~has_lost_digits(problem.floors.contrast.beside_lambda)
    if not problem.is_general:
        is_accurate &= _are_duals_resolved(
            problem, is_basic, point.duals, slack, errors.duals, dual
        )
        is_accurate &= _are_rows_resolved(
            problem, is_basic, point.values, slack, errors.values, primal
        )
    return (
        is_feasible
        & (is_accurate | jnp.logical_not(is_final))
        & jnp.isfinite(primal.common + dual.common)
    )


def _least_objective(problem: Problem, is_basic: Flags) -> Scalar:
    """The floor is that of ordinary targets. A fit through a huge one is so much coarser."""
    if problem.bulk is None or not problem.dual_moves:
        return problem.floors.objective
    d = problem.operator.shape[1]
    targets = jnp.where(is_basic[d:], 0, problem.operator.offset / problem.bulk.units[d:])
    return problem.floors.objective * jnp.maximum(largest(targets) / 2, 1)


def _flags(mask: Flags, like: Array) -> Vector:
    return mask.astype(like.dtype)


def _hidden_price(
    problem: Problem, basis: Basis, is_basic: Flags, slack: Pair, tolerance: PerVariable
) -> Scalar:
    """What an error in x may cost through knots that rounding hides, which z knows nothing of.

    A basic row whose whole box lies within rounding can break its bounds unseen. Mending that
    may take the dearest column, whose slope is about one, and as much of it as W magnifies.
    """
    if problem.dual_moves:
        return jnp.zeros((), slack.dtype)
    is_unresolved = is_basic & (jnp.maximum(*slack) < UNRESOLVED * tolerance)
    gain = largest(basis.inverse) if problem.operator.is_ill_conditioned else 1
    return reduced([_flags(is_unresolved, slack)])[0] * jnp.maximum(gain, 1)


def _are_duals_resolved(
    problem: Problem, is_basic: Flags, duals: Vector, slack: Pair, errors: Vector, dual: Magnitude
) -> Flag:
    """Heavy rows can fill the objective, while their rounding drowns the say of all the others.

    So the error in a dual must also be small beside the gap between its corners, or else beside
    what the ordinary rows add to it.
    """
    if (bulk := problem.bulk) is None:
        return jnp.array(True)
    tol, d = tolerances(slack.dtype), problem.operator.shape[1]
    ordinary = jnp.maximum(norm((duals * bulk.units * bulk.shares)[d:]), bulk.dual) / bulk.units
    room = jnp.maximum(slack[0] + slack[1], ordinary)
    # The errors of many equal codes add up, so a slack of a few roundings may be none.
    rounding, least = tol.eps * dual.sizes, jnp.maximum(jnp.minimum(*slack), 0)
    doubt = jnp.maximum(errors, jnp.minimum(UNRESOLVED * rounding - least, rounding))
    return ~jnp.any(~is_basic & (doubt > RESOLUTION * tol.objective * room))


def _are_rows_resolved(
    problem: Problem, is_basic: Flags, values: Vector, slack: Pair, errors: Vector, x: Magnitude
) -> Flag:
    """A flag can take a fit through huge targets, and leave the other rows as small as they were.

    Its rounding must not drown a row's own terms, or the width of its box if it has one.
    """
    if (bulk := problem.bulk) is None:
        return jnp.array(True)
    operator, tol, d = problem.operator, tolerances(values.dtype), problem.operator.shape[1]
    assert isinstance(operator, Dense)
    targets, floors = jnp.abs(operator.offset), bulk.floors[d:]
    room = row_terms(operator, values[:d]) + targets if problem.dual_moves else slack.sum(0)[d:]
    # The zeros of W are rounded too, so a rounding of the largest rounding reaches every row.
    errors = jnp.maximum(errors, tol.eps * (x.sizes + tol.eps * x.common))[d:]
    is_drowned = is_basic[d:] & (errors > RESOLUTION * tol.objective * (room + floors))
    return ~(meets_huge_target(problem, is_basic) & jnp.any(is_drowned))


def meets_huge_target(problem: Problem, is_basic: Flags) -> Flag:
    """Whether a row whose target is far above the ordinary ones is tight."""
    assert problem.bulk is not None
    targets, d = jnp.abs(problem.operator.offset), problem.operator.shape[1]
    return jnp.any(~is_basic[d:] & (targets > HEAVY * problem.bulk.floors[d:]))
