"""The matrix Dantzig selector."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .. import _inputs
from .._families.kronecker import Sandwich, sandwich
from .._families.statistical import Fit, RowWeights, Scale, StatisticalModel
from .._inputs import Data
from .._paths.matrix import MatrixPath
from .._solving.formulation import Formulation, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import Stops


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
        X, Z, Y = _inputs.sandwich(X, Z, Y)
        return cls(X, Z, Y, _inputs.penalty_weights(penalty_weights, (X.shape[1], Z.shape[0])))

    def formulate(self, live: Live) -> Formulation:
        return sandwich(self.X, self.Z, self.Y, self.Y, self.penalty_weights, jnp.array(True), live)

    def reweighted(self, weights: RowWeights) -> Self:
        kept = weights[0][:, None] > 0  # a row of zeros constrains nothing
        return self.replace(X=self.X * kept, Y=self.Y * kept)

    def deviations(self, weights: RowWeights) -> Scale:
        raise TypeError("matrix_dantzig_path has no columns to standardize.")

    def scorer(self, weights: RowWeights) -> Callable[[Fit], float]:
        def score(fit: Fit) -> float:
            errors = np.mean((self.X @ fit.coef @ self.Z - self.Y) ** 2, axis=1)
            return float(np.average(errors, weights=weights[0]))

        return score


@solves(MatrixDantzig)
def matrix_dantzig_path(
    X: Data,
    Z: Data,
    Y: Data,
    *,
    lambda_min: ArrayLike | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> MatrixPath:
    """Solve the paper's (2.7), for every λ ≥ `lambda_min`:

        minimise Σ wᵢⱼ|Dᵢⱼ|  subject to  ‖XDZ - Y‖∞ ≤ λ,

    where the norm is the largest entry. The Kronecker product of X and Z is never formed.
    With neither `lambda_min` nor `max_nonzeros`, the path stops at 100 nonzeros.
    `penalty_weights` has the shape of D; the other keywords are those of `dantzig_path`.
    """
    with _inputs.precision(dtype):
        stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
        model = MatrixDantzig.checked(X, Z, Y, penalty_weights=penalty_weights)
        return solve(model, stops)
