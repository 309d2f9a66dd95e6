"""The general family: min cᵀx with bounds on x and on Ax, all of them affine in λ."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _limits
from .._simplex.problem.costs import Costs, Floors, Problem
from .._simplex.problem.huge.bulk import Bulk, smallest, unless_huge
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.operators import Dense, Vector
from .._simplex.problem.scaling import Units, balance, typical
from .._simplex.start.self_dual import SelfDual, slack_basis
from .._simplex.status import RUNNING, Status
from .._solving.formulation import Formulation, Live
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, finite, largest, power_of_two


class General(Model):
    """Its matrix has m rows and n columns. The tableau is held in full, so any basis fits."""

    columns: ClassVar[tuple[str, ...]] = ("n",)
    rows: ClassVar[tuple[str, ...]] = ("m",)
    never_settles: ClassVar[bool] = True
    solution_jumps: ClassVar[bool] = True
    first_capacity: ClassVar[int] = _limits.MAX_NONZEROS
    traced_capacity: ClassVar[int] = _limits.MAX_NONZEROS
    small: ClassVar[int] = 32

    def lane_capacity(self) -> int:
        return self.capacity()

    def work(self, sizes: Sizes, slots: int) -> int:
        """Most of a pivot's work is its share of a rebuild, with its compensated solves."""
        return 48 * math.prod(self.shape(sizes))

    def is_active(self, positions: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
        return positions == 0  # between its bounds

    def extra_pivots(self, sizes: Sizes) -> int:
        return 8 * sum(self.shape(sizes))

    def search(self, sizes: Sizes) -> SelfDual:
        return SelfDual()


class Terms(NamedTuple):
    """The cost of each column, and the bounds of the columns and then of the rows."""

    cost: Vector
    lower: Vector
    upper: Vector


def general(
    A: Float[Array, "m d"], base: Terms, rate: Terms, valid: Flag, live: Live
) -> Formulation:
    """A problem whose terms are `base + λ rate`. The dual's unit gives ∂objective/∂(row bound)."""
    m, d = A.shape
    rows, columns = balance(A)
    stretch = jnp.concatenate([1 / columns, rows])[None, :]
    given = jnp.stack(base[1:]), jnp.stack(rate[1:])
    bounds, bound_rates = (each * stretch for each in given)
    cost, cost_rate = base.cost * columns, rate.cost * columns

    # Huge bounds and costs often stand for none, and must not make the others look like rounding.
    limits, limit_rates = map(unless_huge, (bounds, bound_rates), given)
    prices, price_rates = map(unless_huge, (cost, cost_rate), (base.cost, rate.cost))

    # One unit of λ changes the bounds, or else the costs, by about their own size.
    by_bounds = (largest(bound_rates) > 0) & jnp.any(jnp.isfinite(bounds) & (bounds != 0))
    ratios = typical(limits) / typical(limit_rates), typical(prices) / typical(price_rates)
    lam = power_of_two(jnp.where(by_bounds, *ratios))
    size = power_of_two(typical(jnp.stack([limits, lam * limit_rates])))
    price = power_of_two(typical(jnp.stack([prices, lam * price_rates])))

    # A free column is a kink with equal slopes, so that it can rest at zero.
    is_box = jnp.any(jnp.isfinite(bounds), axis=0) | (jnp.arange(d + m, dtype=jnp.int32) >= d)

    def table(cost: Vector, bounds: Float[Array, "2 variables"]) -> Float[Array, "3 variables"]:
        slope = jnp.pad(cost, (0, m))[None, :]
        box, kink = jnp.concatenate([slope, bounds]), jnp.concatenate([0 * slope, slope, slope])
        return jnp.where(is_box[None, :], box, kink)

    rates = table(cost_rate * (lam / price), bound_rates * (lam / size))
    costs = Costs(is_box, table(cost / price, bounds / size), rates)
    operator = Dense(jnp.zeros_like(rows), rows[:, None] * A * columns[None, :])
    one = jnp.ones_like(size)
    # Its last products are not compensated, so heavy rows get no tighter tolerances than others.
    bulk = Bulk.of(operator, smallest(operator.matrix.T), smallest(operator.matrix), 0)
    # A balanced row or column with one huge entry has all its others far below 1.
    usual = jnp.concatenate([typical(operator.matrix, axis) for axis in (0, 1)])
    floors = Floors(one, one, one, 0 * one, 0 * one)
    span = jnp.maximum(jnp.max(bulk.units), 1 / jnp.min(usual))
    terms = largest(finite(jnp.stack([costs.base, costs.rate])))
    exact = Exact.of(jnp.maximum(span, terms)).replace(span=jax.lax.stop_gradient(span))
    problem = Problem(
        operator, costs, floors, primal_moves=True, dual_moves=True, bulk=bulk, exact=exact
    )
    units = Units(columns * size, -rows * price, lam, size * price)
    start = slack_basis(jax.lax.stop_gradient(problem))
    formulation = Formulation.of(problem, units, start, valid, live)
    is_empty = jnp.any(
        (base.lower > base.upper) | (base.lower == jnp.inf) | (base.upper == -jnp.inf)
    )
    is_infeasible = is_empty & (formulation.status == RUNNING)
    return formulation.replace(
        status=jnp.where(is_infeasible, Status.INFEASIBLE.value, formulation.status)
    )
