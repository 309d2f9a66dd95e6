"""A fit in the form that scikit-learn's scorers expect. Only they need this module."""

from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Float, Shaped
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils.metadata_routing import get_routing_for_object

from .._models.statistical import Fit

Matrix = Float[np.ndarray, "n d"]


class LinearFit(BaseEstimator):
    coef_: Float[np.ndarray, " d"]
    intercept_: float

    def _scores(self, X: Matrix) -> Float[np.ndarray, " n"]:
        return X @ self.coef_ + self.intercept_


class LinearRegressor(RegressorMixin, LinearFit):
    def predict(self, X: Matrix) -> Float[np.ndarray, " n"]:
        return self._scores(X)


class LinearClassifier(ClassifierMixin, LinearFit):
    classes_: Shaped[np.ndarray, " 2"]

    def decision_function(self, X: Matrix) -> Float[np.ndarray, " n"]:
        return self._scores(X)

    def predict(self, X: Matrix) -> Shaped[np.ndarray, " n"]:
        return self.classes_[(self._scores(X) > 0).astype(int)]


def estimator(fit: Fit, classes: tuple[Hashable, Hashable] | None) -> LinearFit:
    result = LinearRegressor() if classes is None else LinearClassifier()
    result.coef_, result.intercept_ = fit
    if isinstance(result, LinearClassifier):
        result.classes_ = np.array(classes)
    return result


def named(name: str) -> Callable[..., float]:
    if name not in get_scorer_names():
        raise ValueError(
            f"scoring must be one of sklearn.metrics.get_scorer_names(), not {name!r}."
        )
    return get_scorer(name)


def wants_weights(scorer: Callable[..., float]) -> bool:
    """It does unless it has declined them, by `set_score_request(sample_weight=False)`."""
    request = getattr(get_routing_for_object(scorer), "score", None)
    return request is None or request.requests.get("sample_weight") is not False
