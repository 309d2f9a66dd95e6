"""The λ down to which a run that has stopped can be trusted."""

import jax.numpy as jnp

from ..._xla.arrays import Flag, Scalar, dot, entry, select
from ..._xla.lanes import any_lane, when
from ..pivot.record import Cursor
from ..problem.basis import Basis, refined
from ..problem.costs import Problem
from ..problem.huge.measures import is_true_ray
from ..problem.operators import Gram
from ..status import Status, is_ray
from ..tolerances import tolerances
from .rebuild import MAX_BOUND_ERROR, UNRESOLVED

BLURRED_SHARE = 1 / 16


def ended(
    problem: Problem, cursor: Cursor, basis: Basis, lambda_min: Scalar, never_passed: Flag
) -> Cursor:
    cursor = cursor._replace(lam=jnp.where(never_passed, jnp.inf, cursor.lam))
    cursor = _unless_blocked(problem, cursor, basis)
    if problem.dual_moves:
        return _above_tied_pivots(cursor)
    cursor = _completed_within_rounding(problem, cursor, lambda_min)
    return _above_uncertain_knot(problem, _unless_nearly_singular(problem, cursor, basis))


def _unless_blocked(problem: Problem, cursor: Cursor, basis: Basis) -> Cursor:
    """Beside huge entries, a pivot may have taken ordinary ones for zeros."""
    if problem.exact is None:
        return cursor

    def is_blocked() -> Flag:
        slots, positions = min(problem.operator.shape), cursor.positions
        own = Basis.factored(problem, positions, slots) if problem.is_general else basis
        return ~is_true_ray(problem, own, positions, cursor.trigger, cursor.is_upper)

    is_in_doubt = is_ray(cursor.status) & problem.exact.is_needed
    is_in_doubt &= when(any_lane(is_in_doubt), is_blocked)
    return select(is_in_doubt, cursor.with_status(Status.PRECISION_LIMIT), cursor)


def _above_tied_pivots(cursor: Cursor) -> Cursor:
    """A run that gives up among pivots at one knot may be at a basis that is optimal nowhere."""
    is_tied = cursor.lam >= (1 - tolerances(cursor.lam.dtype).same_knot) * cursor.knot
    is_unsure = is_tied & (cursor.status == Status.PRECISION_LIMIT.value)
    return cursor._replace(
        lam=jnp.where(is_unsure, jnp.maximum(cursor.knot, cursor.lam), cursor.lam)
    )


def _completed_within_rounding(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
    """A path that turns infeasible or singular within rounding of its end is complete.

    But if it was still pivoting at the scale of rounding, more knots may be hidden there.
    """
    tol, exact = tolerances(lambda_min.dtype), problem.exact
    size = problem.floors.primal if problem.bulk is None else problem.bulk.primal
    rate = jnp.maximum(jnp.max(problem.costs.rate[2]) / size, 1)
    shift = (
        (cursor.lam - lambda_min)
        * rate
        * (1 if exact is None else jnp.where(exact.is_needed, exact.span, 1))
    )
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


def _above_uncertain_knot(problem: Problem, cursor: Cursor) -> Cursor:
    """A path that gives up at a knot is optimal only above its error. The first has the most."""
    tol = tolerances(cursor.lam.dtype)
    # So far down, the rounding of the data can move a knot by a visible share of its own size.
    margin = jnp.minimum(BLURRED_SHARE * cursor.lam, (cursor.knot - cursor.lam) / 2)
    margin = jnp.where(cursor.lam < tol.least_knot, margin, 0)
    rate = entry(problem.costs.rate[2], cursor.trigger)
    terms = jnp.maximum(problem.floors.summands, UNRESOLVED * problem.floors.primal)
    of_slack = jnp.where(rate > 0, tol.eps * terms / rate, 0)
    margin = jnp.maximum(margin, jnp.minimum(of_slack, BLURRED_SHARE * cursor.lam))
    rounding = jnp.maximum(2 * tol.eps * cursor.lam, margin)
    error = jnp.where(cursor.onset < 0, MAX_BOUND_ERROR * problem.floors.primal, rounding)
    is_unsure = cursor.status == Status.PRECISION_LIMIT.value
    return cursor._replace(lam=cursor.lam + jnp.where(is_unsure, error, 0))
