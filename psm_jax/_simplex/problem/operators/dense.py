"""Operators that hold their entries."""

from dataclasses import field
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._xla.arrays import dot, sum_of_rows
from ...._xla.struct import STATIC
from .base import Operator
from .terms import (
    At,
    Correction,
    Gathered,
    Images,
    Indices,
    Term,
    Vector,
    Vectors,
    combined,
    plain,
    scattered,
    taken,
)

NARROW = 128


class Dense(Operator):
    """M as an array."""

    matrix: Float[Array, "rows columns"]
    symmetric: bool = field(metadata=STATIC, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return self.matrix.at[rows[:, None], columns[None, :]].get(mode="clip")

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        if self.symmetric:
            return self.transposed_times(*terms, correction=correction, at=at)
        if len(terms) == len(terms[0][1]) == 1 and correction is None:
            return taken(dot(taken(self.matrix, terms[0][0], axis=1), terms[0][1]), at)
        x = scattered(terms, correction, self.shape[1])
        if at is not None and self._is_few(len(plain(at))):
            return dot(taken(self.matrix, at), x)
        return taken(dot(self.matrix, x), at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        if at is not None and correction is None and self._is_small_block(terms):
            return dot(terms[0][1], self.block(plain(terms[0][0]), plain(at)))
        if isinstance(terms[0][0], Gathered) or self._is_few(max(len(w) for _, w in terms)):
            return taken(combined(self.matrix, terms, correction), at)
        return taken(sum_of_rows(scattered(terms, correction, self.shape[0]), self.matrix), at)

    def data_by_slot(self) -> Float[Array, "rows size"] | None:
        return self.matrix if self.symmetric else None

    def _is_small_block(self, terms: tuple[Term, ...]) -> bool:
        """Whether it is quicker to gather a small block of entries than its whole rows."""
        return len(terms) == 1 and 1 < len(terms[0][1]) < self.shape[1] // 8

    def _is_few(self, rows: int) -> bool:
        """Gathering rows pays only if it skips most of the matrix."""
        return 3 * rows < self.shape[0]

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_symmetric(self) -> bool:
        return self.symmetric

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Dense":
        matrix = taken(taken(self.matrix, rows), columns, axis=1)
        return self.replace(offset=taken(self.offset, rows), matrix=matrix)

    def images(self, x: Vectors, z: Vectors) -> Images:
        values = dot(taken(self.matrix, x[0], axis=1), x[1].T)
        return values - self.offset[:, None], dot(z[1], taken(self.matrix, z[0])).T

    def magnitudes(self) -> "Dense | None":
        """A sum of many terms is far below the sum of their sizes, so only if M is narrow."""
        if self.shape[1] > NARROW:
            return None
        return Dense(jnp.zeros_like(self.offset), jnp.abs(self.matrix))


class Entrywise(Dense):
    """A block of a Kronecker product, with the two factors of each entry."""

    pair: tuple[Dense, Dense] = field(kw_only=True)
    is_ill_conditioned: ClassVar[bool] = True

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        return [factor.block(rows, columns) for factor in self.pair]
