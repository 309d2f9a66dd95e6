"""Algorithm 1 of the paper: `find_knot` is (3.10), and `pivot` is the body of its loop.

At a knot one variable, the trigger, reaches a corner of its staircase and turns it. That
sets the other side moving, until a blocker reaches a corner too and the two are exchanged,
or until the trigger has crossed its whole new segment, which needs no exchange.

A run that has stopped is left as it is by both functions, so that lanes can go in step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .costs import Costs, Problem
from .numerics import Scalar, select, tolerances
from .ratio import Corner, Length, Side, closing_speeds, first_to_close
from .record import Record, apply_moves
from .status import PAUSED, RUNNING, Status
from .tableaux import Exchange, Flag, Index, Tableau

PRIMAL, DUAL = 0, 1
NO_CELL = -1


class Dictionary(NamedTuple):
    """(3.7) and (3.8), with the knot that ends their segment."""

    tableau: Tableau
    sides: tuple[Side, Side]
    record: Record
    trigger: Corner
    trigger_side: Index


class Limits(NamedTuple):
    """What stays fixed between two refreshes."""

    lambda_min: Scalar
    max_pivots: Index
    fresh_count: Index  # the pivot count at the refresh
    pause_count: Index
    pause_lambda: Scalar
    caution: Scalar  # multiplies the pivot tolerance
    patience: Index  # tied pivots before the least-index rule takes over


def _moving_sides(problem: Problem) -> list[int]:
    return [PRIMAL] * problem.primal_moves + [DUAL] * problem.dual_moves


def _variables(tableau: Tableau, side: int) -> Int[Array, " cells"]:
    return tableau.basic() if side == PRIMAL else tableau.nonbasic()


def _first(*cases: tuple[Flag, int | Index], otherwise: int) -> Index:
    result = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.int32(value), result)
    return result


def find_knot(problem: Problem, limits: Limits, state: Dictionary) -> Dictionary:
    """Lower λ to λ*, where the first slack closes."""
    cursor, moving = state.record.cursor, _moving_sides(problem)
    sides = [state.sides[side] for side in moving]
    slack = jnp.concatenate([side.slack for side in sides], axis=1)
    rate = jnp.concatenate([side.rate for side in sides if side.rate is not None], axis=1)
    tolerance = jnp.concatenate([jnp.full(s.slack.shape[1], s.tolerance) for s in sides])
    variables = jnp.concatenate([_variables(state.tableau, side) for side in moving])
    running, tol = cursor.status == RUNNING, tolerances(slack.dtype)

    # A slack that would still be within tolerance at the end of the path never closes.
    remaining = jnp.maximum(cursor.lam - limits.lambda_min, 0)
    eligible = (rate > 0) & (slack + tolerance[None, :] < (1 - tol.slack) * remaining * rate)
    least_index = cursor.ties > limits.patience
    corner, reach = first_to_close(slack, rate, eligible, tolerance, variables, least_index)
    found = jnp.isfinite(reach)
    drop = jnp.where(found, jnp.maximum(corner.of(slack), 0) / corner.of(rate), remaining)
    drop = jnp.where(running, jnp.minimum(drop, remaining), 0)
    lam = jnp.where(running & (drop == remaining), limits.lambda_min, cursor.lam - drop)
    lam = jnp.minimum(lam, cursor.lam)

    status = _first(
        (~running, cursor.status),
        (~found, Status.COMPLETE),
        ((lam < limits.pause_lambda) | (cursor.count >= limits.pause_count), PAUSED),
        (cursor.count >= limits.max_pivots, Status.MAX_PIVOTS),
        otherwise=RUNNING,
    )
    trigger = jnp.where(running, variables[corner.cell], cursor.trigger)
    cursor = dataclasses.replace(cursor, lam=lam, status=status, trigger=trigger)
    first_cells = sides[0].slack.shape[1]
    on_first = corner.cell < first_cells
    return Dictionary(
        state.tableau,
        (state.sides[PRIMAL].lowered(drop), state.sides[DUAL].lowered(drop)),
        dataclasses.replace(state.record, cursor=cursor),
        Corner(jnp.where(on_first, corner.cell, corner.cell - first_cells), corner.end),
        _first((on_first, moving[0]), otherwise=moving[-1]),
    )


class _Turn(NamedTuple):
    """The arguments of `Side.moved`."""

    change: Float[Array, " cells"]
    step: Length
    vacated: Index
    arrival: Corner
    travelled: Length
    width: Length


class _Plan(NamedTuple):
    exchange: Exchange
    exchanges: Flag  # if not, the trigger only crosses a segment
    turns: tuple[_Turn, _Turn]
    moves: Int[Array, " 2"]
    degenerate: Flag
    status: Index


def _width(costs: Costs, position: Index, lam: Scalar) -> Length:
    """The length of one variable's segment at `position`."""
    (_, lower, upper), (_, lower_rate, upper_rate) = costs.at(lam), costs.rate
    return Length(jnp.where(position == 0, upper - lower, jnp.inf), upper_rate - lower_rate)


