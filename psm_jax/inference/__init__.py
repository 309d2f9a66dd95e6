"""Confidence intervals and p-values, also with more columns than rows. They run on the host."""

from ._debiasing import debiased
from ._intervals import Intervals

__all__ = ["Intervals", "debiased"]

Intervals.__module__ = __name__  # so that a pickle names nothing private
