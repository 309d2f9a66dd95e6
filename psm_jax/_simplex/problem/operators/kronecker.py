"""Kronecker products, which are never formed."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._xla.arrays import dot
from .base import Operator
from .dense import Dense, Entrywise
from .terms import At, Correction, Images, Indices, Term, Vector, Vectors, plain, taken


class Kronecker(Operator):
    """M = left ⊗ rightᵀ, which maps D to `left @ D @ right`, both flattened by rows."""

    left: Float[Array, "m1 d1"]
    right: Float[Array, "d2 m2"]
    is_ill_conditioned: ClassVar[bool] = True  # two condition numbers multiply

    @property
    def shape(self) -> tuple[int, int]:
        (m1, d1), (d2, m2) = self.left.shape[-2:], self.right.shape[-2:]
        return m1 * m2, d1 * d2

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return jnp.multiply(*self.factors(rows, columns))

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        d2, m2 = self.right.shape
        (a, b), (i, j) = jnp.divmod(rows[:, None], m2), jnp.divmod(columns[None, :], d2)
        return [self.left.at[a, i].get(mode="clip"), self.right.at[j, b].get(mode="clip")]

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        return _sandwich(self.left.T, self.right, terms, correction, at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return _sandwich(self.left, self.right.T, terms, correction, at)

    @property
    def entries(self) -> int:
        return 8 * max(self.shape)

    def restricted(self, rows: Indices | None, columns: Indices | None) -> Entrywise:
        rows, columns = map(_all_if_none, (rows, columns), self.shape)
        offset = taken(self.offset, rows)
        first, second = (Dense(offset, factor) for factor in self.factors(rows, columns))
        return Entrywise(offset, first.matrix * second.matrix, pair=(first, second))

    def images(self, x: Vectors, z: Vectors) -> Images:
        rows, columns = map(_all_if_none, (z[0], x[0]), self.shape)
        values = jax.vmap(lambda x: self.residual((columns, x)), out_axes=1)(x[1])
        return values, jax.vmap(lambda z: self.transposed_times((rows, z)), out_axes=1)(z[1])

    def magnitudes(self) -> "Kronecker":
        return Kronecker(jnp.zeros_like(self.offset), jnp.abs(self.left), jnp.abs(self.right))

    def partners(self, rows: Indices, cheapness: Vector) -> Indices:
        """The column with each row's largest entry for its price, found factor by factor."""
        (d2, m2), left, right = self.right.shape, jnp.abs(self.left), jnp.abs(self.right)
        (a, b), cheapness = jnp.divmod(rows, m2), cheapness.reshape(-1, d2)
        i = jnp.argmax(taken(left, a) * cheapness.max(axis=1)[None, :], axis=1)
        j = jnp.argmax(taken(right.T, b) * cheapness.max(axis=0)[None, :], axis=1)
        return (i * d2 + j).astype(jnp.int32)


def _all_if_none(indices: Indices | None, size: int) -> Indices:
    return jnp.arange(size, dtype=jnp.int32) if indices is None else indices


def _sandwich(
    first: Float[Array, "d1 m1"],
    second: Float[Array, "d2 m2"],
    terms: tuple[Term, ...],
    correction: Correction,
    at: At,
) -> Vector:
    """firstᵀ D second for a sparse D: one outer product for each entry."""

    def product(indices: At, weights: Vector) -> Vector:
        i, j = jnp.divmod(plain(indices), len(second))
        left, right = weights[:, None] * taken(first, i), taken(second, j)
        if at is None:
            return dot(left.T, right).ravel()
        a, b = jnp.divmod(plain(at), second.shape[1])
        return jnp.sum(taken(left, a, axis=1) * taken(right, b, axis=1), axis=0)

    (slots, weights), *rest = terms
    leading = product(slots, weights if correction is None else weights + correction)
    return sum((product(*term) for term in rest), leading)
