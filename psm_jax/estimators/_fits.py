"""Fits at a given λ, one or many, and the paths behind them, which may be solved later."""

from typing import NamedTuple, cast

import jax
import numpy as np

from .. import _inputs
from .._families.statistical import Fit
from .._paths.path import Path
from .._simplex.status import Status
from .._solving.fits import Changes, fits_at, goes_straight
from .._solving.history import History
from .._solving.model import Model
from .._solving.stops import Stops
from .._xla.precision import where_it_runs
from ..selection._study import Study

# A path that holds the data, the changes that make the wanted model of its own, and the λ at which
# the wanted path ends. It is a plain tuple, so that a pickle names nothing private.
Unsolved = tuple[Path, Changes, float]


class FitAt(NamedTuple):
    fit: Fit
    lam: float  # above the one asked for, if the path has ended there with a warning
    path: Path | Unsolved


def fitted_at(study: Study, lam: float, changes: Changes) -> list[FitAt]:
    """The fit at λ, or one for each entry of the `changes`, which have a leading axis."""
    study, model = study._replace(stops=Stops.checked(lam)), study.scaled()
    changes = {name: np.array(values, model.dtype) for name, values in changes.items()}
    count = len(next(iter(changes.values()), [None]))
    each = [{name: values[i, ...] for name, values in changes.items()} for i in range(count)]
    if not (changes or goes_straight(model)):
        return [_by_path(study, lam)]
    coefs, intercepts, is_found = fits_at(model, np.full(count, lam), changes)
    fits, data = map(study.unscaled, map(Fit, coefs, intercepts.tolist())), _unstarted(model)
    return [
        FitAt(fit, lam, (data, own, lam))
        if found
        else _by_path(study._replace(model=study.model.replace(**own)), lam)
        for fit, own, found in zip(fits, each, is_found, strict=True)
    ]


def _by_path(study: Study, lam: float) -> FitAt:
    path = study.path()
    lam = lam if int(path.status) == Status.COMPLETE else float(path.lambda_min)
    return FitAt(study.fit(path, lam), lam, kept(path))


def _unstarted(model: Model) -> Path:
    """A path that has yet to make its first pivot. It holds a copy of the data."""
    lanes = (model.lane_count(model.sizes),) * bool(model.lanes)
    history = History.blank(lanes, sum(model.shape(model.sizes)), 1, model.dtype)
    history = history._replace(end=history.end + np.inf)
    return kept(cast(Path, model.path_type.of(jax.tree.map(np.array, model), history, 1)))


def kept(path: Path) -> Path:
    """The path with NumPy leaves, which keep their float64 whatever JAX's settings."""
    return jax.device_get(path)


def solved(path: Path | Unsolved) -> Path:
    if isinstance(path, Path):
        return path
    data, changes, lam = path
    from_the_top = {} if data._model.given_top is None else {"lambda_max": None}
    with _inputs.precision(data._dtype), where_it_runs(data._dtype):
        return kept(_unstarted(data._model.replace(**changes, **from_the_top)).extended(lam))
