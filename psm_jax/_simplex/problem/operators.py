"""The affine map x ↦ Mx - b, known only through products with sparse vectors."""

import abc
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Scalar, dot
from ..._xla.compensated import Split, split_sum
from ..._xla.struct import STATIC, Struct

Indices = Int[Array, " slots"]
Vector = Float[Array, " size"]


class Gathered(NamedTuple):
    """Indices, with the rows of an operator's data that they name."""

    indices: Indices
    rows: Float[Array, "slots size"]


# Indices and their weights. An index out of range must have the weight zero.
Term = tuple[Indices | Gathered, Float[Array, " slots"]]
Correction = Float[Array, " slots"] | None
At = Indices | Gathered | None  # the entries wanted, or None for all


def _plain(indices: Any) -> Any:
    return indices.indices if isinstance(indices, Gathered) else indices


def _take(array: Array, indices: At, axis: int = 0) -> Array:
    return array if indices is None else jnp.take(array, _plain(indices), axis=axis, mode="clip")


def _rows(data: Float[Array, "rows size"], indices: At) -> Float[Array, "slots size"]:
    return indices.rows if isinstance(indices, Gathered) else _take(data, indices)


class Operator(Struct):
    """Each product takes a sum of terms, so that gathers of the same slots are shared.

    A `correction` adds to the weights of the first term. It is passed apart, since an operator
    may have that term's share of the product already, from the solve that is being corrected.
    """

    offset: Float[Array, " rows"]
    is_ill_conditioned: ClassVar[bool] = (
        False  # its bases can be far worse conditioned than its data
    )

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
        return self.times(*terms, at=at) - _take(self.offset, at)

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        """Entries of the data whose product, before it is rounded, is M[rows, columns]."""
        return [self.block(rows, columns)]

    def split_times(self, *terms: Term, at: Indices) -> Split:
        indices, weights = _join(terms)
        return split_sum(weights, *(factor.T for factor in self.factors(at, indices)))

    def split_transposed_times(self, *terms: Term, at: Indices) -> Split:
        indices, weights = _join(terms)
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

    def for_pivoting(self) -> "Operator":
        """The same map in the form that is quickest for many products."""
        return self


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
            return _take(dot(_take(self.matrix, terms[0][0], axis=1), terms[0][1]), at)
        x = _scatter(terms, correction, self.shape[1])
        if at is not None and self._is_few(len(_plain(at))):
            return dot(_take(self.matrix, at), x)
        return _take(dot(self.matrix, x), at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        if isinstance(terms[0][0], Gathered) or self._is_few(max(len(w) for _, w in terms)):
            return _take(_combine(self.matrix, terms, correction), at)
        return _take(dot(_scatter(terms, correction, self.shape[0]), self.matrix), at)

    def data_by_slot(self) -> Float[Array, "rows size"] | None:
        return self.matrix if self.symmetric else None

    def _is_few(self, rows: int) -> bool:
        """Gathering rows pays only if it skips most of the matrix."""
        return 3 * rows < self.shape[0]


class Gram(Operator):
    """M = XᵀX and b = Xᵀy + offset, from the rows of `features` = Xᵀ.

    Residuals are Xᵀ(Xx - y), which loses half as many digits as XᵀXx - Xᵀy.
    """

    features: Float[Array, "d n"]
    response: Float[Array, " n"]
    formed: Dense | None = None

    def formed_if_tall(self) -> "Gram":
        """Also hold XᵀX when it is the smaller, so that a pivot costs nothing in n."""
        d, n = self.features.shape
        if d >= n:
            return self
        return self.replace(formed=Dense(self.target(), self.matrix(), symmetric=True))

    def matrix(self) -> Float[Array, "d d"]:
        return dot(self.features, self.features.T)

    def of_features(self, indices: Indices) -> "Gram":
        """The same rows and columns of M."""
        return self.replace(
            offset=_take(self.offset, indices), features=_take(self.features, indices)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self.features.shape[-2]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        if self.formed is not None:
            return self.formed.block(rows, columns)
        return dot(_take(self.features, rows), _take(self.features, columns).T)

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        return dot(_rows(self.features, at), _combine(self.features, terms, correction))

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return self.times(*terms, correction=correction, at=at)

    def residual(self, *terms: Term, at: At = None) -> Vector:
        misfit = _combine(self.features, terms) - self.response
        return dot(_take(self.features, at), misfit) - _take(self.offset, at)

    def points(
        self, fits: Float[Array, "2 count n"]
    ) -> tuple[Float[Array, "d count"], Float[Array, "d count"]]:
        """For many pairs (Xx, Xz), the rows' values and the columns' duals, in one pass over X."""
        both = jnp.concatenate([fits[0] - self.response[None, :], -fits[1]])
        values, duals = jnp.split(dot(self.features, both.T), 2, axis=1)
        return values - self.offset[:, None], duals

    def target(self) -> Vector:
        return dot(self.features, self.response) + self.offset

    def with_target_over(self, unit: Scalar) -> "Gram":
        formed = None if self.formed is None else self.formed.with_target_over(unit)
        return self.replace(offset=self.offset / unit, response=self.response / unit, formed=formed)

    def data_by_slot(self) -> Float[Array, "d n"]:
        return self.features

    def for_pivoting(self) -> Operator:
        return self if self.formed is None else self.formed


class RidgedGram(Gram):
    """M = XᵀX + diag(ridge)."""

    ridge: Float[Array, " d"] = field(kw_only=True)

    def matrix(self) -> Float[Array, "d d"]:
        return super().matrix() + jnp.diag(self.ridge)

    def of_features(self, indices: Indices) -> "Gram":
        return super().of_features(indices).replace(ridge=_take(self.ridge, indices))

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        block = super().block(rows, columns)
        if self.formed is not None:
            return block
        return block + jnp.where(
            rows[:, None] == columns[None, :], _take(self.ridge, rows)[:, None], 0
        )

    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        own = _take(self.ridge * _scatter(terms, correction, len(self.ridge)), at)
        return super().times(*terms, correction=correction, at=at) + own

    def residual(self, *terms: Term, at: At = None) -> Vector:
        own = _take(self.ridge * _scatter(terms, None, len(self.ridge)), at)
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
        return _sandwich(self.left.T, self.right, _join(terms, correction), at)

    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        return _sandwich(self.left, self.right.T, _join(terms, correction), at)


def _join(terms: tuple[Term, ...], correction: Correction = None) -> tuple[Indices, Vector]:
    indices, (first, *rest) = zip(*terms, strict=True)
    first = first if correction is None else first + correction
    return jnp.concatenate([*map(_plain, indices)]), jnp.concatenate([first, *rest])


def _scatter(terms: tuple[Term, ...], correction: Correction, size: int) -> Vector:
    indices, weights = _join(terms, correction)
    return jnp.zeros(size, weights.dtype).at[indices].add(weights, mode="drop")


def _combine(
    matrix: Float[Array, "rows size"], terms: tuple[Term, ...], correction: Correction = None
) -> Vector:
    """The correction comes last, after the terms have cancelled."""
    terms += () if correction is None else ((terms[0][0], correction),)
    first, *rest = (dot(weights, _rows(matrix, indices)) for indices, weights in terms)
    return sum(rest, first)


def _sandwich(
    first: Float[Array, "d1 m1"],
    second: Float[Array, "d2 m2"],
    term: tuple[Indices, Vector],
    at: At,
) -> Vector:
    """firstᵀ D second for a sparse D: one outer product for each entry."""
    indices, weights = term
    i, j = jnp.divmod(indices, len(second))
    first, second = weights[:, None] * _take(first, i), _take(second, j)
    if at is None:
        return dot(first.T, second).ravel()
    a, b = jnp.divmod(_plain(at), second.shape[1])
    return jnp.sum(_take(first, a, axis=1) * _take(second, b, axis=1), axis=0)
