"""The checks that also run on the device, where they set a status instead of raising."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import Checked


def all_finite(*arrays: Checked | None) -> Bool[Array, ""]:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in arrays if a is not None]))


def usable_weights(sample: Checked | None, penalty: Checked | None) -> Bool[Array, ""]:
    usable = jnp.array(True)
    if sample is not None:
        usable &= all_finite(sample) & jnp.all(sample >= 0) & jnp.any(sample > 0)
    if penalty is not None:
        usable &= all_finite(penalty) & jnp.all(penalty >= 0)
    return usable


def asymmetry(square: Checked, xp: Any = jnp) -> Bool[Array, "d d"]:
    """Where mirrored entries differ by more than single precision can explain."""
    root = xp.sqrt(xp.abs(xp.diagonal(square)))
    size = xp.maximum(xp.abs(square), root[:, None] * root[None, :])
    return xp.abs(square - square.T) > 1e-5 * size


def class_signs(
    codes: Checked, weights: Checked | None
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """+1 for the greater label and -1 for the other, and whether there are just those two."""
    pair = jax.lax.stop_gradient(jnp.stack([jnp.min(codes), jnp.max(codes)]))
    member = codes[None, :] == pair[:, None]
    present = member if weights is None else member & (weights > 0)[None, :]
    valid = jnp.all(member[0] != member[1]) & jnp.all(jnp.any(present, axis=1)) & all_finite(pair)
    return jnp.where(member[1], 1, -1).astype(codes.dtype), valid
