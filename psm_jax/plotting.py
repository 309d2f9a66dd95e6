"""Pictures of paths, scores, intervals and matrices. Each takes and returns matplotlib's `Axes`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib import ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("psm_jax.plotting needs matplotlib: pip install matplotlib") from error

from ._docstrings import documented

if TYPE_CHECKING:
    from ._paths.linear import LinearPath
    from ._paths.lp import LPPath
    from ._paths.matrix import MatrixPath
    from ._paths.path import Path
    from .inference import Intervals, QuantileIntervals
    from .selection import Choice

__all__ = ["plot_intervals", "plot_matrix", "plot_path", "plot_quantile_bands", "plot_scores"]

MAX_KNOTS = 1000
MAX_TICKS = 30
LABEL_GAP = 0.045  # as a share of the height of the axes
_TEX = str.maketrans({"λ": r"$\lambda$", "τ": r"$\tau$", "±": r"$\pm$", "_": r"\_"})


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _label(text: str) -> str:
    """Our own words, in a form that TeX can read if it is to set them."""
    return text.translate(_TEX) if plt.rcParams["text.usetex"] else text


def _require_single(path: "Path") -> None:
    if path.status.ndim:
        raise ValueError("A batched path cannot be drawn. Take one lane with paths[i].")
    if not np.isfinite(path.lambda_min):
        raise ValueError(f"This path is empty, so there is nothing to draw: {path!r}")


@documented
def plot_path(
    path: "Path", ax: Axes | None = None, *, labels: int = 8, lam: float | None = None
) -> Axes:
    """Draw each coefficient against λ, which falls from left to right, or against τ, which rises.

    Of more than 1000 knots, 1000 are drawn. The path of a matrix is drawn by `plot_matrix`.

    Args:
        path: One path, not a batch.
        labels: How many coefficients to colour and name. The largest at `lam` are taken.
        lam: A λ to mark. By default none is marked, and sizes are taken at the path's end.

    Returns:
        The `Axes`.

    Examples:
        >>> import psm_jax
        >>> from psm_jax import plotting
        >>> path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1])
        >>> plotting.plot_path(path).get_ylabel()
        'coefficient'
    """
    if path._model.is_matrix:
        return plot_matrix(cast("MatrixPath", path), lam, ax)
    _require_single(path)
    knots = path.knots
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, MAX_KNOTS).round().astype(int))]
    is_program, parameter = hasattr(path, "solution"), path._model.parameter
    read = cast("LPPath", path).solution if is_program else cast("LinearPath", path).coef
    lams, values = knots, np.asarray(read(knots))
    if path._model.solution_jumps and len(knots) > 1:
        # The solution can jump at a knot, so each segment is drawn from its own two ends.
        middles = np.asarray(read((knots[:-1] + knots[1:]) / 2))
        starts = 2 * middles - values[1:] if is_program else middles
        segments = np.stack([starts, values[1:]], axis=1).reshape(-1, values.shape[1])
        lams, values = np.repeat(knots, 2)[:-1], np.vstack([values[:1], segments])

    ax, sizes = _axes(ax), np.abs(values[-1])
    if parameter != "λ":  # it is no penalty, so it rises, and no end of it is special
        lams, values, sizes = lams[::-1], values[::-1], np.abs(values).mean(axis=0)
        ax.set_xlim(lams[0], lams[-1])
    sizes = sizes if lam is None else np.abs(np.asarray(read(lam)))
    leading = np.argsort(-sizes, kind="stable")[: min(labels, np.count_nonzero(sizes))]
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), leading)
    if len(others):
        ax.plot(lams, values[:, others], color="0.75", linewidth=0.8)
    ax.axhline(0, color="0.3", linewidth=0.6)
    lines = {j: ax.plot(lams, values[:, j], linewidth=1.6)[0] for j in leading}
    if lam is not None:
        ax.axvline(lam, color="0.3", linestyle="--", linewidth=1)
    if lams[0] > lams[-1]:
        ax.set_xlim(lams[0] + 0.03 * (lams[0] - lams[-1]), lams[-1])

    (bottom, top), names = ax.get_ylim(), path.feature_names or range(values.shape[1])
    leading = leading[np.argsort(values[-1, leading])]
    for j, height in zip(
        leading, _spread((values[-1, leading] - bottom) / (top - bottom)), strict=True
    ):
        text = f"x{names[j]}" if path.feature_names is None else str(names[j])
        ax.text(
            1.01,
            height,
            text,
            transform=ax.transAxes,
            va="center",
            color=lines[j].get_color(),
            parse_math=False,
            usetex=False,
        )
    ax.set(xlabel=_label(parameter), ylabel="solution" if is_program else "coefficient")
    return ax


def _spread(heights: np.ndarray) -> np.ndarray:
    """Increasing heights, moved apart just enough to be read."""
    steps = LABEL_GAP * np.arange(len(heights))
    upward = np.maximum.accumulate(heights - steps)
    downward = np.minimum.accumulate((heights - steps)[::-1])[::-1]
    return (upward + downward) / 2 + steps


@documented
def plot_scores(choice: "Choice", ax: Axes | None = None) -> Axes:
    """Draw the scores of a rule against λ, with the chosen λ marked.

    Args:
        choice: The result of cross-validation, the BIC or StARS.

    Returns:
        The `Axes`.

    Examples:
        >>> import psm_jax
        >>> from psm_jax import plotting
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> choice = psm_jax.selection.bic(psm_jax.dantzig_path(X, y), X, y)
        >>> plotting.plot_scores(choice).get_ylabel()
        'BIC'
    """
    ax, shown = _axes(ax), np.isfinite(choice.scores)
    lambdas, scores = choice.lambdas[shown], choice.scores[shown]
    ax.plot(lambdas, scores, marker=".", markersize=4)
    if choice.standard_errors is not None:
        errors = choice.standard_errors[shown]
        ax.fill_between(
            lambdas,
            scores - errors,
            scores + errors,
            alpha=0.2,
            linewidth=0,
            label=_label("± 1 standard error"),
        )
    if choice.threshold is not None:
        ax.axhline(choice.threshold, color="0.5", linestyle=":", label="threshold")
    ax.axvline(
        choice.lam,
        color="0.2",
        linestyle="--",
        label=_label(f"λ = {choice.lam:.3g} ({choice.rule})"),
    )
    ax.set(xlabel=_label("λ"), ylabel=_label(choice.score_name))
    _scale_for(ax, lambdas)
    ax.xaxis.set_inverted(True)
    ax.legend(frameon=False)
    return ax


def _scale_for(ax: Axes, lambdas: np.ndarray) -> None:
    """On a short logarithmic axis, matplotlib labels the minor ticks, and they run together."""
    low, high = lambdas.min(), lambdas.max()
    if not 0 < 10 * low <= high:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
        return
    ax.set_xscale("log")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if high < 100 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")


@documented
def plot_intervals(
    intervals: "Intervals", ax: Axes | None = None, *, rows: int | None = 20
) -> Axes:
    """Draw the intervals with the least p-values. Those that leave out zero are coloured.

    A column with too few effective rows is grey, and is marked with †.

    Args:
        intervals: The result of `inference.debiased`, or of `quantile_intervals` for one quantile.
        rows: The most columns of X to show, or None for all.

    Returns:
        The `Axes`.

    Examples:
        >>> import psm_jax
        >>> from psm_jax import plotting
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> len(plotting.plot_intervals(psm_jax.inference.debiased(X, y), rows=3).get_yticks())
        3
    """
    if intervals.coef.ndim != 1:
        raise ValueError("These intervals have several quantiles. Use plot_quantile_bands.")
    ax, shown = _axes(ax), intervals._ranked()[:rows]
    lower, upper, places = intervals.lower[shown], intervals.upper[shown], np.arange(len(shown))
    is_doubtful = intervals._has_too_few[shown]
    colours = np.where(((lower > 0) | (upper < 0)) & ~is_doubtful, "C0", "0.6").tolist()
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.hlines(places, lower, upper, colors=colours)
    ax.scatter(intervals.coef[shown], places, s=16, c=colours, zorder=3)
    ax.set_yticks(places, intervals._names(shown), parse_math=False, usetex=False)
    ax.yaxis.set_inverted(True)
    note = "\n† too few rows or clusters" * bool(is_doubtful.any())
    ax.set_xlabel(f"coefficient, with its {intervals.level:g} confidence interval{note}")
    return ax


def plot_quantile_bands(
    intervals: "QuantileIntervals", axes: Sequence[Axes] | None = None, *, rows: int | None = 20
) -> np.ndarray:
    """Each coefficient against τ, with its confidence band. The intercept comes first.

    A title is marked with † if its coefficient has too few effective rows at some τ.

    Args:
        intervals: The result of `inference.quantile_intervals` for a list of quantiles.
        axes: One for each panel. By default a new figure is made.
        rows: The most columns of X to show. Those with the least p-values are taken.

    Returns:
        An array of the `Axes`.

    Examples:
        >>> import psm_jax
        >>> from psm_jax import plotting
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> result = psm_jax.inference.quantile_intervals(X, y, [0.3, 0.5, 0.7], columns=[1])
        >>> [ax.get_title() for ax in plotting.plot_quantile_bands(result)]
        ['intercept', 'x1']
    """
    if np.ndim(intervals.quantile) != 1:
        raise ValueError("Bands need a list of quantiles. For one, use plot_intervals.")
    fitted = np.flatnonzero(~np.isnan(intervals.coef[0]))
    least = np.nan_to_num(intervals.pvalues[:, fitted], nan=1).min(axis=0)
    shown = np.sort(fitted[np.argsort(least, kind="stable")[:rows]])
    bands = [(intervals.intercept, intervals.intercept_lower, intervals.intercept_upper)]
    bands += [(intervals.coef[:, j], intervals.lower[:, j], intervals.upper[:, j]) for j in shown]
    if axes is None:
        across = min(len(bands), 3 if len(bands) in (5, 6, 9) else 4)
        down = -(-len(bands) // across)
        figure = plt.figure(figsize=(2.8 * across, 2.3 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, place + 1) for place in range(len(bands))]
    panels, order = np.ravel(np.array(axes, object)), np.argsort(intervals.quantile)
    if len(panels) < len(bands):
        raise ValueError(f"There are {len(bands)} panels to draw, but only {len(panels)} Axes.")
    mark = " †" * bool(np.any(intervals.intercept_effective_rows < intervals._least_rows))
    names, taus = [f"intercept{mark}", *intervals._names(shown)], np.sort(intervals.quantile)
    for ax, name, band in zip(panels, names, bands, strict=False):
        coef, lower, upper = np.array(band)[:, order]
        ax.fill_between(taus, lower, upper, alpha=0.25, linewidth=0)
        ax.plot(taus, coef, marker=".")
        if ax is not panels[0]:
            ax.axhline(0, color="0.3", linewidth=0.6)
        ax.set_title(name, parse_math=False, usetex=False)
        ax.set_xlabel(_label("τ"))
    return panels[: len(bands)]


@documented
def plot_matrix(path: "MatrixPath", lam: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw a matrix as a signed heat map: red is positive and blue is negative.

    For a graph, the colours span the edges, so a large diagonal does not wash them out.

    Args:
        path: One path of a matrix, not a batch.
        lam: The λ at which to read it. By default it is the path's end.

    Returns:
        The `Axes`.

    Examples:
        >>> import psm_jax
        >>> from psm_jax import plotting
        >>> path = psm_jax.clime_path(cov=[[2, -1], [-1, 1]])
        >>> plotting.plot_matrix(path, 0.25).get_title()
        'clime at λ = 0.25'
    """
    if not path._model.is_matrix:
        raise TypeError("plot_matrix needs the path of a matrix, such as that of clime_path.")
    _require_single(path)
    lam = float(path.lambda_min) if lam is None else lam
    matrix, ax = np.asarray(path.coef(lam)), _axes(ax)
    edges = np.triu(matrix, 1) if hasattr(path, "edges") else matrix
    limit = np.abs(edges).max() or np.abs(matrix).max() or 1
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, extend="both" if np.abs(matrix).max() > limit else "neither")
    ax.locator_params(integer=True)
    names = path.feature_names
    if names and len(names) <= MAX_TICKS:
        style: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": "small"}
        ax.set_xticks(range(len(names)), list(map(str, names)), rotation=90, **style)
        ax.set_yticks(range(len(names)), list(map(str, names)), **style)
    ax.set_title(_label(f"{path.model} at λ = {lam:.3g}"))
    return ax
