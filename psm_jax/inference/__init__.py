"""Confidence intervals, p-values and conformal cutoffs. The first two go under `vmap`."""

from ._conformal import conformal_cutoffs
from ._debiasing import debiased
from ._edges import EdgeTests, edge_tests
from ._intervals import Intervals, WaldTest
from ._quantile_result import QuantileIntervals
from ._quantiles import quantile_intervals

__all__ = [
    "EdgeTests",
    "Intervals",
    "QuantileIntervals",
    "WaldTest",
    "conformal_cutoffs",
    "debiased",
    "edge_tests",
    "quantile_intervals",
]

for _result in (EdgeTests, Intervals, QuantileIntervals, WaldTest):
    _result.__module__ = __name__  # so that a pickle names nothing private
