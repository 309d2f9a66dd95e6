"""The held-out loss of each fold of each replicate, at each λ of its grid."""

import math

import numpy as np
from jaxtyping import Float, Int

from .. import _limits
from .._models.statistical import Fit, PerFit, RowWeights, StatisticalModel
from .._paths.path import Path
from .._simplex import routes
from .._simplex.status import Status
from .._solving.optima import fits_at, goes_straight
from .._xla.host import Lane, fetched, indices_of, lane_of, one_of
from ._fits import Lambdas, chunks, fits_at_levels, measured
from ._folds import Splits
from ._scoring import LossOn
from ._study import Part, Study, parts

Scores = Float[np.ndarray, "*batch folds lambdas"]  # NaN for a λ that a fold did not reach
Statuses = Int[np.ndarray, "*batch folds"]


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
