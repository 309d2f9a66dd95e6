"""Find a starting basis for a general problem, with the same loop on changed costs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._programs import Program
from ..._xla.arrays import Flag, Index, Scalar
from ..._xla.host import fetched, int32, numpy_for, while_loop
from ..pivot.record import Cursor
from ..problem.costs import Costs, Positions, Problem
from ..status import RUNNING, Status, is_ray
from ..tolerances import tolerances
from .ranging import Range, ranged

MAX_ATTEMPTS = 100


class Follow(NamedTuple):
    """Runs the loop from a cursor down to a λ, and keeps only where it stopped."""

    run: Callable[[Problem, Cursor, Scalar], Cursor]
    max_active: Index  # the most columns that may be active

    def __call__(self, problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
        return self.run(problem, cursor, lambda_min)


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
    xp = numpy_for(positions, low, high, status)
    zero = xp.int32(0)
    return Search(positions, low, low, high, xp.asarray(True), status.astype("int32"), zero, zero)


def find_optimum(
    problem: Problem, live: Bool[Array, " variables"], search: Search, follow: Follow
) -> Search:
    """Solve at `search.lam` by the self-dual method, moving λ where a ray rules it out."""

    def attempt(search: Search) -> Search:
        cursor = follow(*_self_dual(problem, live, search))
        return _after_attempt(search, cursor, ranged(problem, cursor.positions, search.lam))

    return while_loop(lambda search: search.status == RUNNING, attempt, search, problem)


def prepare(problem: Problem) -> None:
    """Start compiling what `find_optimum` needs beside the engine, from shapes alone."""
    zero, variables = np.zeros((), problem.costs.base.dtype), problem.costs.is_box
    search = begin_search(np.zeros(variables.shape, np.int8), zero, zero, int32(RUNNING))  # type: ignore[arg-type]
    cursor = _self_dual.shapes(problem, variables, search)[1]
    _after_attempt.prepare(search, cursor, ranged.shapes(problem, search.positions, zero))


def climb(problem: Problem, search: Search, follow: Follow) -> Search:
    """From an optimum, raise λ until the basis stops changing or the optimum ceases to exist."""
    return fetched(_after_climb(search, follow(*_mirrored(problem, search))))


@Program
def _self_dual(
    problem: Problem, live: Bool[Array, " variables"], search: Search
) -> tuple[Problem, Cursor, Scalar]:
    """Relax every slack of the basis in proportion to a new parameter, which then goes to zero."""
    costs, positions = problem.costs, search.positions
    table = costs.at(search.lam)
    table = jnp.where(costs.is_slope() & ~search.priced, 0, table)
    # Unrelated amounts leave no ties on the way.
    amounts = jnp.asarray(np.random.default_rng(0).uniform(1, 2, len(positions)), table.dtype)
    amount = amounts[jnp.cumsum(live, dtype=jnp.int32) - 1]  # the same, whatever the padding
    spread = jnp.where(positions == 0, amount, 0)
    shift = jnp.where(table[1] == table[2], 0, -positions.astype(table.dtype) * amount)
    costs = Costs(costs.is_box, table, jnp.stack([shift, -spread, spread]))
    cursor = Cursor.begin(positions, RUNNING, table.dtype)
    return problem.replace(costs=costs), cursor, jnp.zeros_like(search.lam)


@Program
def _after_attempt(search: Search, cursor: Cursor, found: Range) -> Search:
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
    has_ray = search.priced & is_ray(cursor.status)
    sloped = jnp.abs(rate) > tol.violation * jnp.maximum(found.speed, 1)
    moves = has_ray & sloped & (low <= high * (1 + tol.violation))
    # A primal ray means unbounded only if some point is feasible, which takes one more solve.
    asks_feasibility = has_ray & unbounded & ~moves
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
        search.pivots + cursor.pivots,
        search.attempts + 1,
    )


def _reach(search: Search) -> Scalar:
    return jnp.maximum(search.lam, 1)


@Program
def _mirrored(problem: Problem, search: Search) -> tuple[Problem, Cursor, Scalar]:
    """The problem in a parameter μ that falls from 1 to 0 as λ rises from the search's."""
    costs = problem.costs.towards_infinity(search.lam, _reach(search))
    one = jnp.ones_like(search.lam)
    status = jnp.where(search.status == Status.COMPLETE.value, RUNNING, search.status)
    cursor = Cursor.begin(search.positions, status, one.dtype, one)
    # At μ = 0 itself, whatever does not grow with λ would be lost in rounding.
    return problem.replace(costs=costs), cursor, one * tolerances(one.dtype).eps ** 0.45


@Program
def _after_climb(search: Search, cursor: Cursor) -> Search:
    climbed = (search.status == Status.COMPLETE.value) & (cursor.pivots > 0)
    inside = (cursor.knot + cursor.lam) / 2  # a point within the last segment
    lam = search.lam + _reach(search) * (1 - inside) / inside
    is_cut_short = (cursor.status == Status.TIME_LIMIT.value) | (
        cursor.status == Status.INTERRUPTED.value
    )
    return search._replace(
        status=jnp.where(is_cut_short, cursor.status, search.status),
        positions=jnp.where(climbed, cursor.positions, search.positions),
        lam=jnp.where(climbed, lam, search.lam),
    )
