"""Which edges of a graph are real, and which differ between two samples."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .. import _display, _inputs, _limits
from .._docstrings import documented
from .._inputs import Data
from .._models.clime import refuse_constant_columns
from .._models.graph import Sample
from .._models.statistical import host_centred
from .._paths.matrix import Edge, edges_of
from .._solving.replicates import Mappable, Replicates, inferred, shared_level
from .._xla.cores import memory_budget
from .._xla.host import Lane, Shape, lane_of, numpy_for, stacked
from ._intervals import adjusted, student_intervals
from ._inverse import ChosenColumns, Inverse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Matrix = Float[np.ndarray, "d d"]

# The d × d matrices, or the copies of its rows, that one graph takes while it is solved.
COPIES = 16

Table = Float[np.ndarray, "n d"]


class EdgeTests(Mappable):
    """An interval and a p-value for each entry of a precision matrix Ω, or of Ω_Y - Ω_X.

    Each array is a symmetric d × d matrix, in the units of the data. An entry of Ω is **negative**
    where two variables rise together, given all the others. Under `jax.vmap` the axes of the batch
    come first, and `results[i]` is what a single call gives.

    Attributes:
        coef: The debiased estimates. They are not sparse.
        stderr: Their standard errors.
        lower: The lower end of each entry's own confidence interval.
        upper: Its upper end.
        pvalues: Two-sided, for an entry of zero, and not adjusted.
        level: The confidence level.
        feature_names: The columns of the data, if they came in a frame.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> X[:, 1] += X[:, 0]
        >>> result = psm_jax.inference.edge_tests(X)
        >>> bool(result.upper[0, 1] < 0)
        True
    """

    _: dataclasses.KW_ONLY
    coef: Matrix
    stderr: Matrix
    lower: Matrix
    upper: Matrix
    pvalues: Matrix
    level: float = eqx.field(static=True)
    feature_names: tuple[str | int, ...] | None = eqx.field(static=True)

    @property
    def _batch_shape(self) -> Shape:
        return self.coef.shape[:-2]

    def _as_one(self) -> Self:
        return self

    @documented
    def adjusted_pvalues(self, method: Literal["holm", "bh"] = "holm") -> Matrix:
        """p-values that are adjusted for testing all the pairs.

        Args:
            method: "holm" bounds the chance of any false edge. "bh", Benjamini and Hochberg's,
                bounds the false discovery rate.

        Returns:
            A symmetric matrix, with NaN on the diagonal.
        """
        xp, d = numpy_for(self), self.coef.shape[-1]
        pairs, places = np.triu_indices(d, 1), np.full((d, d), -1)
        places[pairs] = places.T[pairs] = np.arange(len(pairs[0]))
        found = adjusted(self.pvalues[..., *pairs], method)[..., places]
        return xp.where(np.broadcast_to(places < 0, found.shape), np.nan, found)

    @documented
    def edges(self, fdr: float = 0.05) -> list[Edge]:
        """The edges that Benjamini and Hochberg's rule finds.

        Args:
            fdr: The false discovery rate: the expected share of false ones among these edges.

        Returns:
            Named tuples of `source`, `target` and a signed `weight`, with the largest first.
        """
        return edges_of(self._found(fdr), self.feature_names)

    @documented
    def plot(self, ax: "Axes | None" = None, *, fdr: float = 0.05) -> "Axes":
        """Draw the `edges` as a matrix. It needs matplotlib.

        Args:
            fdr: The false discovery rate.

        Returns:
            The `Axes`.
        """
        from .._display import drawing

        found, title = self._found(fdr), f"Edges at a false discovery rate of {100 * fdr:g}%"
        return drawing.heat_map(ax, found, np.abs(found).max() or 1, self.feature_names, title)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each pair, with the strongest evidence first.

        Returns:
            The columns `source` and `target`, as `networkx.from_pandas_edgelist` expects; `coef`,
            `stderr`, `lower`, `upper` and `pvalue`; and the adjusted p-values `holm` and `bh`.
        """
        return _display.frame(self._columns())

    def _found(self, fdr: float) -> Matrix:
        self._require_one()
        with _inputs.x64(True):
            fdr = float(_inputs.fraction("fdr", fdr))
        return np.where(self.adjusted_pvalues("bh") <= fdr, self.coef, 0)

    def _columns(self) -> _display.Columns:
        self._require_one()
        d = len(self.coef)
        pairs = np.array(np.triu_indices(d, 1))
        pairs = pairs[:, np.argsort(-np.abs(self.coef / self.stderr)[*pairs], kind="stable")]
        names = np.array(_inputs.labels_of(range(d), self.feature_names), object)
        arrays = {name: getattr(self, name) for name in ("coef", "stderr", "lower", "upper")}
        arrays |= {"pvalue": self.pvalues, "holm": self.adjusted_pvalues("holm")}
        arrays["bh"] = self.adjusted_pvalues("bh")
        ends = {"source": names[pairs[0]].tolist(), "target": names[pairs[1]].tolist()}
        return ends | {name: array[*pairs] for name, array in arrays.items()}

    def _repr_html_(self) -> str:
        has_names = len(set(self.feature_names or ())) == len(self.feature_names or ())
        return _display.html_table(
            repr(self), {} if self._summary() or not has_names else self._columns()
        )

    def __repr__(self) -> str:
        return self._summary() or (
            f"EdgeTests({len(self.coef)} variables, {np.count_nonzero(self._found(0.05)) // 2} "
            "edges at a false discovery rate of 5%)"
        )


