"""Models of θ₀ + xᵀθ, with one response for each row."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._inputs import Checked, Data
from .._paths.linear import ClassifierPath, LinearPath
from .._solving.formulation import Intercept, Live
from .._xla.arrays import STATIC, Flag, Scalar
from .._xla.host import is_traced, matmul, numpy_for
from .statistical import Fit, PerFit, RowWeights, StatisticalModel

Rows = Float[np.ndarray, " n"]
Support = Bool[np.ndarray, " d"]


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
        rows, names = _inputs.matrix("X", X, beside=(y, sample_weight)), _inputs.column_names(X)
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

    def held_out(self, fits: Fit, weights: RowWeights) -> PerFit:
        return self.reweighted(weights)._summed(self.losses, fits) / weights[0].sum()

    def _summed(self, losses: Callable[[Rows, Rows], Rows], fits: Fit) -> PerFit:
        """The weighted sum of the `losses` of each fit. A row of no weight may hold anything."""
        X, y, (weights,), coefs = self.X, self.y, self.row_weights(), fits.coef
        if not is_traced(self, fits):
            rows, columns = np.flatnonzero(weights), np.flatnonzero(coefs.any(axis=0))
            X, y, weights, coefs = X[:, columns][rows], y[rows], weights[rows], coefs[:, columns]
        each = losses(y[None, :], matmul(coefs, X.T) + fits.intercept[:, None])  # type: ignore[index,arg-type]
        return matmul(numpy_for(each).where(weights[None, :] > 0, each, 0), weights)

    @property
    def has_array_scores(self) -> bool:
        return True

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
        rows = _inputs.matrix("X", X, beside=(y, sample_weight))
        self.check_columns(X, rows)
        weights = _inputs.sample_weight(sample_weight, len(rows))
        y, classes = self._checked_response(y, len(rows), weights)
        return self.replace(X=rows, y=y, sample_weight=weights, classes=classes)

    def fitted(self, fit: Fit) -> Rows:
        support = fit.coef != 0
        return self.X[:, support] @ fit.coef[support] + fit.intercept  # type: ignore[return-value]

    def misfits(self, fits: Fit) -> PerFit:
        """The sums over the rows that the deviances depend on."""
        return self._summed(self.losses, fits)

    def degrees_of_freedom(self, coefs: Float[Array, "fits d"]) -> PerFit:
        return (coefs != 0).sum(axis=-1)

    def tally(self, fits: Fit) -> tuple[PerFit, PerFit]:
        return self.misfits(fits), self.degrees_of_freedom(fits.coef)  # type: ignore[arg-type]

    def deviance(self, misfits: PerFit) -> PerFit:
        raise TypeError(f"A {self.name} path has no likelihood, and so no BIC.")

    def deviances(self, misfits: PerFit, eps: float) -> PerFit:
        """A misfit of zero is raised to the size of rounding error, so its logarithm is finite."""
        return self.deviance(np.maximum(misfits, eps * misfits.max() + np.finfo(float).tiny))

    def most_freedom(self) -> Float[np.ndarray, "*#batch"]:
        """With more, a fit nearly interpolates."""
        return self.row_weights()[0].sum(axis=-1) / 2

    def max_scored_nonzeros(self) -> int | None:
        return int(self.most_freedom())


class Regression(LinearModel):
    def least_squares(self, support: Support) -> Fit:
        """The least-squares fit on a `support`. Coefficients that are `positive` stay so."""
        (weights,), X, y = self.row_weights(), np.asarray(self.X)[:, support], np.asarray(self.y)
        x_mean, y_mean = (
            np.average(a, axis=0, weights=weights) * self.fit_intercept for a in (X, y)
        )
        root, coef = np.sqrt(weights), np.zeros(len(support))
        X, y = (X - x_mean) * root[:, None], (y - y_mean) * root
        norms = np.linalg.norm(X, axis=0)
        norms[norms == 0] = 1
        found = np.linalg.lstsq(X / norms, y)[0]
        if self.positive is not None and np.any(np.asarray(self.positive)[support] & (found < 0)):
            from scipy.optimize import lsq_linear  # it is slow to import

            lower = np.where(np.asarray(self.positive)[support], 0, -np.inf)
            found = np.maximum(lsq_linear(X / norms, y, (lower, np.inf), method="bvls").x, lower)
        coef[support] = found / norms
        return Fit(coef, float(y_mean - x_mean @ coef[support]))

    def refitted(self, coef: Float[np.ndarray, " d"]) -> Fit:
        """The least loss on the support of a point of the path."""
        return self.least_squares(coef != 0)


class LeastSquares(Regression):
    """A regression with Gaussian noise, whose deviance is RSS/σ²."""

    score_name: ClassVar[str] = "mean squared error"
    has_noise_level: ClassVar[bool] = True

    def losses(self, y: Rows, fitted: Rows) -> Rows:
        return (y - fitted) ** 2

    def deviance(self, misfits: PerFit) -> PerFit:
        return misfits

    def misfit(self, fit: Fit) -> float:
        return float(self.row_weights()[0] @ self.losses(self.y, self.fitted(fit)))  # type: ignore[arg-type]

    def least_misfit(self) -> float:
        """The least that can be told from zero."""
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

    def coded(self) -> Self:
        if self.classes is not None:
            return self
        classes = None if is_traced(self.y) else (self.y.min().item(), self.y.max().item())
        return self.replace(y=(self.y > self.y.min()).astype(self.dtype), classes=classes)

    def deviance(self, misfits: PerFit) -> PerFit:
        return 2 * misfits
