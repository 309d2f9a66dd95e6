"""Quantile regression and the LAD-lasso."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from .. import _inputs
from .._docstrings import documented
from .._families.linear import Regression, Rows
from .._families.penalised import Loss, Penalised
from .._families.restricted import least_squares_within
from .._families.statistical import Fit, PerFit
from .._inputs import Data, DType, Number
from .._paths.linear import LinearPath
from .._paths.precision import in_best_precision
from .._simplex.start.kinks import Kinks
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes, solves
from .._solving.solve import solve
from .._solving.stops import Stops


class _Laplace(Penalised, Regression):
    """A regression whose loss is the log-likelihood of an asymmetric Laplace law."""

    def deviance(self, misfits: PerFit) -> PerFit:
        n = self.row_weights()[0].sum()
        return 2 * n * np.log(misfits / n)

    def refitted(self, coef: Float[np.ndarray, " d"]) -> Fit:
        if not (self.is_restricted and coef.any()):
            return super().refitted(coef)
        (G, h), support = self.inequalities(), coef != 0
        is_signed = support & (False if self.positive is None else np.asarray(self.positive))
        signs = np.eye(support.sum())[is_signed[support]]
        G, h = np.vstack([G[:, support], signs]), np.append(h, np.zeros(len(signs)))
        fit = self._solved_on(
            support,
            lambda X, y, norms: least_squares_within(X, y, G / norms, h, coef[support] * norms),
        )
        return fit._replace(coef=np.where(is_signed, np.maximum(fit.coef, 0), fit.coef))


class Quantile(_Laplace):
    quantile: Float[Array, ""] = field(kw_only=True)

    name = "quantile"
    score_name = "mean pinball loss"

    @classmethod
    def checked(cls, X: Data, y: Data, quantile: Data = 0.5, **keywords: Data) -> Self:  # type: ignore[override]
        return super().checked(X, y, quantile=_inputs.fraction("quantile", quantile), **keywords)

    def loss(self, live: Live) -> Loss:
        tau, ones = self.quantile, jnp.ones_like(self.y)
        return Loss(self.y, -tau * ones, (1 - tau) * ones, (tau > 0) & (tau < 1), width=1)

    @property
    def level(self) -> float:
        return float(self.quantile)

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return (y - fitted) * (self.quantile - (y < fitted))


class Restarted(Quantile):
    """It begins at a given basis. It has no intercept, so lanes can share a matrix."""

    column_positions: Int8[Array, " d"] = field(kw_only=True)
    row_positions: Int8[Array, " n"] = field(kw_only=True)

    def search(self, sizes: Sizes) -> Kinks:
        return Kinks(is_warm=True)

    def formulate(self, live: Live) -> Formulation:
        start = jnp.concatenate([self.column_positions, self.row_positions])
        return super().formulate(live).replace(start=start)


class LADLasso(_Laplace):
    name = "lad_lasso"
    score_name = "mean absolute error"

    def loss(self, live: Live) -> Loss:
        ones = jnp.ones_like(self.y)
        return Loss(self.y, -ones, ones, jnp.array(True))

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return abs(y - fitted)


@solves(Quantile)
@in_best_precision
@documented
def quantile_path(
    X: Data,
    y: Data,
    quantile: Number = 0.5,
    *,
    lambda_min: Number = 0.0,
    lambda_max: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    positive: Data = False,
    constraints: Data = None,
    bounds: Data = None,
    penalty_matrix: Data = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinearPath:
    """Quantile regression with an ℓ₁ penalty, for every λ ≥ `lambda_min`.

        minimise Σ vᵢ ρ(yᵢ - θ₀ - xᵢᵀθ) + λ Σ wⱼ|θⱼ|,   ρ(r) = max(τr, (τ - 1)r)

    v holds the row weights. θ is constant between knots, and jumps at them.

    Args:
        quantile: τ, strictly between 0 and 1. It may be traced.

    Returns:
        A `LinearPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)` or `.predict(X, lam)`.
        Its `status` says why it ends where it does.

    Examples:
        >>> import psm_jax
        >>> X, y = [[1], [1], [1]], [1, 2, 9]
        >>> psm_jax.quantile_path(X, y).coef([0.25, 1.0]).tolist()
        [[2.0], [1.0]]
        >>> psm_jax.quantile_path(X, y, 0.9, lambda_max=0.5, lambda_min=0.5).coef(0.5).tolist()
        [9.0]
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
    model = Quantile.checked(
        X,
        y,
        quantile,
        lambda_max=lambda_max,
        fit_intercept=fit_intercept,
        positive=positive,
        constraints=constraints,
        bounds=bounds,
        penalty_matrix=penalty_matrix,
        penalty_weights=penalty_weights,
        sample_weight=sample_weight,
    )
    return solve(model, stops)


@solves(LADLasso)
@in_best_precision
@documented
def lad_lasso_path(
    X: Data,
    y: Data,
    *,
    lambda_min: Number = 0.0,
    lambda_max: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    positive: Data = False,
    constraints: Data = None,
    bounds: Data = None,
    penalty_matrix: Data = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinearPath:
    """Least absolute deviations with an ℓ₁ penalty, for every λ ≥ `lambda_min`.

        minimise Σ vᵢ|yᵢ - θ₀ - xᵢᵀθ| + λ Σ wⱼ|θⱼ|

    v holds the row weights. This is median regression at λ/2.

    Args:

    Returns:
        A `LinearPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)` or `.predict(X, lam)`.
        Its `status` says why it ends where it does.

    Examples:
        >>> import psm_jax
        >>> psm_jax.lad_lasso_path([[1], [1], [1]], [1, 2, 9]).coef(0.5).tolist()
        [2.0]
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
    model = LADLasso.checked(
        X,
        y,
        lambda_max=lambda_max,
        fit_intercept=fit_intercept,
        positive=positive,
        constraints=constraints,
        bounds=bounds,
        penalty_matrix=penalty_matrix,
        penalty_weights=penalty_weights,
        sample_weight=sample_weight,
    )
    return solve(model, stops)
