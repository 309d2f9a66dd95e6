"""Fits at a given λ, one or many, and the paths behind them, which may be solved later."""

from typing import NamedTuple

import jax
import numpy as np

from .. import _inputs
from .._families.penalised import Penalised
from .._families.statistical import Fit
from .._paths.path import Path
from .._paths.reading import read_at
from .._simplex.status import Status
from .._solving.solve import plain_path, solve_on_host
from .._solving.stops import Stops
from .._xla.precision import where_it_runs
from ..selection._study import Study

Changes = dict[str, np.ndarray]  # the arrays in which one model differs from another
# A path that holds the data, the changes that make the wanted model of its own, and the λ at which
# the wanted path ends. It is a plain tuple, so that a pickle names nothing private.
Unsolved = tuple[Path, Changes, float]


class FitAt(NamedTuple):
    fit: Fit
    lam: float  # above the one asked for, if the path has ended there with a warning
    path: Path | Unsolved


def fit_at(study: Study, lam: float) -> FitAt:
    """The fit at λ: by long steps if they get there, and otherwise by the path down to it."""
    study, model = study._replace(stops=Stops.checked(lam)), study.model
    if isinstance(model, Penalised) and model.takes_long_steps:
        path = study._replace(model=model.replace(lambda_max=study.stops.lambda_min)).path()
        if int(path.status) == Status.COMPLETE:
            return FitAt(study.fit(path, lam), lam, (kept(path), {}, lam))
    path = study.path()
    lam = lam if int(path.status) == Status.COMPLETE else float(path.lambda_min)
    return FitAt(study.fit(path, lam), lam, kept(path))


def fits_at(study: Study, lam: float, changes: Changes) -> list[FitAt]:
    """One batch of models, which differ only in the `changes`. Those have a leading axis."""
    count, model, stops = len(next(iter(changes.values()))), study.scaled(), Stops.checked(lam)
    if isinstance(model, Penalised) and model.takes_long_steps:
        model = model.replace(lambda_max=stops.lambda_min)
    changes = {name: np.array(values, model.dtype) for name, values in changes.items()}
    models = jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), model).replace(**changes)
    batch, history, capacity = solve_on_host(models, (count,), stops)
    paths = model.path_type.of(models, history, capacity, batch)
    is_complete = np.asarray(paths.status) == Status.COMPLETE
    each = [{name: values[i, ...] for name, values in changes.items()} for i in range(count)]
    if not is_complete.all():  # one at a time, each says how far it has got
        return [fit_at(study._replace(model=study.model.replace(**own)), lam) for own in each]
    reading, data = read_at(paths, lam), kept(jax.tree.map(np.array, paths[0]))
    fits = map(Fit, np.asarray(models.coef(reading.solution)), reading.intercept.tolist())
    pairs = zip(study.unscaled(fits), each, strict=True)
    return [FitAt(fit, lam, (data, own, lam)) for fit, own in pairs]


def kept(path: Path) -> Path:
    """The path with NumPy leaves, which keep their float64 whatever JAX's settings."""
    return jax.device_get(path)


def solved(path: Path | Unsolved) -> Path:
    if isinstance(path, Path):
        return path
    data, changes, lam = path
    from_the_top = {} if data._model.given_top is None else {"lambda_max": None}
    with _inputs.x64(data._dtype == "float64"), where_it_runs(data._dtype):
        return kept(plain_path(data._model.replace(**changes, **from_the_top), Stops.checked(lam)))