@documented
def edge_tests(
    X: Data,
    Y: Data = None,
    *,
    level: float = 0.95,
    permutations: int = 100,
    seed: _inputs.Seed = 0,
    progress: bool | None = None,
) -> EdgeTests:
    """Intervals and p-values for the entries of a precision matrix Ω, or of Ω_Y - Ω_X.

    On standardised columns, with S their covariance, the estimate of Ω is

        Θ + Θᵀ - ΘᵀSΘ,

    where Θ is CLIME's unsymmetrised estimate at λ / (1 - λ) = √(2 log d / n), with its columns
    scaled so that SΘ has ones on its diagonal. Ω must be sparse. The variances are those of an
    elliptical law with the data's kurtosis.

    For one sample, the estimates are taken to be normal. For two, their difference over its
    standard error is compared with those of all pairs after the centred rows have been dealt out to
    the samples at random, so the p-values hold without normal data. A column that is an exact
    combination of others gets NaN, with a warning.

    Args:
        X: The rows of a sample.
        Y: Those of a second, with the same d columns.
        permutations: How often the rows of two samples are dealt out. No adjusted p-value can be
            much less than one over this.
        seed: What deals them out.

    Returns:
        `EdgeTests`, with d × d `coef`, `stderr`, `lower`, `upper` and `pvalues`, and `edges(fdr)`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> X[:, 1] += X[:, 0]
        >>> [edge[:2] for edge in psm_jax.inference.edge_tests(X).edges(fdr=0.01)]
        [(0, 1)]

    References:
        Janková and van de Geer, "Honest Confidence Regions and Optimality in High-Dimensional
        Precision Matrix Estimation" (2017).
    """
    count = _inputs.count("permutations", permutations, most=_limits.MAX_REPLICATES)
    options, arguments = _Tester(shared_level(level), count), {"X": X, "Y": Y, "seed": seed}
    return inferred("edge_tests", arguments, _Samples.of, options.solved, options.blank, progress)


class _Samples(NamedTuple):
    tables: list[Table]  # centred
    names: _inputs.Names
    seed: _inputs.Seed

    @classmethod
    def of(cls, X: Data, Y: Data, seed: Any) -> Self:
        tables, names = [], _inputs.column_names(X)
        for name, given in {"X": X, "Y": Y}.items() if Y is not None else [("X", X)]:
            rows = _inputs.matrix(name, given)
            _limits.refuse_above(rows.shape[1], _limits.MAX_TESTED, "columns", "Use fewer columns.")
            if len(rows) < 4 or rows.shape[1] < 2:
                raise ValueError(
                    f"{name} needs at least 4 rows and 2 columns, but its shape is {rows.shape}."
                )
            refuse_constant_columns(Sample(rows, None, None), _inputs.column_names(given), name)
            tables.append(host_centred(np.asarray(rows), np.ones(len(rows))))
        if len(sizes := {table.shape[1] for table in tables}) > 1:
            raise ValueError(f"X and Y must have the same columns, but have {sorted(sizes)}.")
        return cls(tables, _inputs.same_columns("X", names, "Y", _inputs.column_names(Y)), seed)


class _Graph(NamedTuple):
    """An estimate of a precision matrix or of a difference, and the variances of its entries."""

    coef: Matrix
    variances: Matrix

    def since(self, other: "_Graph") -> "_Graph":
        return _Graph(self.coef - other.coef, self.variances + other.variances)

    def sizes(self) -> Matrix:
        return np.abs(self.coef) / np.sqrt(self.variances)


