"""A guess at the ordinary entries of a table, as opposed to huge ones such as codes for "missing".

Columns are scaled by their largest entries, so beside one that is huge all the others look like
rounding error. What is found here chooses tolerances and a route, and never ends a path.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._xla.arrays import Flag, Scalar, largest
from ...._xla.kernels import reduced
from ...._xla.lanes import any_lane, when
from ..operators import Dense, Vector
from ..scaling import typical
from .exact import Covariance, Exact

HEAVY = 64  # An entry or a row is huge if it outweighs the ordinary ones by this factor.
REACH = 256  # The ordinary entries are within this factor of the smaller half's geometric mean.
LEAST_CODE = 512  # Beside so large a value the small ones are data, and not rounding errors of 0.
ALIKE = 15 / 16  # Codes as close as 997 and 999 count as one.
MANY = 1 / 8  # of the rows
HARMLESS = {"float64": 2**10, "float32": 2**6}  # Up to this span, one tolerance serves a `Dense`.
LIGHT = {"float64": 2**-24, "float32": 2**-14}  # A row this far below the others may go unseen.
ROUNDED_ZERO = 2**-46  # One that is smaller still is taken for a rounding error of float64.
UNITS_SHARE = 16  # Unlike units only narrow some constraints, and so do less harm than entries.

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

    @classmethod
    def of_loss(cls, operator: Dense, ordinary: Vector, weights: Vector, shares: Vector) -> Self:
        """The first rows have those `weights`. Where terms vanish, a typical row's stand in."""
        n, floors = len(weights), jnp.where(ordinary > 0, ordinary, 1)
        target, weight = (jnp.minimum(typical(a), 1) for a in (operator.offset[:n], weights))
        light = _span_of_light_rows(*jax.lax.stop_gradient((operator.matrix[:n], weights)))
        weights = jnp.pad(jnp.maximum(weights, 1), (0, len(shares) - n), constant_values=1)
        bulk = cls.of(operator, target * shares, weight * floors, weights, ordinary)
        return bulk._replace(span=jnp.maximum(bulk.span, light))

    @property
    def has_heavy_rows(self) -> Flag:
        return (self.shares < 1).any()

    def exact(self) -> Exact:
        return Exact(self.span > HARMLESS[self.span.dtype.name], self.span)

    def take(self, variables: Int[Array, " some"]) -> "Bulk":
        return Bulk._make((*(each[variables] for each in self[:3]), *self[3:]))


def _span_of_light_rows(matrix: Matrix, weights: Vector) -> Scalar:
    """Where many rows are far below the rest, it is the rest that are huge, however many they are.

    Dummies and the intercept are the same in both, and so do not count.
    """
    least, light = smallest(matrix), LIGHT[matrix.dtype.name]

    def searched() -> Scalar:
        is_dummy = least >= largest(matrix, axis=0)
        sizes = largest(jnp.where(is_dummy[None, :], 0, matrix), axis=1)
        is_light = (weights > 0) & (sizes > ROUNDED_ZERO) & (sizes < light)
        span = 1 / jnp.min(sizes, where=is_light, initial=1)
        return jnp.where(jnp.mean(is_light, dtype=span.dtype, where=weights > 0) > MANY, span, 0)

    return when(any_lane(jnp.any(least < light)), searched)


def smallest(values: Float[Array, "size ..."]) -> Float[Array, "..."]:
    """Down the first axis, the least magnitude that is not zero, or 1 if none is less."""
    return jnp.min(jnp.where(values == 0, 1, jnp.abs(values)), axis=0, initial=1)


def largest_ordinary(values: Float[Array, "size ..."], empty: float = 1) -> Float[Array, "..."]:
    """Down the first axis, the largest magnitude that is not far above most of the others.

    If all the values are zero, the result is `empty`.
    """
    peak, ordinary = _largest_of_all_and_ordinary(lambda: jax.lax.stop_gradient(values))
    return jnp.where(peak > 0, ordinary, empty)


def _largest_of_all_and_ordinary(table: Callable[[], Matrix]) -> tuple[Vector, Vector]:
    """The `table` is made again in each pass, so that XLA need not write it."""
    peak = jnp.maximum(*reduced([table(), -table()]))  # for a lone maximum, XLA would copy it
    code = jnp.where(peak >= LEAST_CODE, ALIKE * peak, jnp.inf)

    def below(limit: Vector) -> Matrix:
        """However often a code is repeated, it says nothing of the other entries' size."""
        return jnp.where(abs(table()) < jnp.minimum(limit, code)[None], abs(table()), 0)

    def searched() -> Vector:
        within = below(REACH * _geometric_mean(below(2 * middle))[0])
        top, members = reduced([within], [(within > 0).astype(peak.dtype)])
        return jnp.where(2 * members > count, top, 0)  # a kernel's entries tail off, with no bulk

    middle, count = _geometric_mean(below(code))
    is_far = (count > 0) & (peak > REACH * middle)
    top = when(any_lane(jnp.any(is_far)), searched)
    return peak, jnp.where(is_far & (top > 0), top, peak)


