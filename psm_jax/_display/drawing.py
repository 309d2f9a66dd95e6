"""Pictures of plain arrays. It is imported only when one is drawn, as matplotlib is an extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

try:
    import matplotlib.pyplot as plt
    from matplotlib import ticker
    from matplotlib.axes import Axes as Axes
except ImportError as error:
    raise ImportError("psm_jax.plotting needs matplotlib: pip install matplotlib") from error

MAX_TICKS = 30
LABEL_GAP = 0.045  # as a share of the height of the axes
_TEX = str.maketrans({"λ": r"$\lambda$", "τ": r"$\tau$", "±": r"$\pm$", "_": r"\_"})
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # for the users' own words

Vector = Float[np.ndarray, " points"]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _label(text: str) -> str:
    """Our own words, in a form that TeX can read if it is to set them."""
    return text.translate(_TEX) if plt.rcParams["text.usetex"] else text


def curves(
    ax: Axes | None,
    points: Vector,
    values: Float[np.ndarray, "points curves"],
    names: dict[int, str],
    mark: float | None,
    labels: tuple[str, str],
) -> Axes:
    """The points run from left to right. Curves that have no name are grey."""
    ax, named = _axes(ax), np.array([*names], int)
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), named)
    if len(others):
        ax.plot(points, values[:, others], color="0.75", linewidth=0.8)
    ax.axhline(0, color="0.3", linewidth=0.6)
    lines = {j: ax.plot(points, values[:, j], linewidth=1.6)[0] for j in named}
    if mark is not None:
        ax.axvline(mark, color="0.3", linestyle="--", linewidth=1)
    if points[0] != points[-1]:
        ax.set_xlim(points[0] + 0.03 * max(points[0] - points[-1], 0), points[-1])
    (bottom, top), named = ax.get_ylim(), named[np.argsort(values[-1, named])]
    for j, height in zip(
        named, _spread((values[-1, named] - bottom) / (top - bottom)), strict=True
    ):
        style: dict[str, Any] = _AS_TEXT | {"va": "center", "color": lines[j].get_color()}
        ax.text(1.01, height, names[j], transform=ax.transAxes, **style)
    ax.set(xlabel=_label(labels[0]), ylabel=labels[1])
    return ax


def _spread(heights: np.ndarray) -> np.ndarray:
    """Increasing heights, moved apart just enough to be read."""
    steps = LABEL_GAP * np.arange(len(heights))
    upward = np.maximum.accumulate(heights - steps)
    downward = np.minimum.accumulate((heights - steps)[::-1])[::-1]
    return (upward + downward) / 2 + steps


def scores(
    ax: Axes | None,
    lambdas: Vector,
    values: Vector,
    errors: Vector | None,
    *,
    name: str,
    threshold: float | None,
    choice: tuple[float, str],
) -> Axes:
    """The `choice` is a λ and the rule that chose it."""
    ax, shown, (lam, rule) = _axes(ax), np.isfinite(values), choice
    lambdas, values = lambdas[shown], values[shown]
    ax.plot(lambdas, values, marker=".", markersize=4)
    if errors is not None:
        band = values - errors[shown], values + errors[shown]
        ax.fill_between(lambdas, *band, alpha=0.2, linewidth=0, label=_label("± 1 standard error"))
    if threshold is not None:
        ax.axhline(threshold, color="0.5", linestyle=":", label="threshold")
    ax.axvline(lam, color="0.2", linestyle="--", label=_label(f"λ = {lam:.3g} ({rule})"))
    ax.set_xlabel(_label("λ"))
    ax.set_ylabel(name, **_AS_TEXT)
    _scale_for(ax, lambdas)
    ax.xaxis.set_inverted(True)
    ax.legend(facecolor="white", edgecolor="none", framealpha=1)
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


def intervals(
    ax: Axes | None,
    bars: Float[np.ndarray, "3 points"],
    names: Sequence[str],
    is_doubtful: Bool[np.ndarray, " points"],
    level: float,
) -> Axes:
    """The `bars` are the estimates, their lower ends and their upper ones."""
    ax, (coef, lower, upper), places = _axes(ax), bars, np.arange(len(names))
    colours = np.where(((lower > 0) | (upper < 0)) & ~is_doubtful, "C0", "0.6").tolist()
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.hlines(places, lower, upper, colors=colours)
    ax.scatter(coef, places, s=16, c=colours, zorder=3)
    ax.set_yticks(places, names, **_AS_TEXT)
    ax.yaxis.set_inverted(True)
    note = "\n† too few rows or clusters" * bool(is_doubtful.any())
    ax.set_xlabel(f"coefficient, with its {level:g} confidence interval{note}")
    return ax


def bands(
    axes: Sequence[Axes] | None,
    taus: Vector,
    bars: Float[np.ndarray, "panels 3 points"],
    names: Sequence[str],
) -> np.ndarray:
    """A panel for each name. The first is an intercept, for which zero means nothing."""
    if axes is None:
        across = min(len(bars), 3 if len(bars) in (5, 6, 9) else 4)
        down = -(-len(bars) // across)
        figure = plt.figure(figsize=(2.8 * across, 2.3 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, place + 1) for place in range(len(bars))]
    panels, order = np.ravel(np.array(axes, object)), np.argsort(taus)
    if len(panels) < len(bars):
        raise ValueError(f"There are {len(bars)} panels to draw, but only {len(panels)} Axes.")
    for ax, name, (coef, lower, upper) in zip(panels, names, bars[..., order], strict=False):
        ax.fill_between(taus[order], lower, upper, alpha=0.25, linewidth=0)
        ax.plot(taus[order], coef, marker=".")
        if ax is not panels[0]:
            ax.axhline(0, color="0.3", linewidth=0.6)
        ax.set_title(name, **_AS_TEXT)
        ax.set_xlabel(_label("τ"))
    return panels[: len(bars)]


def heat_map(
    ax: Axes | None,
    matrix: Float[np.ndarray, "rows columns"],
    limit: float,
    names: Sequence[object] | None,
    title: str,
) -> Axes:
    """The colours span ± `limit`."""
    ax = _axes(ax)
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, extend="both" if np.abs(matrix).max() > limit else "neither")
    ax.locator_params(integer=True)
    if names and len(names) <= MAX_TICKS:
        ticks = range(len(names)), list(map(str, names))
        ax.set_xticks(*ticks, rotation=90, fontsize="small", **_AS_TEXT)
        ax.set_yticks(*ticks, fontsize="small", **_AS_TEXT)
    ax.set_title(_label(title))
    return ax
