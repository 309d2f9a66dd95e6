"""Paths of a matrix."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Numbers
from .._xla.host import fetched, numpy_for
from .path import Path
from .precision import for_users
from .reading import estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Edge(NamedTuple):
    """A nonzero entry above the diagonal, by column name or number."""

    source: str | int
    target: str | int
    weight: float


class MatrixPath(Path):
    """The path of a sparse matrix. It also has all that a `Path` has.

    Examples:
        >>> import psm_jax
        >>> psm_jax.matrix_dantzig_path([[1]], [[1]], [[2]]).coef(0.5).tolist()
        [[1.5]]
    """

    @for_users
    @documented
    def coef(
        self, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> Float[Array, "... d1 d2"]:
        """The matrix, at λ or under a budget.

        Args:

        Returns:
            A matrix for each λ.
        """
        return estimate(self, lam, l1_norm)[0]

    def _drawn(self, ax: "Axes | None", labels: int, lam: float | None) -> "Axes":
        from .._display import drawing

        lam = float(fetched(self.lambda_min)) if lam is None else lam
        matrix, title = np.asarray(fetched(self.coef(lam))), f"{self.model} at λ = {lam:.3g}"
        edges = np.triu(matrix, 1) if isinstance(self, GraphPath) else matrix
        limit = np.abs(edges).max() or np.abs(matrix).max() or 1
        return drawing.heat_map(ax, matrix, limit, self.feature_names, title)


class GraphPath(MatrixPath):
    """The path of a symmetric matrix, whose nonzero entries of either sign are edges.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.clime_path(cov=[[2, -1], [-1, 1]])
        >>> [(edge.source, edge.target) for edge in path.edges(0.0)]
        [(0, 1)]
    """

    @for_users
    @documented
    def coef(
        self,
        lam: Numbers | None = None,
        symmetrize: bool = True,
        *,
        l1_norm: Numbers | None = None,
    ) -> Float[Array, "... d d"]:
        """The estimate, at λ or under a budget.

        Args:
            symmetrize: Whether to keep, of each mirrored pair of entries, the smaller in size.

        Returns:
            A d × d matrix for each λ.
        """
        matrix = estimate(self, lam, l1_norm)[0]
        return symmetrized(matrix) if symmetrize else matrix

    @documented
    def edges(self, lam: Numbers) -> list[Edge]:
        """The nonzero entries above the diagonal, at one λ.

        Args:
            lam: One value of λ.

        Returns:
            Named tuples of `source`, `target` and a signed `weight`, with the largest first.
            It raises an error if two columns have a name that it would report.
        """
        matrix = np.asarray(fetched(self.coef(lam)))
        if matrix.ndim != 2:
            raise ValueError("edges() takes one λ and a path that is not batched.")
        return edges_of(matrix, self.feature_names)


def edges_of(matrix: Float[np.ndarray, "d d"], names: _inputs.Names) -> list[Edge]:
    ends = np.nonzero(np.triu(matrix, 1))
    edges = map(Edge, *(_inputs.labels_of(end, names) for end in ends), matrix[ends].tolist())
    return sorted(edges, key=lambda edge: -abs(edge.weight))


def symmetrized(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    xp = numpy_for(matrix)
    mirrored, is_lower = matrix.mT.copy(), xp.tri(matrix.shape[-1], dtype=bool)
    own, other = abs(matrix), abs(mirrored)
    # Of two entries of one size, the upper one is kept.
    is_kept = (own < other) | (own == other) & xp.broadcast_to(~is_lower, matrix.shape)
    return xp.where(is_kept, matrix, mirrored)
