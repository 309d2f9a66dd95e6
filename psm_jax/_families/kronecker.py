"""The constrained problems on ‖XDZ - Y‖∞, whose Kronecker product is never formed."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _inputs
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.operators import Kronecker
from .._simplex.problem.scaling import equilibrate
from .._solving.formulation import Formulation, Live
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, largest
from .constrained import constrained

Matrix = Float[Array, "rows columns"]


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
