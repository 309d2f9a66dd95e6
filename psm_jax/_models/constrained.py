"""The family min Σ wⱼ|θⱼ| subject to ‖Mθ - b‖∞ ≤ λ, where only the primal moves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._simplex.costs import Costs, Floors, Positions, Problem
from .._simplex.operators import Gram, Operator, Vector
from .._simplex.scaling import Scales, Units, reciprocals
from .._xla.arrays import Scalar, power_of_two
from .._xla.kernels import reduced


def constrained(
    operator: Operator,
    scales: Scales,
    weights: Vector | None,
    *,
    live_rows: Bool[Array, " rows"] | None = None,
    summands: Scalar | float = 0.0,
) -> tuple[Problem, Units, Positions]:
    """From an `operator` whose rows and columns have been multiplied by `scales`.

    `summands` is the size of the scaled terms that b was computed from, if they may have cancelled.
    θ = 0 is optimal for large λ, so the start has no active column and no tight row.
    """
    row_scale, column_scale = scales
    target = operator.target()
    sizes = reduced([jnp.abs(target), jnp.abs(target / row_scale), 1 / row_scale])
    size, lam, narrowness = map(power_of_two, sizes)
    lam = jnp.where(sizes[0] == 0, narrowness, lam)  # b = 0 gives no scale
    operator = operator.with_target_over(size)

    slopes = column_scale if weights is None else weights * column_scale
    price, cheapness = reduced([slopes, jnp.where(slopes > 0, 1 / slopes, 0)])
    price = power_of_two(price)
    slopes, widths = slopes / price, row_scale * (lam / size)
    room = 0 if live_rows is None else jnp.where(live_rows, 0, jnp.inf).astype(widths.dtype)
    columns = Costs.of(is_box=False, base=(0, -slopes, slopes))
    rows = Costs.of(is_box=True, base=(0, -room, room), rate=(0, -widths, widths))

    least_slope = 1 / jnp.maximum(cheapness * price, 1)
    noise, bound = jnp.maximum(1, summands / size), jnp.minimum(1, lam / size / narrowness)
    floors = Floors(noise, least_slope, least_slope / 100, bound * noise)
    problem = Problem(
        operator, columns + rows, jax.lax.stop_gradient(floors), primal_moves=True, dual_moves=False
    )
    units = Units(column_scale * size, -row_scale * price, lam, size * price)
    return problem, units, jnp.zeros(sum(operator.shape), jnp.int8)


def normalised_gram(
    design: Float[Array, "n d"], response: Float[Array, " n"], offset: Float[Array, " d"]
) -> tuple[Gram, Scales]:
    """XᵀX, with columns of X of about unit length. A scale is not finite if its column is not."""
    # A lone sum down the columns is ten times slower in JAX 0.10, and squares can underflow.
    peaks, squares = reduced(maxima=[jnp.abs(design)], sums=[design**2])
    scale = reciprocals(jnp.maximum(jnp.sqrt(squares), peaks))
    # Flat, XLA transposes and scales in one pass, and so makes one copy of X and not two.
    features = jax.lax.optimization_barrier((design.T * scale[:, None]).ravel())
    gram = Gram(features.reshape(design.shape[::-1]), response, offset * scale)
    return gram.formed_if_tall(), (scale, scale)
