"""The affine map x ↦ Mx - b, known only through products with sparse vectors."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._xla.arrays import Scalar, dot
from .._xla.compensated import Split, split_sum

Indices = Int[Array, " slots"]
Vector = Float[Array, " size"]

# Indices and their weights. An index out of range must have the weight zero.
Term = tuple[Indices, Float[Array, " slots"]]


def _take(array: Array, indices: Indices | None, axis: int = 0) -> Array:
    return array if indices is None else jnp.take(array, indices, axis=axis, mode="clip")


class Operator(eqx.Module):
    """Each product takes a sum of terms, so that gathers of the same slots are shared."""

    offset: eqx.AbstractVar[Float[Array, " rows"]]
    is_delicate: ClassVar[bool] = False  # its bases can be far worse conditioned than its data

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        """M[rows, columns]."""

    @abc.abstractmethod
    def times(self, *terms: Term, at: Indices | None = None) -> Vector:
        """(Mx)[at]."""

    @abc.abstractmethod
    def transposed_times(self, *terms: Term, at: Indices | None = None) -> Vector:
        """(Mᵀz)[at]."""

    @abc.abstractmethod
    def work(self, slots: int) -> int:
        """Roughly the multiplications in one product."""

    def residual(self, *terms: Term, at: Indices | None = None) -> Vector:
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

    def target(self) -> Vector:
        """b."""
        return self.offset

    def with_target_over(self, unit: Scalar) -> Self:
        return dataclasses.replace(self, offset=self.offset / unit)

    def for_pivoting(self) -> "Operator":
        """The same map in the form that is quickest for many products."""
        return self

    @property
    def rank_bound(self) -> int:
        return min(self.shape)


class Dense(Operator):
    """M as an array."""

    matrix: Float[Array, "rows columns"]
    offset: Float[Array, " rows"]
    symmetric: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return self.matrix.at[rows[:, None], columns[None, :]].get(mode="clip")

    def times(self, *terms: Term, at: Indices | None = None) -> Vector:
        if self.symmetric:
            return self.transposed_times(*terms, at=at)
        if len(terms) == len(terms[0][0]) == 1:
            return _take(dot(_take(self.matrix, terms[0][0], axis=1), terms[0][1]), at)
        x = _scatter(terms, self.shape[1])
        if at is not None and self._is_few(len(at)):
            return dot(_take(self.matrix, at), x)
        return _take(dot(self.matrix, x), at)

    def transposed_times(self, *terms: Term, at: Indices | None = None) -> Vector:
        if self._is_few(max(len(indices) for indices, _ in terms)):
            return _take(_combine(self.matrix, terms), at)
        return _take(dot(_scatter(terms, self.shape[0]), self.matrix), at)

    def _is_few(self, rows: int) -> bool:
        """Gathering rows pays only if it skips most of the matrix."""
        return 3 * rows < self.shape[0]

    def work(self, slots: int) -> int:
        return self.shape[1] * (slots if self.symmetric else self.shape[0])


class Gram(Operator):
    """M = XᵀX and b = Xᵀy + offset, from the rows of `features` = Xᵀ.

    Residuals are Xᵀ(Xx - y), which loses half as many digits as XᵀXx - Xᵀy.
    """

    features: Float[Array, "d n"]
    response: Float[Array, " n"]
    offset: Float[Array, " d"]
    formed: Dense | None = None

    def formed_if_tall(self) -> "Gram":
        """Also hold XᵀX when it is the smaller, so that a pivot costs nothing in n."""
        d, n = self.features.shape
        if d >= n:
            return self
        formed = Dense(dot(self.features, self.features.T), self.target(), symmetric=True)
        return dataclasses.replace(self, formed=formed)

    def of_features(self, indices: Indices) -> "Gram":
        """The same rows and columns of M."""
        return Gram(_take(self.features, indices), self.response, _take(self.offset, indices))

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[-2], self.features.shape[-2]

    @property
    def rank_bound(self) -> int:
        return min(self.features.shape[-2:])

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        if self.formed is not None:
            return self.formed.block(rows, columns)
        return dot(_take(self.features, rows), _take(self.features, columns).T)

    def times(self, *terms: Term, at: Indices | None = None) -> Vector:
        return dot(_take(self.features, at), _combine(self.features, terms))

    def transposed_times(self, *terms: Term, at: Indices | None = None) -> Vector:
        return self.times(*terms, at=at)

    def residual(self, *terms: Term, at: Indices | None = None) -> Vector:
        misfit = _combine(self.features, terms) - self.response
        return dot(_take(self.features, at), misfit) - _take(self.offset, at)

    def target(self) -> Vector:
        return dot(self.features, self.response) + self.offset

    def with_target_over(self, unit: Scalar) -> "Gram":
        formed = None if self.formed is None else self.formed.with_target_over(unit)
        return Gram(self.features, self.response / unit, self.offset / unit, formed)

    def for_pivoting(self) -> Operator:
        return self if self.formed is None else self.formed

    def work(self, slots: int) -> int:
        return self.features.size


class Kronecker(Operator):
    """M = left ⊗ rightᵀ, which maps D to `left @ D @ right`, both flattened by rows."""

    left: Float[Array, "m1 d1"]
    right: Float[Array, "d2 m2"]
    offset: Float[Array, " m1*m2"]
    is_delicate: ClassVar[bool] = True  # two condition numbers multiply

    @property
    def shape(self) -> tuple[int, int]:
        (m1, d1), (d2, m2) = self.left.shape[-2:], self.right.shape[-2:]
        return m1 * m2, d1 * d2

    @property
    def rank_bound(self) -> int:
        return min(self.left.shape[-2:]) * min(self.right.shape[-2:])

    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        return jnp.multiply(*self.factors(rows, columns))

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        d2, m2 = self.right.shape
        (a, b), (i, j) = jnp.divmod(rows[:, None], m2), jnp.divmod(columns[None, :], d2)
        return [self.left.at[a, i].get(mode="clip"), self.right.at[j, b].get(mode="clip")]

    def times(self, *terms: Term, at: Indices | None = None) -> Vector:
        return _sandwich(self.left.T, self.right, terms, at)

    def transposed_times(self, *terms: Term, at: Indices | None = None) -> Vector:
        return _sandwich(self.left, self.right.T, terms, at)

    def work(self, slots: int) -> int:
        return max(self.shape) * slots // 2  # matrix products are quick for their size


def _join(terms: tuple[Term, ...]) -> Term:
    """One term, in which terms on the very same slots are added up."""
    summed: dict[int, Term] = {}
    for indices, weights in terms:
        summed[id(indices)] = indices, weights + summed.get(id(indices), (None, 0))[1]
    terms = tuple(summed.values())
    return jnp.concatenate([t[0] for t in terms]), jnp.concatenate([t[1] for t in terms])


def _scatter(terms: tuple[Term, ...], size: int) -> Vector:
    indices, weights = _join(terms)
    return jnp.zeros(size, weights.dtype).at[indices].add(weights, mode="drop")


def _combine(matrix: Float[Array, "rows size"], terms: tuple[Term, ...]) -> Vector:
    first, *rest = (dot(weights, _take(matrix, indices)) for indices, weights in terms)
    return sum(rest, first)


def _sandwich(
    first: Float[Array, "d1 m1"],
    second: Float[Array, "d2 m2"],
    terms: tuple[Term, ...],
    at: Indices | None,
) -> Vector:
    """firstᵀ D second for a sparse D: one outer product for each entry."""
    indices, weights = _join(terms)
    i, j = jnp.divmod(indices, len(second))
    first, second = weights[:, None] * _take(first, i), _take(second, j)
    if at is None:
        return dot(first.T, second).ravel()
    a, b = jnp.divmod(at, second.shape[1])
    return jnp.sum(_take(first, a, axis=1) * _take(second, b, axis=1), axis=0)
