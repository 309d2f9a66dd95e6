"""What enters and leaves at each knot, from the history alone."""

import numpy as np
from jaxtyping import Float

from .._tables import Columns
from .._xla.host import fetched
from .solved import Solved


def changes(path: Solved, knots: Float[np.ndarray, " knots"]) -> Columns:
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
