"""Standard errors for quantile regression. Either method gives a factor F of the covariance FᵀF."""

import dataclasses
import math
import statistics
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Data, WeightType
from .._models.quantile import Quantile
from .._notices import warn
from .._solving.optima import fits_at
from .._solving.replicates import Replicates, inferred, shared_level
from .._xla.cores import memory_budget
from .._xla.host import Lane, is_traced
from ._design import Design, Matrix, clipped, constant_column, listed, median
from ._intervals import student_intervals
from ._noise import LEAST_ROWS, Leverage, Noise, Rows
from ._quantile_result import QuantileIntervals
from ._unpenalised import Table, Unpenalised, fit_as_replicate, restarted, unpenalised_fits

NORMAL = statistics.NormalDist()
# The estimate wanders over some √n rows. It is not near normal if more than this share of their
# pairs have one y, or if the fit passes through more than so many rows for each coefficient.
TIED_PAIRS, ON_THE_FIT = 0.4, 4

Weights = Float[np.ndarray, "replicates n"]
Coefs = Float[np.ndarray, "replicates d"]


@documented
def quantile_intervals(
    X: Data,
    y: Data,
    quantile: Data = 0.5,
    level: float = 0.95,
    *,
    method: Literal["sandwich", "bootstrap"] = "sandwich",
    groups: Data = None,
    columns: Data = None,
    sample_weight: Data = None,
    weight_type: WeightType | None = None,
    replicates: int = 200,
    seed: _inputs.Seed = 0,
    progress: bool | None = None,
) -> QuantileIntervals:
    """Confidence intervals and p-values for the unpenalised quantile regression

        minimise Σ wᵢ ρ(yᵢ - θ₀ - xᵢᵀθ),   ρ(r) = max(τr, (τ - 1)r).

    The noise may depend on the columns. Quantiles are Student's, with `effective_rows` - 1 degrees
    of freedom. A column that is an exact combination of others gets NaN, with a warning. So does a
    variance that cannot be estimated: that of a dummy of one row, or any where y is too coarse to
    have a density. A constant column, as a formula makes, is taken as θ₀, and reports it too.
    Under `jax.vmap`, the fits of all the replicates are one batch.

    Args:
        quantile: τ, or a list of them.
        method: "sandwich" is Powell's kernel estimate with the Hall-Sheather bandwidth, as in
            quantreg's `summary(se = "ker")`; but beyond about τ = 0.15 or 0.85, where that is too
            small, its bias under normal noise is removed. "bootstrap" solves the fit again under
            exponential row weights, and takes the standard deviation of those replicates.
        groups: A label for each row. Either method is then robust to any correlation of the noise
            within a group.
        columns: Those to fit, as positions, names, a mask, or what `path.selected` returns. By
            default all. **Selection is not accounted for**: if the same y chose the columns, the
            p-values are too small.
        weight_type: "sampling", the default, if a weight says how much of the population a row
            stands for; "precision" if it is in proportion to one over the spread of the row's
            noise, as quantreg takes its `weights`; or "frequency" if it counts repeated rows.
            Only the scale of frequencies matters.
        replicates: How many the bootstrap solves.
        seed: For the bootstrap's weights.

    Returns:
        `QuantileIntervals`, with `coef`, `stderr`, `lower`, `upper` and `pvalues`, each of length d
        and with a leading axis for a list of quantiles. It reports the intercept too, and the
        `covariance` of `coef`. For several quantiles it has their `joint_covariance`, and tests for
        `equal_slopes`.

    Examples:
        >>> import numpy as np
        >>> import psm_jax
        >>> rng = np.random.default_rng(0)
        >>> X = rng.uniform(0, 1, (300, 2))
        >>> y = 2 * X[:, 0] + (0.5 + X[:, 1]) * rng.standard_normal(300)
        >>> result = psm_jax.inference.quantile_intervals(X, y, [0.25, 0.5, 0.75])
        >>> result.coef.shape, bool(result.lower[1, 0] < 2 < result.upper[1, 0])
        ((3, 2), True)
    """
    if method not in ("sandwich", "bootstrap"):
        raise ValueError(f'method must be "sandwich" or "bootstrap", not {method!r}.')
    count = _inputs.count("replicates", replicates, 2, _limits.MAX_REPLICATES)
    arguments = {"X": X, "y": y, "quantile": quantile, "groups": groups, "columns": columns}
    arguments |= {"sample_weight": sample_weight, "seed": seed}
    arguments["weight_type"] = _inputs.weight_type(weight_type)
    most = _limits.MAX_JOINT_IN_LANE if is_traced([*arguments.values()]) else _limits.MAX_JOINT
    options = _Method(shared_level(level), method, count, is_traced(columns), most)
    steps = _QuantileData.of, options.solved, options.blank
    return inferred("quantile_intervals", arguments, *steps, progress)