class _Tester(NamedTuple):
    """What all replicates share."""

    level: float
    permutations: int

    def solved(
        self, replicates: Replicates, checked: dict[Lane, _Samples]
    ) -> dict[Lane, EdgeTests]:
        names = next((each.names for each in checked.values()), None)
        by_sample = zip(*(each.tables for each in checked.values()), strict=True)
        graphs = [_graphs(list(tables), names, checks=True) for tables in by_sample]
        found = dict(zip(checked, zip(*graphs, strict=True), strict=True))
        return replicates.each(lambda lane: self._tested(checked[lane], *found[lane]), checked)

    def blank(self, checked: _Samples) -> EdgeTests:
        blank = np.full(2 * checked.tables[0].shape[1:], np.nan)
        return self._tested(checked, _Graph(blank, blank))

    def _tested(self, checked: _Samples, first: _Graph, second: _Graph | None = None) -> EdgeTests:
        graph = first if second is None else second.since(first)
        coef, stderr = graph.coef, np.sqrt(graph.variances)
        if second is None:
            arrays = student_intervals(coef, stderr, self.level, np.array(np.inf))
        else:
            pvalues, reach = self._calibrated(checked, graph.sizes())
            arrays = {"coef": coef, "stderr": stderr, "pvalues": pvalues}
            arrays |= {"lower": coef - reach * stderr, "upper": coef + reach * stderr}
        return EdgeTests(**arrays, level=self.level, feature_names=checked.names)

    def _calibrated(self, checked: _Samples, sizes: Matrix) -> tuple[Matrix, float]:
        """The p-value of each of the `sizes`, and the least size that the level rejects."""
        is_tested = np.triu(~np.isnan(sizes), 1)
        points = np.union1d(sizes[~np.isnan(sizes)], [*np.geomspace(0.01, 1000, 4000), np.inf])
        counts = np.zeros(len(points) + 1)
        for graph in _permuted(checked, self.permutations):
            # A graph that has no estimate must not count against the null hypothesis.
            nulls = np.sort(np.nan_to_num(graph.sizes()[is_tested], nan=np.finfo(float).max))
            counts += np.bincount(np.searchsorted(points, nulls, "right"), minlength=len(counts))
        tails = (1 + counts.sum() - np.cumsum(counts)) / (1 + counts.sum())
        pvalues = np.where(np.isnan(sizes), np.nan, tails[np.searchsorted(points, sizes)])
        return pvalues, float(np.min(points, where=tails[:-1] <= 1 - self.level, initial=np.inf))


def _permuted(checked: _Samples, count: int) -> Iterator[_Graph]:
    """The differences between samples of the same sizes that were dealt from all rows."""
    rows, rng = np.vstack(checked.tables), _inputs.generator(checked.seed)
    most = max(memory_budget() // (8 * COPIES * rows.shape[1] * max(rows.shape)), 1)
    for part in np.array_split(range(count), -(-count // most)):
        dealt = (np.split(rng.permutation(rows), [len(checked.tables[0])]) for _ in part)
        firsts, seconds = (_graphs(list(tables)) for tables in zip(*dealt, strict=True))
        yield from map(_Graph.since, seconds, firsts)


def _graphs(tables: list[Table], names: _inputs.Names = None, checks: bool = False) -> list[_Graph]:
    """One batch, of tables of one shape. If it `checks`, an unidentified column is NaN."""
    (n, d), graphs = tables[0].shape, []
    ones, columns = np.ones(n), np.arange(d, dtype=np.int32)
    # A residual may keep the largest covariance that noise is likely to have with d columns.
    slack = math.sqrt(2 * math.log(d) / n)
    scales = [np.where((spread := table.std(axis=0)) > 0, spread, 1) for table in tables]
    tables = [
        host_centred(table, ones) / scale for table, scale in zip(tables, scales, strict=True)
    ]
    models, shape = stacked([ChosenColumns(table, ones, columns) for table in tables])  # type: ignore[arg-type]
    inverses = Inverse.of(models, np.full(shape, slack / (1 + slack)))
    for place, table, scale in zip(np.ndindex(shape), tables, scales, strict=True):
        inverse = lane_of(inverses, place)
        is_lost = inverse.is_lost(table, ones, columns, names) if checks else np.zeros(d, bool)
        coef, variances = _desparsified(table, inverse.columns, is_lost)
        units = np.outer(scale, scale)
        graphs.append(_Graph(coef / units, variances / units**2))
    return graphs


@np.errstate(divide="ignore", invalid="ignore")
def _desparsified(X: Table, columns: Matrix, is_lost: Bool[np.ndarray, " d"]) -> _Graph:
    """From standardised rows, and CLIME's columns as rows."""
    n, residuals = len(X), X @ columns.T
    gains = np.where(is_lost, np.nan, n / np.sum(residuals * X, axis=0))
    sparse, residuals = columns * gains[:, None], residuals * gains
    products, both = residuals.T @ residuals / n, sparse + sparse.T
    diagonal, shared = np.where((own := np.diagonal(sparse)) > 0, own, np.nan), (both / 2) ** 2
    kurtosis = _kurtosis(residuals, products)
    variances = kurtosis * (np.outer(diagonal, diagonal) + 2 * shared) - shared
    return _Graph(both - products, variances / n)


def _kurtosis(residuals: Table, products: Matrix) -> float:
    """The mean of uᵢ²uⱼ² over what it is for normal residuals, and at least 1."""
    sizes = np.sqrt(np.diagonal(products))
    squares, correlations = (residuals / sizes) ** 2, products / np.outer(sizes, sizes)
    found = np.mean(np.nansum(squares, axis=1) ** 2 - np.nansum(squares**2, axis=1))
    return float(np.fmax(found / (2 * np.nansum(np.triu(1 + 2 * correlations**2, 1))), 1))
