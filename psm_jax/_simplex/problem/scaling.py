"""Scale factors. All are powers of two, so scaling rounds nothing and keeps every tie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Scalar, largest, power_of_two
from ..._xla.lanes import varying

Matrix = Float[Array, "rows columns"]
Scales = tuple[Float[Array, " rows"], Float[Array, " columns"]]


class Units(NamedTuple):
    """The factors that turn results of a scaled problem into the user's."""

    solution: Float[Array, " columns"]
    dual: Float[Array, " rows"]
    lam: Scalar
    objective: Scalar


def equilibrate(matrix: Matrix) -> Scales:
    """Ruiz's scaling: every row and column gets a largest entry near one. It keeps symmetry."""
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))

    def sweep(_: int, scales: Scales) -> Scales:
        rows, columns = scales
        scaled = rows[:, None] * sizes * columns[None, :]
        row_size, column_size = largest(scaled, axis=1), largest(scaled, axis=0)
        rows /= jnp.sqrt(jnp.where(row_size > 0, row_size, 1))
        return rows, columns / jnp.sqrt(jnp.where(column_size > 0, column_size, 1))

    ones = jnp.ones(len(sizes), sizes.dtype), jnp.ones(sizes.shape[1], sizes.dtype)
    rows, columns = jax.lax.fori_loop(0, 8, sweep, varying(ones, matrix))
    return power_of_two(1.4 * rows), power_of_two(1.4 * columns)


def typical(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The geometric mean of the magnitudes that are neither zero nor infinite."""
    sizes = jnp.abs(jax.lax.stop_gradient(values))
    counts = (sizes > 0) & jnp.isfinite(sizes)
    total = jnp.sum(jnp.log(jnp.where(counts, sizes, 1)), axis=axis)
    return jnp.exp(total / jnp.maximum(jnp.sum(counts, axis=axis, dtype=sizes.dtype), 1))


def balance(matrix: Matrix) -> Scales:
    """Geometric scaling, which undoes any choice of units, and then equilibration."""

    def sweep(_: int, scales: Scales) -> Scales:
        rows = 1 / typical(matrix * scales[1][None, :], axis=1)
        return rows, 1 / typical(rows[:, None] * matrix, axis=0)

    ones = jnp.ones(len(matrix), matrix.dtype), jnp.ones(matrix.shape[1], matrix.dtype)
    rows, columns = map(power_of_two, jax.lax.fori_loop(0, 4, sweep, varying(ones, matrix)))
    more_rows, more_columns = equilibrate(rows[:, None] * matrix * columns[None, :])
    return rows * more_rows, columns * more_columns


def reciprocals(sizes: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """Scales that bring `sizes` into [1/2, 1). They are NaN where a size is not finite."""
    scales = 0.5 / power_of_two(jnp.where(sizes == 0, largest(sizes), sizes))
    return jnp.where(jnp.isfinite(sizes), scales, jnp.nan)


def column_scales(matrix: Matrix) -> Float[Array, " columns"]:
    return reciprocals(largest(jax.lax.stop_gradient(matrix), axis=0))
