"""The general family: min cᵀx with bounds on x and on Ax, all of them affine in λ."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _limits
from .._simplex.costs import Costs, Floors, Problem
from .._simplex.driver import Buffers
from .._simplex.operators import Dense, Vector
from .._simplex.scaling import Units, balance, typical
from .._xla.arrays import largest, power_of_two
from .run import Stops


class Terms(NamedTuple):
    """The cost of each column, and the bounds of the columns and then of the rows."""

    cost: Vector
    lower: Vector
    upper: Vector


def general(A: Float[Array, "m d"], base: Terms, rate: Terms) -> tuple[Problem, Units]:
    """A problem whose terms are `base + λ rate`. The dual's unit gives ∂objective/∂(row bound)."""
    if not len(A):  # the tableau needs a row, so it gets one that bounds nothing
        A = jnp.zeros((1, A.shape[1]), A.dtype)
        base = Terms(base.cost, jnp.append(base.lower, -jnp.inf), jnp.append(base.upper, jnp.inf))
        rate = Terms(rate.cost, jnp.pad(rate.lower, (0, 1)), jnp.pad(rate.upper, (0, 1)))
    m, d = A.shape
    rows, columns = balance(A)
    stretch = jnp.concatenate([1 / columns, rows])[None, :]
    bounds, bound_rates = jnp.stack(base[1:]) * stretch, jnp.stack(rate[1:]) * stretch
    cost, cost_rate = base.cost * columns, rate.cost * columns

    # One unit of λ changes the bounds, or else the costs, by about their own size.
    by_bounds = (largest(bound_rates) > 0) & jnp.any(jnp.isfinite(bounds) & (bounds != 0))
    ratios = typical(bounds) / typical(bound_rates), typical(cost) / typical(cost_rate)
    lam = power_of_two(jnp.where(by_bounds, *ratios))
    size = power_of_two(typical(jnp.stack([bounds, lam * bound_rates])))
    price = power_of_two(typical(jnp.stack([cost, lam * cost_rate])))

    # A free column is a kink with equal slopes, so that it can rest at zero.
    is_box = jnp.any(jnp.isfinite(bounds), axis=0) | (jnp.arange(d + m, dtype=jnp.int32) >= d)

    def table(cost: Vector, bounds: Float[Array, "2 variables"]) -> Float[Array, "3 variables"]:
        slope = jnp.pad(cost, (0, m))[None, :]
        box, kink = jnp.concatenate([slope, bounds]), jnp.concatenate([0 * slope, slope, slope])
        return jnp.where(is_box[None, :], box, kink)

    rates = table(cost_rate * (lam / price), bound_rates * (lam / size))
    costs = Costs(is_box, table(cost / price, bounds / size), rates)
    operator = Dense(rows[:, None] * A * columns[None, :], jnp.zeros_like(rows))
    one = jnp.ones_like(size)
    problem = Problem(
        operator, costs, Floors(one, one, one, 0 * one), primal_moves=True, dual_moves=True
    )
    return problem, Units(columns * size, -rows * price, lam, size * price)


def general_buffers(stops: Stops, m: int, d: int) -> Buffers:
    _limits.refuse_tableau(m, d, "Use a model's own path function, or a sparse solver.")
    shape = max(m, 1), d
    return stops._replace(max_nonzeros=min(shape)).buffers(shape=shape, extra_pivots=8 * (m + d))
