"""Folds, as weights on the rows."""

import numbers
from typing import Any

import numpy as np

from .. import _inputs
from .._families.statistical import RowWeights, StatisticalModel
from .._solving.messages import warn


def fold_weights(
    model: StatisticalModel, cv: Any, groups: Any, rng: np.random.Generator
) -> list[tuple[RowWeights, RowWeights]]:
    """For each fold, the weights of its training rows and of its test rows."""
    if len(model.samples) > 1 and (
        groups is not None or not (isinstance(cv, numbers.Integral) or hasattr(cv, "split"))
    ):
        raise TypeError(
            "Two samples are split apart, so cv must be a number or a splitter without groups."
        )
    train, test, strata = [], [], model.strata()
    for X, weights in zip(model.sample_rows(), model.row_weights(), strict=True):
        if isinstance(cv, numbers.Integral):
            if groups is not None:
                raise TypeError("groups needs a splitter that uses them, such as GroupKFold.")
            classes = np.zeros(len(X)) if strata is None else strata
            splits = _shuffled_folds(_inputs.count("cv", cv, 2), classes, weights, rng)
        else:
            splits = list(cv.split(X, model.response(), groups) if hasattr(cv, "split") else cv)
        counts = np.array(
            [
                [np.bincount(np.arange(len(X))[rows], minlength=len(X)) for rows in split]
                for split in splits
            ]
        )
        if counts.ndim != 3 or counts.shape[1] != 2 or not (counts @ weights).all():
            raise ValueError(
                "cv must give (train, test) pairs of rows, none of them empty or of zero weight."
            )
        train.append((counts[:, 0] * weights).astype(X.dtype))
        test.append((counts[:, 1] * weights).astype(X.dtype))
    return list(zip(zip(*train, strict=True), zip(*test, strict=True), strict=True))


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
