"""The plain quantile fits from which intervals and cutoffs both start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from .. import _inputs, _limits
from .._models.quantile import Quantile, Restarted
from .._simplex import routes
from .._simplex.status import Status
from .._solving.formulation import Detail
from .._solving.optima import solved_at
from .._solving.reader import read_on_host
from .._solving.solve import Solution, advice, solve_on_host
from .._solving.stops import Stops
from .._xla.host import Lane
from ._noise import Rows

Positions = Int8[np.ndarray, " size"]


class Table(NamedTuple):
    X: Float[np.ndarray, "n d"]
    y: Rows
    counts: Rows


class Unpenalised(NamedTuple):
    """The fit of one table at one quantile, with its basis."""

    tau: float
    status: int
    coef: Float[np.ndarray, " d"]
    duals: Rows
    columns: Int8[np.ndarray, " d"]  # their positions
    sides: Int8[np.ndarray, " n"]  # and those of the rows

    def require_found(self) -> None:
        if (status := Status(self.status)) != Status.COMPLETE:
            reason = advice(status, self.duals.dtype)
            raise ValueError(f"The fit at τ = {self.tau:g} was not found ({status.name}). {reason}")


def unpenalised_fits(
    tables: list[Table], taus: Float[np.ndarray, "tables quantiles"]
) -> list[list[Unpenalised]]:
    """One batch. Smaller tables are filled up with rows of no weight, and columns of zeros."""
    dtype, (n, d) = _inputs.working_dtype(), np.max([table.X.shape for table in tables], axis=0)
    _limits.refuse_above(
        taus.size * int(n), _limits.MAX_ENTRIES // 4, "residuals", "Use fewer quantiles at a time."
    )
    X, y, counts = (np.zeros((len(tables), 1, *shape), dtype) for shape in ((n, d), (n,), (n,)))
    for place, table in enumerate(tables):
        for whole, part in zip((X, y, counts), table, strict=True):
            whole[place, 0][tuple(map(slice, part.shape))] = part
    levels = {"quantile": taus.astype(dtype), "lambda_max": np.zeros((1, 1), dtype)}
    models, stacks = Quantile(X, y, None, counts, **levels), routes.stacks_resamples(len(tables))  # type: ignore[arg-type]
    solution = solve_on_host(models, taus.shape, Stops(np.zeros((), dtype), None, 1), stacks=stacks)
    fit = _reader(solution)
    return [
        [fit((i, j), table, tau) for j, tau in enumerate(taus[i].tolist())]
        for i, table in enumerate(tables)
    ]


def restarted(table: Table, tau: float, columns: Positions, sides: Positions) -> Restarted:
    X, y, level = (np.asarray(a, _inputs.working_dtype()) for a in (table.X, table.y, tau))
    return Restarted(X, y, quantile=level, column_positions=columns, row_positions=sides)  # type: ignore[arg-type]


def fit_as_replicate(table: Table, tau: float) -> Unpenalised:
    """The fit, from θ = 0, as a lane of the bootstrap's batch. It then needs no other engine."""
    zeros, sides = np.zeros(table.X.shape[1], np.int8), np.where(table.y > 0, -1, 1).astype(np.int8)
    model = restarted(table, tau, zeros, sides)
    weights = np.outer([1, 0], table.counts).astype(model.dtype)  # one lane would not be stacked
    return _reader(solved_at(model, np.zeros(2), {"sample_weight": weights}))((0,), table, tau)


def _reader(solution: Solution) -> Callable[[Lane, Table, float], Unpenalised]:
    batch, history, _ = solution
    reading = read_on_host(*solution, np.zeros((*batch.shape, 1), batch.model.dtype), Detail.DUAL)  # type: ignore[arg-type]
    coefs, duals = np.asarray(reading.solution, float), np.asarray(reading.dual)
    statuses, positions, d = np.asarray(history.status), np.asarray(history.start), coefs.shape[-1]

    def fit(lane: Lane, table: Table, tau: float) -> Unpenalised:
        if statuses[lane] != Status.COMPLETE and batch.size > 1:  # alone, it has more ways to try
            return unpenalised_fits([table], np.array([[tau]]))[0][0]
        rows, columns = map(slice, table.X.shape)
        found = coefs[lane][0, columns], duals[lane][0, rows]
        basis = positions[lane][columns], positions[lane][d:][rows]
        return Unpenalised(tau, int(statuses[lane]), *found, *basis)

    return fit
