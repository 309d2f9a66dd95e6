"""The differential network: the matrix Dantzig selector on two covariances."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import Data, DType, Number, Ridge
from .._paths.matrix import GraphPath
from .._paths.precision import in_best_precision
from .._simplex.problem.huge.bulk import span_of
from .._simplex.problem.huge.exact import Exact
from .._solving.formulation import Formulation, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .._xla.arrays import Scalar
from .._xla.linalg import Split
from .constrained import Sandwich, sandwich
from .graph import GraphModel, Sample
from .statistical import Fit, PerFit, RowWeights

Matrix = Float[np.ndarray, "d d"]


class DifferentialNetwork(Sandwich, GraphModel):
    X: Float[Array, "n_X d"] | None
    sample_weight_X: Float[Array, " n_X"] | None
    cov_X: Float[Array, "d d"] | None
    Y: Float[Array, "n_Y d"] | None
    sample_weight_Y: Float[Array, " n_Y"] | None
    cov_Y: Float[Array, "d d"] | None
    penalty_weights: Float[Array, "d d"] | None

    name = "diffnet"
    columns = rows = ("d d",)
    samples = {"X": "sample_weight_X", "Y": "sample_weight_Y"}
    score_name = "D-trace loss"

    @classmethod
    def checked(
        cls,
        X: Data,
        Y: Data,
        *,
        cov: Data = None,
        ridge: Data = 0,
        penalty_weights: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        if (X is None) != (Y is None) or (X is None) == (cov is None):
            raise TypeError("Give either both X and Y, or cov=(Sx, Sy).")
        cov, weights = _inputs.pair("cov", cov), _inputs.pair("sample_weight", sample_weight)
        first, first_names = Sample.checked("X", X, "cov[0]", cov[0], weights[0])
        second, second_names = Sample.checked("Y", Y, "cov[1]", cov[1], weights[1])
        (a, b), d = ("cov[0]", "cov[1]") if X is None else ("X", "Y"), first.shape[1]
        if second.shape[1] != d:
            raise ValueError(
                f"{a} and {b} must have the same columns, but their shapes are "
                f"{first.shape} and {second.shape}."
            )
        names = _inputs.same_columns(a, first_names, b, second_names)
        penalty = _inputs.penalty_weights(penalty_weights, (d, d), names, names)
        return cls(
            *first, *second, penalty, feature_names=names, **cls.checked_ridge(ridge, X is not None)
        )

    def both(self) -> tuple[Sample, Sample]:
        first = Sample(self.X, self.sample_weight_X, self.cov_X)
        return first, Sample(self.Y, self.sample_weight_Y, self.cov_Y)

    def formulate(self, live: Live) -> Formulation:
        (Sx, Sy), rho, valid = self.ridged(self.both(), live)
        summands, exact = jnp.abs(Sx) + jnp.abs(Sy), self.exact(rho)
        return sandwich(Sx, Sy, Sx - Sy, summands, self.penalty_weights, valid, live, exact)

    def exact(self, ridge: Scalar | None) -> Exact | None:
        if self.X is None:
            return None
        Sx, Sy = (sample.unrounded(ridge) for sample in self.both())

        def difference() -> Split:
            return Sx.matrix().less(Sy.matrix()).map(jnp.ravel)

        return Exact.of(span_of(Sx) * span_of(Sy), Sx, Sy, target=difference)

    def held_out(self, fits: Fit, weights: RowWeights) -> PerFit:
        Sx, Sy = self.covariances(weights)
        return np.array([d_trace_loss(delta, Sx, Sy) for delta in fits.coef])


def d_trace_loss(delta: Matrix, Sx: Matrix, Sy: Matrix) -> float:
    """Its gradient is the residual Sx Δ Sy - Sx + Sy, so the true difference minimises its mean."""
    return float(np.sum(delta * (Sx @ delta @ Sy / 2 - Sx + Sy)))


@solves(DifferentialNetwork)
@in_best_precision
@documented
def diffnet_path(
    X: Data = None,
    Y: Data = None,
    *,
    cov: tuple[Data, Data] | None = None,
    lambda_min: Number | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    ridge: Ridge = 0.0,
    penalty_weights: Data = None,
    sample_weight: tuple[Data, Data] | None = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> GraphPath:
    """The differential network: how two precision matrices differ, for every λ ≥ `lambda_min`.

        minimise Σ wᵢⱼ|Δᵢⱼ|  subject to  ‖Sx Δ Sy - Sx + Sy‖∞ ≤ λ

    Δ estimates Ω_Y - Ω_X. Sx and Sy are the covariances of X and Y, each divided by its own n.

    Args:
        X: The rows of the first sample.
        Y: The rows of the second, with the same d columns.
        cov: The pair (Sx, Sy), in place of X and Y.
        lambda_min: The λ at which the path ends. With neither this nor `max_nonzeros`, the path
            stops at 100 nonzeros.
        max_nonzeros: The most entries of Δ before it is symmetrised. Under `jit` it must be static.
        ridge: ρ ≥ 0, for S + ρI in place of both covariances, which makes every λ feasible. "auto"
            is the mean variance times √(log d / n).
        penalty_weights: A d × d matrix of weights wᵢⱼ ≥ 0, all 1 by default.
        sample_weight: A pair of row weights, one for each sample.

    Returns:
        A `GraphPath`. Read it at any λ with `.coef(lam)` or `.edges(lam)`.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.diffnet_path(cov=([[1, 0], [0, 1]], [[1, 0], [0, 2]]))
        >>> path.coef(0.0).tolist()
        [[0.0, 0.0], [0.0, -0.5]]

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equation (2.6).
    """
    return solve(*checked_call(DifferentialNetwork, locals()))
