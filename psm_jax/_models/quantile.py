"""Quantile regression and the LAD-lasso."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data, DType, Number
from .._paths.linear import LinearPath
from .._paths.precision import in_best_precision
from .._simplex.start.kinks import Kinks
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes, solves
from .._solving.optima import fits_at, for_the_device
from .._solving.solve import solve
from .._solving.stops import checked_call
from .linear import Regression, Rows
from .penalised import Loss, Penalised, is_tight
from .statistical import Fit, PerFit


class _Laplace(Penalised, Regression):
    """A regression whose loss is the log-likelihood of an asymmetric Laplace law."""

    def deviance(self, misfits: PerFit) -> PerFit:
        n = self.row_weights()[0].sum()
        return 2 * n * np.log(misfits / n)

    def refitted(self, coef: Float[np.ndarray, " d"]) -> Fit:
        """The same loss and restrictions with no penalty, holding at zero what that has zeroed."""
        support, (G, h) = coef != 0, self.inequalities()
        if self.penalty_matrix is not None:
            D = np.asarray(self.penalty_matrix)
            held = D[is_tight(D, np.zeros(len(D)), coef)]
            G, h = np.vstack([G, held, -held]), np.append(h, np.zeros(2 * len(held)))
        # A model needs a column, so one of zeros stands in for none.
        columns = np.flatnonzero(support) if support.any() else np.arange(1)
        walls = G[:, columns], h, np.full_like(h, np.inf)
        model = self.replace(
            X=np.asarray(self.X)[:, columns] * support[columns],
            positive=None if self.positive is None else np.asarray(self.positive)[columns],
            **dict.fromkeys(("penalty_weights", "penalty_matrix", "lambda_max", "feature_names")),
            **{
                f"constraint_{name}": part if len(h) and support.any() else None
                for name, part in zip(("matrix", "lower", "upper"), walls, strict=True)
            },
        )
        (found,), (intercept,), (is_found,) = fits_at(for_the_device(model), np.zeros(1), {})
        if not is_found:
            raise ValueError("The refit was lost to rounding error. Rescale the columns.")
        result = np.zeros(len(coef))
        result[columns] = np.asarray(found) * support[columns]
        return Fit(result, float(intercept))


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
    return solve(*checked_call(Quantile, locals()))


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
    return solve(*checked_call(LADLasso, locals()))
