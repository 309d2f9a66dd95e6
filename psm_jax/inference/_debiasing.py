"""The debiased Dantzig selector."""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .. import _inputs, _limits
from .._docstrings import documented
from .._families.graph import Sample
from .._families.statistical import Scale, host_centred
from .._inputs import Data, WeightType
from .._models.clime import refuse_constant_columns
from .._models.dantzig import Dantzig
from .._solving.mapped_rules import Replicates
from .._warnings import warn
from .._xla.batched import Lane
from ._design import constant_column
from ._directions import Correction, corrections
from ._identification import listed
from ._intervals import Intervals, student_intervals
from ._inverse import Columns
from ._leverage import Leverage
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
