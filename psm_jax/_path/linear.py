"""Paths of a coefficient vector: regressions and two-class classifiers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._xla.arrays import Scalar, dot, is_traced
from . import budget
from .path import Path, in_own_precision


class Origin(eqx.Module):
    """The point that was subtracted from X and y before solving."""

    x: Float[Array, " d"]
    y: Scalar
    has_intercept: bool = eqx.field(static=True)


class LinearPath(Path):
    """The path of a linear model θ₀ + xᵀθ.

    Attributes:
        feature_names: The columns of X, if it was a frame.
    """

    _origin: Origin
    feature_names: _inputs.Names = eqx.field(static=True)

    def coef(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... d"]:
        """θ at λ, or under the budget Σ wⱼ|θⱼ| ≤ `l1_norm`. Inactive entries are exactly 0."""
        return budget.read(self, LinearPath._parameters, lam, l1_norm)[0]

    def intercept(
        self, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """θ₀ at λ, or under a budget. It is 0 for a model without one."""
        return budget.read(self, LinearPath._parameters, lam, l1_norm)[1]

    def predict(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Any:
        """θ₀ + Xθ, with the rows of X along the last axis."""
        return self._scores(X, lam, l1_norm)

    def selected(self, lam: ArrayLike) -> dict[str | int, float]:
        """The nonzero coefficients at one λ, largest first, by column name or number."""
        coef = np.asarray(self.coef(lam))
        if coef.ndim != 1:
            raise ValueError("selected() takes one λ and a path that is not batched.")
        names = self.feature_names or range(len(coef))
        order = np.argsort(-np.abs(coef), kind="stable")[: np.count_nonzero(coef)]
        return {names[j]: float(coef[j]) for j in order}

    def _parameters(self, lam: Scalar) -> tuple[Float[Array, " d"], Scalar]:
        solution, d = self._solved.solution(lam), len(self._origin.x)
        coef, own_intercept = solution[:d], jnp.sum(solution[d:])
        return coef, self._origin.y + own_intercept - dot(self._origin.x, coef)

    def _check_columns(self, X: _inputs.Data, rows: Float[Array, "n d"]) -> None:
        d = self._origin.x.shape[-1]
        if rows.shape[1] != d:
            raise ValueError(f"X has {rows.shape[1]} columns, but the path was solved with {d}.")
        _inputs.same_columns("the path", self.feature_names, "X", _inputs.column_names(X))

    @in_own_precision
    def _scores(
        self, X: _inputs.Data, lam: ArrayLike | None, l1_norm: ArrayLike | None
    ) -> Float[Array, "... n"]:
        rows = _inputs.matrix("X", X)
        self._check_columns(X, rows)
        return _affine(rows, *budget.read(self, LinearPath._parameters, lam, l1_norm))


@jax.jit
def _affine(
    X: Float[Array, "n d"], coef: Float[Array, "... d"], intercept: Float[Array, "..."]
) -> Float[Array, "... n"]:
    return jnp.tensordot(coef, X, ((-1,), (1,)), precision="highest") + intercept[..., None]


class ClassifierPath(LinearPath):
    """The path of a linear classifier, which predicts the greater label where θ₀ + xᵀθ > 0."""

    _codes: Float[Array, " 2"]
    _labels: tuple[Any, Any] | None = eqx.field(static=True)

    @property
    def classes(self) -> Any:
        """The negative label, then the positive one."""
        return self._codes if self._labels is None else np.array(self._labels)

    def decision_function(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Float[Array, "... n"]:
        """θ₀ + Xθ."""
        return self._scores(X, lam, l1_norm)

    def predict(
        self, X: _inputs.Data, lam: ArrayLike | None = None, *, l1_norm: ArrayLike | None = None
    ) -> Any:
        """The label of each row. Under a trace, labels are floats, so that they can be NaN."""
        scores = self._scores(X, lam, l1_norm)
        if self._labels is not None and not is_traced(scores):
            host = np.asarray(scores)
            if not np.isnan(host).any():
                return self.classes[(host > 0).astype(int)]
        if self.classes.dtype.kind not in "biuf":
            raise TypeError("Text labels cannot be traced or be NaN. Use decision_function.")
        pair = jnp.asarray(self.classes, scores.dtype)
        pair = pair.reshape(*pair.shape[:-1], *[1] * (scores.ndim - pair.ndim + 1), 2)
        return jnp.where(
            jnp.isnan(scores), jnp.nan, jnp.where(scores > 0, pair[..., 1], pair[..., 0])
        )

    def _dual(self, lam: Scalar) -> Array:
        # The SVM's multipliers are conventionally α ≥ 0; the engine's carry the sign of y.
        dual = self._solved.dual(lam)
        return jnp.abs(dual) if self.model == "svm" else dual
