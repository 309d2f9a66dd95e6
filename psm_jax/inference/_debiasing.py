"""The debiased Dantzig selector."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._families.columns import ColumnFormulations, InverseModel
from .._families.gram import normalised_gram
from .._families.graph import Sample
from .._families.moments import centred, weighted_rows
from .._families.ridge import root_of_covariance
from .._families.statistical import Fit, host_centred
from .._inputs import Data
from .._models.clime import refuse_constant_columns
from .._models.dantzig import Dantzig
from .._solving.formulation import Detail, Live
from .._solving.model import Sizes
from .._solving.reader import read_on_host
from .._solving.solve import plain_call, solve, solve_on_host
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.host import is_traced
from ..selection._study import fits
from ._clusters import Clusters
from ._identification import listed, unidentified, warn_unidentified
from ._intervals import Intervals, student_intervals

ROOM = 1.2  # above a column's least feasible λ, where its variance is at its largest


class ChosenColumns(InverseModel):
    """CLIME's problems for some columns only."""

    X: Float[Array, "n d"]
    sample_weight: Float[Array, " n"]
    chosen: Int[Array, " k"]

    lanes = "k"

    def rank(self, sizes: Sizes) -> int:
        return min(sizes["n"], sizes["d"])

    def formulate(self, live: Live) -> ColumnFormulations:
        """A pivot on the rows of very wide data reads less than one on their covariance."""
        (n, d), weights = self.X.shape, self.sample_weight
        sample = Sample(self.X, weights, None)
        if d <= 3 * n:
            covariance, valid = sample.covariance()
            return self.inverting(covariance, self.chosen, None, valid, live, sample.contrast())
        root = weighted_rows(centred(self.X, weights)[0], weights / jnp.sum(weights))
        gram, (scale, _) = normalised_gram(root, 0 * weights, jnp.zeros_like(root[0]))
        return ColumnFormulations.of(
            gram, scale, self.chosen, None, jnp.array(True), live, sample.contrast()
        )


