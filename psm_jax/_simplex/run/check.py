"""Whether a basis that has been solved from the data is optimal, as far as rounding can tell."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Flag, Scalar, largest
from ..._xla.kernels import reduced
from ..pivot.dictionary import Pair
from ..problem.basis import Basis, Point
from ..problem.costs import Flags, Problem
from ..problem.huge.measures import Sides
from ..tolerances import tolerances

# How much the price of a row's bound counts towards the size of the objective. Without any,
# an objective that starts from zero could never be accurate relative to itself.
BOUND_SHARE = 0.05
MAX_BOUND_ERROR = 2e-4  # the largest error, as a share of the narrowest constraint's width
UNRESOLVED = 4  # a box or a slack that is narrower than so many of its errors is lost in them


def is_feasible(errors: Point, sides: Sides) -> Flag:
    """The `errors` are violations, or residuals."""
    (primal, dual), tol = sides, tolerances(errors.values.dtype)
    is_within = errors.values <= tol.violation * primal.sizes
    is_within &= errors.duals <= tol.violation * dual.sizes
    return (reduced([(~is_within).astype(errors.values.dtype)])[0] == 0) & jnp.isfinite(
        primal.common + dual.common
    )


def is_accurate(
    problem: Problem,
    basis: Basis,
    is_basic: Flags,
    point: Point,
    slack: Pair,
    errors: Point,
    sides: Sides,
    relaxation: Scalar,
) -> Flag:
    """Small errors are not enough, since an ill-conditioned basis magnifies even a rounding.

    An error in one side of a variable costs as much as the other side is large.
    """
    (primal, dual), tol = sides, tolerances(slack.dtype)
    is_column = jnp.arange(len(is_basic), dtype=jnp.int32) < problem.operator.shape[1]
    values = jnp.abs(point.values)
    terms = values * jnp.abs(point.duals)
    # A basis that is singular but for rounding has huge prices, which must not excuse its errors.
    bounds = BOUND_SHARE * jnp.minimum(terms, values * (tol.objective / tol.eps))
    terms = jnp.where(problem.costs.is_box & ~is_column, bounds, terms)
    primal_error, dual_error, objective = reduced(errors, [terms])
    primal_bound = primal_error + tol.eps * primal.common
    dual_bound = dual_error + tol.eps * dual.norm
    price = dual.common if problem.dual_moves else dual.norm  # a loss charges for any error at all
    hidden = _hidden_price(problem, basis, is_basic, slack, relaxation * tol.slack * primal.sizes)
    hidden *= jnp.minimum(primal_bound, UNRESOLVED * tol.eps * primal.norm)
    objective_error = jnp.maximum(primal_bound * price, hidden) + dual_bound * primal.norm
    if problem.is_compensated:
        # Then violations of the size of a tie only come from storing x and z.
        ties = tol.slack * (primal.common * price + dual.common * primal.norm)
        objective_error -= (1 - tol.compensation) * jnp.minimum(objective_error, ties)
        # No solve can bring back what was lost in computing b.
        lost = tol.eps * problem.floors.summands * dual.norm
        objective_error = jnp.maximum(objective_error, lost)
    is_small = objective_error <= tol.objective * (objective + problem.floors.objective)
    if problem.dual_moves:
        return is_small
    return is_small & (primal_bound <= MAX_BOUND_ERROR * problem.floors.bound)


def _hidden_price(
    problem: Problem,
    basis: Basis,
    is_basic: Flags,
    slack: Pair,
    tolerance: Float[Array, "#variables"],
) -> Scalar:
    """What an error in x may cost through knots that rounding hides, which z knows nothing of.

    A basic row whose whole box lies within rounding can break its bounds unseen. Mending that
    may take the dearest column, whose slope is about one, and as much of it as W magnifies.
    """
    if problem.dual_moves:
        return jnp.zeros((), slack.dtype)
    is_unresolved = is_basic & (jnp.maximum(*slack) < UNRESOLVED * tolerance)
    gain = largest(basis.inverse) if problem.operator.is_ill_conditioned else 1
    return reduced([is_unresolved.astype(slack.dtype)])[0] * jnp.maximum(gain, 1)
