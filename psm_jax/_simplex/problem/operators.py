"""The affine map x ↦ Mx - b, known only through products with sparse vectors."""

import abc
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import STATIC, Scalar, Struct, dot, sum_of_rows
from ..._xla.kernels import spread
from ..._xla.linalg import Split, split_sum
from .. import routes

Indices = Int[Array, " slots"]
Vector = Float[Array, " size"]

NARROW = 128


class Gathered(NamedTuple):
    """Indices, with the rows of an operator's data that they name."""

    indices: Indices
    rows: Float[Array, "slots size"]


# Indices and their weights. An index out of range must have the weight zero.
Term = tuple[Indices | Gathered, Float[Array, " slots"]]
Correction = Float[Array, " slots"] | None
At = Indices | Gathered | None  # the entries wanted, or None for all
Vectors = tuple[Indices | None, Float[Array, "count size"]]  # many vectors on the same entries
Images = tuple[Float[Array, "rows count"], Float[Array, "columns count"]]


def plain(indices: Any) -> Any:
    return indices.indices if isinstance(indices, Gathered) else indices


def taken(array: Array, indices: At, axis: int = 0) -> Array:
    return array if indices is None else jnp.take(array, plain(indices), axis=axis, mode="clip")


def rows_of(data: Float[Array, "rows size"], indices: At) -> Float[Array, "slots size"]:
    return indices.rows if isinstance(indices, Gathered) else taken(data, indices)


def joined(terms: tuple[Term, ...], correction: Correction = None) -> tuple[Indices, Vector]:
    indices, (first, *rest) = zip(*terms, strict=True)
    first = first if correction is None else first + correction
    return jnp.concatenate([*map(plain, indices)]), jnp.concatenate([first, *rest])


def scattered(terms: tuple[Term, ...], correction: Correction, size: int) -> Vector:
    return spread(*joined(terms, correction), size)


def combined(
    matrix: Float[Array, "rows size"], terms: tuple[Term, ...], correction: Correction = None
) -> Vector:
    """The weighted sum of rows. The correction is added last, after the terms have cancelled."""
    terms += () if correction is None else ((terms[0][0], correction),)
    first, *rest = (dot(weights, rows_of(matrix, indices)) for indices, weights in terms)
    return sum(rest, first)


class Operator(Struct):
    """Each product takes a sum of terms, so that gathers of the same slots are shared.

    A `correction` adds to the weights of the first term. It is passed apart, since an operator
    may have that term's share of the product already, from the solve that is being corrected.
    """

    offset: Float[Array, " rows"]
    is_ill_conditioned: ClassVar[bool] = False  # its bases can be far worse than its data

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        """M[rows, columns]."""

    @abc.abstractmethod
    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        """(Mx)[at]."""

    @abc.abstractmethod
    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        """(Mᵀz)[at]."""

    def residual(self, *terms: Term, at: At = None) -> Vector:
        """(Mx - b)[at]."""
        return self.times(*terms, at=at) - taken(self.offset, at)

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        """Entries of the data whose product, before it is rounded, is M[rows, columns]."""
        return [self.block(rows, columns)]

    def split_times(self, term: Term, at: Indices) -> Split:
        indices, weights = plain(term[0]), term[1]
        return split_sum(weights, *(factor.T for factor in self.factors(at, indices)))

    def split_transposed_times(self, term: Term, at: Indices) -> Split:
        indices, weights = plain(term[0]), term[1]
        return split_sum(weights, *self.factors(indices, at))

    def data_by_slot(self) -> Float[Array, "rows size"] | None:
        """The array, if any, of which a pivot gathers a row for each slot of the basis.

        A product may be given such rows already `Gathered`.
        """
        return None

    def target(self) -> Vector:
        """b."""
        return self.offset

    def with_target_over(self, unit: Scalar) -> Self:
        return self.replace(offset=self.offset / unit)

    def for_pivoting(self, slots: int) -> "Operator":
        """The same map in the form that is quickest for many products with so many terms."""
        return self

    def with_matrix_formed(self) -> Self:
        """The same map, holding the entries of M too, if they are worth having."""
        return self

    # The rest serves a working set.

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """Roughly the numbers that a product reads."""

    @property
    def is_symmetric(self) -> bool:
        return False

    @abc.abstractmethod
    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Operator":
        """On these rows and columns, or on all. A symmetric operator gets the same for both."""

    @abc.abstractmethod
    def images(self, x: Vectors, z: Vectors) -> Images:
        """Mx - b and Mᵀz, for many x and z at once."""

    def magnitudes(self) -> "Operator | None":
        """|M|, if it is at hand and |M||x| is a fair bound on |Mx|."""
        return None

    def partners(self, rows: Indices, cheapness: Vector) -> Indices | None:
        """If it is plain to see, the column that each row brings in when it becomes tight."""
        return None


