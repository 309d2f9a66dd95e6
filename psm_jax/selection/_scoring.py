"""Held-out scores other than a model's own. Each becomes a loss, so that lower is better."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from typing_extensions import TypeAliasType

from .._models.linear import Classifier, LinearModel, Rows
from .._models.statistical import Fit, RowWeights, StatisticalModel
from .._notices import warn

Scoring = TypeAliasType("Scoring", str | Callable[..., float] | None)
Metric = Callable[..., float]  # of the true and the fitted values
LossOn = Callable[[RowWeights], Callable[[Fit], float]]  # the rows that have these weights
NOISE = 1e-4  # the share of a metric's range that may be rounding error, even in float32


class HeldOutLoss(NamedTuple):
    name: str
    on: LossOn | None  # None for the model's own

    @classmethod
    def of(cls, model: StatisticalModel, scoring: Scoring) -> Self:
        if scoring is None:
            return cls(model.score_name, None)
        if not (callable(scoring) or isinstance(scoring, str)):
            raise ValueError(
                "scoring must be None, a scikit-learn scorer or its name, or a function of the "
                f"true and the fitted values, not {scoring!r}."
            )
        is_auc = isinstance(scoring, str) and scoring == "roc_auc"
        if not isinstance(model, Classifier if is_auc else LinearModel):
            needed = "a classifier" if is_auc else "a regression or a classifier"
            raise TypeError(f"This scoring needs {needed}, which {model.name} is not.")
        assert isinstance(model, LinearModel)
        if is_auc:
            return cls("1 - AUC", functools.partial(_of_fitted, model, _one_less_auc))
        if isinstance(scoring, str) or _is_scorer(scoring):
            return cls(*_of_scorer(model, scoring))
        return cls(*_of_metric(model, scoring))


def _of_scorer(model: LinearModel, scoring: str | Callable[..., float]) -> tuple[str, LossOn]:
    """A function of an estimator, X and y, which by scikit-learn's convention is a gain."""
    try:
        from . import _scorers
    except ImportError as error:
        message = f"scoring={scoring!r} needs scikit-learn: pip install scikit-learn"
        raise ImportError(message) from error

    scorer = _scorers.named(scoring) if isinstance(scoring, str) else scoring
    metric = getattr(scorer, "_score_func", scorer)
    if _lacks_level(model, metric) and "alpha" not in getattr(scorer, "_kwargs", ()):
        warn(
            f"scoring scores the median, but the fit is of the quantile {model.level:g}. "
            f"Pass alpha={model.level:g} to make_scorer."
        )

    is_weighted = _takes_weights(model, metric) and _scorers.wants_weights(scorer)

    def on(weights: RowWeights) -> Callable[[Fit], float]:
        rows = np.flatnonzero(weights[0])
        X, y = np.asarray(model.X)[rows], _true(model, np.asarray(model.y)[rows])
        extra = _unless_equal(weights[0][rows]) if is_weighted else {}
        return lambda fit: _worst_if_nan(
            -float(scorer(_scorers.estimator(fit, model.classes), X, y, **extra))
        )

    name = scoring if isinstance(scoring, str) else _name(metric)
    is_loss = getattr(scorer, "_sign", 1) < 0
    return name.removeprefix("neg_") if is_loss else f"-{name}", on


def _of_metric(model: LinearModel, scoring: Metric) -> tuple[str, LossOn]:
    metric, true = scoring, _true(model, np.asarray(model.y))
    if _lacks_level(model, scoring):
        metric = functools.partial(scoring, alpha=model.level)
    try:
        sign = _sign(model, functools.partial(metric, true))
    except ValueError:
        if not isinstance(model, Classifier):
            raise
        metric = _on_labels(model, scoring)
        sign = _sign(model, functools.partial(metric, true))

    is_weighted = _takes_weights(model, scoring)

    def loss(y: Rows, fitted: Rows, weights: Rows) -> float:
        value = metric(_true(model, y), fitted, **(_unless_equal(weights) if is_weighted else {}))
        return _worst_if_nan(sign * float(value))

    return "-" * (sign < 0) + _name(scoring), functools.partial(_of_fitted, model, loss)


