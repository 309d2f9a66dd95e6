"""The family min Σ wⱼ|θⱼ| subject to ‖Mθ - b‖∞ ≤ λ, where only the primal moves.

M may be a Gram matrix or a Kronecker product, neither of which need be formed.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._simplex import routes
from .._simplex.problem.costs import Costs, Floors, Problem
from .._simplex.problem.huge.bulk import Bulk
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.operators import Dense, Gram, Kronecker, Operator, RidgedGram, Vector
from .._simplex.problem.scaling import Scales, Units, equilibrate, reciprocals
from .._solving.formulation import Formulation, Intercept, Live
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, Scalar, largest, power_of_two
from .._xla.kernels import reduced

Matrix = Float[Array, "rows columns"]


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


class GramModel(Model):
    """A model whose operator is the Gram matrix of data with n rows and d columns."""

    columns: ClassVar[tuple[str, ...]] = ("d",)
    rows: ClassVar[tuple[str, ...]] = ("d",)

    def rank(self, sizes: Sizes) -> int:
        return min(sizes["n"], sizes["d"])

    def repays_forming(self, count: int) -> bool:
        return routes.batch_forms_gram(self.sizes["n"], self.sizes["d"], self.dtype, count)

    def work(self, sizes: Sizes, slots: int) -> int:
        n, d = sizes["n"], sizes["d"]
        return 2 * n * d + 10 * slots * n if n <= d else 10 * slots * d + n * d // 2


def normalised_gram(
    design: Float[Array, "n d"],
    response: Float[Array, " n"],
    offset: Float[Array, " d"],
    ridge: Scalar | None = None,
) -> tuple[Gram, Scales]:
    """XᵀX + ρI, with a diagonal of about one. A scale is not finite if its column is not."""
    # A lone sum down the columns is ten times slower in JAX 0.10, and squares can underflow.
    peaks, squares = reduced(maxima=[jnp.abs(design)], sums=[design**2])
    scale = reciprocals(jnp.maximum(jnp.sqrt(squares if ridge is None else squares + ridge), peaks))
    # Flat, XLA transposes and scales in one pass, and so makes one copy of X and not two.
    features = jax.lax.optimization_barrier((design.T * scale[:, None]).ravel())
    parts = offset * scale, features.reshape(design.shape[::-1]), response
    gram = Gram(*parts) if ridge is None else RidgedGram(*parts, ridge=ridge * scale * scale)
    return gram.formed_if_cheaper(), (scale, scale)


class Sandwich(Model):
    """Its one block of columns is D, and its one block of rows is Y, both flattened by rows."""

    is_matrix: ClassVar[bool] = True
    first_capacity: ClassVar[int] = 100
    small: ClassVar[int] = 8
    traced_capacity: ClassVar[int] = 512

    def nonzeros_by_default(self) -> int | None:
        return 100

    def rank(self, sizes: Sizes) -> int:
        pairs = zip(self.rows[0].split(), self.columns[0].split(), strict=True)
        return math.prod(min(sizes[row], sizes[column]) for row, column in pairs)

    def work(self, sizes: Sizes, slots: int) -> int:
        """Matrix products are quick for their size, and the gathers of a refinement are slow."""
        return max(self.shape(sizes)) * slots + 24 * slots**2

    def coef(self, solution: Float[Array, "... columns"]) -> Float[Array, "... d1 d2"]:
        return self._matrix(solution, self.columns[0])

    def dual(self, multipliers: Float[Array, "... rows"]) -> Float[Array, "... m1 m2"]:
        return self._matrix(multipliers, self.rows[0])

    def label_of(self, number: int) -> object:
        return tuple(map(super().label_of, divmod(number, self.sizes[self.columns[0].split()[1]])))

    def _matrix(self, values: Array, block: str) -> Array:
        return values.reshape(*values.shape[:-1], *(self.sizes[axis] for axis in block.split()))


def sandwich(
    X: Matrix,
    Z: Matrix,
    Y: Matrix,
    summands: Matrix,
    weights: Matrix | None,
    valid: Flag,
    live: Live,
    exact: Exact | None,
) -> Formulation:
    """`summands` is the size of the terms that Y was computed from, or zeros if it is data."""
    valid &= _inputs.all_finite(X, Z, Y) & _inputs.usable_weights(None, weights)
    (x_rows, x_columns), (z_rows, z_columns) = equilibrate(X), equilibrate(Z)
    scales = jnp.outer(x_rows, z_columns).ravel(), jnp.outer(x_columns, z_rows).ravel()
    operator = Kronecker(
        Y.ravel() * scales[0], X * jnp.outer(x_rows, x_columns), Z * jnp.outer(z_rows, z_columns)
    )
    weights = None if weights is None else weights.ravel()
    size = largest(summands.ravel() * scales[0])
    return constrained(operator, scales, weights, valid, live, summands=size, exact=exact)
