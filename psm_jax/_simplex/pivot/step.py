"""The body of the loop in the paper's Algorithm 1. The numbered comments are its lines.

At a knot one variable, the trigger, reaches a corner of its staircase and turns it. That sets
the other side moving, until a blocker reaches a corner too and the two are exchanged. If the
trigger crosses its whole new segment first, that is a bound flip, which needs no exchange.

The algorithm's two branches mirror each other, so they are written once. The trigger is on its
`own` side and the blocker on the `opposite` one:

    own       trigger     opposite direction    blocker     own direction
    DUAL      entering    Δx_B                  leaving     Δz_N             a primal simplex step
    PRIMAL    leaving     Δz_N                  entering    Δx_B             a dual simplex step

A run that has stopped is left as it is, so that the lanes of a batch can go in step.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from ..._xla.arrays import Flag, Index, entry, select
from ..._xla.kernels import with_scalars_fused
from ..problem.costs import Problem
from ..status import RUNNING
from . import long_step, safeguards
from .dictionary import (
    DUAL,
    PRIMAL,
    Cells,
    Corner,
    Dictionary,
    Length,
    Mover,
    Side,
    Update,
    side_updates,
)
from .ratio import find_blocker, find_knot, moving_sides
from .safeguards import Limits
from .tableaux import Direction, Exchange

Part = TypeVar("Part")


class Pivot(NamedTuple):
    """A pivot, worked out but not yet made. Each pair is (primal, dual)."""

    status: Index
    moves: tuple[Index, Index]
    degenerate: Flag
    exchange: Exchange
    updates: tuple[Update, Update]
    directions: tuple[Cells, Cells]


def step(problem: Problem, limits: Limits, state: Dictionary) -> Dictionary:
    if problem.is_fixed:
        return _long_step(problem, limits, state)

    # 1. Find λ* by (3.10), and go there.
    knot, (primal, dual) = with_scalars_fused((find_knot(problem, limits, state), state.sides))
    sides = primal.lowered(knot.drop), dual.lowered(knot.drop)
    state = Dictionary(state.tableau, sides, knot.record)

    # 2. The trigger leaves if it is basic, and enters if it is not.
    # A side that does not move with λ never holds it, so that branch is not traced.
    pivot, *other = (_pivot(problem, limits, state, knot.corner, s) for s in moving_sides(problem))
    pivot = with_scalars_fused(select(knot.is_primal, pivot, other[0]) if other else pivot)
    return _updated(problem, state, pivot)


def _long_step(problem: Problem, limits: Limits, state: Dictionary) -> Dictionary:
    """At a fixed λ, the trigger is a variable that is already past its corner."""
    state, corner, is_marginal = long_step.find_entering(limits, state)
    direction = state.tableau.column(problem.operator, corner.cell, limits.guide.scalings[PRIMAL])
    state = long_step.flipped(problem, limits, state, corner, direction)
    pivot = with_scalars_fused(_pivot(problem, limits, state, corner, DUAL, direction))
    return _updated(problem, state, pivot, gains=~(pivot.degenerate | is_marginal))


def _updated(
    problem: Problem, state: Dictionary, pivot: Pivot, gains: Flag | bool = False
) -> Dictionary:
    # 7. Update the primal and dual solutions.
    primal, dual = map(Side.updated, state.sides, pivot.updates, pivot.directions)

    # 8. Update the basic and non-basic index sets.
    tableau = state.tableau.exchanged(problem.operator, pivot.exchange, *pivot.directions)
    record = state.record._replace(cursor=state.record.cursor.with_status(pivot.status))
    return Dictionary(
        tableau, (primal, dual), record.extended(pivot.moves, pivot.degenerate, gains)
    )


def _pivot(
    problem: Problem,
    limits: Limits,
    state: Dictionary,
    at: Corner,
    own: int,
    direction: Direction | None = None,
) -> Pivot:
    tableau, sides, cursor, opposite = state.tableau, state.sides, state.record.cursor, 1 - own
    direction_from = tableau.row, tableau.column
    trigger = Mover.of(problem, cursor, cursor.trigger, at)

    def primal_first(of_own: Part, of_opposite: Part) -> tuple[Part, Part]:
        return (of_own, of_opposite) if own == PRIMAL else (of_opposite, of_own)

    # 3. Compute the step direction of the opposite side, unless a long step has.
    direction = direction or direction_from[own](
        problem.operator, at.cell, limits.guide.scalings[opposite]
    )

    # 4. Select the blocker, by the ratio test.
    found = find_blocker(limits, state, opposite, at, direction)
    blocker = Mover.of(problem, cursor, found.variable, found.corner)
    exchanges = found.exists & (found.reach < trigger.width.value)

    # 5. Compute the step direction of the trigger's own side.
    own_change = direction_from[opposite](problem.operator, blocker.corner.cell).change

    # 6. Compute the step lengths, for the variables and for their perturbations.
    # The two directions meet in the pivot element, with opposite signs.
    gap, overshoot = sides[opposite].to(blocker.corner), sides[own].to(at)
    opposite_step = Length(jnp.maximum(gap.value, 0) / found.element, gap.rate / found.element)
    opposite_step = select(exchanges, opposite_step, trigger.width)
    element = -entry(direction.change, blocker.corner.cell)
    divisor = safeguards.own_element(entry(own_change, at.cell), element)
    own_step = Length(*(at.signed(blocker.corner.signed(t / divisor)) for t in overshoot))

    cells = primal_first(at.cell, blocker.corner.cell)
    in_column = element if own == PRIMAL else -element
    exchange, has_room = tableau.proposal(*cells, in_column, limits.max_active)
    status = safeguards.status_of_pivot(
        limits,
        cursor,
        own,
        direction,
        blocker.corner.cell,
        found.element,
        is_blocked=opposite_step.value < jnp.inf,
        exchanges=exchanges,
        has_room=has_room,
    )
    happens = status == RUNNING
    exchanges &= happens
    errors = safeguards.direction_errors(direction, blocker.corner.cell, found.element)
    updates = side_updates(
        trigger,
        blocker,
        new_cells=primal_first(exchange.primal_cell, exchange.dual_cell),
        steps=(own_step, opposite_step),
        overshoot=overshoot,
        errors=errors,
        happens=happens,
        exchanges=exchanges,
    )
    degenerate = opposite_step.value <= sides[opposite].tolerance
    if limits.guide.tolerances is not None:
        degenerate &= gap.value <= entry(limits.guide.tolerances[opposite], blocker.variable)
    return Pivot(
        status,
        moves=(trigger.move, jnp.where(exchanges, blocker.move, trigger.move)),
        degenerate=degenerate,
        exchange=exchange.only_if(exchanges),
        updates=primal_first(*updates),
        directions=primal_first(own_change, direction.change),
    )
