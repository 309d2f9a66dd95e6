"""The linear programming discriminant."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._families.constrained import constrained
from .._families.gram import GramModel, normalised_gram
from .._families.linear import Classifier, Rows
from .._families.moments import centred, weighted_rows
from .._families.statistical import Fit
from .._inputs import Data
from .._paths.linear import ClassifierPath
from .._solving.formulation import Formulation, Intercept, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import Stops
from .._xla.arrays import Flag

Vector = Float[Array, " d"]


class LPD(GramModel, Classifier):
    name = "lpd"
    score_name = "error rate"
    switches = ()

    @classmethod
    def checked(cls, X: Data, y: Data, **keywords: Any) -> Self:  # type: ignore[override]
        return super().checked(X, y, fit_intercept=True, **keywords)

    def moments(self, live: Live) -> tuple[Float[Array, "n d"], Vector, Vector, Flag]:
        """A root of S; μ₊ - μ₋; (μ₊ + μ₋)/2; and whether there are two classes."""
        signs, valid = self.signs(live)
        weights = jnp.ones_like(signs) if self.sample_weight is None else self.sample_weight
        # Class means that are close and large would cancel, so they are taken about the grand mean.
        X, mean = centred(self.X, weights)
        positive, positive_mean = centred(X, jnp.where(signs > 0, weights, 0))
        negative, negative_mean = centred(X, jnp.where(signs < 0, weights, 0))
        within = jnp.where(signs[:, None] > 0, positive, negative)
        root = weighted_rows(within, weights / jnp.sum(weights))
        return (
            root,
            positive_mean - negative_mean,
            mean + (positive_mean + negative_mean) / 2,
            valid,
        )

    def formulate(self, live: Live) -> Formulation:
        root, difference, middle, valid = self.moments(live)
        return constrained(
            *normalised_gram(root, jnp.zeros_like(self.y), difference),
            self.penalty_weights,
            valid & self.is_usable(),
            live,
            intercept=Intercept(jnp.zeros_like(middle[0]), -middle),
            summands=0.5,
        )

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return ((fitted > 0) != (y > 0)).astype(fitted.dtype)

    def misfit(self, fit: Fit) -> float:
        """The logistic loss, since the discriminant estimates the log odds at equal priors."""
        (weights,), y = self.row_weights(), np.asarray(self.y)
        log_odds = self.fitted(fit) + np.log((weights @ y) / (weights @ (1 - y)))
        return float(weights @ np.logaddexp(0, (1 - 2 * y) * log_odds))


@solves(LPD)
def lpd_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ClassifierPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ wⱼ|βⱼ|  subject to  ‖Sβ - (μ₊ - μ₋)‖∞ ≤ λ,

    where μ₊ is the mean of the class with the greater label, and S the pooled within-class
    covariance, divided by n. The intercept is -βᵀ(μ₊ + μ₋)/2. If S is singular, the path may
    end `INFEASIBLE`. The other arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
    model = LPD.checked(X, y, penalty_weights=penalty_weights, sample_weight=sample_weight)
    return solve(model, stops)
