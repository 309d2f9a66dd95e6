"""The optimum at one λ, with no path down to it: a statistical model's fit, or that of a plain LP.

Estimators, several quantiles, the grid of cross-validation and the bootstrap all come here.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from .. import _limits
from .._programs.float64 import in_working_dtype
from .._simplex.driver import Buffers, Clock
from .._simplex.problem.basis import Point
from .._simplex.start import Task
from .._simplex.start.kinks import Kinks
from .._simplex.start.self_dual import Bracket, begin_at, factored, find_optimum, ranged
from .._simplex.status import Status
from .._xla.host import Shape, concrete_or_traced, numpy_for
from .._xla.lanes import schedule, varying, with_automatic_sharding
from .._xla.process import working_dtype
from .batch import Batch, Group, has_long_path
from .formulation import Detail, Formulation
from .model import Model
from .reader import read_on_host
from .solve import Solution, compile_ahead, plain_call, solve_on_host
from .stops import Stops

AnyModel = TypeVar("AnyModel", bound=Model)
Changes = dict[str, np.ndarray]  # the arrays in which one model differs from another

Kind = TypeVar("Kind", bound=Model)
Finished = TypeVar("Finished")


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


def solved_at(model: Model, lams: Float[np.ndarray, " fits"], changes: Changes) -> Solution:
    """One batch, whose lanes differ in λ and in the `changes`. Those have a leading axis."""
    lams, is_straight = lams.astype(model.dtype), goes_straight(model)
    changes = changes | ({"lambda_max": lams} if is_straight else {})
    models = jax.tree.map(lambda array: array[None], model).replace(**changes)
    return solve_on_host(models, lams.shape, Stops(lams, max_pivots=1 if is_straight else None))


def fits_at(model: Model, lams: Float[np.ndarray, " fits"], changes: Changes) -> Fits:
    solution, lams = solved_at(model, lams, changes), lams.astype(model.dtype)
    reading = read_on_host(*solution, lams[:, None], Detail.SOLUTION)  # type: ignore[arg-type]
    coefs, intercepts = model.coef(reading.solution[:, 0]), reading.intercept[:, 0]
    return Fits(coefs, intercepts, solution.history.status == Status.COMPLETE)  # type: ignore[arg-type]


def for_the_device(model: AnyModel) -> AnyModel:
    """The host has float64, whatever the device has."""
    dtype = working_dtype()
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, model)


class Optimum(NamedTuple):
    """In the user's units. It may have more columns and rows than the user's program."""

    x: Float[Array, "*batch n"]
    reduced_costs: Float[Array, "*batch n"]
    positions: Int8[Array, "*batch n"]
    marginals: Float[Array, "*batch m"]
    status: Int[Array, "*batch"]
    pivots: Int[Array, "*batch"]

    @classmethod
    def at(cls, group: Group, search: Bracket, point: Point) -> Self:
        assert isinstance(group.formulation, Formulation)
        costs, units = group.real((group.formulation.problem.costs, group.formulation.units))
        d, xp = units.solution.shape[-1], numpy_for(point)
        reduced = costs.base[..., 0, :d] - point.duals[..., :d]
        reduced *= units.objective[..., None] / units.solution
        positions = search.positions[..., :d]
        reduced = xp.where(costs.is_box[..., :d] & (positions != 0), reduced, 0)
        x, marginals = point.values[..., :d] * units.solution, point.duals[..., d:] * units.dual
        return cls(x, reduced, positions, marginals, search.status, search.pivots)


def optimum_of(
    model: Kind, stops: Stops, max_pivots: int | None, finish: Callable[[Kind, Optimum], Finished]
) -> Finished:
    """`finish` of the model and its optimum, on the host or else in the user's own program."""

    def on_host(shape: Shape, models: Kind) -> Finished:
        models = in_working_dtype(models)
        with plain_call(stops) as clock:
            optimum = _optima(Batch(models, shape), max_pivots, clock)
        with np.errstate(all="ignore"):
            return finish(models, optimum)

    def traced(model: Kind) -> Finished:
        return with_automatic_sharding(lambda m: _traced(m, max_pivots, finish, schedule()), model)

    return concrete_or_traced(on_host, traced, model, stages=True)


def _searched(task: Task) -> Bracket:
    first, zero = task.first, task.lambda_min
    return find_optimum(task, begin_at(first.positions, zero, zero, first.status))


def _with_point(task: Task) -> tuple[Bracket, Point]:
    """The point comes from `ranged`, which the search has compiled."""
    search = _searched(task)
    return search, ranged(task.problem, search.positions, task.lambda_min).point


def _limited(buffers: Buffers, max_pivots: int | None) -> Buffers:
    most = buffers.max_unrecorded if max_pivots is None else min(max_pivots, _limits.MAX_PIVOTS)
    return buffers._replace(max_unrecorded=most)


def _optima(batch: Batch, max_pivots: int | None, clock: Clock) -> Optimum:
    (m, n), dtype = batch.model.shape(batch.padding.sizes), batch.model.dtype
    zeros = np.zeros(batch.count, dtype)
    buffers = _limited(batch.buffers(Stops(zeros)), max_pivots)

    def solved(group: Group) -> Optimum:
        with np.errstate(all="ignore"):
            return Optimum.at(group, *group.search(_with_point, zeros[group.index], buffers, clock))  # type: ignore[arg-type]

    prepare = functools.partial(compile_ahead, buffers=buffers, follows_paths=False)
    parts = batch.map_groups(solved, prepare)
    kinds = ((n,), dtype), ((n,), dtype), ((n,), np.int8), ((m,), dtype), *[((), np.int32)] * 2
    blank = Optimum._make(np.empty((batch.count, *shape), kind) for shape, kind in kinds)
    return batch.joined(parts, blank)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _traced(
    model: Kind, max_pivots: int | None, finish: Callable[[Kind, Optimum], Finished], schedule: str
) -> Finished:
    model, zero = varying((model, jnp.zeros((), model.dtype)))
    group = Group.in_trace(model)
    buffers = _limited(Stops(None).buffers(model, group.padding, can_grow=False), max_pivots)
    search = group.search(_searched, zero, buffers, Clock())
    assert isinstance(group.formulation, Formulation)
    problem, positions = group.formulation.problem, search.positions
    point = factored(problem, positions).point(problem, positions, zero)
    return finish(model, Optimum.at(group, search, point))
