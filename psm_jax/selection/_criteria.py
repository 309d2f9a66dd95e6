"""Information criteria on the knots of a path."""

import contextlib
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import DType, Number, WeightType
from .._models.statistical import Fit, PerFit, StatisticalModel
from .._notices import silenced
from .._paths.path import Path
from .._paths.precision import on_host_in_own_precision
from .._paths.reading import distinct_knots, solution_of
from .._simplex.status import Status
from .._solving.replicates import Replicates, over_replicates, require_concrete
from .._solving.solve import Solution
from .._xla.host import Lane, is_traced, lane_of, spread_over
from .._xla.process import rounds_results
from ._choice import Choice, has_turned, is_at_end, least, names_of_bic
from ._fits import (
    Lambdas,
    chunks,
    fit_at,
    fits_at_levels,
    is_usable,
    measured,
    model_of,
    without_matrices,
)
from ._refits import Refits
from ._study import Study


@on_host_in_own_precision
@documented
def bic(
    path: Path,
    X: _inputs.Data,
    y: _inputs.Data = None,
    *,
    gamma: float | None = None,
    sigma: float | None = None,
    sample_weight: _inputs.Data = None,
    weight_type: WeightType | None = None,
    dtype: DType | None = None,
) -> Choice:
    """Choose the knot with the least Bayesian information criterion (BIC).

        deviance + k log n + 2γ log C(d, min(k, d/2))

    k counts the nonzeros. γ = 0 is the BIC, and 0 < γ ≤ 1 the extended BIC. For CLIME, k counts
    edges, and the last term is Foygel and Drton's 4γk log d. With sampling weights, n is Kish's
    (Σw)² / Σw².

    The deviance is RSS/σ² for the Dantzig selector and compressed sensing, 2n log(mean loss) for
    quantiles, twice the hinge loss for the SVM, the logistic deviance for LPD, and
    n(tr SΩ - log det Ω) for CLIME. There, of more than 256 knots 256 are
    scored. With d ≥ n/2, vectors with more than n/2 nonzeros are not scored: they nearly
    interpolate.

    Unless `sigma` is given, σ² is RSS/(n - k) of a least-squares fit: on all columns if d < n/2,
    and otherwise on the support along the path with the least n log RSS + k log n + 2 log C(d, k).

    Args:
        path: One path. For many, call this under `jax.vmap`.
        X: The data that the path was solved on.
        y: Its responses or labels. CLIME has none.
        gamma: γ, from 0 to 1. By default it is 0 if d < n/2, and otherwise 1, or 0.5 for CLIME.
        sigma: The noise level of a least-squares model, for a row of weight 1, if it is known.
        sample_weight: The row weights that the path was solved with.
        dtype: That in which the data are read. By default it has at least the path's digits.

    Returns:
        A `Choice`, with the chosen `lam`, the `coef` there, the `scores` and the `path`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> choice = psm_jax.selection.bic(psm_jax.dantzig_path(X, y), X, y, gamma=1)
        >>> np.flatnonzero(choice.coef).tolist()
        [1]
    """
    model = model_of(path, StatisticalModel, "bic", "a model with a likelihood")  # type: ignore[type-abstract]
    require_concrete("bic", path, X, y, gamma, sigma, sample_weight)
    gamma = None if gamma is None else _inputs.scalar("gamma", gamma)
    if sigma is not None:
        level = _inputs.scalar("sigma", sigma)
        if not (model.has_noise_level and (is_traced(level) or level > 0)):
            raise ValueError("sigma must be positive, and applies only to least-squares models.")
    with _inputs.precision(dtype, rounds_results=rounds_results() and dtype is None):
        model = model.on(X, y, sample_weight)
    weight_type = _inputs.weight_type(weight_type, sigma is not None)
    return least_bic(path._uncut(), model, gamma, weight_type, sigma, is_whole=True)


def bic_of_study(study: Study, gamma: float | None, weight_type: WeightType) -> Choice:
    """A path that only a default has stopped is extended while its last knots score best."""

    def scored(path: Path) -> Choice:
        return least_bic(path, path._model, gamma, weight_type)  # type: ignore[arg-type]

    path = _path_for_bic(study, weight_type)
    while path.status == Status.MAX_NONZEROS and (wider := study.widened()):
        # It is an error if no knot has a score yet.
        with silenced(True), contextlib.suppress(ValueError):
            choice = scored(path)
            if has_turned(choice.scores):
                if not choice.is_at_end:
                    return choice
                break  # it is scored again, for its warning
        study, path = wider, wider.path()
    return scored(path)


def _path_for_bic(study: Study, weight_type: WeightType) -> Path:
    """The path as far as the first fit that has too many degrees of freedom to be scored."""
    model, _ = study.model.counted(weight_type)
    most = model.max_scored_nonzeros()
    if most is None or most + 1 >= model.rank(model.sizes):
        return study.path()
    path = study.top_of_path(max_nonzeros=most + 2)
    # Active coefficients that are degenerate zeros do not count, so it may have stopped too soon.
    is_enough = not path._is_cut or np.count_nonzero(study.fit(path, path.knots[-1]).coef) > most
    return path if is_enough else path._uncut()


def least_bic(
    path: Path,
    model: StatisticalModel,
    gamma: Number | None,
    weight_type: WeightType,
    sigma: Number | None = None,
    *,
    is_whole: bool = False,
) -> Choice:
    """Unless the path `is_whole`, only the part that has been solved is scored."""
    names = names_of_bic(is_traced(gamma) or bool(gamma))
    length = (path._history.size + 2) * path._model.lane_count(path._model.sizes)
    length = min(length, model.max_scored_knots or length)

    def rule(replicates: Replicates, paths: Path, models: Any, gamma: Any, sigma: Any) -> Choice:
        paths = paths._uncut() if is_whole else paths
        return _chosen(replicates, paths, models, gamma, sigma, weight_type, length, names)

    return over_replicates("bic", rule, path, model, gamma, sigma)._on(path)


