"""The family min Σ lossᵢ(θ₀ + xᵢᵀθ - yᵢ) + λΣ wⱼ|θⱼ|, where only the dual moves.

Each loss is piecewise linear with one kink, at zero.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._inputs import Table
from .._path.linear import Origin
from .._path.solved import Solved
from .._simplex.costs import Costs, Floors, Positions, Problem
from .._simplex.driver import follow
from .._simplex.operators import Dense
from .._simplex.record import Cursor, Record
from .._simplex.scaling import Units, column_scales
from .._simplex.status import RUNNING, Status
from .._xla.arrays import Scalar, largest, power_of_two
from .moments import with_intercept
from .run import Setup, Stops


class Loss(NamedTuple):
    """Where each row's kink is, and its slopes below and above that prediction."""

    kink: Float[Array, " n"]
    below: Float[Array, " n"]
    above: Float[Array, " n"]
    valid: Bool[Array, ""]


def solve_penalised(
    data: Table, loss: Loss, stops: Stops, intercept: bool
) -> tuple[Solved, Origin]:
    n, d = data.X.shape
    buffers = stops.buffers(
        data, loss, shape=(n, d + intercept), intercept=intercept, extra_pivots=16 * n
    )
    setup, origin = _setup(data, loss, stops.lambda_min, intercept, buffers.pivots)
    if data.penalty_weights is not None:
        # The start must be optimal over the unpenalised columns: that is a path of its own.
        problem, zero = _unpenalised_only(setup.problem, d)
        record, capacity = follow(problem, setup.record, zero, buffers, keep=False)
        setup = setup._replace(record=_restarted(setup.record, record.cursor))
        buffers = buffers._replace(capacity=capacity)
    return setup.solve(buffers), origin


@functools.partial(jax.jit, static_argnums=(3, 4))
def _setup(
    data: Table, loss: Loss, lambda_min: Scalar, intercept: bool, pivots: int
) -> tuple[Setup, Origin]:
    below, above, d = loss.below, loss.above, data.X.shape[1]
    if data.sample_weight is not None:
        below, above = below * data.sample_weight, above * data.sample_weight
    columns = jnp.zeros(d + intercept, jnp.int8)
    if intercept:
        tight, rows = _best_constant(*jax.lax.stop_gradient((loss.kink, below, above)))
        columns = columns.at[d].set(1)
    else:
        tight, rows = None, jnp.where(loss.kink > 0, -1, 1).astype(jnp.int8)
    X, y, weights, origin = with_intercept(data._replace(y=loss.kink), tight)

    scale, size = column_scales(X), power_of_two(largest(y))
    price = power_of_two(largest(above - below))
    lam = price / power_of_two(largest(weights * scale))
    slopes, below, above, y = (
        weights * scale * (lam / price),
        below / price,
        above / price,
        y / size,
    )
    costs = Costs.of(is_box=False, rate=(0, -slopes, slopes))
    costs += Costs.of(is_box=False, base=(0, below, above))

    null_loss = jnp.sum(jnp.abs(y) * (above - below))
    floors = jax.lax.stop_gradient(
        Floors(jnp.zeros_like(size), jnp.ones_like(size), null_loss / 100, jnp.zeros_like(size))
    )
    problem = Problem(
        Dense(X * scale[None, :], y), costs, floors, primal_moves=False, dual_moves=True
    )
    units = Units(scale * size, jnp.full_like(y, -price), lam, size * price)
    start, valid = jnp.concatenate([columns, rows]), loss.valid & data.is_usable()
    return Setup.begin(problem, units, start, valid, lambda_min, pivots), origin


def _best_constant(
    kink: Float[Array, " n"], below: Float[Array, " n"], above: Float[Array, " n"]
) -> tuple[Int[Array, ""], Positions]:
    """The row at whose kink the slope of the total loss changes sign, and each row's side."""
    order = jnp.argsort(kink)
    jumps = (above - below)[order]
    climbed = jnp.cumsum(jumps)
    needed = jnp.minimum(-jnp.sum(below), largest(jnp.where(jumps > 0, climbed, 0)))
    place = jnp.argmax((climbed >= needed) & (jumps > 0))
    sides = jnp.sign(place - jnp.arange(len(kink), dtype=place.dtype)).astype(jnp.int8)
    return order[place], jnp.zeros_like(sides).at[order].set(sides)


@functools.partial(jax.jit, static_argnums=1)
def _unpenalised_only(problem: Problem, d: int) -> tuple[Problem, Scalar]:
    """The penalised columns are held at zero, and the others take their place."""
    costs = problem.costs
    held = costs.rate[2, :d] > 0
    wall = jnp.where(held, jnp.inf, 0).astype(costs.base.dtype)
    slopes = (~held).astype(wall.dtype)
    features = Costs.of(is_box=False, base=(0, -wall, wall), rate=(0, -slopes, slopes))
    others = costs.take(jnp.arange(d, len(costs.is_box), dtype=jnp.int32))
    return dataclasses.replace(problem, costs=features + others), jnp.zeros_like(wall[0])


@jax.jit
def _restarted(record: Record, reached: Cursor) -> Record:
    status = jnp.where(reached.status == Status.COMPLETE.value, RUNNING, reached.status)
    cursor = dataclasses.replace(record.cursor, positions=reached.positions).with_status(status)
    return dataclasses.replace(record, start=reached.positions, cursor=cursor)
