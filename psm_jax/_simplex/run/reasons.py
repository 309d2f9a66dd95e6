"""Why a run goes back to the data, when it gives up, and down to which λ it can then be trusted."""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from ..._xla.arrays import Flag, Index, Scalar, dot, entry, select
from ..._xla.lanes import any_lane, when
from ..pivot.record import Cursor
from ..problem.basis import Basis, refined
from ..problem.costs import Problem
from ..problem.huge.measures import is_true_ray
from ..problem.operators import Gram
from ..status import Status, first_of, is_dead_end, is_ray
from ..tolerances import MAX_RELAXATIONS, Tolerances, tolerances
from .rebuild import MAX_BOUND_ERROR

REBUILDS_PER_REINVERSION = 4  # every solve is refined, so W need not be exact

MAX_IDLE_REBUILDS = 100
RECOVERY = 8  # checked pivots in a row that undo one relaxation

BLURRED_SHARE = 1 / 16


class Reason(enum.IntEnum):
    SLACK_BASIS = 0
    """The run starts with no active column, so W is empty."""
    UNCHECKED_BASIS = 1
    """It starts from any other basis, or that basis has just failed its check."""
    CHECKPOINT = 2
    """It resumes from a basis that passed, or goes back there because a later one failed."""
    UPDATE_LIMIT = 3
    """It has made all the pivots allowed between two rebuilds."""
    POSSIBLY_OPTIMAL = 4
    """The updated dictionary has no more knots."""
    STALE_SLACKS = 5
    """No pivot was made, but λ has fallen too far for the slacks to be trusted."""
    REINVERSION_DUE = 6
    """W has had many updates, or a check failed not long ago."""
    POSSIBLY_INACCURATE = 7
    """A safeguard paused the run, or an updated dictionary says that it must stop."""
    POSSIBLY_UNBOUNDED = 8
    """A fresh dictionary has a ray, of the primal or of the dual."""


class Response(NamedTuple):
    reinvert: Flag | bool  # compute W afresh
    trust: Flag | bool  # accept the basis whatever the check says
    relax: Flag | bool  # use the widest tolerances, which a ray must survive


RESPONSES = {
    Reason.SLACK_BASIS: Response(reinvert=False, trust=False, relax=False),
    Reason.UNCHECKED_BASIS: Response(reinvert=True, trust=False, relax=False),
    Reason.CHECKPOINT: Response(reinvert=True, trust=True, relax=False),
    Reason.UPDATE_LIMIT: Response(reinvert=False, trust=False, relax=False),
    Reason.POSSIBLY_OPTIMAL: Response(reinvert=False, trust=False, relax=False),
    Reason.STALE_SLACKS: Response(reinvert=False, trust=False, relax=False),
    Reason.REINVERSION_DUE: Response(reinvert=True, trust=False, relax=False),
    Reason.POSSIBLY_INACCURATE: Response(reinvert=True, trust=False, relax=False),
    Reason.POSSIBLY_UNBOUNDED: Response(reinvert=True, trust=False, relax=True),
}


def response_to(reason: Index) -> Response:
    """The row of `RESPONSES`. Each column is a bit mask, since a gather would cost a kernel."""
    columns = zip(*(RESPONSES[each] for each in Reason), strict=True)
    masks = (sum(flag << place for place, flag in enumerate(column)) for column in columns)
    return Response(*((jnp.int32(mask) >> reason) & 1 == 1 for mask in masks))


def at_start(cursor: Cursor, has_active_column: Flag) -> Index:
    return first_of(
        (cursor.pivots > 0, Reason.CHECKPOINT),  # it was checked when it stopped
        (has_active_column, Reason.UNCHECKED_BASIS),
        otherwise=Reason.SLACK_BASIS,
    )


def after_failure(previous: Index) -> Index:
    is_start = (previous == Reason.SLACK_BASIS.value) | (previous == Reason.UNCHECKED_BASIS.value)
    return first_of((is_start, Reason.UNCHECKED_BASIS), otherwise=Reason.CHECKPOINT)


