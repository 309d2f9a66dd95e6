"""The two ratio tests of a pivot: for the trigger as λ falls, and for the blocker as it moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, entry
from ..._xla.kernels import first_largest
from ..problem.costs import Problem
from ..status import RUNNING
from ..tolerances import tolerances
from . import safeguards
from .dictionary import DUAL, PRIMAL, Cells, Corner, Dictionary
from .record import Record
from .safeguards import Limits
from .tableaux import Direction


class Knot(NamedTuple):
    """The record at λ*, how far λ fell to get there, and the trigger's corner."""

    record: Record
    drop: Scalar
    corner: Corner
    is_primal: Flag


class Blocker(NamedTuple):
    variable: Index
    corner: Corner
    element: Scalar  # the size of its entry in the direction
    reach: Scalar  # the longest step within tolerance; infinite if nothing blocks
    exists: Flag


def moving_sides(problem: Problem) -> list[int]:
    return [PRIMAL] * problem.primal_moves + [DUAL] * problem.dual_moves


def find_knot(problem: Problem, limits: Limits, state: Dictionary) -> Knot:
    """(3.10): the first slack to close as λ falls."""
    cursor, moving = state.record.cursor, moving_sides(problem)
    sides, tol = [state.sides[side] for side in moving], tolerances(cursor.lam.dtype)
    slacks = jnp.concatenate([side.slack for side in sides], axis=1)
    rates = jnp.concatenate([side.rate for side in sides if side.rate is not None], axis=1)
    tolerance = jnp.concatenate(
        [
            jnp.broadcast_to(
                safeguards.feasibility_tolerance(limits, state, side), state.variables(side).shape
            )
            for side in moving
        ]
    )
    variables = jnp.concatenate([state.variables(side) for side in moving])

    # A slack that is still within tolerance at the end of the path never closes.
    # The two of one cell add up to its width, so at most one does.
    remaining = jnp.maximum(cursor.lam - limits.lambda_min, 0)
    final = slacks - (1 - tol.slack) * remaining * rates
    is_upper = final[1] < final[0]
    slack, rate, final = (jnp.where(is_upper, pair[1], pair[0]) for pair in (slacks, rates, final))
    eligible = (rate > 0) & (final < -tolerance)
    least_index = safeguards.is_stalling(limits, cursor)
    cell, _, found = _first_to_close(slack, rate, eligible, tolerance, variables, least_index)

    running = cursor.status == RUNNING
    drop = jnp.where(found, jnp.maximum(entry(slack, cell), 0) / entry(rate, cell), remaining)
    drop = jnp.where(running, jnp.minimum(drop, remaining), 0)
    lam = jnp.where((drop > 0) & (drop == remaining), limits.lambda_min, cursor.lam - drop)
    cursor = cursor._replace(
        lam=lam,
        status=safeguards.status_at_knot(limits, cursor, found, lam, drop, sides),
        trigger=jnp.where(running, entry(variables, cell), cursor.trigger),
        is_upper=jnp.where(running, entry(is_upper, cell), cursor.is_upper),
    )
    first_cells = sides[0].slack.shape[1]
    on_first = cell < first_cells
    corner = Corner(jnp.where(on_first, cell, cell - first_cells), entry(is_upper, cell))
    return Knot(state.record._replace(cursor=cursor), drop, corner, on_first & problem.primal_moves)


def find_blocker(
    limits: Limits, state: Dictionary, side: int, trigger: Corner, direction: Direction
) -> Blocker:
    """The first slack of a `side` to close as the trigger goes round its corner."""
    slacks, variables = state.sides[side].slack, state.variables(side)
    rises, speed = (direction.change > 0) == trigger.is_upper, jnp.abs(direction.change)
    cell, reach, found = _first_to_close(
        jnp.where(rises, slacks[1], slacks[0]),
        speed,
        speed > safeguards.pivot_tolerance(limits, direction),
        safeguards.feasibility_tolerance(limits, state, side),
        variables,
        safeguards.is_stalling(limits, state.record.cursor),
    )
    corner = Corner(cell, entry(rises, cell))
    return Blocker(entry(variables, cell), corner, entry(speed, cell), reach, found)


def _first_to_close(
    slack: Cells,
    speed: Cells,
    eligible: Bool[Array, " cells"],
    tolerance: Float[Array, "#cells"],
    variables: Int[Array, " cells"],
    least_index: Flag,
) -> tuple[Index, Scalar, Flag]:
    """Harris's two passes: the longest step within tolerance, then the fastest slack it closes.

    With `least_index` ties go to the lowest variable instead. That is Bland's rule, or the
    criss-cross rule when both sides are tied, and neither can cycle.

    Returns the cell, that longest step, and whether any slack closes at all.
    """
    eligible &= slack < jnp.inf
    ratios = jnp.where(eligible, jnp.maximum(slack + tolerance, 0) / speed, jnp.inf)
    reach, found = jax.lax.reduce(
        (ratios, eligible),
        (jnp.array(jnp.inf, slack.dtype), jnp.array(False)),
        lambda a, b: (jnp.where(a[0] < b[0], a[0], b[0]), a[1] | b[1]),
        (0,),
    )
    # The cell that gave the reach must close, and an accelerator's division may be 2 ulp off.
    margins = (jnp.array(1 + ulps * tolerances(slack.dtype).eps, slack.dtype) for ulps in (2, 4))
    margin = jax.lax.platform_dependent(*margins, cpu=lambda a, _: a, default=lambda _, b: b)
    closes = eligible & (slack <= margin * reach * speed)
    priority = jnp.where(least_index, -variables.astype(speed.dtype), speed)
    return first_largest(jnp.where(closes, priority, -jnp.inf)), reach, found
