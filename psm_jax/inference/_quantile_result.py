"""The result of an inference on quantiles."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _display, _inputs, _limits
from .._docstrings import documented
from .._xla.host import Shape, numpy_for
from ._intervals import FOOTNOTE, MARK, Intervals, WaldTest, marked_html, wald_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

ARRAYS = ("coef", "stderr", "lower", "upper", "pvalues", "effective_rows")
INTERCEPT = "(intercept)"
PerQuantile = float | Float[np.ndarray, " quantiles"]


class QuantileIntervals(Intervals):
    """Like `Intervals`. For a list of quantiles, every array has a leading axis for them.

    p-values are adjusted over the columns, for each quantile apart. `sigma` is None.

    Attributes:
        quantile: The τ, or the τs in the order given.
        method: "sandwich" or "bootstrap".
        intercept: The fitted intercept.
        intercept_stderr: Its standard error.
        intercept_lower: The lower end of its interval.
        intercept_upper: The upper end.
        intercept_pvalue: Its p-value.
        intercept_effective_rows: The rows or clusters that carry it.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> result = psm_jax.inference.quantile_intervals(X, y + 10)
        >>> bool(result.intercept_lower < 10 < result.intercept_upper)
        True
    """

    _: dataclasses.KW_ONLY
    quantile: PerQuantile
    method: str = eqx.field(static=True)
    intercept: PerQuantile
    intercept_stderr: PerQuantile
    intercept_lower: PerQuantile
    intercept_upper: PerQuantile
    intercept_pvalue: PerQuantile
    intercept_effective_rows: PerQuantile = None  # type: ignore[assignment]
    # The columns that were fitted, and their covariance, which is small even if X is very wide.
    _covariance: tuple[Int[np.ndarray, " k"], Float[np.ndarray, "*quantiles k k"]] | None = None
    # That of those columns at all quantiles, and how many clusters or replicates it comes from.
    _joint: tuple[Float[np.ndarray, "quantiles*k quantiles*k"], float] | None = None
    _constant: int | None = None  # the column that stands for the intercept, or -1

    @property
    def _batch_shape(self) -> Shape:
        return () if self._covariance is None else self._covariance[0].shape[:-1]

    def _as_one(self) -> Self:
        return jax.tree.map(lambda array: array[()], self)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intercept_effective_rows is None:
            vars(self)["intercept_effective_rows"] = np.nan * self.intercept

    @property
    def covariance(self) -> Float[np.ndarray, "*quantiles d d"]:
        """That of `coef`, so that a contrast cᵀθ has the variance cᵀ `covariance` c.

        The row and the column of a coefficient with no standard error are NaN.
        """
        xp, d = numpy_for(self), self.coef.shape[-1]
        variances, on_diagonal = self.stderr[..., None] ** 2, np.eye(d, dtype=bool)
        result = np.nan if self._covariance is None else self._spread(self._covariance[1], 1)
        return xp.where(np.broadcast_to(on_diagonal, (*self.coef.shape, d)), variances, result)

    @property
    def joint_covariance(self) -> Float[np.ndarray, "quantiles*d quantiles*d"]:
        """That of `coef.ravel()`: of all the coefficients at all the quantiles."""
        count = math.prod(self.coef.shape[len(self._batch_shape) : -1])
        entries = (count * self.coef.shape[-1]) ** 2
        _limits.refuse_above(
            entries, _limits.MAX_ENTRIES, "covariances", "Pass only the fitted columns as X."
        )
        return self._spread(self._require_joint()[0], count)

    @documented
    def equal_slopes(self, columns: _inputs.Data = None) -> WaldTest:
        """Test that the slopes are the same at all the quantiles.

        Args:
            columns: Those to test, as positions, names or a mask. By default all that have a
                standard error, but for a constant one.

        Returns:
            A `WaldTest`, with `statistic`, `df` and `pvalue`.
        """
        self._require_one()
        taus, firsts = np.unique(self.quantile, return_index=True)
        if len(taus) < 2:
            raise ValueError("Slopes can differ only between quantiles. Fit two or more.")
        (joint, terms), d = self._require_joint(), self.coef.shape[-1]
        fitted = cast(tuple, self._covariance)[0]
        tested = np.flatnonzero(~np.isnan(self.stderr).all(axis=0) & self._is_slope)
        if columns is not None:
            tested = _inputs.column_numbers("columns", columns, d, self.feature_names)
        if not (len(tested) and np.isin(tested, fitted).all()):
            raise ValueError(
                "Only columns that were fitted, and have standard errors, can be tested."
            )
        places = (firsts[:, None] * len(fitted) + np.searchsorted(fitted, tested)).ravel()
        steps = np.kron(np.diff(np.eye(len(taus)), axis=0), np.eye(len(tested)))
        coef, rows = (a[np.ix_(firsts, tested)].ravel() for a in (self.coef, self.effective_rows))
        degrees = 1 / np.mean(1 / np.maximum(rows - 1, 1))
        return wald_test(
            steps @ coef, steps @ joint[np.ix_(places, places)] @ steps.T, terms, degrees
        )

    def _require_joint(self) -> tuple[np.ndarray, float]:
        if self._joint is None or not self._joint[0].shape[-1]:
            raise ValueError(
                "This result has no joint covariance. Call quantile_intervals again, with at most "
                f"{_limits.MAX_JOINT:,} quantiles times columns, or "
                f"{_limits.MAX_JOINT_IN_LANE} under vmap."
            )
        return self._joint

    def _spread(self, values: np.ndarray, count: int) -> np.ndarray:
        """From `count` blocks of the fitted columns to as many of all, with NaN for the others."""
        xp, d, fitted = numpy_for(self), self.coef.shape[-1], cast(tuple, self._covariance)[0]
        *batch, k = fitted.shape
        fitted = xp.reshape(fitted, (*batch, *[1] * (values.ndim - fitted.ndim), k))
        ones = (1,) * (values.ndim - 2)
        is_own = fitted == xp.tile(xp.arange(d), count).reshape(*ones, -1, 1)
        places = is_own.argmax(axis=-1) + xp.repeat(k * xp.arange(count), d).reshape(*ones, -1)
        values = xp.take_along_axis(values, places[..., :, None], -2)
        values = xp.take_along_axis(values, places[..., None, :], -1)
        is_fitted = is_own.any(axis=-1)
        return xp.where(is_fitted[..., :, None] & is_fitted[..., None, :], values, np.nan)

    def table(self, rows: int | None = 20) -> str:
        """As text: for each quantile its intercept, and so many columns with the least p-values."""
        self._require_one()
        numbers = np.column_stack([np.ravel(self.quantile), *self._intercepts()[:4]])
        heading = "τ = {1:g}: intercept{0} {2:.3g}, stderr {3:.3g}, from {4:.3g} to {5:.3g}\n"
        marks = np.where(np.ravel(self.intercept_effective_rows) < self._least_rows, MARK, "")
        parts, order = zip(marks, numbers, self._each(), strict=True), self._ranked()
        text = "\n\n".join(
            heading.format(mark, *own) + each._table(order, rows) for mark, own, each in parts
        )
        return text + f"\n{FOOTNOTE}" * (any(marks) and FOOTNOTE not in text)

    def to_frame(self) -> "DataFrame":
        """As in `Intervals`, with a last row for the intercept, unless a column stands for that.

        For a list of quantiles, the index is `quantile` and then `feature`.
        """
        return _display.frame(
            self._columns(), ["quantile", "feature"][1 - np.ndim(self.quantile) :]
        )

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, *, rows: int | None = 20) -> Any:  # type: ignore[override]
        """Draw one quantile's intervals, or for several each coefficient's band against τ.

        Args:
            ax: Where to draw. For several quantiles, an `Axes` for each panel.
            rows: The most columns of X to show. Those with the least p-values are taken.

        Returns:
            The `Axes`, or for several quantiles an array of them.
        """
        if np.size(self.quantile) == 1:
            return self._each()[0].plot(cast("Axes | None", ax), rows=rows)
        return self._bands(cast("Sequence[Axes] | None", ax), rows)

    def _bands(self, axes: "Sequence[Axes] | None", rows: int | None) -> np.ndarray:
        from .._display import drawing

        self._require_one()
        shown = np.sort(self._ranked()[:rows])
        bars = [(self.intercept, self.intercept_lower, self.intercept_upper)]
        bars += [(self.coef[:, j], self.lower[:, j], self.upper[:, j]) for j in shown]
        mark = MARK * bool(np.any(self.intercept_effective_rows < self._least_rows))
        names = [f"intercept{mark}", *self._names(shown)]
        return drawing.bands(axes, np.asarray(self.quantile), np.array(bars), names)

    def _ranked(self) -> Int[np.ndarray, " chosen"]:
        """One order for all quantiles. The intercept is shown apart."""
        coef, stderr = np.atleast_2d(self.coef, self.stderr)
        chosen = np.flatnonzero(~np.isnan(coef[0]) & self._is_slope)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.fmax.reduce(np.abs(coef / stderr)[:, chosen])
        return chosen[np.argsort(-sizes, kind="stable")]

    @property
    def _is_slope(self) -> Bool[np.ndarray, " d"]:
        return np.arange(self.coef.shape[-1]) != self._constant

    def _each(self) -> list[Intervals]:
        self._require_one()
        common: Any = {"level": self.level, "sigma": None, "feature_names": self.feature_names}
        common["_least_rows"] = self._least_rows
        arrays = (np.atleast_2d(getattr(self, name)) for name in ARRAYS)
        return [
            Intervals(**dict(zip(ARRAYS, own, strict=True)), **common)
            for own in zip(*arrays, strict=True)
        ]

    def _intercepts(self) -> list[Float[np.ndarray, " quantiles"]]:
        """The intercept's results, in the order of `ARRAYS`."""
        parts = "", "_stderr", "_lower", "_upper", "_pvalue", "_effective_rows"
        return [np.ravel(getattr(self, f"intercept{part}")) for part in parts]

    def _columns(self) -> _display.Columns:
        columns: dict[str, list[object]] = {}
        for tau, each, *intercept, rows in zip(
            np.ravel(self.quantile), self._each(), *self._intercepts(), strict=True
        ):
            own = each._columns()
            count = len(each.coef) + int(self._is_slope.all())
            if np.ndim(self.quantile):
                columns.setdefault("quantile", []).extend([tau] * count)
            lasts = [INTERCEPT, *intercept, np.nan, np.nan, rows, rows < self._least_rows]
            for name, last in zip(own, lasts, strict=True):
                columns.setdefault(name, []).extend([*own[name], last][:count])
        return columns

    def _repr_html_(self) -> str:
        if self._summary():
            return _display.html_table(repr(self), {})
        columns = self._columns()
        shown = {name: values for name, values in columns.items() if name not in ("holm", "bh")}
        taus = ", ".join(f"{tau:g}" for tau in np.ravel(self.quantile))
        caption = f"{100 * self.level:g}% confidence intervals at τ = {taus}, by the {self.method}"
        return marked_html(caption, shown, np.flatnonzero(~np.isnan(columns["coef"])).tolist())