def _of_fitted(
    model: LinearModel, loss: Callable[[Rows, Rows, Rows], float], weights: RowWeights
) -> Callable[[Fit], float]:
    """The `loss` is a function of y, the fitted values and the weights."""
    rows = np.flatnonzero(weights[0])
    X, y, own = np.asarray(model.X)[rows], np.asarray(model.y)[rows], weights[0][rows]
    return lambda fit: loss(y, X @ fit.coef + fit.intercept, own)


def _on_labels(model: LinearModel, metric: Metric) -> Metric:
    """For a metric such as the accuracy, which can make nothing of real numbers."""
    return lambda true, fitted, **extra: metric(true, _true(model, fitted > 0), **extra)


def _sign(model: LinearModel, metric: Callable[[Rows], float]) -> int:
    """1 for a loss and -1 for a gain. A perfect fit must beat a reversed one, and lose to none."""
    y, rng = np.asarray(model.y, float), np.random.default_rng(0)
    if isinstance(model, Classifier):  # scores of ±1 could pass for labels
        perfect = (2 * y - 1) * (1 + 1e-6)
        wrong, others = -perfect, [rng.permutation(perfect)]
    else:
        perfect, wrong = y, y.max() + y.min() - y + (np.ptp(y) or 1) / 2
        others = [rng.permutation(y), (y + y.min()) / 2, (y + y.max()) / 2]
    with np.errstate(all="ignore"):
        good, bad, values = float(metric(perfect)), float(metric(wrong)), []
        for fitted in others:
            with contextlib.suppress(ValueError):  # it may be outside the metric's domain
                values.append(float(metric(fitted)))
        changes = np.nan_to_num(np.array([good, *values]) - good, posinf=0, neginf=0)
    sign, noise = 1 if good < bad else -1, NOISE * np.abs(changes).max()
    if not (abs(bad - good) > noise and np.min(sign * changes) >= -noise):
        raise ValueError(
            f"scoring gives {good:g} for a perfect fit, {bad:g} for a reversed one, and from "
            f"{good + changes.min():g} to {good + changes.max():g} for others, so it is not known "
            "whether it is to be minimised or maximised. Say so with sklearn.metrics.make_scorer."
        )
    return sign


def _lacks_level(model: LinearModel, metric: Metric) -> bool:
    """Whether it is one of scikit-learn's pinball metrics, which by default score the median."""
    function, given = getattr(metric, "func", metric), getattr(metric, "keywords", ())
    is_pinball = _name(function) in ("mean_pinball_loss", "d2_pinball_score")
    is_theirs = is_pinball and function.__module__.startswith("sklearn.")
    return is_theirs and "alpha" not in given and model.level != 0.5


def _is_scorer(scoring: Callable[..., float]) -> bool:
    """Whether it takes an estimator, X and y. scikit-learn's own may accept any arguments."""
    is_theirs = hasattr(scoring, "get_metadata_routing")
    return is_theirs or (_takes(scoring, 3) and not _takes(scoring, 2))


def _takes_weights(model: LinearModel, metric: Callable[..., float]) -> bool:
    """As in `GridSearchCV`, one that does not is used without them, with a warning."""
    if any(_takes(metric, arguments, sample_weight=None) for arguments in (2, 3)):
        return True
    (weights,) = model.row_weights()
    if np.ptp(weights[weights > 0]):
        warn("scoring takes no sample_weight, so it counts all held-out rows alike.")
    return False


def _takes(function: Callable[..., float], arguments: int, **keywords: object) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments), **keywords)
    except (TypeError, ValueError):
        return False
    return True


def _true(model: LinearModel, y: np.ndarray) -> np.ndarray:
    return y if model.classes is None else np.array(model.classes)[y.astype(int)]


def _unless_equal(weights: Rows) -> dict[str, Rows]:
    return {"sample_weight": weights} if np.ptp(weights) else {}


def _worst_if_nan(loss: float) -> float:
    return np.inf if np.isnan(loss) else loss


def _name(function: object) -> str:
    return getattr(function, "__name__", "score").strip("<>").replace("lambda", "score")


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