class Dense(Operator):
    """M as an array."""

    matrix: Float[Array, "rows columns"]
    symmetric: bool = field(metadata=STATIC, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return self.matrix.at[rows[:, None], columns[None, :]].get(mode="clip")

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        if self.symmetric:
            return self.transposed_times(*terms, correction=correction, at=at)
        if len(terms) == len(terms[0][1]) == 1 and correction is None:
            return taken(dot(taken(self.matrix, terms[0][0], axis=1), terms[0][1]), at)
        x = scattered(terms, correction, self.shape[1])
        if at is not None and self._is_few(len(plain(at))):
            return dot(taken(self.matrix, at), x)
        return taken(dot(self.matrix, x), at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        if at is not None and correction is None and self._is_small_block(terms):
            return dot(terms[0][1], self.block(plain(terms[0][0]), plain(at)))
        if isinstance(terms[0][0], Gathered) or self._is_few(max(len(w) for _, w in terms)):
            return taken(combined(self.matrix, terms, correction), at)
        return taken(sum_of_rows(scattered(terms, correction, self.shape[0]), self.matrix), at)

    def data_by_slot(self) -> Float[Array, "rows size"] | None:
        return self.matrix if self.symmetric else None

    def _is_small_block(self, terms: tuple[Term, ...]) -> bool:
        """Whether it is quicker to gather a small block of entries than its whole rows."""
        return len(terms) == 1 and 1 < len(terms[0][1]) < self.shape[1] // 8

    def _is_few(self, rows: int) -> bool:
        """Gathering rows pays only if it skips most of the matrix."""
        return 3 * rows < self.shape[0]

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_symmetric(self) -> bool:
        return self.symmetric

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Dense":
        matrix = taken(taken(self.matrix, rows), columns, axis=1)
        return self.replace(offset=taken(self.offset, rows), matrix=matrix)

    def images(self, x: Vectors, z: Vectors) -> Images:
        values = dot(taken(self.matrix, x[0], axis=1), x[1].T)
        return values - self.offset[:, None], dot(z[1], taken(self.matrix, z[0])).T

    def magnitudes(self) -> "Dense | None":
        """A sum of many terms is far below the sum of their sizes, so only if M is narrow."""
        if self.shape[1] > NARROW:
            return None
        return Dense(jnp.zeros_like(self.offset), jnp.abs(self.matrix))


class Entrywise(Dense):
    """A block of a Kronecker product, with the two factors of each entry."""

    pair: tuple[Dense, Dense] = field(kw_only=True)
    is_ill_conditioned: ClassVar[bool] = True

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        return [factor.block(rows, columns) for factor in self.pair]


class Gram(Operator):
    """M = XᵀX and b = Xᵀy + offset, from the rows of `features` = Xᵀ.

    Residuals are Xᵀ(Xx - y), which loses half as many digits as XᵀXx - Xᵀy.
    """

    features: Float[Array, "d n"]
    response: Float[Array, " n"]
    formed: Dense | None = None

    def formed_if_cheaper(self) -> "Gram":
        d, n = self.features.shape
        return self.with_matrix_formed() if routes.forms_gram(n, d, self.features.dtype) else self

    def with_matrix_formed(self) -> Self:
        return self.replace(formed=Dense(self.target(), self.matrix(), symmetric=True))

    def matrix(self) -> Float[Array, "d d"]:
        return dot(self.features, self.features.T)

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self.features.shape[-2]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        if self.formed is not None:
            return self.formed.block(rows, columns)
        return dot(taken(self.features, rows), taken(self.features, columns).T)

    def fit(self, *terms: Term, correction: Correction = None) -> Float[Array, " n"]:
        """Xx."""
        return combined(self.features, terms, correction)

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        return dot(rows_of(self.features, at), self.fit(*terms, correction=correction))

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return self.times(*terms, correction=correction, at=at)

    def residual(self, *terms: Term, at: At = None) -> Vector:
        misfit = self.fit(*terms) - self.response
        return dot(taken(self.features, at), misfit) - taken(self.offset, at)

    def target(self) -> Vector:
        return dot(self.features, self.response) + self.offset

    def with_target_over(self, unit: Scalar) -> "Gram":
        formed = None if self.formed is None else self.formed.with_target_over(unit)
        return self.replace(offset=self.offset / unit, response=self.response / unit, formed=formed)

    def data_by_slot(self) -> Float[Array, "d n"]:
        return self.features

    def for_pivoting(self, slots: int) -> Operator:
        d, n = self.features.shape[-2:]
        return self.formed if self.formed and routes.pivots_on_gram(n, d, slots) else self

    @property
    def entries(self) -> int:
        return self.shape[0] * self.features.shape[-1]

    @property
    def is_symmetric(self) -> bool:
        return True

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Gram":
        return self.replace(offset=taken(self.offset, rows), features=taken(self.features, rows))

    def images(self, x: Vectors, z: Vectors) -> Images:
        """Mx - b and Mᵀz for many x and z, in one pass over X."""
        fits = dot(jnp.concatenate([x[1], z[1]]), taken(self.features, x[0]))
        fits -= jnp.repeat(jnp.stack([self.response, 0 * self.response]), len(x[1]), axis=0)
        values, duals = jnp.split(dot(self.features, fits.T), 2, axis=1)
        return values - self.offset[:, None], duals


class RidgedGram(Gram):
    """M = XᵀX + diag(ridge)."""

    ridge: Float[Array, " d"] = field(kw_only=True)

    def matrix(self) -> Float[Array, "d d"]:
        return super().matrix() + jnp.diag(self.ridge)

    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Gram":
        """The ridge is restricted too. It adds nothing to the `images` of other rows."""
        return super().restricted(rows, columns).replace(ridge=taken(self.ridge, rows))

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        block = super().block(rows, columns)
        if self.formed is not None:
            return block
        return block + jnp.where(
            rows[:, None] == columns[None, :], taken(self.ridge, rows)[:, None], 0
        )

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        own = taken(self.ridge * scattered(terms, correction, len(self.ridge)), at)
        return super().times(*terms, correction=correction, at=at) + own

    def residual(self, *terms: Term, at: At = None) -> Vector:
        own = taken(self.ridge * scattered(terms, None, len(self.ridge)), at)
        return super().residual(*terms, at=at) + own


class Kronecker(Operator):
    """M = left ⊗ rightᵀ, which maps D to `left @ D @ right`, both flattened by rows."""

    left: Float[Array, "m1 d1"]
    right: Float[Array, "d2 m2"]
    is_ill_conditioned: ClassVar[bool] = True  # two condition numbers multiply

    @property
    def shape(self) -> tuple[int, int]:
        (m1, d1), (d2, m2) = self.left.shape[-2:], self.right.shape[-2:]
        return m1 * m2, d1 * d2

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return jnp.multiply(*self.factors(rows, columns))

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        d2, m2 = self.right.shape
        (a, b), (i, j) = jnp.divmod(rows[:, None], m2), jnp.divmod(columns[None, :], d2)
        return [self.left.at[a, i].get(mode="clip"), self.right.at[j, b].get(mode="clip")]

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        return _sandwich(self.left.T, self.right, terms, correction, at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return _sandwich(self.left, self.right.T, terms, correction, at)

    @property
    def entries(self) -> int:
        return 8 * max(self.shape)

    def restricted(self, rows: Indices | None, columns: Indices | None) -> Entrywise:
        rows, columns = map(_all_if_none, (rows, columns), self.shape)
        offset = taken(self.offset, rows)
        first, second = (Dense(offset, factor) for factor in self.factors(rows, columns))
        return Entrywise(offset, first.matrix * second.matrix, pair=(first, second))

    def images(self, x: Vectors, z: Vectors) -> Images:
        rows, columns = map(_all_if_none, (z[0], x[0]), self.shape)
        values = jax.vmap(lambda x: self.residual((columns, x)), out_axes=1)(x[1])
        return values, jax.vmap(lambda z: self.transposed_times((rows, z)), out_axes=1)(z[1])

    def magnitudes(self) -> "Kronecker":
        return Kronecker(jnp.zeros_like(self.offset), jnp.abs(self.left), jnp.abs(self.right))

    def partners(self, rows: Indices, cheapness: Vector) -> Indices:
        """The column with each row's largest entry for its price, found factor by factor."""
        (d2, m2), left, right = self.right.shape, jnp.abs(self.left), jnp.abs(self.right)
        (a, b), cheapness = jnp.divmod(rows, m2), cheapness.reshape(-1, d2)
        i = jnp.argmax(taken(left, a) * cheapness.max(axis=1)[None, :], axis=1)
        j = jnp.argmax(taken(right.T, b) * cheapness.max(axis=0)[None, :], axis=1)
        return (i * d2 + j).astype(jnp.int32)


def _all_if_none(indices: Indices | None, size: int) -> Indices:
    return jnp.arange(size, dtype=jnp.int32) if indices is None else indices


def _sandwich(
    first: Float[Array, "d1 m1"],
    second: Float[Array, "d2 m2"],
    terms: tuple[Term, ...],
    correction: Correction,
    at: At,
) -> Vector:
    """firstᵀ D second for a sparse D: one outer product for each entry."""

    def product(indices: At, weights: Vector) -> Vector:
        i, j = jnp.divmod(plain(indices), len(second))
        left, right = weights[:, None] * taken(first, i), taken(second, j)
        if at is None:
            return dot(left.T, right).ravel()
        a, b = jnp.divmod(plain(at), second.shape[1])
        return jnp.sum(taken(left, a, axis=1) * taken(right, b, axis=1), axis=0)

    (slots, weights), *rest = terms
    leading = product(slots, weights if correction is None else weights + correction)
    return sum((product(*term) for term in rest), leading)
