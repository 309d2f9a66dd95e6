"""Estimators of graphs."""

import math
import numbers
from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.model_selection import PredefinedSplit
from sklearn.utils import ClassifierTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from .. import _inputs
from .._inputs import Data, Seed, WeightType
from .._models.clime import clime_path, gaussian_loss
from .._models.diffnet import d_trace_loss, diffnet_path
from .._notices import warn
from ..selection._folds import Splitter
from ._base import PathEstimator, dense, validated
from ._docstrings import documented


@documented
class CLIME(PathEstimator):
    """A sparse precision matrix, by constrained ℓ₁ minimisation. For each of its columns j:

        minimise Σᵢ wᵢⱼ|βᵢ|  subject to  ‖Sβ - eⱼ‖∞ ≤ alpha

    Args:
        alpha: The bound, as a number; or the rule that chooses it: "cv", "cv_1se", "bic", "ebic" or
            "stars".
        penalty_weights: A d × d matrix of weights wᵢⱼ ≥ 0, all 1 by default.

    Attributes:
        precision_: The symmetrised estimate, in the units of X.
        location_: The mean of each column.
        ridge_: The ρ that was used, on the scaled columns if they were standardised.

    Examples:
        >>> from psm_jax.estimators import CLIME
        >>> import numpy as np
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> X[:, 1] += X[:, 0]
        >>> model = CLIME(0.0).fit(X)
        >>> bool(np.allclose(model.covariance_, np.cov(X.T, bias=True)))
        True

    References:
        Cai, Liu and Luo, "A Constrained ℓ₁ Minimization Approach to Sparse Precision Matrix
        Estimation" (2011).
    """

    _rules = (*PathEstimator._rules, "stars")

    def __init__(
        self,
        alpha: float | str = 0.2,
        *,
        ridge: float | str | None = None,
        penalty_weights: Data = None,
        standardize: bool = False,
        cv: Splitter = 5,
        random_state: Seed = 0,
        weight_type: WeightType | None = None,
    ) -> None:
        self.alpha, self.ridge, self.standardize = alpha, ridge, standardize
        self.cv, self.random_state = cv, random_state
        self.penalty_weights, self.weight_type = penalty_weights, weight_type

    @documented
    def fit(self, X: Data, y: Data = None, sample_weight: Data = None, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: Ignored.

        Returns:
            The estimator.
        """
        columns, X = _inputs.column_names(X), dense(validated(self, X, ensure_min_samples=2))
        (fitted,) = self._solve(
            clime_path,
            X,
            columns=columns,
            sample_weight=sample_weight,
            folds=self._folds(params, sample_weight),
        )
        with _inputs.x64(True):
            weights = _inputs.sample_weight(sample_weight, len(X))
        self.precision_, self.location_ = fitted.coef, np.average(X, axis=0, weights=weights)
        self.ridge_ = fitted.ridge
        self._keep([fitted])
        return self

    @property
    def covariance_(self) -> np.ndarray:
        """The inverse of `precision_`, which is computed when it is asked for.

        If `precision_` is singular, it is the pseudo-inverse, with a warning.
        """
        check_is_fitted(self)
        # The rank must not depend on the units of the columns.
        sizes = np.sqrt(np.abs(np.diagonal(self.precision_)))
        scale = np.outer(*[1 / np.where(sizes > 0, sizes, 1)] * 2)
        inverse, rank = scipy.linalg.pinvh(self.precision_ * scale, return_rank=True)
        if rank == len(inverse):
            return inverse * scale
        warn("precision_ is singular, so covariance_ is its pseudo-inverse. Lower alpha.")
        return scipy.linalg.pinvh(self.precision_)

    def score(self, X: Data, y: Data = None) -> float:
        """The mean Gaussian log-likelihood, or -inf if `precision_` is not positive definite."""
        check_is_fitted(self)
        rows = dense(validated(self, X, reset=False)) - self.location_
        loss = gaussian_loss(self.precision_, rows.T @ rows / len(rows))
        return -(loss + rows.shape[1] * math.log(2 * math.pi)) / 2


@documented
class DifferentialNetwork(PathEstimator):
    """How the precision matrices of two groups of rows differ.

        minimise Σ wᵢⱼ|Δᵢⱼ|  subject to  ‖S₀ Δ S₁ - S₀ + S₁‖∞ ≤ alpha

    To scikit-learn it is a classifier, so that the folds of a search hold both groups, but its
    `score` is not an accuracy.

    Args:
        alpha: The bound, as a number; or the rule that chooses it: "cv", "cv_1se" or "stars".
        penalty_weights: A d × d matrix of weights wᵢⱼ ≥ 0, all 1 by default.

    Attributes:
        difference_: The precision matrix of `classes_[1]` less that of `classes_[0]`, symmetrised.
        classes_: The two labels, in order.
        ridge_: The ρ that was used, on the scaled columns if they were standardised.

    Examples:
        >>> from psm_jax.estimators import DifferentialNetwork
        >>> model = DifferentialNetwork(0.0).fit([[-1], [1], [-2], [2]], [0, 0, 1, 1])
        >>> model.difference_.tolist()
        [[-0.75]]

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equation (2.6).
    """

    _rules = ("cv", "cv_1se", "stars")

    def __init__(
        self,
        alpha: float | str = 0.2,
        *,
        ridge: float | str | None = None,
        penalty_weights: Data = None,
        standardize: bool = False,
        cv: Splitter = 5,
        random_state: Seed = 0,
    ) -> None:
        self.alpha, self.ridge, self.standardize = alpha, ridge, standardize
        self.cv, self.random_state = cv, random_state
        self.penalty_weights = penalty_weights

    @documented
    def fit(self, X: Data, y: Data, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: The group of each row. There must be exactly two.

        Returns:
            The estimator.
        """
        columns, (X, y) = _inputs.column_names(X), validated(self, X, y, ensure_min_samples=2)
        if (count := len(set(y.tolist()))) > 2:
            raise ValueError(
                "Only binary classification is supported. y must have exactly two classes, "
                f"but has {count} classes, and is {type_of_target(y)}."
            )
        codes, classes = _inputs.labels("y", y, len(y))
        self.classes_, X, folds = np.array(classes), dense(X), self._folds(params)
        if folds.metadata or not _splits_any_rows(folds.cv):
            folds = folds._replace(joint=(X, codes))
        groups = X[codes == 0], X[codes == 1]
        (fitted,) = self._solve(diffnet_path, *groups, columns=columns, folds=folds)
        self.difference_, self.ridge_ = fitted.coef, fitted.ridge
        self._keep([fitted])
        first, second = (group.mean(axis=0) for group in groups)
        spread = sum(group.var(axis=0) for group in groups)
        self._centre = (first + second) / 2
        self._slope = 2 * (second - first) / np.where(spread > 0, spread, np.inf)
        self._threshold = np.mean([self._log_odds(group).mean() for group in groups])
        return self

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        rows = X - self._centre
        return rows @ self._slope - np.sum(rows @ self.difference_ * rows, axis=1) / 2

    # What was fitted and pickled by release 0.1.0 has no threshold.
    @available_if(lambda self: hasattr(self, "_threshold") or not hasattr(self, "difference_"))
    def predict(self, X: Data) -> np.ndarray:
        """A rough quadratic discriminant: Δ is its quadratic part, and the linear one is naive."""
        check_is_fitted(self)
        rows = dense(validated(self, X, reset=False))
        return self.classes_[(self._log_odds(rows) > self._threshold).astype(int)]

    def score(self, X: Data, y: Data) -> float:
        """Minus the D-trace loss, tr(ΔS₀ΔS₁)/2 - tr(Δ(S₀ - S₁)), on these rows."""
        check_is_fitted(self)
        X, y = validated(self, X, y, reset=False)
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
        tags.estimator_type, tags.target_tags.required = "classifier", True
        tags.classifier_tags = ClassifierTags(poor_score=True, multi_class=False)
        return tags


def _splits_any_rows(cv: Splitter) -> bool:
    """Whether it can split each group apart, which gives every fold its share of both."""
    is_splitter = hasattr(cv, "split") and not isinstance(cv, PredefinedSplit)
    return cv is None or isinstance(cv, numbers.Integral) or is_splitter
