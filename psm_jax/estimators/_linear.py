"""Regressors and classifiers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .. import _inputs
from .._inputs import Data, Seed, WeightType
from .._models.dantzig import Dantzig, dantzig_path
from .._models.lpd import LPD, lpd_path
from .._models.quantile import quantile_path
from .._models.statistical import Fit
from .._models.svm import svm_path
from .._paths.path import Path
from .._solving.optima import Changes
from ..selection._folds import Splitter
from ..selection._scoring import Scoring
from ._base import Fitted, PathEstimator, dense, validated
from ._docstrings import documented


class _Linear(PathEstimator):
    penalty = "l1"  # so that SelectFromModel keeps the whole support
    coef_: np.ndarray
    intercept_: Any

    def _scores(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        return validated(self, X, reset=False) @ self.coef_.T + self.intercept_


class _Regressor(RegressorMixin, _Linear):
    def _fit(
        self,
        function: Callable[..., Path],
        X: Data,
        y: Data,
        changes: Changes | None = None,
        **keywords: Data,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The result is X, and y with a column for each response."""
        keywords["columns"] = _inputs.column_names(X)
        X, y = validated(self, X, y, y_numeric=True, multi_output=True)
        X, responses = dense(X), dense(y).reshape(X.shape[0], -1)
        if responses.shape[1] > 1:
            if changes:
                raise ValueError("Several quantiles need one response, but y has several columns.")
            changes = {"y": responses.T}
        fits = self._solve(function, X, responses[:, 0], changes=changes, **keywords)
        self._keep(fits, is_one=not changes)
        self._keep_fits(fits, is_one=not changes)
        return X, responses

    def _keep_fits(self, fits: Sequence[Fit | Fitted], is_one: bool) -> None:
        self.coef_, self.intercept_ = fits[0].coef, fits[0].intercept
        if not is_one:
            self.coef_ = np.array([fit.coef for fit in fits])
            self.intercept_ = np.array([fit.intercept for fit in fits])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Data) -> np.ndarray:
        """The fitted values θ₀ + Xθ, with a column for each of several responses."""
        return self._scores(X)


@documented
class DantzigSelector(_Regressor):
    """The Dantzig selector: a sparse linear regression.

        minimise Σ wⱼ|θⱼ|  subject to  ‖Xᵀ(y - θ₀ - Xθ)‖∞ / n ≤ alpha

    So the path's λ is n times `alpha`.
    A y with several columns is solved as one batch. `alpha_`, `path_` and `choice_` then have an
    entry for each.

    Args:
        refit: Whether to replace the coefficients by least squares on their support.

    Attributes:
        coef_: The d coefficients, in the units of X, with a row for each of several responses.
        intercept_: The intercept, or one for each of them.

    Examples:
        >>> from psm_jax.estimators import DantzigSelector
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> np.flatnonzero(DantzigSelector(alpha="ebic").fit(X, y).coef_).tolist()
        [1]
    """

    def __init__(
        self,
        alpha: float | str = 0.1,
        *,
        fit_intercept: bool = True,
        positive: Data = False,
        penalty_weights: Data = None,
        standardize: bool = False,
        refit: bool = False,
        cv: Splitter = 5,
        scoring: Scoring = None,
        random_state: Seed = 0,
        weight_type: WeightType | None = None,
    ) -> None:
        self.penalty_weights, self.scoring, self.weight_type = penalty_weights, scoring, weight_type
        self.alpha, self.fit_intercept, self.standardize = alpha, fit_intercept, standardize
        self.refit, self.cv, self.random_state = refit, cv, random_state
        self.positive = positive

    @documented
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: The n responses, or a column of them for each of several.

        Returns:
            The estimator.
        """
        X, y = self._fit(
            dantzig_path,
            X,
            y,
            sample_weight=sample_weight,
            folds=self._folds(params, sample_weight),
        )
        if self.refit:
            keywords = {"fit_intercept": self.fit_intercept, "positive": self.positive}
            with _inputs.x64(True):
                model = Dantzig.checked(X, y[:, 0], sample_weight=sample_weight, **keywords)
            pairs = zip(y.T.astype(float), np.atleast_2d(self.coef_), strict=True)
            refits = [model.replace(y=own).least_squares(coef != 0) for own, coef in pairs]
            self._keep_fits(refits, is_one=self.coef_.ndim == 1)
        return self


@documented
class QuantileLasso(_Regressor):
    """Quantile regression with an ℓ₁ penalty: the objective of scikit-learn's `QuantileRegressor`.

        minimise mean ρ(y - θ₀ - Xθ) + alpha Σ wⱼ|θⱼ|,   ρ(r) = max(τr, (τ - 1)r)

    So the path's λ is n times `alpha`. On large data a number for `alpha` is fitted by long steps,
    and `path_` is solved when it is first used.

    Several quantiles, or a y with several columns, are solved as one batch. `alpha_`, `path_` and
    `choice_` then have an entry for each, and a rule chooses each its own `alpha`.

    Args:
        quantile: τ, or a list of them. For a list, `predict` has a column for each, in the order
            given, and the columns do not cross.

    Attributes:
        coef_: The d coefficients, in the units of X, with a row for each of several responses
            or quantiles.
        intercept_: The intercept, or one for each of them.

    Examples:
        >>> from psm_jax.estimators import QuantileLasso
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> QuantileLasso([0.1, 0.5, 0.9]).fit(X, y).predict(X[:2]).shape
        (2, 3)
    """

    _levels: np.ndarray | None = None  # those that were fitted, if they were a list

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        alpha: float | str = 0.01,
        *,
        fit_intercept: bool = True,
        positive: Data = False,
        constraints: Data = None,
        bounds: Data = None,
        penalty_matrix: Data = None,
        penalty_weights: Data = None,
        standardize: bool = False,
        cv: Splitter = 5,
        scoring: Scoring = None,
        random_state: Seed = 0,
        weight_type: WeightType | None = None,
    ) -> None:
        self.penalty_weights, self.scoring, self.weight_type = penalty_weights, scoring, weight_type
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.standardize, self.cv, self.random_state = standardize, cv, random_state
        self.positive, self.penalty_matrix = positive, penalty_matrix
        self.constraints, self.bounds = constraints, bounds

    @documented
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: The n responses, or a column of them for each of several.

        Returns:
            The estimator.
        """
        with _inputs.x64(True):
            levels = _inputs.fractions("quantile", self.quantile)
        self._fit(
            quantile_path,
            X,
            y,
            {"quantile": levels} if levels.ndim else None,
            quantile=levels.flat[0],
            sample_weight=sample_weight,
            folds=self._folds(params, sample_weight),
        )
        self._levels = levels if levels.ndim else None
        return self

    def predict(self, X: Data) -> np.ndarray:
        """For several levels, a column for each. A row's values are sorted, so that none cross."""
        fitted = self._scores(X)
        if self._levels is None:
            return fitted
        return np.sort(fitted, axis=1)[:, np.argsort(np.argsort(self._levels))]

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """R², or for several levels the mean D² pinball score: 1 is perfect, and 0 a constant's."""
        if self._levels is None:
            return super().score(X, y, sample_weight)
        pairs = zip(self._levels, self.predict(X).T, strict=True)
        scores = [
            d2_pinball_score(y, own, alpha=tau, sample_weight=sample_weight) for tau, own in pairs
        ]
        return float(np.mean(scores))


