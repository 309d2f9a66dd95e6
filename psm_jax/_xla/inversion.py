"""The inverse of a matrix that fills only the top left corner of its buffer."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .arrays import Index, dot, entry
from .kernels import first_largest
from .lanes import varying, with_lapack

Square = Float[Array, "size size"]
Vector = Float[Array, " size"]
SMALL = 32


@with_lapack
def inverted(matrix: Square, count: Index) -> Square:
    """The inverse of a `matrix` that is the identity past its first `count` rows and columns."""
    if len(matrix) > SMALL:
        return _by_library(matrix, count)
    # OpenBLAS wakes its threads even for a small solve, and they then spin on the other cores.
    return jax.lax.platform_dependent(matrix, count, cpu=_by_elimination, default=_by_library)


def solver(matrix: Square) -> Callable[[Vector], Vector]:
    """What solves with this matrix. For a few vectors, an inverse takes four times as long."""
    if len(matrix) <= SMALL:
        return functools.partial(dot, inverted(matrix, jnp.int32(len(matrix))))
    with jax.default_matmul_precision("highest"):
        factors, _, order = with_lapack(jax.lax.linalg.lu)(matrix)

    @with_lapack
    def solved(factors: Square, vector: Vector) -> Vector:
        with jax.default_matmul_precision("highest"):
            vector = solve_triangular(factors, vector, lower=True, unit_diagonal=True)
            return solve_triangular(factors, vector)

    return lambda vector: solved(factors, vector[order])


def _by_library(matrix: Square, count: Index) -> Square:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.inv(matrix)


def _by_elimination(matrix: Square, count: Index) -> Square:
    """Gauss-Jordan with partial pivoting. Rows are not swapped, but put in order at the end."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)
    State = tuple[Square, Int[Array, " size"]]

    def eliminate(k: Index, state: State) -> State:
        table, steps = state  # the step in which each row was the pivot's, or -1
        column = jax.lax.dynamic_index_in_dim(table, k, 1, False, allow_negative_indices=False)
        p = first_largest(jnp.where(steps < 0, jnp.abs(column), -1))
        row = jax.lax.dynamic_index_in_dim(table, p, 0, False, allow_negative_indices=False)
        in_row, in_column = places == p, places == k
        multipliers = jnp.where(in_row, 1, column) / entry(column, p)
        kept = jnp.where(in_row[:, None] | in_column[None, :], 0, table)
        table = kept + jnp.outer(multipliers, jnp.where(in_column, 1, -row))
        return table, jnp.where(in_row, k, steps)

    start = varying((matrix, jnp.where(places < count, -1, places)), count)
    table, steps = jax.lax.fori_loop(jnp.int32(0), count, eliminate, start)
    pivot_rows = jnp.max(jnp.where(steps[None, :] == places[:, None], places[None, :], 0), axis=1)
    return table.at[pivot_rows[:, None], steps[None, :]].get(mode="clip")
