"""The sparse support vector machine."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._families.linear import Classifier, Rows
from .._families.penalised import Loss, Penalised
from .._inputs import Data, DType, Number
from .._paths.linear import ClassifierPath
from .._simplex.tolerances import tolerances
from .._solving.formulation import Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import Stops
from .._xla.host import numpy_for


class SVM(Penalised, Classifier):
    name = "svm"
    score_name = "mean hinge loss"

    def loss(self, live: Live) -> Loss:
        signs, valid = self.signs(live)
        return Loss(signs, -jnp.maximum(signs, 0), jnp.maximum(-signs, 0), valid)

    def dual(self, multipliers: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """The multipliers α ≥ 0 of the literature. The engine's carry the sign of y."""
        xp, n = numpy_for(multipliers), self.sizes["n"]
        return xp.concatenate([abs(multipliers[..., :n]), multipliers[..., n:]], axis=-1)

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return np.maximum(1 - (2 * y - 1) * fitted, 0)

    def doubt(self) -> str:
        """A row beyond the margin has no say, but a huge entry in it still sets the tolerances."""
        X, weights = np.asarray(self.X), self.sample_weight
        X = X if weights is None or np.all(weights) else X[np.asarray(weights) > 0]
        column = _dwarfed_column(X, self.fit_intercept)
        if column is None:
            return ""
        name = self.feature_names[column] if self.feature_names else column
        return (
            f"Column {name!r} of X has entries so large that {X.dtype} cannot see its others. "
            "Clip them, or give their rows a weight of 0."
        )


def _dwarfed_column(X: Float[np.ndarray, "n d"], is_centred: bool) -> int | None:
    """A column whose usual entries are lost beside its largest, as are those of a usual row.

    The second condition spares localised features, such as kernels, whose tails do not matter.
    """
    share, few = tolerances(X.dtype).violation, X[np.arange(5) * (len(X) - 1) // 4]
    # Most data are cleared by the gaps between a few rows, which spares them a copy.
    if 4 * share * max(X.max(), -X.min()) < _middle(np.abs(np.diff(few, axis=0)).min(0)):
        return None
    sizes = np.abs(X - _middle(few) if is_centred else X)
    peaks = sizes.max(axis=0)
    usual = min(_middle(peaks), _middle(sizes.max(axis=1)))
    is_seen, is_there = sizes > share * peaks, sizes > 0
    is_dwarfed = (share * peaks > usual) & (2 * is_seen.sum(axis=0) < is_there.sum(axis=0))
    return int(is_dwarfed.argmax()) if is_dwarfed.any() else None


def _middle(values: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "..."]:
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


@solves(SVM)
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
    with _inputs.precision(dtype):
        stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, time_limit, progress)
        model = SVM.checked(
            X,
            y,
            lambda_max=lambda_max,
            fit_intercept=fit_intercept,
            positive=positive,
            penalty_matrix=penalty_matrix,
            penalty_weights=penalty_weights,
            sample_weight=sample_weight,
        )
        return solve(model, stops)
