"""Many fits of each of many models, as arrays that are scored where the data are."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._models.graph import GraphModel
from .._models.statistical import Fit, PerFit, StatisticalModel
from .._paths.matrix import symmetrized
from .._paths.path import Path
from .._programs import Program
from .._solving.formulation import Detail
from .._solving.reader import read_on_host
from .._solving.solve import Solution
from .._xla.cores import map_on_cores, memory_budget, one_blas_thread
from .._xla.host import Lane, Shape, fetched, indices_of, is_on_device, lane_of, one_of
from .._xla.lanes import group_size, map_in_groups
from .._xla.process import device_has_float64

CHUNK, CHUNK_ENTRIES = 128, 2**22  # λs that are read at once

Kind = TypeVar("Kind", bound=StatisticalModel)
Lambdas = Float[np.ndarray, "*batch count"]  # NaN where no fit is wanted
# It takes one model, arrays with an entry for each fit, and any others, and gives numbers.
Measure = Callable[..., Sequence[PerFit]]


def fits_at_levels(solution: Solution, lams: Lambdas) -> Fit:
    """The fit of each lane at each of its λs, which must be on its path."""
    model = solution.batch.model
    reading = read_on_host(*solution, lams.astype(model.dtype), Detail.SOLUTION)  # type: ignore[arg-type]
    coefs = model.coef(reading.solution)
    coefs = symmetrized(fetched(coefs)) if isinstance(model, GraphModel) else coefs
    return Fit(coefs, reading.intercept)  # type: ignore[arg-type]


def fit_at(solution: Solution, lam: Float[np.ndarray, "*batch"]) -> Fit:
    fits = fetched(fits_at_levels(solution, np.asarray(lam)[..., None]))
    return Fit._make(np.squeeze(part, np.ndim(lam)) for part in fits)


def chunks(model: StatisticalModel, lams: Lambdas) -> Iterator[slice]:
    """The λs a few at a time, to save memory and to allow an early stop."""
    each = max(model.shape(model.sizes)) * model.lane_count(model.sizes)
    most = min(CHUNK_ENTRIES, memory_budget() // 32 // max(lams[..., 0].size, 1))
    count = int(np.clip(most // each, 1, CHUNK))
    return (slice(first, first + count) for first in range(0, lams.shape[-1], count))


def model_of(path: Path, kind: type[Kind], what: str, needs: str) -> Kind:
    if not isinstance(model := getattr(path, "_model", None), kind) or path.status.ndim:
        raise TypeError(f"{what} needs one path, not a batch, of {needs}. Use jax.vmap for many.")
    return model


def is_usable(models: StatisticalModel) -> Bool[np.ndarray, "*#batch"]:
    """Under `vmap` the data have not been checked."""
    (X,), (weights,), y = models.sample_rows(), models.row_weights(), models.response()
    is_finite = fetched(_inputs.is_finite(X, axes=2))
    is_finite = is_finite & (y is None or fetched(_inputs.is_finite(y, axes=1)))
    return is_finite & np.all((weights >= 0) & (weights < np.inf), -1) & weights.any(-1)


def on_host(models: Kind, lane: Lane) -> Kind:
    """One model, with the digits in which all scores are computed."""
    return jax.tree.map(_in_float64, lane_of(fetched(models), lane)).coded()


def without_matrices(models: StatisticalModel) -> StatisticalModel:
    """On the host, with zeros that take no memory in place of the samples' rows."""
    rows = dict(zip(models.samples, one_of(models.sample_rows(), ()), strict=True))
    return fetched(models.replace(**rows))


def stand_in(models: StatisticalModel, shape: Shape) -> StatisticalModel:
    """A valid model with the shapes of one lane, on which the other arguments can be checked."""
    model = jax.tree.map(lambda a: np.broadcast_to(a.dtype.type(1), a.shape), one_of(models, shape))
    if (y := model.response()) is None:
        return model
    labels = np.arange(len(y), dtype=y.dtype)
    return model.replace(y=labels + 1 if model.strata() is None else labels % 2).coded()


def is_scored_on_device(models: StatisticalModel) -> bool:
    return is_on_device(models) and models.has_array_scores and device_has_float64()


def measured(
    measure: Measure,
    outputs: int,
    models: StatisticalModel,
    is_wanted: Bool[np.ndarray, "*batch count"],
    each_fit: object,
    *each_lane: object,
    entries: int = 0,
    **options: Hashable,
) -> Float[np.ndarray, "outputs *batch count"]:
    """The `measure` of the wanted fits of each lane. A fit takes so many more `entries`."""
    shape, result = is_wanted.shape[:-1], np.full((outputs, *is_wanted.shape), np.nan)
    if is_wanted.any() and is_scored_on_device(models):
        each = 32 * is_wanted.shape[-1] * (entries + sum(models.sizes.values()))
        size = group_size(math.prod(shape), each + one_of(models, shape).working_bytes)
        operands = (models.anonymous(), each_fit, *each_lane), indices_of(shape)
        static = {"measure": measure, "size": size, "options": tuple(options.items())}
        found = _measured(*operands, **static, dtype="float64")  # type: ignore[arg-type]
        return np.where(is_wanted, np.asarray(found).swapaxes(0, 1).reshape(result.shape), result)
    models, each_fit = fetched((models, each_fit)) if is_wanted.any() else (models, each_fit)

    def measure_lane(lane: Lane) -> None:
        some = np.flatnonzero(is_wanted[lane])
        own = jax.tree.map(lambda a: a[lane][some], each_fit)
        rest = jax.tree.map(_in_float64, lane_of(each_lane, lane))
        with np.errstate(**errors):
            np.moveaxis(result, 0, -2)[lane][:, some] = measure(
                on_host(models, lane), own, *rest, **options
            )

    lanes, errors = list(map(tuple, np.argwhere(is_wanted.any(axis=-1)))), np.geterr()
    with one_blas_thread(models.has_array_scores):
        map_on_cores(measure_lane, lanes, memory_budget() // one_of(models, shape).working_bytes)
    return result


def _in_float64(array: Array) -> Array:
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


@Program
def _measured(
    batch: tuple[StatisticalModel, ...],
    indices: Int[Array, "lanes axes"],
    *,
    measure: Measure,
    size: int,
    options: tuple[tuple[str, Hashable], ...],
    dtype: str,
) -> Float[Array, "lanes outputs count"]:
    def one(index: Int[Array, " axes"]) -> Array:
        model, *arrays = jax.tree.map(_in_float64, lane_of(batch, tuple(index)))
        found = measure(model.coded(), *arrays, **dict(options))
        return jnp.stack([jnp.asarray(part, dtype) for part in found])

    return map_in_groups(one, indices, size)