def _plan(problem: Problem, limits: Limits, state: Dictionary, near: int) -> _Plan:
    """The pivot for a trigger on the `near` side: a dual simplex step if that is the primal."""
    tableau, cursor, trigger, far = state.tableau, state.record.cursor, state.trigger, 1 - near
    near_side, far_side = state.sides[near], state.sides[far]
    dtype = cursor.lam.dtype
    tol, zero = tolerances(dtype), jnp.zeros((), dtype)
    direction_of = (tableau.row, tableau.column)

    # Compute the step direction of the other side.
    far_direction = direction_of[near](problem.operator, trigger.cell)
    far_change = trigger.sign.astype(dtype) * far_direction.change
    negligible = limits.caution * jnp.maximum(
        tol.pivot * far_direction.size, tol.noise_margin * far_direction.noise
    )

    # Select the variable that blocks it.
    speed, far_variables = closing_speeds(far_change), _variables(tableau, far)
    blocker, reach = first_to_close(
        far_side.slack,
        speed,
        speed > negligible,
        far_side.tolerance[None],
        far_variables,
        least_index=cursor.ties > limits.patience,
    )
    variables = jnp.stack([cursor.trigger, far_variables[blocker.cell]])
    signs = jnp.stack([trigger.sign, blocker.sign])
    costs = problem.costs.take(variables)
    widths = _width(costs, cursor.positions[variables].astype(jnp.int32) + signs, cursor.lam)
    trigger_width, blocker_width = (Length(*pair) for pair in zip(*widths, strict=True))
    exchanges = reach < trigger_width.value

    # Compute the step direction of the trigger's side.
    near_direction = direction_of[far](problem.operator, blocker.cell)
    near_change = blocker.sign.astype(dtype) * near_direction.change

    # Compute the step lengths, for the variables and for their perturbations.
    far_step = far_side.length_to(blocker, far_change)
    far_step = select(exchanges, far_step, trigger_width)
    far_step = far_step._replace(value=jnp.maximum(far_step.value, 0))
    near_step = select(exchanges, near_side.length_to(trigger, near_change), Length(zero, zero))

    if near == PRIMAL:
        exchange = Exchange(trigger.cell, blocker.cell, far_direction, near_direction)
    else:
        exchange = Exchange(blocker.cell, trigger.cell, near_direction, far_direction)
    *cells, has_room = tableau.places(exchange.leaving, exchange.entering)

    # A trigger that crosses keeps its cell, and goes on past the corner that it reached.
    assert near_side.rate is not None
    overshoot = Length(-trigger.of(near_side.slack), -trigger.of(near_side.rate))
    cornerless = exchanges & costs.is_straight
    near_turn = _Turn(
        near_change,
        near_step,
        vacated=trigger.cell,
        arrival=select(
            exchanges,
            Corner(jnp.where(cornerless[1], NO_CELL, cells[near]), 1 - blocker.end),
            Corner(jnp.where(costs.is_straight[0], NO_CELL, trigger.cell), 1 - trigger.end),
        ),
        travelled=select(exchanges, near_step, overshoot),
        width=select(exchanges, blocker_width, Length(zero + jnp.inf, zero)),
    )
    far_turn = _Turn(
        far_change,
        far_step,
        vacated=jnp.where(exchanges, blocker.cell, NO_CELL),
        arrival=Corner(jnp.where(exchanges & ~cornerless[0], cells[far], NO_CELL), 1 - trigger.end),
        travelled=far_step,
        width=trigger_width,
    )

    ray = Status.INFEASIBLE if near == PRIMAL else Status.UNBOUNDED
    stale = cursor.count > limits.fresh_count
    doubtful = stale & (blocker.of(speed) < tol.doubt * negligible)
    # Past the rank of M, a pivot that would grow the basis can only be rounding error.
    at_rank = len(far_change) - problem.operator.shape[far == DUAL] >= problem.operator.rank_bound
    status = _first(
        (cursor.status != RUNNING, cursor.status),
        (jnp.isinf(far_step.value), ray),
        (exchanges & ~has_room, ray if at_rank else Status.MAX_NONZEROS),
        (exchanges & doubtful, PAUSED),
        otherwise=RUNNING,
    )
    moves = signs * (variables + 1)
    return _Plan(
        exchange,
        exchanges,
        (near_turn, far_turn) if near == PRIMAL else (far_turn, near_turn),
        jnp.where(exchanges, moves, moves[0]),
        far_step.value <= far_side.tolerance,
        status,
    )


