"""Prediction intervals around any regressor."""

import contextlib
import zlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from .. import _inputs
from .._inputs import Data, Seed
from ..inference import conformal_cutoffs
from ._base import PathEstimator, validated

Features = Float[np.ndarray, "rows features"]


class ConformalRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Prediction intervals that cover on average, and within the groups of any features given.

    A row's score is its absolute residual. If the regressor predicts two quantiles, it is the
    distance outside them. An interval holds each y whose score is within the row's cutoff, from
    `psm_jax.inference.conformal_cutoffs`. The new rows must be exchangeable with those that
    calibrate it.

    Args:
        estimator: Any regressor. A `FrozenEstimator` is not fitted again, so all rows calibrate.
        level: The least chance that an interval covers its y.
        feature_map: A function or a transformer that takes X to the features, such as group
            indicators. An intercept is added, so None gives split conformal prediction. Columns
            that have names are matched by them.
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
        >>> model = ConformalRegressor(LinearRegression(), feature_map=np.asarray, random_state=0)
        >>> narrow, wide = np.diff(model.fit(X, y).predict_interval([[0], [1]])).ravel()
        >>> bool(5 * narrow < wide)
        True
    """

    _feature_names: _inputs.Names = None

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
        if isinstance(self.estimator, PathEstimator):  # an error must name the user's row
            validated(clone(self.estimator), X)
        training = X, y
        if not isinstance(self.estimator, FrozenEstimator):
            options = {"test_size": self.calibration_size, "random_state": rng.integers(2**32)}
            first, X, targets, y = train_test_split(X, y, **options)
            training = first, targets
        self.estimator_, self.feature_map_ = _fitted(self.estimator, *training), self.feature_map
        if hasattr(self.feature_map, "transform"):
            self.feature_map_ = _fitted(self.feature_map, *training)
        lower, upper = self._band(X).T
        with _inputs.x64(True):
            self.scores_ = _inputs.vector("The score", np.maximum(lower - y, y - upper), None)
        features, self._feature_names = self._features(X, len(y))
        self.features_, self._seed = np.array(features), int(rng.integers(2**32))
        return self

    def predict(self, X: Data) -> Float[np.ndarray, " n"]:
        """The regressor's predictions, or the middle of its two quantiles."""
        check_is_fitted(self)
        return self._band(self._checked(X, reset=False)).mean(axis=1)

    def predict_interval(self, X: Data) -> Float[np.ndarray, "n 2"]:
        """The lower and the upper end for each row. With `randomize`, the first may be larger."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        band = self._band(X)
        old, new = _aligned(self.features_, self._feature_names, *self._features(X, len(band)))
        # The same call repeats its draws, but calls on other rows must not share them.
        seed = zlib.crc32(band.tobytes() + new.tobytes(), self._seed)
        arguments = old, self.scores_, new, self._level()
        cutoffs = conformal_cutoffs(*arguments, randomize=self.randomize, seed=seed)
        if not self.randomize:  # a wider interval covers no less, and no score is lower than this
            cutoffs = np.maximum(cutoffs, (band[:, 0] - band[:, 1]) / 2)
        # A y whose score ties with the cutoff is covered, though both are rounded.
        terms = np.abs(band).max(axis=1) + np.where(np.isfinite(cutoffs), np.abs(cutoffs), 0)
        return band + np.outer(cutoffs + 2 * np.finfo(float).eps * terms, [-1, 1])

    def _level(self) -> float:
        with _inputs.x64(True):
            return float(_inputs.fraction("level", self.level))

    def _checked(self, X: Data, reset: bool) -> Data:
        """The regressor and the feature map judge X, which may hold text or be sparse."""
        if isinstance(X, list | tuple) or not hasattr(X, "shape"):
            X = _inputs.on_host("X", X)
        is_flat = not reset and len(X.shape) == 1 and hasattr(self, "n_features_in_")
        return validate_data(self, X, reset=reset, skip_check_array=not is_flat)

    def _features(self, X: Data, rows: int) -> tuple[Features, _inputs.Names]:
        function = getattr(self.feature_map_, "transform", self.feature_map_)
        if function is None:
            return np.zeros((rows, 0)), None
        with _inputs.x64(True):
            features = _inputs.array("The feature map", mapped := function(X))
        return features.reshape(len(features), -1), _inputs.column_names(mapped)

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
        with contextlib.suppress(AttributeError):  # a frozen model need have only `predict`
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3.0, a model with no feature map had X itself for its features."""
        super().__setstate__(state)
        if "features_" in state and self.features_.shape[1] and self.feature_map_ is None:
            self.feature_map = self.feature_map_ = FunctionTransformer()


def _fitted(model: Any, X: Data, y: Data) -> Any:
    return model if isinstance(model, FrozenEstimator) else clone(model).fit(X, y)


def _aligned(
    old: Features, old_names: _inputs.Names, new: Features, new_names: _inputs.Names
) -> tuple[Features, Features]:
    """Both with the same columns. A group's dummy is absent where no row is in that group."""
    if old_names is None or new_names is None or old_names == new_names:
        return old, new
    names = list(dict.fromkeys(old_names + new_names))
    both = np.zeros((len(old) + len(new), len(names)))
    both[: len(old), list(map(names.index, old_names))] = old
    both[len(old) :, list(map(names.index, new_names))] = new
    # If a group has no dummy, as with `drop_first`, an absent column need not be zero.
    is_dummy = np.isin(both, (0, 1)).all(axis=0)
    is_shared = np.array([name in old_names and name in new_names for name in names])
    has_all_dummies = (is_dummy | is_shared).all() and not np.ptp(both[:, is_dummy].sum(axis=1))
    is_unique = all(len(set(each)) == len(each) for each in (old_names, new_names))
    if not (is_unique and (is_shared.all() or has_all_dummies)):
        raise ValueError(
            f"The feature map gave the columns {list(old_names)} in fit, and now gives "
            f"{list(new_names)}. Use a transformer that learns them, such as OneHotEncoder."
        )
    return both[: len(old)], both[len(old) :]
