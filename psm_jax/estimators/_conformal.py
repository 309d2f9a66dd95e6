"""Prediction intervals around any regressor."""

import zlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from sklearn.utils import get_tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from .. import _inputs
from .._inputs import Data, Seed
from ..inference import conformal_cutoffs
from ._base import validated


class ConformalRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Intervals that cover within the groups of some features, and not only on average.

    A row's score is its absolute residual. If the regressor predicts two quantiles, it is the
    distance outside them. An interval holds each y whose score is within the row's cutoff, from
    `psm_jax.inference.conformal_cutoffs`. The new rows must be exchangeable with those that
    calibrate it.

    Args:
        estimator: Any regressor. A `FrozenEstimator` is not fitted again, so all rows calibrate.
        level: The least chance that an interval covers its y.
        feature_map: A function or a transformer that takes X to the features, such as group
            indicators. None is X itself. An intercept is added.
        calibration_size: The share or the number of rows that calibrate. The others fit the
            regressor, and a transformer too.
        randomize: Whether to draw each cutoff so that the chance is exactly the level.
        random_state: For the split and for those draws.

    Attributes:
        estimator_: The fitted regressor.
        feature_map_: The function, or the fitted transformer.
        features_: The features of the rows that calibrate.
        scores_: Their scores.

    Examples:
        >>> import numpy as np
        >>> from sklearn.linear_model import LinearRegression
        >>> from psm_jax.estimators import ConformalRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = rng.integers(0, 2, (200, 1))
        >>> y = (1 + 9 * X[:, 0]) * rng.standard_normal(200)
        >>> model = ConformalRegressor(LinearRegression(), random_state=0).fit(X, y)
        >>> narrow, wide = np.diff(model.predict_interval([[0], [1]])).ravel()
        >>> bool(5 * narrow < wide)
        True
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        level: float = 0.9,
        *,
        feature_map: Callable[[Data], Data] | TransformerMixin | None = None,
        calibration_size: float = 0.5,
        randomize: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.estimator, self.level, self.feature_map = estimator, level, feature_map
        self.calibration_size, self.randomize = calibration_size, randomize
        self.random_state = random_state

    def fit(self, X: Data, y: Data) -> Self:
        """Fit the regressor on some of the rows of X and y, and score it on the others."""
        y = validate_data(self, y=y, y_numeric=True)
        X, rng = self._checked(X, reset=True), _inputs.generator(self.random_state)
        check_consistent_length(X, y)
        self._level()
        training = X, y
        if not isinstance(self.estimator, FrozenEstimator):
            options = {"test_size": self.calibration_size, "random_state": rng.integers(2**32)}
            first, X, targets, y = train_test_split(X, y, **options)
            training = first, targets
        self.estimator_, self.feature_map_ = clone(self.estimator).fit(*training), self.feature_map
        if hasattr(self.feature_map, "transform"):
            self.feature_map_ = clone(self.feature_map).fit(*training)
        lower, upper = self._band(X).T
        with _inputs.x64(True):
            self.scores_ = _inputs.vector("The score", np.maximum(lower - y, y - upper), None)
        self.features_, self._seed = np.array(self._features(X)), int(rng.integers(2**32))
        return self

    def predict(self, X: Data) -> Float[np.ndarray, " n"]:
        """The regressor's predictions, or the middle of its two quantiles."""
        check_is_fitted(self)
        return self._band(self._checked(X, reset=False)).mean(axis=1)

    def predict_interval(self, X: Data) -> Float[np.ndarray, "n 2"]:
        """The lower and the upper end for each row. If the first is larger, no y is covered."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        band, features = self._band(X), self._features(X)
        # The same call repeats its draws, but calls on other rows must not share them.
        seed = zlib.crc32(band.tobytes() + features.tobytes(), self._seed)
        arguments = self.features_, self.scores_, features, self._level()
        cutoffs = conformal_cutoffs(*arguments, randomize=self.randomize, seed=seed)
        return band + np.outer(cutoffs, [-1, 1])

    def _level(self) -> float:
        with _inputs.x64(True):
            return float(_inputs.fraction("level", self.level))

    def _checked(self, X: Data, reset: bool) -> Data:
        """The regressor gets a frame as it is, and with a `feature_map` any X."""
        if self.feature_map is not None:
            X = _inputs.on_host("X", X) if isinstance(X, list | tuple) else X
            return validate_data(self, X, reset=reset, skip_check_array=True)
        numbers = validated(self, X, reset=reset)
        return numbers if _inputs.column_names(X) is None else X

    def _features(self, X: Data) -> Float[np.ndarray, "n features"]:
        function = getattr(self.feature_map_, "transform", self.feature_map_)
        with _inputs.x64(True):
            features = _inputs.array("The feature map", X if function is None else function(X))
        return features.reshape(len(features), -1)

    def _band(self, X: Data) -> Float[np.ndarray, "n 2"]:
        fitted = np.asarray(self.estimator_.predict(X), np.float64)
        fitted = fitted.reshape(len(fitted), -1)
        if fitted.shape[1] > 2:
            raise ValueError(
                f"The regressor predicts {fitted.shape[1]} numbers for each row. It must predict "
                "one, or two quantiles."
            )
        return np.sort(fitted, axis=1)[:, [0, -1]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = get_tags(self.estimator).input_tags.sparse
        return tags