def _geometric_mean(sizes: Matrix) -> tuple[Vector, Vector]:
    """That of the sizes that are not zero, to a factor of two; and their number."""
    info = jnp.finfo(sizes.dtype)
    biased = jax.lax.bitcast_convert_type(sizes, f"int{info.bits}") >> info.nmant
    terms = biased > 0, jnp.where(biased > 0, biased - info.maxexp + 1, 0)
    count, total = reduced([], [each.astype(sizes.dtype) for each in terms])
    return jnp.exp2(total / jnp.maximum(count, 1) + 0.5), count


def ordinary_shares(D: Float[Array, "m d"]) -> Float[Array, " m"]:
    """Each row is scaled by its largest entry. If that one is huge, the others are this small."""
    peak, top = _largest_of_all_and_ordinary(lambda: jax.lax.stop_gradient(D.T))
    return jnp.where(peak > 0, top / peak, 1)


def unless_huge(scaled: Float[Array, "*shape"], given: Float[Array, "*shape"]) -> Array:
    """The `scaled` terms of an LP, with zeros for `given` ones that are far above the smaller.

    Bounds and costs that stand for none need not be alike, and may be the majority.
    """
    sizes = jnp.abs(given)
    smaller = typical(jnp.where(sizes <= 2 * typical(sizes), sizes, 0))
    return jnp.where(sizes < jnp.maximum(HEAVY * REACH * smaller, LEAST_CODE), scaled, 0)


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


def central_point(X: Matrix, weights: Weights) -> Vector:
    """A point among the ordinary entries of each column."""
    return harmless_origin(X, weights, rough_median(X, weights))


def harmless_origin(X: Matrix, weights: Weights, origin: Vector) -> Vector:
    """The `origin`, or zero where it is so large that subtracting it would blur many entries.

    One that many rows share may be a code. The small entries are then the data, however few.
    But zeros may be the code themselves, if the column has other large entries. A dummy stays one.
    """
    counts = (jnp.ones(len(X)) if weights is None else weights > 0).astype(X.dtype)
    kinds = origin[None, :] == X, HEAVY * jnp.abs(X) < jnp.abs(origin)[None, :], X == 0
    equal, small, zeros = reduced([], [jnp.where(k, counts[:, None], 0) for k in kinds])
    rows = jnp.sum(counts)
    may_be_code = (equal > jnp.maximum(MANY * rows, 1)) & (abs(origin) >= LEAST_CODE)
    is_blurring = jnp.where(may_be_code, small > zeros, small > MANY * rows)
    return jnp.where(is_blurring | (zeros > 0) & (equal + zeros == rows), 0, origin)


def span_of(covariance: Covariance, y: Vector | None = None) -> Scalar:
    """How far huge entries, or a column in huge units, can outweigh the rest in XᵀVX or XᵀVy."""
    X, weights, *_ = covariance
    own, units = spans(X, weights)
    other = own if y is None else jnp.maximum(own, spans(y[:, None], weights)[0])
    heaviest = largest(weights) / largest_ordinary(weights) / jnp.sum(weights > 0, dtype=X.dtype)
    return jnp.maximum(jnp.maximum(own * other * heaviest, units / UNITS_SHARE), 1)


def spans(X: Matrix, weights: Weights = None) -> Float[Array, " 2"]:
    """The most that an entry is above the ordinary ones of its column, and a column above another.

    Entries are taken about zero and about their median, since an offset can hide either.
    """
    X, counts = jax.lax.stop_gradient(X), True if weights is None else weights[:, None] > 0

    def about(origin: Vector) -> Float[Array, " 2"]:
        peak, top = _largest_of_all_and_ordinary(lambda: jnp.where(counts, X - origin[None], 0))
        least = jnp.min(peak, where=peak > 0, initial=jnp.inf)
        return jnp.stack([jnp.max(peak / top, where=peak > 0, initial=1), largest(peak) / least])

    return jnp.maximum(about(jnp.zeros_like(X[0])), about(rough_median(X, weights)))
