"""Models of θ₀ + xᵀθ, with one response for each row."""

import math
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._inputs import Checked, Data
from .._paths.linear import ClassifierPath, LinearPath
from .._solving.formulation import Intercept, Live
from .._xla.arrays import Flag, Scalar
from .._xla.host import numpy_for
from .._xla.struct import STATIC
from .statistical import Deviances, Fit, RowWeights, StatisticalModel, complexity

Rows = Float[np.ndarray, " n"]
Support = Bool[np.ndarray, " d"]
Score = Callable[[Rows, Rows, Rows], float]  # of y, the fitted values and the weights


class LinearModel(StatisticalModel):
    X: Float[Array, "n d"]
    y: Float[Array, " n"]
    penalty_weights: Float[Array, " d"] | None = None
    sample_weight: Float[Array, " n"] | None = None
    fit_intercept: bool = field(metadata=STATIC, default=False)
    positive: Bool[Array, " d"] | None = field(default=None, kw_only=True)

    path_type: ClassVar[type[LinearPath]] = LinearPath
    columns: ClassVar[tuple[str, ...]] = ("d", "fit_intercept")
    rows: ClassVar[tuple[str, ...]] = ("n",)
    switches: ClassVar[tuple[str, ...]] = ("fit_intercept",)

    @classmethod
    def checked(
        cls,
        X: Data,
        y: Data,
        *,
        fit_intercept: bool = False,
        penalty_weights: Data = None,
        sample_weight: Data = None,
        positive: Data = False,
        **more: Data,
    ) -> Self:
        rows, names = _inputs.matrix("X", X), _inputs.column_names(X)
        penalty = _inputs.penalty_weights(penalty_weights, rows.shape[1:], names)
        weights = _inputs.sample_weight(sample_weight, len(rows))
        response, classes = cls._checked_response(y, len(rows), weights)
        _inputs.warn_if_blurred("X", X, rows)
        if classes is None:
            _inputs.warn_if_blurred("y", y, response)
        more |= {"feature_names": names, "classes": classes}
        more["positive"] = _inputs.mask("positive", positive, rows.shape[1], names)
        return cls(rows, response, penalty, weights, bool(fit_intercept), **more)

    @staticmethod
    def _checked_response(y: Data, rows: int, weights: Checked) -> tuple[Checked, tuple | None]:
        return _inputs.vector("y", y, rows), None

    def is_usable(self) -> Flag:
        weights = _inputs.usable_weights(self.sample_weight, self.penalty_weights)
        return _inputs.all_finite(self.X, self.y) & weights

    def design(
        self, y: Float[Array, " n"], x0: Float[Array, " d"], y0: Scalar, live: Live
    ) -> tuple[Float[Array, "n columns"], Float[Array, " n"], Array, Intercept | None]:
        """X, y and the penalty weights, with a last column of ones for an intercept.

        The origin then moves to (x0, y0). Those should be entries of the data: unlike a mean, they
        round no integers, so ties stay ties.
        """
        X, weights = self.X, self.penalty_weights
        weights = jnp.ones_like(X[0]) if weights is None else weights
        if not self.fit_intercept:
            return X, y, weights, None
        origin = x0, y0, jnp.ones((), X.dtype)
        x0, y0, one = (live.where("fit_intercept", part) for part in origin)
        X = jnp.pad(X - x0[None, :], ((0, 0), (0, 1)), constant_values=one)
        intercept = Intercept(y0, jnp.append(-x0, one))
        return live.where("n", X), live.where("n", y - y0), jnp.pad(weights, (0, 1)), intercept

    def coef(self, solution: Float[Array, "... columns"]) -> Float[Array, "... d"]:
        coef = solution[..., : self.sizes["d"]]
        if self.positive is None:
            return coef
        # A degenerate coefficient may be a rounding below zero.
        *batch, d = self.positive.shape
        positive = self.positive.reshape(*batch, *[1] * (coef.ndim - 1 - len(batch)), d)
        return numpy_for(coef, positive).where(positive & (coef < 0), 0, coef)

    def sparse_variables(self) -> tuple[int, int]:
        return 0, self.sizes["d"]

    def positive_columns(self) -> Bool[Array, " columns"] | None:
        """Which columns of the `design` have coefficients that are held at or above 0."""
        return (
            None if self.positive is None else jnp.pad(self.positive, (0, int(self.fit_intercept)))
        )

    @property
    def level(self) -> float:
        """The quantile of y that a pinball loss should score."""
        return 0.5

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        """The loss of each row, by which held-out rows are scored."""
        raise TypeError(f"A {self.name} path has no held-out loss.")

    def scorer(self, weights: RowWeights, loss: Score | None = None) -> Callable[[Fit], float]:
        """By another `loss` than the model's own, if one is given."""
        rows, score = np.flatnonzero(weights[0]), loss or self._mean_loss
        X, y, own = np.asarray(self.X)[rows], np.asarray(self.y)[rows], weights[0][rows]
        return lambda fit: score(y, X @ fit.coef + fit.intercept, own)

    def _mean_loss(self, y: Rows, fitted: Rows, weights: Rows) -> float:
        return float((weights / weights.sum()) @ self.losses(y, fitted))

    def response(self) -> Checked:
        return self.y

    def check_columns(self, X: Data, rows: Float[Array, "n d"]) -> None:
        if rows.shape[1] != self.sizes["d"]:
            raise ValueError(
                f"X has {rows.shape[1]} columns, but the path was solved with {self.sizes['d']}."
            )
        _inputs.same_columns("the path", self.feature_names, "X", _inputs.column_names(X))

    def on(self, X: Data, y: Data, sample_weight: Data) -> Self:
        if y is None:
            raise TypeError(f"A {self.name} path needs y as well as X.")
        rows = _inputs.matrix("X", X)
        self.check_columns(X, rows)
        weights = _inputs.sample_weight(sample_weight, len(rows))
        y = self._checked_response(y, len(rows), weights)[0]
        weights = np.ones(len(rows)) if weights is None else weights
        X, y, weights = (np.asarray(a, float) for a in (rows, y, weights))
        return self.replace(X=X, y=y, sample_weight=weights)

    def fitted(self, fit: Fit) -> Rows:
        support = fit.coef != 0
        return self.X[:, support] @ fit.coef[support] + fit.intercept  # type: ignore[return-value]

    def misfit(self, fit: Fit) -> float:
        """The sum over the rows that the deviance depends on."""
        return float(self.row_weights()[0] @ self.losses(self.y, self.fitted(fit)))  # type: ignore[arg-type]

    def deviance(self, misfits: Float[np.ndarray, " fits"]) -> Float[np.ndarray, " fits"]:
        raise TypeError(f"A {self.name} path has no likelihood, and so no BIC.")

    def degrees_of_freedom(self, coef: Float[np.ndarray, " d"]) -> int:
        return int(np.count_nonzero(coef))

    def max_scored_nonzeros(self) -> int | None:
        return int(self.row_weights()[0].sum() / 2)

    def deviances(self, fits: Iterator[Fit], sigma: float | None) -> Deviances:
        misfits, sizes, _ = self._along(fits)
        return Deviances(self.deviance(misfits), sizes, self.sizes["d"])

    def _along(
        self, fits: Iterator[Fit]
    ) -> tuple[Float[np.ndarray, " fits"], list[int], list[Support]]:
        """The misfit, degrees of freedom and support of each fit, until one has more than n/2.

        A misfit of zero is raised to the size of rounding error, so that its logarithm is finite.
        """
        n, misfits, supports, eps = self.row_weights()[0].sum(), [], [], 0.0
        sizes: list[int] = []
        for fit in fits:
            size, eps = self.degrees_of_freedom(fit.coef), float(np.finfo(fit.coef.dtype).eps)
            if sizes and 2 * size > n:
                break
            misfits.append(self.misfit(fit))
            sizes.append(size)
            supports.append(fit.coef != 0)
        return np.maximum(misfits, eps * max(misfits) + np.finfo(float).tiny), sizes, supports