class _QuantileData(NamedTuple):
    given: Quantile
    taus: Float[np.ndarray, "*quantiles"]
    noise: Noise
    chosen: Int[np.ndarray, " k"]
    seed: _inputs.Seed
    constant: int  # the column that stands for the intercept, or -1

    @classmethod
    def of(cls, X: Data, y: Data, quantile: Data, columns: Data, seed: Any, **rows: Data) -> Self:
        given = Quantile.checked(X, y, sample_weight=rows["sample_weight"])
        taus = _inputs.fractions("quantile", quantile)
        noise = Noise.checked(given.row_weights()[0], rows["weight_type"], rows["groups"])
        chosen = _inputs.column_numbers("columns", columns, given.sizes["d"], given.feature_names)
        entries, what = taus.size * (len(chosen) + 1) ** 2, "entries in the covariances"
        _limits.refuse_above(entries, _limits.MAX_TABLEAU, what, "Use fewer quantiles or columns.")
        place = constant_column(np.asarray(given.X)[:, chosen][noise.counts > 0])
        return cls(given, taus, noise, chosen, seed, -1 if place < 0 else chosen[place])


class _Sample(NamedTuple):
    """The rows that have weight, and the chosen columns."""

    design: Design
    noise: Noise
    y: Rows
    origin: float
    table: Table  # what is fitted

    @classmethod
    def of(cls, checked: _QuantileData) -> Self:
        given, _, noise, chosen, *_ = checked
        is_used = noise.counts > 0
        noise, y = noise.take(is_used), np.asarray(given.y)[is_used]
        if (rows := min(len(y), noise.counts.sum())) <= len(chosen) + (checked.constant < 0):
            raise ValueError(
                f"An unpenalised fit of {len(chosen)} columns and an intercept needs more than "
                f"{rows:g} rows. Pass columns=, such as those that a path has selected."
            )
        design = Design.of(np.asarray(given.X)[:, chosen][is_used], chosen, given.feature_names)
        design, origin = design if _inputs.device_has_float64() else design.orthogonal(), median(y)
        # A weight in the loss is the same as a factor of its row.
        table = design.matrix * noise.weights[:, None], (y - origin) * noise.weights
        return cls(design, noise, y, float(origin), Table(*table, noise.counts))


