"""The choice of a pivot at a fixed λ: Barrodale and Roberts's long step.

Every basis of a problem of kinks is feasible, so the trigger is a non-basic variable whose dual
has passed a corner. As it moves, the objective falls, at first as fast as that violation. Each
basic variable that crosses its kink on the way is flipped, which takes some of that slope away.
The one that would use it up is left to block the step, which is then an ordinary pivot.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._xla.arrays import Flag, Index, Scalar, entry
from ..._xla.kernels import first_largest, with_scalars_fused
from ..._xla.lanes import varying
from ..problem.basis import EMPTY
from ..problem.costs import Problem
from ..status import PAUSED, RUNNING, Status, first_of
from . import safeguards
from .dictionary import DUAL, PRIMAL, Cells, Corner, Dictionary, Side
from .safeguards import Limits
from .tableaux import Direction, Reduced

BISECTIONS = 16  # They find the step to 0.2%. It may fall short, which only leaves some slope.
SHORTFALL = 1e-4  # the share of the slope that is kept back, so that rounding never overshoots
MARGINAL = 64  # A violation within so many tolerances may be rounding error, and counts as a tie.


def find_entering(limits: Limits, state: Dictionary) -> tuple[Dictionary, Corner, Flag]:
    """Dantzig's rule: the largest violation. Also whether it is too small to count as progress."""
    cursor, dual, tableau = state.record.cursor, state.sides[DUAL], state.tableau
    assert isinstance(tableau, Reduced)
    is_upper, variables = dual.slack[1] < dual.slack[0], state.variables(DUAL)
    violation = -jnp.minimum(*dual.slack)
    tolerance = safeguards.feasibility_tolerance(limits, state, DUAL)
    # A full basis is first made optimal on its own columns, which may free a slot.
    is_full = jnp.sum(tableau.basis.columns != EMPTY, dtype=jnp.int32) >= limits.max_active
    is_column = np.arange(len(variables)) < tableau.shape[1]
    priority = jnp.where(is_full & is_column, -1 / violation, violation)
    priority = jnp.where(
        safeguards.is_stalling(limits, cursor), -variables.astype(priority.dtype), priority
    )
    cell = first_largest(jnp.where(violation > tolerance, priority, -jnp.inf))
    violation, tolerance = entry(violation, cell), safeguards.at_cell(tolerance, cell)
    status = first_of(
        (cursor.status != RUNNING, cursor.status),
        (~(violation > tolerance), Status.COMPLETE),
        (cursor.pivots >= limits.pause_at, PAUSED),
        (cursor.pivots >= limits.max_pivots, Status.MAX_PIVOTS),
    )
    trigger = jnp.where(cursor.status == RUNNING, entry(variables, cell), cursor.trigger)
    way = jnp.where(cursor.status == RUNNING, entry(is_upper, cell), cursor.is_upper)
    cursor = cursor._replace(status=status, trigger=trigger, is_upper=way)
    record = state.record._replace(cursor=cursor)
    is_marginal = violation < MARGINAL * tolerance
    record, *found = with_scalars_fused((record, Corner(cell, entry(is_upper, cell)), is_marginal))
    return state._replace(record=record), *found  # type: ignore[return-value]


def flipped(
    problem: Problem, limits: Limits, state: Dictionary, trigger: Corner, direction: Direction
) -> Dictionary:
    """The dictionary with each variable that the step passes moved across its kink."""
    (primal, dual), cursor, tableau = state.sides, state.record.cursor, state.tableau
    assert isinstance(tableau, Reduced)
    d, columns = tableau.shape[1], tableau.basis.columns
    widths = jnp.where(problem.costs.is_box, 0, problem.costs.middles().base)
    widths = jnp.concatenate([widths[d:], jnp.take(widths[:d], columns, fill_value=0)])
    rises, speed = (direction.change > 0) == trigger.is_upper, jnp.abs(direction.change)
    slack = jnp.where(rises, primal.slack[1], primal.slack[0])
    closes = (speed > safeguards.pivot_tolerance(limits, direction)) & (slack < jnp.inf)
    # Without flips, the least-index rule is Bland's, which cannot cycle.
    closes &= (cursor.status == RUNNING) & ~safeguards.is_stalling(limits, cursor)
    # Ties are spread out within the tolerance, so that a step of no length can flip some of them.
    tolerance = safeguards.feasibility_tolerance(limits, state, PRIMAL)
    ratios = (jnp.maximum(slack, 0) + tolerance * lots(len(slack), slack.dtype)) / speed
    flips = _passed(ratios, speed * widths, closes, -trigger.of(dual.slack))

    change = tableau.rows(problem.operator, jnp.where(flips, jnp.where(rises, widths, -widths), 0))
    dual = dual._replace(slack=dual.slack + jnp.stack([change, -change]))
    positions = cursor.positions
    in_columns = jnp.zeros(d, bool).at[columns].set(flips[-len(columns) :], mode="drop")
    is_flipped = jnp.concatenate([in_columns, flips[: -len(columns)]])
    cursor = cursor._replace(positions=jnp.where(is_flipped, -positions, positions))
    sides = _turned(primal, flips), dual
    return Dictionary(tableau, sides, state.record._replace(cursor=cursor))


def _passed(
    ratios: Cells, gains: Cells, closes: Bool[Array, " cells"], slope: Scalar
) -> Bool[Array, " cells"]:
    """The nearest corners, as many as leave the `slope` falling. It takes no sort.

    Positive floats are in the order of their bits, so bisecting those narrows the step by ratio.
    """
    single = jnp.where(closes, ratios, 0).astype(jnp.float32)
    keys = jax.lax.bitcast_convert_type(single, jnp.int32)
    shares = jnp.where(closes, gains / slope, 0).astype(jnp.float32)

    def halve(_: Index, ends: tuple[Index, Index]) -> tuple[Index, Index]:
        low, high = ends
        middle = low + (high - low) // 2
        is_falling = jnp.sum(jnp.where(keys < middle, shares, 0)) < 1 - SHORTFALL
        return jnp.where(is_falling, middle, low), jnp.where(is_falling, high, middle)

    # The furthest corner is never passed, so something is left to block.
    ends = varying((jnp.int32(0), jnp.max(keys)))
    return closes & (keys < jax.lax.fori_loop(0, BISECTIONS, halve, ends)[0])


def _turned(side: Side, flips: Bool[Array, " cells"]) -> Side:
    """A kink that was ahead is then behind, by a negative slack that the step will make up."""
    turned = jnp.where(side.slack < jnp.inf, -side.slack, jnp.inf)[::-1]
    return side._replace(slack=jnp.where(flips[None, :], turned, side.slack))


def lots(count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Numbers in [0, 1] with no pattern that data could share. They are the same on every call."""
    bits = jax.lax.iota(jnp.uint32, count) + np.uint32(1)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits *= np.uint32(multiplier)
        bits ^= bits >> np.uint32(15)
    return bits.astype(dtype) * 2.0**-32
