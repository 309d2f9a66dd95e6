"""The result of an inference, and a test of several contrasts at once."""

import dataclasses
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _display
from .._docstrings import documented
from .._solving.replicates import Mappable
from .._xla.host import Shape, numpy_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Vector = Float[np.ndarray, " d"]
NUMBERS = ("coef", "stderr", "lower", "upper", "pvalue", "holm", "bh")
MARK = " †"
FOOTNOTE = "† Too few rows or clusters carry this coefficient to trust its interval."


class Intervals(Mappable):
    """Confidence intervals and p-values.

    Each array has an entry for each column of X, in its units. That is NaN for a column that was
    not chosen, or whose coefficient is not identified. Under `jax.vmap` the axes of the batch come
    first, a lane that cannot be fitted is NaN, and `results[i]` is what a single call gives.

    Attributes:
        coef: The debiased estimates. They are not sparse.
        stderr: Their standard errors.
        lower: The lower end of each coefficient's own confidence interval.
        upper: Its upper end.
        pvalues: Two-sided, for a coefficient of zero, and not adjusted.
        effective_rows: How many rows, or clusters, really carry each estimate: (Σv)² / Σv², over
            their parts v of its variance. A quantile learns only from its tail, so a count of rows
            is multiplied by 2 min(τ, 1 - τ), and one of clusters by √(2 min(τ, 1 - τ)). Tables and
            plots mark a count below 2 with †.
        level: The confidence level.
        sigma: The noise level that was used, for a row of weight 1.
        feature_names: The columns of X, if it was a frame.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> result = psm_jax.inference.debiased(X, y)
        >>> bool(result.lower[1] < 3 < result.upper[1])
        True
    """

    _: dataclasses.KW_ONLY
    coef: Vector
    stderr: Vector
    lower: Vector
    upper: Vector
    pvalues: Vector
    level: float = eqx.field(static=True)
    sigma: float | None
    feature_names: tuple[str | int, ...] | None = eqx.field(static=True)
    effective_rows: Vector = None  # type: ignore[assignment]
    # Fewer effective rows are marked.
    _least_rows: float = eqx.field(static=True, default=0)

    @property
    def _batch_shape(self) -> Shape:
        return self.coef.shape[:-1]

    def _as_one(self) -> Self:
        return dataclasses.replace(self, sigma=None if self.sigma is None else float(self.sigma))

    def __post_init__(self) -> None:
        if self.effective_rows is None:
            vars(self)["effective_rows"] = np.full(np.shape(self.coef), np.nan)

    def __setstate__(self, state: dict[str, object]) -> None:
        """What an older release did not compute is NaN."""
        vars(self).update(state)
        self.__post_init__()

    @documented
    def adjusted_pvalues(self, method: Literal["holm", "bh"] = "holm") -> Vector:
        """p-values that are adjusted for testing all the chosen columns.

        Args:
            method: "holm" bounds the chance of any false rejection. "bh", Benjamini and Hochberg's,
                bounds the false discovery rate.

        Returns:
            An array like `pvalues`.
        """
        return adjusted(self.pvalues, method)

    @documented
    def table(self, rows: int | None = 20) -> str:
        """The results as text, with the least p-values first.

        Args:
            rows: The most columns of X to show, or None for all.

        Returns:
            The table.
        """
        return self._table(self._ranked(), rows)

    def _table(self, order: Int[np.ndarray, " chosen"], rows: int | None) -> str:
        share, columns = f"{100 * self.level:g}%", self._columns()
        headings = {
            "lower": f"{share} lower",
            "upper": f"{share} upper",
            "pvalue": "p",
            "holm": "Holm",
            "bh": "BH",
        }
        numbers = {headings.get(name, name): a for name, a in columns.items() if name in NUMBERS}
        shown = order[:rows]
        names = ["feature", *self._names(shown)]
        cells = [list(numbers), *([f"{a[j]:.3g}" for a in numbers.values()] for j in shown)]
        width = max(map(len, names))
        lines = [
            name.ljust(width) + "".join(f" {cell:>11}" for cell in row)
            for name, row in zip(names, cells, strict=True)
        ]
        lines += [f"… and {len(order) - len(shown)} more"] * (len(shown) < len(order))
        return "\n".join(lines + [FOOTNOTE] * bool(self._has_too_few[shown].any()))

    @documented
    def plot(self, ax: "Axes | None" = None, *, rows: int | None = 20) -> "Axes":
        """Draw the intervals with the least p-values. It needs matplotlib.

        Args:
            rows: The most columns of X to show, or None for all.

        Returns:
            The `Axes`.
        """
        from .._display import drawing

        shown = self._ranked()[:rows]
        bars = np.array([self.coef, self.lower, self.upper])[:, shown]
        return drawing.intervals(ax, bars, self._names(shown), self._has_too_few[shown], self.level)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each column of X, in their order.

        Returns:
            The columns `coef`, `stderr`, `lower`, `upper` and `pvalue`, the adjusted p-values
            `holm` and `bh`, `effective_rows`, and the flag `too_few_rows`. The index is `feature`.
        """
        return _display.frame(self._columns(), index=["feature"])

    def _columns(self) -> _display.Columns:
        self._require_one()
        return {
            "feature": list(self.feature_names or range(len(self.coef))),
            "coef": self.coef,
            "stderr": self.stderr,
            "lower": self.lower,
            "upper": self.upper,
            "pvalue": self.pvalues,
            "holm": self.adjusted_pvalues("holm"),
            "bh": self.adjusted_pvalues("bh"),
            "effective_rows": self.effective_rows,
            "too_few_rows": self._has_too_few,
        }

    def _repr_html_(self) -> str:
        if self._summary():
            return _display.html_table(repr(self), {})
        caption = f"{100 * self.level:g}% confidence intervals, with the least p-values first"
        return marked_html(caption, self._columns(), self._ranked().tolist())

    def __repr__(self) -> str:
        return self._summary() or self.table()

    def _ranked(self) -> Int[np.ndarray, " chosen"]:
        """The columns by the size of their t statistic, since the least p-values round to zero."""
        self._require_one()
        chosen = np.flatnonzero(~np.isnan(self.coef))
        with np.errstate(divide="ignore", invalid="ignore"):
            return chosen[
                np.argsort(-np.abs(self.coef[chosen] / self.stderr[chosen]), kind="stable")
            ]

    def _names(self, columns: Int[np.ndarray, " some"]) -> list[str]:
        names = [str(self.feature_names[j]) if self.feature_names else f"x{j}" for j in columns]
        marks = np.atleast_2d(self._has_too_few)[:, columns].any(axis=0)
        return [name + MARK * bool(mark) for name, mark in zip(names, np.ravel(marks), strict=True)]

    @property
    def _has_too_few(self) -> Bool[np.ndarray, " d"]:
        return self.effective_rows < self._least_rows


def adjusted(given: Float[np.ndarray, "... tests"], method: str) -> Float[np.ndarray, "... tests"]:
    """p-values that allow for all those along the last axis that are not NaN."""
    if method not in ("holm", "bh"):
        raise ValueError(f'method must be "holm" or "bh", not {method!r}.')
    xp = numpy_for(given)
    order = xp.argsort(given, axis=-1)  # NaN comes last
    pvalues = xp.take_along_axis(given, order, -1)
    count = (given == given).sum(-1, keepdims=True)
    ranks = xp.broadcast_to(xp.arange(1, given.shape[-1] + 1), given.shape)
    last = given.ndim - 1
    if method == "holm":
        result = xp.maximum.accumulate(pvalues * (count + 1 - ranks), axis=last)
    else:
        falling = xp.where(ranks > count, 1, pvalues * count / ranks)[..., ::-1]
        result = xp.minimum.accumulate(falling, axis=last)[..., ::-1]
    result = xp.where(ranks > count, np.nan, xp.minimum(result, 1)).astype(given.dtype)
    return xp.take_along_axis(result, xp.argsort(order, axis=-1), -1)


def marked_html(caption: str, columns: _display.Columns, rows: list[int]) -> str:
    """A table in which a mark stands for the flag `too_few_rows`."""
    flags = columns["too_few_rows"]
    shown = {k: v for k, v in columns.items() if k != "too_few_rows"}
    pairs = zip(columns["feature"], flags, strict=True)
    shown["feature"] = [f"{name}{MARK}" if flag else name for name, flag in pairs]
    return _display.html_table(caption + f". {FOOTNOTE}" * bool(np.any(flags)), shown, rows)


def student_intervals(
    coef: Float[np.ndarray, "*shape"],
    stderr: Float[np.ndarray, "*shape"],
    level: float,
    degrees: Float[np.ndarray, "*shape"],
) -> dict[str, np.ndarray]:
    """The arrays of `Intervals`, by Student's law with so many `degrees` of freedom."""
    from scipy import special  # it is slow to import

    width = special.stdtrit(degrees, (1 + level) / 2) * stderr
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = 2 * special.stdtr(degrees, -np.abs(coef / stderr))
    return {
        "coef": coef,
        "stderr": stderr,
        "lower": coef - width,
        "upper": coef + width,
        "pvalues": pvalues,
    }


