"""The debiased Dantzig selector."""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Data, WeightType
from .._models.clime import refuse_constant_columns
from .._models.dantzig import Dantzig
from .._models.graph import Sample
from .._models.statistical import Fit, Scale, host_centred, root_of_covariance
from .._notices import warn
from .._paths.linear import LinearPath
from .._paths.reading import distinct_knots
from .._solving.optima import for_the_device
from .._solving.replicates import Replicates, inferred, shared_level
from .._solving.solve import report_ending, solve_on_host
from .._solving.stops import Stops
from .._xla.host import Lane, lane_of, stacked
from ..selection._fits import fits_at_levels
from ..selection._refits import Refits
from ._design import (
    constant_column,
    identified,
    least_squares_influence,
    listed,
    warn_nearly_unidentified,
    warn_unidentified,
)
from ._intervals import Intervals, student_intervals
from ._inverse import ChosenColumns, Columns, Inverse
from ._noise import LEAST_ROWS, Leverage, Noise

MAX_INFLATION = 1e12  # of a variance by the other columns, beyond which rounding has a say


class Correction(NamedTuple):
    start: Fit
    fitted: Int[np.ndarray, " some"]  # independent columns, on which that is least squares
    columns: Columns  # the chosen ones that are identified
    directions: Float[np.ndarray, "chosen n"]  # orthogonal to the other fitted columns


def corrections(
    replicates: Replicates,
    models: dict[Lane, Dantzig],
    chosen: dict[Lane, Columns],
    narrow: list[Lane],
) -> dict[Lane, Correction]:
    """The models are standardised. All but the `narrow` make a batch for each size of support."""
    found = replicates.each(lambda lane: _exact(models[lane], chosen[lane]), narrow)
    wide = sorted(models.keys() - narrow)
    sizes = {lane: (_most_nonzeros(models[lane]), models[lane].sizes["d"]) for lane in wide}
    for most, d in set(sizes.values()):
        lanes = [lane for lane in wide if sizes[lane] == (most, d)]
        found |= _sparse(replicates, {lane: models[lane] for lane in lanes}, chosen, most)
    return found


def _most_nonzeros(model: Dantzig) -> int:
    """Inference fails beyond n / log d nonzeros."""
    return max(1, int(model.row_weights()[0].sum() / max(math.log(model.sizes["d"]), 2)))


def _exact(model: Dantzig, chosen: Columns) -> Correction:
    """At λ = 0, CLIME's columns are those of S⁻¹."""
    X, (weights,), names = np.asarray(model.X), model.row_weights(), model.feature_names
    kept, is_lost = identified(root_of_covariance(X, weights))
    warn_unidentified(chosen[is_lost[chosen]], names)
    chosen, shares = chosen[~is_lost[chosen]], weights / weights.sum()
    directions = least_squares_influence(X[:, kept], shares)[:, np.searchsorted(kept, chosen)].T
    warn_nearly_unidentified(chosen[directions**2 @ shares > MAX_INFLATION], names)
    return Correction(model.least_squares(np.ones(X.shape[1], bool)), kept, chosen, directions)


def _sparse(
    replicates: Replicates, models: dict[Lane, Dantzig], chosen: dict[Lane, Columns], most: int
) -> dict[Lane, Correction]:
    # All solves come before NumPy's products, whose idle threads spin on the cores for a while.
    batch, shape = stacked(list(models.values()))
    count = max(len(chosen[lane]) for lane in models)
    targets = np.reshape([np.resize(chosen[lane], count) for lane in models], (*shape, count))
    rows = np.broadcast_to(np.sum(np.asarray(batch.sample_weight), axis=-1), shape)
    lams = np.sqrt(math.log(batch.sizes["d"]) / rows)
    inverses = Inverse.of(ChosenColumns(batch.X, batch.sample_weight, targets), lams)  # type: ignore[arg-type]
    supports, refits = _refits(batch, shape, most)
    places = dict(zip(models, np.ndindex(shape), strict=True))

    def correction(lane: Lane) -> Correction:
        model, place, n = models[lane], places[lane], float(models[lane].row_weights()[0].sum())
        inverse = Inverse(*(a[: len(chosen[lane])] for a in lane_of(inverses, place)))
        X, (weights,) = np.asarray(model.X), model.row_weights()
        is_lost = inverse.is_lost(X, weights, chosen[lane], model.feature_names)
        columns, directions = chosen[lane][~is_lost], inverse.columns[~is_lost] @ X.T
        support = supports[place][lane_of(refits, place).best(n, model.sizes["d"])]
        fitted = np.flatnonzero(support)
        directions = _orthogonal(model, fitted, columns, directions)
        return Correction(model.least_squares(support), fitted, columns, directions)

    return replicates.each(correction, models)


