"""The path of a quantile regression in τ."""

import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Numbers
from .._xla.host import is_traced, numpy_for
from .budget import estimate
from .linear import LinearPath, linear_scores
from .precision import for_users


class QuantileProcess(LinearPath):
    """Every quantile at once. Wherever another path has λ, this one has τ, from 1 down to 0.

    Examples:
        >>> import psm_jax
        >>> process = psm_jax.quantile_process([[1], [1], [1]], [1, 2, 9])
        >>> process.predict([[1]], [0.1, 0.9], sort=True).tolist()
        [[1.0], [9.0]]
    """

    @for_users
    @documented
    def coef(self, tau: Numbers) -> Float[Array, "... d"]:  # type: ignore[override]
        """The coefficients θ at τ. They are constant between knots.

        Args:
            tau: τ from 0 to 1, as a number or an array of any shape.

        Returns:
            d coefficients for each τ.
        """
        return estimate(self, _checked(tau), None)[0]

    @for_users
    @documented
    def intercept(self, tau: Numbers) -> Float[Array, "..."]:  # type: ignore[override]
        """The intercept θ₀ at τ.

        Args:
            tau: τ from 0 to 1, as a number or an array of any shape.

        Returns:
            One number for each τ. It is 0 for a model without an intercept.
        """
        return estimate(self, _checked(tau), None)[1]

    @for_users
    @documented
    def predict(self, X: _inputs.Data, tau: Numbers, *, sort: bool = False) -> _inputs.Data:  # type: ignore[override]
        """The fitted quantiles θ₀ + Xθ.

        Args:
            X: Rows with the path's d columns.
            tau: τ from 0 to 1, as a number or an array of any shape.
            sort: Whether to put each row's predictions in the order of their τs. Then quantiles do
                not cross, and they are no further from the true ones than before.

        Returns:
            For each τ, a value for each row of X.
        """
        taus = _checked(tau)
        fitted = linear_scores(self, X, taus, None)
        if not sort:
            return fitted
        xp, shape = numpy_for(fitted), (*self.status.shape, taus.size, fitted.shape[-1])
        ranks = xp.argsort(xp.argsort(taus.ravel()))
        return xp.sort(fitted.reshape(shape), axis=-2)[..., ranks, :].reshape(fitted.shape)


def _checked(tau: Numbers) -> _inputs.Checked:
    taus = _inputs.levels("tau", tau)
    if not is_traced(taus) and np.any(taus > 1):
        raise ValueError(f"tau must lie between 0 and 1, not {taus.max()}.")
    return taus
