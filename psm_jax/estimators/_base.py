"""From `alpha` to a fitted model, the same way for every estimator."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from sklearn.base import BaseEstimator

from .. import _inputs
from .._families.ridge import Ridged
from .._simplex.status import Status
from .._solving.stops import Stops
from ..selection._choice import Choice
from ..selection._criteria import least_bic
from ..selection._cross_validation import least_held_out_loss
from ..selection._folds import fold_weights
from ..selection._stars import last_stable
from ..selection._study import Study

EBIC_GAMMA = 0.5


class Fitted(NamedTuple):
    coef: np.ndarray
    intercept: float
    alpha: float
    path: Any
    choice: Choice | None
    ridge: float


class PathEstimator(BaseEstimator):
    _rules: ClassVar[tuple[str, ...]] = ("cv", "cv_1se", "bic", "ebic")

    alpha: float | str
    standardize: bool
    cv: Any
    random_state: int
    # Defaults for what was pickled before these were parameters.
    positive: Any = False
    penalty_matrix: Any = None
    ridge: float | str | None = None
    alpha_: Any
    choice_: Any

    def _solve(self, function: Callable[..., Any], *data: np.ndarray, **keywords: Any) -> Fitted:
        names = getattr(self, "feature_names_in_", None)
        with _inputs.x64(_inputs.device_has_float64()):
            study = self._study(function, data, keywords)
            model = study.model.replace(
                feature_names=None if names is None else tuple(map(str, names))
            )
            study, choice = study._replace(model=model), None
            per_sample = float(model.row_weights()[0].sum()) if model.lambda_is_sum else 1.0
            if isinstance(self.alpha, numbers.Real):
                lam = float(_inputs.scalar("alpha", self.alpha)) * per_sample
                path = study._replace(stops=Stops.checked(lam)).path()
                if int(path.status) != Status.COMPLETE:  # the call has warned
                    lam = float(path.lambda_min)
            else:
                choice = self._choose(study)
                path, lam = choice.path, choice.lam
            coef, intercept = study.fit(path, lam)
            ridge = path._model.host_rho() if isinstance(model, Ridged) else 0.0
            # NumPy leaves keep their float64, whatever JAX's settings.
            path = jax.device_get(path)
        if choice is not None:
            choice = dataclasses.replace(choice, path=path, coef=np.array(coef))
        return Fitted(np.array(coef), intercept, lam / per_sample, path, choice, ridge)

    def _study(
        self, function: Callable[..., Any], data: tuple[np.ndarray, ...], keywords: dict[str, Any]
    ) -> Study:
        """With no `ridge` given, a rule gets one if a covariance is singular."""
        if keywords.get("ridge", 0) is not None:
            return Study.of(function, data, keywords, self.standardize)
        if isinstance(self.alpha, str):
            ridged: Any = Study.of(function, data, keywords | {"ridge": "auto"}, self.standardize)
            if ridged.model.is_singular():
                return ridged
        return Study.of(function, data, keywords | {"ridge": 0}, self.standardize)

    def _choose(self, study: Study) -> Choice:
        if self.alpha not in self._rules:
            raise ValueError(
                f"alpha must be a non-negative number or one of {self._rules}, not {self.alpha!r}."
            )
        rng = np.random.default_rng(self.random_state)
        if self.alpha == "stars":
            return last_stable(study, rng)
        if self.alpha in ("cv", "cv_1se"):
            splits = fold_weights(study.model, self.cv, None, rng)
            return least_held_out_loss(study, splits, "min" if self.alpha == "cv" else "1se")
        path = study.path()
        return least_bic(path, path._model, EBIC_GAMMA if self.alpha == "ebic" else 0.0, None)

    def _keep(self, fitted: Fitted) -> None:
        self.alpha_, self.path_, self.choice_ = fitted.alpha, fitted.path, fitted.choice

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def dense(X: Any) -> np.ndarray:
    return X.toarray() if hasattr(X, "toarray") else X


CHECKS: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
