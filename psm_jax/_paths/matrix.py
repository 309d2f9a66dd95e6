"""Paths of a matrix."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._xla.host import numpy_for
from .budget import estimate
from .path import Path
from .precision import for_users


class Edge(NamedTuple):
    """A nonzero entry above the diagonal, by column name or number."""

    source: str | int
    target: str | int
    weight: float


class MatrixPath(Path):
    """The path of a sparse matrix."""

    @for_users
    def coef(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... d1 d2"]:
        """The matrix at λ, or under the budget Σ wᵢⱼ|Dᵢⱼ| ≤ `l1_norm`."""
        return estimate(self, lam, l1_norm)[0]


class GraphPath(MatrixPath):
    """The path of a symmetric matrix, whose nonzero entries of either sign are edges."""

    @for_users
    def coef(
        self,
        lam: ArrayLike | None = None,
        symmetrize: bool = True,
        *,
        l1_norm: ArrayLike | None = None,
    ) -> Float[Array, "... d d"]:
        """The estimate. Of each mirrored pair, `symmetrize` keeps the smaller in size."""
        matrix = estimate(self, lam, l1_norm)[0]
        return symmetrized(matrix) if symmetrize else matrix

    def edges(self, lam: ArrayLike) -> list[Edge]:
        """The signed entries above the diagonal at one λ, largest first."""
        matrix = np.asarray(self.coef(lam))
        if matrix.ndim != 2:
            raise ValueError("edges() takes one λ and a path that is not batched.")
        ends = np.nonzero(np.triu(matrix, 1))
        names = (_inputs.labels_of(end, self.feature_names) for end in ends)
        edges = map(Edge, *names, matrix[ends].tolist())
        return sorted(edges, key=lambda edge: -abs(edge.weight))


class PrecisionPath(GraphPath):
    """The path of a precision matrix Ω."""

    @for_users
    def partial_correlations(self, lam: ArrayLike) -> Float[Array, "... d d"]:
        """-Ωᵢⱼ / √(ΩᵢᵢΩⱼⱼ), with ones on the diagonal, and 0 where Ωᵢᵢ or Ωⱼⱼ is not positive."""
        precision = symmetrized(estimate(self, lam, None)[0])
        xp = numpy_for(precision)
        diagonal = xp.diagonal(precision, axis1=-2, axis2=-1)
        scale = xp.where(diagonal > 0, 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1)), 0)
        result = -precision * (scale[..., :, None] * scale[..., None, :])
        on_diagonal = xp.broadcast_to(xp.eye(precision.shape[-1], dtype=bool), result.shape)
        return xp.where(on_diagonal & ~xp.isnan(precision), 1, result)


def symmetrized(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    xp = numpy_for(matrix)
    upper = xp.triu(xp.where(abs(matrix) <= abs(matrix.mT), matrix, matrix.mT))
    return upper + xp.triu(upper, 1).mT
