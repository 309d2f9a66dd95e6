"""Which parts of the noise are independent, and how many of them carry each coefficient."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs
from .._warnings import warn

FEW_CLUSTERS = 30
# A variance from fewer rows or clusters than this rejects over a tenth of true nulls at 5%.
LEAST_ROWS = 11
# No variance is given if the residuals keep less of it than this, or if one unit has nearly all.
LEAST_SEEN, ONE_UNIT = 0.25, 1.1
# Counts are implausible if even the rarest row is this common, or the typical one this common.
RAREST, TYPICAL = 10, 50

Rows = Float[np.ndarray, " n"]
Columns = Float[np.ndarray, "n k"]


class Noise(NamedTuple):
    """Row i stands for `counts[i]` observations, each with the weight `precisions[i]`."""

    counts: Rows
    precisions: Rows
    clusters: Int[np.ndarray, " n"] | None

    @classmethod
    def checked(cls, weights: Rows, weight_type: str | None, groups: _inputs.Data) -> Self:
        clusters = None if groups is None else _inputs.groups(groups, len(weights))
        is_used = weights > 0
        if clusters is not None and np.ptp(clusters[is_used]) == 0:
            raise ValueError("groups has only one cluster of any weight, and a variance needs two.")
        if not _inputs.are_counts(weights, weight_type):
            return cls(1.0 * is_used, weights / weights[is_used].mean(), clusters)
        least, typical = np.min(weights[is_used]), np.median(weights[is_used])
        if weight_type is None and (least >= RAREST or typical >= TYPICAL):
            warn(
                f"sample_weight holds whole numbers, so these {is_used.sum():,} rows count as "
                f"{weights.sum():,.0f} observations. For survey weights that makes the intervals "
                'far too short: pass weight_type="precision". If they are counts of repeated '
                'rows, pass weight_type="frequency".'
            )
        return cls(weights, np.ones_like(weights), clusters)

    def take(self, rows: Bool[np.ndarray, " n"]) -> "Noise":
        return Noise(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    @property
    def cluster_count(self) -> int:
        return 0 if self.clusters is None else len(np.unique(self.clusters[self.counts > 0]))

    def doubts(self) -> list[str]:
        if not 0 < self.cluster_count < FEW_CLUSTERS:
            return []
        return [
            f"groups has only {self.cluster_count} clusters. With fewer than about {FEW_CLUSTERS}, "
            "a cluster-robust variance is unreliable, and the intervals may be too short."
        ]

    def cluster_totals(self, values: Columns) -> Float[np.ndarray, "clusters k"]:
        """Their products with themselves give a covariance, with the usual factor G / (G - 1)."""
        return self._summed(values) * np.sqrt(self.cluster_count / (self.cluster_count - 1))

    def effective_rows(self, influence: Columns, tail: float = 1) -> Float[np.ndarray, " k"]:
        """Satterthwaite's count: (Σv)² / Σv², over the parts v of each estimate's variance.

        An estimate moves with each observation by its row's `influence` times its precision. Only
        the share `tail` of the rows counts. Those lie in a share of the clusters between that and
        all, so its root is taken.
        """
        each = (influence * self.precisions[:, None]) ** 2
        each /= self.counts @ each
        rows = tail / (self.counts @ each**2)
        if self.clusters is None:
            return rows
        parts = self._summed(each * self.counts[:, None])
        return np.minimum(rows, np.sqrt(tail) / np.sum(parts**2, axis=0))

    def is_inestimable(self, influence: Columns, fitted: Columns) -> Bool[np.ndarray, " k"]:
        """Whether a fit on the columns `fitted` absorbs the noise that each estimate rests on.

        It does so for the only row of a dummy, or for its only cluster.
        """
        units = self.effective_rows(influence)
        result, few = units < ONE_UNIT, np.flatnonzero(units < LEAST_ROWS)
        if not len(few):
            return result
        from scipy.linalg import orth  # it is slow to import

        roots = np.sqrt(self.counts * self.precisions)[:, None]
        basis, moves = orth(fitted * roots), influence[:, few] * roots
        if self.clusters is None:
            absorbed = np.sum(basis**2, axis=1) / np.maximum(self.counts, 1) @ moves**2
        else:
            order = np.argsort(self.clusters)
            members = np.split(order, np.flatnonzero(np.diff(self.clusters[order])) + 1)
            absorbed = sum(np.sum((basis[rows].T @ moves[rows]) ** 2, axis=0) for rows in members)
        result[few] |= absorbed > (1 - LEAST_SEEN) * np.sum(moves**2, axis=0)
        return result

    def too_few(self, columns: str, has_nan: bool, where: str = "") -> str:
        """The sentences that name some `columns` with too few effective rows."""
        units = "rows" if self.clusters is None else "rows or clusters"
        return (
            f"{columns} rest on fewer than {LEAST_ROWS} effective {units}{where}, so their "
            "intervals may be far too short: see effective_rows."
            + " Where no variance can be estimated, it is NaN."
            * has_nan
        )

    def _summed(self, values: Columns) -> Float[np.ndarray, "clusters k"]:
        assert self.clusters is not None
        totals = np.zeros((self.clusters.max() + 1, values.shape[1]))
        np.add.at(totals, self.clusters, values)
        return totals
