"""Standard errors for quantile regression."""

import statistics
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data
from .._models.quantile import Quantile
from .._paths.linear import LinearPath
from .._solving.solve import plain_call
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.host import is_traced
from ._bootstrap import replicated
from ._design import Design, Matrix, clipped
from ._identification import listed
from ._intervals import student_intervals
from ._noise import LEAST_ROWS, Noise, Rows
from ._quantile_result import QuantileIntervals
from ._unpenalised import unpenalised_fit

NORMAL = statistics.NormalDist()
# A tail needs so many rows, and so many for each coefficient, before its quantile is near normal.
TAIL_ROWS, TAIL_ROWS_EACH = 10, 2
TIED_SHARE = 0.05  # a warning is given if a larger share of the rows, or of their pairs, is tied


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
    weight_type: Literal["frequency", "precision"] | None = None,
    replicates: int = 200,
    seed: _inputs.Seed = 0,
    progress: bool | None = None,
) -> QuantileIntervals:
    """Confidence intervals and p-values for the unpenalised quantile regression

        minimise Σ wᵢ ρ(yᵢ - θ₀ - xᵢᵀθ),   ρ(r) = max(τr, (τ - 1)r).

    The noise may depend on the columns. Too few clusters, a response with many ties, or a
    coefficient with too few `effective_rows` gets a warning. A column that is an exact combination
    of others gets NaN, and so does a variance that cannot be estimated.

    Args:
        quantile: τ, or a list of them.
        method: "sandwich" is Powell's kernel estimate with the Hall-Sheather bandwidth, as in
            quantreg's `summary(se = "ker")`. "bootstrap" solves the fit again under exponential
            row weights, and takes the standard deviation of those replicates.
        groups: A label for each row. Either method is then robust to any correlation of the noise
            within a group.
        columns: Those to fit, as positions, names, a mask, or what `path.selected` returns. By
            default all. **Selection is not accounted for**: if the same y chose the columns, the
            p-values are too small.
        weight_type: "frequency" if a weight counts repeated rows, or "precision" if the scale of
            the weights does not matter, as for survey weights and quantreg's `weights`. By default
            whole numbers are frequencies, and others are precisions.
        replicates: How many the bootstrap solves.
        seed: For the bootstrap's weights.

    Returns:
        `QuantileIntervals`, with `coef`, `stderr`, `lower`, `upper` and `pvalues`, each of length d
        and with a leading axis for a list of quantiles. It reports the intercept too, and the
        `covariance` of `coef`.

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
    if is_traced(X, y, quantile):
        raise TypeError("quantile_intervals runs on the host, so the data cannot be traced.")
    if method not in ("sandwich", "bootstrap"):
        raise ValueError(f'method must be "sandwich" or "bootstrap", not {method!r}.')
    with _inputs.x64(True):  # the host has float64, whatever the device has
        given = Quantile.checked(X, y, sample_weight=sample_weight)
        taus, level = _inputs.fractions("quantile", quantile), _inputs.fraction("level", level)
    count, rng = _inputs.count("replicates", replicates, 2), _inputs.generator(seed)
    (weights,), d, names = given.row_weights(), given.sizes["d"], given.feature_names
    noise, is_used = Noise.checked(weights, weight_type, groups), weights > 0
    chosen, noise = _inputs.column_numbers("columns", columns, d, names), noise.take(is_used)
    if min(is_used.sum(), noise.counts.sum()) <= len(chosen) + 1:
        raise ValueError(
            f"An unpenalised fit of {len(chosen)} columns and an intercept needs more than "
            f"{min(is_used.sum(), noise.counts.sum()):g} rows. Pass columns=, such as those that "
            "a path has selected."
        )
    design, y = Design.of(np.asarray(given.X)[is_used], chosen, names), np.asarray(given.y)[is_used]
    design = design if _inputs.device_has_float64() else design.orthogonal()
    # Rows of the same size in their noise would have these influences, at every quantile.
    influence = design.influence(noise.counts * noise.precisions)
    is_lost = noise.is_inestimable(influence, design.matrix)

    # A weight in the loss is the same as a factor of its row.
    origin, doubts, found = np.median(y), noise.doubts(), []
    scaled = design._replace(matrix=design.matrix * noise.precisions[:, None])
    with _inputs.x64(_inputs.device_has_float64()), plain_call(Stops(None, progress=progress)):
        for tau in taus.ravel().tolist():
            fit = _Fit.of(scaled, (y - origin) * noise.precisions, noise, tau)
            doubts += fit.doubts(y)
            factor = fit.sandwich() if method == "sandwich" else fit.bootstrap(count, rng)
            factor[:, is_lost] = np.nan
            rows = noise.effective_rows(influence, tail=2 * min(tau, 1 - tau))
            found.append((design.to_users @ fit.coef, factor.T @ factor, rows))
    coefs, covariances, rows = (np.reshape(a, taus.shape + a[0].shape) for a in zip(*found))  # noqa: B905
    coefs[..., -1] += origin

    is_few = np.atleast_2d(rows < LEAST_ROWS)
    if is_few.any():
        at = ", ".join(f"{tau:g}" for tau in taus.ravel()[is_few.any(axis=1)])
        few = listed(chosen[is_few[:, :-1].any(axis=0)], names, bool(is_few[:, -1].any()))
        doubts.append(noise.too_few(few, bool(is_lost.any()), f" at τ = {at}"))
    if doubts:
        warn(" ".join(doubts))

    degrees = (noise.cluster_count or noise.counts.sum() - design.matrix.shape[1] + 1) - 1
    stderrs = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    arrays = student_intervals(coefs, stderrs, float(level), degrees) | {"effective_rows": rows}

    def for_all_columns(values: Float[np.ndarray, "*taus k+1"]) -> Float[np.ndarray, "*taus d"]:
        result = np.full((*taus.shape, d), np.nan)
        result[..., chosen] = values[..., :-1]
        return result

    intercept = {name: values[..., -1][()] for name, values in arrays.items()}
    return QuantileIntervals(
        **{name: for_all_columns(values) for name, values in arrays.items()},
        level=float(level),
        sigma=None,
        feature_names=names,
        quantile=taus[()],
        method=method,
        intercept=intercept["coef"],
        intercept_stderr=intercept["stderr"],
        intercept_lower=intercept["lower"],
        intercept_upper=intercept["upper"],
        intercept_pvalue=intercept["pvalues"],
        intercept_effective_rows=intercept["effective_rows"],
        _least_rows=LEAST_ROWS,
        _covariance=(chosen, covariances[..., :-1, :-1]),
    )


class _Fit(NamedTuple):
    """The fit at one quantile. Each method gives a factor F of its covariance FᵀF."""

    design: Design
    noise: Noise
    tau: float
    path: LinearPath
    coef: Float[np.ndarray, " columns"]
    residuals: Rows
    is_exact: Bool[np.ndarray, " n"]  # whether the fit passes through the row

    @classmethod
    def of(cls, design: Design, y: Rows, noise: Noise, tau: float) -> "_Fit":
        X, counts = design.matrix, None if np.all(noise.counts == 1) else noise.counts
        path = unpenalised_fit(X, y, tau, counts)
        coef = np.asarray(path.coef(0.0), float)
        rounding = np.finfo(path._model.dtype).eps ** 0.75 * (np.abs(y) + np.abs(X) @ np.abs(coef))
        residuals = y - X @ coef
        is_exact = np.abs(residuals) <= np.maximum(rounding, np.median(rounding))
        if is_exact.all():
            raise ValueError("y is fitted exactly, so there is no noise to estimate.")
        return cls(design, noise, tau, path, coef, residuals, is_exact)

    def bootstrap(self, count: int, rng: np.random.Generator) -> Matrix:
        draws = replicated(self.path, self.noise, count, rng) @ self.design.to_users.T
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
        return self.noise.cluster_totals(influence * np.asarray(self.path.dual(0.0))[:, None])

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
