"""Linear algebra that JAX lacks: inverses in a fixed buffer, and products with more digits."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .arrays import Index, Scalar, dot, entry, power_of_two
from .kernels import first_largest, reduced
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


class Split(NamedTuple):
    """The unevaluated sum `head + tail`."""

    head: Float[Array, "*shape"]
    tail: Float[Array, "*shape"]

    @classmethod
    def of(cls, values: Float[Array, "*shape"]) -> "Split":
        return cls(values, jnp.zeros_like(values))

    @property
    def value(self) -> Float[Array, "*shape"]:
        return self.head + self.tail

    def map(self, function: Callable[[Array], Array]) -> "Split":
        """For a linear `function` that rounds nothing."""
        return Split(function(self.head), function(self.tail))

    def plus(self, other: "Split") -> "Split":
        """Knuth's two-sum keeps what the sum of the heads rounds off."""
        head = self.head + other.head
        taken = head - self.head
        lost = (self.head - (head - taken)) + (other.head - taken)
        return Split(head, self.tail + other.tail + lost)

    def less(self, other: "Split") -> "Split":
        return self.plus(other.map(jnp.negative))

    def times(self, factor: Float[Array, "..."]) -> "Split":
        """Each product, with twice the digits."""
        (a, b), (c, d) = _halves(self.head), _halves(factor)
        return Split(a * c, self.tail * factor + b * d).plus(Split.of(a * d)).plus(Split.of(b * c))

    def dot(self, matrix: Float[Array, "rows columns"], axis: int) -> "Split":
        """The product of a vector with that `axis` of a matrix, with twice the digits."""
        terms = self.map(lambda part: jnp.expand_dims(part, 1 - axis)).times(matrix)
        return jax.lax.reduce(terms, Split.of(jnp.zeros((), matrix.dtype)), Split.plus, (axis,))


def split_sum(weights: Float[Array, " terms"], *factors: Float[Array, "terms size"]) -> Split:
    """`weights @ (factor * factor * ...)`, for factors of about unit size.

    It is quicker than `Split.dot`, and gains fewer digits. Each number is cut into a head, on a
    coarse grid, and a small tail. Products and sums of heads are exact, so only the tails round.
    """
    # Only nonzero terms use up digits, so padding costs no accuracy.
    size, terms = reduced([jnp.abs(weights)], [(weights != 0).astype(weights.dtype)])
    digits = jnp.finfo(weights.dtype).nmant - (32 - jax.lax.clz(terms.astype(jnp.int32)))
    grid = 1 / (1 << jnp.maximum(digits // (1 + len(factors)) - 1, 0)).astype(weights.dtype)

    def head_of(values: Array, step: Scalar) -> Array:
        return jax.lax.stop_gradient(jnp.round(values / step) * step)

    head = head_of(weights, power_of_two(grid * size))[:, None]
    tail = weights[:, None] - head
    for factor in factors:
        coarse = head_of(factor, grid)
        head, tail = head * coarse, head * (factor - coarse) + tail * factor
    return Split(jnp.sum(head, axis=0), jnp.sum(tail, axis=0))


def _halves(values: Float[Array, "*shape"]) -> Split:
    """Each has half the digits, so a product of two is exact, whether or not it is fused."""
    info = jnp.finfo(values.dtype)
    bits, cut = jax.lax.bitcast_convert_type(values, f"int{info.bits}"), info.nmant // 2 + 1
    head = jax.lax.bitcast_convert_type(bits >> cut << cut, values.dtype)
    return Split(head, values - head)
