"""Where a path of kinks starts: at its top, or at a given λ."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._programs import Program
from ..._xla.arrays import Index, Scalar
from ..._xla.host import fetched, is_traced, numpy_for
from ..._xla.lanes import with_lapack
from ..pivot.record import Cursor
from ..problem.costs import Positions, Problem
from ..problem.operators import Dense
from ..status import Status, is_dead_end
from ..tolerances import tolerances
from . import homotopy
from .fixed import optimum_by_long_steps
from .search import Follow


class KinkSearch(NamedTuple):
    """Its results are cursors with no pivots, whose status says if the search has failed.

    The `first` basis has θ = 0, and is optimal while its other columns are held there.
    """

    problem: Problem
    first: Cursor
    follow: Follow
    takes_long_steps: bool
    penalty_rows: int  # the last rows, which are those of a penalty matrix D
    large: Scalar  # a λ at which Dθ is likely to be nearly zero
    has_free_part: bool  # whether some direction of θ is not penalised
    has_signs: bool

    def optimum_at(self, lam: Scalar) -> Cursor:
        """The optimal basis at λ, found by long steps or by walking down from the top."""

        def found(search: KinkSearch) -> Cursor:
            if search.takes_long_steps:
                return optimum_by_long_steps(self.problem, self._crash(), lam, self.follow)
            return homotopy.restarted(self.follow(self.problem, search._top(lam), lam), lam)

        return self._with_fallback(found)

    def freed_at(self, lam: Scalar) -> Cursor:
        """Like `optimum_at`, for a parameter that has no path from θ = 0."""
        return self._with_fallback(lambda search: search._freed(search._crash(), lam))

    def top_of_path(self, lambda_min: Scalar) -> Cursor:
        """A basis that is optimal over all that is not penalised, for all λ above its own."""
        return self._with_fallback(lambda search: search._top(lambda_min))

    def _with_fallback(self, found: Callable[["KinkSearch"], Cursor]) -> Cursor:
        """Long steps may meet a larger or a worse basis than a path does. The host can try both."""
        cursor = found(self)
        if is_traced(cursor) or not self.takes_long_steps:
            return cursor
        has_failed = bool(cursor.status == Status.MAX_NONZEROS)
        if is_dead_end(cursor.status):
            # Heavy rows that float32 cannot resolve would also end a path, and only much later.
            bulk = fetched(self.problem.bulk)
            has_failed = cursor.lam.dtype != np.float32 or bulk is None or not bulk.has_heavy_rows
        return found(self._replace(takes_long_steps=False)) if has_failed else cursor

    def _top(self, lambda_min: Scalar) -> Cursor:
        infinite = self.large * np.inf
        if not self.penalty_rows:
            return self._freed(self.first, infinite) if self.has_free_part else self.first
        # Rows of D that depend on others are basic, so their slopes cannot be infinite. Nor can a
        # sign be held against an infinite slope. Then the rest of the way up is a path of its own.
        crash, xp = self._crash(), numpy_for(self.problem, self.first, lambda_min)
        is_direct = xp.all(crash.positions[-self.penalty_rows :] == 0) & (not self.has_signs)
        cursor = self._freed(crash, xp.where(is_direct, infinite, self.large))
        below = cursor.with_status(xp.where(is_direct, Status.COMPLETE.value, cursor.status))
        with np.errstate(invalid="ignore"):
            raised = homotopy.raised_to_infinity(self.problem, below, self.large, self.follow)
        cursor = jax.tree.map(functools.partial(xp.where, is_direct), cursor, raised)
        return cursor._replace(lam=xp.maximum(cursor.lam, lambda_min))

    def _freed(self, cursor: Cursor, lam: Scalar) -> Cursor:
        solve = optimum_by_long_steps if self.takes_long_steps else homotopy.optimum_at
        return solve(self.problem, cursor, lam, self.follow)

    def _crash(self) -> Cursor:
        """Under a penalty matrix every column is free, and would take a pivot to enter."""
        if not (self.penalty_rows and self.takes_long_steps):
            return self.first
        arguments = self.problem, self.first.positions, self.follow.max_active
        return self.first._replace(
            positions=fetched(_with_penalty_tight(*arguments, rows=self.penalty_rows))
        )


@Program
def _with_penalty_tight(
    problem: Problem, positions: Positions, max_active: Index, *, rows: int
) -> Positions:
    """The same θ = 0, with rows of D tight up to the first that depends on earlier ones."""
    operator, d = problem.operator, problem.operator.shape[1]
    assert isinstance(operator, Dense)
    with jax.default_matmul_precision("highest"):
        factors, _, columns = with_lapack(jax.lax.linalg.lu)(operator.matrix[-rows:].T)
    is_small = ~(jnp.abs(jnp.diagonal(factors)) > tolerances(factors.dtype).eps ** 0.4)
    room = max_active - jnp.sum(positions[:d] != 0, dtype=jnp.int32)
    count = jnp.minimum(jnp.argmax(jnp.append(is_small, True)).astype(jnp.int32), room)
    is_tight = jnp.arange(rows, dtype=jnp.int32) < count
    is_active = jnp.zeros(d, bool).at[columns].set(jnp.arange(d, dtype=jnp.int32) < count)
    positions = positions.at[:d].set(jnp.where(is_active, 1, positions[:d]))
    return positions.at[-rows:].set(jnp.where(is_tight, 0, positions[-rows:]))
