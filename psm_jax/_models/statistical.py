"""Models of rows of data: their moments, their ridge, and what the rules for λ ask of them."""

import abc
import math
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data, WeightType
from .._paths.path import Path
from .._solving.model import Model
from .._xla.arrays import STATIC, Flag, Scalar, dot
from .._xla.host import fetched, is_traced, numpy_for

# One vector of row weights for each sample: two for a differential network, else one.
RowWeights = tuple[Float[np.ndarray, "*batch n"], ...]
Scale = Float[np.ndarray, "*batch d"]
PerFit = Float[Array, " fits"] | Float[np.ndarray, " fits"]

Weights = Float[Array, " n"] | None


class Fit(NamedTuple):
    """The coefficients and the intercept that `refit` returns.

    Examples:
        >>> import psm_jax
        >>> X, y = [[1, 0], [0, 1]], [3, 1]
        >>> coef, intercept = psm_jax.selection.refit(psm_jax.dantzig_path(X, y), X, y, 2.0)
        >>> coef.tolist(), float(intercept)
        ([3.0, 0.0], 0.0)
    """

    coef: Float[np.ndarray, "..."]
    intercept: float


class StatisticalModel(Model):
    """A model of rows of data, which can be solved again under any row weights.

    Folds and subsamples are weights, not copies, so they have the shapes of the path on all rows.
    """

    path_type: ClassVar[type[Path]]
    samples: ClassVar[dict[str, str]] = {"X": "sample_weight"}  # each sample's array and weights
    score_name: ClassVar[str]
    lambda_is_sum: ClassVar[bool] = False  # λ is on the scale of a sum over rows, not of a mean
    has_noise_level: ClassVar[bool] = False  # its deviance depends on σ
    wide_gamma: ClassVar[float] = 1  # the γ that charges each nonzero about 2 log d
    max_scored_knots: ClassVar[int | None] = None  # the most knots that the BIC scores

    @abc.abstractmethod
    def held_out(self, fits: Fit, weights: RowWeights) -> PerFit:
        """The mean loss of each fit, along their leading axis, on the rows with these weights."""

    def tally(self, fits: Fit) -> tuple[PerFit, PerFit]:
        """For each fit, the sum that its deviance depends on, and its degrees of freedom."""
        raise TypeError(f"A {self.name} path has no likelihood, and so no BIC.")

    def deviances(self, misfits: PerFit, eps: float) -> PerFit:
        """From those sums, for fits with the rounding error `eps`. Any noise level is 1."""
        return misfits

    @property
    def parameters(self) -> int:
        """The most degrees of freedom that a fit can have."""
        return self.sizes["d"]

    def complexity(self, k: float, n: float, gamma: float) -> float:
        """The extended BIC's charge for k degrees of freedom."""
        return complexity(k, n, self.parameters, gamma)

    def most_freedom(self) -> Float[np.ndarray, "*#batch"] | float:
        """The degrees of freedom at which the BIC stops scoring a path."""
        return math.inf

    @property
    def has_array_scores(self) -> bool:
        """Whether `held_out` and `tally` also run in a program."""
        return False

    def coded(self) -> Self:
        """This model with the labels that its scores expect, in place of any that were traced."""
        return self

    def max_scored_nonzeros(self) -> int | None:
        """The number of nonzeros beyond which the BIC scores no fit, if there is one."""
        return None

    def on(self, X: Data, y: Data, sample_weight: Data) -> Self:
        """This model with the data that a user passes again, after checking that they fit it."""
        raise TypeError(f"A {self.name} path has no likelihood, and so no BIC.")

    def response(self) -> Float[np.ndarray, " n"] | None:
        """The y that a scikit-learn splitter gets."""
        return None

    def strata(self) -> Float[np.ndarray, " n"] | None:
        """The classes that each fold must have in proportion."""
        return None

    def sample_rows(self) -> tuple[Float[np.ndarray, "n d"], ...]:
        return tuple(getattr(self, name) for name in self.samples)

    def row_weights(self) -> RowWeights:
        given = fetched([getattr(self, name, None) for name in self.samples.values()])
        pairs = zip(self.sample_rows(), given, strict=True)
        return tuple(np.ones(X.shape[:-1], self.dtype) if w is None else w for X, w in pairs)

    def reweighted(self, weights: RowWeights) -> Self:
        return self.replace(**dict(zip(self.samples.values(), weights, strict=True)))

    def counted(self, weight_type: WeightType) -> tuple[Self, Float[np.ndarray, "*#batch"]]:
        """This model with weights that add up to its observations, and the precision of weight 1.

        Sampling weights are worth Kish's (Σw)² / Σw² observations, and precisions one for each row.
        """
        (weights,) = self.row_weights()
        ones = np.ones_like(weights[..., 0])
        if weight_type == "frequency":
            return self, ones
        means = weights.sum(axis=-1) / np.count_nonzero(weights, axis=-1).astype(weights.dtype)
        weights = weights / means[..., None]
        if weight_type == "precision":
            return self.reweighted((weights,)), means
        worth = weights.sum(axis=-1, keepdims=True) / np.sum(weights**2, axis=-1, keepdims=True)
        return self.reweighted((weights * worth,)), ones

    def deviations(self) -> Scale:
        """Each column's standard deviation, pooled over the samples; 1 for a constant column."""
        weights = self.row_weights()
        pairs = zip(fetched(self.sample_rows()), weights, strict=True)
        squares = sum(_column_sums(host_centred(X, w) ** 2, w) for X, w in pairs)
        deviation = np.sqrt(squares / sum(w.sum(axis=-1, keepdims=True) for w in weights))
        return np.where(deviation > 0, deviation, 1)

    def scaled(self, scale: Scale) -> Self:
        """This model with each column divided by its `scale`."""
        columns = scale[..., None, :]
        return self.replace(**{name: getattr(self, name) / columns for name in self.samples})

    def unscaled(self, fit: Fit, scale: Scale) -> Fit:
        """A fit of the `scaled` model, in the units of this one."""
        return Fit(fit.coef / scale, fit.intercept)


