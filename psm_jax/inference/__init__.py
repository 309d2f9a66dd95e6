"""Confidence intervals, p-values and conformal cutoffs. The first two go under `vmap`."""

from ._conformal import conformal_cutoffs
from ._debiasing import debiased
from ._intervals import Intervals
from ._quantile_result import QuantileIntervals
from ._quantiles import quantile_intervals

__all__ = ["Intervals", "QuantileIntervals", "conformal_cutoffs", "debiased", "quantile_intervals"]

Intervals.__module__ = QuantileIntervals.__module__ = __name__  # so a pickle names nothing private
