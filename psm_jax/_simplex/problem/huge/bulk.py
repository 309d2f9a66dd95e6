"""A guess at the ordinary entries of a table, as opposed to huge ones such as codes for "missing".

Columns are scaled by their largest entries, so beside one that is huge all the others look like
rounding error. What is found here chooses tolerances and a route, and never ends a path.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...._xla.arrays import Flag, Scalar, largest
from ...._xla.kernels import reduced
from ...._xla.lanes import any_lane, when
from ..operators import Dense, Vector
from .exact import Exact

DEVIATIONS = 6  # The bulk reaches so many deviations above the mean of its smaller exponents,
LEAST_REACH = 6  # and at least so many powers of two.
MOST_DEVIATION = 3  # Entries that are more spread out, as a kernel's are, have no bulk.
FEWEST = 8  # Fewer entries than this can be alike by chance.
LEAST_CODE = 512  # Beside so large a value the small ones are data, and not rounding errors of 0.
ALIKE = 15 / 16  # Codes as close as 997 and 999 count as one.
HEAVY = 64  # A row is heavy if it outweighs the bulk by this factor.
# The search for huge entries may miss those whose squares are within so many times their column's.
HARMLESS = {"float64": 2**10, "float32": 2**6}
UNITS_SHARE = 16  # Units only narrow some constraints, which does less harm.
UNSEEN = {"float64": 256, "float32": 12}

Matrix = Float[Array, "n d"]
Weights = Float[Array, " n"] | None


class Bulk(NamedTuple):
    """A second scaling of a problem, in which the ordinary entries of M are about one.

    Variables are columns, then rows. No entry of M exceeds its row's unit over its column's.
    """

    units: Float[Array, " variables"]  # the size of an ordinary value; its dual's is the reciprocal
    shares: Float[Array, " variables"]  # 1, or for a heavy row how much lighter ordinary ones are
    floors: Float[Array, " variables"]  # the least size of a column's dual, and of a row's value
    primal: Scalar  # in these units, the least size of the whole solution
    dual: Scalar  # and that of its duals
    span: Scalar  # the most that an entry, a weight or a target is above the ordinary ones

    @classmethod
    def of(
        cls,
        operator: Dense,
        row_floors: Float[Array, " rows"],
        column_floors: Float[Array, " columns"],
        weights: Float[Array, " rows"] | float = 1.0,
        ordinary: Float[Array, " columns"] | None = None,
    ) -> Self:
        """For a matrix with no entry above 1, and its rows' `weights` over ordinary ones.

        The largest `ordinary` entry of each column may be known already.
        """
        operator, row_floors, column_floors, weights, ordinary = jax.lax.stop_gradient(
            (operator, row_floors, column_floors, weights, ordinary)
        )
        matrix = operator.matrix
        ordinary = largest_ordinary(matrix, empty=0) if ordinary is None else ordinary
        columns = 1 / jnp.where(ordinary > 0, ordinary, 1)
        rows = jnp.maximum(largest(matrix * columns[None, :], axis=1), 1)
        heaviness = rows * weights
        shares = jnp.where(heaviness > HEAVY, 1 / heaviness, 1)
        least = jnp.min(jnp.append(row_floors, jnp.where(ordinary > 0, column_floors, 1)))
        sizes = jnp.concatenate([columns, heaviness, operator.offset, 1 / least[None]])
        return cls(
            jnp.concatenate([columns, rows]),
            jnp.concatenate([jnp.ones_like(columns), shares]),
            jnp.concatenate([column_floors, row_floors]),
            jnp.min(row_floors),
            jnp.min(jnp.where(ordinary > 0, column_floors * columns, 1)),
            largest(sizes),
        )

    @property
    def has_heavy_rows(self) -> Flag:
        return (self.shares < 1).any()

    def exact(self) -> Exact:
        """Up to some span, one tolerance serves all variables, with digits to spare."""
        return Exact(self.span > HARMLESS[self.span.dtype.name], self.span)

    def take(self, variables: Int[Array, " some"]) -> "Bulk":
        return Bulk(
            self.units[variables], self.shares[variables], self.floors[variables], *self[3:]
        )


def smallest(values: Float[Array, "size ..."]) -> Float[Array, "..."]:
    """Down the first axis, the least magnitude that is not zero, or 1 if none is less."""
    return jnp.min(jnp.where(values == 0, 1, jnp.abs(values)), axis=0, initial=1)


def without_codes(values: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    """Down the first axis, zeros in place of one large value that stands far above all others.

    However often it is repeated, it says nothing of their size.
    """
    values = jax.lax.stop_gradient(values)
    return _without_peaks(values, *_peaks(values))


def _peaks(values: Float[Array, "size ..."]) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """Down the first axis, the largest magnitude, and whether it is a code."""
    peak = jnp.maximum(*reduced([values, -values]))  # for a lone maximum, XLA would copy the table
    others = jnp.where(jnp.abs(values) > ALIKE * peak[None], 0, values)
    second = jnp.maximum(*reduced([others, -others]))
    return peak, (peak >= LEAST_CODE) & (second > 0) & (HEAVY * second < peak)


def _without_peaks(
    values: Float[Array, "size ..."], peak: Float[Array, "..."], is_code: Bool[Array, "..."]
) -> Float[Array, "size ..."]:
    return jnp.where((jnp.abs(values) > ALIKE * peak[None]) & is_code[None], 0, values)


def largest_ordinary(
    values: Float[Array, "size ..."], empty: float = 1, has_codes: bool = True
) -> Float[Array, "..."]:
    """Down the first axis, the largest magnitude that is not far above most of the others.

    Data that `has_codes` may be mostly those. If all the values are zero, the result is `empty`.
    """
    return _Cluster.lowest(values).largest_ordinary(empty, has_codes)


def ordinary_range(X: Float[Array, "rows columns"]) -> tuple[Vector, Vector]:
    """For each column of data under one penalty, its least and its largest ordinary size.

    The former is that of the entries that must not be lost. A kernel's tail off to nothing, and
    are negligible beside those that all columns have.
    """
    X = jax.lax.stop_gradient(X)
    peaks, is_code = _peaks(X)
    # What is a code in one column is one in all, even where there is nothing else to compare.
    is_code |= (peaks == largest(jnp.where(is_code, peaks, 0))) & (peaks > 0)
    X = _without_peaks(X, peaks, is_code)
    low, rows = _Cluster.lowest(X), largest_ordinary(largest(X, axis=1))
    common = jnp.minimum(jnp.min(jnp.where(low.present > 0, low.peak, jnp.inf)), rows)
    least = jnp.where(low.is_compact & (low.members >= FEWEST), low.top, common)
    return least, jnp.where(is_code & (low.present == 0), common, low.largest_ordinary(empty=0))


class _Cluster(NamedTuple):
    """The smaller magnitudes among those that are not zero."""

    top: Float[Array, "..."]
    members: Float[Array, "..."]
    is_compact: Bool[Array, "..."]
    peak: Float[Array, "..."]  # the largest of all
    present: Float[Array, "..."]  # and their number

    @classmethod
    def lowest(cls, values: Float[Array, "size ..."]) -> Self:
        """Huge entries raise the mean exponent, so they have no say among those below that mean."""
        sizes = jnp.abs(jax.lax.stop_gradient(values))
        info = jnp.finfo(sizes.dtype)
        bits = jax.lax.bitcast_convert_type(sizes, jnp.dtype(f"int{info.bits}"))
        is_there = (bits >> info.nmant) > 0
        # Without their bias the exponents are small, and so their sums keep their digits.
        exponents = ((bits >> info.nmant) - info.maxexp).astype(sizes.dtype)

        def powers(where: Array, terms: Array, count: int) -> list[Array]:
            return [jnp.where(where, terms**k, 0) for k in range(count)]

        peak, present, total = reduced([sizes], powers(is_there, exponents, 2))
        middle = total / jnp.maximum(present, 1)
        is_low = is_there & (exponents <= middle[None] + 0.5)
        count, *sums = reduced([], powers(is_low, middle[None] - exponents, 3))
        depth, squares = (each / jnp.maximum(count, 1) for each in sums)
        deviation = jnp.sqrt(jnp.maximum(squares - depth**2, 0))

        reach = middle - depth + jnp.maximum(DEVIATIONS * deviation, LEAST_REACH)
        is_within = is_there & (exponents <= reach[None])
        top, members = reduced([jnp.where(is_within, sizes, 0)], [is_within.astype(sizes.dtype)])
        return cls(top, members, deviation <= MOST_DEVIATION, peak, present)

    def largest_ordinary(self, empty: float, has_codes: bool = True) -> Float[Array, "..."]:
        is_coded = (self.peak >= LEAST_CODE) & (
            self.members >= jnp.minimum(self.present / 4, FEWEST)
        )
        is_bulk = self.is_compact & ((2 * self.members > self.present) | is_coded & has_codes)
        return jnp.where(is_bulk, self.top, jnp.where(self.present > 0, self.peak, empty))


def rough_median(X: Matrix, weights: Weights) -> Float[Array, " d"]:
    """Each column's median over three rows that have weight, so that one outlier has no say."""
    places = jnp.arange(3, dtype=jnp.int32)
    if weights is None:
        rows = places * (len(X) - 1) // 2
    else:
        before = jnp.cumsum(weights > 0, dtype=jnp.int32) - 1
        rows = jnp.argmax(before[None, :] == (places * before[-1] // 2)[:, None], axis=1)
    first, middle, last = jax.lax.stop_gradient(X[rows])
    return jnp.clip(middle, jnp.minimum(first, last), jnp.maximum(first, last))


def span_of_products(X: Matrix, weights: Weights, y: Vector | None = None) -> Scalar:
    """How far huge entries, or a column in huge units, can outweigh the rest in XᵀVX or XᵀVy."""
    X, weights, y = jax.lax.stop_gradient((X, weights, y))
    (own, units), rows = spans(X, weights), jnp.asarray(len(X), X.dtype)
    other = own if y is None else jnp.maximum(own, spans(y[:, None], weights)[0])
    if weights is not None:
        other *= largest(weights) / largest_ordinary(without_codes(weights))
        rows = jnp.sum(weights > 0, dtype=X.dtype)
    return jnp.maximum(jnp.maximum(own * other / rows, units / UNITS_SHARE), 1)


def spans(X: Matrix, weights: Weights = None) -> tuple[Scalar, Scalar]:
    """The most that an entry is above the ordinary ones of its column, and a column above another.

    Entries are taken about zero and about their median, since an offset can hide either.
    """
    counts = jnp.ones(len(X), bool) if weights is None else weights > 0
    rows, median = jnp.sum(counts, dtype=X.dtype), rough_median(X, weights)

    def views() -> list[Matrix]:
        return [jnp.where(counts[:, None], abs(view), 0) for view in (X, X - median[None, :])]

    def votes(sizes: Matrix, peaks: Float[Array, " d"]) -> Matrix:
        """For a search. Entries that may be codes have none, since they can be the majority."""
        small = peaks / (UNSEEN[X.dtype.name] * rows) ** 0.5
        code = jnp.where(peaks >= LEAST_CODE, jnp.minimum(peaks / 16, LEAST_CODE), jnp.inf)
        against = (sizes < code[None, :]).astype(X.dtype)
        return jnp.where(sizes < small[None, :], (sizes > 0).astype(X.dtype), -against)

    def searched() -> Scalar:
        sizes = jnp.hstack(views())
        return largest(largest(sizes, axis=0) / largest_ordinary(without_codes(sizes)))

    # Every call pays for this much, so it reads the data twice and writes no table.
    peaks = reduced(maxima=views())
    tallies = reduced(maxima=[], sums=list(map(votes, views(), peaks)))
    found = when(any_lane(jnp.any(jnp.stack(tallies) > 0)), searched)
    units = (largest(each) / jnp.min(each, where=each > 0, initial=jnp.inf) for each in peaks)
    return jnp.maximum(found, 1), jnp.maximum(*units)
