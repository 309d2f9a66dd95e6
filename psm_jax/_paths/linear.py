"""Paths of a coefficient vector: regressions and two-class classifiers."""

import numpy as np
from jaxtyping import Array, Float

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Numbers
from .._solving.model import Model
from .._xla.host import fetched, is_traced, matmul, numpy_for, without_gradient
from .path import Path
from .precision import exported, for_users
from .reading import estimate


class LinearPath(Path):
    """The path of a linear model θ₀ + xᵀθ. It also has all that a `Path` has.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1])
        >>> path.selected(2.0), path.predict([[1, 1]], 0.5).tolist()
        ({0: 1.0}, [3.0])
    """

    @for_users
    @documented
    def coef(
        self, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> Float[Array, "... d"]:
        """The coefficients θ, at λ or under a budget.

        Args:

        Returns:
            d coefficients for each λ. Those that are not active are exactly 0.
        """
        return estimate(self, lam, l1_norm)[0]

    @for_users
    @documented
    def intercept(
        self, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> Float[Array, "..."]:
        """The intercept θ₀, at λ or under a budget.

        Args:

        Returns:
            One number for each λ. It is 0 for a model without an intercept.
        """
        return estimate(self, lam, l1_norm)[1]

    @documented
    def predict(
        self, X: _inputs.Data, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> _inputs.Data:
        """The fitted values θ₀ + Xθ, at λ or under a budget.

        Args:
            X: Rows with the path's d columns.

        Returns:
            For each λ, a value for each row of X.
        """
        return linear_scores(self, X, lam, l1_norm)

    @documented
    def selected(self, lam: Numbers) -> dict[str | int, float]:
        """The nonzero coefficients at one λ.

        Args:
            lam: One value of λ.

        Returns:
            A dict from column names, or numbers, to coefficients, with the largest first.
            It raises an error if two columns have a name that it would report.
        """
        coef = np.asarray(fetched(self.coef(lam)))
        if coef.ndim != 1:
            raise ValueError("selected() takes one λ and a path that is not batched.")
        order = np.argsort(-np.abs(coef), kind="stable")[: np.count_nonzero(coef)]
        names = _inputs.labels_of(order, self.feature_names)
        return dict(zip(names, coef[order].tolist(), strict=True))


class ClassifierPath(LinearPath):
    """The path of a linear classifier, which predicts the greater label where θ₀ + xᵀθ > 0.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.svm_path([[-1], [1]], ["no", "yes"])
        >>> path.classes.tolist(), path.decision_function([[3]], 0.5).tolist()
        (['no', 'yes'], [3.0])
    """

    @property
    def classes(self) -> _inputs.Data:
        """The negative label, then the positive one."""
        pair = _classes(self._model)
        dtype = self.lambda_min.dtype
        return exported(pair.astype(dtype), dtype.name) if self._model.classes is None else pair

    @documented
    def decision_function(
        self, X: _inputs.Data, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> Float[Array, "... n"]:
        """The scores θ₀ + Xθ, at λ or under a budget.

        Args:
            X: Rows with the path's d columns.

        Returns:
            For each λ, a score for each row of X.
        """
        return linear_scores(self, X, lam, l1_norm)

    @documented
    def predict(
        self, X: _inputs.Data, lam: Numbers | None = None, *, l1_norm: Numbers | None = None
    ) -> _inputs.Data:
        """The predicted classes, at λ or under a budget.

        Args:
            X: Rows with the path's d columns.

        Returns:
            For each λ, a label for each row of X. Traced labels are floats, which can be NaN.
        """
        scores, pair = fetched(linear_scores(self, X, lam, l1_norm)), _classes(self._model)
        if self._model.classes is not None and not is_traced(scores) and not np.isnan(scores).any():
            return pair[(scores > 0).astype(int)]
        if pair.dtype.kind not in "biuf":
            raise TypeError("Text labels cannot be traced or be NaN. Use decision_function.")
        shape = (*pair.shape[:-1], *[1] * (scores.ndim - pair.ndim + 1), 2)
        xp, pair = numpy_for(scores, pair), pair.astype(scores.dtype).reshape(shape)
        labels = xp.where(scores > 0, pair[..., 1], pair[..., 0])
        return exported(xp.where(xp.isnan(scores), np.nan, labels), scores.dtype.name)


def _classes(model: Model) -> _inputs.Checked:
    if model.classes is not None:
        return np.array(model.classes)
    y = without_gradient(fetched(model.arrays()["y"]))
    return numpy_for(y).stack([y.min(-1), y.max(-1)], axis=-1)


@for_users
def linear_scores(
    path: LinearPath, X: _inputs.Data, lam: Numbers | None, l1_norm: Numbers | None
) -> Float[Array, "... n"]:
    rows = _inputs.matrix("X", X)
    path._model.check_columns(X, rows)  # type: ignore[attr-defined]
    coef, intercept = estimate(path, lam, l1_norm)
    _limits.refuse_above(
        intercept.size * len(rows), _limits.MAX_ENTRIES, "predictions", "Ask for them in parts."
    )
    flat = matmul(coef.reshape(-1, rows.shape[1]), rows.T.astype(coef.dtype, copy=False))
    return flat.reshape(*coef.shape[:-1], len(rows)) + intercept[..., None]
