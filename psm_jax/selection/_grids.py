"""The values of λ that cross-validation scores by default."""

import numpy as np
from jaxtyping import Bool, Float

from .._families.statistical import Fit, PerFit, StatisticalModel
from .._paths.extending import uncut
from .._paths.path import Path
from .._paths.reading import solution_of
from .._solving.mapped_rules import Replicates
from .._xla.batched import spread_over
from .._xla.host import fetched
from ._choice import Curve
from ._fits import Lambdas, fits_at_levels, measured
from ._study import Study

DEPTHS = 10.0 ** np.arange(3, 16)  # a grid to 0 ends at the first of these that leaves nothing out
LEAST_GAIN = 1e-3  # a smaller fall in the training loss, as a share of it, is nothing
SATURATED = 0.75  # with so many nonzeros for each row, the folds' fits nearly interpolate


def path_for_grid(study: Study) -> Path:
    """Most wide data need only the top of their path, and the rest would take long."""
    n, d = study.model.sample_rows()[0].shape[-2:]
    return study.top_of_path(depth=DEPTHS[0]) if d >= SATURATED * n else study.path()


def grids_of(
    replicates: Replicates, paths: Path, given: Curve | None, size: int
) -> tuple[Path, Lambdas, Bool[np.ndarray, "*batch"]]:
    """Paths that cover the grids, each lane's grid, and whether nothing is to be had below it."""
    tops, ends = np.asarray(paths.lambda_max), np.asarray(paths.lambda_min)
    is_empty = np.isinf(ends) & (given is None or bool(replicates.shape))
    replicates.lose(
        is_empty, lambda: f"The path on all rows is empty, so no λ can be chosen: {paths!r}"
    )
    grids = np.full((*ends.shape, size if given is None else len(given)), np.nan, ends.dtype)
    if given is not None:
        grids[~replicates.is_lost] = given
        return paths, grids, np.zeros(ends.shape, bool)
    is_whole = ((ends == 0) | paths._is_cut & paths._goes_on) & (tops > 0) & ~replicates.is_lost
    if is_whole.any():
        paths, bottoms = _bottoms(paths, np.where(is_whole, tops, np.nan))
        ends = np.where(is_whole, bottoms, ends).astype(ends.dtype)
    for lane in map(tuple, np.argwhere(~replicates.is_lost)):
        top, end = tops[lane], ends[lane]
        if end < top:
            grids[lane] = np.geomspace(top, end, size).astype(top.dtype).clip(end, top)
        else:
            grids[lane][0] = end
    return paths, grids, is_whole


def _bottoms(
    paths: Path, tops: Float[np.ndarray, "*batch"]
) -> tuple[Path, Float[np.ndarray, "*batch"]]:
    """The first of the `DEPTHS` at which a fit is saturated, or as good as at the path's end.

    Held-out scores cannot tell that. They are flat, or even rise, from where the columns in large
    units have entered to where those in small units begin to.
    """
    lams = tops[..., None] / np.concatenate([[1], DEPTHS, [np.inf]])
    rounding = np.finfo(tops.dtype).eps
    if paths._is_cut:  # its loss is not negative
        losses, is_saturated = _on_all_rows(paths, lams[..., :2])
        if np.all(is_saturated[..., 1] | ~(losses[..., 1] > rounding * losses[..., 0])):
            return paths, lams[..., 1]
        paths = uncut(paths)
    lams = np.maximum(lams, np.asarray(paths.lambda_min)[..., None])
    losses, is_saturated = _on_all_rows(paths, lams)
    first, last = np.nan_to_num(losses[..., :1], posinf=0), losses[..., -1:]
    has_gain = losses > last + LEAST_GAIN * np.abs(last) + rounding * np.abs(first)
    steps = np.logical_and.accumulate((has_gain & ~is_saturated)[..., 1:-2], axis=-1).sum(axis=-1)
    return paths, np.take_along_axis(lams, 1 + steps[..., None], axis=-1)[..., 0]


def _on_all_rows(paths: Path, lams: Lambdas) -> tuple[Lambdas, Bool[np.ndarray, "*batch count"]]:
    """The training loss of each fit, and whether it is saturated."""
    solution, shape = solution_of(paths), lams.shape[:-1]
    models = solution.batch.model
    assert isinstance(models, StatisticalModel)
    fits = fits_at_levels(solution, lams)
    (losses,) = measured(_training_loss, 1, models, ~np.isnan(lams), fits)
    if models.is_matrix:
        return losses, np.zeros(lams.shape, bool)
    rows = spread_over(np.count_nonzero(models.row_weights()[0], axis=-1, keepdims=True), shape)
    return losses, fetched((fits.coef != 0).sum(axis=-1)) >= SATURATED * rows


def _training_loss(model: StatisticalModel, fits: Fit) -> tuple[PerFit]:
    return (model.held_out(fits, model.row_weights()),)
