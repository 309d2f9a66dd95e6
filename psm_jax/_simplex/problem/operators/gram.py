"""Gram matrices, which need not be formed."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._xla.arrays import Scalar, dot
from ... import routes
from .base import Operator
from .dense import Dense
from .terms import (
    At,
    Correction,
    Images,
    Indices,
    Term,
    Vector,
    Vectors,
    combined,
    rows_of,
    scattered,
    taken,
)


class Gram(Operator):
    """M = XᵀX and b = Xᵀy + offset, from the rows of `features` = Xᵀ.

    Residuals are Xᵀ(Xx - y), which loses half as many digits as XᵀXx - Xᵀy.
    """

    features: Float[Array, "d n"]
    response: Float[Array, " n"]
    formed: Dense | None = None

    def formed_if_cheaper(self) -> "Gram":
        d, n = self.features.shape
        return self.with_matrix_formed() if routes.forms_gram(n, d, self.features.dtype) else self

    def with_matrix_formed(self) -> Self:
        return self.replace(formed=Dense(self.target(), self.matrix(), symmetric=True))

    def matrix(self) -> Float[Array, "d d"]:
        return dot(self.features, self.features.T)

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self.features.shape[-2]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        if self.formed is not None:
            return self.formed.block(rows, columns)
        return dot(taken(self.features, rows), taken(self.features, columns).T)

    def fit(self, *terms: Term, correction: Correction = None) -> Float[Array, " n"]:
        """Xx."""
        return combined(self.features, terms, correction)

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        return dot(rows_of(self.features, at), self.fit(*terms, correction=correction))

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return self.times(*terms, correction=correction, at=at)

    def residual(self, *terms: Term, at: At = None) -> Vector:
        misfit = self.fit(*terms) - self.response
        return dot(taken(self.features, at), misfit) - taken(self.offset, at)

    def target(self) -> Vector:
        return dot(self.features, self.response) + self.offset

    def with_target_over(self, unit: Scalar) -> "Gram":
        formed = None if self.formed is None else self.formed.with_target_over(unit)
        return self.replace(offset=self.offset / unit, response=self.response / unit, formed=formed)

    def data_by_slot(self) -> Float[Array, "d n"]:
        return self.features

    def for_pivoting(self, slots: int) -> Operator:
        d, n = self.features.shape[-2:]
        return self.formed if self.formed and routes.pivots_on_gram(n, d, slots) else self

    @property
    def entries(self) -> int:
        return self.shape[0] * self.features.shape[-1]

    @property
    def is_symmetric(self) -> bool:
        return True

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Gram":
        return self.replace(offset=taken(self.offset, rows), features=taken(self.features, rows))

    def images(self, x: Vectors, z: Vectors) -> Images:
        """Mx - b and Mᵀz for many x and z, in one pass over X."""
        fits = dot(jnp.concatenate([x[1], z[1]]), taken(self.features, x[0]))
        fits -= jnp.repeat(jnp.stack([self.response, 0 * self.response]), len(x[1]), axis=0)
        values, duals = jnp.split(dot(self.features, fits.T), 2, axis=1)
        return values - self.offset[:, None], duals


class RidgedGram(Gram):
    """M = XᵀX + diag(ridge)."""

    ridge: Float[Array, " d"] = field(kw_only=True)

    def matrix(self) -> Float[Array, "d d"]:
        return super().matrix() + jnp.diag(self.ridge)

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Gram":
        """The ridge is restricted too. It adds nothing to the `images` of other rows."""
        return super().restricted(rows, columns).replace(ridge=taken(self.ridge, rows))

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        block = super().block(rows, columns)
        if self.formed is not None:
            return block
        return block + jnp.where(
            rows[:, None] == columns[None, :], taken(self.ridge, rows)[:, None], 0
        )

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        own = taken(self.ridge * scattered(terms, correction, len(self.ridge)), at)
        return super().times(*terms, correction=correction, at=at) + own

    def residual(self, *terms: Term, at: At = None) -> Vector:
        own = taken(self.ridge * scattered(terms, None, len(self.ridge)), at)
        return super().residual(*terms, at=at) + own