def _weighted_by_class(class_weight: Data, y: np.ndarray, sample_weight: Data) -> np.ndarray:
    classes, codes = np.unique(y, return_inverse=True)
    with _inputs.x64(True):
        weights: Any = _inputs.sample_weight(1 if sample_weight is None else sample_weight, len(y))
        if isinstance(class_weight, Mapping):
            given = compute_class_weight(dict(class_weight), classes=classes, y=y)[codes]
            return weights * _inputs.sample_weight(given, len(y), "class_weight")
    if not (isinstance(class_weight, str) and class_weight == "balanced"):
        raise ValueError(f'class_weight must be a dict, "balanced" or None, not {class_weight!r}.')
    totals = np.bincount(codes, weights)
    return weights * totals[totals > 0].mean() / np.where(totals > 0, totals, 1)[codes]


class _Classifier(ClassifierMixin, _Linear):
    def _fit(
        self,
        function: Callable[..., Path],
        X: Data,
        y: Data,
        class_weight: Data = None,
        **keywords: Data,
    ) -> Self:
        keywords["columns"] = _inputs.column_names(X)
        X, y = validated(self, X, y)
        check_classification_targets(y)
        self.classes_, X = np.unique(y), dense(X)
        if class_weight is not None:
            keywords["sample_weight"] = _weighted_by_class(
                class_weight, y, keywords["sample_weight"]
            )
        targets = [y] if len(self.classes_) <= 2 else [y == label for label in self.classes_]
        pairs = zip(targets, self._offsets()[-len(targets) :], strict=True)
        fits = [self._solve(function, X, own, offset=at, **keywords)[0] for own, at in pairs]
        coefs, intercepts, *_, ridges = map(list, zip(*fits, strict=True))
        self.coef_, self.intercept_ = np.array(coefs), np.array(intercepts)
        self._keep(fits, is_one=len(fits) == 1)
        if "ridge" in self.get_params(deep=False):
            self.ridge_ = np.array(ridges) if len(fits) > 1 else ridges[0]
        return self

    def _offsets(self) -> Sequence[Callable[..., np.ndarray] | None]:
        """What is added to each class's intercept, as a function of its model."""
        return [None] * len(self.classes_)

    def decision_function(self, X: Data) -> np.ndarray:
        """The scores θ₀ + Xθ for the rows of X, with a column for each of more than two classes."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Data) -> np.ndarray:
        """The label of each row of X."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]


