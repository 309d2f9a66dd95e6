"""K-fold cross-validation."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._families.statistical import StatisticalModel
from .._inputs import DType
from .._paths.path import Path
from .._paths.precision import in_best_precision
from .._paths.reading import solution_of
from .._simplex.buffers import Clock
from .._simplex.status import Status
from .._solving.mapped_rules import Replicates, require_concrete
from .._solving.messages import advice_for
from .._solving.solve import is_transformed, plain_call
from .._warnings import warn
from .._xla.batched import Lane, spread_over
from .._xla.host import fetched, is_traced
from ._choice import Choice, Curve, least, over_paths, warn_at_ends
from ._fits import Lambdas, fit_at, on_host, stand_in
from ._fold_scores import fold_scores
from ._folds import Splits, Splitter, folds_of_replicates
from ._scoring import HeldOutLoss, LossOn, Scoring
from ._study import Study

DEPTH = 1000  # the default grid ends so many times below its top

# The name of the score, and each lane's loss unless that is the model's own.
NamedLosses = tuple[str, dict[Lane, LossOn] | None]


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
            end of the path, or to `lambda_max` / 1000 if the path goes to 0.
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

    def chosen(replicates: Replicates, paths: Path, models: Any, scale: Any, own: Any) -> Choice:
        whole = study._replace(model=models, scale=fetched(scale))
        grids = _grids(replicates, paths, lambdas, num_lambdas)
        folds, (name, losses) = plan or planned(replicates, models, own)
        scored = fold_scores(whole, paths, folds, grids, losses)
        fields = _decided(replicates, whole, paths, folds, grids, *scored, rule, lambdas is None)
        fields |= whole.unscaled(fit_at(solution_of(paths), fields["lam"]))._asdict()
        return Choice._without_path(**fields, rule=rule, score_name=name)

    with plain_call(study.stops) if is_single else contextlib.nullcontext(Clock()) as clock:
        path = clock.result = study.top_of_path(depth=DEPTH)
        return over_paths("cross_validate", chosen, path, study.model, study.scale, own)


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


def _decided(
    replicates: Replicates,
    study: Study,
    paths: Path,
    splits: Splits,
    grids: Lambdas,
    scores: Float[np.ndarray, "*batch folds lambdas"],
    statuses: Int[np.ndarray, "*batch folds"],
    rule: str,
    is_default_grid: bool,
) -> dict[str, Any]:
    """The fields of a `Choice` that follow from the folds' scores."""
    shape, ends = replicates.shape, np.asarray(paths.lambda_min)
    sizes = spread_over(np.concatenate(splits.test, axis=-1).sum(axis=-1), shape)
    fields = {name: np.full(shape, np.nan) for name in ("lam", "lambda_best", "lambda_1se")}
    fields |= {
        name: np.full_like(grids, np.nan) for name in ("lambdas", "scores", "standard_errors")
    }
    fields["fold_scores"] = np.full_like(scores, np.nan)

    def advice(status: Int[np.ndarray, " folds"]) -> str:
        return "" if shape else advice_for(study.model, Status(status.max()))

    def decide(lane: Lane) -> None:
        grid, folds, status = grids[lane], scores[lane], statuses[lane]
        if (status == Status.INVALID_INPUT).any():
            raise ValueError(
                f"Fold {np.argmax(status == Status.INVALID_INPUT)} cannot be fitted: its training "
                "rows are none, have one class only, or have a constant column."
            )
        reached = ~np.isnan(folds).any(axis=0) & (grid >= ends[lane])
        if not reached.any():
            raise ValueError(f"No λ was reached on all folds. {advice(status)}")
        is_expected = is_default_grid and status.max() == Status.INFEASIBLE
        if not (reached | np.isnan(grid)).all() and not is_expected:
            warn(f"Only λ ≥ {grid[reached].min():.6g} was scored. {advice(status)}")
        grid, folds = grid[reached], folds[:, reached]
        means, errors = _mean_and_error(folds, sizes[lane])
        best = least(means)
        simplest = int(np.argmax(means <= means[best] + errors[best]))
        place = best if rule == "min" else simplest
        warn_at_ends(grid, means, best if best == len(grid) - 1 else place)
        for name, at in (("lam", place), ("lambda_best", best), ("lambda_1se", simplest)):
            fields[name][lane] = grid[at]
        curves = {"lambdas": grid, "scores": means, "standard_errors": errors, "fold_scores": folds}
        for name, curve in curves.items():
            fields[name][lane][..., : len(grid)] = curve

    replicates.each(decide)
    return fields


def _grids(replicates: Replicates, paths: Path, given: Curve | None, size: int) -> Lambdas:
    tops, ends = np.asarray(paths.lambda_max), np.asarray(paths.lambda_min)
    is_empty = np.isinf(ends) & (given is None or bool(replicates.shape))
    replicates.lose(
        is_empty, lambda: f"The path on all rows is empty, so no λ can be chosen: {paths!r}"
    )
    grids = np.full((*ends.shape, size if given is None else len(given)), np.nan, ends.dtype)
    ends = np.where(paths._is_cut & paths._goes_on, 0, ends).astype(ends.dtype)

    def fill(lane: Lane) -> None:
        top, end = tops[lane], ends[lane]
        if given is not None:
            grids[lane] = given
        elif end < top:
            grids[lane] = (
                np.geomspace(top, end or top / DEPTH, size).astype(top.dtype).clip(end, top)
            )
        else:
            grids[lane][0] = end

    replicates.each(fill)
    return grids


def _mean_and_error(
    folds: Float[np.ndarray, "folds lambdas"], sizes: Float[np.ndarray, " folds"]
) -> tuple[Curve, Curve]:
    scored = np.isfinite(folds).all(axis=0)
    folds = np.where(scored, folds, 0)
    mean = np.average(folds, axis=0, weights=sizes)
    variance = np.average((folds - mean) ** 2, axis=0, weights=sizes) / max(len(folds) - 1, 1)
    return np.where(scored, mean, np.inf), np.where(scored, np.sqrt(variance), np.inf)
