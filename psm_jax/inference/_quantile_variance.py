"""The covariance of one quantile fit: by the sandwich, or by the bootstrap."""

import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ._bootstrap import replicated
from ._design import Design, Matrix, clipped, median
from ._noise import Noise, Rows
from ._unpenalised import Table, Unpenalised

NORMAL = statistics.NormalDist()
# A tail needs so many rows, and so many for each coefficient, before its quantile is near normal.
TAIL_ROWS, TAIL_ROWS_EACH = 10, 2
TIED_SHARE = 0.05  # a warning is given if a larger share of the rows, or of their pairs, is tied


class QuantileFit(NamedTuple):
    """The fit at one quantile. Each method gives a factor F of its covariance FᵀF."""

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

    def bootstrap(self, count: int, rng: np.random.Generator) -> Matrix:
        draws = replicated(self.table, self.fit, self.noise, count, rng) @ self.design.to_users.T
        inflation = 1 + 1 / (self.noise.cluster_count - 1) if self.noise.cluster_count else 1
        return (draws - draws.mean(axis=0)) * np.sqrt(inflation / (len(draws) - 1))

    def sandwich(self) -> Matrix:
        """Each row's score moves the fit by its row of X (XᵀFX)⁻¹, with F the densities there."""
        counts, bandwidth = self.noise.counts, self._bandwidth()
        kernel = np.exp(-((self.residuals / bandwidth) ** 2) / 2) / np.sqrt(2 * np.pi)
        influence = self.design.influence(counts * kernel / bandwidth)
        if self.noise.clusters is None:
            return influence * np.sqrt(self.tau * (1 - self.tau) * counts)[:, None]
        # A row's dual is its score: τ or τ - 1 times its count, unless it is fitted exactly.
        return self.noise.cluster_totals(influence * self.fit.duals[:, None])

    def _bandwidth(self) -> float:
        """Hall and Sheather's, in the units of the residuals."""
        tau, counts, z = self.tau, self.noise.counts, NORMAL.inv_cdf(self.tau)
        shape = 1.5 * NORMAL.pdf(z) ** 2 / (2 * z**2 + 1)
        half_width = (NORMAL.inv_cdf(0.975) ** 2 * shape / counts.sum()) ** (1 / 3)
        while not half_width < tau < 1 - half_width:
            half_width /= 2
        residuals = np.where(self.is_exact, 0, self.residuals)

        def deviation(values: Rows) -> float:
            centred = values - np.average(values, weights=counts)
            return float(np.sqrt(counts @ centred**2 / (counts.sum() - 1)))

        # If most residuals are tied, their quartiles say nothing of their spread.
        between = _interquartile_range(residuals, counts)
        spread = deviation(residuals if between else clipped(residuals, reach=10))
        spread = min(spread, between / 1.34) if between else spread
        return (NORMAL.inv_cdf(tau + half_width) - NORMAL.inv_cdf(tau - half_width)) * spread

    def doubts(self, y: Rows) -> list[str]:
        (n, parameters), tau, doubts = self.design.matrix.shape, self.tau, []
        tail = self.noise.counts.sum() * min(tau, 1 - tau)
        if tail < max(TAIL_ROWS, TAIL_ROWS_EACH * parameters):
            doubts.append(
                f"At τ = {tau:g} the tail has only about {tail:.0f} rows, for {parameters} "
                "coefficients, so the intervals may be too short. Use a less extreme quantile."
            )
        on_fit, ties = self.is_exact.sum() - parameters, np.unique(y, return_counts=True)[1]
        if on_fit > max(TIED_SHARE * n, 2) or ties @ (ties - 1) > TIED_SHARE * n * n:
            doubts.append(
                f"y has many ties: {len(ties)} distinct values in {n} rows. The intervals assume a "
                f"response with a density, so at τ = {tau:g} they may be far off."
            )
        return doubts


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