@documented
class SparseSVC(_Classifier):
    """A linear support vector classifier with an ℓ₁ penalty.

        minimise mean max(0, 1 - y(θ₀ + Xθ)) + alpha Σ wⱼ|θⱼ|

    So the path's λ is n times `alpha`. On large data a number for `alpha` is fitted by long steps,
    and `path_` is solved when it is first used.

    More than two classes are fitted one against the rest. `alpha_`, `path_` and `choice_` then
    have an entry for each class.

    Args:
        class_weight: A dict from labels to weights, which multiply those of their rows; or
            "balanced", which gives each class the same total weight. The mean is then weighted.

    Attributes:
        coef_: A row of d coefficients, in the units of X, or one row for each of many classes.
        intercept_: An intercept for each of those rows.
        classes_: The labels, in order.

    Examples:
        >>> from psm_jax.estimators import SparseSVC
        >>> SparseSVC().fit([[-1], [1]], ["no", "yes"]).predict([[3]]).tolist()
        ['yes']
    """

    class_weight: Mapping[Hashable, float] | str | None = None  # for what was pickled without it

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        fit_intercept: bool = True,
        positive: Data = False,
        constraints: Data = None,
        bounds: Data = None,
        penalty_matrix: Data = None,
        penalty_weights: Data = None,
        standardize: bool = False,
        cv: Splitter = 5,
        scoring: Scoring = None,
        random_state: Seed = 0,
        weight_type: WeightType | None = None,
        class_weight: Mapping[Hashable, float] | str | None = None,
    ) -> None:
        self.penalty_weights, self.scoring, self.weight_type = penalty_weights, scoring, weight_type
        self.alpha, self.fit_intercept, self.standardize = alpha, fit_intercept, standardize
        self.cv, self.random_state, self.class_weight = cv, random_state, class_weight
        self.positive, self.penalty_matrix = positive, penalty_matrix
        self.constraints, self.bounds = constraints, bounds

    @documented
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: The n labels.

        Returns:
            The estimator.
        """
        return self._fit(
            svm_path,
            X,
            y,
            self.class_weight,
            sample_weight=sample_weight,
            folds=self._folds(params, sample_weight),
        )


@documented
class LPDClassifier(_Classifier):
    """The linear programming discriminant (LPD): a sparse form of Fisher's discriminant.

        minimise Σ wⱼ|βⱼ|  subject to  ‖Sβ - (μ₊ - μ₋)‖∞ ≤ alpha

    S is the pooled within-class covariance. As in linear discriminant analysis, the intercept is
    log(π₊/π₋) - βᵀ(μ₊ + μ₋)/2, with π the classes' priors. `path_` leaves out the first term.

    More than two classes are fitted one against the rest. `alpha_`, `path_` and `choice_` then
    have an entry for each class.

    Args:
        priors: The probability of each class, in the order of `classes_`. By default they are the
            classes' shares of the rows. Two equal ones put the boundary midway between the means.

    Attributes:
        coef_: A row of d coefficients, in the units of X, or one row for each of many classes.
        intercept_: An intercept for each of those rows.
        classes_: The labels, in order.
        ridge_: The ρ that was used, on the scaled columns if they were standardised.

    Examples:
        >>> from psm_jax.estimators import LPDClassifier
        >>> LPDClassifier(1.0).fit([[0], [2], [4], [6]], [0, 0, 1, 1]).coef_.tolist()
        [[3.0]]

    References:
        Cai and Liu, "A Direct Estimation Approach to Sparse Linear Discriminant Analysis" (2011).
    """

    priors: Data = None  # for what was pickled without it

    def _offsets(self) -> Sequence[Callable[..., np.ndarray] | None]:
        if self.priors is None:
            return [LPD.log_odds] * len(self.classes_)
        with _inputs.x64(True):
            priors = _inputs.vector("priors", self.priors, None)
        if len(priors) != len(self.classes_) or not np.all(priors > 0):
            raise ValueError(
                f"priors must be {len(self.classes_)} positive numbers, one for each class."
            )
        return [lambda _, odds=odds: odds for odds in np.log(priors / (priors.sum() - priors))]

    def __init__(
        self,
        alpha: float | str = 0.1,
        *,
        ridge: float | str | None = None,
        positive: Data = False,
        penalty_weights: Data = None,
        standardize: bool = False,
        cv: Splitter = 5,
        scoring: Scoring = None,
        random_state: Seed = 0,
        weight_type: WeightType | None = None,
        priors: Data = None,
    ) -> None:
        self.penalty_weights, self.scoring, self.weight_type = penalty_weights, scoring, weight_type
        self.alpha, self.standardize = alpha, standardize
        self.cv, self.random_state = cv, random_state
        self.ridge, self.positive, self.priors = ridge, positive, priors

    @documented
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Data) -> Self:
        """Fit the model.

        Args:
            y: The n labels.

        Returns:
            The estimator.
        """
        return self._fit(
            lpd_path, X, y, sample_weight=sample_weight, folds=self._folds(params, sample_weight)
        )