def _chosen(
    replicates: Replicates,
    paths: Path,
    models: StatisticalModel,
    gamma: Number | None,
    sigma: Number | None,
    weight_type: WeightType,
    length: int,
    names: dict[str, Any],
) -> Choice:
    shape, solution = replicates.shape, solution_of(paths)
    gammas = spread_over(np.asarray(gamma if gamma is not None else 0, float), shape).copy()
    sigmas = spread_over(np.asarray(np.nan if sigma is None else sigma), shape).astype(float)
    if shape:
        replicates.is_lost |= ~(is_usable(models) & (gammas >= 0) & (sigma is None or sigmas > 0))
    weights = tuple(weights.astype(float) for weights in models.row_weights())
    models, unit = models.reweighted(weights).counted(weight_type)
    units, rows = spread_over(unit, shape), without_matrices(models)
    knots = _scored_knots(replicates, paths, models.max_scored_knots)[..., :length]
    tallies, refits = _along(solution, models, knots, models.has_noise_level and sigma is None)
    lambdas = np.full((*shape, length), np.nan, knots.dtype)
    lam, scores, at_end = lambdas[..., 0].copy(), lambdas.astype(float), np.zeros(shape, bool)

    def choose(lane: Lane) -> None:
        model, count = lane_of(rows, lane), np.count_nonzero(~np.isnan(knots[lane]))
        misfits, sizes = (tally[lane][:count] for tally in tallies)
        n, scored = float(model.row_weights()[0].sum()), knots[lane][:count]
        deviances = model.deviances(misfits, float(np.finfo(knots.dtype).eps))
        if refits is not None:
            level = _noise_level(model, lane_of(refits, lane))
            sigmas[lane] = level * math.sqrt(units[lane])
        if model.has_noise_level:
            deviances = deviances * units[lane] / sigmas[lane] ** 2
        if gamma is None and 2 * model.sizes["d"] >= n:
            gammas[lane] = model.wide_gamma
        charges = [model.complexity(k, n, float(gammas[lane])) for k in sizes.tolist()]
        curve = np.add(deviances, charges)
        place = least(curve)
        lam[lane], lambdas[lane][:count], scores[lane][:count] = scored[place], scored, curve
        at_end[lane] = is_at_end(scored, curve, place)

    replicates.each(choose)
    fields = {"lam": lam, "lambdas": lambdas, "scores": scores, **fit_at(solution, lam)._asdict()}
    fields |= {"gamma": gammas, "sigma": sigmas if models.has_noise_level else None}
    return Choice._without_path(**fields, **names, is_at_end=at_end)


def _scored_knots(replicates: Replicates, paths: Path, most: int | None) -> Lambdas:
    knots, counts = map(np.asarray, distinct_knots(paths, trimmed=True))
    replicates.lose(counts == 0, lambda: f"This path is empty, so no λ can be chosen: {paths!r}")
    counts = np.where(replicates.is_lost, 0, counts)
    knots = np.where(np.arange(knots.shape[-1]) < counts[..., None], knots, np.nan)
    for lane in map(tuple, np.argwhere(counts > (most or math.inf))):
        places = np.linspace(0, counts[lane] - 1, most or 0).round().astype(int)
        knots[lane][:most] = knots[lane][places]
    return knots[..., : min(counts.max(initial=1), most or knots.shape[-1])]


def _along(
    solution: Solution, models: Any, knots: Lambdas, needs_noise_level: bool
) -> tuple[Float[np.ndarray, "2 *batch count"], Refits | None]:
    """The tally of each fit, and any refits. Knots that are not to be scored become NaN."""
    tallies, refits = np.full((2, 2, *knots.shape), np.nan)
    most = np.broadcast_to(models.most_freedom(), knots.shape[:-1])[..., None]
    # With few columns, the noise level comes from least squares on them all.
    is_narrow = needs_noise_level & (models.parameters < most) & ~np.isnan(knots[..., :1])
    for some in chunks(models, knots):
        if not (is_wanted := ~np.isnan(knots[..., some])).any():
            break
        fits = fits_at_levels(solution, knots[..., some])
        tallies[..., some] = measured(_tally, 2, models, is_wanted, fits)
        knots[..., 1:][np.logical_or.accumulate(tallies[1, ..., 1:] > most, axis=-1)] = np.nan
        if needs_noise_level and not is_narrow.all():
            is_wanted = ~np.isnan(knots[..., some]) & ~is_narrow
            refits[..., some] = Refits.of(models, fits.coef, is_wanted)
    if is_narrow.any():
        everything = np.ones((*is_narrow.shape, models.parameters))
        widest = Refits.of(models, everything, is_narrow)
        refits[..., :1] = np.where(is_narrow, widest, refits[..., :1])
    return tallies, Refits(*refits) if needs_noise_level else None


def _tally(model: StatisticalModel, fits: Fit) -> tuple[PerFit, PerFit]:
    return model.tally(fits)


def _noise_level(model: Any, refits: Refits) -> float:
    n = float(model.row_weights()[0].sum())
    place = refits.best(n, model.parameters)
    freedom = max(n - refits.nonzeros[place] - model.fit_intercept, 1)
    return math.sqrt(refits.misfits[place] / freedom)
