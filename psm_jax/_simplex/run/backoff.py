"""How a run grows careful after failed checks, and when it gives up."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from ..._xla.arrays import Flag, Index, Scalar
from ..pivot.record import Cursor
from ..tolerances import MAX_RELAXATIONS, Tolerances

MAX_IDLE_REBUILDS = 100
RECOVERY = 8  # checked pivots in a row that undo one relaxation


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
