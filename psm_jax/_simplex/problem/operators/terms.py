"""Sparse vectors, as the operators take them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._xla.arrays import dot
from ...._xla.kernels import spread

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
