"""What a run leaves behind: bases, not values."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .._xla.arrays import Scalar
from .costs import Positions
from .status import RUNNING, Status
from .tolerances import tolerances


class Cursor(eqx.Module):
    """Where a run stands. It is all that is needed to resume or to go back."""

    positions: Positions
    lam: Scalar
    count: Int[Array, ""]  # pivots so far
    status: Int[Array, ""]
    knot: Scalar  # the λ of the last pivot
    ties: Int[Array, ""]  # pivots in a row at that λ
    onset: Scalar  # the λ of the first pivot that was not degenerate, or -1
    bottom: Scalar  # below this λ the bounds move only by rounding, so the solution is held
    trigger: Int[Array, ""]  # the variable that ends the current segment

    def with_status(self, status: ArrayLike) -> Self:
        return dataclasses.replace(self, status=jnp.asarray(status, jnp.int32))


class Record(eqx.Module):
    """A starting basis and, for each pivot, its λ and its two moves.

    A move ±(variable + 1) takes that variable one segment up or down its staircase.
    It is stored beside λ as a float, which is exact, so that a pivot is one write.
    Rows from `cursor.count` on are scratch.
    """

    start: Positions
    pivots: Float[Array, "size+1 3"]
    cursor: Cursor

    @classmethod
    def begin(cls, positions: Positions, lam: Scalar, size: int, valid: ArrayLike) -> Self:
        """A basis that is optimal at `lam`, or for all large λ if that is infinite."""
        zero, infinity = jnp.zeros((), jnp.int32), jnp.full_like(lam, jnp.inf)
        cursor = Cursor(
            positions=positions,
            lam=jnp.where(valid, lam, infinity),
            count=zero,
            status=jnp.where(valid, RUNNING, Status.INVALID_INPUT.value).astype(jnp.int32),
            knot=infinity,
            ties=zero,
            onset=-jnp.ones_like(lam),
            bottom=jnp.zeros_like(lam),
            trigger=zero,
        )
        return cls(positions, jnp.zeros((size + 1, 3), lam.dtype), cursor)

    @property
    def size(self) -> int:
        return self.pivots.shape[-2] - 1

    def extended(
        self, moves: tuple[Int[Array, ""], Int[Array, ""]], degenerate: Bool[Array, ""]
    ) -> "Record":
        """With one more pivot, at the cursor's λ, if the cursor is still running."""
        cursor = self.cursor
        made = cursor.status == RUNNING
        # Knots that differ only by rounding are recorded as one.
        tol = tolerances(cursor.lam.dtype)
        knot = jnp.where(
            made & (cursor.lam < (1 - 8 * tol.eps) * cursor.knot), cursor.lam, cursor.knot
        )
        tied = cursor.lam >= (1 - 4 * tol.slack) * cursor.knot
        pair = jnp.stack(moves)
        row = jnp.append(knot, pair.astype(knot.dtype))
        return Record(
            self.start,
            jax.lax.dynamic_update_index_in_dim(
                self.pivots, row, cursor.count, 0, allow_negative_indices=False
            ),
            dataclasses.replace(
                cursor,
                positions=_moved(cursor.positions, jnp.where(made, pair, 0)),
                count=jnp.where(made, cursor.count + 1, cursor.count),
                knot=knot,
                ties=jnp.where(made, jnp.where(tied, cursor.ties + 1, 0), cursor.ties),
                onset=jnp.where(made & ~degenerate & (cursor.onset < 0), knot, cursor.onset),
            ),
        )

    def _made(self) -> Bool[Array, " size+1"]:
        return jnp.arange(self.size + 1, dtype=jnp.int32) < self.cursor.count

    def knots(self) -> Float[Array, " size+1"]:
        """The λ of each pivot, padded with the end of the path."""
        return jnp.where(self._made(), self.pivots[:, 0], self.cursor.lam)

    def positions_above(self, lam: Scalar) -> Positions:
        """The basis after every pivot made above `lam`."""
        made = self._made() & (self.pivots[:, 0] > lam)
        moves = jnp.where(made[:, None], self.pivots[:, 1:], 0).astype(jnp.int32)
        return _moved(self.start, moves.ravel())


def _moved(positions: Positions, moves: Int[Array, " moves"]) -> Positions:
    steps = jnp.sign(moves).astype(positions.dtype)
    return positions.at[jnp.abs(moves) - 1].add(steps, mode="drop", wrap_negative_indices=False)
