"""The linear programming discriminant."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._docstrings import documented
from .._inputs import Data, DType, Number, Ridge
from .._paths.linear import ClassifierPath
from .._paths.precision import in_best_precision
from .._simplex.problem.huge.bulk import span_of
from .._simplex.problem.huge.exact import Exact
from .._solving.formulation import Formulation, Intercept, Live
from .._solving.model import Sizes, solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.arrays import Flag, Scalar, dot
from .._xla.host import numpy_for
from .._xla.linalg import Split
from .constrained import GramModel, constrained, normalised_gram
from .graph import Sample
from .linear import Classifier, Rows
from .statistical import Fit, PerFit, Ridged, centred, root_of_covariance, weighted_rows

RIDGED_NONZEROS = 100
Vector = Float[Array, " d"]


class LPD(GramModel, Ridged, Classifier):
    name = "lpd"
    score_name = "error rate"
    switches = ()

    @classmethod
    def checked(cls, X: Data, y: Data, ridge: Data = 0, **keywords: Data) -> Self:  # type: ignore[override]
        return super().checked(X, y, fit_intercept=True, **cls.checked_ridge(ridge), **keywords)

    def rank(self, sizes: Sizes) -> int:
        return sizes["d"] if self.has_ridge else super().rank(sizes)

    def nonzeros_by_default(self) -> int | None:
        """A ridge lets every coefficient enter, which on wide data would take hours."""
        return RIDGED_NONZEROS if self.has_ridge else None

    def roots(self) -> list[Float[np.ndarray, "n d"]]:
        (weights,) = self.row_weights()
        parts = [weights * (np.asarray(self.y) == label) for label in (0, 1)]
        X, total = np.asarray(self.X), weights.sum()
        return [np.vstack([root_of_covariance(X, w) * np.sqrt(w.sum() / total) for w in parts])]

    def moments(self, live: Live) -> tuple[Float[Array, "n d"], Vector, Vector, Flag]:
        """A root of S; μ₊ - μ₋; (μ₊ + μ₋)/2; and whether there are two classes."""
        signs, valid = self.signs(live)
        weights = jnp.ones_like(signs) if self.sample_weight is None else self.sample_weight
        # Class means that are close and large would cancel, so they are taken about the grand mean.
        X, mean = centred(self.X, weights)
        positive, positive_mean = centred(X, jnp.where(signs > 0, weights, 0))
        negative, negative_mean = centred(X, jnp.where(signs < 0, weights, 0))
        within = jnp.where(signs[:, None] > 0, positive, negative)
        root = weighted_rows(within, weights / jnp.sum(weights))
        return (
            root,
            positive_mean - negative_mean,
            mean + (positive_mean + negative_mean) / 2,
            valid,
        )

    def formulate(self, live: Live) -> Formulation:
        root, difference, middle, valid = self.moments(live)
        ridge = None
        if self.has_ridge:
            d = jnp.sum(live.where("d", jnp.ones_like(middle)))
            ridge = self.rho(jnp.sum(root**2), d, Sample(self.X, self.sample_weight, None).rows)
        return constrained(
            *normalised_gram(root, jnp.zeros_like(self.y), difference, ridge),
            self.penalty_weights,
            valid & self.is_usable() & self.is_ridge_usable(),
            live,
            intercept=Intercept(jnp.zeros_like(middle[0]), -middle),
            positive=self.positive,
            summands=0.5,
            exact=self.exact(live, ridge),
        )

    def exact(self, live: Live, ridge: Scalar | None) -> Exact:
        """μ₊ - μ₋ is the covariance of X with ±1 over the share of each row's class."""
        signs, total = self.signs(live)[0], Sample(self.X, self.sample_weight, None).unrounded()
        within = total._replace(groups=jnp.stack([signs > 0, signs < 0]), ridge=ridge)
        shares = dot(within.groups.astype(signs.dtype), total.weights)
        scores = Split.of(signs / jnp.where(signs > 0, shares[0], shares[1]))
        return Exact.of(span_of(total), within, target=lambda: total.against(scores))

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return ((fitted > 0) != (y > 0)).astype(fitted.dtype)

    def misfits(self, fits: Fit) -> PerFit:
        """The logistic loss, since the discriminant estimates the log odds at equal priors."""
        xp, prior = numpy_for(self, fits), self.log_odds()
        return self._summed(lambda y, fitted: xp.logaddexp(0, (1 - 2 * y) * (fitted + prior)), fits)

    def log_odds(self) -> Float[np.ndarray, "*batch"]:
        """Those of the positive class, by its share of the weight."""
        xp, (weights,) = numpy_for(self), self.row_weights()
        return xp.log(xp.sum(weights * self.y, axis=-1) / xp.sum(weights * (1 - self.y), axis=-1))


@solves(LPD)
@in_best_precision
@documented
def lpd_path(
    X: Data,
    y: Data,
    *,
    lambda_min: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    ridge: Ridge = 0.0,
    positive: Data = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ClassifierPath:
    """The linear programming discriminant (LPD), for every λ ≥ `lambda_min`.

        minimise Σ wⱼ|βⱼ|  subject to  ‖Sβ - (μ₊ - μ₋)‖∞ ≤ λ

    μ₊ is the mean of the class with the greater label, and S is the pooled within-class
    covariance, divided by n. The intercept is -βᵀ(μ₊ + μ₋)/2. If S is singular, the path may end
    `INFEASIBLE`. No d × d matrix is formed for wide data.

    Args:
        y: The n labels, of exactly two classes. They may be numbers, booleans or strings.
        lambda_min: The λ at which the path ends. By default it goes to 0, but with a ridge it
            stops at 100 nonzeros.
        positive: True, or a mask, for coefficients that are held at or above 0. Their constraints
            stay two-sided.

    Returns:
        A `ClassifierPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)`,
        `.decision_function(X, lam)` or `.predict(X, lam)`, which gives the labels of y.

    Examples:
        >>> import psm_jax
        >>> psm_jax.lpd_path([[0], [2], [4], [6]], [0, 0, 1, 1]).coef(1.0).tolist()
        [3.0]

    References:
        Cai and Liu, "A Direct Estimation Approach to Sparse Linear Discriminant Analysis" (2011).
    """
    return solve(*checked_call(LPD, locals()))
