"""Paths of a matrix."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._xla.arrays import Scalar
from . import budget
from .path import Path, in_own_precision


class Edge(NamedTuple):
    """A nonzero entry above the diagonal, by column name or number."""

    source: str | int
    target: str | int
    weight: float


class MatrixPath(Path):
    """The path of a sparse matrix."""

    _shape: tuple[int, int] = eqx.field(static=True)
    _dual_shape: tuple[int, int] = eqx.field(static=True)

    def coef(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... d1 d2"]:
        """The matrix at λ, or under the budget Σ wᵢⱼ|Dᵢⱼ| ≤ `l1_norm`."""
        return budget.read(self, MatrixPath._matrix, lam, l1_norm)

    def _matrix(self, lam: Scalar) -> Float[Array, "d1 d2"]:
        return self._solved.solution(lam).reshape(self._shape)

    def _dual(self, lam: Scalar) -> Array:
        return self._solved.dual(lam).reshape(self._dual_shape)


class GraphPath(MatrixPath):
    """The path of a symmetric matrix, whose nonzero entries of either sign are edges.

    Attributes:
        feature_names: The columns of the data, if they came in a frame.
    """

    feature_names: _inputs.Names = eqx.field(static=True)

    @in_own_precision
    def coef(
        self,
        lam: ArrayLike | None = None,
        symmetrize: bool = True,
        *,
        l1_norm: ArrayLike | None = None,
    ) -> Float[Array, "... d d"]:
        """The estimate. Of each mirrored pair, `symmetrize` keeps the smaller in size."""
        matrix = super().coef(lam, l1_norm=l1_norm)
        return _symmetrized(matrix) if symmetrize else matrix

    def edges(self, lam: ArrayLike) -> list[Edge]:
        """The signed entries above the diagonal at one λ, largest first."""
        matrix = np.asarray(self.coef(lam))
        if matrix.ndim != 2:
            raise ValueError("edges() takes one λ and a path that is not batched.")
        names = self.feature_names or range(len(matrix))
        pairs = zip(*np.nonzero(np.triu(matrix, 1)), strict=True)
        edges = [Edge(names[i], names[j], float(matrix[i, j])) for i, j in pairs]
        return sorted(edges, key=lambda edge: -abs(edge.weight))


class PrecisionPath(GraphPath):
    """The path of a precision matrix Ω."""

    @in_own_precision
    def partial_correlations(self, lam: ArrayLike) -> Float[Array, "... d d"]:
        """-Ωᵢⱼ / √(ΩᵢᵢΩⱼⱼ), with ones on the diagonal, and 0 where Ωᵢᵢ or Ωⱼⱼ is not positive."""
        return _partial_correlations(self.coef(lam))


@jax.jit
def _symmetrized(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    upper = jnp.triu(jnp.where(jnp.abs(matrix) <= jnp.abs(matrix.mT), matrix, matrix.mT))
    return upper + jnp.triu(upper, 1).mT


@jax.jit
def _partial_correlations(precision: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    diagonal = jnp.diagonal(precision, axis1=-2, axis2=-1)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    result = -precision * (scale[..., :, None] * scale[..., None, :])
    on_diagonal = jnp.broadcast_to(jnp.eye(precision.shape[-1], dtype=bool), result.shape)
    return jnp.where(on_diagonal & ~jnp.isnan(precision), 1, result)
