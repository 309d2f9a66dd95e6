"""K-fold cross-validation."""

import functools
from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._docstrings import documented
from .._families.statistical import Fit, RowWeights, StatisticalModel
from .._inputs import DType
from .._paths.path import Path
from .._simplex import routes
from .._simplex.status import Status
from .._solving.fits import fits_at, goes_straight
from .._solving.messages import advice_for
from .._solving.solve import plain_call
from .._warnings import warn
from ._choice import Choice, Curve, least, warn_at_ends
from ._folds import Splitter, fold_weights
from ._resamples import map_paths
from ._scoring import HeldOutLoss, Scoring
from ._study import Study, fits

DEPTH = 1000  # the default grid ends so many times below its top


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
    Centring and scaling use the training rows alone.

    Args:
        path_function: Any model's function, such as `psm_jax.dantzig_path`.
        *data: Its arrays, such as X and y.
        cv: A number of shuffled folds, stratified for a classifier; a scikit-learn splitter;
            or (train, test) pairs of row numbers. None is 5.
        rule: "min" for the least score, "1se" for the largest λ within one standard error of it.
        lambdas: The values to score. By default, a geometric grid from `lambda_max` down to the
            end of the path, or to `lambda_max` / 1000 if the path goes to 0.
        num_lambdas: The size of that grid.
        scoring: None for the model's own loss; a scikit-learn scorer, or its name; or a function
            of the true and the fitted values. For a classifier those are θ₀ + Xθ, or labels if it
            takes no real numbers. Such a function is tried on good and bad fits to see whether it
            is a loss or a gain, and is refused if that is unclear. A gain is negated in the
            result, and "roc_auc" is given as 1 - AUC. If the held-out rows have unequal weights,
            it also gets `sample_weight=`. A pinball metric with no `alpha` gets the quantile.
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
    with _inputs.precision(dtype):
        if lambdas is not None:
            lambdas = _inputs.levels("lambdas", _inputs.vector("lambdas", lambdas, None))
            lambdas = np.unique(lambdas)[::-1]
            if not len(lambdas):
                raise ValueError("lambdas is empty.")
            keywords = {"lambda_min": lambdas[-1], **keywords}
        study = Study.of(path_function, data, keywords, standardize)
        metadata = {} if groups is None else {"groups": groups}
        splits = fold_weights(study.model, cv, metadata, _inputs.generator(seed))
        return least_held_out_loss(
            study, splits, rule, lambdas, _inputs.count("num_lambdas", num_lambdas), scoring
        )


def least_held_out_loss(
    study: Study,
    splits: list[tuple[RowWeights, RowWeights]],
    rule: str,
    lambdas: Curve | None = None,
    num_lambdas: int = 50,
    scoring: Scoring = None,
) -> Choice:
    loss = HeldOutLoss.of(study.model, scoring)
    with plain_call(study.stops) as clock:
        path = clock.result = study.top_of_path(depth=DEPTH)
        grid = _grid(path, num_lambdas) if lambdas is None else lambdas
        folds, status = _score_folds(study, loss, path, splits, grid)
    if (status == Status.INVALID_INPUT).any():
        raise ValueError(
            f"Fold {np.argmax(status == Status.INVALID_INPUT)} cannot be fitted: its training "
            "rows are none, have one class only, or have a constant column."
        )
    reached = ~np.isnan(folds).any(axis=0) & (grid >= np.asarray(path.lambda_min))
    if not reached.any():
        raise ValueError(
            f"No λ was reached on all folds. {advice_for(study.model, Status(status.max()))}"
        )
    if not reached.all() and (lambdas is not None or status.max() != Status.INFEASIBLE):
        reason = advice_for(study.model, Status(status.max()))
        warn(f"Only λ ≥ {grid[reached].min():.6g} was scored. {reason}")
    grid, folds = grid[reached], folds[:, reached]

    scores, errors = _mean_and_error(folds, np.array([np.hstack(test).sum() for _, test in splits]))
    best = least(scores)
    simplest = int(np.argmax(scores <= scores[best] + errors[best]))
    place = best if rule == "min" else simplest
    warn_at_ends(grid, scores, best if best == len(grid) - 1 else place)
    coef, intercept = study.fit(path, grid[place])
    return Choice(
        lam=float(grid[place]),
        coef=coef,
        intercept=intercept,
        path=path,
        rule=rule,
        lambdas=grid,
        scores=scores,
        score_name=loss.name,
        fold_scores=folds,
        standard_errors=errors,
        lambda_best=float(grid[best]),
        lambda_1se=float(grid[simplest]),
    )


