"""The covariance of quantile fits. The sandwich and the bootstrap each give a factor F of FᵀF."""

import math
import statistics
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._notices import warn
from .._solving.optima import fits_at
from .._xla.cores import memory_budget
from ._design import Design, Matrix, clipped, median
from ._noise import Leverage, Noise, Rows
from ._unpenalised import Table, Unpenalised, restarted

NORMAL = statistics.NormalDist()
# The estimate wanders over some √n rows. It is not near normal if more than this share of their
# pairs have one y, or if the fit passes through more than so many rows for each coefficient.
TIED_PAIRS, ON_THE_FIT = 0.4, 4

Weights = Float[np.ndarray, "replicates n"]
Coefs = Float[np.ndarray, "replicates d"]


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
