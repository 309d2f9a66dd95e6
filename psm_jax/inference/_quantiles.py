"""Standard errors for quantile regression."""

import statistics
from typing import Literal

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._docstrings import documented
from .._families.statistical import host_centred
from .._inputs import Data
from .._models.quantile import Quantile
from .._simplex.status import Status
from .._solving.solve import plain_call, solve
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.host import is_traced
from ._bootstrap import replicated
from ._clusters import Clusters
from ._identification import independent_columns, unidentified, warn_unidentified
from ._intervals import student_intervals
from ._quantile_result import QuantileIntervals

NORMAL = statistics.NormalDist()
# A tail needs so many rows, and so many for each coefficient, before its quantile is near normal.
TAIL_ROWS, TAIL_ROWS_EACH = 10, 2
TIED_SHARE = 0.05  # a warning is given if a larger share of the rows, or of their pairs, is tied

Rows = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "rows columns"]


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
    replicates: int = 200,
    seed: _inputs.Seed = 0,
    progress: bool | None = None,
) -> QuantileIntervals:
    """Confidence intervals and p-values for the unpenalised quantile regression

        minimise Σ ρ(yᵢ - θ₀ - xᵢᵀθ),   ρ(r) = max(τr, (τ - 1)r).

    The noise may depend on the columns. Too few rows in a tail, too few clusters, or a response
    with many ties gets a warning. A column that is an exact combination of others gets NaN.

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
        replicates: How many the bootstrap solves.
        seed: For the bootstrap's weights.

    Returns:
        `QuantileIntervals`, with `coef`, `stderr`, `lower`, `upper` and `pvalues`, each of length d
        and with a leading axis for a list of quantiles. It reports the intercept too.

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
    with _inputs.x64(_inputs.device_has_float64()):
        given, taus = Quantile.checked(X, y), _inputs.fractions("quantile", quantile)
        level = float(_inputs.fraction("level", level))
        count = _inputs.count("replicates", replicates, 2)
        (n, d), names, rng = given.X.shape, given.feature_names, _inputs.generator(seed)
        clusters = None if groups is None else Clusters.checked(groups, np.ones(n, bool))
        chosen = _inputs.column_numbers("columns", columns, d, names)
        if n <= len(chosen) + 1:
            raise ValueError(
                f"An unpenalised fit of {len(chosen)} columns and an intercept needs more than "
                f"{n} rows. Pass columns=, such as those that a path has selected."
            )
        design, to_users = _design(given, chosen)
        origin = np.median(given.y)
        y, coefs, stderrs = np.asarray(given.y) - origin, [], []
        with plain_call(Stops(None, progress=progress)):
            for tau in taus.ravel().tolist():
                fit = solve(Quantile.checked(design, y, tau, lambda_max=0), Stops.checked(0))
                if int(fit.status) != Status.COMPLETE:
                    raise ValueError(f"The fit at τ = {tau:g} was not found: {fit!r}")
                coef = np.asarray(fit.coef(0.0))
                residuals = y - design @ coef
                _warn_of_tails_and_ties(tau, y, residuals, design.shape[1])
                if method == "bootstrap":
                    numbers = np.arange(n) if clusters is None else clusters.numbers
                    draws = replicated(fit, numbers, count, rng) @ to_users.T
                    variances = np.var(draws, axis=0, ddof=1) * (
                        1 + 1 / (clusters.size - 1) if clusters else 1
                    )
                else:
                    influence = _influence(design, residuals, tau) @ to_users.T
                    variances = tau * (1 - tau) * np.sum(influence**2, axis=0)
                    if clusters is not None:
                        # A row's dual is its score: τ or τ - 1, unless it is fitted exactly.
                        scores = np.asarray(fit.dual(0.0))
                        variances = clusters.variances(influence * scores[:, None])
                coefs.append(to_users @ coef + origin * (np.arange(d + 1) == d))
                stderrs.append(np.sqrt(variances))

    degrees = n - design.shape[1] if clusters is None else clusters.size - 1
    shape = *taus.shape, d + 1
    arrays = student_intervals(np.reshape(coefs, shape), np.reshape(stderrs, shape), level, degrees)
    intercept = {name: values[..., d][()] for name, values in arrays.items()}
    return QuantileIntervals(
        **{name: values[..., :d] for name, values in arrays.items()},
        level=level,
        sigma=None,
        feature_names=names,
        quantile=taus[()],
        method=method,
        intercept=intercept["coef"],
        intercept_stderr=intercept["stderr"],
        intercept_lower=intercept["lower"],
        intercept_upper=intercept["upper"],
        intercept_pvalue=intercept["pvalues"],
    )


def _design(given: Quantile, chosen: np.ndarray) -> tuple[Matrix, Matrix]:
    """Independent columns, centred and scaled, and then one of ones.

    Also the matrix that takes their coefficients to those of all the user's columns and then the
    intercept. Its row is NaN for one that is not fitted or not identified.
    """
    X, ones = np.asarray(given.X)[:, chosen], np.ones(len(given.X), given.dtype)
    centred = host_centred(X, ones)
    scale = np.where((spread := centred.std(axis=0)) > 0, spread, 1)
    standard = centred / scale
    kept = independent_columns(standard)
    is_lost = unidentified(standard, (), assumes_sparsity=False)
    warn_unidentified(chosen[is_lost], given.feature_names)
    to_users = np.full((given.sizes["d"] + 1, len(kept) + 1), np.nan)
    to_users[chosen[kept]] = np.eye(len(kept), len(kept) + 1) / scale[kept, None]
    to_users[chosen[is_lost]] = np.nan
    # If a combination of the columns is a constant, as full dummies are, so is the intercept lost.
    means = X.mean(axis=0)
    implied = means[kept] / scale[kept] @ np.linalg.lstsq(standard[:, kept], centred[:, is_lost])[0]
    if np.allclose(implied / scale[is_lost], means[is_lost] / scale[is_lost], atol=1e-4):
        to_users[-1] = np.append(-means[kept] / scale[kept], 1)
    return np.column_stack([standard[:, kept], ones]), to_users


def _influence(design: Matrix, residuals: Rows, tau: float) -> Matrix:
    """How far each row's score moves the fit: X (XᵀFX)⁻¹, with F the densities at the fit."""
    z = NORMAL.inv_cdf(tau)
    shape = 1.5 * NORMAL.pdf(z) ** 2 / (2 * z**2 + 1)
    half_width = (NORMAL.inv_cdf(0.975) ** 2 * shape / len(design)) ** (1 / 3)
    while not half_width < tau < 1 - half_width:
        half_width /= 2
    deviation, (low, high) = residuals.std(ddof=1), np.quantile(residuals, [0.25, 0.75])
    # If most residuals are tied, their quartiles say nothing of their spread.
    spread = min(deviation, (high - low) / 1.34) if high - low > 1e-9 * deviation else deviation
    bandwidth = (NORMAL.inv_cdf(tau + half_width) - NORMAL.inv_cdf(tau - half_width)) * spread
    densities = np.exp(-((residuals / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
    inverse = np.linalg.inv(np.linalg.qr(design * np.sqrt(densities)[:, None], mode="r"))
    return design @ inverse @ inverse.T


def _warn_of_tails_and_ties(tau: float, y: Rows, residuals: Rows, parameters: int) -> None:
    n, rounding = len(y), np.finfo(y.dtype).eps ** 0.75 * np.abs(y).max()
    if not np.abs(residuals).max() > rounding:
        raise ValueError("y is fitted exactly, so there is no noise to estimate.")
    if (tail := n * min(tau, 1 - tau)) < max(TAIL_ROWS, TAIL_ROWS_EACH * parameters):
        warn(
            f"At τ = {tau:g} the tail has only about {tail:.0f} rows, for {parameters} "
            "coefficients, so the intervals may be too short. Use a less extreme quantile."
        )
    on_fit = np.count_nonzero(np.abs(residuals) <= rounding) - parameters
    counts = np.unique(y, return_counts=True)[1]
    if on_fit > max(TIED_SHARE * n, 2) or counts @ (counts - 1) > TIED_SHARE * n * n:
        warn(
            f"y has many ties: {len(counts)} distinct values in {n} rows. The intervals assume a "
            f"response with a density, so at τ = {tau:g} they may be far off."
        )
