"""The quantile process: the same method, with τ as the parameter."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data, DType, Number, Numbers
from .._paths.linear import LinearPath, linear_scores
from .._paths.precision import for_users, in_best_precision
from .._paths.reading import estimate
from .._simplex.problem.costs import Costs
from .._simplex.start.kinks import FromBelow
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.host import is_traced, numpy_for
from .penalised import Loss, Penalised

# At τ = 1 any fit above the data is optimal, so the first basis is found a little below.
NEAR_ONE = 63 / 64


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
        return estimate(self, _checked_levels(tau), None)[0]

    @for_users
    @documented
    def intercept(self, tau: Numbers) -> Float[Array, "..."]:  # type: ignore[override]
        """The intercept θ₀ at τ.

        Args:
            tau: τ from 0 to 1, as a number or an array of any shape.

        Returns:
            One number for each τ. It is 0 for a model without an intercept.
        """
        return estimate(self, _checked_levels(tau), None)[1]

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
        taus = _checked_levels(tau)
        fitted = linear_scores(self, X, taus, None)
        if not sort:
            return fitted
        xp, shape = numpy_for(fitted), (*self.status.shape, taus.size, fitted.shape[-1])
        ranks = xp.argsort(xp.argsort(taus.ravel()))
        return xp.sort(fitted.reshape(shape), axis=-2)[..., ranks, :].reshape(fitted.shape)


def _checked_levels(tau: Numbers) -> _inputs.Checked:
    taus = _inputs.levels("tau", tau)
    if not is_traced(taus) and np.any(taus > 1):
        raise ValueError(f"tau must lie between 0 and 1, not {taus.max()}.")
    return taus


class AllQuantiles(Penalised):
    lam: Float[Array, ""] = field(kw_only=True)

    name = "quantile_process"
    path_type = QuantileProcess
    parameter = "τ"
    never_settles = True

    @classmethod
    def checked(cls, X: Data, y: Data, lam: Data, **keywords: Data) -> Self:  # type: ignore[override]
        return super().checked(X, y, lam=_inputs.scalar("lam", lam), **keywords)

    def loss(self, live: Live) -> Loss:
        ones, valid = jnp.ones_like(self.y), (self.lam >= 0) & (self.lam < jnp.inf)
        return Loss(self.y, -NEAR_ONE * ones, (1 - NEAR_ONE) * ones, valid)

    def formulate(self, live: Live) -> Formulation:
        """The penalty is held at `lam`, and the slopes -τ and 1 - τ of the loss move."""
        fixed = super().formulate(live)
        costs, units = fixed.problem.costs, fixed.units
        row = jnp.arange(len(costs.is_box), dtype=jnp.int32) - len(units.solution)
        is_loss = (row >= 0) & (row < len(self.y)) & ~costs.is_box  # padding is a box
        weight = jnp.where(is_loss, costs.middles().base, 0)
        at_zero = jnp.stack([0 * weight, 0 * weight, weight])
        base = jnp.where(is_loss[None, :], at_zero, costs.at(self.lam / units.lam))
        costs = Costs(costs.is_box, base, jnp.stack([0 * weight, -weight, -weight]))
        units = units._replace(lam=jnp.ones_like(units.lam))
        return fixed.replace(problem=fixed.problem.replace(costs=costs), units=units)

    def search(self, sizes: Sizes) -> FromBelow:
        return FromBelow(sizes.get("m", 0), has_walls=self.is_restricted, basis_at=NEAR_ONE)

    def on(self, X: Data, y: Data, sample_weight: Data) -> Self:
        raise TypeError("A quantile process has one λ, so there is none to choose.")


@in_best_precision
@documented
def quantile_process(
    X: Data,
    y: Data,
    lam: Number = 0.0,
    fit_intercept: bool = False,
    *,
    max_pivots: int | None = None,
    positive: Data = False,
    constraints: Data = None,
    bounds: Data = None,
    penalty_matrix: Data = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> QuantileProcess:
    """Quantile regression for every τ from 0 to 1, at one λ.

        minimise Σ vᵢ ρ(yᵢ - θ₀ - xᵢᵀθ) + λ Σ wⱼ|θⱼ|,   ρ(r) = max(τr, (τ - 1)r)

    Args:
        lam: The one λ. It may be traced.

    Returns:
        A `QuantileProcess`. Read it with `.coef(tau)`, `.intercept(tau)` or `.predict(X, tau)`.
        Its `knots` are the values of τ at which θ jumps.

    Examples:
        >>> import psm_jax
        >>> process = psm_jax.quantile_process([[1], [1], [1]], [1, 2, 9])
        >>> process.coef([0.1, 0.5, 0.9]).tolist()
        [[1.0], [2.0], [9.0]]
    """
    return solve(*checked_call(AllQuantiles, locals()))