def _turned(side: Side, turn: _Turn, happens: Flag) -> Side:
    return side.moved(
        jnp.where(happens, turn.change, 0),
        jax.tree.map(lambda length: jnp.where(happens, length, 0), turn.step),
        jnp.where(happens, turn.vacated, NO_CELL),
        Corner(jnp.where(happens, turn.arrival.cell, NO_CELL), turn.arrival.end),
        turn.travelled,
        turn.width,
    )


def pivot(problem: Problem, limits: Limits, state: Dictionary) -> Dictionary:
    """Make the pivot at the current knot, and record it."""
    # A side that does not move with λ never holds the trigger, so its half is not traced.
    plan, *other = (_plan(problem, limits, state, side) for side in _moving_sides(problem))
    if other:
        plan = select(state.trigger_side == PRIMAL, plan, other[0])
    happens = plan.status == RUNNING

    # Update the primal and dual solutions, then the basic and non-basic index sets.
    primal, dual = (_turned(*pair, happens) for pair in zip(state.sides, plan.turns, strict=True))
    tableau = state.tableau.exchange(plan.exchange, happens & plan.exchanges)

    # Knots that differ only by rounding are recorded as one.
    record, cursor = state.record, state.record.cursor
    tied = cursor.lam >= (1 - 4 * tolerances(cursor.lam.dtype).slack) * cursor.knot
    knot = jnp.where(happens & ~tied, cursor.lam, cursor.knot)
    record = Record(
        record.start,
        jax.lax.dynamic_update_index_in_dim(record.lambdas, knot, cursor.count, 0),
        jax.lax.dynamic_update_index_in_dim(record.moves, plan.moves, cursor.count, 0),
        dataclasses.replace(
            cursor,
            positions=apply_moves(cursor.positions, jnp.where(happens, plan.moves, 0)),
            count=jnp.where(happens, cursor.count + 1, cursor.count),
            status=plan.status,
            knot=knot,
            ties=jnp.where(happens, jnp.where(tied, cursor.ties + 1, 0), cursor.ties),
            onset=jnp.where(happens & ~plan.degenerate & (cursor.onset < 0), knot, cursor.onset),
        ),
    )
    return state._replace(tableau=tableau, sides=(primal, dual), record=record)
