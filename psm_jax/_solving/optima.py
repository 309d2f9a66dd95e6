"""The optimum of a general problem that has no parameter, with all that is known of it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8

from .. import _limits
from .._simplex.buffers import Buffers, Clock
from .._simplex.problem.basis import Point
from .._simplex.start.ranging import factored, ranged
from .._simplex.start.self_dual import Bracket, begin_at, find_optimum
from .._simplex.start.task import Task
from .._xla.float64 import in_working_dtype
from .._xla.host import numpy_for
from .._xla.lanes import schedule
from .._xla.meshes import varying, with_automatic_sharding
from .._xla.transforms import Shape, concrete_or_traced
from .batch import Batch
from .formulation import Formulation
from .groups import Group
from .model import Model
from .solve import plain_call
from .solver import compile_ahead
from .stops import Stops

Kind = TypeVar("Kind", bound=Model)
Finished = TypeVar("Finished")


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