def _grid(path: Path, size: int) -> Curve:
    top, end = np.asarray(path.lambda_max), np.asarray(path.lambda_min)
    if np.isinf(end):
        raise ValueError(f"The path on all rows is empty, so no λ can be chosen: {path!r}")
    end = 0 * end if path._is_cut else end
    if not end < top:
        return end[None]
    return np.clip(np.geomspace(top, end or top / DEPTH, size).astype(top.dtype), end, top)


def _mean_and_error(
    folds: Float[np.ndarray, "folds lambdas"], sizes: Float[np.ndarray, " folds"]
) -> tuple[Curve, Curve]:
    scored = np.isfinite(folds).all(axis=0)
    folds = np.where(scored, folds, 0)
    mean = np.average(folds, axis=0, weights=sizes)
    variance = np.average((folds - mean) ** 2, axis=0, weights=sizes) / max(len(folds) - 1, 1)
    return np.where(scored, mean, np.inf), np.where(scored, np.sqrt(variance), np.inf)


def _score_folds(
    study: Study,
    loss: HeldOutLoss,
    path: Path,
    folds: list[tuple[RowWeights, RowWeights]],
    grid: Curve,
) -> tuple[Float[np.ndarray, "folds lambdas"], np.ndarray]:
    """The scores, with NaN for a λ that a fold did not reach, and each fold's status."""

    @functools.cache
    def training(fold: int) -> tuple[Study, Curve]:
        """The study of a fold's training rows, and the grid on their scale."""
        return study.on(folds[fold][0]), grid * study.share(folds[fold][0])

    def scores(fold: int, found: Iterable[Fit]) -> Curve:
        (own, _), result = training(fold), np.full_like(grid, np.nan)
        values = list(map(loss.on(folds[fold][1]), own.unscaled(found)))
        result[: len(values)] = values
        return result

    def problem(fold: int) -> tuple[StatisticalModel, float]:
        own, lams = training(fold)
        top = {} if own.model.given_top is None else {"lambda_max": lams[0, ...]}
        return own.scaled().replace(**top), lams[-1]

    def along_path(fold: int, get_path: Callable[[], Path]) -> tuple[Curve, int]:
        (_, lams), path = training(fold), get_path()
        end = np.asarray(path.lambda_min)
        reached = (lams >= end * (1 - 4 * np.finfo(end.dtype).eps)) & np.isfinite(end)
        return scores(fold, fits(path, lams[reached])), int(path.status)

    def by_fits(fold: int) -> Curve:
        own, lams = training(fold)
        coefs, intercepts, is_found = fits_at(own.scaled(), lams, {})
        return np.where(is_found, scores(fold, map(Fit, coefs, intercepts.tolist())), np.nan)

    model, is_complete = study.model, int(path.status) == Status.COMPLETE
    is_quicker = routes.fits_beat_path(model.shape(model.sizes)[0], len(grid), int(path.num_pivots))
    if is_complete and is_quicker and goes_straight(model):
        curves = np.array(list(map(by_fits, range(len(folds)))))
        if not np.isnan(curves).any():
            return curves, np.full(len(folds), Status.COMPLETE)
    walked, statuses = zip(*map_paths(along_path, problem, len(folds), path._capacity), strict=True)
    return np.array(walked), np.array(statuses)
