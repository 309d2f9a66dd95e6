"""The family min Σ lossᵢ(θ₀ + xᵢᵀθ - yᵢ) + λΣ wⱼ|θⱼ|, where only the dual moves.

Each loss is piecewise linear with one kink, at zero.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import Program
from .._simplex.pivot.record import Cursor
from .._simplex.problem.costs import Costs, Floors, Positions, Problem
from .._simplex.problem.operators import Dense
from .._simplex.problem.scaling import Units, column_scales
from .._simplex.start.search import Follow
from .._simplex.status import RUNNING, Status
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes
from .._xla.arrays import Flag, Index, Scalar, largest, power_of_two
from .._xla.host import is_traced, numpy_for
from .linear import LinearModel


class Loss(NamedTuple):
    """Where each row's kink is, and its slopes below and above that prediction."""

    kink: Float[Array, " n"]
    below: Float[Array, " n"]
    above: Float[Array, " n"]
    valid: Flag


class Penalised(LinearModel):
    is_always_solvable: ClassVar[bool] = True
    solution_jumps: ClassVar[bool] = True
    lambda_is_sum: ClassVar[bool] = True

    @abc.abstractmethod
    def loss(self, live: Live) -> Loss: ...

    def extra_pivots(self, sizes: Sizes) -> int:
        return 16 * sizes["n"]

    def formulate(self, live: Live) -> Formulation:
        kink, below, above, valid = self.loss(live)
        kink = live.where("n", kink)
        if self.sample_weight is not None:
            below, above = below * self.sample_weight, above * self.sample_weight
        columns, rows = jnp.zeros(self.X.shape[1], jnp.int8), jnp.where(kink > 0, -1, 1)
        tight: Any = 0
        if self.fit_intercept:
            tight, sides = _best_constant(*jax.lax.stop_gradient((kink, below, above)))
            columns = jnp.pad(columns, (0, 1), constant_values=1)
            rows = live.where("fit_intercept", sides, rows.astype(jnp.int8))
        X, y, weights, intercept = self.design(kink, tight, live)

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

        null_loss, zero = jnp.sum(jnp.abs(y) * (above - below)), jnp.zeros_like(size)
        floors = jax.lax.stop_gradient(Floors(zero, zero + 1, null_loss / 100, zero))
        operator = Dense(y, X * scale[None, :])
        problem = Problem(operator, costs, floors, primal_moves=False, dual_moves=True)
        units = Units(scale * size, jnp.full_like(y, -price), lam, size * price)
        start = jnp.concatenate([columns, rows.astype(jnp.int8)])
        return Formulation.of(problem, units, start, valid & self.is_usable(), live, intercept)

    def start(
        self, formulation: Formulation, live: Live, lambda_min: Scalar, follow: Follow
    ) -> tuple[Cursor, Scalar | float]:
        """It must be optimal over the unpenalised columns, and that is a path of its own."""
        cursor, weights = (
            Cursor.begin(formulation.start, formulation.status, self.dtype),
            self.penalty_weights,
        )
        if weights is not None and (is_traced(weights) or not np.all(weights)):
            problem, zero = _unpenalised_only(formulation.problem, cursor.positions)
            reached = follow(problem, cursor, zero)
            is_optimal = reached.status == Status.COMPLETE.value
            status = numpy_for(reached).where(is_optimal, RUNNING, reached.status)
            cursor = Cursor.begin(reached.positions, status, self.dtype)
        return cursor, math.inf


def _best_constant(
    kink: Float[Array, " n"], below: Float[Array, " n"], above: Float[Array, " n"]
) -> tuple[Index, Positions]:
    """The row at whose kink the slope of the total loss changes sign, and each row's side."""
    order = jnp.argsort(kink)
    jumps = (above - below)[order]
    climbed = jnp.cumsum(jumps)
    needed = jnp.minimum(-jnp.sum(below), largest(jnp.where(jumps > 0, climbed, 0)))
    place = jnp.argmax((climbed >= needed) & (jumps > 0))
    sides = jnp.sign(place - jnp.arange(len(kink), dtype=place.dtype)).astype(jnp.int8)
    return order[place], jnp.zeros_like(sides).at[order].set(sides)


@Program
def _unpenalised_only(problem: Problem, start: Positions) -> tuple[Problem, Scalar]:
    """The penalised columns are held at zero, and the others take their place."""
    costs, d = problem.costs, problem.operator.shape[1]
    held = costs.rate[2, :d] > 0
    wall = jnp.where(held, jnp.inf, 0).astype(costs.base.dtype)
    slopes = (~held & (start[:d] == 0)).astype(wall.dtype)  # an intercept is in the basis already
    columns = Costs.of(is_box=False, base=(0, -wall, wall), rate=(0, -slopes, slopes))
    rows = costs.take(jnp.arange(d, len(costs.is_box), dtype=jnp.int32))
    return problem.replace(costs=columns + rows), jnp.zeros_like(wall[0])
