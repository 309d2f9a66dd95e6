"""Centring and row weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._simplex.problem.huge.bulk import LEAST_CODE, rough_median
from .._xla.arrays import Flag, dot
from .._xla.kernels import reduced

BLURRING, MANY = 64, 1 / 8  # a factor of the entries, and a share of the rows

Weights = Float[Array, " n"] | None


def anchor_row(weights: Weights) -> Array | int:
    """The number of a row whose weight is not zero."""
    return 0 if weights is None else jnp.argmax(weights)


def central_point(X: Float[Array, "n d"], weights: Weights) -> Float[Array, " d"]:
    """A point among the ordinary entries of each column."""
    return harmless_origin(X, weights, rough_median(X, weights))


def harmless_origin(
    X: Float[Array, "n d"], weights: Weights, origin: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The `origin`, or zero where it is so large that subtracting it would blur many entries.

    One that many rows share may be a code. The small entries are then the data, however few.
    But zeros may be the code themselves, if the column has other large entries. A dummy stays one.
    """
    counts = (jnp.ones(len(X)) if weights is None else weights > 0).astype(X.dtype)
    kinds = origin[None, :] == X, BLURRING * jnp.abs(X) < jnp.abs(origin)[None, :], X == 0
    equal, small, zeros = reduced([], [jnp.where(k, counts[:, None], 0) for k in kinds])
    rows = jnp.sum(counts)
    may_be_code = (equal > jnp.maximum(MANY * rows, 1)) & (abs(origin) >= LEAST_CODE)
    is_blurring = jnp.where(may_be_code, small > zeros, small > MANY * rows)
    return jnp.where(is_blurring | (zeros > 0) & (equal + zeros == rows), 0, origin)


def centred(
    X: Float[Array, "n d"], weights: Weights, wanted: Flag | None = None
) -> tuple[Float[Array, "n d"], Float[Array, " d"]]:
    """X less its mean, and the mean. A constant column becomes exactly zero, not rounding error."""
    anchor = X[anchor_row(weights)]
    shifted = X - anchor[None, :]
    mean = (
        jnp.mean(shifted, axis=0) if weights is None else dot(weights, shifted) / jnp.sum(weights)
    )
    if wanted is not None:
        anchor, mean = jnp.where(wanted, anchor, 0), jnp.where(wanted, mean, 0)
    return X - anchor[None, :] - mean[None, :], anchor + mean


def weighted_rows(X: Float[Array, "n d"], weights: Weights) -> Float[Array, "n d"]:
    """Rows times the roots of their weights, with a finite derivative at a weight of zero."""
    if weights is None:
        return X
    return X * jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)[:, None]
