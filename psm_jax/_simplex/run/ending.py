"""The λ down to which a run that has stopped can be trusted."""

import jax.numpy as jnp

from ..._xla.arrays import Flag, Scalar, dot, entry, finite, largest, select
from ..pivot.long_step import lots
from ..pivot.record import Cursor
from ..problem.basis import Basis, refined
from ..problem.bulk import HEAVY
from ..problem.costs import Problem, has_lost_digits, pinned
from ..problem.operators import Dense, Gram
from ..problem.scaling import typical
from ..problem.sizes import norm, of_values, row_terms
from ..status import Status, is_ray
from ..tolerances import MAX_RELAXATIONS, tolerances
from .check import MAX_BOUND_ERROR, UNRESOLVED, meets_huge_target

FULL_TABLEAU_MARGIN = 256  # its directions are not refined, so it takes larger entries for zeros
BLURRED_SHARE = 1 / 16


def ended(
    problem: Problem, cursor: Cursor, basis: Basis, lambda_min: Scalar, never_passed: Flag
) -> Cursor:
    cursor = cursor._replace(lam=jnp.where(never_passed, jnp.inf, cursor.lam))
    has_ray = is_ray(cursor.status)
    is_unproved = has_ray & _may_hide_a_blocker(problem)
    cursor = select(is_unproved, cursor.with_status(Status.PRECISION_LIMIT), cursor)
    if problem.dual_moves:
        return _above_hidden_gain(problem, cursor, basis)
    cursor = _completed_within_rounding(problem, cursor, lambda_min)
    cursor = _above_uncertain_knot(problem, _unless_nearly_singular(problem, cursor, basis))
    return _above_hidden_knots(problem, _above_blurred_end(problem, cursor, basis, has_ray))


def _may_hide_a_blocker(problem: Problem) -> Flag:
    """Whether ordinary entries can pass for zeros beside the huge ones, in any scaling."""
    contrast = problem.floors.contrast.in_any_units
    if problem.bulk is None:
        return has_lost_digits(contrast)
    tol = tolerances(problem.bulk.units.dtype)
    margin = FULL_TABLEAU_MARGIN if problem.is_general else tol.relaxation**MAX_RELAXATIONS
    return jnp.maximum(jnp.max(problem.bulk.units), contrast) * margin * tol.pivot > 1


