"""All that Algorithm 1 does not need in exact arithmetic: error estimates, and when to stop."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..._xla.arrays import Flag, Index, Scalar, entry
from ..problem.huge.measures import Guide
from ..status import PAUSED, RUNNING, Status, first_of
from ..tolerances import tolerances
from .dictionary import PRIMAL, Cells, Dictionary, Side
from .record import Cursor
from .tableaux import Direction

MAX_RESIDUAL = 256  # roundings in a refined direction; more show that W is spoiled


class Limits(NamedTuple):
    """What stays fixed between two rebuilds."""

    lambda_min: Scalar
    max_pivots: Index
    max_active: Index  # the most columns that may be active
    is_at_rank: Flag  # whether `max_active` is the rank of M
    rebuilt_at: Index  # the number of pivots at the last rebuild
    pause_at: Index  # the number of pivots at which the next rebuild is due
    pause_lambda: Scalar  # a knot below this λ waits for a rebuild
    relaxation: Scalar  # multiplies the pivot tolerance
    max_ties: Index  # the tied pivots in a row after which the least-index rule takes over
    guide: Guide = Guide()


def is_stalling(limits: Limits, cursor: Cursor) -> Flag:
    return cursor.ties > limits.max_ties


def status_at_knot(
    limits: Limits, cursor: Cursor, found: Flag, lam: Scalar, drop: Scalar, moving: Sequence[Side]
) -> Index:
    """Whether the run may pivot at the `lam` that the ratio test found, `drop` below its own."""
    # Rates keep the rounding error of a steep segment long after it has ended.
    needs_rebuild = (lam < limits.pause_lambda) | (cursor.pivots >= limits.pause_at)
    for side in moving:
        needs_rebuild |= drop * side.rate_error > tolerances(lam.dtype).knot_error * side.tolerance
    return first_of(
        (cursor.status != RUNNING, cursor.status),
        (~found, Status.COMPLETE),
        (needs_rebuild, PAUSED),
        (cursor.pivots >= limits.max_pivots, Status.MAX_PIVOTS),
    )


def feasibility_tolerance(limits: Limits, state: Dictionary, side: int) -> Scalar | Cells:
    """Slacks of that `side` up to this size are ties."""
    common = state.sides[side].tolerance
    if limits.guide.tolerances is None:
        return common
    return jnp.minimum(common, state.in_cells(side, limits.guide.tolerances[side]))


def pivot_tolerance(limits: Limits, direction: Direction, scalings: int = 2) -> Scalar | Cells:
    """Entries of `direction` up to this size are zeros, by the best of so many more `scalings`."""
    tol = tolerances(direction.size.dtype)
    errors = (
        jnp.maximum(tol.pivot * size, tol.residual_margin * residual)
        for size, residual in ((direction.size, direction.residual), *direction.rescaled[:scalings])
    )
    common, *others = errors
    # If pivots keep failing, it may be on entries that are real, but too small to pivot on.
    others = [jnp.where(limits.relaxation > tol.relaxation, common, each) for each in others]
    return limits.relaxation * functools.reduce(jnp.minimum, others, common)


def at_cell(values: Scalar | Cells, cell: Index) -> Scalar:
    return entry(values, cell) if values.ndim else values


def own_element(own: Scalar, other: Scalar) -> Scalar:
    """The row and the column each give the pivot element, and a side steps by its own copy.

    Otherwise their difference would stay in its rates. But a copy that is far off is no use.
    """
    return jnp.where(jnp.abs(own - other) < jnp.abs(other) / 2, own, other)


def direction_errors(opposite: Direction, cell: Index, element: Scalar) -> tuple[Scalar, Scalar]:
    """The estimated error in each entry of the trigger's direction, and of the `opposite` one.

    The former comes from that of the pivot `element`, which is in this `cell`.
    """
    eps = tolerances(element.dtype).eps
    common = opposite.residual + eps * opposite.size
    others = (entry(residual + eps * size, cell) for size, residual in opposite.rescaled)
    own = eps + functools.reduce(jnp.minimum, others, common) / element
    return own, common


def status_of_pivot(
    limits: Limits,
    cursor: Cursor,
    own: int,
    direction: Direction,
    cell: Index,
    element: Scalar,
    *,
    is_blocked: Flag,
    exchanges: Flag,
    has_room: Flag,
) -> Index:
    """Whether the pivot on the `element` in this `cell` may be made."""
    tol, zero = tolerances(element.dtype), pivot_tolerance(limits, direction, scalings=0)
    # A ray proves nothing if entries that might have blocked it were taken for zeros.
    proof = Status.INFEASIBLE if own == PRIMAL else Status.UNBOUNDED
    ray = first_of((zero <= tol.ray * direction.size, proof), otherwise=Status.PRECISION_LIMIT)
    # At the rank of M, a pivot that would enlarge the basis can only be rounding error.
    full = first_of((limits.is_at_rank, ray), otherwise=Status.MAX_NONZEROS)
    is_inaccurate = direction.residual > MAX_RESIDUAL * tol.eps * direction.size
    # A pivot that only the bulk's scaling can see makes the sizes of the last rebuild obsolete.
    own_zero = at_cell(pivot_tolerance(limits, direction, scalings=1), cell)
    is_unsafe = is_inaccurate | (element < tol.small_pivot * own_zero)
    return first_of(
        (cursor.status != RUNNING, cursor.status),
        (~is_blocked, ray),
        (exchanges & ~has_room, full),
        (exchanges & is_unsafe & (cursor.pivots > limits.rebuilt_at), PAUSED),
    )
