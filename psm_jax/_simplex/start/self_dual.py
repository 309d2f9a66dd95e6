"""Find a starting basis for a general problem, with the same loop on changed costs."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._programs import Program
from ..._xla.arrays import Flag, Index, Scalar, largest
from ..._xla.host import fetched, int32, numpy_for, while_loop
from ..._xla.kernels import reduced
from ..pivot.record import Cursor
from ..problem.basis import Basis, Point, basis_size, basis_sizes, with_basis
from ..problem.costs import Costs, Flags, Positions, Problem, pinned
from ..problem.margins import Margins, margins
from ..status import RUNNING, Status, is_ray
from ..tolerances import tolerances
from . import Search, Start, Task
from .homotopy import raised_to_infinity

MAX_ATTEMPTS = 100


class Range(NamedTuple):
    point: Point
    margins: Margins
    speed: Scalar  # the largest rate of a value or dual that the basis leaves free
    lowest: Scalar  # (3.10): the basis cannot be optimal below this; at least the λ asked about
    highest: Scalar  # (3.11): if optimal at the λ asked about, it stays so up to this


def ranged(problem: Problem, positions: Positions, lam: Scalar) -> Range:
    """All stages of a search ask this one program, so that a plain call compiles it once."""
    return _ranged(problem, positions, lam, size=basis_size(problem, positions))


@Program
def _ranged(problem: Problem, positions: Positions, lam: Scalar, *, size: int | None) -> Range:
    is_basic = problem.costs.is_basic(positions)
    point, rates = with_basis(
        problem,
        positions,
        size,
        lambda basis: (basis.point(problem, positions, lam), basis.rates(problem, positions)),
    )
    slack, rate = found = margins(problem, positions, lam, point, rates)
    tol, steepest = tolerances(lam.dtype), jnp.maximum(*jnp.abs(rate))
    peak, speed, primal, dual = reduced(
        [
            jnp.abs(jnp.where(is_basic, *point)),
            jnp.abs(jnp.where(is_basic, *rates)),
            jnp.where(is_basic, steepest, 0),
            jnp.where(is_basic, 0, steepest),
        ]
    )
    # Slacks that can never close still set the scale, or rounding alone could set it.
    closing = rate < -tol.violation * jnp.where(is_basic, primal, dual)[None, :]
    rise = jnp.minimum(found.rise(lam, tol.slack * jnp.maximum(peak, 1)[None]), 1 / tol.drop)
    headroom = jnp.min(jnp.where(closing, jnp.maximum(slack, 0) / -rate, jnp.inf))
    return Range(point, found, speed, lam + rise, lam + headroom)


def factored(problem: Problem, positions: Positions) -> Basis:
    return Basis.factored(problem, positions, min(problem.operator.shape))


def is_invertible(problem: Problem, positions: Positions) -> Flag:
    inverse = factored(problem, positions).inverse
    is_pinned = jnp.isfinite(pinned(problem.costs.base, positions))
    return (
        (largest(inverse) * tolerances(inverse.dtype).pivot < 1)
        & jnp.all(is_pinned)
        & ~jnp.any(jnp.isnan(inverse))
    )


class Bracket(NamedTuple):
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
    """Every row basic, and every column on its nearer bound, or at zero if it has none."""
    costs, d = problem.costs, problem.operator.shape[1]
    on_bound = costs.is_box & (jnp.arange(len(costs.is_box), dtype=jnp.int32) < d)
    side = jnp.where(jnp.abs(costs.base[1]) > jnp.abs(costs.base[2]), 1, -1)
    return jnp.where(on_bound, side, 0).astype(jnp.int8)


def begin_at(positions: Positions, low: Scalar, high: Scalar, status: Index) -> Bracket:
    xp = numpy_for(positions, low, high, status)
    zero = xp.int32(0)
    return Bracket(positions, low, low, high, xp.asarray(True), status.astype("int32"), zero, zero)


@dataclasses.dataclass(frozen=True)
class SelfDual(Search):
    """An optimal basis at the given top, or else at that of the range that has an optimum."""

    def __call__(self, task: Task) -> Start:
        problem, first, low = task.problem, task.first, task.lambda_min
        xp = numpy_for(problem, first, low)
        if task.top is None:
            search = begin_at(first.positions, low, xp.full_like(low, np.inf), first.status)
            # In the paper's problems the first basis is optimal beyond its own knot, so try there.
            lam = 2 * fetched(ranged(problem, first.positions, low).lowest) + 1
            search = find_optimum(task, search._replace(lam=lam))
            # Raise λ until the basis stops changing or the optimum ceases to exist.
            search = _climbed(task, fetched(search))
            limit = fetched(ranged(problem, search.positions, search.lam).highest)
        else:
            limit = task.top
            status = xp.where(limit >= low, first.status, Status.INVALID_INPUT.value)
            search = find_optimum(task, begin_at(first.positions, limit, limit, status))
        found = search.status == Status.COMPLETE.value
        status = xp.where(found, RUNNING, search.status)
        cursor = Cursor.begin(search.positions, status, low.dtype, search.lam)
        return Start(cursor, xp.where(found, limit, np.inf))

    def prepare(self, problem: Problem, is_long: bool) -> Iterator[Problem]:
        yield problem  # the engine takes longest, so it goes first
        zero, variables = np.zeros((), problem.costs.base.dtype), problem.costs.is_box
        search = begin_at(np.zeros(variables.shape, np.int8), zero, zero, int32(RUNNING))  # type: ignore[arg-type]
        cursor = _self_dual.shapes(problem, variables, search)[1]
        found = _ranged.shapes(problem, search.positions, zero, size=basis_sizes(problem)[0])
        _after_attempt.prepare(search, cursor, found)


def find_optimum(task: Task, search: Bracket) -> Bracket:
    """Solve at `search.lam` by the self-dual method, moving λ where a ray rules it out."""

    def attempt(search: Bracket) -> Bracket:
        cursor = task.follow(*_self_dual(task.problem, task.live, search))
        return _after_attempt(search, cursor, ranged(task.problem, cursor.positions, search.lam))

    return while_loop(lambda search: search.status == RUNNING, attempt, search, task.problem)


@Program
def _self_dual(problem: Problem, live: Flags, search: Bracket) -> tuple[Problem, Cursor, Scalar]:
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
def _after_attempt(search: Bracket, cursor: Cursor, found: Range) -> Bracket:
    """A ray proves that one slack must be open, and that slack is affine in λ."""
    positions, tol = cursor.positions, tolerances(search.lam.dtype)
    end = jnp.argmin(found.margins.slack[:, cursor.trigger])
    slack, rate = (pair[end, cursor.trigger] for pair in found.margins)
    root = search.lam - slack / rate
    low = jnp.where(rate > 0, jnp.maximum(root, search.low), search.low)
    high = jnp.where(rate < 0, jnp.minimum(root, search.high), search.high)
    # At the root itself rounding may find the same ray again, so λ always moves a little.
    least = 2 * tol.eps * jnp.maximum(search.lam, 1) * search.attempts.astype(root.dtype)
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
    return Bracket(
        positions,
        jnp.where(moves, jnp.clip(target, search.low, search.high), search.lam),
        jnp.where(moves, jnp.minimum(low, search.high), search.low),
        jnp.where(moves, jnp.maximum(high, search.low), search.high),
        search.priced & ~asks_feasibility,
        jnp.where(moves | asks_feasibility, going_on, status).astype(jnp.int32),
        search.pivots + cursor.pivots,
        search.attempts + 1,
    )


def _climbed(task: Task, search: Bracket) -> Bracket:
    xp, is_optimal = numpy_for(task.problem, search), search.status == Status.COMPLETE.value
    status = xp.where(is_optimal, RUNNING, search.status)
    start = Cursor.begin(search.positions, status, search.lam.dtype)
    reached, lam = raised_to_infinity(task, start, search.lam)
    is_cut_short = xp.isin(
        reached.status, np.array([Status.TIME_LIMIT, Status.INTERRUPTED], "int32")
    )
    status = xp.where(is_cut_short, reached.status, search.status)
    return search._replace(status=status, positions=reached.positions, lam=lam)
