"""Quantile regression and the LAD-lasso."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data
from .._path.linear import LinearPath
from .._xla.arrays import Scalar
from .penalised import Loss, solve_penalised
from .run import Stops, finish


def quantile_path(
    X: Data,
    y: Data,
    quantile: ArrayLike = 0.5,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    progress: bool = False,
) -> LinearPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ vᵢ ρ(yᵢ - θ₀ - xᵢᵀθ) + λ Σ wⱼ|θⱼ|,   ρ(r) = max(τr, (τ - 1)r),

    where τ is `quantile`, which may be traced, and v holds the row weights. θ is constant
    between knots and jumps at them. The other arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names = _inputs.regression(X, y, penalty_weights, sample_weight)
    loss = _check_loss(data.y, _inputs.fraction("quantile", quantile), 1.0)
    return _path("quantile", data, names, loss, stops, fit_intercept)


def lad_lasso_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    progress: bool = False,
) -> LinearPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ vᵢ|yᵢ - θ₀ - xᵢᵀθ| + λ Σ wⱼ|θⱼ|,

    which is median regression at λ/2. The arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names = _inputs.regression(X, y, penalty_weights, sample_weight)
    loss = _check_loss(data.y, _inputs.fraction("quantile", 0.5), 2.0)
    return _path("lad_lasso", data, names, loss, stops, fit_intercept)


@jax.jit
def _check_loss(y: Float[Array, " n"], quantile: Scalar, factor: float) -> Loss:
    slope = jnp.full_like(y, factor)
    return Loss(y, -quantile * slope, (1 - quantile) * slope, (quantile > 0) & (quantile < 1))


def _path(
    model: str, data: _inputs.Table, names: _inputs.Names, loss: Loss, stops: Stops, intercept: bool
) -> LinearPath:
    solved, origin = solve_penalised(data, loss, stops, bool(intercept))
    return finish(
        LinearPath, model, solved, stops, always_solvable=True, _origin=origin, feature_names=names
    )
