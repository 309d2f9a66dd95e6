"""The fits of a penalised model at a few values of λ, by long steps from each to the next."""

import functools
import math

import numpy as np
from jaxtyping import Array, Float

from .._simplex.buffers import Clock
from .._simplex.pivot.record import Cursor
from .._simplex.start.fixed import optimum_by_long_steps
from .._simplex.start.search import Follow
from .._simplex.status import RUNNING
from .._solving.batch import Batch
from .._solving.formulation import Detail, Formulation, Live
from .._solving.history import History
from .._solving.model import Model
from .._solving.reader import read_on_host
from .._solving.solver import compile_ahead
from .._solving.stops import Stops
from .._xla.host import fetched
from .penalised import Penalised
from .statistical import Fit

# Long steps to one λ take about as long as this many pivots of a path, times the root of the rows.
PIVOTS_PER_FIT = 5


def is_quicker_than_path(model: Model, fits: int, pivots: int) -> bool:
    """Whether stepping to so many `fits` beats a path of so many `pivots`."""
    if not (isinstance(model, Penalised) and model.takes_long_steps):
        return False
    return fits * PIVOTS_PER_FIT * math.sqrt(model.shape(model.sizes)[0]) < pivots


def stepped_fits(model: Model, lams: Float[Array, " lambdas"], clock: Clock) -> list[Fit]:
    """The fit at each of some decreasing values of λ, or none at all if one was not reached."""
    batch = Batch(model.replace(lambda_max=lams[0, ...]))
    buffers = batch.buffers(Stops(lams[0]))
    group = batch.group(meanwhile=functools.partial(compile_ahead, buffers=buffers))
    cursors = group.search(_optima, lams / fetched(group.formulation.lambda_unit), buffers, clock)
    clock.finish()
    if cursors[-1].status != RUNNING:
        return []

    def fit(cursor: Cursor, lam: Float[Array, " 1"]) -> Fit:
        start = batch.padding.true_positions(cursor.positions)
        history = History.blank((), len(start), 1, model.dtype)._replace(start=start)
        reading = read_on_host(batch, history, buffers.max_capacity, lam, Detail.SOLUTION)
        return Fit(np.asarray(model.coef(reading.solution[0])), float(reading.intercept[0]))

    return list(map(fit, cursors, lams[:, None]))


def _optima(
    model: Model,
    formulation: Formulation,
    live: Live,
    lams: Float[Array, " lambdas"],
    follow: Follow,
) -> list[Cursor]:
    assert isinstance(model, Penalised)
    cursors = [model.search(formulation, live, follow).optimum_at(lams[0])]
    for lam in lams[1:]:
        cursors.append(
            optimum_by_long_steps(formulation.problem, cursors[-1], lam, follow, is_near=True)
        )
    return cursors