class Regression(LinearModel):
    def least_squares(self, support: Support) -> Fit:
        """The least-squares fit on a `support`. Coefficients that are `positive` stay so."""
        (weights,), X, y = self.row_weights(), np.asarray(self.X)[:, support], np.asarray(self.y)
        x_mean, y_mean = (
            np.average(a, axis=0, weights=weights) * self.fit_intercept for a in (X, y)
        )
        root = np.sqrt(weights)
        X = (X - x_mean) * root[:, None]
        norms = np.linalg.norm(X, axis=0)
        norms[norms == 0] = 1
        X, y, coef = X / norms, (y - y_mean) * root, np.zeros(len(support))
        coef[support] = np.linalg.lstsq(X, y)[0]
        if self.positive is not None and np.any(self.positive & (coef < 0)):
            from scipy.optimize import lsq_linear  # it is slow to import

            lower = np.where(np.asarray(self.positive)[support], 0, -np.inf)
            coef[support] = np.maximum(lsq_linear(X, y, (lower, np.inf), method="bvls").x, lower)
        coef[support] /= norms
        return Fit(coef, float(y_mean - x_mean @ coef[support]))


class LeastSquares(Regression):
    """A regression with Gaussian noise, whose deviance is RSS/σ²."""

    score_name: ClassVar[str] = "mean squared error"
    has_noise_level: ClassVar[bool] = True

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return (y - fitted) ** 2

    def deviance(self, misfits: Float[np.ndarray, " fits"]) -> Float[np.ndarray, " fits"]:
        """The deviance for a noise level of σ = 1."""
        return misfits

    def deviances(self, fits: Iterator[Fit], sigma: float | None) -> Deviances:
        (misfits, sizes, supports), d = self._along(fits), self.sizes["d"]
        if sigma is None:
            n, floor = float(self.row_weights()[0].sum()), self._rounding()
            best = self.best_refit([np.ones(d, bool)] if 2 * d < n else supports)
            freedom = max(n - np.count_nonzero(best.coef) - self.fit_intercept, 1)
            sigma = math.sqrt(max(self.misfit(best), floor) / freedom)
        return Deviances(self.deviance(misfits) / sigma**2, sizes, d, sigma)

    def best_refit(self, supports: list[Support]) -> Fit:
        """Least squares on the support with the least n log RSS + k log n + 2 log C(d, k)."""
        n, d, floor = float(self.row_weights()[0].sum()), self.sizes["d"], self._rounding()

        def criterion(fit: Fit) -> float:
            size = int(np.count_nonzero(fit.coef))
            return n * math.log(max(self.misfit(fit), floor)) + complexity(size, n, d, 1)

        distinct = {np.flatnonzero(support).tobytes(): support for support in supports}
        return min(map(self.least_squares, distinct.values()), key=criterion)

    def _rounding(self) -> float:
        """The least misfit that can be told from zero."""
        empty = self.least_squares(np.zeros(self.sizes["d"], bool))
        return float(np.finfo(self.dtype).eps * self.misfit(empty) + np.finfo(float).tiny)


class Classifier(LinearModel):
    """Two classes. Concrete labels become 0 and 1; of traced ones, the greater is positive."""

    path_type: ClassVar[type[ClassifierPath]] = ClassifierPath

    @staticmethod
    def _checked_response(y: Data, rows: int, weights: Checked) -> tuple[Checked, tuple | None]:
        return _inputs.labels("y", y, rows, weights)

    def signs(self, live: Live) -> tuple[Float[Array, " n"], Flag]:
        """±1 for each row, and whether there are exactly two classes."""
        return _inputs.class_signs(live.where("n", self.y, self.y[0]), self.sample_weight)

    def strata(self) -> Checked:
        return self.y

    def deviance(self, misfits: Float[np.ndarray, " fits"]) -> Float[np.ndarray, " fits"]:
        return 2 * misfits
