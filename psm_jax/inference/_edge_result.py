"""The result of testing the edges of a graph."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Float

from .. import _inputs, _tables
from .._docstrings import documented
from .._paths.matrix import Edge, edges_of
from .._xla.host import numpy_for
from .._xla.records import Mappable
from .._xla.transforms import Shape
from ._intervals import adjusted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Matrix = Float[np.ndarray, "d d"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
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

    coef: Matrix
    stderr: Matrix
    lower: Matrix
    upper: Matrix
    pvalues: Matrix
    level: float
    feature_names: tuple[str | int, ...] | None

    _static: ClassVar[tuple[str, ...]] = ("level", "feature_names")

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
        from .. import _drawing

        found, title = self._found(fdr), f"Edges at a false discovery rate of {100 * fdr:g}%"
        return _drawing.heat_map(ax, found, np.abs(found).max() or 1, self.feature_names, title)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each pair, with the strongest evidence first.

        Returns:
            The columns `source` and `target`, as `networkx.from_pandas_edgelist` expects; `coef`,
            `stderr`, `lower`, `upper` and `pvalue`; and the adjusted p-values `holm` and `bh`.
        """
        return _tables.frame(self._columns())

    def _found(self, fdr: float) -> Matrix:
        self._require_one()
        with _inputs.x64(True):
            fdr = float(_inputs.fraction("fdr", fdr))
        return np.where(self.adjusted_pvalues("bh") <= fdr, self.coef, 0)

    def _columns(self) -> _tables.Columns:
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
        return _tables.html_table(
            repr(self), {} if self._summary() or not has_names else self._columns()
        )

    def __repr__(self) -> str:
        return self._summary() or (
            f"EdgeTests({len(self.coef)} variables, {np.count_nonzero(self._found(0.05)) // 2} "
            "edges at a false discovery rate of 5%)"
        )
