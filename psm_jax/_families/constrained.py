"""The family min Σ wⱼ|θⱼ| subject to ‖Mθ - b‖∞ ≤ λ, where only the primal moves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._simplex.problem.costs import Costs, Floors, Problem
from .._simplex.problem.huge.bulk import Bulk
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.operators import Dense, Operator, Vector
from .._simplex.problem.scaling import Scales, Units
from .._solving.formulation import Formulation, Intercept, Live
from .._xla.arrays import Flag, Scalar, power_of_two
from .._xla.kernels import reduced


def constrained(
    operator: Operator,
    scales: Scales,
    weights: Vector | None,
    valid: Flag,
    live: Live,
    *,
    intercept: Intercept | None = None,
    bounded_rows: Bool[Array, " rows"] | None = None,
    positive: Bool[Array, " columns"] | None = None,
    one_sided: Bool[Array, " rows"] | None = None,
    summands: Scalar | float = 0.0,
    exact: Exact | None = None,
    ordinary: tuple[Vector, Vector] | None = None,
) -> Formulation:
    """From an `operator` whose rows and columns have been multiplied by `scales`.

    `summands` is the size of the scaled terms that b was computed from, if they may have cancelled.
    If M holds products of the data, `exact` has those data. If it holds the data themselves,
    `ordinary` has the scaled size of an ordinary target by row, and of an entry by column.
    Columns that are `positive` are held ≥ 0, and rows that are `one_sided` have no upper bound.
    θ = 0 is optimal for large λ, so the start has no active column and no tight row.
    """
    row_scale, column_scale = scales
    target = operator.target()
    sizes = reduced(
        [jnp.abs(target), jnp.abs(target / row_scale), live.where("rows", 1 / row_scale)]
    )
    size, lam, narrowness = map(power_of_two, sizes)
    lam = jnp.where(sizes[0] == 0, narrowness, lam)  # b = 0 gives no scale
    operator = operator.with_target_over(size)

    slopes = live.where("columns", column_scale) if weights is None else weights * column_scale
    price, cheapness = reduced([slopes, jnp.where(slopes > 0, 1 / slopes, 0)])
    price = power_of_two(price)
    slopes, widths = slopes / price, row_scale * (lam / size)
    room = 0 if bounded_rows is None else jnp.where(bounded_rows, 0, jnp.inf).astype(widths.dtype)
    below = -slopes if positive is None else jnp.where(positive, -jnp.inf, -slopes)
    above = room if one_sided is None else jnp.where(one_sided, jnp.inf, room).astype(widths.dtype)
    columns = Costs.of(is_box=False, base=(0, below, slopes))
    rows = Costs.of(is_box=True, base=(0, -room, above), rate=(0, -widths, widths))

    least_slope = 1 / jnp.maximum(cheapness * price, 1)
    noise, bound = jnp.maximum(1, summands / size), jnp.minimum(1, lam / size / narrowness)
    floors = Floors(noise, least_slope, least_slope / 100, bound * noise, summands / size)
    floors, bulk = jax.lax.stop_gradient(floors), None
    if ordinary is not None:
        assert isinstance(operator, Dense)
        least = ordinary[0] / size, jnp.maximum(slopes, least_slope)
        bulk = Bulk.of(operator, *least, 1.0, ordinary[1])
    exact = bulk.exact() if bulk else exact and exact.scaled(scales, size)
    problem = Problem(
        operator,
        columns + rows,
        floors,
        primal_moves=True,
        dual_moves=False,
        bulk=bulk,
        exact=exact,
    )
    units = Units(column_scale * size, -row_scale * price, lam, size * price)
    start = jnp.zeros(sum(operator.shape), jnp.int8)
    return Formulation.of(problem, units, start, valid, live, intercept)