@documented
def debiased(
    X: Data,
    y: Data,
    level: float = 0.95,
    *,
    columns: Data = None,
    sigma: float | None = None,
    robust: bool = False,
    groups: Data = None,
    sample_weight: Data = None,
    weight_type: Literal["frequency", "precision"] | None = None,
    progress: bool | None = None,
) -> Intervals:
    """Confidence intervals and p-values for θ in y = θ₀ + Xθ + noise, with no tuning.

    On centred columns of unit variance, with S their covariance, the estimate of θⱼ is

        θ̂ⱼ + mᵀXᵀ(y - Xθ̂) / (n (Sm)ⱼ),   with the variance σ² mᵀSm / (n (Sm)ⱼ²),

    where m is CLIME's unsymmetrised column j at λ = √(log d / n), and θ̂ is least squares on the
    support that the extended BIC picks from the Dantzig path. With d < n/2, λ is 0 and θ̂ uses all
    columns, so this is ordinary least squares. Quantiles are Student's.

    The noise must be independent, with one variance, unless `robust` or `groups` is given. θ must
    be sparse: far fewer than n / log d large entries. A column that is an exact combination of
    others gets NaN, with a warning, since no data can tell their coefficients apart.

    Args:
        columns: Those to make inferences on, as positions, names or a mask. By default all. A
            number that is the position of one column and the name of another is refused.
        sigma: The noise level of a row of weight 1, if it is known. By default it comes from the
            residuals of θ̂.
        robust: Use a sandwich variance (HC1), which allows each row a noise level of its own.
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
    if is_traced(X, y, sample_weight):
        raise TypeError("debiased chooses a support on the host, so the data cannot be traced.")
    with _inputs.x64(_inputs.device_has_float64()):
        level = float(_inputs.fraction("level", level))
        if sigma is not None and not _inputs.scalar("sigma", sigma) > 0:
            raise ValueError("sigma must be positive.")
        if sigma is not None and (robust or groups is not None):
            raise TypeError(
                "sigma is one known noise level, so it cannot go with robust or groups."
            )
        given = Dantzig.checked(X, y, fit_intercept=True, sample_weight=sample_weight)
        are_counts = _inputs.are_counts(given.row_weights()[0], weight_type)
        given, mean_weight = given.counted(weight_type)
        (weights,), d, names = given.row_weights(), given.sizes["d"], given.feature_names
        _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
        clusters = None if groups is None else Clusters.checked(groups, weights > 0)
        chosen = _inputs.column_numbers("columns", columns, d, names)
        refuse_constant_columns(Sample(given.X, given.sample_weight, None), names)
        n, scale = float(weights.sum()), given.deviations()
        if n < 4:
            raise ValueError(f"debiased needs at least 4 rows, or that much weight, not {n:g}.")
        standardised = host_centred(np.asarray(given.X), weights) / scale
        model = given.replace(X=standardised, sample_weight=weights)
        is_tall = 2 * d < n
        with plain_call(Stops(None, progress=progress)):
            lam = 0.0 if is_tall else min(math.sqrt(math.log(d) / n), 0.5)
            chosen, directions = _directions(model, chosen, lam)
            start = model.least_squares(np.ones(d, bool)) if is_tall else _sparse_start(model, n)

    residuals, freedom = model.y - model.fitted(start), n - np.count_nonzero(start.coef) - 1
    noise = math.sqrt(weights @ residuals**2 / freedom) if sigma is None else float(sigma)
    noise /= 1 if sigma is None else math.sqrt(mean_weight)
    if not noise > 1e-12 * np.abs(model.y).max():
        raise ValueError("y is fitted exactly, so there is no noise to estimate. Pass sigma.")
    own = (directions * model.X.T[chosen]) @ weights
    coef, stderr = np.full((2, d), np.nan)
    coef[chosen] = start.coef[chosen] + directions @ (weights * residuals) / own
    degrees, scores = float(freedom) if sigma is None else np.inf, directions * residuals
    if clusters is not None:
        variances = clusters.variances((scores * weights).T) * (n - 1) / freedom
        degrees = clusters.size - 1
    elif robust:  # repeated rows have independent noise, where a precise row has only its own
        variances = scores**2 @ (weights if are_counts else weights**2) * n / freedom
    else:
        variances = noise**2 * directions**2 @ weights
    stderr[chosen] = np.sqrt(variances) / own
    return Intervals(
        **student_intervals(coef / scale, stderr / scale, level, degrees),
        level=level,
        sigma=noise * math.sqrt(mean_weight),
        feature_names=names,
    )


def _sparse_start(model: Dantzig, n: float) -> Fit:
    """Least squares on the best support. Inference fails beyond n / log d nonzeros, so no more."""
    most = max(1, int(n / max(math.log(model.sizes["d"]), 2)))
    path = solve(model, Stops(None, max_nonzeros=most))
    return model.best_refit([fit.coef != 0 for fit in fits(path, path.knots)])


def _directions(
    model: Dantzig, chosen: Int[np.ndarray, " chosen"], lam: float
) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, "k n"]]:
    """The chosen columns that are identified, and Xm for each.

    m is taken at λ, or for a column that cannot get there, a little above where it stopped.
    """
    (weights,), stops = model.row_weights(), Stops.checked(lam)
    columns = ChosenColumns(model.X, weights, chosen)  # type: ignore[arg-type]
    batch, history, capacity = solve_on_host(columns, (), stops)

    def inverse_columns(held: Float[Array, " chosen"]) -> Float[np.ndarray, "chosen d"]:
        at, lams = history._replace(bottom=held), stops.end[None]
        return np.asarray(read_on_host(batch, at, capacity, lams, Detail.SOLUTION).solution[0])

    short, names = np.asarray(history.end > stops.end), model.feature_names
    held = np.where(short, np.minimum(ROOM * history.end, (1 + history.end) / 2), history.bottom)
    # Both reads come before NumPy's products, whose idle threads spin on the cores for a while.
    found, at_ends = inverse_columns(held), inverse_columns(history.end) if short.any() else None  # type: ignore[arg-type]
    root = root_of_covariance(np.asarray(model.X), weights)
    suspects = []
    if at_ends is not None:  # the constraints that are tight where a column stops are in conflict
        gaps = at_ends[short] @ root.T @ root
        gaps[np.arange(len(gaps)), chosen[short]] -= 1
        is_tight = np.abs(gaps) > (1 - 1e-4) * np.asarray(history.end)[short, None]
        suspects = list(map(np.flatnonzero, is_tight))
    is_lost = unidentified(root, suspects, assumes_sparsity=lam > 0)[chosen]
    warn_unidentified(chosen[is_lost], names)
    if (short & ~is_lost).any():
        warn(
            f"{listed(chosen[short & ~is_lost], names)} are nearly combinations of others, so "
            "their intervals may be biased."
        )
    return chosen[~is_lost], found[~is_lost] @ np.asarray(model.X).T