class _Method(NamedTuple):
    """What all replicates share."""

    level: float
    method: str
    bootstraps: int
    is_ragged: bool  # whether they may differ in their columns
    most_joint: int  # quantiles times columns whose joint covariance is kept

    def solved(
        self, replicates: Replicates, checked: dict[Lane, _QuantileData]
    ) -> dict[Lane, QuantileIntervals]:
        if not (samples := replicates.each(lambda lane: _Sample.of(checked[lane]), checked)):
            return {}
        tables = [s.table for s in samples.values()]
        taus = [checked[i].taus.ravel() for i in samples]
        if self.method == "bootstrap":
            pairs = zip(tables, taus, strict=True)
            found = [[fit_as_replicate(table, tau) for tau in own.tolist()] for table, own in pairs]
        else:
            found = unpenalised_fits(tables, np.array(taus))
        fits = dict(zip(samples, found, strict=True))
        return replicates.each(lambda i: self._intervals(checked[i], samples[i], fits[i]), samples)

    def blank(self, checked: _QuantileData) -> QuantileIntervals:
        numbers = np.full((*checked.taus.shape, size := len(checked.chosen) + 1, size), np.nan)
        joint = np.full(2 * [checked.taus.size * (size - 1) * self._keeps_joint(checked)], np.nan)
        return self._result(checked, numbers[..., 0], numbers, numbers[..., 0], (joint, np.nan))

    def _keeps_joint(self, checked: _QuantileData) -> bool:
        columns = checked.given.sizes["d"] if self.is_ragged else len(checked.chosen)
        return checked.taus.size * columns <= self.most_joint

    def _intervals(
        self, checked: _QuantileData, sample: _Sample, fits: list[Unpenalised]
    ) -> QuantileIntervals:
        (design, noise), (given, taus, _, chosen, seed, constant) = sample[:2], checked
        # Rows whose noise has one density would have these influences, at every quantile.
        alike = noise._replace(precisions=np.ones_like(noise.weights))
        influence = design.influence(noise.counts * noise.weights) * noise.weights[:, None]
        leverage = Leverage.of(alike, design.matrix)
        is_lost = leverage.is_absorbed(influence)
        variance: Sandwich | Bootstrap
        if self.method == "bootstrap":
            kept = np.where(is_lost, 1, leverage.share_kept(influence))
            variance = Bootstrap(self.bootstraps, _inputs.generator(seed), kept)
        else:
            variance = Sandwich.of(sample.table, noise, leverage)

        found, factors, coarse = [], [], []
        for each in fits:
            fit = QuantileFit.of(design, noise, sample.table, each)
            if fit.lacks_density(sample.y):
                coarse.append(each.tau)
                factor = np.full((variance.rows, len(is_lost)), np.nan)
            else:
                factor = np.where(is_lost, np.nan, variance.factor(fit))
            if self._keeps_joint(checked):
                factors.append(factor[:, :-1])
            rows = alike.effective_rows(influence, tail=2 * min(each.tau, 1 - each.tau))
            found.append((design.to_users @ each.coef, factor.T @ factor, rows))
        coefs, covariances, rows = (np.reshape(a, taus.shape + a[0].shape) for a in zip(*found))  # noqa: B905
        coefs[..., -1] += sample.origin
        if constant >= 0:
            level = np.asarray(given.X)[np.argmax(checked.noise.counts), constant]
            coefs[..., np.searchsorted(chosen, constant)] = coefs[..., -1] / level

        if is_lost.any():
            warn(noise.no_variance(listed(chosen[is_lost[:-1]], given.feature_names, is_lost[-1])))
        if coarse:
            warn(no_density(coarse))
        joint = variance.joint(factors, taus.ravel()) if factors else np.zeros((0, 0))
        terms = min(variance.terms, noise.cluster_count)
        return self._result(checked, coefs, covariances, rows, (joint, terms))

    def _result(
        self,
        checked: _QuantileData,
        coefs: Float[np.ndarray, "*taus k+1"],
        covariances: Float[np.ndarray, "*taus k+1 k+1"],
        rows: Float[np.ndarray, "*taus k+1"],
        joint: tuple[Float[np.ndarray, "taus*k taus*k"], float],
    ) -> QuantileIntervals:
        """The intercept comes last in each array."""
        given, taus, _, chosen, _, constant = checked
        stderrs, d = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1)), given.sizes["d"]
        degrees = np.maximum(rows - 1, 1)
        arrays = student_intervals(coefs, stderrs, self.level, degrees) | {"effective_rows": rows}
        whole = np.full((len(arrays), *taus.shape, d), np.nan)
        whole[..., chosen] = [values[..., :-1] for values in arrays.values()]
        intercept = {name: values[..., -1][()] for name, values in arrays.items()}
        result = QuantileIntervals(
            **dict(zip(arrays, whole, strict=True)),
            level=self.level,
            sigma=None,
            feature_names=given.feature_names,
            quantile=taus[()],
            method=self.method,
            intercept=intercept["coef"],
            intercept_stderr=intercept["stderr"],
            intercept_lower=intercept["lower"],
            intercept_upper=intercept["upper"],
            intercept_pvalue=intercept["pvalues"],
            intercept_effective_rows=intercept["effective_rows"],
            _least_rows=LEAST_ROWS,
            _covariance=(chosen, covariances[..., :-1, :-1]),
            _joint=joint,
            _constant=constant,
        )
        if not self.is_ragged:
            return result
        joint = result.joint_covariance if joint[0].size else joint[0], joint[1]
        return dataclasses.replace(
            result, _covariance=(np.arange(d), result.covariance), _joint=joint
        )


