"""Folds, as weights on the rows, and the held-out loss of each at each λ of its grid."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from typing_extensions import TypeAliasType

from .. import _inputs, _limits
from .._models.statistical import Fit, PerFit, RowWeights, StatisticalModel
from .._notices import warn
from .._paths.path import Path
from .._simplex import routes
from .._simplex.status import Status
from .._solving.optima import fits_at, goes_straight
from .._solving.replicates import Replicates
from .._xla.host import Lane, fetched, indices_of, is_shared, lane_of, one_of
from ._fits import Lambdas, chunks, fits_at_levels, measured, stand_in, without_matrices
from ._scoring import LossOn
from ._study import Part, Study, parts

DEFAULT_FOLDS = 5
# A number of folds, an object with `split`, or pairs of row numbers.
Splitter = TypeAliasType("Splitter", Any)

Scores = Float[np.ndarray, "*batch folds lambdas"]  # NaN for a λ that a fold did not reach
Statuses = Int[np.ndarray, "*batch folds"]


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


def fold_scores(
    study: Study, paths: Path, splits: Splits, grids: Lambdas, losses: dict[Lane, LossOn] | None
) -> tuple[Scores, Statuses]:
    """By the `losses` of each replicate, or by the model's own. The `paths` are on all rows."""
    shape, count = grids.shape[:-1], grids.shape[-1]
    entries = grids.size * splits.folds
    _limits.refuse_above(entries, _limits.MAX_ENTRIES // 4, "scores", "Use fewer folds or λs.")
    scores = np.full((math.prod(shape), splits.folds, count), np.nan, grids.dtype)
    statuses = np.full(scores.shape[:-1], Status.COMPLETE)
    is_direct = _goes_straight(study.model, paths, grids)
    for part in parts(study, shape, splits.folds):
        folds = _Folds(part, study, splits, grids, losses)
        found = folds.by_fits() if is_direct else None
        if found is None:
            found, statuses[part.index] = folds.along_paths(paths._capacity)
        scores[part.index] = found
    return scores.reshape(*shape, splits.folds, count), statuses.reshape(*shape, splits.folds)


def _goes_straight(models: StatisticalModel, paths: Path, grids: Lambdas) -> bool:
    is_used = ~np.isnan(grids[..., 0])
    statuses, pivots = fetched((paths.status, paths.num_pivots))
    if not is_used.any() or np.any(is_used & (statuses != Status.COMPLETE)):
        return False
    rows, fewest = models.shape(models.sizes)[0], int(np.min(pivots, where=is_used, initial=2**30))
    is_quicker = routes.fits_beat_path(rows, grids.shape[-1], fewest)
    return is_quicker and goes_straight(one_of(models, is_used.shape))


class _Folds:
    """One part of the batch. Its arrays have an axis for replicates and one for their folds."""

    def __init__(
        self,
        part: Part,
        whole: Study,
        splits: Splits,
        grids: Lambdas,
        losses: dict[Lane, LossOn] | None,
    ) -> None:
        self.part, self.losses = part, losses
        self.study, self.test = part.study(whole, splits.training), part.of_resamples(splits.test)
        lams = part.of_replicates(grids) * self.study.shares()[..., None]
        self.lams = np.broadcast_to(lams.astype(grids.dtype), (*part.shape, lams.shape[-1]))

    def along_paths(self, capacity: int) -> tuple[Scores, Statuses]:
        study, lams = self.study, self.lams
        if study.model.given_top is not None:
            study = study._replace(model=study.model.replace(lambda_max=lams[..., 0]))
        solution = self.part.solved(study, np.fmin.reduce(lams, axis=-1), capacity)
        status, end, *_ = solution.history.extent(study.model)
        lams = np.where(lams >= end[..., None] * (1 - 4 * np.finfo(end.dtype).eps), lams, np.nan)
        scores = [
            self._scores(fits_at_levels(solution, lams[..., some]), ~np.isnan(lams[..., some]))
            for some in chunks(study.model, lams)
        ]
        return np.concatenate(scores, axis=-1), np.asarray(status)

    def by_fits(self) -> Scores | None:
        """None if a fit was not found, since only its path can say why."""
        models, is_wanted = fetched(self.study.scaled()), ~np.isnan(self.lams)
        fits = Fit(np.zeros((*self.lams.shape, models.sizes["d"])), np.zeros(self.lams.shape))  # type: ignore[arg-type]
        for lane in map(tuple, np.argwhere(is_wanted.any(axis=-1))):
            some = (*lane, is_wanted[lane])
            fits.coef[some], fits.intercept[some], is_found = fits_at(  # type: ignore[index]
                lane_of(models, lane), self.lams[some], {}
            )
            if not is_found.all():
                return None
        return self._scores(fits, is_wanted)

    def _scores(self, fits: Fit, is_wanted: np.ndarray) -> Scores:
        fits = self.study.unscaled(fits)
        if self.losses is None:
            return measured(_held_out, 1, self.study.model, is_wanted, fits, self.test)[0]
        (coefs, intercepts), scores = fetched(fits), np.full(is_wanted.shape, np.nan)
        replicates = indices_of(self.part.batch)[self.part.index[0]].tolist()
        for lane in map(tuple, np.argwhere(is_wanted.any(axis=-1))):
            if (on := self.losses.get(tuple(replicates[lane[0]]))) is not None:
                some, loss = (*lane, is_wanted[lane]), on(lane_of(self.test, lane))
                scores[some] = list(map(loss, map(Fit, coefs[some], intercepts[some].tolist())))  # type: ignore[index]
        return scores


def _held_out(model: StatisticalModel, fits: Fit, weights: RowWeights) -> tuple[PerFit]:
    return (model.held_out(fits, weights),)
