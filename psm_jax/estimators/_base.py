"""From `alpha` to a fitted model, the same way for every estimator."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from sklearn.base import BaseEstimator

from .. import _inputs, selection
from .._simplex.status import Status
from ..selection._study import SUMS_OVER_ROWS, Study

EBIC_GAMMA = 0.5


class Fitted(NamedTuple):
    coef: np.ndarray
    intercept: float
    alpha: float
    path: Any
    choice: selection.Choice | None


class PathEstimator(BaseEstimator):
    _rules: ClassVar[tuple[str, ...]] = ("cv", "cv_1se", "bic", "ebic")

    alpha: float | str
    standardize: bool
    cv: Any
    random_state: int
    alpha_: Any
    choice_: Any

    def _solve(self, function: Callable[..., Any], *data: np.ndarray, **keywords: Any) -> Fitted:
        names = getattr(self, "feature_names_in_", None)
        named = tuple(
            _inputs.Named(a, tuple(names)) if a.ndim == 2 and names is not None else a for a in data
        )
        with _inputs.x64(_inputs.device_has_float64()):
            study = Study.of(function, named, keywords, self.standardize)
            per_sample = float(np.sum(study.weights[0])) if study.model in SUMS_OVER_ROWS else 1.0
            choice = None
            if isinstance(self.alpha, numbers.Real):
                lam = float(_inputs.scalar("alpha", self.alpha)) * per_sample
                path = study.full_path(named, {**keywords, "lambda_min": lam})
                if path.status != Status.COMPLETE:  # the call has warned
                    lam = float(path.lambda_min)
            else:
                choice = self._choose(study, function, named, keywords)
                path, lam = choice.path, choice.lam
            coef, intercept = jax.device_get(study.estimate(path, lam, study.weights))
            # NumPy leaves keep their float64 through a pickle, whatever JAX's settings.
            path = jax.device_get(path)
        if choice is not None:
            choice = dataclasses.replace(choice, path=path, coef=np.array(coef))
        return Fitted(np.array(coef), float(intercept), lam / per_sample, path, choice)

    def _choose(
        self,
        study: Study,
        function: Callable[..., Any],
        data: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> selection.Choice:
        if self.alpha not in self._rules:
            raise ValueError(
                f"alpha must be a non-negative number or one of {self._rules}, not {self.alpha!r}."
            )
        options = {"standardize": self.standardize, "seed": self.random_state, **keywords}
        if self.alpha == "stars":
            return selection.stars(function, *data, **options)
        if self.alpha in ("cv", "cv_1se"):
            rule: Any = "min" if self.alpha == "cv" else "1se"
            return selection.cross_validate(function, *data, cv=self.cv, rule=rule, **options)
        scaled, gamma = study.scaled(data), EBIC_GAMMA if self.alpha == "ebic" else 0.0
        path = function(*scaled, **keywords)
        return selection.bic(path, *scaled, gamma=gamma, sample_weight=keywords["sample_weight"])

    def _keep(self, fitted: Fitted) -> None:
        self.alpha_, self.path_, self.choice_ = fitted.alpha, fitted.path, fitted.choice

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def dense(X: Any) -> np.ndarray:
    return X.toarray() if hasattr(X, "toarray") else X


CHECKS: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
