"""Which parts of the noise are independent, and how many of them carry each coefficient."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs
from .._inputs import WeightType

LEAST_ROWS = 2  # with fewer, a variance has less than one degree of freedom

Rows = Float[np.ndarray, " n"]
Columns = Float[np.ndarray, "n k"]


class Noise(NamedTuple):
    """Row i stands for `counts[i]` observations, each with `weights[i]` in the fit.

    Their variances are expected to be in proportion to 1 / `precisions[i]`.
    """

    counts: Rows
    weights: Rows
    precisions: Rows
    clusters: Int[np.ndarray, " n"] | None

    @classmethod
    def checked(cls, weights: Rows, weight_type: WeightType, groups: _inputs.Data) -> Self:
        clusters = None if groups is None else _inputs.groups(groups, len(weights))
        is_used, ones = weights > 0, np.ones_like(weights)
        if clusters is not None and np.ptp(clusters[is_used]) == 0:
            raise ValueError("groups has only one cluster of any weight, and a variance needs two.")
        if weight_type == "frequency":
            return cls(weights, ones, ones, clusters)
        weights = weights / weights[is_used].mean()
        return cls(
            1.0 * is_used, weights, weights if weight_type == "precision" else ones, clusters
        )

    def take(self, rows: Bool[np.ndarray, " n"]) -> "Noise":
        return Noise(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    @property
    def cluster_count(self) -> float:
        return np.inf if self.clusters is None else len(np.unique(self.clusters))

    def cluster_totals(self, values: Columns) -> Float[np.ndarray, "clusters k"]:
        assert self.clusters is not None
        totals = np.zeros((self.clusters.max() + 1, values.shape[1]))
        np.add.at(totals, self.clusters, values)
        return totals

    def variances(self, scores: Columns) -> Float[np.ndarray, " k"]:
        """Those of sums over the observations, each of which adds its row's `scores`."""
        if self.clusters is None:
            return self.counts @ scores**2
        return np.sum(self.cluster_totals(scores * self.counts[:, None]) ** 2, axis=0)

    def effective_rows(self, influence: Columns, tail: float = 1) -> Float[np.ndarray, " k"]:
        """Satterthwaite's count: (Σv)² / Σv², over the parts v of each estimate's variance.

        An estimate moves with each observation by its row's `influence`. Only the share `tail` of
        the rows counts. Those lie in a share of the clusters between that and all, so its root is
        taken.
        """
        each = influence**2 / self.precisions[:, None]
        each /= self.counts @ each
        rows = tail / (self.counts @ each**2)
        if self.clusters is None:
            return rows
        parts = self.cluster_totals(each * self.counts[:, None])
        return np.minimum(rows, np.sqrt(tail) / np.sum(parts**2, axis=0))

    def no_variance(self, columns: str) -> str:
        """The sentence that names some `columns` whose noise the fit absorbs."""
        units = "rows" if self.clusters is None else "clusters"
        return (
            f"{columns} rest on {units} whose noise the fit absorbs, as the only one of a dummy. "
            "No robust variance can be estimated for them, so it is NaN."
        )