def host_centred(
    X: Float[np.ndarray, "*#batch n d"], weights: Float[np.ndarray, "*#batch n"]
) -> Float[np.ndarray, "*batch n d"]:
    """X less its weighted mean. A constant column becomes exactly zero, not rounding error."""
    shifted = X - np.take_along_axis(X, np.argmax(weights, axis=-1)[..., None, None], axis=-2)
    means = _column_sums(shifted, weights) / weights.sum(axis=-1, keepdims=True)
    return shifted - means[..., None, :]


def _column_sums(X: Float[np.ndarray, "... n d"], weights: Float[np.ndarray, "... n"]) -> Scale:
    """It avoids BLAS, whose idle threads would spin on the cores that the engine needs next."""
    sums = np.einsum("...i,...ij->...j", weights, X, dtype=float)
    return sums.astype(np.result_type(weights, X))


def complexity(k: float, n: float, p: int, gamma: float) -> float:
    """The extended BIC's charge for k nonzeros out of p.

    C(p, k) is held at its peak, or a larger γ would favour the densest fits.
    """
    some = min(k, p // 2)
    log_choose = math.lgamma(p + 1) - math.lgamma(some + 1) - math.lgamma(p - some + 1)
    return k * math.log(n) + 2 * gamma * log_choose


def anchor_row(weights: Weights) -> Array | int:
    """The number of a row whose weight is not zero."""
    return 0 if weights is None else jnp.argmax(weights)


def centred(
    X: Float[Array, "n d"], weights: Weights, wanted: Flag | None = None
) -> tuple[Float[Array, "n d"], Float[Array, " d"]]:
    """X less its mean, and the mean. A constant column becomes exactly zero, not rounding error."""
    anchor = X[anchor_row(weights)]
    shifted = X - anchor[None, :]
    mean = (
        jnp.mean(shifted, axis=0) if weights is None else dot(weights, shifted) / jnp.sum(weights)
    )
    if wanted is not None:
        anchor, mean = jnp.where(wanted, anchor, 0), jnp.where(wanted, mean, 0)
    return X - anchor[None, :] - mean[None, :], anchor + mean


def weighted_rows(X: Float[Array, "n d"], weights: Weights) -> Float[Array, "n d"]:
    """Rows times the roots of their weights, with a finite derivative at a weight of zero."""
    if weights is None:
        return X
    return X * jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)[:, None]


class Ridged(StatisticalModel):
    ridge: Float[Array, ""] | None = field(default=None, kw_only=True)
    ridge_is_auto: bool = field(metadata=STATIC, default=False, kw_only=True)

    @staticmethod
    def checked_ridge(ridge: Data, has_rows: bool = True) -> dict[str, Any]:
        """The checked keyword, as values for the model's two fields."""
        if not isinstance(ridge, str):
            value = _inputs.scalar("ridge", ridge)
            return {"ridge": value if is_traced(value) or value > 0 else None}
        if ridge != "auto":
            raise ValueError(f'ridge must be a non-negative number or "auto", not {ridge!r}.')
        if not has_rows:
            raise TypeError('ridge="auto" needs the number of rows, so with cov give a number.')
        return {"ridge_is_auto": True}

    @property
    def has_ridge(self) -> bool:
        return self.ridge_is_auto or self.ridge is not None

    def rho(self, trace: Scalar, d: Scalar | int, n: Scalar) -> Scalar:
        """The ridge ρ. The automatic one is about the largest sampling error of an entry of S."""
        if self.ridge is not None:
            return self.ridge
        xp = numpy_for(trace, d, n)
        return trace / d * xp.sqrt(xp.log(xp.maximum(d, 2)) / n)

    def is_ridge_usable(self) -> Flag | bool:
        return self.ridge is None or (self.ridge >= 0) & (self.ridge < np.inf)

    def advice_if_infeasible(self) -> str:
        return "" if self.has_ridge else 'If the covariance is singular, ridge="auto" goes further.'

    def roots(self) -> list[Float[np.ndarray, "n d"]]:
        """On the host, an R with S = RᵀR for each covariance."""
        return list(map(root_of_covariance, self.sample_rows(), self.row_weights()))

    def is_singular(self) -> bool:
        roots = self.roots()
        unit = (root / np.maximum(np.abs(root).max(axis=0), np.finfo(float).tiny) for root in roots)
        return any(len(r) <= r.shape[1] or np.linalg.matrix_rank(r) < r.shape[1] for r in unit)

    def host_rho(self) -> float:
        if not self.ridge_is_auto:
            return 0.0 if self.ridge is None else float(self.ridge)
        roots = self.roots()
        trace = np.mean([np.sum(root**2) for root in roots])
        return float(
            self.rho(trace, self.sizes["d"], np.mean([w.sum() for w in self.row_weights()]))
        )  # type: ignore[arg-type]


def root_of_covariance(
    X: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n d"]:
    X, weights = X[weights > 0], weights[weights > 0]
    return host_centred(X, weights) * np.sqrt(weights / weights.sum())[:, None]
