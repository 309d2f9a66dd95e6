"""Find a starting basis for a general problem, with the same loop on changed costs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._xla.arrays import Scalar, Tree, finite, is_traced
from .costs import Costs, Positions, Problem
from .driver import Buffers, follow
from .record import Cursor, Record
from .status import RUNNING, Status
from .survey import Survey, survey
from .tableaux import Flag, Index
from .tolerances import tolerances

MAX_ATTEMPTS = 100


class Search(NamedTuple):
    """A basis and a λ. The status is COMPLETE once the one is optimal at the other."""

    positions: Positions
    lam: Scalar
    low: Scalar  # no λ outside [low, high] has an optimum
    high: Scalar
    priced: Flag  # if not, the costs are off and only feasibility is asked
    status: Index
    pivots: Index
    attempts: Index


def slack_basis(problem: Problem) -> Positions:
    """Every row basic, and every column on a bound, or at zero if it has none."""
    costs, d = problem.costs, problem.operator.shape[1]
    on_bound = costs.is_box & (jnp.arange(len(costs.is_box), dtype=jnp.int32) < d)
    return jnp.where(on_bound, jnp.where(jnp.isinf(costs.base[1]), 1, -1), 0).astype(jnp.int8)


def begin_search(positions: Positions, low: Scalar, high: Scalar, status: Index) -> Search:
    zero = jnp.int32(0)
    return Search(positions, low, low, high, jnp.array(True), status.astype(jnp.int32), zero, zero)


def find_optimum(problem: Problem, search: Search, buffers: Buffers) -> Search:
    """Solve at `search.lam` by the self-dual method, moving λ where a ray rules it out."""

    def attempt(search: Search) -> Search:
        perturbed, record, zero = _self_dual(problem, search, buffers.pivots)
        record, _ = follow(perturbed, record, zero, buffers, keep=False)
        found = survey(problem, record.cursor.positions, search.lam)
        return _after_attempt(search, record.cursor, found)

    return _while(lambda search: search.status == RUNNING, attempt, search, problem)


def climb(problem: Problem, search: Search, buffers: Buffers) -> Search:
    """From an optimum, raise λ until the basis stops changing or the optimum ceases to exist."""
    mirrored, record, end = _mirrored(problem, search, buffers.pivots)
    record, _ = follow(mirrored, record, end, buffers, keep=False)
    return _after_climb(search, record.cursor)


def _while(
    condition: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree, *closed: object
) -> Tree:
    """In Python where possible, so that a plain call stays interruptible."""
    if is_traced(state, closed):
        return jax.lax.while_loop(condition, body, state)
    while condition(jax.device_get(state)):
        state = body(state)
    return state


@functools.partial(jax.jit, static_argnums=2)
def _self_dual(problem: Problem, search: Search, size: int) -> tuple[Problem, Record, Scalar]:
    """Relax every slack of the basis in proportion to a new parameter, which then goes to zero."""
    costs, positions = problem.costs, search.positions
    table = costs.at(search.lam)
    is_cost = jnp.stack([costs.is_box, ~costs.is_box, ~costs.is_box])
    table = jnp.where(is_cost & ~search.priced, 0, table)
    # Unrelated amounts leave no ties on the way.
    amount = jnp.asarray(np.random.default_rng(0).uniform(1, 2, len(positions)), table.dtype)
    spread = jnp.where(positions == 0, amount, 0)
    shift = jnp.where(table[1] == table[2], 0, -positions.astype(table.dtype) * amount)
    costs = Costs(costs.is_box, table, jnp.stack([shift, -spread, spread]))
    record = Record.begin(positions, jnp.full_like(search.lam, jnp.inf), size, valid=True)
    return dataclasses.replace(problem, costs=costs), record, jnp.zeros_like(search.lam)


@jax.jit
def _after_attempt(search: Search, cursor: Cursor, found: Survey) -> Search:
    """A ray proves that one slack must be open, and that slack is affine in λ."""
    positions, tol = cursor.positions, tolerances(search.lam.dtype)
    end = jnp.argmin(found.margins.slack[:, cursor.trigger])
    slack, rate = (pair[end, cursor.trigger] for pair in found.margins)
    root = search.lam - slack / rate
    low = jnp.where(rate > 0, jnp.maximum(root, search.low), search.low)
    high = jnp.where(rate < 0, jnp.minimum(root, search.high), search.high)
    # At the root itself rounding may find the same ray again, so λ always moves a little.
    least = 2 * tol.eps * _reach(search) * search.attempts.astype(root.dtype)
    target = jnp.where(-slack > least * jnp.abs(rate), root, search.lam + jnp.sign(rate) * least)

    unbounded = cursor.status == Status.UNBOUNDED.value
    is_ray = search.priced & (unbounded | (cursor.status == Status.INFEASIBLE.value))
    sloped = jnp.abs(rate) > tol.violation * jnp.maximum(found.speed, 1)
    moves = is_ray & sloped & (low <= high * (1 + tol.violation))
    # A primal ray means unbounded only if some point is feasible, which takes one more solve.
    asks_feasibility = is_ray & unbounded & ~moves
    feasible = ~search.priced & (cursor.status == Status.COMPLETE.value)
    status = jnp.where(feasible, Status.UNBOUNDED.value, cursor.status)
    going_on = jnp.where(search.attempts < MAX_ATTEMPTS, RUNNING, Status.PRECISION_LIMIT.value)
    return Search(
        positions,
        jnp.where(moves, jnp.clip(target, search.low, search.high), search.lam),
        jnp.where(moves, jnp.minimum(low, search.high), search.low),
        jnp.where(moves, jnp.maximum(high, search.low), search.high),
        search.priced & ~asks_feasibility,
        jnp.where(moves | asks_feasibility, going_on, status).astype(jnp.int32),
        search.pivots + cursor.count,
        search.attempts + 1,
    )


def _reach(search: Search) -> Scalar:
    return jnp.maximum(search.lam, 1)


@functools.partial(jax.jit, static_argnums=2)
def _mirrored(problem: Problem, search: Search, size: int) -> tuple[Problem, Record, Scalar]:
    """The problem at λ₀ + s(1 - μ)/μ, times μ. It is affine in μ, and μ = 0 is λ = ∞."""
    costs, one = problem.costs, jnp.ones_like(search.lam)
    limit = _reach(search) * costs.rate
    base = jnp.where(jnp.isinf(costs.base), costs.base, limit)
    costs = Costs(costs.is_box, base, finite(costs.at(search.lam)) - limit)
    record = Record.begin(search.positions, one, size, search.status == Status.COMPLETE.value)
    # At μ = 0 itself, whatever does not grow with λ would be lost in rounding.
    return (
        dataclasses.replace(problem, costs=costs),
        record,
        one * tolerances(one.dtype).eps ** 0.45,
    )


@jax.jit
def _after_climb(search: Search, cursor: Cursor) -> Search:
    climbed = (search.status == Status.COMPLETE.value) & (cursor.count > 0)
    inside = (cursor.knot + cursor.lam) / 2  # of the last segment
    lam = search.lam + _reach(search) * (1 - inside) / inside
    return search._replace(
        positions=jnp.where(climbed, cursor.positions, search.positions),
        lam=jnp.where(climbed, lam, search.lam),
    )
