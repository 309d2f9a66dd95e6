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
from .._xla.arrays import Flag, Scalar
from .._xla.kernels import reduced, two_largest
from .._xla.lanes import any_lane, mapped_leaves, when
from .moments import Weights, anchor_row, harmless_origin, rough_median, weighted_rows

# A contrast up to this may go unseen, even in both factors of a Kronecker product.
HARMLESS = {"float64": 256, "float32": 12}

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
    # A row that has most of the weight is about the mean.
    is_mean = weights is not None and 2 * jnp.max(weights) > jnp.sum(weights)

    def centre_of(table: Matrix) -> Float[Array, " d"]:
        return jnp.where(is_mean, table[anchor_row(weights)], rough_median(table, weights))

    def centred(table: Matrix) -> Matrix:
        if is_centred is False:
            return table
        centre = centre_of(table)
        origin = jnp.where(is_mean, centre, harmless_origin(table, weights, centre))
        return table - jnp.where(is_centred, origin, 0)[None, :]

    def is_suspect(table: Matrix) -> Flag:
        """About either origin that a column can get, since choosing one takes longer than this."""
        shifts = [] if is_centred is False else [jnp.where(is_centred, centre_of(table), 0)]
        views = [table, *(table - shift[None, :] for shift in shifts)]
        return _may_have_huge_entries([jnp.abs(weighted_rows(v, weights)) for v in views], rows)

    def measured(tables: list[Matrix]) -> Contrast:
        return _second_largest(centred(jnp.hstack(tables)), weights, is_centred, X.shape[1])

    suspects = list(map(is_suspect, tables))
    if weights is not None:  # if most are huge, their roots blur the gap in every column
        suspects[0] |= _may_have_huge_entries([jnp.sqrt(weights)[:, None]], rows)
    is_needed = jnp.any(jnp.stack(suspects))
    if mapped_leaves(suspects) != [False, True]:
        found = when(any_lane(is_needed), measured, tables)
    else:  # many responses share the search of X, unless one of them has a huge entry
        response = centred(tables[1])
        harmless = jnp.minimum(rows**0.5, HEAVY) * _ordinary(response, weights)[0]
        is_huge = jnp.max(abs(weighted_rows(response, weights))) > harmless
        shared = when(any_lane(suspects[0]), measured, tables[:1])
        own = when(any_lane(is_needed & is_huge), measured, tables)
        found = jax.tree.map(jnp.maximum, shared, own)
    return Contrast(*(jnp.maximum(each**2 / rows, 1) for each in found))


def _may_have_huge_entries(tables: list[Matrix], rows: Scalar | int) -> Flag:
    """Not if, in each column of magnitudes, most are too near the largest for a harmful contrast.

    Every call pays for this, so it reads the data twice and writes no table.
    """

    def votes(sizes: Matrix, peaks: Float[Array, " d"]) -> Matrix:
        """Entries that may be codes have none, since they can be the majority."""
        small = peaks / (HARMLESS[sizes.dtype.name] * rows) ** 0.5
        code = jnp.where(peaks >= LEAST_CODE, jnp.minimum(peaks / 16, LEAST_CODE), jnp.inf)
        against = (sizes < code[None, :]).astype(sizes.dtype)
        return jnp.where(sizes < small[None, :], (sizes > 0).astype(sizes.dtype), -against)

    tallies = reduced(maxima=[], sums=list(map(votes, tables, reduced(maxima=tables))))
    return jnp.any(jnp.stack(tallies) > 0)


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
