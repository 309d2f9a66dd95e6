"""The debiased Dantzig selector."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .. import _inputs, _limits
from .._docstrings import documented
from .._families.graph import Sample
from .._families.statistical import Scale, host_centred
from .._inputs import Data
from .._models.clime import refuse_constant_columns
from .._models.dantzig import Dantzig
from .._solving.mapped_rules import Replicates
from .._warnings import warn
from .._xla.batched import Lane
from ._directions import Columns, Correction, corrections
from ._identification import listed
from ._intervals import Intervals, student_intervals
from ._mapping import inferred, shared_level
from ._noise import LEAST_ROWS, Noise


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
    it cannot be estimated. Under `jax.vmap`, the columns of all the replicates are one batch.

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
    options = _Debiaser(shared_level(level), robust or groups is not None)
    if sigma is not None and options.is_robust:
        raise TypeError("sigma is one known noise level, so it cannot go with robust or groups.")
    arguments = {"X": X, "y": y, "columns": columns, "sigma": sigma, "groups": groups}
    arguments |= {"sample_weight": sample_weight, "weight_type": weight_type}
    return inferred(
        "debiased", arguments, _RegressionData.of, options.solved, options.blank, progress
    )


class _RegressionData(NamedTuple):
    given: Dantzig  # its weights add up to its observations
    mean_weight: float  # by which they were divided for that
    noise: Noise
    chosen: Columns
    sigma: float | None

    @classmethod
    def of(cls, X: Data, y: Data, columns: Data, sigma: Data, **rows: Data) -> Self:
        if sigma is not None and not _inputs.scalar("sigma", sigma) > 0:
            raise ValueError("sigma must be positive.")
        given = Dantzig.checked(X, y, fit_intercept=True, sample_weight=rows["sample_weight"])
        noise = Noise.checked(given.row_weights()[0], rows["weight_type"], rows["groups"])
        (given, mean_weight), d = given.counted(rows["weight_type"]), given.sizes["d"]
        _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
        chosen = _inputs.column_numbers("columns", columns, d, given.feature_names)
        refuse_constant_columns(Sample(given.X, given.sample_weight, None), given.feature_names)
        if (n := given.row_weights()[0].sum()) < 4:
            raise ValueError(f"debiased needs at least 4 rows, or that much weight, not {n:g}.")
        return cls(given, float(mean_weight), noise, chosen, sigma)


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
        found = corrections(replicates, models, {lane: c.chosen for lane, c in checked.items()})
        return replicates.each(
            lambda i: self._intervals(checked[i], models[i], scales[i], found[i]), found
        )

    def blank(self, checked: _RegressionData) -> Intervals:
        return self._result(checked, np.full((3, checked.given.sizes["d"]), np.nan), 1, np.nan)

    def _intervals(
        self, checked: _RegressionData, model: Dantzig, scale: Scale, correction: Correction
    ) -> Intervals:
        (_, mean_weight, noise, _, sigma), (start, chosen, directions) = checked, correction
        X, (weights,), names = np.asarray(model.X), model.row_weights(), model.feature_names
        n = float(weights.sum())
        residuals, freedom = model.y - model.fitted(start), n - np.count_nonzero(start.coef) - 1
        if sigma is None:
            spread = math.sqrt(weights @ residuals**2 / freedom)
        else:
            spread = float(sigma) / math.sqrt(mean_weight)
        if not spread > 1e-12 * np.abs(model.y).max():
            raise ValueError("y is fitted exactly, so there is no noise to estimate. Pass sigma.")

        influence = directions.T / ((directions * X.T[chosen]) @ weights)
        coef, stderr, rows = numbers = np.full((3, len(scale)), np.nan)
        coef[chosen] = start.coef[chosen] + (weights * residuals) @ influence
        rows[chosen], doubts = noise.effective_rows(influence), noise.doubts()
        degrees, scores = freedom if sigma is None else np.inf, influence * residuals[:, None]
        if noise.clusters is not None:
            totals = noise.cluster_totals(scores * weights[:, None])
            degrees = noise.cluster_count - 1
            variances = np.sum(totals**2, axis=0) * (n - 1) / freedom
        elif self.is_robust:  # repeated rows have independent noise, and a precise row only its own
            variances = (weights * noise.precisions) @ scores**2 * n / freedom
        else:
            variances = spread**2 * weights @ influence**2
        # One noise level for all is estimated from all rows, however few carry a coefficient.
        if self.is_robust and (is_few := rows[chosen] < LEAST_ROWS).any():
            fitted = np.column_stack([X[:, start.coef != 0], np.ones(len(weights))])
            variances[noise.is_inestimable(influence, fitted)] = np.nan
            few = listed(chosen[is_few], names)
            doubts.append(noise.too_few(few, bool(np.isnan(variances).any())))
        if doubts:
            warn(" ".join(doubts))
        stderr[chosen] = np.sqrt(variances)
        numbers[:2] /= scale
        return self._result(checked, numbers, float(degrees), spread * math.sqrt(mean_weight))

    def _result(
        self,
        checked: _RegressionData,
        numbers: Float[np.ndarray, "3 d"],
        degrees: float,
        sigma: float,
    ) -> Intervals:
        coef, stderr, rows = numbers
        return Intervals(
            **student_intervals(coef, stderr, self.level, degrees),
            effective_rows=rows,
            level=self.level,
            sigma=sigma,
            feature_names=checked.given.feature_names,
            _least_rows=LEAST_ROWS if self.is_robust else 0,
        )
