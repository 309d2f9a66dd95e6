"""K-fold cross-validation, and the values of λ that it scores by default."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import DType
from .._models.statistical import Fit, PerFit, StatisticalModel
from .._notices import warn
from .._paths.path import Path
from .._paths.precision import in_best_precision
from .._paths.reading import solution_of
from .._simplex.driver import Clock
from .._simplex.status import Status
from .._solving.replicates import Replicates, over_replicates, require_concrete
from .._solving.solve import advice_for, is_transformed, plain_call
from .._xla.host import Lane, fetched, is_traced, lane_of, spread_over
from ._choice import Choice, Curve, gathered, has_turned, is_at_end, least
from ._fits import Lambdas, fit_at, fits_at_levels, measured, on_host, stand_in
from ._folds import Splits, Splitter, fold_scores, folds_of_replicates
from ._scoring import HeldOutLoss, LossOn, Scoring
from ._study import Study

# The name of the score, and each lane's loss unless that is the model's own.
NamedLosses = tuple[str, dict[Lane, LossOn] | None]
Fields = dict[str, Any]  # of a `Choice`

DEPTHS = 10.0 ** np.arange(3, 16)  # a grid to 0 ends at the first of these that leaves nothing out
LEAST_GAIN = 1e-3  # a smaller fall in the training loss, as a share of it, is nothing
SATURATED = 0.75  # with so many nonzeros for each row, the folds' fits nearly interpolate


@in_best_precision
@documented
def cross_validate(
    path_function: Callable[..., Path],
    *data: _inputs.Data,
    cv: Splitter = 5,
    rule: Literal["min", "1se"] = "min",
    lambdas: _inputs.Data = None,
    num_lambdas: int = 50,
    scoring: Scoring = None,
    standardize: bool = False,
    groups: _inputs.Data = None,
    seed: _inputs.Seed = 0,
    dtype: DType | None = None,
    **keywords: object,
) -> Choice:
    """Choose λ by the mean loss on held-out rows.

    Where λ is on the scale of a sum over rows, each fold gets λ times its share of the rows.
    Centring and scaling use the training rows alone. Under `jax.vmap`, the folds of all the
    replicates are one batch.

    Args:
        path_function: Any model's function, such as `psm_jax.dantzig_path`.
        *data: Its arrays, such as X and y.
        cv: A number of shuffled folds, stratified for a classifier; a scikit-learn splitter;
            or (train, test) pairs of row numbers. None is 5.
        rule: "min" for the least score, "1se" for the largest λ within one standard error of it.
        lambdas: The values to score. By default, a geometric grid from `lambda_max` down to the
            end of the path. If that is 0, the grid spans three decades, or as many more as the
            training loss goes on falling. A path that only a default has stopped, as CLIME's at 50
            nonzeros, is extended until the score has turned.
        num_lambdas: The size of that grid.
        scoring: None for the model's own loss; a scikit-learn scorer, or its name; or a function
            of the true and the fitted values. For a classifier those are θ₀ + Xθ, or labels if it
            takes no real numbers. Such a function is tried on good and bad fits to see whether it
            is a loss or a gain, and is refused if that is unclear. A gain is negated in the
            result, and "roc_auc" is given as 1 - AUC. If the held-out rows have unequal weights,
            it also gets `sample_weight=`, if it takes that and has not declined it. A pinball
            metric with no `alpha` gets the quantile.
        groups: Passed to the splitter.
        seed: What shuffles the folds: a number, a `RandomState`, or None for NumPy's own.
        **keywords: Passed to `path_function`.

    Returns:
        A `Choice`, with the chosen `lam`, the `coef` there, the `scores` and the `path`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> choice = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, rule="1se")
        >>> int(np.argmax(choice.coef))
        1
    """
    if rule not in ("min", "1se"):
        raise ValueError(f'rule must be "min" or "1se", not {rule!r}.')
    require_concrete("cross_validate", data, keywords, groups, seed)
    if is_traced(lambdas, cv):
        raise TypeError("All lanes share lambdas and cv, so those cannot be mapped.")
    if lambdas is not None:
        lambdas = _inputs.levels("lambdas", _inputs.vector("lambdas", lambdas, None))
        lambdas = np.unique(lambdas)[::-1]
        if not len(lambdas):
            raise ValueError("lambdas is empty.")
        _limits.refuse_above(len(lambdas), _limits.MAX_GRID, "lambdas", "Score fewer.")
        keywords = {"lambda_min": lambdas[-1], **keywords}
    study = Study.of(path_function, data, keywords, standardize)
    metadata = {} if groups is None else {"groups": groups}
    own = {name: a for name, a in (metadata | {"seed": seed}).items() if is_traced(a)}

    def splits(replicates: Replicates, models: StatisticalModel, own: Any) -> Splits:
        return folds_of_replicates(replicates, models, cv, metadata, seed, own)

    count = _inputs.count("num_lambdas", num_lambdas, most=_limits.MAX_GRID)
    return least_held_out_loss(study, splits, rule, lambdas, count, scoring, own)


def least_held_out_loss(
    study: Study,
    splits: Callable[..., Splits],
    rule: str,
    lambdas: Curve | None = None,
    num_lambdas: int = 50,
    scoring: Scoring = None,
    own: object = (),
) -> Choice:
    """The `splits` are a function of the replicates, their models, and what is their `own`."""

    def planned(replicates: Replicates, models: Any, own: object) -> tuple[Splits, NamedLosses]:
        return splits(replicates, models, own), _losses(replicates, models, scoring)

    # A single call raises any error in its folds or its scoring before it solves a path.
    is_single = not (is_transformed(study.model, study.stops) or is_traced(own))
    plan = planned(Replicates(()), study.model, own) if is_single else None

    # A lane keeps its first clear choice, so that it does not depend on how far the others go.
    settled: dict[Lane, Fields] = {}
    is_open = True

    def chosen(replicates: Replicates, paths: Path, models: Any, scale: Any, own: Any) -> Choice:
        nonlocal is_open
        whole = study._replace(model=models, scale=fetched(scale))
        paths, grids, is_exhausted = grids_of(replicates, paths, lambdas, num_lambdas)
        folds, (name, losses) = plan or planned(replicates, models, own)
        is_new = np.ones(replicates.shape, bool)
        for lane in settled:
            is_new[lane] = False
        grids[~is_new] = np.nan
        scores, statuses = fold_scores(whole, paths, folds, grids, losses)
        sizes = spread_over(np.concatenate(folds.test, axis=-1).sum(axis=-1), replicates.shape)
        status, ends = np.asarray(paths.status), np.asarray(paths.lambda_min)
        is_full = (status == Status.MAX_NONZEROS) | (statuses == Status.MAX_NONZEROS).any(axis=-1)
        can_widen = is_full & (study.widened() is not None)
        scored = _Scored(grids, scores, statuses, sizes, ends, is_exhausted, can_widen)

        def decided(lane: Lane) -> Fields | None:
            return lane_of(scored, lane).decided(rule, lambdas is None, None if lane else models)

        found = replicates.each(decided, map(tuple, np.argwhere(is_new).tolist()))
        settled.update({lane: each for lane, each in found.items() if each is not None})
        is_open = None in found.values()
        axes = {"lam": (), "lambda_best": (), "lambda_1se": (), "fold_scores": scores.shape[-2:]}
        axes |= dict.fromkeys(("lambdas", "scores", "standard_errors"), scores.shape[-1:])
        fields = gathered(settled, replicates.shape, axes, grids.dtype)
        fields |= whole.unscaled(fit_at(solution_of(paths), fields["lam"]))._asdict()
        return Choice._without_path(**fields, rule=rule, score_name=name)

    with plain_call(study.stops) if is_single else contextlib.nullcontext(Clock()) as clock:
        while is_open:
            path = clock.result = path_for_grid(study)
            choice = over_replicates(
                "cross_validate", chosen, path, study.model, study.scale, own
            )._on(path)
            study = study.widened() or study
        return choice


def _losses(replicates: Replicates, models: StatisticalModel, scoring: Scoring) -> NamedLosses:
    if scoring is None:
        return models.score_name, None

    def loss_of(lane: Lane) -> HeldOutLoss:
        return HeldOutLoss.of(on_host(models, lane) if lane else models, scoring)

    losses = replicates.each(loss_of)
    # If no lane can use this scoring, the reason may be the scoring's.
    first = next(iter(losses.values()), None)
    first = first or HeldOutLoss.of(stand_in(models, replicates.shape), scoring)
    return first.name, {lane: loss.on for lane, loss in losses.items() if loss.on}


class _Scored(NamedTuple):
    """What the folds of one replicate have found."""

    grid: Curve
    folds: Float[np.ndarray, "folds lambdas"]
    statuses: Int[np.ndarray, " folds"]
    sizes: Float[np.ndarray, " folds"]
    end: Float[np.ndarray, ""]  # of the path on all rows
    is_exhausted: Bool[np.ndarray, ""]
    can_widen: Bool[np.ndarray, ""]

    def decided(self, rule: str, is_default: bool, model: StatisticalModel | None) -> Fields | None:
        """None if the score has yet to turn, and the paths can go further."""
        grid, folds, statuses, sizes, end, is_exhausted, can_widen = self

        def advice() -> str:
            return "" if model is None else advice_for(model, Status(statuses.max()))

        if (statuses == Status.INVALID_INPUT).any():
            raise ValueError(
                f"Fold {np.argmax(statuses == Status.INVALID_INPUT)} cannot be fitted: its "
                "training rows are none, have one class only, or have a constant column."
            )
        reached = ~np.isnan(folds).any(axis=0) & (grid >= end)
        is_short = not (reached | np.isnan(grid)).all()
        grid, folds = grid[reached], folds[:, reached]
        means, errors = _mean_and_error(folds, sizes)
        if can_widen and not has_turned(means):
            return None
        if not reached.any():
            raise ValueError(f"No λ was reached on all folds. {advice()}")
        if is_short and not (is_default and statuses.max() == Status.INFEASIBLE):
            warn(f"Only λ ≥ {grid[-1]:.6g} was scored. {advice()}")
        best = least(means)
        simplest = int(np.argmax(means <= means[best] + errors[best]))
        place = best if rule == "min" else simplest
        judged = best if best == len(grid) - 1 else place
        return {
            "lam": grid[place],
            "lambda_best": grid[best],
            "lambda_1se": grid[simplest],
            "is_at_end": is_at_end(grid, means, judged, bool(is_exhausted) and not is_short),
            "lambdas": grid,
            "scores": means,
            "standard_errors": errors,
            "fold_scores": folds,
        }


def _mean_and_error(
    folds: Float[np.ndarray, "folds lambdas"], sizes: Float[np.ndarray, " folds"]
) -> tuple[Curve, Curve]:
    scored = np.isfinite(folds).all(axis=0)
    folds = np.where(scored, folds, 0)
    mean = np.average(folds, axis=0, weights=sizes)
    variance = np.average((folds - mean) ** 2, axis=0, weights=sizes) / max(len(folds) - 1, 1)
    return np.where(scored, mean, np.inf), np.where(scored, np.sqrt(variance), np.inf)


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
        paths = paths._uncut()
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
