"""One turn of the loop in the paper's Algorithm 1.

At a knot one variable, the trigger, reaches a corner of its staircase and turns it. That
sets the other side moving, until a blocker reaches a corner too and the two are exchanged,
or until the trigger has crossed its whole new segment, which needs no exchange.

A run that has stopped is left as it is, so that the lanes of a batch can go in step.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._xla.arrays import Scalar, entry, select
from .._xla.kernels import settled
from .costs import Problem
from .ratio import NO_CELL, Cells, Corner, Length, Side, Turn, first_to_close
from .record import Cursor, Record
from .status import PAUSED, RUNNING, Status, first_of
from .tableaux import Exchange, Flag, Index, Tableau
from .tolerances import tolerances

PRIMAL, DUAL = 0, 1
WEAR = 256  # roundings of noise in a refined direction that show a spoiled W


class Dictionary(NamedTuple):
    """(3.7) and (3.8), and the way that led there."""

    tableau: Tableau
    sides: tuple[Side, Side]
    record: Record


class Limits(NamedTuple):
    """What stays fixed between two refreshes."""

    lambda_min: Scalar
    max_pivots: Index
    fresh_count: Index  # the pivot count at the refresh
    pause_count: Index
    pause_lambda: Scalar
    caution: Scalar  # multiplies the pivot tolerance
    patience: Index  # tied pivots before the least-index rule takes over


class Knot(NamedTuple):
    """λ*, and the trigger's corner."""

    cursor: Cursor
    drop: Scalar
    corner: Corner
    is_primal: Flag


class Plan(NamedTuple):
    """A pivot, worked out but not yet made."""

    status: Index
    moves: tuple[Index, Index]
    degenerate: Flag
    exchange: Exchange
    turns: tuple[Turn, Turn]
    changes: tuple[Cells, Cells]


def step(problem: Problem, limits: Limits, state: Dictionary) -> Dictionary:
    # Compute λ* by (3.10).
    knot, sides = settled((_find_knot(problem, limits, state), state.sides))
    sides = sides[PRIMAL].lowered(knot.drop), sides[DUAL].lowered(knot.drop)

    # Take a dual simplex step if the trigger is basic, and a primal one if it is not.
    # A side that does not move with λ never holds it, so that half is not traced.
    plan, *other = (
        _plan(problem, limits, state.tableau, sides, knot, side) for side in _moving(problem)
    )
    plan = select(knot.is_primal, plan, other[0]) if other else plan
    plan = settled(plan)

    # Update the primal and dual solutions.
    primal, dual = map(Side.turned, sides, plan.turns, plan.changes)

    # Update the basic and non-basic index sets.
    tableau = state.tableau.exchanged(plan.exchange, *plan.changes)
    record = dataclasses.replace(state.record, cursor=knot.cursor.with_status(plan.status))
    return Dictionary(tableau, (primal, dual), record.extended(plan.moves, plan.degenerate))


def _moving(problem: Problem) -> list[int]:
    return [PRIMAL] * problem.primal_moves + [DUAL] * problem.dual_moves


def _variables(tableau: Tableau, side: int) -> Int[Array, " cells"]:
    return tableau.basic() if side == PRIMAL else tableau.nonbasic()


def _find_knot(problem: Problem, limits: Limits, state: Dictionary) -> Knot:
    cursor, moving = state.record.cursor, _moving(problem)
    sides, tol = [state.sides[side] for side in moving], tolerances(cursor.lam.dtype)
    slacks = jnp.concatenate([side.slack for side in sides], axis=1)
    rates = jnp.concatenate([side.rate for side in sides if side.rate is not None], axis=1)
    tolerance = jnp.concatenate([jnp.full(side.slack.shape[1], side.tolerance) for side in sides])
    variables = jnp.concatenate([_variables(state.tableau, side) for side in moving])

    # A slack that is still within tolerance at the end of the path never closes.
    # The two of one cell add up to its width, so at most one does.
    remaining = jnp.maximum(cursor.lam - limits.lambda_min, 0)
    final = slacks - (1 - tol.slack) * remaining * rates
    is_upper = final[1] < final[0]
    slack, rate, final = (jnp.where(is_upper, pair[1], pair[0]) for pair in (slacks, rates, final))
    eligible = (rate > 0) & (final < -tolerance)
    least_index = cursor.ties > limits.patience
    cell, _, found = first_to_close(slack, rate, eligible, tolerance, variables, least_index)

    running = cursor.status == RUNNING
    drop = jnp.where(found, jnp.maximum(entry(slack, cell), 0) / entry(rate, cell), remaining)
    drop = jnp.where(running, jnp.minimum(drop, remaining), 0)
    lam = jnp.where((drop > 0) & (drop == remaining), limits.lambda_min, cursor.lam - drop)
    # Rates keep the rounding error of a steep segment long after it has ended.
    blurred = (lam < limits.pause_lambda) | (cursor.count >= limits.pause_count)
    for side in sides:
        blurred |= drop * side.rate_error > tol.blur * side.tolerance
    status = first_of(
        (~running, cursor.status),
        (~found, Status.COMPLETE),
        (blurred, PAUSED),
        (cursor.count >= limits.max_pivots, Status.MAX_PIVOTS),
    )
    trigger = jnp.where(running, entry(variables, cell), cursor.trigger)
    on_first = cell < sides[0].slack.shape[1]
    corner = Corner(
        jnp.where(on_first, cell, cell - sides[0].slack.shape[1]), entry(is_upper, cell)
    )
    cursor = dataclasses.replace(cursor, lam=lam, status=status, trigger=trigger)
    return Knot(cursor, drop, corner, on_first & problem.primal_moves)


