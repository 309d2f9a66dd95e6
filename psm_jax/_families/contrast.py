"""How much of a table is lost when its columns are multiplied by one another.

One huge entry in a row is as harmless as a dummy. But two make their columns nearly parallel, and
what tells those apart is lost in the rounding of their product. So it is with one huge entry and a
flag, which is a column, or a sum of some, that varies only in the rows with huge entries.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._simplex.problem.bulk import HEAVY, LEAST_CODE, largest_ordinary, without_codes
from .._simplex.problem.costs import Contrast
from .._simplex.problem.scaling import typical
from .._xla.arrays import Flag, Scalar, column_sums
from .._xla.kernels import reduced, two_largest
from .._xla.lanes import any_lane, mapped_leaves, when
from .moments import Weights, central_point, weighted_rows

HARMLESS = 12  # float32 can bear this contrast even in both factors of a Kronecker product

Matrix = Float[Array, "n d"]


def of_entries(X: Matrix) -> Contrast:
    """How far the second largest entry of any row is above the ordinary ones."""
    found = _second_largest(jax.lax.stop_gradient(X), None, False, X.shape[1])
    return Contrast(*(jnp.maximum(each, 1) for each in found))


def of_products(
    X: Matrix, weights: Weights, is_centred: Flag | bool = True, y: Float[Array, " n"] | None = None
) -> Contrast:
    """How far one row can outweigh the ordinary rows in two columns of XᵀX, or in Xᵀy."""
    tables, weights = jax.lax.stop_gradient(([X] if y is None else [X, y[:, None]], weights))
    rows = len(X) if weights is None else jnp.sum(weights > 0, dtype=X.dtype)

    def origin_of(table: Matrix) -> Float[Array, "1 d"]:
        if is_centred is False:
            return jnp.zeros_like(table[:1])
        origin = central_point(table, weights)
        if weights is not None:  # a row that has most of the weight is about the mean
            is_mean = 2 * jnp.max(weights) > jnp.sum(weights)
            origin = jnp.where(is_mean, table[jnp.argmax(weights)], origin)
        return jnp.where(is_centred, origin, 0)[None, :]

    def measured(tables: list[Matrix], origins: list[Matrix]) -> Contrast:
        centred = jnp.hstack(tables) - jnp.hstack(origins)
        return _second_largest(centred, weights, is_centred, X.shape[1])

    origins = list(map(origin_of, tables))
    centred = list(map(jnp.subtract, tables, origins))
    suspects = [_may_have_huge_entries(weighted_rows(each, weights), rows) for each in centred]
    if y is None or mapped_leaves(centred) != [False, True]:
        found = when(any_lane(jnp.any(jnp.stack(suspects))), measured, tables, origins)
    else:  # many responses share the search of X, unless one of them has a huge entry
        harmless = jnp.minimum(rows**0.5, HEAVY) * _ordinary(centred[1], weights)[0]
        is_huge = jnp.max(abs(weighted_rows(centred[1], weights))) > harmless
        shared = when(any_lane(suspects[0]), measured, tables[:1], origins[:1])
        found = jax.tree.map(
            jnp.maximum, shared, when(any_lane(is_huge), measured, tables, origins)
        )
    return Contrast(*(jnp.maximum(each**2 / rows, 1) for each in found))


def _may_have_huge_entries(X: Matrix, rows: Scalar | int) -> Flag:
    """Not if each column is small, and most of it near its root mean square."""
    # The Gram matrix is scaled by this same reduction, so XLA may need to make it only once.
    peaks, squares = reduced(maxima=[jnp.abs(X)], sums=[X**2])
    roots = jnp.sqrt(squares / rows)
    is_small = jnp.abs(X) < (roots / HARMLESS**0.5)[None, :]
    tally = column_sums(jnp.where(X == 0, 0, jnp.where(is_small, 1, -1)).astype(jnp.float32))
    may_be_codes = (peaks >= LEAST_CODE) & (2 * roots > LEAST_CODE)
    return jnp.any((tally > 0) | may_be_codes)


def _ordinary(X: Matrix, weights: Weights) -> Float[Array, " d"]:
    """The weights are judged apart, or their roots could pass for the tail of ordinary entries."""
    roots = weighted_rows(jnp.ones_like(X[:, :1]), weights)
    entries = without_codes(jnp.where(roots > 0, X, 0))
    each = largest_ordinary(jnp.hstack([entries, roots]), empty=0)
    return each[:-1] * each[-1]


def _second_largest(X: Matrix, weights: Weights, is_centred: Flag | bool, d: int) -> Contrast:
    """Of any row, with each entry divided by the ordinary ones of its column.

    The first `d` columns share one λ, and entries that are small beside the others have no say.
    """
    has_weight = jnp.ones(len(X), bool) if weights is None else weights > 0
    X = jnp.where(has_weight[:, None], X, 0)
    sizes, ordinary = jnp.abs(weighted_rows(X, weights)), _ordinary(X, weights)
    is_clean = has_weight & jnp.all(sizes <= HEAVY * ordinary[None, :], axis=1)
    varies = jnp.where(is_centred, X[jnp.argmax(is_clean)], 0)[None, :] != X
    is_flag = ~jnp.any(varies & is_clean[:, None], axis=0)

    own = sizes / jnp.where(ordinary > 0, ordinary, 1)[None, :]
    ordinary = jnp.where(is_flag, 0, ordinary)
    shared = jnp.maximum(ordinary, jnp.pad(jnp.full(d, typical(ordinary[:d])), (0, len(X.T) - d)))
    beside_lambda = jnp.where(shared[None, :] > 0, sizes / shared[None, :], own)
    # In a tall table several columns may make a flag together, as dummies do for their baseline.
    columns, rows = (jnp.sum(jnp.any(sizes[:, :d] > 0, axis), dtype="int32") for axis in (0, 1))
    in_any_units = jnp.where(is_flag[None, :] & varies | (rows > columns), jnp.inf, own)
    # Flags that are alike are only duplicates, so no row counts for more than its huge entry.
    second = jnp.minimum(two_largest(in_any_units)[1], jnp.max(own, axis=1))
    worst = jnp.max(two_largest(beside_lambda)[1])
    return Contrast(worst, jnp.maximum(jnp.max(second), worst))
