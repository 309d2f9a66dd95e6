"""Folds, as weights on the rows."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from typing_extensions import TypeAliasType

from .. import _inputs, _limits
from .._models.statistical import RowWeights, StatisticalModel
from .._notices import warn
from .._solving.replicates import Replicates
from .._xla.host import Lane, fetched, is_shared, lane_of
from ._fits import stand_in, without_matrices

DEFAULT_FOLDS = 5
# A number of folds, an object with `split`, or pairs of row numbers.
Splitter = TypeAliasType("Splitter", Any)


class Splits(NamedTuple):
    """The weights of the rows, with an axis for the folds."""

    training: RowWeights
    test: RowWeights

    @property
    def folds(self) -> int:
        return self.test[0].shape[-2]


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


def folds_of_replicates(
    replicates: Replicates,
    models: StatisticalModel,
    cv: Splitter,
    metadata: dict[str, Any],
    seed: _inputs.Seed,
    own: dict[str, Any],
) -> Splits:
    """Those of a single call in each lane, which may have its `own` seed or groups."""
    shape, cv = replicates.shape, list(cv) if isinstance(cv, Iterator) else cv
    models = fetched(models) if hasattr(cv, "split") else without_matrices(models)

    def folds(model: StatisticalModel, seed: _inputs.Seed = seed, **more: Any) -> Splits:
        return fold_weights(model.coded(), cv, metadata | more, _inputs.generator(seed))

    if not shape:
        return folds(models)
    # What is wrong with `cv` itself must raise an error, even if no lane can be fitted.
    groups = {"groups": np.arange(own["groups"].shape[-1])} if "groups" in own else {}
    blank = folds(stand_in(models, shape), 0, **groups)
    deciding = models.strata(), [getattr(models, name, None) for name in models.samples.values()]
    is_common = all(is_shared(array, len(shape)) for array in jax.tree.leaves(deciding))
    is_common &= isinstance(seed, numbers.Integral) and not (own or hasattr(cv, "split"))
    if is_common and not replicates.is_lost.all():
        common = folds(lane_of(models, (0,) * len(shape)))
        return jax.tree.map(lambda a: a.reshape((1,) * len(shape) + a.shape), common)
    entries = math.prod(shape) * sum(a.size for a in jax.tree.leaves(blank))
    advice = "Give the lanes one seed, or use psm_jax.map_replicates."
    _limits.refuse_above(entries, _limits.MAX_ENTRIES // 2, "weights of the lanes' folds", advice)
    splits = jax.tree.map(lambda a: np.tile(a, (*shape, 1, 1)), blank)

    def keep(lane: Lane) -> None:
        mine = {name: value[()] for name, value in lane_of(own, lane).items()}
        found = jax.tree.leaves(folds(lane_of(models, lane), **mine))
        for whole, weights in zip(jax.tree.leaves(splits), found, strict=True):
            whole[lane] = weights

    replicates.each(keep)
    return splits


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


def _splits(cv: Splitter, X: np.ndarray, y: np.ndarray, metadata: dict[str, Any]) -> Iterable[Any]:
    if hasattr(cv, "split"):
        others = {name: value for name, value in metadata.items() if name != "groups"}
        if (groups := metadata.get("groups")) is not None:
            _inputs.refuse_missing("groups", groups)
        return cv.split(X, y, groups, **others)
    if cv is None or isinstance(cv, numbers.Integral):
        raise TypeError("groups needs a splitter that uses them, such as GroupKFold.")
    return cv


def refuse_resampled(count: int, rows: int, what: str) -> None:
    advice = f"Each holds a weight for all {rows:,} rows, so use fewer {what}."
    _limits.refuse_above(count * rows, _limits.MAX_RESAMPLED, f"weights of {what}", advice)


def _counts(splits: Iterable[Any], rows: int) -> Int[np.ndarray, "folds 2 rows"]:
    """A splitter may not know how many folds it has, so they are counted as they come."""
    each: list[list[np.ndarray]] = []
    for split in splits:
        refuse_resampled(len(each) + 1, rows, "folds")
        counts = (np.bincount(np.arange(rows)[part], minlength=rows) for part in split)
        each.append([a.astype(np.min_scalar_type(a.max())) for a in counts])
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
    return Splits(*(tuple(sample[:, part] for sample in samples) for part in range(2)))


def _shuffled_folds(
    folds: int, strata: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    rows = rng.permutation(np.flatnonzero(weights))
    if len(rows) < 2:
        # One sample leaves nothing to hold out, so it is scored on itself.
        warn("There is only 1 sample, so these scores are not held out.")
        return itertools.repeat((rows, rows), min(folds, _limits.MAX_GRID))
    rows = rows[np.argsort(strata[rows], kind="stable")]
    # The only sample of its class must stay in every training set.
    classes, sizes = np.unique(strata[rows], return_counts=True)
    dealt = rows[~np.isin(strata[rows], classes[sizes == 1])]
    if len(dealt) < folds:
        raise ValueError(
            f"cv = {folds} folds need as many rows to hold out, but there are {len(dealt)}."
        )
    refuse_resampled(folds, len(weights), "folds")
    return ((np.setdiff1d(rows, dealt[fold::folds]), dealt[fold::folds]) for fold in range(folds))
