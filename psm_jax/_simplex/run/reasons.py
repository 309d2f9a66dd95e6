"""Why a run goes back to the data, what follows from each reason, and when it gives up."""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from ..._xla.arrays import Flag, Index, Scalar
from ..pivot.record import Cursor
from ..status import Status, first_of, is_dead_end
from ..tolerances import MAX_RELAXATIONS, Tolerances

REBUILDS_PER_REINVERSION = 4  # every solve is refined, so W need not be exact

MAX_IDLE_REBUILDS = 100
RECOVERY = 8  # checked pivots in a row that undo one relaxation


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
