"""Folds, as weights on the rows."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Int
from typing_extensions import TypeAliasType

from .. import _inputs
from .._families.statistical import RowWeights, StatisticalModel
from .._warnings import warn

DEFAULT_FOLDS = 5
# A number of folds, an object with `split`, or pairs of row numbers.
Splitter = TypeAliasType("Splitter", Any)
Splits = list[tuple[RowWeights, RowWeights]]  # for each fold, its training rows and its test rows


def fold_weights(
    model: StatisticalModel, cv: Splitter, metadata: dict[str, Any], rng: np.random.Generator
) -> Splits:
    """The folds, with each sample split apart. A splitter gets the `metadata`, such as groups."""
    cv = DEFAULT_FOLDS if cv is None else cv
    if len(model.samples) > 1 and (
        metadata or not (isinstance(cv, numbers.Integral) or hasattr(cv, "split"))
    ):
        raise TypeError(
            "Two samples are split apart, so cv must be a number or a splitter without groups."
        )
    counts, strata, response = [], model.strata(), model.response()
    for X, weights in zip(model.sample_rows(), model.row_weights(), strict=True):
        one_class = np.zeros(len(X))
        if isinstance(cv, numbers.Integral) and not metadata:
            classes = one_class if strata is None else strata
            splits = _shuffled_folds(_inputs.count("cv", cv, 2), classes, weights, rng)
        else:
            splits = _splits(cv, X, one_class if response is None else response, metadata)
        counts.append(_counts(splits, len(X)))
    return _weighted(model, counts)


def joint_fold_weights(
    model: StatisticalModel,
    cv: Splitter,
    metadata: dict[str, Any],
    X: np.ndarray,
    sample: np.ndarray,
) -> Splits:
    """The folds of several samples, from one split of an X that holds the rows of them all."""
    counts = _counts(_splits(cv, X, sample, metadata), len(X))
    return _weighted(model, [counts[..., sample == i] for i in range(len(model.samples))])


def _splits(cv: Splitter, X: np.ndarray, y: np.ndarray, metadata: dict[str, Any]) -> list[Any]:
    if hasattr(cv, "split"):
        others = {name: value for name, value in metadata.items() if name != "groups"}
        if (groups := metadata.get("groups")) is not None:
            _inputs.refuse_missing("groups", groups)
        return list(cv.split(X, y, groups, **others))
    if cv is None or isinstance(cv, numbers.Integral):
        raise TypeError("groups needs a splitter that uses them, such as GroupKFold.")
    return list(cv)


def _counts(splits: list[Any], rows: int) -> Int[np.ndarray, "folds 2 rows"]:
    each = [[np.bincount(np.arange(rows)[part], minlength=rows) for part in s] for s in splits]
    if not each or any(len(pair) != 2 for pair in each):
        raise ValueError("cv must give (train, test) pairs of rows.")
    return np.array(each)


def _weighted(model: StatisticalModel, counts: list[Int[np.ndarray, "folds 2 rows"]]) -> Splits:
    pairs = zip(counts, model.row_weights(), strict=True)
    samples = [(count * weights).astype(model.dtype) for count, weights in pairs]
    if not all(sample.any(axis=-1).all() for sample in samples):
        raise ValueError(
            "cv must give (train, test) pairs of rows, none of them empty or of zero weight."
            + " Each needs rows of both samples." * (len(samples) > 1)
        )
    return [tuple(zip(*fold, strict=True)) for fold in zip(*samples, strict=True)]  # type: ignore[misc]


def _shuffled_folds(
    folds: int, strata: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    rows = rng.permutation(np.flatnonzero(weights))
    if len(rows) < 2:
        # One sample leaves nothing to hold out, so it is scored on itself.
        warn("There is only 1 sample, so these scores are not held out.")
        return [(rows, rows)] * folds
    rows = rows[np.argsort(strata[rows], kind="stable")]
    # The only sample of its class must stay in every training set.
    classes, sizes = np.unique(strata[rows], return_counts=True)
    dealt = rows[~np.isin(strata[rows], classes[sizes == 1])]
    if len(dealt) < folds:
        raise ValueError(
            f"cv = {folds} folds need as many rows to hold out, but there are {len(dealt)}."
        )
    return [(np.setdiff1d(rows, dealt[fold::folds]), dealt[fold::folds]) for fold in range(folds)]
