"""The path of a quantile regression in τ."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._xla.host import is_traced, numpy_for
from .budget import estimate
from .linear import LinearPath, linear_scores
from .precision import for_users


class QuantileProcess(LinearPath):
    """Every quantile at once. Wherever another path has λ, this one has τ, from 1 down to 0."""

    @for_users
    def coef(self, tau: ArrayLike) -> Float[Array, "... d"]:  # type: ignore[override]
        """θ at τ. It is constant between knots."""
        return estimate(self, _checked(tau), None)[0]

    @for_users
    def intercept(self, tau: ArrayLike) -> Float[Array, "..."]:  # type: ignore[override]
        """θ₀ at τ. It is 0 for a model without one."""
        return estimate(self, _checked(tau), None)[1]

    @for_users
    def predict(self, X: _inputs.Data, tau: ArrayLike, *, sort: bool = False) -> Any:  # type: ignore[override]
        """θ₀ + Xθ. With `sort`, each row's predictions are put in the order of their τs.

        Then quantiles do not cross, and they are no further from the true ones than before.
        """
        taus = _checked(tau)
        fitted = linear_scores(self, X, taus, None)
        if not sort:
            return fitted
        xp, shape = numpy_for(fitted), (*self.status.shape, taus.size, fitted.shape[-1])
        ranks = xp.argsort(xp.argsort(taus.ravel()))
        return xp.sort(fitted.reshape(shape), axis=-2)[..., ranks, :].reshape(fitted.shape)


def _checked(tau: ArrayLike) -> Any:
    taus = _inputs.levels("tau", tau)
    if not is_traced(taus) and np.any(taus > 1):
        raise ValueError(f"tau must lie between 0 and 1, not {taus.max()}.")
    return taus
