"""Centring and row weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.arrays import Flag, dot

Weights = Float[Array, " n"] | None


def anchor_row(weights: Weights) -> Array | int:
    """The number of a row whose weight is not zero."""
    return 0 if weights is None else jnp.argmax(weights)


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
