"""K-fold cross-validation."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _inputs
from .._path.messages import advice, warn
from .._simplex.status import Status
from ._choice import Choice, Curve, least, warn_at_ends
from ._study import CLASSIFIERS, SCORE_NAMES, RowWeights, Study


def cross_validate(
    path_function: Callable[..., Any],
    *data: _inputs.Data,
    cv: Any = 5,
    rule: Literal["min", "1se"] = "min",
    lambdas: _inputs.Data = None,
    num_lambdas: int = 50,
    standardize: bool = False,
    groups: _inputs.Data = None,
    seed: int = 0,
    **keywords: Any,
) -> Choice:
    """Choose λ by the mean loss on held-out rows. All folds are solved as one batch.

    Where λ is on the scale of a sum over rows, each fold gets λ times its share of the rows.
    Centring and scaling use the training rows alone.

    Args:
        path_function: Any model's function, such as `psm_jax.dantzig_path`.
        *data: Its arrays, such as X and y.
        cv: A number of shuffled folds, stratified for a classifier; a scikit-learn splitter;
            or (train, test) pairs of row numbers.
        rule: "min" for the least score, "1se" for the largest λ within one standard error of it.
        lambdas: The values to score. By default, a geometric grid from `lambda_max` down to the
            end of the path, or to `lambda_max` / 1000 if the path goes to 0.
        num_lambdas: The size of that grid.
        standardize: Divide each column by its standard deviation.
        groups: Passed to the splitter.
        seed: For shuffling the folds.
        **keywords: Passed to `path_function`.
    """
    if rule not in ("min", "1se"):
        raise ValueError(f'rule must be "min" or "1se", not {rule!r}.')
    study = Study.of(path_function, data, keywords, standardize)
    train, test = _fold_weights(study, cv, groups, np.random.default_rng(seed))
    if lambdas is not None:
        lambdas = np.unique(_inputs.levels("lambdas", _inputs.vector("lambdas", lambdas, None)))[
            ::-1
        ]
        if not len(lambdas):
            raise ValueError("lambdas is empty.")
        keywords = {"lambda_min": lambdas[-1], **keywords}
    path = study.full_path(data, keywords)
    grid = _grid(path, _inputs.count("num_lambdas", num_lambdas)) if lambdas is None else lambdas

    # A fold may need more nonzeros than all rows did to reach the same λ.
    folds, status = jax.device_get(
        _score_folds(study, train, test, grid, 2 * path._solved.capacity)
    )
    if (status == Status.INVALID_INPUT).any():
        raise ValueError(
            f"Fold {np.argmax(status == Status.INVALID_INPUT)} cannot be fitted: its training "
            "rows are none, have one class only, or have a constant column."
        )
    reached = ~np.isnan(folds).any(axis=0) & (grid >= np.asarray(path.lambda_min))
    if not reached.any():
        raise ValueError(
            f"No λ was reached on all folds. {advice(Status(status.max()), grid.dtype)}"
        )
    if not reached.all() and (lambdas is not None or status.max() != Status.INFEASIBLE):
        reason = advice(Status(status.max()), grid.dtype)
        warn(f"Only λ ≥ {grid[reached].min():.6g} was scored. {reason}")
    grid, folds = grid[reached], folds[:, reached]

    scores, errors = _mean_and_error(folds, np.hstack(test).sum(axis=1))
    best = least(scores)
    simplest = int(np.argmax(scores <= scores[best] + errors[best]))
    place = best if rule == "min" else simplest
    warn_at_ends(grid, scores, best if best == len(grid) - 1 else place)
    coef, intercept = study.estimate(path, grid[place], study.weights)
    return Choice(
        lam=float(grid[place]),
        coef=np.asarray(coef),
        intercept=float(intercept),
        path=path,
        rule=rule,
        lambdas=grid,
        scores=scores,
        score_name=SCORE_NAMES.get(study.model, "mean squared error"),
        fold_scores=folds,
        standard_errors=errors,
        lambda_best=float(grid[best]),
        lambda_1se=float(grid[simplest]),
    )


def _grid(path: Any, size: int) -> Curve:
    top, end = np.asarray(path.lambda_max), np.asarray(path.lambda_min)
    if not end < top:
        return end[None]
    return np.clip(np.geomspace(top, end or top / 1000, size).astype(top.dtype), end, top)


def _mean_and_error(
    folds: Float[np.ndarray, "folds lambdas"], sizes: Float[np.ndarray, " folds"]
) -> tuple[Curve, Curve]:
    scored = np.isfinite(folds).all(axis=0)
    folds = np.where(scored, folds, 0)
    mean = np.average(folds, axis=0, weights=sizes)
    variance = np.average((folds - mean) ** 2, axis=0, weights=sizes) / max(len(folds) - 1, 1)
    return np.where(scored, mean, np.inf), np.where(scored, np.sqrt(variance), np.inf)


@functools.partial(jax.jit, static_argnums=4)
def _score_folds(
    study: Study,
    train: RowWeights,
    test: RowWeights,
    grid: Float[Array, " lambdas"],
    max_nonzeros: int,
) -> tuple[Float[Array, "folds lambdas"], Int[Array, " folds"]]:
    """NaN marks a λ that a fold did not reach."""

    def fold(train: RowWeights, test: RowWeights) -> tuple[Array, Array]:
        lams = grid * study.share(train)
        path, score = study.path(train, lams[-1], max_nonzeros), study.scorer(test)

        def at(lam: Array) -> Array:
            coef, intercept = study.estimate(path, lam, train)
            return jnp.where(jnp.any(jnp.isnan(coef)), jnp.nan, score(coef, intercept))

        return jax.lax.map(at, lams), path.status

    return jax.vmap(fold)(train, test)


def _fold_weights(study: Study, cv: Any, groups: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """For each sample, the weights of the training rows and of the test rows of each fold."""
    if len(study.samples) > 1 and (
        groups is not None or not (isinstance(cv, numbers.Integral) or hasattr(cv, "split"))
    ):
        raise TypeError(
            "Two samples are split apart, so cv must be a number or a splitter without groups."
        )
    y = np.asarray(study.data[1]) if study.data[-1].ndim == 1 else None
    train, test = [], []
    for X, weights in zip(study.samples, map(np.asarray, study.weights), strict=True):
        if isinstance(cv, numbers.Integral):
            if groups is not None:
                raise TypeError("groups needs a splitter that uses them, such as GroupKFold.")
            strata = y if y is not None and study.model in CLASSIFIERS else np.zeros(len(X))
            splits = _shuffled_folds(_inputs.count("cv", cv, 2), strata, weights, rng)
        else:
            splits = list(cv.split(np.asarray(X), y, groups) if hasattr(cv, "split") else cv)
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
    return tuple(train), tuple(test)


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
