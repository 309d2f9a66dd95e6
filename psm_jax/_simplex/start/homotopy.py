"""Starts from the same loop, on changed costs.

Each takes a cursor with no pivots, and gives one. If a run on the way fails, so has the result.
"""

import jax.numpy as jnp

from ..._programs import Program
from ..._xla.arrays import Scalar
from ..._xla.host import fetched, numpy_for
from ..pivot.record import Cursor
from ..problem.costs import Costs, Positions, Problem
from ..problem.huge.bulk import smallest
from ..status import RUNNING, Status
from ..tolerances import tolerances
from . import Task


def freed_at(task: Task, cursor: Cursor, lam: Scalar) -> Cursor:
    """From a basis that is optimal while its other columns are held at zero, free them.

    λ may be infinite if it multiplies the slopes of columns alone.
    """
    freeing, zero = _freeing(task.problem, cursor.positions, lam)
    return restarted(task.follow(freeing, cursor, zero), lam)


def raised_to(task: Task, cursor: Cursor, top: Scalar) -> Cursor:
    """From an optimum at the cursor's λ, the basis that is optimal just below `top`."""
    reflected, zero = _reflected(task.problem, top)
    return restarted(task.follow(reflected, cursor._replace(lam=top - cursor.lam), zero), top)


def raised_to_infinity(task: Task, cursor: Cursor, lam: Scalar) -> tuple[Cursor, Scalar]:
    """From an optimum at `lam`, the last basis as λ rises, and a λ within its segment."""
    xp = numpy_for(task.problem, cursor, lam)
    reach, start = xp.maximum(lam, 1), cursor._replace(lam=xp.ones_like(lam))
    inverted, end = _inverted(task.problem, lam, reach)
    reached = fetched(task.follow(inverted, start, end))
    inside = xp.where(reached.pivots > 0, (reached.knot + reached.lam) / 2, 1)
    return reached, lam + reach * (1 - inside) / inside


def restarted(reached: Cursor, lam: Scalar) -> Cursor:
    """A cursor with no pivots at the basis that a run has `reached`, if that run was complete."""
    is_optimal = reached.status == Status.COMPLETE.value
    status = numpy_for(reached).where(is_optimal, RUNNING, reached.status)
    return Cursor.begin(reached.positions, status, reached.lam.dtype, lam)


@Program
def _freeing(problem: Problem, start: Positions, lam: Scalar) -> tuple[Problem, Scalar]:
    """The costs at λ, and a new parameter that penalises the columns outside the basis."""
    costs, d = problem.costs, problem.operator.shape[1]
    table = costs.base + jnp.where(costs.rate == 0, 0, lam * costs.rate)
    is_held = (jnp.arange(len(start), dtype=jnp.int32) < d) & (start == 0)
    slopes = is_held.astype(table.dtype)
    rate = jnp.stack([0 * slopes, -slopes, slopes])
    return problem.replace(costs=Costs(costs.is_box, table, rate)), jnp.zeros_like(lam)


@Program
def _reflected(problem: Problem, top: Scalar) -> tuple[Problem, Scalar]:
    """The problem at `top` - μ."""
    costs = Costs(problem.costs.is_box, problem.costs.at(top), -problem.costs.rate)
    return problem.replace(costs=costs), jnp.zeros_like(top)


@Program
def _inverted(problem: Problem, lam: Scalar, reach: Scalar) -> tuple[Problem, Scalar]:
    """The problem in a parameter μ that falls from 1 to 0 as λ rises, and the μ to stop at."""
    costs, floors, tol = (
        problem.costs.towards_infinity(lam, reach),
        problem.floors,
        tolerances(lam.dtype),
    )
    if problem.is_general:  # at μ = 0 itself, whatever does not grow with λ would be lost
        return problem.replace(costs=costs), jnp.full_like(lam, tol.eps**0.45)
    # Only the penalties are left there, and the lightest must not pass for rounding error.
    lightest = smallest(problem.costs.rate[2])
    share = jnp.minimum(lightest / tol.eps**0.5, 1)
    dual, objective = jnp.minimum(floors.dual, lam * lightest), lam * share * floors.objective
    floors = floors._replace(dual=dual, objective=objective)
    return problem.replace(costs=costs, floors=floors), jnp.zeros_like(lam)