def _orthogonal(
    model: Dantzig, fitted: np.ndarray, chosen: Columns, directions: Float[np.ndarray, "chosen n"]
) -> Float[np.ndarray, "chosen n"]:
    """Each direction less its fit on the `fitted` columns other than its own.

    A column that was picked in place of a correlated signal then takes no part of that signal.
    """
    X, (weights,) = np.asarray(model.X)[:, fitted], model.row_weights()
    influence = least_squares_influence(X, weights)
    coefs = directions * weights @ influence
    result, is_fitted = directions - coefs @ X.T, np.isin(chosen, fitted)
    places = np.searchsorted(fitted, chosen[is_fitted])
    own = influence[:, places]
    result[is_fitted] += (own * coefs[is_fitted, places] / (weights @ own**2)).T
    return result


def _refits(models: Dantzig, shape: tuple[int, ...], most: int) -> tuple[np.ndarray, Refits]:
    """The supports along each Dantzig path, and least squares on them."""
    solved = for_the_device(models)
    solution = solve_on_host(solved, shape, Stops(None, most).with_defaults(solved))
    paths = LinearPath.of(solved, *solution[1:])
    if not shape:
        report_ending(solved, solution.history.extent(solved), is_sparse_on_purpose=True)
    knots, counts = map(np.asarray, distinct_knots(paths, trimmed=True))
    is_knot = np.arange(knots.shape[-1]) < counts[..., None]
    coefs = fits_at_levels(solution, np.where(is_knot, knots, np.nan)).coef
    return coefs != 0, Refits.of(models, coefs, is_knot)


@documented
def debiased(
    X: Data,
    y: Data,
    level: float = 0.95,
    *,
    columns: Data = None,
    sigma: float | None = None,
    robust: bool | None = None,
    groups: Data = None,
    sample_weight: Data = None,
    weight_type: WeightType | None = None,
    progress: bool | None = None,
) -> Intervals:
    """Confidence intervals and p-values for θ in y = θ₀ + Xθ + noise, with no tuning.

    On centred columns of unit variance, the estimate of θⱼ is aᵀy / aᵀxⱼ. Here a is Xm, less its
    least-squares fit on the other columns that the extended BIC picks from the Dantzig path, and m
    is CLIME's unsymmetrised column j at λ = √(log d / n). With d < n/2, λ is 0 and all columns are
    picked, so this is ordinary least squares.

    The variance is the sandwich HC2, or CR2 for `groups`, on the residuals of the picked columns.
    Quantiles are Student's, with Bell and McCaffrey's degrees of freedom for each coefficient.

    θ must be sparse: far fewer than n / log d large entries. A column that is an exact combination
    of others gets NaN, with a warning, since no data can tell their coefficients apart. So does a
    variance that the residuals cannot show, as that of a dummy of one row. Under `jax.vmap`, the
    columns of all the replicates are one batch. A constant column is taken as θ₀, and gets NaN.

    Args:
        columns: Those to make inferences on, as positions, names or a mask. By default all. A
            number that is the position of one column and the name of another is refused.
        sigma: The noise level of a row of weight 1, if it is known.
        robust: Whether each row may have a noise level of its own, as it may unless `sigma` is
            given. False pools one variance from all the residuals.
        groups: A label for each row. The variance is then robust to any correlation of the noise
            within a group.

    Returns:
        `Intervals`, with `coef`, `stderr`, `lower`, `upper` and `pvalues`, each of length d.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> result = psm_jax.inference.debiased(X, y)
        >>> np.flatnonzero(result.adjusted_pvalues() < 0.01).tolist()
        [1]
    """
    is_robust = groups is not None or (sigma is None if robust is None else bool(robust))
    if sigma is not None and is_robust:
        raise TypeError("sigma is one known noise level, so it cannot go with robust or groups.")
    options = _Debiaser(shared_level(level), is_robust)
    arguments = {"X": X, "y": y, "columns": columns, "sigma": sigma, "groups": groups}
    arguments["sample_weight"] = sample_weight
    arguments["weight_type"] = _inputs.weight_type(weight_type, not is_robust)
    return inferred(
        "debiased", arguments, _RegressionData.of, options.solved, options.blank, progress
    )


