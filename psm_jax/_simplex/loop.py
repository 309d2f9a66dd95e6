"""The one loop: refresh and check, pivot for a while, and go back if the check fails."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._xla.arrays import Scalar, select
from .._xla.kernels import Packed, pack, settled
from .._xla.lanes import any_lane, by_schedule, scheduled
from .basis import Basis
from .costs import Problem
from .record import Cursor, Record
from .refresh import MAX_BOUND_ERROR, refresh
from .status import PAUSED, RUNNING, Status
from .step import Dictionary, Limits, step
from .tableaux import Flag, Index, Reduced
from .tolerances import MAX_CAUTION, tolerances
from .trail import Trail

MAX_IDLE = 100
STRIDES_PER_INVERSE = 4
PIVOTS_PER_TEST = 8  # an accelerator waits for the host at each test of a loop's condition

_Turn = tuple[Dictionary, Trail | None]


class _Round(NamedTuple):
    record: Record
    trail: Trail | None
    basis: Basis
    is_stale: Flag  # if so, `basis` must be recomputed
    checked: Cursor  # the last point that passed a check
    any_checked: Flag  # if not, `checked` is only the start
    went_back: Flag
    stride: Index
    caution: Index
    idle: Index  # rounds in a row that added no checked pivot
    has_ray: Flag  # the last round found one, so this one confirms it


@functools.partial(jax.jit, static_argnames=("capacity", "schedule"))
def advance(
    problem: Problem,
    record: Record,
    lambda_min: Scalar,
    max_pivots: Index,
    *,
    capacity: int,
    schedule: str,
) -> Record:
    """Extend a running `record` to `lambda_min`, or as far as its status then says."""
    arguments = jax.lax.stop_gradient((problem, record, lambda_min, max_pivots))
    return scheduled(functools.partial(run, capacity, schedule), schedule)(*arguments)[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(
    capacity: int,
    schedule: str,
    problem: Problem,
    record: Record,
    lambda_min: Scalar,
    max_pivots: Index,
    trail: Trail | None = None,
) -> tuple[Record, Trail | None]:
    """`advance` for one lane, which also fills the `trail` if there is one."""
    cursor, dtype = record.cursor, lambda_min.dtype
    is_basic = problem.costs.is_basic(cursor.positions)[: problem.operator.shape[1]]
    start = _Round(
        record,
        trail,
        Basis.empty(capacity, dtype),
        is_stale=jnp.any(is_basic),
        checked=cursor,
        any_checked=cursor.count > 0,  # a resumed run was checked when it stopped
        went_back=jnp.array(True),
        stride=jnp.int32(tolerances(dtype).stride),
        caution=jnp.int32(0),
        idle=jnp.int32(0),
        has_ray=jnp.array(False),
    )
    end = jax.lax.while_loop(
        lambda state: state.unpack().record.cursor.status < 0,
        lambda state: pack(_round(schedule, problem, lambda_min, max_pivots, state.unpack())),
        pack(start),
    ).unpack()
    last = end.record.cursor
    lam = jnp.where(end.any_checked | (cursor.status >= 0), last.lam, jnp.inf)
    last = dataclasses.replace(last, lam=lam)
    if not problem.dual_moves:
        last = _retreated(problem, _forgiven(problem, last, lambda_min))
    return dataclasses.replace(end.record, cursor=last), end.trail


def _forgiven(problem: Problem, cursor: Cursor, lambda_min: Scalar) -> Cursor:
    """A path that turns infeasible within rounding of its end is complete.

    But if it was still pivoting at the scale of rounding, more knots may be hidden there.
    """
    tol = tolerances(lambda_min.dtype)
    rate = jnp.maximum(jnp.max(problem.costs.rate[2]) / problem.floors.primal, 1)
    shift = (cursor.lam - lambda_min) * rate
    is_rounding = (cursor.status == Status.INFEASIBLE.value) & (shift <= tol.violation)
    complete = dataclasses.replace(cursor, lam=lambda_min, bottom=cursor.lam)
    ended = select(
        cursor.knot * rate < tol.haze,
        cursor.with_status(Status.PRECISION_LIMIT),
        complete.with_status(Status.COMPLETE),
    )
    return select(is_rounding, ended, cursor)


def _retreated(problem: Problem, cursor: Cursor) -> Cursor:
    """If a path gives up at its first knot, zero is optimal only above the doubt in that knot."""
    is_unsure = (cursor.status == Status.PRECISION_LIMIT.value) & (cursor.onset < 0)
    retreat = jnp.where(is_unsure, MAX_BOUND_ERROR * problem.floors.primal, 0)
    return dataclasses.replace(cursor, lam=cursor.lam + retreat)


def _round(
    schedule: str, problem: Problem, lambda_min: Scalar, max_pivots: Index, state: _Round
) -> _Round:
    """Check the pivots of the last round, then make some more.

    After a failed check the run goes back and takes shorter strides. If even one pivot fails,
    it gets more cautious about what is a tie or a zero, and gives up when that is no help.
    """
    cursor, tol = state.record.cursor, tolerances(lambda_min.dtype)
    capacity, variables = len(state.basis.columns), len(cursor.positions)

    basis = state.basis
    if problem.is_general:  # the full tableau carries no W
        basis = Basis.factored(problem, cursor.positions, capacity)
    else:
        basis = jax.lax.cond(
            state.is_stale,
            lambda: Basis.factored(problem, cursor.positions, capacity),
            lambda: state.basis,
        )
    caution = tol.growth ** state.caution.astype(lambda_min.dtype)
    leniency = jnp.where(state.has_ray, tol.growth**MAX_CAUTION, caution)
    # A start that is optimal for all large λ rises from the end to find its first knot.
    lam = jnp.where(jnp.isinf(cursor.lam), lambda_min, cursor.lam)
    ceiling = jnp.where(cursor.count > 0, cursor.knot, cursor.lam)
    fresh = refresh(problem, cursor.positions, basis, lam, ceiling, leniency)

    passed = fresh.optimal | state.went_back & state.any_checked
    made = cursor.count - state.checked.count
    checked = select(passed, dataclasses.replace(cursor, lam=fresh.lam), state.checked)
    stride = jnp.where(made > 0, jnp.minimum(2 * state.stride, tol.stride), state.stride)
    stride = jnp.where(passed, stride, jnp.maximum(made // 4, 1))
    level = jnp.where(~passed & (made <= 1), state.caution + 1, state.caution)
    level = jnp.where(passed & (made >= PIVOTS_PER_TEST), jnp.maximum(level - 1, 0), level)
    idle = jnp.where(passed & (made > 0), 0, state.idle + 1)
    # Exact arithmetic cannot cycle, so endless ties or refreshes are rounding error too.
    hopeless = (level > MAX_CAUTION) | (checked.ties > 1000 + 100 * variables) | (idle > MAX_IDLE)
    status = jnp.where(hopeless, Status.PRECISION_LIMIT.value, jnp.where(passed, RUNNING, PAUSED))
    status = jnp.where(cursor.status < 0, status, cursor.status)

    limits = Limits(
        lambda_min,
        max_pivots,
        fresh_count=checked.count,
        pause_count=checked.count + stride,
        pause_lambda=tol.drop * checked.lam,
        caution=caution,
        patience=jnp.int32(32 + 4 * capacity),
    )
    record = dataclasses.replace(state.record, cursor=checked.with_status(status))
    dictionary = Dictionary(fresh.tableau, fresh.sides, record)
    dictionary, limits, checked, passed, stride, level = settled(
        (dictionary, limits, checked, passed, stride, level)
    )
    dictionary, trail = _pivot_until_paused(schedule, problem, limits, (dictionary, state.trail))

    # Only a dictionary that comes straight from the data may end the path,
    # and a ray must also survive the widest tolerances.
    cursor = dictionary.record.cursor
    is_fresh = cursor.count == checked.count
    is_ray = (cursor.status >= Status.INFEASIBLE.value) & (status == RUNNING)
    unproven = is_fresh & is_ray & ~state.has_ray
    # Every solve is refined, so W is recomputed only now and then, or after any sign of trouble.
    period = STRIDES_PER_INVERSE * tol.stride
    ran_its_course = (cursor.count == limits.pause_count) | (cursor.status == Status.COMPLETE.value)
    untroubled = (
        ran_its_course
        & (stride == tol.stride)
        & (cursor.count // period == checked.count // period)
    )
    is_worn = unproven | ~is_fresh & ~untroubled
    cursor = cursor.with_status(jnp.where(is_fresh & ~unproven, cursor.status, PAUSED))
    return _Round(
        dataclasses.replace(dictionary.record, cursor=cursor),
        trail,
        dictionary.tableau.basis if isinstance(dictionary.tableau, Reduced) else basis,
        is_stale=~passed | is_worn,
        checked=checked,
        any_checked=state.any_checked | passed,
        went_back=~passed,
        stride=stride,
        caution=level,
        idle=idle,
        has_ray=unproven,
    )


def _pivot_until_paused(schedule: str, problem: Problem, limits: Limits, state: _Turn) -> _Turn:
    def turn(_: Index, state: Packed[_Turn]) -> Packed[_Turn]:
        before, trail = state.unpack()
        after = step(problem, limits, before)
        return pack((after, trail and trail.noted(before.record.cursor.count, after)))

    turns = by_schedule(schedule, lambda: jnp.int32(1), lambda: jnp.int32(PIVOTS_PER_TEST))
    return jax.lax.while_loop(
        lambda state: any_lane(state.unpack()[0].record.cursor.status == RUNNING),
        lambda state: jax.lax.fori_loop(jnp.int32(0), turns, turn, state),
        pack(state),
    ).unpack()
