"""Fits: the optimum of each of many models at one λ, with no path down to it.

Estimators, several quantiles, the grid of cross-validation and the bootstrap all come here.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._simplex.start.kinks import Kinks
from .._simplex.status import Status
from .._xla.precision import working_dtype
from .formulation import Detail
from .groups import has_long_path
from .model import Model
from .reader import read_on_host
from .solve import solve_on_host
from .stops import Stops

AnyModel = TypeVar("AnyModel", bound=Model)
Changes = dict[str, np.ndarray]  # the arrays in which one model differs from another


class Fits(NamedTuple):
    coefs: Float[np.ndarray, "fits ..."]
    intercepts: Float[np.ndarray, " fits"]
    is_found: Bool[np.ndarray, " fits"]  # where it is not, the path down to it says why


def goes_straight(model: Model) -> bool:
    """Whether a fit of this model takes long steps, rather than the path down to its λ."""
    if "lambda_max" not in model.axes():
        return False
    search = model.replace(lambda_max=np.zeros((), model.dtype)).search(model.sizes)
    return isinstance(search, Kinks) and search.takes_long_steps(has_long_path(model))


def fits_at(model: Model, lams: Float[np.ndarray, " fits"], changes: Changes) -> Fits:
    """One batch, whose lanes differ in λ and in the `changes`. Those have a leading axis."""
    lams, is_straight = lams.astype(model.dtype), goes_straight(model)
    changes = changes | ({"lambda_max": lams} if is_straight else {})
    models = jax.tree.map(lambda array: array[None], model).replace(**changes)
    solution = solve_on_host(models, lams.shape, Stops(lams, max_pivots=1 if is_straight else None))
    reading = read_on_host(*solution, lams[:, None], Detail.SOLUTION)  # type: ignore[arg-type]
    coefs, intercepts = model.coef(reading.solution[:, 0]), reading.intercept[:, 0]
    return Fits(coefs, intercepts, solution.history.status == Status.COMPLETE)  # type: ignore[arg-type]


def for_the_device(model: AnyModel) -> AnyModel:
    """The host has float64, whatever the device has."""
    dtype = working_dtype()
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, model)
