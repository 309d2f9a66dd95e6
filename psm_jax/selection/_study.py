"""One model on one data set, which can be solved again under any row weights.

Folds and subsamples are weights, not copies, so they all have one shape and one compile.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._models.clime import clime_path
from .._models.compressed_sensing import compressed_sensing_path
from .._models.dantzig import dantzig_path
from .._models.lpd import lpd_path
from .._models.matrix_dantzig import checked_pair, diffnet_path, matrix_dantzig_path
from .._models.moments import Sample, centred
from .._models.quantile import lad_lasso_path, quantile_path
from .._models.svm import svm_path
from .._xla.arrays import Scalar, dot, is_traced
from ._losses import d_trace_loss, gaussian_loss

# One vector of row weights for each sample: two for a differential network, else one.
RowWeights = tuple[Float[Array, " n"], ...]

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "dantzig": dantzig_path,
    "compressed_sensing": compressed_sensing_path,
    "lad_lasso": lad_lasso_path,
    "quantile": quantile_path,
    "svm": svm_path,
    "lpd": lpd_path,
    "clime": clime_path,
    "diffnet": diffnet_path,
    "matrix_dantzig": matrix_dantzig_path,
}
SCORE_NAMES = {
    "lad_lasso": "mean absolute error",
    "quantile": "mean pinball loss",
    "svm": "mean hinge loss",
    "lpd": "error rate",
    "clime": "negative log-likelihood",
    "diffnet": "D-trace loss",
}
CLASSIFIERS = ("svm", "lpd")
GRAPHS = ("clime", "diffnet")
SUMS_OVER_ROWS = ("dantzig", "lad_lasso", "quantile", "svm")


class Study(eqx.Module):
    data: tuple[Array, ...]
    weights: RowWeights
    arrays: dict[str, Array]  # keywords that are traced
    model: str = eqx.field(static=True)
    standardize: bool = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        data: tuple[Any, ...],
        keywords: dict[str, Any],
        standardize: bool,
    ) -> "Study":
        model = next((name for name, known in FUNCTIONS.items() if known is function), None)
        if model is None:
            raise TypeError(
                "The first argument must be a model's path function, such as "
                "psm_jax.dantzig_path. Pass its keywords after the data."
            )
        if is_traced(data, keywords):
            raise TypeError("λ is chosen on the host, so the data cannot be traced.")
        expected = {"clime": 1, "matrix_dantzig": 3}.get(model, 2)
        if len(data) != expected or "cov" in keywords:
            raise TypeError(
                f"{model}_path needs {expected} arrays of rows here: cov cannot be resampled."
            )
        if standardize and model == "matrix_dantzig":
            raise TypeError("matrix_dantzig_path has no columns to standardize.")
        checked, given = _checked(model, data, keywords.get("sample_weight"))
        weights: Any = tuple(
            np.ones(len(rows), rows.dtype) if w is None else w
            for rows, w in zip(checked, given, strict=False)
        )
        arrays = {
            k: _inputs.array(k, keywords[k])
            for k in ("penalty_weights", "quantile")
            if keywords.get(k) is not None
        }
        options = tuple((k, bool(keywords[k])) for k in ("fit_intercept",) if k in keywords)
        return cls(checked, weights, arrays, model, bool(standardize), options)

    @property
    def samples(self) -> tuple[Array, ...]:
        return self.data[: len(self.weights)]

    def scale(self, weights: RowWeights) -> Float[Array, " d"]:
        """The standard deviation of each column under `weights`, pooled over the samples."""
        if not self.standardize:
            return jnp.ones(self.data[0].shape[1], self.data[0].dtype)
        squares = [
            dot(w, centred(jnp.asarray(X), w)[0] ** 2)
            for X, w in zip(self.samples, weights, strict=True)
        ]
        deviation = jnp.sqrt(sum(squares) / sum(jnp.sum(w) for w in weights))
        return jnp.where(deviation > 0, deviation, 1)

    def scaled(self, data: tuple[Any, ...]) -> tuple[Any, ...]:
        """The user's own objects, standardised if that was asked, with their names and labels."""
        if not self.standardize:
            return data
        scale = np.asarray(self.scale(self.weights))
        scaled = [
            _inputs.Named(np.asarray(X) / scale, _inputs.column_names(given))
            for X, given in zip(self.samples, data, strict=False)
        ]
        return (*scaled, *data[len(scaled) :])

    def full_path(self, data: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return FUNCTIONS[self.model](*self.scaled(data), **keywords)

    def path(self, weights: RowWeights, lambda_min: Scalar, max_nonzeros: int) -> Any:
        scale = self.scale(weights)[None, :]
        data = [X / scale for X in self.samples] + list(self.data[len(weights) :])
        keywords = {
            **self.arrays,
            **dict(self.options),
            "lambda_min": lambda_min,
            "max_nonzeros": max_nonzeros,
        }
        if self.model == "matrix_dantzig":  # a row of zeros constrains nothing
            kept = (weights[0] > 0).astype(scale.dtype)[:, None]
            return matrix_dantzig_path(data[0] * kept, data[1], data[2] * kept, **keywords)
        sample_weight = weights if self.model == "diffnet" else weights[0]
        return FUNCTIONS[self.model](*data, sample_weight=sample_weight, **keywords)

    def share(self, weights: RowWeights) -> Scalar:
        """What λ is multiplied by to mean the same on these rows as on all of them."""
        share = jnp.sum(weights[0]) / jnp.sum(self.weights[0])
        return share if self.model in SUMS_OVER_ROWS else jnp.ones_like(share)

    def estimate(self, path: Any, lam: Scalar | float, weights: RowWeights) -> tuple[Array, Scalar]:
        """The coefficients and the intercept, in the units of the data as given."""
        coef, scale = path.coef(lam), self.scale(weights)
        if self.model == "matrix_dantzig":
            return coef, jnp.zeros((), coef.dtype)
        if self.model in GRAPHS:
            return coef / jnp.outer(scale, scale), jnp.zeros((), coef.dtype)
        return coef / scale, path.intercept(lam)

    def scorer(self, weights: RowWeights) -> Callable[[Array, Scalar], Scalar]:
        """The mean loss of an estimate on the rows with these weights."""
        if self.model in GRAPHS:
            S = [
                Sample(X, w, False).covariance()[0]
                for X, w in zip(self.samples, weights, strict=True)
            ]
            return lambda coef, _: (
                gaussian_loss(coef, *S) if len(S) == 1 else d_trace_loss(coef, *S)
            )
        return lambda coef, intercept: (
            dot(weights[0], self._losses(coef, intercept)) / jnp.sum(weights[0])
        )

    def _losses(self, coef: Array, intercept: Scalar) -> Float[Array, " n"]:
        if self.model == "matrix_dantzig":
            X, Z, Y = self.data
            return jnp.mean((dot(dot(X, coef), Z) - Y) ** 2, axis=1)
        X, y = self.data
        fitted = dot(X, coef) + intercept
        if self.model == "svm":
            return jnp.maximum(1 - (2 * y - 1) * fitted, 0)
        if self.model == "lpd":
            return ((fitted > 0) != (y > 0)).astype(fitted.dtype)
        if self.model == "quantile":
            tau = self.arrays.get("quantile", 0.5)
            return jnp.maximum(tau * (y - fitted), (tau - 1) * (y - fitted))
        return jnp.abs(y - fitted) if self.model == "lad_lasso" else (y - fitted) ** 2


def _checked(
    model: str, data: tuple[Any, ...], weights: Any
) -> tuple[tuple[Array, ...], tuple[Array | None, ...]]:
    if model == "matrix_dantzig":
        return _inputs.sandwich(*data), (None,)
    if model == "diffnet":
        first, second, _ = checked_pair(data[0], data[1], None, weights)
        return (first.values, second.values), (first.weights, second.weights)
    if model == "clime":
        sample, _ = Sample.checked("X", data[0], "cov", None, weights)
        return (sample.values,), (sample.weights,)
    check = _inputs.classification if model in CLASSIFIERS else _inputs.regression
    table = check(data[0], data[1], None, weights)[0]
    return (table.X, table.y), (table.sample_weight,)
