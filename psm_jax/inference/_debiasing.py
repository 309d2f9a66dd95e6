"""The debiased Dantzig selector."""

import math
from typing import Literal, TypeVar

import jax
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
from .._solving.model import Model, Sizes
from .._solving.reader import read_on_host
from .._solving.solve import plain_call, solve, solve_on_host
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.host import is_traced
from ..selection._study import fits
from ._design import least_squares_influence
from ._identification import independent_columns, listed, unidentified, warn_unidentified
from ._intervals import Intervals, student_intervals
from ._noise import LEAST_ROWS, Noise

ROOM = 1.2  # above a column's least feasible λ, where its variance is at its largest
MAX_INFLATION = 1e12  # of a variance by the other columns, beyond which rounding has a say

AnyModel = TypeVar("AnyModel", bound=Model)
# The chosen columns that are identified, and Xm for each.
Directions = tuple[Int[np.ndarray, " k"], Float[np.ndarray, "k n"]]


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
    others gets NaN, with a warning, since no data can tell their coefficients apart. With `robust`
    or `groups`, a column with too few `effective_rows` gets a warning, and its variance is NaN if
    it cannot be estimated.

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
    with _inputs.x64(True):  # the host has float64, whatever the device has
        level = float(_inputs.fraction("level", level))
        if sigma is not None and not _inputs.scalar("sigma", sigma) > 0:
            raise ValueError("sigma must be positive.")
        given = Dantzig.checked(X, y, fit_intercept=True, sample_weight=sample_weight)
    is_robust = robust or groups is not None
    if sigma is not None and is_robust:
        raise TypeError("sigma is one known noise level, so it cannot go with robust or groups.")
    noise = Noise.checked(given.row_weights()[0], weight_type, groups)
    given, mean_weight = given.counted(weight_type)
    (weights,), d, names = given.row_weights(), given.sizes["d"], given.feature_names
    _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
    chosen = _inputs.column_numbers("columns", columns, d, names)
    refuse_constant_columns(Sample(given.X, given.sample_weight, None), names)
    n, scale = float(weights.sum()), given.deviations()
    if n < 4:
        raise ValueError(f"debiased needs at least 4 rows, or that much weight, not {n:g}.")
    standardised = host_centred(np.asarray(given.X), weights) / scale
    model = given.replace(X=standardised, sample_weight=weights)
    with _inputs.x64(_inputs.device_has_float64()), plain_call(Stops(None, progress=progress)):
        if 2 * d < n:
            chosen, directions = _exact_directions(model, chosen)
            start = model.least_squares(np.ones(d, bool))
        else:
            chosen, directions = _directions(model, chosen, min(math.sqrt(math.log(d) / n), 0.5))
            start = _sparse_start(model, n)

    residuals, freedom = model.y - model.fitted(start), n - np.count_nonzero(start.coef) - 1
    spread = math.sqrt(weights @ residuals**2 / freedom) if sigma is None else float(sigma)
    spread /= 1 if sigma is None else math.sqrt(mean_weight)
    if not spread > 1e-12 * np.abs(model.y).max():
        raise ValueError("y is fitted exactly, so there is no noise to estimate. Pass sigma.")
    influence = directions.T / ((directions * model.X.T[chosen]) @ weights)
    coef, stderr, rows = np.full((3, d), np.nan)
    coef[chosen] = start.coef[chosen] + (weights * residuals) @ influence
    rows[chosen], doubts = noise.effective_rows(influence), noise.doubts()
    degrees, scores = freedom if sigma is None else np.inf, influence * residuals[:, None]
    if noise.clusters is not None:
        totals, degrees = noise.cluster_totals(scores * weights[:, None]), noise.cluster_count - 1
        variances = np.sum(totals**2, axis=0) * (n - 1) / freedom
    elif robust:  # repeated rows have independent noise, where a precise row has only its own
        variances = (weights * noise.precisions) @ scores**2 * n / freedom
    else:
        variances = spread**2 * weights @ influence**2
    # One noise level for all is estimated from all rows, however few carry a coefficient.
    if is_robust and (is_few := rows[chosen] < LEAST_ROWS).any():
        fitted = np.column_stack([standardised[:, start.coef != 0], np.ones(len(weights))])
        variances[noise.is_inestimable(influence, fitted)] = np.nan
        doubts.append(noise.too_few(listed(chosen[is_few], names), bool(np.isnan(variances).any())))
    if doubts:
        warn(" ".join(doubts))
    stderr[chosen] = np.sqrt(variances)
    return Intervals(
        **student_intervals(coef / scale, stderr / scale, level, float(degrees)),
        effective_rows=rows,
        level=level,
        sigma=spread * math.sqrt(mean_weight),
        feature_names=names,
        _least_rows=LEAST_ROWS if is_robust else 0,
    )


def _for_the_device(model: AnyModel) -> AnyModel:
    dtype = _inputs.working_dtype()
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, model)


def _exact_directions(model: Dantzig, chosen: Int[np.ndarray, " chosen"]) -> Directions:
    """At λ = 0, CLIME's columns are those of S⁻¹."""
    X, (weights,), names = np.asarray(model.X), model.row_weights(), model.feature_names
    root = root_of_covariance(X, weights)
    is_lost, kept = unidentified(root, (), assumes_sparsity=False), independent_columns(root)
    warn_unidentified(chosen[is_lost[chosen]], names)
    chosen, shares = chosen[~is_lost[chosen]], weights / weights.sum()
    directions = least_squares_influence(X[:, kept], shares)[:, np.searchsorted(kept, chosen)].T
    _warn_nearly_unidentified(chosen[directions**2 @ shares > MAX_INFLATION], names)
    return chosen, directions


def _warn_nearly_unidentified(columns: Int[np.ndarray, " some"], names: _inputs.Names) -> None:
    if len(columns):
        warn(
            f"{listed(columns, names)} are nearly combinations of others, so their intervals may "
            "be biased."
        )


def _sparse_start(model: Dantzig, n: float) -> Fit:
    """Least squares on the best support. Inference fails beyond n / log d nonzeros, so no more."""
    most = max(1, int(n / max(math.log(model.sizes["d"]), 2)))
    path = solve(_for_the_device(model), Stops(None, max_nonzeros=most))
    return model.best_refit([fit.coef != 0 for fit in fits(path, path.knots)])


def _directions(model: Dantzig, chosen: Int[np.ndarray, " chosen"], lam: float) -> Directions:
    """m is taken at λ, or for a column that cannot get there, a little above where it stopped."""
    (weights,), stops = model.row_weights(), Stops.checked(lam)
    columns = ChosenColumns(model.X, weights, chosen)  # type: ignore[arg-type]
    batch, history, capacity = solve_on_host(_for_the_device(columns), (), stops)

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
    is_lost = unidentified(root, suspects, assumes_sparsity=True)[chosen]
    warn_unidentified(chosen[is_lost], names)
    _warn_nearly_unidentified(chosen[short & ~is_lost], names)
    return chosen[~is_lost], found[~is_lost] @ np.asarray(model.X).T
