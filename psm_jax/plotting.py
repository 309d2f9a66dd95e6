"""Pictures of paths, scores, intervals and matrices. Each takes and returns matplotlib's `Axes`."""

from collections.abc import Sequence

import numpy as np

from ._display.drawing import Axes
from ._docstrings import documented
from ._paths.matrix import MatrixPath
from ._paths.path import Path
from .inference import Intervals, QuantileIntervals
from .selection import Choice

__all__ = ["plot_intervals", "plot_matrix", "plot_path", "plot_quantile_bands", "plot_scores"]


@documented
def plot_path(
    path: Path, ax: Axes | None = None, *, labels: int = 8, lam: float | None = None
) -> Axes:
    """Draw each coefficient against λ, which falls from left to right, or against τ, which rises.

    Of more than 1000 knots, 1000 are drawn. The path of a matrix is drawn by `plot_matrix`.

    Args:
        path: One path, not a batch.
        labels: How many coefficients to colour and name. The largest at `lam` are taken, or for
            a linear program with no `lam`, the largest anywhere.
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
    return path.plot(ax, labels=labels, lam=lam)


@documented
def plot_scores(choice: Choice, ax: Axes | None = None) -> Axes:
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
    return choice.plot(ax)


@documented
def plot_intervals(intervals: Intervals, ax: Axes | None = None, *, rows: int | None = 20) -> Axes:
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
    return intervals.plot(ax, rows=rows)


def plot_quantile_bands(
    intervals: QuantileIntervals, axes: Sequence[Axes] | None = None, *, rows: int | None = 20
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
    return intervals._bands(axes, rows)


@documented
def plot_matrix(path: MatrixPath, lam: float | None = None, ax: Axes | None = None) -> Axes:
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
    return path.plot(ax, lam=lam)
