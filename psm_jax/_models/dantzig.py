"""The Dantzig selector."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data, DType, Number
from .._paths.linear import LinearPath
from .._paths.precision import in_best_precision
from .._simplex.problem.huge.bulk import span_of
from .._simplex.problem.huge.exact import Covariance, Exact
from .._solving.formulation import Formulation, Intercept, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.arrays import dot
from .._xla.linalg import Split
from .constrained import GramModel, constrained, normalised_gram
from .linear import LeastSquares
from .statistical import centred, weighted_rows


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
            exact=self.exact(live),
        )

    def exact(self, live: Live) -> Exact:
        is_centred = self.fit_intercept and live.masks.get("fit_intercept", True)
        gram = Covariance.of(self.X, self.sample_weight, is_centred)
        return Exact.of(span_of(gram, self.y), gram, target=lambda: gram.against(Split.of(self.y)))


@solves(Dantzig)
@in_best_precision
@documented
def dantzig_path(
    X: Data,
    y: Data,
    *,
    lambda_min: Number = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    positive: Data = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinearPath:
    """The Dantzig selector: a sparse linear regression, for every λ ≥ `lambda_min`.

        minimise Σ wⱼ|θⱼ|  subject to  ‖XᵀV(y - θ₀ - Xθ)‖∞ ≤ λ

    V holds the row weights. λ is on the scale of a sum over rows, not of a mean.

    Args:
        positive: True, or a mask, for coefficients that are held at or above 0. The constraint of
            each is then one-sided, xⱼᵀV(y - θ₀ - Xθ) ≤ λ, so that every λ stays feasible. At λ = 0
            the result need not be non-negative least squares.

    Returns:
        A `LinearPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)` or `.predict(X, lam)`.
        Its `status` says why it ends where it does.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1])
        >>> path.knots.tolist(), path.coef(0.5).tolist()
        ([3.0, 1.0, 0.0], [2.5, 0.5])

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equation (2.3). They credit the model to Candès and Tao (2007).
    """
    return solve(*checked_call(Dantzig, locals()))
