"""What the table and the picture of a path show."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._display import Columns
from .._inputs import Numbers
from .._xla.host import fetched
from .precision import for_users
from .reading import read_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .path import Path

MAX_KNOTS = 1000


def changes(path: "Path", knots: Float[np.ndarray, " knots"]) -> Columns:
    """For each knot, the variables that become active and inactive, and how many then are."""
    model, history = path._model, fetched(path._history).trimmed()
    first, count = model.sparse_variables()
    start = np.atleast_2d(history.start)[:, first : first + count].astype(int)
    moves = np.reshape(history.moves, (len(start), -1, 2))
    lams = np.broadcast_to(history.knots.reshape(len(start), -1, 1), moves.shape).astype(
        knots.dtype
    )
    own = np.abs(moves) - 1 - first
    is_kept = (own >= 0) & (own < count) & (lams >= knots.min(initial=np.inf))
    # A variable is numbered through the lanes. Pivots above the first knot count as made there.
    variables = (count * np.arange(len(start))[:, None, None] + own)[is_kept]
    places = np.searchsorted(-knots, -lams[is_kept])
    steps = [{} for _ in knots]  # type: ignore[var-annotated]
    for place, variable, step in zip(
        places, variables.tolist(), np.sign(moves)[is_kept], strict=True
    ):
        steps[place][variable] = steps[place].get(variable, 0) + int(step)

    positions, names = start.ravel(), model.label_of
    active = int(np.count_nonzero(model.is_active(positions)))
    entered, left, counts = [], [], []
    for moved in steps:
        change = {}
        for variable, step in moved.items():
            before, positions[variable] = positions[variable], positions[variable] + step
            change[variable] = int(model.is_active(positions[variable])) - int(
                model.is_active(before)
            )
        entered.append([names(variable) for variable in change if change[variable] > 0])
        left.append([names(variable) for variable in change if change[variable] < 0])
        counts.append(active := active + sum(change.values()))
    heading = "lambda" if model.parameter == "λ" else "tau"
    return {heading: knots, "entered": entered, "left": left, "active": counts}


def curves(
    path: "Path",
    knots: Float[np.ndarray, " knots"],
    ax: "Axes | None",
    labels: int,
    lam: float | None,
    *,
    is_program: bool = False,
) -> "Axes":
    """Between jumps, a program's solution is linear and any other is constant."""
    from .._display import drawing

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
    return drawing.curves(ax, lams, values, names, lam, (model.parameter, quantity))


def _values(path: "Path", lam: Numbers) -> Float[np.ndarray, "... columns"]:
    return path._model.coef(fetched(for_users(read_at)(path, lam).solution))  # type: ignore[arg-type,return-value]
