"""Held-out scores other than a model's own. Each becomes a loss, so that lower is better."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from typing_extensions import TypeAliasType

from .._families.linear import Classifier, LinearModel, Rows
from .._families.statistical import Fit, RowWeights, StatisticalModel

Scoring = TypeAliasType("Scoring", Literal["roc_auc"] | Callable[..., float] | None)


class HeldOutLoss(NamedTuple):
    name: str
    on: Callable[[RowWeights], Callable[[Fit], float]]  # the rows that have these weights

    @classmethod
    def of(cls, model: StatisticalModel, scoring: Scoring) -> Self:
        if scoring is None:
            return cls(model.score_name, model.scorer)
        if not (callable(scoring) or (isinstance(scoring, str) and scoring == "roc_auc")):
            raise ValueError(
                'scoring must be None, "roc_auc", or a function of the true and the fitted '
                f"values, not {scoring!r}."
            )
        if not isinstance(model, LinearModel if callable(scoring) else Classifier):
            needed = "a regression or a classifier" if callable(scoring) else "a classifier"
            raise TypeError(f"This scoring needs {needed}, which {model.name} is not.")
        assert isinstance(model, LinearModel)
        if not callable(scoring):
            return cls("1 - AUC", functools.partial(model.scorer, loss=_one_less_auc))

        def true(y: Rows) -> Rows:
            return y if model.classes is None else np.array(model.classes)[y.astype(int)]

        def loss(y: Rows, fitted: Rows, weights: Rows) -> float:
            extra = {"sample_weight": weights} if np.ptp(weights) else {}
            value = sign * float(scoring(true(y), fitted, **extra))
            return np.inf if np.isnan(value) else value

        sign = _sign(model, true(np.asarray(model.y)), scoring)
        name = getattr(scoring, "__name__", "score").strip("<>").replace("lambda", "score")
        return cls("-" * (sign < 0) + name, functools.partial(model.scorer, loss=loss))


def _sign(model: LinearModel, true: Rows, scoring: Callable[..., float]) -> int:
    """-1 if the function rates a perfect fit higher than a reversed one, and 1 if lower."""
    y = np.asarray(model.y, float)
    is_classifier = isinstance(model, Classifier)
    perfect = 2 * y - 1 if is_classifier else y
    wrong = -perfect if is_classifier else y.max() + y.min() - y + (np.ptp(y) or 1) / 2
    with np.errstate(all="ignore"):
        good, bad = (float(scoring(true, fitted)) for fitted in (perfect, wrong))
    if not (good < bad or good > bad):
        raise ValueError(
            f"scoring gives {good} for a perfect fit and {bad} for a reversed one, so it is not "
            "known whether it is to be minimised or maximised."
        )
    return 1 if good < bad else -1


def _one_less_auc(codes: Rows, fitted: Rows, weights: Float[np.ndarray, " n"]) -> float:
    """The chance that a negative row is ranked above a positive one. A tie counts half."""
    ranks = np.unique(fitted, return_inverse=True)[1]
    negative, positive = (np.bincount(ranks, weights * (codes == code)) for code in (0, 1))
    if not (negative.any() and positive.any()):
        raise ValueError(
            'scoring="roc_auc" needs both classes among the held-out rows of every fold. '
            "Use fewer folds, or stratified ones."
        )
    below = np.cumsum(positive) - positive / 2
    return float(negative @ below / (negative.sum() * positive.sum()))
