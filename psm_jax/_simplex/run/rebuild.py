"""Write down the dictionary of a basis from the data, and check that it is optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Flag, Scalar, dot, largest, select
from ..._xla.kernels import reduced
from ..pivot.dictionary import Pair, Side
from ..pivot.record import Cursor
from ..pivot.tableaux import Full, Reduced, Tableau
from ..problem.basis import Basis, Point
from ..problem.costs import Flags, Problem, pinned
from ..problem.huge.measures import TIE_SHARE, Guide, Magnitude, Measured, Sides, kink_ties
from ..problem.margins import Margins, margins
from ..problem.operators import Vector
from ..tolerances import tolerances

# A long step is made for a violation above this share of the largest that the check accepts.
ENTERING_SHARE = 1 / 8

# How much the price of a row's bound counts towards the size of the objective. Without any,
# an objective that starts from zero could never be accurate relative to itself.
BOUND_SHARE = 0.05
MAX_BOUND_ERROR = 2e-4  # the largest error, as a share of the narrowest constraint's width
UNRESOLVED = 4  # a box or a slack that is narrower than so many of its errors is lost in them


class Rebuilt(NamedTuple):
    tableau: Tableau
    sides: tuple[Side, Side]
    cursor: Cursor
    passes: Flag  # whether the basis passes the check
    objective: Scalar | None  # at a fixed λ, up to a constant
    guide: Guide
    is_fragile: Flag  # whether a pivot rounds more than is allowed, so that each needs a check


def rebuild(
    problem: Problem,
    cursor: Cursor,
    basis: Basis,
    lambda_min: Scalar,
    relaxation: Scalar,
    checked_at: Scalar,
    *,
    keeps_data: bool,
    keeps_values: bool,
) -> Rebuilt:
    """The dictionary at the cursor's λ, or at the basis's last knot if that is higher.

    Before the first pivot, λ may rise as far as where the basis was last `checked_at`.
    """
    costs, positions, tol = problem.costs, cursor.positions, tolerances(lambda_min.dtype)
    # A start that is optimal for all large λ rises from the end to find its first knot.
    is_start = jnp.isinf(cursor.lam)
    lam = jnp.where(is_start, lambda_min, cursor.lam)
    ceiling = jnp.where(cursor.pivots > 0, cursor.knot, checked_at)
    tableau: Tableau = (
        Full.of(problem, positions, basis)
        if problem.is_general
        else Reduced.of(problem, basis, keeps_data)
    )
    is_basic = costs.is_basic(positions)
    values, value_errors = basis.solved_values(problem, positions, lam)
    x = Magnitude.primal(problem, basis, is_basic, values)
    if problem.is_fixed:  # any basis is feasible, once each variable is on its own side
        positions = costs.sides_of(values, positions, kink_ties(problem, lam, values, x))
    pins = pinned(costs.at(lam), positions)
    duals, dual_errors = basis.solved_duals(problem, positions, lam)
    sides = x, z = x, Magnitude.dual(problem, basis, duals)
    point, rates = Point(values, duals), basis.rates(problem, positions)
    measured = Measured.of(problem, basis, is_basic, point, Point(value_errors, dual_errors), sides)
    slack, rate = margins(problem, positions, lam, point, rates)
    slack, allowed = slack - jnp.atleast_2d(measured.doubts), measured.allowed(lam)
    residual = jnp.abs(jnp.where(is_basic, duals, values) - pins)
    residual = jnp.where(measured.is_needed, 0, residual)  # the doubts take its place

    primal_tie = dual_tie = relaxation * tol.slack
    if problem.is_fixed:  # a violation that the check accepts may be noise, and must not be chased
        dual_tie = jnp.full_like(lam, ENTERING_SHARE * tol.violation)
    tolerance = jnp.where(is_basic, primal_tie * x.sizes, dual_tie * z.sizes)
    tolerance = jnp.minimum(tolerance, TIE_SHARE * jnp.where(is_basic, *allowed))

    # Carried rates may have taken λ past a knot. It rises until every slack is open again.
    rise = jnp.minimum(Margins(slack, rate).rise(lam, tolerance), ceiling - lam)
    slack, lam = slack + rise * rate, lam + rise

    violation = jnp.maximum(*(-slack - 8 * tol.eps * lam * jnp.abs(rate)))  # λ is rounded too
    is_on_the_way: Flag | bool = False
    if problem.is_fixed:  # on the way to the optimum, duals lie beyond their corners
        is_on_the_way = jnp.any(~is_basic & (violation > tolerance))
        violation = jnp.where(is_on_the_way & ~is_basic, 0, violation)
    errors = Point(
        jnp.where(is_basic, violation, residual), jnp.where(is_basic, residual, violation)
    )
    is_accurate = _is_accurate(problem, basis, is_basic, point, slack, errors, sides, relaxation)
    top = jnp.where((cursor.pivots > 0) & jnp.isfinite(ceiling), ceiling, lam)
    is_within, is_fragile = measured.verdict(lam, top, slack, rate, violation)
    is_accurate = jnp.where(measured.is_needed, is_within, is_accurate | is_on_the_way)

    def side(variables: Int[Array, " cells"], basic: bool, moves: bool, tolerance: Scalar) -> Side:
        own = _in_cells(jnp.where((is_basic == basic)[None, :], slack, jnp.inf), variables, jnp.inf)
        own_rate = _in_cells(rate, variables, 0) if moves else None
        return Side(own, own_rate, tolerance, jnp.zeros_like(tolerance))

    primal = side(tableau.basic(), True, problem.primal_moves, primal_tie * x.common)
    dual_moves = problem.dual_moves and not problem.is_fixed
    dual = side(tableau.nonbasic(), False, dual_moves, dual_tie * z.common)
    if keeps_values:
        active = [jnp.take(v, basis.columns, fill_value=0) for v in (values, rates.values)]
        primal = primal._replace(values=(active[0] + rise * active[1], active[1]))
    cursor = cursor._replace(lam=lam, positions=positions)
    objective = _gain_on_zero(problem, lam, duals) if problem.is_fixed else None
    passes = is_feasible(errors, sides) & is_accurate
    # After a rise, the pivots must still see the violations that caused it.
    allowed = select(is_start, measured.allowed(lam), allowed)
    guide = Guide.of(problem, sides, Point(primal_tie, dual_tie), allowed)
    return Rebuilt(tableau, (primal, dual), cursor, passes, objective, guide, is_fragile)


def _gain_on_zero(problem: Problem, lam: Scalar, duals: Vector) -> Scalar:
    """The objective less that of x = 0. A huge target adds nothing while its row keeps its side."""
    target, (_, below, above) = problem.operator.offset, problem.costs.at(lam)
    at_zero = jnp.where(target > 0, below[-len(target) :], above[-len(target) :])
    at_zero = jnp.where(jnp.abs(at_zero) * tolerances(lam.dtype).eps < 1, at_zero, 0)  # not a wall
    return dot(at_zero - duals[-len(target) :], target)


def _in_cells(pair: Pair, variables: Int[Array, " cells"], vacant: float) -> Pair:
    places = jnp.stack([variables, variables + pair.shape[1]])  # flat, or XLA transposes twice
    return jnp.take(pair.ravel(), places, fill_value=vacant)


def is_feasible(errors: Point, sides: Sides) -> Flag:
    """The `errors` are violations, or residuals."""
    (primal, dual), tol = sides, tolerances(errors.values.dtype)
    is_within = errors.values <= tol.violation * primal.sizes
    is_within &= errors.duals <= tol.violation * dual.sizes
    return (reduced([(~is_within).astype(errors.values.dtype)])[0] == 0) & jnp.isfinite(
        primal.common + dual.common
    )


def _is_accurate(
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