class QuantileFit(NamedTuple):
    """The fit at one quantile."""

    design: Design
    noise: Noise
    tau: float
    table: Table
    fit: Unpenalised
    residuals: Rows
    is_exact: Bool[np.ndarray, " n"]  # whether the fit passes through the row

    @classmethod
    def of(cls, design: Design, noise: Noise, table: Table, fit: Unpenalised) -> "QuantileFit":
        fit.require_found()
        X, y, _ = table
        rounding = np.finfo(fit.duals.dtype).eps ** 0.75 * (
            np.abs(y) + np.abs(X) @ np.abs(fit.coef)
        )
        residuals, design = y - X @ fit.coef, design._replace(matrix=X)
        is_exact = np.abs(residuals) <= np.maximum(rounding, median(rounding))
        if is_exact.all():
            raise ValueError("y is fitted exactly, so there is no noise to estimate.")
        return cls(design, noise, fit.tau, table, fit, residuals, is_exact)

    def densities(self) -> Rows:
        """Powell's, by a Gaussian kernel with Hall and Sheather's bandwidth."""
        # A row was multiplied by its weight. Unless that is a precision, so was its noise.
        units, counts = self.noise.weights / self.noise.precisions, self.noise.counts
        tau, z, n = self.tau, NORMAL.inv_cdf(self.tau), (counts @ units) ** 2 / (counts @ units**2)
        shape = 1.5 * NORMAL.pdf(z) ** 2 / (2 * z**2 + 1)
        half_width = (NORMAL.inv_cdf(0.975) ** 2 * shape / n) ** (1 / 3)
        while not half_width < tau < 1 - half_width:
            half_width /= 2
        residuals = np.where(self.is_exact, 0, self.residuals) / units

        def deviation(values: Rows) -> float:
            centred = values - np.average(values, weights=counts)
            return float(np.sqrt(counts @ centred**2 / (counts.sum() - 1)))

        # If most residuals are tied, their quartiles say nothing of their spread.
        between = _interquartile_range(residuals, counts)
        spread = deviation(residuals if between else clipped(residuals, reach=10))
        spread = min(spread, between / 1.34) if between else spread
        width = NORMAL.inv_cdf(tau + half_width) - NORMAL.inv_cdf(tau - half_width)
        bandwidths = width * spread * units
        kernel = np.exp(-((self.residuals / bandwidths) ** 2) / 2) / np.sqrt(2 * np.pi)
        # Smoothing lifts a tail, which would shorten the intervals. This is a normal tail's lift.
        lift = statistics.NormalDist(0, np.hypot(1, width)).pdf(z) / NORMAL.pdf(z)
        return kernel / bandwidths / max(lift, 1)

    def lacks_density(self, y: Rows) -> bool:
        """Whether y is so coarse near the fit that its steps, not its spread, move the estimate."""
        (n, parameters), tau = self.design.matrix.shape, self.tau
        nearest = np.argsort(np.abs(self.residuals) / self.noise.weights, kind="stable")
        ties = np.unique(y[nearest[: int(2 * np.sqrt(n))]], return_counts=True)[1]
        most = max(ON_THE_FIT * parameters, parameters + 2 * np.sqrt(tau * (1 - tau) * n))
        return ties @ (ties - 1) > TIED_PAIRS * ties.sum() ** 2 or self.is_exact.sum() > most


