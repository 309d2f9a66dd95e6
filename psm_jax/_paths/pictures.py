"""What the picture of a path shows."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._inputs import Numbers
from .._xla.host import fetched
from .precision import for_users
from .reading import read_at
from .solved import Solved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_KNOTS = 1000


def curves(
    path: Solved,
    knots: Float[np.ndarray, " knots"],
    ax: "Axes | None",
    labels: int,
    lam: float | None,
    *,
    is_program: bool = False,
) -> "Axes":
    """Between jumps, a program's solution is linear and any other is constant."""
    from .. import _drawing

    model = path._model
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, MAX_KNOTS).round().astype(int))]
    lams, values = knots, _values(path, knots)
    if model.solution_jumps and len(knots) > 1:  # each segment is drawn from its own two ends
        middles = _values(path, (knots[:-1] + knots[1:]) / 2)
        starts = 2 * middles - values[1:] if is_program else middles
        segments = np.stack([starts, values[1:]], axis=1).reshape(-1, values.shape[1])
        lams, values = np.repeat(knots, 2)[:-1], np.vstack([values[:1], segments])
    sizes = np.abs(values).max(axis=0) if is_program else np.abs(values[-1])
    if model.parameter != "λ":  # it is no penalty, so it rises, and no end of it is special
        lams, values, sizes = lams[::-1], values[::-1], np.abs(values).mean(axis=0)
    sizes = sizes if lam is None else np.abs(_values(path, lam))
    leading = np.argsort(-sizes, kind="stable")[: min(labels, np.count_nonzero(sizes))]
    given = model.feature_names
    names = {j: f"x{j}" if given is None else str(given[j]) for j in leading}
    quantity = "solution" if is_program else "coefficient"
    return _drawing.curves(ax, lams, values, names, lam, (model.parameter, quantity))


def _values(path: Solved, lam: Numbers) -> Float[np.ndarray, "... columns"]:
    return path._model.coef(fetched(for_users(read_at)(path, lam).solution))  # type: ignore[arg-type,return-value]
