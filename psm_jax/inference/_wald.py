"""A test of several contrasts at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class WaldTest(NamedTuple):
    """The result of `QuantileIntervals.equal_slopes`.

    Attributes:
        statistic: Wald's, which is about χ². Divided by `df`, it is the F of quantreg's `anova`.
        df: The number of differences that were tested.
        pvalue: From an F law, which allows for the error in the covariance.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X, y = rng.standard_normal((60, 2)), rng.standard_normal(60)
        >>> psm_jax.inference.quantile_intervals(X, y, [0.3, 0.7]).equal_slopes().df
        2
    """

    statistic: float
    df: int
    pvalue: float


def wald_test(
    contrasts: Float[np.ndarray, " df"],
    covariance: Float[np.ndarray, "df df"],
    terms: float,
    degrees: float,
) -> WaldTest:
    """The `covariance` is a sum of so many independent `terms`, and each entry has `degrees`."""
    from scipy import special  # it is slow to import

    df, sizes = len(contrasts), np.sqrt(np.diagonal(covariance))
    if terms <= df:
        raise ValueError(
            f"A test of {df} differences needs more than {terms:g} clusters or bootstrap "
            "replicates. Test fewer columns or quantiles."
        )
    if not np.isfinite(covariance).all():
        return WaldTest(np.nan, df, np.nan)
    scaled = contrasts / sizes
    statistic = float(scaled @ np.linalg.lstsq(covariance / np.outer(sizes, sizes), scaled)[0])
    # Hotelling's factor undoes what inverting a noisy covariance adds.
    ratio = statistic / df * (1 - df / terms) / (1 - 1 / terms)
    return WaldTest(statistic, df, float(special.fdtrc(df, min(degrees, terms - df), ratio)))
