"""The Dantzig selector."""

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .. import _inputs
from .._families.constrained import constrained
from .._families.gram import GramModel, normalised_gram
from .._families.linear import LeastSquares
from .._families.moments import centred, weighted_rows
from .._inputs import Data
from .._paths.linear import LinearPath
from .._solving.formulation import Formulation, Intercept, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import Stops
from .._xla.arrays import dot


class Dantzig(GramModel, LeastSquares):
    name = "dantzig"
    is_always_solvable = True
    lambda_is_sum = True

    def centred(
        self, live: Live
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"], Intercept | None]:
        """An intercept is the same as centring X and y."""
        if not self.fit_intercept:
            return self.X, self.y, None
        X, x_mean = centred(self.X, self.sample_weight, live.masks.get("fit_intercept"))
        y, y_mean = centred(self.y[:, None], self.sample_weight, live.masks.get("fit_intercept"))
        return X, y[:, 0], Intercept(y_mean[0], -x_mean)

    def formulate(self, live: Live) -> Formulation:
        X, y, intercept = self.centred(live)
        X, y = (weighted_rows(a, self.sample_weight) for a in (X, y[:, None]))
        return constrained(
            *normalised_gram(X, y[:, 0], jnp.zeros_like(X[0])),
            self.penalty_weights,
            # A fault in X or y shows in the units, which saves a pass over X.
            _inputs.usable_weights(self.sample_weight, self.penalty_weights),
            live,
            intercept=intercept,
            positive=self.positive,
            one_sided=self.positive,
            summands=jnp.sqrt(dot(y[:, 0], y[:, 0])),
        )


@solves(Dantzig)
def dantzig_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    positive: Data = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinearPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ wⱼ|θⱼ|  subject to  ‖XᵀV(y - θ₀ - Xθ)‖∞ ≤ λ,

    where V holds the row weights. λ is on the scale of a sum over rows, not a mean.

    Args:
        X: n rows and d columns.
        y: n responses.
        lambda_min: Where the path ends, exactly. It may be traced.
        max_nonzeros: Stop before more coefficients than this are active. Static.
        max_pivots: The size of the breakpoint buffers. Static. If unset, a plain call enlarges
            them as needed, and a traced call sizes them from the shapes.
        fit_intercept: Fit an unpenalised θ₀, which makes the weighted residuals sum to zero.
        positive: True, or a mask, for coefficients that are held ≥ 0. The constraint of each is
            then one-sided, xⱼᵀV(y - θ₀ - Xθ) ≤ λ, so that every λ stays feasible.
        penalty_weights: wⱼ ≥ 0, all 1 by default. A 0 leaves a coefficient unpenalised.
        sample_weight: Row weights. Whole numbers are the same as repeated rows.
        dtype: "float64" or "float32" for this plain call, whatever JAX's setting. While x64 is
            off, a float64 path gives NumPy arrays, since JAX would round its own.
        time_limit: Seconds after which a plain call returns the path so far, with the status
            `TIME_LIMIT`. A compile counts towards them, but is not cut short.
        progress: Whether a plain call shows a tqdm bar. By default it does so after two seconds,
            in a terminal or a notebook.
    """
    with _inputs.precision(dtype):
        stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
        model = Dantzig.checked(
            X,
            y,
            fit_intercept=fit_intercept,
            positive=positive,
            penalty_weights=penalty_weights,
            sample_weight=sample_weight,
        )
        return solve(model, stops)