class _RegressionData(NamedTuple):
    given: Dantzig  # its weights add up to what its observations are worth
    unit: float  # the precision of an observation of weight 1 there
    noise: Noise
    chosen: Columns
    sigma: float | None
    is_kept: Bool[np.ndarray, " all"]  # a constant column is the intercept, and is left out
    names: _inputs.Names

    @classmethod
    def of(cls, X: Data, y: Data, columns: Data, sigma: Data, **rows: Data) -> Self:
        if sigma is not None and not _inputs.scalar("sigma", sigma) > 0:
            raise ValueError("sigma must be positive.")
        given = Dantzig.checked(X, y, fit_intercept=True, sample_weight=rows["sample_weight"])
        noise = Noise.checked(given.row_weights()[0], rows["weight_type"], rows["groups"])
        (given, unit), d = given.counted(rows["weight_type"]), given.sizes["d"]
        _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
        chosen = _inputs.column_numbers("columns", columns, d, given.feature_names)
        names = given.feature_names
        is_kept = np.arange(d) != (
            constant_column(np.asarray(given.X)[noise.counts > 0]) if d > 1 else -1
        )
        if not is_kept.all():
            labels = tuple(itertools.compress(names or range(d), is_kept))
            given = given.replace(X=given.X[:, is_kept], feature_names=labels)
            if not len(chosen := np.cumsum(is_kept)[chosen[is_kept[chosen]]] - 1):
                raise ValueError("columns has only the intercept, which gets no interval.")
        refuse_constant_columns(Sample(given.X, given.sample_weight, None), given.feature_names)
        if (n := noise.counts.sum()) < 4:
            raise ValueError(f"debiased needs at least 4 rows, or that much weight, not {n:g}.")
        return cls(given, float(unit), noise, chosen, sigma, is_kept, names)

    @property
    def is_narrow(self) -> bool:
        return 2 * self.given.sizes["d"] < self.noise.counts.sum()


class _Debiaser(NamedTuple):
    """What all replicates share."""

    level: float
    is_robust: bool

    def solved(
        self, replicates: Replicates, checked: dict[Lane, _RegressionData]
    ) -> dict[Lane, Intervals]:
        scales, models = {}, {}
        for lane, (given, *_) in checked.items():
            scales[lane] = given.deviations()
            X = host_centred(np.asarray(given.X), *given.row_weights())
            models[lane] = given.replace(X=X / scales[lane])
        chosen = {lane: each.chosen for lane, each in checked.items()}
        found = corrections(replicates, models, chosen, [i for i in models if checked[i].is_narrow])
        return replicates.each(
            lambda i: self._intervals(checked[i], models[i], scales[i], found[i]), found
        )

    def blank(self, checked: _RegressionData) -> Intervals:
        return self._result(checked, np.full((4, checked.given.sizes["d"]), np.nan), np.nan)

    def _intervals(
        self, checked: _RegressionData, model: Dantzig, scale: Scale, correction: Correction
    ) -> Intervals:
        (_, unit, noise, _, sigma, *_), (start, fitted, chosen, directions) = checked, correction
        noise = noise.take(is_used := noise.counts > 0)
        X, residuals = np.asarray(model.X)[is_used], (model.y - model.fitted(start))[is_used]
        leverage = Leverage.of(noise, np.column_stack([X[:, fitted], np.ones(len(X))]))
        spread = math.sqrt(noise.counts * noise.weights @ residuals**2 / leverage.freedom)
        spread = spread if sigma is None else float(sigma) / math.sqrt(unit)
        if not spread > 1e-12 * np.abs(model.y).max():
            raise ValueError("y is fitted exactly, so there is no noise to estimate. Pass sigma.")

        influence = directions.T[is_used] * noise.weights[:, None]
        influence /= noise.counts @ (influence * X[:, chosen])
        coef, stderr, rows, degrees = numbers = np.full((4, len(scale)), np.nan)
        coef[chosen] = start.coef[chosen] + noise.counts * residuals @ influence
        rows[chosen] = noise.effective_rows(influence)
        if self.is_robust:
            adjusted = leverage.adjusted(influence)
            stderr[chosen] = np.sqrt(noise.variances(adjusted * residuals[:, None]))
            degrees[chosen] = leverage.degrees(adjusted)
        else:
            stderr[chosen] = spread * np.sqrt(noise.counts / noise.precisions @ influence**2)
            worth = model.row_weights()[0].sum()
            degrees[chosen] = max(worth - len(fitted) - 1, 1) if sigma is None else np.inf
        if len(lost := chosen[np.isnan(stderr[chosen])]):
            advice = " robust=False assumes one noise level for all." * (noise.clusters is None)
            warn(noise.no_variance(listed(lost, model.feature_names)) + advice)
        numbers[:2] /= scale
        return self._result(checked, numbers, spread * math.sqrt(unit))

    def _result(
        self, checked: _RegressionData, numbers: Float[np.ndarray, "4 d"], sigma: float
    ) -> Intervals:
        coef, stderr, rows, degrees = whole = np.full((4, len(checked.is_kept)), np.nan)
        whole[:, checked.is_kept] = numbers
        return Intervals(
            **student_intervals(coef, stderr, self.level, degrees),
            effective_rows=rows,
            level=self.level,
            sigma=sigma,
            feature_names=checked.names,
            _least_rows=LEAST_ROWS if self.is_robust else 0,
        )
