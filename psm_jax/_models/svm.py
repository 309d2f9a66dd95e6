"""The sparse support vector machine."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data
from .._path.linear import ClassifierPath
from .moments import Weights
from .penalised import Loss, solve_penalised
from .run import Stops, finish


def svm_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = True,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    progress: bool = False,
) -> ClassifierPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ vᵢ max(0, 1 - yᵢ(θ₀ + xᵢᵀθ)) + λ Σ wⱼ|θⱼ|,

    where yᵢ is +1 for the greater of two labels and -1 for the other, and v holds the row
    weights. The paper's (2.5), which bounds ‖θ‖₁ by s, is `path.coef(l1_norm=s)`.
    The other arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names, labels = _inputs.classification(X, y, penalty_weights, sample_weight)
    loss, codes = _hinge_loss(data.y, data.sample_weight)
    solved, origin = solve_penalised(data, loss, stops, bool(fit_intercept))
    fields = {"_origin": origin, "feature_names": names, "_codes": codes, "_labels": labels}
    return finish(ClassifierPath, "svm", solved, stops, always_solvable=True, **fields)


@jax.jit
def _hinge_loss(y: Float[Array, " n"], weights: Weights) -> tuple[Loss, Float[Array, " 2"]]:
    signs, codes, valid = _inputs.class_signs(y, weights)
    return Loss(signs, -jnp.maximum(signs, 0), jnp.maximum(-signs, 0), valid), codes
