"""The solutions that a stretch of pivots went through, so that they can be checked afterwards."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._xla.arrays import finite
from .record import Cursor
from .step import Dictionary
from .tableaux import Index, Reduced


class Stop(NamedTuple):
    """The state after one step: x at its knot, and z on the segment below, both by slot."""

    cursor: Cursor
    slots: Int[Array, "2 slots"]
    solution: Float[Array, "2 slots"]
    tolerance: Float[Array, " 2"]


class Trail(NamedTuple):
    """A stop for each pivot from number `first` on, and then one for the end of the run."""

    first: Index
    stops: Stop

    @classmethod
    def begin(cls, cursor: Cursor, capacity: int, length: int) -> Self:
        pair = jnp.zeros((2, capacity), cursor.lam.dtype)
        blank = Stop(cursor, pair.astype(jnp.int32), pair, pair[:, 0])
        stops = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *leaf.shape)), blank)
        return cls(cursor.count, stops)

    def noted(self, count: Index, state: Dictionary) -> "Trail":
        """With the `state` that the step after `count` pivots led to."""
        assert isinstance(state.tableau, Reduced)
        # The corner of a coefficient, or of a row's dual, is at zero, so its slack is its size.
        slacks = finite(
            jnp.stack([side.slack[:, -state.tableau.capacity :] for side in state.sides])
        )
        tolerance = jnp.stack([side.tolerance for side in state.sides])
        slots, solution = state.tableau.basis.slots, slacks[:, 0] - slacks[:, 1]
        stop = Stop(state.record.cursor, slots, solution, tolerance)

        def write(stops: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(stops, new, count - self.first, 0)

        return self._replace(stops=jax.tree.map(write, self.stops, stop))
