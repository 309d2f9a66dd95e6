"""The one loop: refresh and check, pivot for a while, and go back if the check fails."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .basis import Basis
from .costs import Problem
from .lanes import any_lane, by_schedule, scheduled
from .numerics import MAX_CAUTION, Scalar, select, tolerances
from .ratio import Corner
from .record import Cursor, Record
from .refresh import refresh
from .status import PAUSED, RUNNING, Status
from .step import Dictionary, Limits, find_knot, pivot
from .tableaux import Flag, Index, Reduced

PIVOTS_PER_TEST = 8  # an accelerator waits for the host at each test of a loop's condition


class _Round(NamedTuple):
    record: Record
    basis: Basis
    checked: Cursor  # the last point that passed a check
    any_checked: Flag  # if not, `checked` is only the start
    went_back: Flag
    stride: Index
    caution: Index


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
    problem = dataclasses.replace(problem, operator=problem.operator.for_pivoting())
    arguments = jax.lax.stop_gradient((problem, record, lambda_min, max_pivots))
    return scheduled(functools.partial(_run, capacity, schedule), schedule)(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(
    capacity: int,
    schedule: str,
    problem: Problem,
    record: Record,
    lambda_min: Scalar,
    max_pivots: Index,
) -> Record:
    start = _Round(
        record,
        Basis.unfactored(problem, record.cursor.positions, capacity),
        checked=record.cursor,
        any_checked=record.cursor.count > 0,  # a resumed run was checked when it stopped
        went_back=jnp.array(True),
        stride=jnp.int32(tolerances(lambda_min.dtype).stride),
        caution=jnp.int32(0),
    )
    body = functools.partial(_round, schedule, problem, lambda_min, max_pivots)
    end = jax.lax.while_loop(lambda state: state.record.cursor.status < 0, body, start)
    lam = jnp.where(end.any_checked | (record.cursor.status >= 0), end.record.cursor.lam, jnp.inf)
    return dataclasses.replace(end.record, cursor=dataclasses.replace(end.record.cursor, lam=lam))


def _round(
    schedule: str, problem: Problem, lambda_min: Scalar, max_pivots: Index, state: _Round
) -> _Round:
    """Check the pivots of the last round, then make some more.

    After a failed check the run goes back and takes shorter strides. If even one pivot fails,
    it gets more cautious about what is a tie or a zero, and gives up when that is no help.
    """
    cursor, tol = state.record.cursor, tolerances(lambda_min.dtype)
    capacity, variables = len(state.basis.columns), len(cursor.positions)

    rebuilt = Basis.unfactored(problem, cursor.positions, capacity)
    basis = rebuilt if problem.is_general else select(state.went_back, rebuilt, state.basis)
    basis = basis.refreshed(problem.operator)
    caution = tol.growth ** state.caution.astype(lambda_min.dtype)
    fresh = refresh(problem, cursor.positions, basis, cursor.lam, lambda_min, caution)

    passed = fresh.optimal | state.went_back & state.any_checked
    made = cursor.count - state.checked.count
    checked = select(passed, dataclasses.replace(cursor, lam=fresh.lam), state.checked)
    stride = jnp.where(made > 0, jnp.minimum(2 * state.stride, tol.stride), state.stride)
    stride = jnp.where(passed, stride, jnp.maximum(made // 4, 1))
    level = jnp.where(~passed & (made <= 1), state.caution + 1, state.caution)
    level = jnp.where(passed & (made >= PIVOTS_PER_TEST), jnp.maximum(level - 1, 0), level)
    # The tie rule cannot cycle in exact arithmetic, so endless ties are rounding error too.
    hopeless = (level > MAX_CAUTION) | (checked.ties > 1000 + 100 * variables)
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
    zero = jnp.int32(0)
    dictionary = Dictionary(fresh.tableau, fresh.sides, record, Corner(zero, zero), zero)
    dictionary = _pivot_until_paused(schedule, problem, limits, dictionary)

    # Only a dictionary that comes straight from the data may end the path,
    # and a ray must also survive the widest tolerances.
    cursor = dictionary.record.cursor
    is_fresh = cursor.count == checked.count
    is_ray = (cursor.status == Status.INFEASIBLE.value) | (cursor.status == Status.UNBOUNDED.value)
    unproven = is_fresh & is_ray & (state.caution < MAX_CAUTION)
    cursor = cursor.with_status(jnp.where(is_fresh & ~unproven, cursor.status, PAUSED))
    return _Round(
        dataclasses.replace(dictionary.record, cursor=cursor),
        dictionary.tableau.basis if isinstance(dictionary.tableau, Reduced) else basis,
        checked,
        any_checked=state.any_checked | passed,
        went_back=~passed,
        stride=stride,
        caution=jnp.where(unproven, MAX_CAUTION, level),
    )


def _pivot_until_paused(
    schedule: str, problem: Problem, limits: Limits, state: Dictionary
) -> Dictionary:
    def step(_: Index, state: Dictionary) -> Dictionary:
        return find_knot(problem, limits, pivot(problem, limits, state))

    steps = by_schedule(schedule, lambda: jnp.int32(1), lambda: jnp.int32(PIVOTS_PER_TEST))
    return jax.lax.while_loop(
        lambda state: any_lane(state.record.cursor.status == RUNNING),
        lambda state: jax.lax.fori_loop(jnp.int32(0), steps, step, state),
        find_knot(problem, limits, state),
    )