class WaldTest(NamedTuple):
    """The result of `QuantileIntervals.equal_slopes`.

    Attributes:
        statistic: Wald's, which is about χ². Divided by `df`, it is the F of quantreg's `anova`.
        df: The number of differences that were tested.
        pvalue: From an F law, which allows for the error in the covariance.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X, y = rng.standard_normal((60, 2)), rng.standard_normal(60)
        >>> psm_jax.inference.quantile_intervals(X, y, [0.3, 0.7]).equal_slopes().df
        2
    """

    statistic: float
    df: int
    pvalue: float


def wald_test(
    contrasts: Float[np.ndarray, " df"],
    covariance: Float[np.ndarray, "df df"],
    terms: float,
    degrees: float,
) -> WaldTest:
    """The `covariance` is a sum of so many independent `terms`, and each entry has `degrees`."""
    from scipy import special  # it is slow to import

    df, sizes = len(contrasts), np.sqrt(np.diagonal(covariance))
    if terms <= df:
        raise ValueError(
            f"A test of {df} differences needs more than {terms:g} clusters or bootstrap "
            "replicates. Test fewer columns or quantiles."
        )
    if not np.isfinite(covariance).all():
        return WaldTest(np.nan, df, np.nan)
    scaled = contrasts / sizes
    statistic = float(scaled @ np.linalg.lstsq(covariance / np.outer(sizes, sizes), scaled)[0])
    # Hotelling's factor undoes what inverting a noisy covariance adds.
    ratio = statistic / df * (1 - df / terms) / (1 - 1 / terms)
    return WaldTest(statistic, df, float(special.fdtrc(df, min(degrees, terms - df), ratio)))
