"""The matrix Dantzig selector."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data, DType, Number
from .._paths.matrix import MatrixPath
from .._paths.precision import in_best_precision
from .._simplex.problem.huge.bulk import spans
from .._simplex.problem.huge.exact import Exact
from .._solving.formulation import Formulation, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .constrained import Sandwich, sandwich
from .statistical import Fit, PerFit, RowWeights, Scale, StatisticalModel


class MatrixDantzig(Sandwich, StatisticalModel):
    X: Float[Array, "m1 d1"]
    Z: Float[Array, "d2 m2"]
    Y: Float[Array, "m1 m2"]
    penalty_weights: Float[Array, "d1 d2"] | None

    name = "matrix_dantzig"
    path_type = MatrixPath
    columns, rows = ("d1 d2",), ("m1 m2",)
    score_name = "mean squared error"

    @classmethod
    def checked(cls, X: Data, Z: Data, Y: Data, *, penalty_weights: Data = None) -> Self:
        names, (X, Z, Y) = _inputs.column_names(X), _inputs.sandwich(X, Z, Y)
        shape = X.shape[1], Z.shape[0]
        return cls(X, Z, Y, _inputs.penalty_weights(penalty_weights, shape, names))

    def formulate(self, live: Live) -> Formulation:
        data = (self.X, self.Z, self.Y)
        span = spans(self.X)[0] * spans(self.Z.T)[0] * spans(self.Y)[0]
        exact = Exact.of(span, self.X, self.Z.T)
        return sandwich(*data, 0 * self.Y, self.penalty_weights, jnp.array(True), live, exact)

    def reweighted(self, weights: RowWeights) -> Self:
        kept = weights[0][..., None] > 0  # a row of zeros constrains nothing
        return self.replace(X=self.X * kept, Y=self.Y * kept)

    def deviations(self) -> Scale:
        raise TypeError("matrix_dantzig_path has no columns to standardize.")

    def held_out(self, fits: Fit, weights: RowWeights) -> PerFit:
        errors = np.mean((self.X @ fits.coef @ self.Z - self.Y) ** 2, axis=-1)
        return np.average(errors, axis=-1, weights=weights[0])


@solves(MatrixDantzig)
@in_best_precision
@documented
def matrix_dantzig_path(
    X: Data,
    Z: Data,
    Y: Data,
    *,
    lambda_min: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> MatrixPath:
    """The matrix Dantzig selector, for every λ ≥ `lambda_min`.

        minimise Σ wᵢⱼ|Dᵢⱼ|  subject to  ‖XDZ - Y‖∞ ≤ λ

    The norm is the largest entry. The Kronecker product of X and Z is never formed.

    Args:
        X: The left factor, m₁ × d₁.
        Z: The right factor, d₂ × m₂.
        Y: The target, m₁ × m₂.
        lambda_min: The λ at which the path ends. With neither this nor `max_nonzeros`, the path
            stops at 100 nonzeros.
        penalty_weights: A d₁ × d₂ matrix of weights wᵢⱼ ≥ 0, all 1 by default.

    Returns:
        A `MatrixPath`. Read D at any λ with `.coef(lam)`.

    Examples:
        >>> import psm_jax
        >>> psm_jax.matrix_dantzig_path([[1]], [[1, 0], [0, 1]], [[1, 2]]).coef(0.5).tolist()
        [[0.5, 1.5]]

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equation (2.7).
    """
    return solve(*checked_call(MatrixDantzig, locals()))