def after_pivots(
    previous: Index, before: Cursor, after: Cursor, update_limit: Index, tol: Tolerances
) -> Index:
    made = after.pivots - before.pivots
    is_new_ray = is_dead_end(after.status) & ~is_dead_end(before.status)
    is_new_ray &= previous != Reason.POSSIBLY_UNBOUNDED.value
    is_complete = after.status == Status.COMPLETE.value
    period = REBUILDS_PER_REINVERSION * tol.update_limit
    is_due = (update_limit < tol.update_limit) | (after.pivots // period > before.pivots // period)
    return first_of(
        ((made == 0) & is_new_ray, Reason.POSSIBLY_UNBOUNDED),
        (made == 0, Reason.STALE_SLACKS),
        ((made < update_limit) & ~is_complete, Reason.POSSIBLY_INACCURATE),
        (is_due, Reason.REINVERSION_DUE),
        (is_complete, Reason.POSSIBLY_OPTIMAL),
        otherwise=Reason.UPDATE_LIMIT,
    )


class Backoff(NamedTuple):
    """A failure lowers the update limit. If even one pivot fails, the tolerances are relaxed."""

    update_limit: Index
    relaxations: Index
    idle_rebuilds: Index  # the rebuilds in a row that have made no progress
    best: Scalar  # at a fixed λ, the least objective of any checkpoint

    @classmethod
    def none(cls, tol: Tolerances, dtype: DTypeLike) -> Self:
        zero = jnp.int32(0)
        return cls(jnp.int32(tol.update_limit), zero, zero, jnp.array(jnp.inf, dtype))

    def after(
        self, passed: Flag, pivots: Index, tol: Tolerances, objective: Scalar | None = None
    ) -> "Backoff":
        """The backoff after a check that covered so many `pivots`.

        On a path, each checked pivot is progress. At a fixed λ the `objective` must fall too.
        """
        limit, relaxations, idle, best = self
        progresses = passed & (pivots > 0)
        if objective is not None:
            progresses &= objective < best
            best = jnp.where(progresses, objective, best)
        limit = jnp.where(pivots > 0, jnp.minimum(2 * limit, tol.update_limit), limit)
        tighter = jnp.where(pivots >= RECOVERY, jnp.maximum(relaxations - 1, 0), relaxations)
        return Backoff(
            jnp.where(passed, limit, jnp.maximum(pivots // 4, 1)),
            jnp.where(passed, tighter, jnp.where(pivots <= 1, relaxations + 1, relaxations)),
            jnp.where(progresses, 0, idle + 1),
            best,
        )

    def is_hopeless(self, checkpoint: Cursor) -> Flag:
        """Exact arithmetic cannot cycle, so endless ties or rebuilds are rounding error too."""
        return (
            (self.relaxations > MAX_RELAXATIONS)
            | (self.idle_rebuilds > MAX_IDLE_REBUILDS)
            | (checkpoint.ties > 1000 + 100 * len(checkpoint.positions))
        )


def ended(
    problem: Problem, cursor: Cursor, basis: Basis, lambda_min: Scalar, tolerance: Scalar
) -> Cursor:
    """The `tolerance` is the feasibility tolerance of the last ratio test."""
    cursor = _unless_blocked(problem, cursor, basis)
    if problem.dual_moves:
        return _above_tied_pivots(cursor)
    cursor = _unless_nearly_singular(problem, cursor, basis)
    cursor = _completed_within_rounding(problem, cursor, lambda_min)
    return _above_uncertain_knot(problem, cursor, tolerance)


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


def _above_uncertain_knot(problem: Problem, cursor: Cursor, tolerance: Scalar) -> Cursor:
    """A path that gives up at a knot is optimal only above its error. The first has the most."""
    tol = tolerances(cursor.lam.dtype)
    # So far down, the rounding of the data can move a knot by a visible share of its own size.
    margin = jnp.minimum(BLURRED_SHARE * cursor.lam, (cursor.knot - cursor.lam) / 2)
    margin = jnp.where(cursor.lam < tol.least_knot, margin, 0)
    # It gave up under a wide tolerance, with which the ratio test may have passed other knots.
    rates = problem.costs.rate[2]
    rate = jnp.where((own := entry(rates, cursor.trigger)) > 0, own, jnp.max(rates))
    if problem.exact is not None:  # a measured path has held each variable to its own tolerance
        least = 2 * tol.eps * problem.floors.primal
        tolerance = jnp.where(problem.exact.is_needed, least, tolerance)
    of_slack = 2 * tolerance / rate
    margin = jnp.maximum(margin, jnp.minimum(of_slack, cursor.lam))
    rounding = jnp.maximum(2 * tol.eps * cursor.lam, margin)
    error = jnp.where(cursor.onset < 0, MAX_BOUND_ERROR * problem.floors.primal, rounding)
    is_unsure = cursor.status == Status.PRECISION_LIMIT.value
    return cursor._replace(lam=cursor.lam + jnp.where(is_unsure, error, 0))
