"""Linear restrictions lower ≤ Aθ ≤ upper on the coefficients of a loss.

Each side of each is a row whose cost is a kink, with no slope on one side and an infinite one on
the other. A sign is the same thing, at the coefficient's own kink.
"""

from dataclasses import field
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._inputs import Data
from .._limits import INFINITE
from .._xla.arrays import Flag
from .linear import LinearModel
from .statistical import Scale

Matrix = Float[np.ndarray, "rows columns"]
Vector = Float[np.ndarray, " size"]


class Walls(NamedTuple):
    """A row for each lower limit, and then one for each upper limit. An absent one is free."""

    matrix: Float[Array, "walls d"]
    limits: Float[Array, " walls"]
    below: Float[Array, " walls"]
    above: Float[Array, " walls"]
    valid: Flag


class Restricted(LinearModel):
    constraint_matrix: Float[Array, "c d"] | None = field(default=None, kw_only=True)
    constraint_lower: Float[Array, " c"] | None = field(default=None, kw_only=True)
    constraint_upper: Float[Array, " c"] | None = field(default=None, kw_only=True)

    @classmethod
    def checked(
        cls, X: Data, y: Data, *, constraints: Data = None, bounds: Data = None, **keywords: Data
    ) -> Self:
        model = super().checked(X, y, **keywords)
        d, given = model.sizes["d"], model.positive
        rows, signs = _inputs.restrictions(constraints, bounds, d, model.feature_names)
        if signs is not None and signs.any():
            model = model.replace(positive=signs if given is None else given | signs)
        if rows is None:
            return model
        A, lower, upper = rows
        return model.replace(constraint_matrix=A, constraint_lower=lower, constraint_upper=upper)

    @property
    def is_restricted(self) -> bool:
        return self.constraint_matrix is not None

    @property
    def penalty_vanishes(self) -> bool:
        return super().penalty_vanishes and not self.is_restricted

    def walls(self) -> Walls:
        A, lower, upper = self.constraint_matrix, self.constraint_lower, self.constraint_upper
        assert A is not None and lower is not None and upper is not None
        has_lower, has_upper, zeros = lower > -INFINITE, upper < INFINITE, jnp.zeros_like(lower)
        is_set = jnp.concatenate([has_lower, has_upper])
        return Walls(
            jnp.where(is_set[:, None], jnp.concatenate([A, A]), 0),
            jnp.where(is_set, jnp.concatenate([lower, upper]), 0),
            jnp.concatenate([jnp.where(has_lower, -jnp.inf, zeros), zeros]),
            jnp.concatenate([zeros, jnp.where(has_upper, jnp.inf, zeros)]),
            _inputs.all_finite(A) & jnp.all((lower < jnp.inf) & (upper > -jnp.inf)),
        )

    def advice_if_infeasible(self) -> str:
        return "The constraints, bounds and signs contradict one another: no θ meets them all."

    def scaled(self, scale: Scale) -> Self:
        model, A = super().scaled(scale), self.constraint_matrix
        return model if A is None else model.replace(constraint_matrix=A / scale[..., None, :])

    def inequalities(self) -> tuple[Matrix, Vector]:
        """On the host, G and h such that the restrictions are Gθ ≥ h."""
        if not self.is_restricted:
            return np.zeros((0, self.sizes["d"])), np.zeros(0)
        parts = self.constraint_matrix, self.constraint_lower, self.constraint_upper
        A, lower, upper = (np.asarray(part, float) for part in parts)
        G, h = np.vstack([A, -A]), np.append(lower, -upper)
        return G[h > -INFINITE], h[h > -INFINITE]


def is_tight(G: Matrix, h: Vector, x: Vector) -> Bool[np.ndarray, " rows"]:
    rounding = np.finfo(x.dtype).eps ** 0.6 * (np.abs(G) @ np.abs(x) + np.abs(h))
    return np.abs(G @ x - h) <= rounding