class Sandwich(NamedTuple):
    """Each row's score moves the fit by its row of X (XᵀFX)⁻¹, with F the densities there."""

    leverage: Leverage
    basis: Matrix | None  # with no clusters, it spans those moves, and makes the factors small
    rows: int  # of a factor
    terms: float = math.inf

    @classmethod
    def of(cls, table: Table, noise: Noise, leverage: Leverage) -> Self:
        if noise.clusters is not None:
            return cls(leverage, None, noise.clusters.max() + 1)
        roots = np.sqrt(noise.counts)[:, None]
        return cls(leverage, np.linalg.qr(table.X * roots)[0] * roots, table.X.shape[1])

    def factor(self, fit: QuantileFit) -> Matrix:
        influence = fit.design.influence(fit.noise.counts * fit.densities())
        if self.basis is not None:
            return self.basis.T @ influence * math.sqrt(fit.tau * (1 - fit.tau))
        # A row's dual is its score: τ or τ - 1 times its count, unless it is fitted exactly.
        return fit.noise.cluster_totals(self.leverage.adjusted(influence) * fit.fit.duals[:, None])

    def joint(self, factors: list[Matrix], taus: Float[np.ndarray, " quantiles"]) -> Matrix:
        """A row's scores at two quantiles have a known correlation, and a cluster's are seen."""
        whole, odds = np.hstack(factors), np.repeat(np.sqrt(taus / (1 - taus)), factors[0].shape[1])
        correlations = np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds)
        return whole.T @ whole * (1 if self.basis is None else correlations)


class Bootstrap:
    """All quantiles get the same weights, so that their replicates vary together."""

    def __init__(self, count: int, rng: np.random.Generator, kept: Float[np.ndarray, " k"]) -> None:
        """The replicates are expected to show the share `kept` of each variance."""
        self.rows = self.terms = count
        self._rng, self._start, self._kept = rng, rng.bit_generator.state, kept

    def factor(self, fit: QuantileFit) -> Matrix:
        self._rng.bit_generator.state = self._start
        draws = replicated(fit.table, fit.fit, fit.noise, self.rows, self._rng)
        is_found = ~np.isnan(draws[:, :1])
        deviations = np.where(is_found, draws - np.mean(draws, axis=0, where=is_found), 0)
        return deviations @ fit.design.to_users.T / np.sqrt((is_found.sum() - 1) * self._kept)

    def joint(self, factors: list[Matrix], taus: Float[np.ndarray, " quantiles"]) -> Matrix:
        return (whole := np.hstack(factors)).T @ whole


def no_density(taus: list[float]) -> str:
    at = ", ".join(f"{tau:g}" for tau in taus)
    return (
        f"y has many ties near the fit at τ = {at}, so it has no density there, and "
        "the standard errors are NaN. For counts or ratings, add uniform noise as wide as a step "
        "to y, or use debiased for the mean."
    )


def _interquartile_range(values: Rows, counts: Rows) -> float:
    """As NumPy finds it if each value is repeated so many times."""
    order = np.argsort(values)
    ends, places = np.cumsum(counts[order]), np.array([0.25, 0.75]) * (counts.sum() - 1)
    below, above = (
        values[order][np.searchsorted(ends[:-1], np.floor(places) + step, side="right")]
        for step in (0, 1)
    )
    low, high = below + places % 1 * (above - below)
    return float(high - low)


def replicated(
    table: Table, fit: Unpenalised, noise: Noise, count: int, rng: np.random.Generator
) -> Coefs:
    """The `fit` again, with an exponential weight for each observation or cluster; or NaN."""
    model = restarted(table, fit.tau, fit.columns, fit.sides)
    # The weights of so many replicates are held at once.
    most, parts = max(memory_budget() // (32 * len(noise.counts)), 2), []
    for size in map(len, np.array_split(range(count), -(-count // most))):
        weights = _drawn(noise, size, rng).astype(model.dtype)
        fits = fits_at(model, np.zeros(size), {"sample_weight": weights})
        parts.append(np.where(fits.is_found[:, None], fits.coefs, np.nan))
    solved = np.concatenate(parts)
    if lost := np.isnan(solved[:, 0]).sum():
        warn(f"{lost} of {count} replicates were lost to rounding error.")
    return solved


def _drawn(noise: Noise, size: int, rng: np.random.Generator) -> Weights:
    if noise.clusters is None:  # a sum of exponential weights has a gamma law
        return rng.standard_gamma(noise.counts, (size, len(noise.counts)))
    return rng.exponential(size=(size, noise.clusters.max() + 1))[:, noise.clusters] * noise.counts
