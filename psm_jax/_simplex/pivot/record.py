"""What a run leaves behind: bases, not values."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from ..._xla.arrays import Flag, Index, Scalar
from ..._xla.host import numpy_for
from ..problem.costs import Positions
from ..status import RUNNING
from ..tolerances import tolerances


class Cursor(NamedTuple):
    """Where a run stands. It is all that is needed to resume or to go back."""

    positions: Positions
    lam: Scalar
    pivots: Index  # the number made so far
    status: Index
    knot: Scalar  # the λ of the last pivot
    ties: Index  # pivots in a row at that λ
    onset: Scalar  # the λ of the first pivot that was not degenerate, or -1
    bottom: Scalar  # below this λ the bounds move only by rounding, so the solution is held
    trigger: Index  # the variable that ends the current segment
    is_upper: Flag  # whether it does so at its upper corner

    @classmethod
    def begin(
        cls,
        positions: Positions,
        status: ArrayLike,
        dtype: DTypeLike,
        lam: ArrayLike = float("inf"),
    ) -> Self:
        """At a basis that is optimal at `lam`, or for all large λ if that is infinite."""
        xp, lanes = numpy_for(positions, status, lam), positions.shape[:-1]
        zero, ones = xp.zeros(lanes, "int32"), xp.ones(lanes, dtype)
        status = zero + xp.asarray(status, "int32")
        lam = xp.where(status == RUNNING, ones * lam, xp.inf)
        levels = ones * xp.inf, zero, -ones, 0 * ones
        return cls(positions, lam, zero, status, *levels, zero, zero > 0)

    def with_status(self, status: ArrayLike) -> Self:
        return self._replace(status=numpy_for(self, status).asarray(status, "int32"))


class Record(NamedTuple):
    """For each pivot from number `first` on, its λ and its two moves.

    A move ±(variable + 1) takes that variable one segment up or down its staircase.
    It is stored beside λ as a float, which is exact, so that a pivot is one write.
    The rows after the cursor's last pivot are scratch.
    """

    first: Index
    rows: Float[Array, "size+1 3"]
    cursor: Cursor

    @classmethod
    def begin(cls, cursor: Cursor, size: int) -> Self:
        return cls(cursor.pivots, jnp.zeros((size + 1, 3), cursor.lam.dtype), cursor)

    def extended(
        self, moves: tuple[Index, Index], degenerate: Flag, gains: Flag | bool
    ) -> "Record":
        """With one more pivot, at the cursor's λ, if the cursor is still running.

        Pivots at one λ count as ties, but for one that `gains` on the objective there.
        """
        cursor = self.cursor
        made = cursor.status == RUNNING
        # Knots that differ only by rounding are recorded as one.
        tol = tolerances(cursor.lam.dtype)
        is_new = made & (cursor.lam < (1 - tol.same_knot) * cursor.knot)
        knot = jnp.where(is_new, cursor.lam, cursor.knot)
        tied = (cursor.lam >= (1 - 4 * tol.slack) * cursor.knot) & jnp.logical_not(gains)
        row = jnp.append(knot, jnp.stack(moves).astype(knot.dtype))
        place = cursor.pivots - self.first
        return Record(
            self.first,
            jax.lax.dynamic_update_index_in_dim(
                self.rows, row, place, 0, allow_negative_indices=False
            ),
            cursor._replace(
                positions=_moved(cursor.positions, [jnp.where(made, move, 0) for move in moves]),
                pivots=jnp.where(made, cursor.pivots + 1, cursor.pivots),
                knot=knot,
                ties=jnp.where(made, jnp.where(tied, cursor.ties + 1, 0), cursor.ties),
                onset=jnp.where(made & ~degenerate & (cursor.onset < 0), knot, cursor.onset),
            ),
        )


def _moved(positions: Positions, moves: list[Index]) -> Positions:
    """A pass over the positions fuses with its neighbours, and a scatter would not."""
    numbers = jnp.arange(1, len(positions) + 1, dtype=jnp.int32)
    for move in moves:
        positions += jnp.where(numbers == jnp.abs(move), jnp.sign(move), 0).astype(positions.dtype)
    return positions
