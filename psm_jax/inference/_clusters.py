"""Rows whose noise may be correlated within their groups."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs
from .._warnings import warn

FEW = 30


class Clusters(NamedTuple):
    numbers: Int[np.ndarray, " n"]
    size: int  # how many there are

    @classmethod
    def checked(cls, groups: _inputs.Data, is_used: Bool[np.ndarray, " n"]) -> Self:
        """The clusters of these `groups`. One counts only if it has a row that `is_used`."""
        numbers = _inputs.groups(groups, len(is_used))
        size = len(np.unique(numbers[is_used]))
        if size < 2:
            raise ValueError("groups has only one cluster of any weight, and a variance needs two.")
        if size < FEW:
            warn(
                f"groups has only {size} clusters. With fewer than about {FEW}, a cluster-robust "
                "variance is unreliable, and the intervals may be too short."
            )
        return cls(numbers, size)

    def variances(self, scores: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " k"]:
        """The variance of the sum of each column of `scores`, with the usual factor G / (G - 1)."""
        totals = np.array([np.bincount(self.numbers, column) for column in scores.T], ndmin=2)
        return np.sum(totals**2, axis=1)[: scores.shape[1]] * self.size / (self.size - 1)
