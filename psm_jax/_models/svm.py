"""The sparse support vector machine."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._docstrings import documented
from .._inputs import Data, DType, Number
from .._paths.linear import ClassifierPath
from .._paths.precision import in_best_precision
from .._solving.formulation import Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.host import numpy_for
from .linear import Classifier, Rows
from .penalised import Loss, Penalised


class SVM(Penalised, Classifier):
    name = "svm"
    score_name = "mean hinge loss"

    def loss(self, live: Live) -> Loss:
        signs, valid = self.signs(live)
        return Loss(signs, -jnp.maximum(signs, 0), jnp.maximum(-signs, 0), valid)

    def dual(self, multipliers: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """The multipliers α ≥ 0 of the literature. The engine's carry the sign of y."""
        xp, n, multipliers = numpy_for(multipliers), self.sizes["n"], super().dual(multipliers)
        return xp.concatenate([abs(multipliers[..., :n]), multipliers[..., n:]], axis=-1)

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return (1 - (2 * y - 1) * fitted).clip(min=0)


@solves(SVM)
@in_best_precision
@documented
def svm_path(
    X: Data,
    y: Data,
    *,
    lambda_min: Number = 0.0,
    lambda_max: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = True,
    positive: Data = False,
    constraints: Data = None,
    bounds: Data = None,
    penalty_matrix: Data = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ClassifierPath:
    """The support vector machine with an ℓ₁ penalty, for every λ ≥ `lambda_min`.

        minimise Σ vᵢ max(0, 1 - yᵢ(θ₀ + xᵢᵀθ)) + λ Σ wⱼ|θⱼ|

    yᵢ is +1 for the greater of the two labels and -1 for the other, and v holds the row weights.
    To bound ‖θ‖₁ by s in place of penalising it, read the path with `.coef(l1_norm=s)`.

    Args:
        y: The n labels, of exactly two classes. They may be numbers, booleans or strings.

    Returns:
        A `ClassifierPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)`,
        `.decision_function(X, lam)` or `.predict(X, lam)`, which gives the labels of y.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.svm_path([[-1], [1]], ["no", "yes"])
        >>> path.coef(0.5).tolist(), path.predict([[3]], 0.5).tolist()
        ([1.0], ['yes'])

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equation (2.5).
    """
    return solve(*checked_call(SVM, locals()))
