"""Estimators of graphs."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils import ClassifierTags
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _inputs
from .._inputs import Data
from .._models.clime import clime_path, gaussian_loss
from .._models.diffnet import d_trace_loss, diffnet_path
from ._base import CHECKS, PathEstimator, dense


class _Graph(PathEstimator):
    def __init__(
        self,
        alpha: float | str = 0.2,
        *,
        ridge: float | str | None = None,
        standardize: bool = False,
        cv: Any = 5,
        random_state: int = 0,
    ) -> None:
        self.alpha, self.ridge, self.standardize = alpha, ridge, standardize
        self.cv, self.random_state = cv, random_state


class CLIME(_Graph):
    """For each column j of the precision matrix, min ‖β‖₁ subject to ‖Sβ - eⱼ‖∞ ≤ alpha.

    `alpha` may also be "stars". `ridge` is ρ, for S + ρI in place of S, or "auto". By default it
    is "auto" if `alpha` is a rule and S is singular, and otherwise 0. The other arguments are those
    of `DantzigSelector`.

    Attributes:
        precision_: The symmetrised estimate, in the units of X.
        location_: The mean.
        ridge_: The ρ that was used, on the scaled columns if they were standardised.
        alpha_, path_, choice_: As in `DantzigSelector`, with λ = alpha.
    """

    _rules = (*PathEstimator._rules, "stars")

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> Self:
        X = dense(validate_data(self, X, ensure_min_samples=2, **CHECKS))
        fitted = self._solve(clime_path, X, ridge=self.ridge, sample_weight=sample_weight)
        weights = None if sample_weight is None else np.asarray(sample_weight, float).ravel()
        self.precision_, self.location_ = fitted.coef, np.average(X, axis=0, weights=weights)
        self.ridge_ = fitted.ridge
        self._keep(fitted)
        return self

    def score(self, X: Data, y: Data = None) -> float:
        """The mean Gaussian log-likelihood, or -inf if `precision_` is not positive definite."""
        check_is_fitted(self)
        rows = dense(validate_data(self, X, reset=False, **CHECKS)) - self.location_
        loss = gaussian_loss(self.precision_, rows.T @ rows / len(rows))
        return -(loss + rows.shape[1] * math.log(2 * math.pi)) / 2


class DifferentialNetwork(_Graph):
    """min ‖Δ‖₁ subject to ‖S₀ Δ S₁ - S₀ + S₁‖∞ ≤ alpha, for the two groups of rows that y labels.

    `alpha` is a number, "cv", "cv_1se" or "stars". The rest is as in `CLIME`.

    Attributes:
        difference_: The precision matrix of `classes_[1]` less that of `classes_[0]`, symmetrised.
        classes_: The two labels, in order.
        alpha_, path_, choice_, ridge_: As in `CLIME`.
    """

    _rules = ("cv", "cv_1se", "stars")

    def fit(self, X: Data, y: Data) -> Self:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **CHECKS)
        codes, classes = _inputs.labels("y", y, len(y))
        self.classes_, X = np.array(classes), dense(X)
        fitted = self._solve(diffnet_path, X[codes == 0], X[codes == 1], ridge=self.ridge)
        self.difference_ = fitted.coef
        self.ridge_ = fitted.ridge
        self._keep(fitted)
        return self

    def score(self, X: Data, y: Data) -> float:
        """Minus the D-trace loss, tr(ΔS₀ΔS₁)/2 - tr(Δ(S₀ - S₁)), on these rows."""
        check_is_fitted(self)
        X, y = validate_data(self, X, y, reset=False, **CHECKS)
        if set(y.tolist()) != set(self.classes_.tolist()):
            raise ValueError(
                f"y must hold both of the labels {self.classes_.tolist()}, and no other."
            )
        S0, S1 = (
            np.atleast_2d(np.cov(dense(X)[y == label].T, bias=True)) for label in self.classes_
        )
        return -d_trace_loss(self.difference_, S0, S1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags
