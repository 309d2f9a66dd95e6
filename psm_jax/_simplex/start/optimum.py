"""From any basis of a problem of kinks to its optimum at one λ, by long steps.

Tied data would stall the steps, so the target is first perturbed. Duals do not depend on it, and
so that optimum is the true one, unless it has put a row on the wrong side of its kink. A second
run, on the true target, checks that and mends it.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from ..._programs import Program
from ..._xla.arrays import Index, Scalar, finite
from ..._xla.host import fetched, numpy_for, while_loop
from ..pivot.long_step import lots
from ..pivot.record import Cursor
from ..problem.costs import Costs, Problem
from ..problem.operators import Vector
from ..problem.scaling import typical
from ..status import is_dead_end
from ..tolerances import tolerances
from . import proposal
from .homotopy import restarted
from .task import Opening, Task

# The runs, in order. The last two are made only if those from a proposed basis have failed.
PERTURBED, TRUE, PERTURBED_AGAIN, TRUE_AGAIN, DONE = range(5)


def optimum(task: Task, cursor: Cursor, lam: Scalar, opening: Opening) -> Cursor:
    """A cursor with no pivots, and a status if it failed. No entry of M may be larger than 1.

    λ may be infinite if no basic row has a slope that moves with it.
    """
    problem, (costs, perturbed) = task.problem, _held_at(task.problem, lam)
    fixed, xp = problem.replace(is_fixed=True, costs=costs), numpy_for(problem, cursor, lam)
    zero, positions, seems_optimal = xp.zeros((), cursor.lam.dtype), cursor.positions, np.False_

    def with_target(target: Vector) -> Problem:
        return fixed.replace(operator=fixed.operator.replace(offset=target))

    if opening != Opening.GIVEN:
        positions, seems_optimal = proposal.proposed(task, with_target(perturbed), cursor, opening)  # type: ignore[assignment]
    is_proposed = xp.any(positions != cursor.positions)

    def run(state: tuple[Cursor, Index]) -> tuple[Cursor, Index]:
        last, stage = state
        start = xp.where(stage == PERTURBED_AGAIN, cursor.positions, last.positions)
        is_true = (stage == TRUE) | (stage == TRUE_AGAIN)
        target = xp.where(is_true, *fetched((problem.operator.offset, perturbed)))
        start = Cursor.begin(start, cursor.status, zero.dtype, zero)
        reached = task.follow(with_target(target), start, zero)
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


@Program
def _held_at(problem: Problem, lam: Scalar) -> tuple[Costs, Vector]:
    """The costs at λ, and the perturbed target."""
    costs, (m, d), target = problem.costs, problem.operator.shape, problem.operator.offset
    table = costs.base + jnp.where(costs.rate == 0, 0, lam * costs.rate)
    # No column's dual can reach this slope, so it serves for an infinite one and makes x feasible.
    steep = 1 + 2 * jnp.sum(jnp.max(finite(jnp.abs(table[:, d:])), axis=0))
    columns = jnp.where(jnp.isinf(table[:, :d]), jnp.sign(table[:, :d]) * steep, table[:, :d])
    table = jnp.concatenate([columns, table[:, d:]], axis=1)
    size = tolerances(target.dtype).perturbation * typical(target)
    perturbed = target + size * (2 * lots(m, target.dtype) - 1)
    return Costs(costs.is_box, table, jnp.zeros_like(table)), perturbed
