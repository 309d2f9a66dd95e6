"""The solutions that a call of the loop went through, so that they can be checked afterwards."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import finite
from ..pivot.dictionary import Dictionary
from ..pivot.record import Cursor, Record
from ..pivot.tableaux import Reduced


class Iterates(NamedTuple):
    """After each pivot, and then at the end: x at the knot, and z on the segment below, by slot."""

    cursor: Cursor
    slots: Int[Array, "steps 2 slots"]
    solution: Float[Array, "steps 2 slots"]
    tolerance: Float[Array, "steps 2"]

    @classmethod
    def blank(cls, cursor: Cursor, slots: int, steps: int) -> Self:
        pair = jnp.zeros((2, slots), cursor.lam.dtype)
        one = cls(cursor, pair.astype(jnp.int32), pair, pair[:, 0])
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (steps, *leaf.shape)), one)

    def noted(self, before: Record, after: Dictionary) -> "Iterates":
        assert isinstance(after.tableau, Reduced)
        # The corner of a coefficient, or of a row's dual, is at zero, so its slack is its size.
        slacks = finite(
            jnp.stack([side.slack[:, -after.tableau.capacity :] for side in after.sides])
        )
        tolerance = jnp.stack([side.tolerance for side in after.sides])
        slots, solution = after.tableau.basis.slots, slacks[:, 0] - slacks[:, 1]
        place = before.cursor.pivots - before.first

        def write(steps: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(steps, new, place, 0)

        return jax.tree.map(write, self, Iterates(after.record.cursor, slots, solution, tolerance))
