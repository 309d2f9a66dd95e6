"""Paths of a coefficient vector: regressions and two-class classifiers."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._xla.host import fetched, frozen, is_traced, matmul, numpy_for
from .budget import estimate
from .path import Path
from .precision import exported, for_users, in_own_precision


class LinearPath(Path):
    """The path of a linear model θ₀ + xᵀθ."""

    @for_users
    def coef(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... d"]:
        """θ at λ, or under the budget Σ wⱼ|θⱼ| ≤ `l1_norm`. Inactive entries are exactly 0."""
        return estimate(self, lam, l1_norm)[0]

    @for_users
    def intercept(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """θ₀ at λ, or under a budget. It is 0 for a model without one."""
        return estimate(self, lam, l1_norm)[1]

    def predict(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Any:
        """θ₀ + Xθ, with the rows of X along the last axis."""
        return exported(linear_scores(self, X, lam, l1_norm), self._dtype)

    def selected(self, lam: ArrayLike) -> dict[str | int, float]:
        """The nonzero coefficients at one λ, largest first, by column name or number."""
        coef = np.asarray(self.coef(lam))
        if coef.ndim != 1:
            raise ValueError("selected() takes one λ and a path that is not batched.")
        order = np.argsort(-np.abs(coef), kind="stable")[: np.count_nonzero(coef)]
        names = _inputs.labels_of(order, self.feature_names)
        return dict(zip(names, coef[order].tolist(), strict=True))


class ClassifierPath(LinearPath):
    """The path of a linear classifier, which predicts the greater label where θ₀ + xᵀθ > 0."""

    @property
    def classes(self) -> Any:
        """The negative label, then the positive one."""
        pair = _classes(self._model)
        return exported(pair, self._dtype) if self._model.classes is None else pair

    def decision_function(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... n"]:
        """θ₀ + Xθ."""
        return exported(linear_scores(self, X, lam, l1_norm), self._dtype)

    def predict(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Any:
        """The label of each row. Under a trace, labels are floats, so that they can be NaN."""
        scores, pair = linear_scores(self, X, lam, l1_norm), _classes(self._model)
        if self._model.classes is not None and not is_traced(scores) and not np.isnan(scores).any():
            return pair[(scores > 0).astype(int)]
        if pair.dtype.kind not in "biuf":
            raise TypeError("Text labels cannot be traced or be NaN. Use decision_function.")
        xp, shape = (
            numpy_for(scores, pair),
            (*pair.shape[:-1], *[1] * (scores.ndim - pair.ndim + 1), 2),
        )
        pair = pair.astype(scores.dtype).reshape(shape)
        labels = xp.where(scores > 0, pair[..., 1], pair[..., 0])
        return exported(xp.where(xp.isnan(scores), np.nan, labels), self._dtype)


def _classes(model: Any) -> Any:
    if model.classes is not None:
        return np.array(model.classes)
    y = frozen(fetched(model.y))
    return numpy_for(y).stack([y.min(-1), y.max(-1)], axis=-1)


@in_own_precision
def linear_scores(
    path: LinearPath, X: _inputs.Data, lam: ArrayLike | None, l1_norm: ArrayLike | None
) -> Float[Array, "... n"]:
    rows = _inputs.matrix("X", X)
    path._model.check_columns(X, rows)
    coef, intercept = estimate(path, lam, l1_norm)
    flat = matmul(coef.reshape(-1, rows.shape[1]), rows.T)
    return flat.reshape(*coef.shape[:-1], len(rows)) + intercept[..., None]
