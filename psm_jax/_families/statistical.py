"""What the rules for choosing λ ask of a model."""

import abc
import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from .._inputs import Data, WeightType
from .._paths.path import Path
from .._solving.model import Model
from .._xla.host import fetched

# One vector of row weights for each sample: two for a differential network, else one.
RowWeights = tuple[Float[np.ndarray, "*batch n"], ...]
Scale = Float[np.ndarray, "*batch d"]
PerFit = Float[Array, " fits"] | Float[np.ndarray, " fits"]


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
