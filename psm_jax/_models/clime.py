"""CLIME: one problem for each column of a precision matrix, all on one covariance."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Data, DType, Names, Number, Numbers, Ridge
from .._paths.matrix import GraphPath, symmetrized
from .._paths.precision import for_users, in_best_precision
from .._paths.reading import estimate
from .._solving.formulation import Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.host import is_traced, numpy_for
from .graph import ColumnFormulations, GraphModel, InverseModel, Sample
from .statistical import Fit, PerFit, RowWeights

Matrix = Float[np.ndarray, "d d"]


class PrecisionPath(GraphPath):
    """The path of a precision matrix Ω. It is a `GraphPath`.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.clime_path(cov=[[2, -1], [-1, 1]])
        >>> round(float(path.partial_correlations(0.0)[0, 1]), 2)
        -0.71
    """

    @for_users
    @documented
    def partial_correlations(self, lam: Numbers) -> Float[Array, "... d d"]:
        """The partial correlations -Ωᵢⱼ / √(ΩᵢᵢΩⱼⱼ) at λ.

        Args:

        Returns:
            A d × d matrix for each λ, with ones on the diagonal, and 0 where Ωᵢᵢ or Ωⱼⱼ is not
            positive.
        """
        precision = symmetrized(estimate(self, lam, None)[0])
        xp = numpy_for(precision)
        diagonal = xp.diagonal(precision, axis1=-2, axis2=-1)
        scale = xp.where(diagonal > 0, 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1)), 0)
        result = -precision * (scale[..., :, None] * scale[..., None, :])
        on_diagonal = xp.broadcast_to(xp.eye(precision.shape[-1], dtype=bool), result.shape)
        return xp.where(on_diagonal & ~xp.isnan(precision), 1, result)


class CLIME(InverseModel, GraphModel):
    X: Float[Array, "n d"] | None
    sample_weight: Float[Array, " n"] | None
    cov: Float[Array, "d d"] | None
    penalty_weights: Float[Array, "d d"] | None

    name = "clime"
    path_type = PrecisionPath
    lanes, lanes_end_together = "d", True
    score_name = "negative log-likelihood"
    max_scored_knots, wide_gamma = 256, 0.5

    @classmethod
    def checked(
        cls,
        X: Data,
        *,
        cov: Data = None,
        ridge: Data = 0,
        penalty_weights: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        if (X is None) == (cov is None):
            raise TypeError("Give exactly one of X and cov.")
        sample, names = Sample.checked("X", X, "cov", cov, sample_weight)
        d = sample.shape[1]
        _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
        weights = _inputs.penalty_weights(penalty_weights, (d, d), names, names)
        model = cls(*sample, weights, feature_names=names, **cls.checked_ridge(ridge, cov is None))
        if not (is_traced(sample) or model.has_ridge):
            refuse_constant_columns(sample, names)
        return model

    def nonzeros_by_default(self) -> int | None:
        return 50

    def formulate(self, live: Live) -> ColumnFormulations:
        sample = Sample(self.X, self.sample_weight, self.cov)
        (covariance,), rho, valid = self.ridged((sample,), live)
        valid &= _inputs.usable_weights(None, self.penalty_weights)
        targets = jnp.arange(len(covariance), dtype=jnp.int32)
        return self.inverting(
            covariance, targets, self.penalty_weights, valid, live, sample.exact(rho)
        )

    def coef(self, solution: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
        return solution.mT  # each lane is a column

    def dual(self, multipliers: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
        return multipliers.mT

    def label_of(self, number: int) -> object:
        return tuple(map(super().label_of, divmod(number, self.sizes["d"])[::-1]))

    def held_out(self, fits: Fit, weights: RowWeights) -> PerFit:
        (covariance,) = self.covariances(weights)
        return np.array([gaussian_loss(precision, covariance) for precision in fits.coef])

    def on(self, X: Data, y: Data, sample_weight: Data) -> Self:
        (sample, names), d = Sample.checked("X", X, "cov", None, sample_weight), self.sizes["d"]
        if sample.shape[1] != d:
            raise ValueError(f"X has {sample.shape[1]} columns, but the path was solved with {d}.")
        _inputs.same_columns("the path", self.feature_names, "X", names)
        return self.replace(X=sample.X, sample_weight=sample.weights, cov=None)

    def tally(self, fits: Fit) -> tuple[PerFit, PerFit]:
        """n(tr SΩ - log det Ω), and the edges."""
        edges = np.count_nonzero(np.triu(fits.coef, 1), axis=(1, 2))
        return self.row_weights()[0].sum() * self.held_out(fits, self.row_weights()), edges

    def complexity(self, k: float, n: float, gamma: float) -> float:
        """Foygel and Drton's."""
        return k * (math.log(n) + 4 * gamma * math.log(self.sizes["d"]))

    @property
    def parameters(self) -> int:
        return math.comb(self.sizes["d"], 2)


def gaussian_loss(precision: Matrix, covariance: Matrix) -> float:
    """tr(SΩ) - log det Ω, which is infinite unless Ω is positive definite."""
    try:
        root = np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.sum(covariance * precision) - 2 * np.sum(np.log(np.diagonal(root))))


def refuse_constant_columns(sample: Sample, names: Names, name: str = "X") -> None:
    if sample.X is None:
        name, varies = "cov", np.any(np.asarray(sample.cov), axis=0)
    else:
        X = sample.X if sample.weights is None else sample.X[sample.weights > 0]
        varies = np.any(X[:1] != X, axis=0)
    if not varies.all():
        j = int(np.argmin(varies))
        label = f"{j} ({names[j]!r})" if names else j
        raise ValueError(
            f"{name} has a constant column, column {label}: "
            "its variance is zero, so it has no precision. Drop it."
        )


@solves(CLIME)
@in_best_precision
@documented
def clime_path(
    X: Data = None,
    *,
    cov: Data = None,
    lambda_min: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    ridge: Ridge = 0.0,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    mesh: Mesh | None = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> PrecisionPath:
    """CLIME, a sparse precision matrix. For each column j and every λ ≥ `lambda_min`:

        minimise Σᵢ wᵢⱼ|βᵢ|  subject to  ‖Sβ - eⱼ‖∞ ≤ λ

    S is `cov`, or the covariance of X divided by n. The path ends where the first of its columns
    does. If S is singular, as with n ≤ d, that is `INFEASIBLE` at the smallest feasible λ.

    Args:
        X: n rows and d columns. Even a symmetric matrix is taken as data.
        cov: A symmetric matrix, in place of X. It need not be positive definite.
        lambda_min: The λ at which the path ends. With neither this nor `max_nonzeros`, the path
            stops when a column would exceed 50 nonzeros.
        max_nonzeros: The most nonzeros in any one column. Under `jit` it must be static.
        max_pivots: The most pivots of any one column. Under `jit` it must be static.
        penalty_weights: A d × d matrix of weights wᵢⱼ ≥ 0, all 1 by default.
        mesh: Devices over which to spread the columns.

    Returns:
        A `PrecisionPath`. Read it at any λ with `.coef(lam)`, `.edges(lam)` or
        `.partial_correlations(lam)`.

    Examples:
        >>> import psm_jax
        >>> psm_jax.clime_path(cov=[[2, 0], [0, 4]]).coef(0.5).tolist()
        [[0.25, 0.0], [0.0, 0.125]]

    References:
        Cai, Liu and Luo, "A Constrained ℓ₁ Minimization Approach to Sparse Precision Matrix
        Estimation" (2011).
    """
    return solve(*checked_call(CLIME, locals()))
