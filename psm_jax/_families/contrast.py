"""How much of a table is lost when its columns are multiplied by one another.

One huge entry in a row is as harmless as a dummy. But two make their columns nearly equal, and
what tells those apart is lost in the rounding of their product.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._simplex.problem.bulk import LEAST_CODE, largest_ordinary, without_codes
from .._simplex.problem.scaling import typical
from .._xla.arrays import Flag, Scalar, column_sums
from .._xla.kernels import reduced, two_largest
from .._xla.lanes import any_lane, when
from .moments import Weights, central_point, weighted_rows

HARMLESS = 12  # float32 can bear this contrast even in both factors of a Kronecker product

Matrix = Float[Array, "n d"]


def of_entries(X: Matrix) -> Scalar:
    """How far the second largest entry of any row is above the ordinary ones."""
    return jnp.maximum(jnp.max(two_largest(_excess(X, None))[1]), 1)


def of_products(
    X: Matrix, weights: Weights, is_centred: Flag | bool = True, y: Float[Array, " n"] | None = None
) -> Scalar:
    """How far one row can outweigh the ordinary rows in two columns of XᵀX, or in Xᵀy."""
    X, weights, y = jax.lax.stop_gradient((X, weights, y))

    rows = len(X) if weights is None else jnp.sum(weights > 0, dtype=X.dtype)

    def centred(columns: Matrix) -> Matrix:
        if is_centred is False:
            return columns
        origin = central_point(columns, weights)
        if weights is not None:  # a row that has most of the weight is about the mean
            is_mean = 2 * jnp.max(weights) > jnp.sum(weights)
            origin = jnp.where(is_mean, columns[jnp.argmax(weights)], origin)
        return columns - jnp.where(is_centred, origin, 0)[None, :]

    def contrast(X: Matrix) -> Scalar:
        first, second = two_largest(_excess(centred(X), weights))
        if y is not None:
            of_y = _excess(centred(y[:, None]), weights)[:, 0]
            second = jnp.maximum(second, jnp.minimum(first, of_y))
        return jnp.max(second) ** 2 / rows

    is_suspect = any_lane(_may_have_huge_entries(weighted_rows(centred(X), weights), rows))
    return jnp.maximum(when(is_suspect, contrast, X), 1)


def _may_have_huge_entries(X: Matrix, rows: Scalar | int) -> Flag:
    """Not if each column is small, and most of it near its root mean square."""
    # The Gram matrix is scaled by this same reduction, so XLA may need to make it only once.
    peaks, squares = reduced(maxima=[jnp.abs(X)], sums=[X**2])
    roots = jnp.sqrt(squares / rows)
    is_small = jnp.abs(X) < (roots / HARMLESS**0.5)[None, :]
    tally = column_sums(jnp.where(X == 0, 0, jnp.where(is_small, 1, -1)).astype(jnp.float32))
    may_be_codes = (peaks >= LEAST_CODE) & (2 * roots > LEAST_CODE)
    return jnp.any((tally > 0) | may_be_codes)


def _excess(X: Matrix, weights: Weights) -> Matrix:
    """Each entry over the ordinary ones of its column, unless those of other columns are larger.

    All columns share one λ, so nothing is lost with entries that are too small to have a say.
    """
    X = jax.lax.stop_gradient(X)
    X = X if weights is None else jnp.where(weights[:, None] > 0, X, 0)
    ordinary = largest_ordinary(weighted_rows(without_codes(X), weights), empty=0)
    return jnp.abs(weighted_rows(X, weights)) / jnp.maximum(ordinary, typical(ordinary))[None, :]
