"""The losses of a graph's estimate on a covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.arrays import Scalar, dot
from .._xla.lanes import with_lapack


def gaussian_loss(precision: Float[Array, "d d"], covariance: Float[Array, "d d"]) -> Scalar:
    """tr(SΩ) - log det Ω, which is infinite unless Ω is positive definite."""
    root = with_lapack(jnp.linalg.cholesky)(precision)
    loss = jnp.sum(covariance * precision) - 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def d_trace_loss(
    delta: Float[Array, "d d"], Sx: Float[Array, "d d"], Sy: Float[Array, "d d"]
) -> Scalar:
    """Its gradient is the residual Sx Δ Sy - Sx + Sy, so the true difference minimises its mean."""
    return jnp.sum(delta * (dot(dot(Sx, delta), Sy) / 2 - Sx + Sy))