def _completed_within_rounding(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
    """A path that turns infeasible or singular within rounding of its end is complete.

    But if it was still pivoting at the scale of rounding, more knots may be hidden there.
    """
    tol = tolerances(lambda_min.dtype)
    size = problem.floors.primal if problem.bulk is None else problem.bulk.primal
    rate = jnp.maximum(jnp.max(problem.costs.rate[2]) / size, 1)
    shift = (cursor.lam - lambda_min) * rate * problem.floors.contrast.in_any_units
    is_rounding = (cursor.status == Status.INFEASIBLE.value) & (shift <= tol.violation)
    is_rounding |= (cursor.status == Status.PRECISION_LIMIT.value) & (shift < tol.near_end)
    complete = cursor._replace(lam=lambda_min, bottom=cursor.lam).with_status(Status.COMPLETE)
    limited = cursor.with_status(Status.PRECISION_LIMIT)
    return select(
        is_rounding, select(cursor.knot * rate < tol.least_knot, limited, complete), cursor
    )


def _unless_nearly_singular(problem: Problem, cursor: Cursor, basis: Basis) -> Cursor:
    """A ray z with XᵀXz = 0 within rounding proves nothing if Xz, with twice the digits, is not."""
    gram, (low, high) = problem.operator, tolerances(cursor.lam.dtype).doubtful_curvature
    if not isinstance(gram, Gram) or low == high:
        return cursor
    own = (cursor.trigger - gram.shape[1])[None], jnp.ones(1, cursor.lam.dtype)
    z = refined(
        lambda z: -dot(gram.times((basis.rows, z), own, at=basis.columns), basis.inverse),
        basis.inverse[0],
    )
    fit = gram.fit((basis.rows, z), own)
    curvature = dot(fit, fit) / (1 + dot(z, z))
    is_doubtful = (
        (cursor.status == Status.INFEASIBLE.value) & (low < curvature) & (curvature < high)
    )
    return select(is_doubtful, cursor.with_status(Status.PRECISION_LIMIT), cursor)


def _above_blurred_end(problem: Problem, cursor: Cursor, basis: Basis, has_ray: Flag) -> Cursor:
    """The rounding of huge terms or targets in the tight rows moves the end of feasibility."""
    if problem.bulk is None or not isinstance(problem.operator, Dense):
        return cursor
    tol, (m, d) = tolerances(cursor.lam.dtype), problem.operator.shape
    values, rates = basis.values(problem, cursor.positions, cursor.lam), problem.costs.rate[2]
    is_tight = (cursor.positions[d:] != 0) | (jnp.arange(m, dtype="int32") == cursor.trigger - d)
    blurs = row_terms(problem.operator, values[:d]) / rates[d:]
    blur = largest(jnp.where(is_tight & (problem.bulk.shares[d:] < 1), blurs, 0))
    sizes = of_values(problem, values, basis)
    assert sizes is not None
    is_reached = meets_huge_target(problem, cursor.positions == 0) & (cursor.trigger >= d)
    blur = jnp.maximum(blur, jnp.where(is_reached, entry(sizes / rates, cursor.trigger), 0))
    error = UNRESOLVED * tol.eps * blur
    is_blurred = has_ray & (cursor.status != Status.COMPLETE.value)
    is_blurred &= error > tol.objective * cursor.lam
    above = cursor._replace(lam=cursor.lam + error).with_status(Status.PRECISION_LIMIT)
    return select(is_blurred, above, cursor)


def _above_uncertain_knot(problem: Problem, cursor: Cursor) -> Cursor:
    """A path that gives up at a knot is optimal only above its error. The first has the most."""
    tol = tolerances(cursor.lam.dtype)
    # So far down, the rounding of the data can move a knot by a visible share of its own size.
    margin = jnp.minimum(BLURRED_SHARE * cursor.lam, (cursor.knot - cursor.lam) / 2)
    margin = jnp.where(cursor.lam < tol.least_knot, margin, 0)
    rate = entry(problem.costs.rate[2], cursor.trigger)
    of_target = jnp.where(rate > 0, tol.eps * problem.floors.summands / rate, 0)
    margin = jnp.maximum(margin, jnp.minimum(of_target, BLURRED_SHARE * cursor.lam))
    rounding = jnp.maximum(2 * tol.eps * cursor.lam, margin)
    error = jnp.where(cursor.onset < 0, MAX_BOUND_ERROR * problem.floors.primal, rounding)
    is_unsure = cursor.status == Status.PRECISION_LIMIT.value
    return cursor._replace(lam=cursor.lam + jnp.where(is_unsure, error, 0))


def _above_hidden_knots(problem: Problem, cursor: Cursor) -> Cursor:
    """A flag cancels a huge entry once λ is as small as the ordinary ones are beside that entry.

    If rounding may hide that knot, or has blurred one, the path ends above where that may be.
    """
    excess, tol = jnp.sqrt(problem.floors.contrast.in_any_units), tolerances(cursor.lam.dtype)
    hidden, rates = jnp.minimum(1 / excess, tol.violation), problem.costs.rate[2]
    width = (hidden + UNRESOLVED * tol.slack) * problem.floors.primal
    least, has_open_row = width / typical(rates), jnp.any((cursor.positions == 0) & (rates > 0))
    above = cursor._replace(lam=least, bottom=0 * least).with_status(Status.PRECISION_LIMIT)
    is_unsure = has_lost_digits(excess) & (has_open_row | (cursor.knot < least))
    return select(is_unsure & (cursor.lam < least), above, cursor)


def _above_hidden_gain(problem: Problem, cursor: Cursor, basis: Basis) -> Cursor:
    """A tight row with a huge entry holds that column at nearly zero, until a flag cancels it.

    The flag's dual is then as tiny as its coefficient will be huge, and may pass for a tie. So the
    path ends above where the penalty of any column that could be such a flag is lost in rounding.
    """
    bulk, operator, tol = problem.bulk, problem.operator, tolerances(cursor.lam.dtype)
    if bulk is None or problem.is_general:
        return cursor
    (m, d), is_basic = operator.shape, problem.costs.is_basic(cursor.positions)
    is_huge = bulk.units > max(HEAVY, tol.objective / tol.violation)
    # What each column adds to those rows, beyond what the ordinary active columns can stand in for.
    mixture = jnp.where(is_huge[d:], 1 + lots(m, cursor.lam.dtype), 0)
    added = operator.transposed_times((basis.rows, jnp.take(mixture, basis.rows, fill_value=0)))
    ordinary = jnp.take(jnp.where(is_huge[:d], 0, added), basis.columns, fill_value=0)
    added -= operator.transposed_times((basis.rows, dot(ordinary, basis.inverse)))
    may_flag = ~is_basic[:d] & ~is_huge[:d] & (jnp.abs(added) * bulk.units[:d] > tol.eps**0.5)

    slopes = jnp.where(is_basic, finite(pinned(problem.costs.at(cursor.lam), cursor.positions)), 0)
    rounding = tol.violation * norm((slopes * bulk.units * bulk.shares)[d:]) / bulk.units[:d]
    base, rate = problem.costs.take(slice(d)).middles()
    least = largest(jnp.where(may_flag & (base < rounding), (rounding - base) / rate, 0))
    is_hidden = (cursor.status == Status.COMPLETE.value) & (cursor.lam < least)
    return select(is_hidden, cursor._replace(lam=least).with_status(Status.PRECISION_LIMIT), cursor)
