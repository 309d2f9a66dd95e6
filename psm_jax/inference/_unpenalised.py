"""The plain quantile fits from which intervals and cutoffs both start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from .. import _inputs, _limits
from .._models.quantile import Quantile
from .._simplex import routes
from .._simplex.status import Status
from .._solving.formulation import Detail
from .._solving.reader import read_on_host
from .._solving.solve import advice, solve_on_host
from .._solving.stops import Stops
from ._noise import Rows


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
    reading = read_on_host(*solution, np.zeros((*taus.shape, 1), dtype), Detail.DUAL)  # type: ignore[arg-type]
    coefs, duals = np.asarray(reading.solution, float)[:, :, 0], np.asarray(reading.dual)[:, :, 0]
    statuses, positions = np.asarray(solution.history.status), np.asarray(solution.history.start)

    def fit(*lane: int) -> Unpenalised:
        table, tau, status = tables[lane[0]], float(taus[lane]), int(statuses[lane])
        if status != Status.COMPLETE and solution.batch.size > 1:  # alone, it has more ways to try
            return unpenalised_fits([table], np.array([[tau]]))[0][0]
        rows, columns = map(slice, table.X.shape)
        basis = positions[lane][columns], positions[lane][d:][rows]
        return Unpenalised(tau, status, coefs[lane][columns], duals[lane][rows], *basis)

    return [[fit(place, j) for j in range(taus.shape[1])] for place in range(len(tables))]
