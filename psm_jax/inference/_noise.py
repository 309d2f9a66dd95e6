"""Which parts of the noise are independent, and how much of each a fit takes out.

HC2 and CR2 are Bell and McCaffrey's way to put that back.
If the noise has unit variance, the residuals have the covariance Q = I + Z diag(s) Zᵀ, with a Z of
few columns. A sandwich is then unbiased if each cluster's influence is first multiplied by the
inverse root of its own block of Q. A row with no cluster is a cluster of one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _inputs
from .._inputs import WeightType

LEAST_ROWS = 2  # with fewer, a variance has less than one degree of freedom

Rows = Float[np.ndarray, " n"]
Columns = Float[np.ndarray, "n k"]


ABSORBED = 5e-7  # a direction in which residuals keep less of the variance has lost it all
LEAST_SEEN = 0.25  # no variance is given if a smaller share of it lies in the other directions
WORK = 2**22  # the most multiplications that the exact degrees of freedom of one estimate may take

PerColumn = Float[np.ndarray, " k"]
PerCluster = Float[np.ndarray, "clusters k"]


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


class _Blocks(NamedTuple):
    """The blocks of Q for all clusters of one size. Each is I but along its `axes`."""

    rows: Int[np.ndarray, "clusters size"]
    axes: Float[np.ndarray, "clusters size rank"]
    kept: Float[np.ndarray, "clusters rank"]  # the eigenvalues there
    loadings: Float[np.ndarray, "clusters rank z"]  # Z along them

    @classmethod
    def of(cls, rows: np.ndarray, factor: Columns, signs: Float[np.ndarray, " z"]) -> Self:
        basis, loadings = np.eye(size := rows.shape[1])[None], factor[rows]
        if size > len(signs):
            basis, loadings = np.linalg.qr(loadings)
        changes, vectors = np.linalg.eigh(loadings * signs @ loadings.mT)
        return cls(rows, basis @ vectors, 1 + changes, vectors.mT @ loadings)

    def along(self, values: Columns) -> Float[np.ndarray, "clusters rank k"]:
        return self.axes.mT @ values[self.rows]


class Leverage(NamedTuple):
    """That of a weighted least-squares fit. Every row must have some weight."""

    blocks: list[_Blocks]
    factor: Columns  # Z
    signs: Float[np.ndarray, " z"]  # s
    levels: Rows  # a row's noise is so many times a unit noise
    repeats: Rows  # the independent copies of each row
    freedom: float  # the weighted sum of squared residuals that a row of precision 1 leads to

    @classmethod
    def of(cls, noise: Noise, fitted: Columns) -> Self:
        """The columns that were `fitted` are independent."""
        counts, weights, precisions, clusters = noise
        roots, ratios = np.sqrt(counts * weights)[:, None], weights / precisions
        # The hat matrix is UVᵀ.
        U = np.linalg.qr(fitted * roots)[0] / roots * np.sqrt(precisions)[:, None]
        factor, signs = U, -np.ones(U.shape[1])
        if np.ptp(ratios):  # Q is I - UVᵀ - VUᵀ + U(RᵀR)Uᵀ, and the square is completed
            V = U * ratios[:, None]
            R = np.asarray(np.linalg.qr(V * np.sqrt(counts)[:, None], mode="r"))
            span = V @ np.linalg.inv(R)
            factor, signs = np.hstack([span, U @ R.T - span]), np.append(signs, -signs)
        freedom = float(counts * ratios @ (1 - ratios * np.sum(U**2, axis=1)))
        if clusters is None:
            blocks = [_Blocks.of(np.arange(len(U))[:, None], factor, signs)]
            return cls(blocks, factor, signs, precisions**-0.5, counts, freedom)
        # The copies of a row are in one cluster, so only their sum matters.
        factor, levels = factor * np.sqrt(counts)[:, None], np.sqrt(counts / precisions)
        blocks = [_Blocks.of(rows, factor, signs) for rows in _members_by_size(clusters)]
        return cls(blocks, factor, signs, levels, np.ones_like(counts), freedom)

    def is_absorbed(self, influence: Columns) -> Bool[np.ndarray, " k"]:
        """Whether the residuals say next to nothing of the noise that each estimate rests on."""
        return self._share_seen(influence) < LEAST_SEEN

    def share_kept(self, influence: Columns) -> PerColumn:
        """What a plain sandwich is expected to find of each variance."""
        return self._share(influence, lambda kept: kept)

    def adjusted(self, influence: Columns) -> Columns:
        """The influence with which a sandwich is unbiased. It is NaN where none can be."""
        seen = self._share_seen(influence)
        result = influence * self.levels[:, None]
        for each in self.blocks:
            gains = (each.kept > ABSORBED) / np.sqrt(np.maximum(each.kept, ABSORBED))
            result[each.rows] += each.axes @ ((gains - 1)[..., None] * each.along(result))
        return result / self.levels[:, None] / np.sqrt(np.where(seen < LEAST_SEEN, np.nan, seen))

    def degrees(self, adjusted: Columns) -> PerColumn:
        """Satterthwaite's for each sandwich: (tr P)² / ΣP², with P the covariance of its terms."""
        moves, repeats = adjusted * self.levels[:, None], self._repeats_of_clusters
        lengths, diagonal = self._forms(moves, np.ones_like), self._forms(moves, lambda kept: kept)
        count, rank = len(repeats), len(self.signs)
        if count * rank * min(count, rank) <= WORK:
            parts = np.array_split(moves, moves.shape[1] * count * rank // WORK + 1, axis=1)
            squares = np.concatenate([self._squares_of_low_rank(part) for part in parts])
            squares += repeats @ (lengths * (2 * diagonal - lengths))
        else:
            squares = repeats @ (lengths * (lengths + self._excess_of_square(moves)))
        squares = np.maximum(squares, repeats @ diagonal**2)  # against cancellation
        return np.maximum((repeats @ diagonal) ** 2 / squares, 1)

    def _squares_of_low_rank(self, moves: Columns) -> PerColumn:
        """P is a diagonal matrix plus T diag(s) Tᵀ. This sums the squares of the latter."""
        T = np.concatenate([each.along(moves).mT @ each.loadings for each in self.blocks])
        T = np.ascontiguousarray(T.swapaxes(0, 1)) * np.sqrt(self._repeats_of_clusters)[:, None]
        if T.shape[1] < T.shape[2]:
            return np.sum((T * self.signs @ T.mT) ** 2, axis=(1, 2))
        return (T.mT @ T) ** 2 @ self.signs @ self.signs

    def _excess_of_square(self, moves: Columns) -> PerCluster:
        """gᵀ(Q² - I)g for each cluster's g. By Cauchy-Schwarz, ΣP² is at most Σ gᵀg gᵀQ²g."""
        signed = self.factor * self.signs
        middle = 2 * np.diag(self.signs) + signed.T * self.repeats @ signed

        def excess(each: _Blocks) -> PerCluster:
            along, rows = each.along(moves), each.loadings.reshape(-1, len(middle))
            block = (rows @ middle).reshape(each.loadings.shape) @ each.loadings.mT
            return np.sum(along * (block @ along), axis=1)

        return np.concatenate([excess(each) for each in self.blocks])

    def _share_seen(self, influence: Columns) -> PerColumn:
        return self._share(influence, lambda kept: 1.0 * (kept > ABSORBED))

    def _share(self, influence: Columns, function: Callable[..., np.ndarray]) -> PerColumn:
        moves = influence * self.levels[:, None]
        return self._repeats_of_clusters @ self._forms(moves, function) / (self.repeats @ moves**2)

    def _forms(self, moves: Columns, function: Callable[..., np.ndarray]) -> PerCluster:
        """gᵀf(B)g, for each cluster's moves g and block B. The `function` must take 1 to 1."""

        def form(each: _Blocks) -> PerCluster:
            changes = (function(each.kept) - 1)[..., None] * each.along(moves) ** 2
            return np.sum(moves[each.rows] ** 2, axis=1) + changes.sum(axis=1)

        return np.concatenate([form(each) for each in self.blocks])

    @property
    def _repeats_of_clusters(self) -> Float[np.ndarray, " clusters"]:
        return np.concatenate([self.repeats[each.rows[:, 0]] for each in self.blocks])


def _members_by_size(clusters: Int[np.ndarray, " n"]) -> Iterator[Int[np.ndarray, "some size"]]:
    order, sizes = np.argsort(clusters), np.bincount(clusters)
    firsts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[firsts[sizes == size, None] + np.arange(size)]
