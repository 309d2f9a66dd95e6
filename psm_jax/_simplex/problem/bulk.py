"""The ordinary entries of a table, as opposed to huge ones such as codes for "missing".

Columns are scaled by their largest entries, so beside one that is huge all the others look like
rounding error. What is found here only makes tolerances tighter, and so a huge entry that is
missed can end a path early, but cannot make it wrong.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._xla.arrays import Flag, Scalar, largest
from ..._xla.kernels import reduced

DEVIATIONS = 6  # The bulk reaches so many deviations above the mean of its smaller exponents,
LEAST_REACH = 6  # and at least so many powers of two.
MOST_DEVIATION = 3  # Entries that are more spread out, as a kernel's are, have no bulk.
FEWEST = 8  # Fewer entries than this can be alike by chance.
HEAVY = 64  # A row is heavy if it outweighs the bulk by this factor.


class Bulk(NamedTuple):
    """A second scaling of a problem, in which the ordinary entries of M are about one.

    Variables are columns, then rows. No entry of M exceeds its row's unit over its column's.
    """

    units: Float[Array, " variables"]  # the size of an ordinary value; its dual's is the reciprocal
    shares: Float[Array, " variables"]  # 1, or for a heavy row how much lighter ordinary ones are
    floors: Float[Array, " variables"]  # the least size of a column's dual, and of a row's value
    primal: Scalar  # in these units, the least size of the whole solution
    dual: Scalar  # and that of its duals

    @classmethod
    def of(
        cls,
        matrix: Float[Array, "rows columns"],
        row_floors: Float[Array, " rows"],
        column_floors: Float[Array, " columns"],
        weights: Float[Array, " rows"] | float = 1.0,
    ) -> Self:
        """For a `matrix` with no entry above 1, and its rows' `weights` over ordinary ones."""
        matrix, row_floors, column_floors, weights = jax.lax.stop_gradient(
            (matrix, row_floors, column_floors, weights)
        )
        ordinary = largest_ordinary(matrix, empty=0)
        columns = 1 / jnp.where(ordinary > 0, ordinary, 1)
        rows = jnp.maximum(largest(matrix * columns[None, :], axis=1), 1)
        heaviness = rows * weights
        shares = jnp.where(heaviness > HEAVY, 1 / heaviness, 1)
        return cls(
            jnp.concatenate([columns, rows]),
            jnp.concatenate([jnp.ones_like(columns), shares]),
            jnp.concatenate([column_floors, row_floors]),
            jnp.min(row_floors),
            jnp.min(jnp.where(ordinary > 0, column_floors * columns, 1)),
        )

    @property
    def has_heavy_rows(self) -> Flag:
        return (self.shares < 1).any()

    def take(self, variables: Int[Array, " some"]) -> "Bulk":
        return Bulk(
            self.units[variables], self.shares[variables], self.floors[variables], *self[3:]
        )


def smallest(values: Float[Array, "size ..."]) -> Float[Array, "..."]:
    """Down the first axis, the least magnitude that is not zero, or 1 if none is less."""
    return jnp.min(jnp.where(values == 0, 1, jnp.abs(values)), axis=0, initial=1)


def largest_ordinary(values: Float[Array, "size ..."], empty: float = 1) -> Float[Array, "..."]:
    """Down the first axis, the largest magnitude that is not far above most of the others.

    If all the values are zero, the result is `empty`.
    """
    low = _Cluster.lowest(values)
    is_bulk = low.is_compact & (2 * low.members > low.present)
    return jnp.where(is_bulk, low.top, jnp.where(low.present > 0, low.peak, empty))


def least_ordinary(X: Float[Array, "rows columns"]) -> Float[Array, " columns"]:
    """For each column of data under one penalty, the size of the entries that must not be lost.

    A kernel's entries tail off to nothing, and are negligible beside those that all columns have.
    """
    low, rows = _Cluster.lowest(X), largest_ordinary(largest(jax.lax.stop_gradient(X), axis=1))
    common = jnp.minimum(jnp.min(jnp.where(low.present > 0, low.peak, jnp.inf)), rows)
    return jnp.where(low.is_compact & (low.members >= FEWEST), low.top, common)


class _Cluster(NamedTuple):
    """The smaller magnitudes among those that are not zero."""

    top: Float[Array, "..."]
    members: Float[Array, "..."]
    is_compact: Bool[Array, "..."]
    peak: Float[Array, "..."]  # the largest of all
    present: Float[Array, "..."]  # and their number

    @classmethod
    def lowest(cls, values: Float[Array, "size ..."]) -> Self:
        """Huge entries raise the mean exponent, so they have no say among those below that mean."""
        sizes = jnp.abs(jax.lax.stop_gradient(values))
        info = jnp.finfo(sizes.dtype)
        bits = jax.lax.bitcast_convert_type(sizes, jnp.dtype(f"int{info.bits}"))
        exponents = (bits >> info.nmant).astype(jnp.int32).astype(sizes.dtype)
        is_there = (exponents > 0).astype(sizes.dtype)
        peak, present, total = reduced([sizes], [is_there, exponents])
        middle = total / jnp.maximum(present, 1)

        is_low = jnp.where(exponents <= middle[None] + 0.5, is_there, 0)
        depths = is_low * (middle[None] - exponents)
        count, total, squares = reduced([], [is_low, depths, depths**2])
        depth = total / jnp.maximum(count, 1)
        deviation = jnp.sqrt(jnp.maximum(squares / jnp.maximum(count, 1) - depth**2, 0))

        reach = middle - depth + jnp.maximum(DEVIATIONS * deviation, LEAST_REACH)
        is_within = jnp.where(exponents <= reach[None], is_there, 0)
        top, count = reduced([is_within * sizes], [is_within])
        return cls(top, count, deviation <= MOST_DEVIATION, peak, present)