def _next_segment(problem: Problem, cursor: Cursor, variable: Index) -> tuple[Length, Flag]:
    """The width of the segment round a variable's corner, and whether the middle one is empty."""
    base, rate = (
        entry(table[2], variable) - entry(table[1], variable)
        for table in (problem.costs.base, problem.costs.rate)
    )
    is_middle = entry(cursor.positions, variable) != 0
    width = Length(jnp.where(is_middle, base + cursor.lam * rate, jnp.inf), rate)
    return width, (base == 0) & (rate == 0)


def _plan(
    problem: Problem,
    limits: Limits,
    tableau: Tableau,
    sides: tuple[Side, Side],
    knot: Knot,
    near: int,
) -> Plan:
    """The pivot for a trigger on the `near` side."""
    cursor, trigger, far = knot.cursor, knot.corner, 1 - near
    tol, direction_of = tolerances(cursor.lam.dtype), (tableau.row, tableau.column)

    # Compute the step direction of the far side.
    direction = direction_of[near](problem.operator, trigger.cell)
    noise = jnp.maximum(tol.pivot * direction.size, tol.noise_margin * direction.noise)
    negligible = limits.caution * noise

    # Select the variable that blocks it.
    rises = (direction.change > 0) == trigger.is_upper
    slack, speed = jnp.where(rises, sides[far].slack[1], sides[far].slack[0]), abs(direction.change)
    variables, least_index = _variables(tableau, far), cursor.ties > limits.patience
    cell, reach, found = first_to_close(
        slack, speed, speed > negligible, sides[far].tolerance, variables, least_index
    )
    blocker, blocking = Corner(cell, entry(rises, cell)), entry(variables, cell)
    trigger_width, trigger_is_straight = _next_segment(problem, cursor, cursor.trigger)
    blocker_width, blocker_is_straight = _next_segment(problem, cursor, blocking)
    exchanges = found & (reach < trigger_width.value)

    # Compute the step direction of the near side.
    near_change = direction_of[far](problem.operator, cell).change

    # Compute the step lengths, for the variables and for their perturbations.
    gap, overshoot = sides[far].to(blocker), sides[near].to(trigger)
    # The two directions meet in the pivot element, with opposite signs.
    element, near_element = entry(speed, cell), -entry(direction.change, cell)
    far_step = Length(jnp.maximum(gap.value, 0) / element, gap.rate / element)
    far_step = select(exchanges, far_step, trigger_width)
    # The near side steps by its own copy, or the two copies' difference would stay in its rates.
    own_element = entry(near_change, trigger.cell)
    agree = jnp.abs(own_element - near_element) < element / 2
    divisor = jnp.where(agree, own_element, near_element)
    near_step = Length(*(trigger.signed(blocker.signed(t / divisor)) for t in overshoot))

    ordered = (lambda a, b: (a, b)) if near == PRIMAL else (lambda a, b: (b, a))
    column_element = near_element if near == PRIMAL else -near_element
    exchange, has_room = tableau.proposal(*ordered(trigger.cell, cell), column_element)
    near_cell, far_cell = ordered(exchange.primal_cell, exchange.dual_cell)
    # A ray proves nothing if entries that might have blocked it were taken for zeros.
    proof = Status.INFEASIBLE if near == PRIMAL else Status.UNBOUNDED
    ray = first_of(
        (negligible <= tol.ray * direction.size, proof), otherwise=Status.PRECISION_LIMIT
    )
    # At the rank of M, a pivot that would enlarge the basis can only be rounding error.
    at_rank = tableau.capacity >= problem.operator.rank_bound
    is_worn = direction.noise > WEAR * tol.eps * direction.size
    doubtful = (cursor.count > limits.fresh_count) & (is_worn | (element < tol.doubt * negligible))
    status = first_of(
        (cursor.status != RUNNING, cursor.status),
        (~(far_step.value < jnp.inf), ray),
        (exchanges & ~has_room, ray if at_rank else Status.MAX_NONZEROS),
        (exchanges & doubtful, PAUSED),
    )
    happens = status == RUNNING
    exchanges &= happens

    def only(condition: Flag, cell: Index) -> Index:
        return jnp.where(condition, cell, NO_CELL)

    def along(corner: Corner, length: Length, condition: Flag) -> Length:
        return Length(*(jnp.where(condition, corner.signed(t), 0) for t in length))

    # The blocker takes the trigger's place. A trigger that crosses keeps it, past its corner.
    replaced = Corner(only(~blocker_is_straight, near_cell), ~blocker.is_upper)
    crossed = Corner(only(happens & ~trigger_is_straight, trigger.cell), ~trigger.is_upper)
    near_turn = Turn(
        step=along(blocker, near_step, exchanges),
        vacated=only(happens, trigger.cell),
        arrival=select(exchanges, replaced, crossed),
        travelled=select(exchanges, near_step, Length(-overshoot.value, -overshoot.rate)),
        width=blocker_width._replace(value=jnp.where(exchanges, blocker_width.value, jnp.inf)),
        noise=jnp.where(exchanges, tol.eps + direction.error / element, 0),
    )
    far_turn = Turn(
        step=along(trigger, far_step, happens),
        vacated=only(exchanges, cell),
        arrival=Corner(only(exchanges & ~trigger_is_straight, far_cell), ~trigger.is_upper),
        travelled=far_step,
        width=trigger_width,
        noise=direction.error,
    )
    first_move = trigger.signed(cursor.trigger + 1)
    return Plan(
        status,
        moves=(first_move, jnp.where(exchanges, blocker.signed(blocking + 1), first_move)),
        degenerate=far_step.value <= sides[far].tolerance,
        exchange=exchange.only_if(exchanges),
        turns=ordered(near_turn, far_turn),
        changes=ordered(near_change, direction.change),
    )
