"""From any basis of a problem of kinks to its optimum at one λ, by long steps.

Tied data would stall the steps, so the target is first perturbed. Duals do not depend on it, and
so that optimum is the true one, unless it has put a row on the wrong side of its kink. A second
run, on the true target, checks that and mends it.

A wall, which is an infinite slope, gets one that is so steep that nothing else counts while it is
crossed. So the steps first reach a feasible point, and if they end beyond a wall there is none.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._programs import Program
from ..._xla.arrays import Index, Scalar, finite
from ..._xla.host import fetched, numpy_for, while_loop
from ..pivot.long_step import lots
from ..pivot.record import Cursor
from ..problem.costs import Costs, Positions, Problem
from ..problem.operators import Vector
from ..problem.scaling import typical
from ..status import Status, is_dead_end
from ..tolerances import tolerances
from . import Opening, Task, proposal
from .homotopy import restarted

# The runs, in order. The last two are made only if those from a proposed basis have failed.
PERTURBED, TRUE, PERTURBED_AGAIN, TRUE_AGAIN, DONE = range(5)


def optimum(task: Task, cursor: Cursor, lam: Scalar, opening: Opening) -> Cursor:
    """A cursor with no pivots, and a status if it failed. No entry of M may be larger than 1.

    λ may be infinite if no basic row has a slope that moves with it.
    """
    problem, (costs, gentle, perturbed, walled) = task.problem, _held_at(task.problem, lam)
    fixed, xp = problem.replace(is_fixed=True, costs=costs), numpy_for(problem, cursor, lam)
    zero, positions, seems_optimal = xp.zeros((), cursor.lam.dtype), cursor.positions, np.False_

    def with_target(target: Vector) -> Problem:
        return fixed.replace(operator=fixed.operator.replace(offset=target))

    if opening != Opening.GIVEN:
        smooth = with_target(perturbed).replace(costs=gentle)
        positions, seems_optimal = proposal.proposed(task, smooth, cursor, opening)  # type: ignore[assignment]
    is_proposed, walled = xp.any(positions != cursor.positions), fetched(walled)

    def run(state: tuple[Cursor, Index]) -> tuple[Cursor, Index]:
        last, stage = state
        start = xp.where(stage == PERTURBED_AGAIN, cursor.positions, last.positions)
        is_true = (stage == TRUE) | (stage == TRUE_AGAIN)
        target = xp.where(is_true, *fetched((problem.operator.offset, perturbed)))
        # The first rebuild puts back beyond its wall only what really is there.
        start = xp.where(start * walled > 0, -start, start)
        reached = task.follow(
            with_target(target), Cursor.begin(start, cursor.status, zero.dtype, zero), zero
        )
        is_beyond = xp.any(reached.positions * walled > 0)
        is_beyond &= reached.status == Status.COMPLETE.value
        reached = reached.with_status(xp.where(is_beyond, Status.INFEASIBLE.value, reached.status))
        is_done = (stage == TRUE) & ~(is_proposed & is_dead_end(reached.status))
        return reached, xp.where(is_done, DONE, stage + 1).astype("int32")

    stage = xp.where(seems_optimal, TRUE, PERTURBED).astype("int32")
    first = cursor._replace(positions=positions), stage
    return restarted(while_loop(lambda state: state[1] < DONE, run, first, fixed)[0], lam)


def prepare(problem: Problem, opening: Opening) -> Iterator[Problem]:
    """Start compiling, from shapes alone. The result has the problem that needs an engine."""
    fixed = problem.replace(is_fixed=True)
    yield fixed  # the engine takes longest, so it goes first
    _held_at.prepare(problem, np.zeros((), problem.costs.base.dtype))
    if opening != Opening.GIVEN:
        proposal.prepare(fixed, opening)


class _Held(NamedTuple):
    costs: Costs
    gentle: Costs  # with walls that are no steeper than a smoothed fit can bear
    perturbed: Vector  # the target, with every wall moved outwards
    walled: Positions  # the side of each variable that is beyond a wall, or 0


@Program
def _held_at(problem: Problem, lam: Scalar) -> _Held:
    """The problem at λ, with finite slopes for its columns and its walls."""
    costs, (m, d), target = problem.costs, problem.operator.shape, problem.operator.offset
    table, tol = costs.base + jnp.where(costs.rate == 0, 0, lam * costs.rate), tolerances(lam.dtype)
    is_column = jnp.arange(d + m, dtype=jnp.int32) < d
    is_wall = jnp.isinf(costs.base) & ~costs.is_box[None, :]
    walled = is_wall[2].astype(jnp.int8) - is_wall[1].astype(jnp.int8)
    has_walls = jnp.any(walled[d:] != 0)
    # Without walls among the rows, no column's dual can reach this slope.
    sizes = jnp.maximum(*finite(jnp.abs(table[1:])))
    steep = 1 + 2 * jnp.sum(jnp.where(is_column & ~has_walls, 0, sizes))

    def with_slope(slope: Scalar) -> Costs:
        is_replaced = is_wall | jnp.isinf(table) & is_column[None, :]
        slopes = jnp.where(is_replaced, jnp.sign(table) * slope, table)
        return Costs(costs.is_box, slopes, jnp.zeros_like(table))

    draws = lots(m, target.dtype)
    outwards = walled[d:].astype(lam.dtype)
    moves = jnp.where(outwards == 0, 2 * draws - 1, outwards * (1 + draws) / 2)
    perturbed = target + tol.perturbation * typical(target) * moves
    steepest = jnp.where(has_walls, steep / tol.eps, steep)
    walled = jnp.where(has_walls, walled, 0)
    return _Held(with_slope(steepest), with_slope(steep), perturbed, walled)
