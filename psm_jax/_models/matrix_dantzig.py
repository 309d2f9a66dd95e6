"""The matrix Dantzig selector, and the differential network that is a case of it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._inputs import Data
from .._path.matrix import GraphPath, MatrixPath
from .._simplex.driver import Buffers
from .._simplex.operators import Kronecker
from .._simplex.scaling import equilibrate
from .._xla.arrays import Scalar, largest
from .constrained import constrained
from .moments import Sample
from .run import Setup, Stops, finish

DEFAULT_NONZEROS = 100
Matrix = Float[Array, "rows columns"]


def matrix_dantzig_path(
    X: Data,
    Z: Data,
    Y: Data,
    *,
    lambda_min: ArrayLike | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    progress: bool = False,
) -> MatrixPath:
    """Solve the paper's (2.7), for every λ ≥ `lambda_min`:

        minimise Σ wᵢⱼ|Dᵢⱼ|  subject to  ‖XDZ - Y‖∞ ≤ λ,

    where the norm is the largest entry. The Kronecker product of X and Z is never formed.
    With neither `lambda_min` nor `max_nonzeros`, the path stops at 100 nonzeros.
    `penalty_weights` has the shape of D; the other keywords are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress, DEFAULT_NONZEROS)
    X, Z, Y = _inputs.sandwich(X, Z, Y)
    shape = X.shape[1], Z.shape[0]
    weights = _inputs.penalty_weights(penalty_weights, shape)
    buffers = _buffers(stops, X.shape, Z.shape, (X, Z, Y, weights))
    solved = _setup(X, Z, Y, Y, weights, True, stops.lambda_min, buffers.pivots).solve(buffers)
    return finish(MatrixPath, "matrix_dantzig", solved, stops, _shape=shape, _dual_shape=Y.shape)


def diffnet_path(
    X: Data = None,
    Y: Data = None,
    *,
    cov: tuple[Data, Data] | None = None,
    lambda_min: ArrayLike | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    sample_weight: tuple[Data, Data] | None = None,
    progress: bool = False,
) -> GraphPath:
    """Solve the paper's (2.6), for every λ ≥ `lambda_min`:

        minimise Σ wᵢⱼ|Δᵢⱼ|  subject to  ‖Sx Δ Sy - Sx + Sy‖∞ ≤ λ.

    Δ estimates Ω_Y - Ω_X. Sx and Sy are the pair `cov`, or the covariances of the samples X and Y,
    each divided by its own n. `sample_weight` is a pair too. `max_nonzeros` counts all entries
    of Δ before it is symmetrised. The other keywords are those of `matrix_dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress, DEFAULT_NONZEROS)
    first, second, names = checked_pair(X, Y, cov, sample_weight)
    shape = first.values.shape[1], first.values.shape[1]
    weights = _inputs.penalty_weights(penalty_weights, shape)
    buffers = _buffers(stops, shape, shape, (first, second, weights))
    solved = _diffnet_setup(first, second, weights, stops.lambda_min, buffers.pivots).solve(buffers)
    fields: dict[str, Any] = {"_shape": shape, "_dual_shape": shape, "feature_names": names}
    return finish(GraphPath, "diffnet", solved, stops, **fields)


def checked_pair(
    X: Data, Y: Data, cov: Data, weights: Data
) -> tuple[Sample, Sample, _inputs.Names]:
    if (X is None) != (Y is None) or (X is None) == (cov is None):
        raise TypeError("Give either both X and Y, or cov=(Sx, Sy).")
    cov, weights = _inputs.pair("cov", cov), _inputs.pair("sample_weight", weights)
    first, first_names = Sample.checked("X", X, "cov[0]", cov[0], weights[0])
    second, second_names = Sample.checked("Y", Y, "cov[1]", cov[1], weights[1])
    a, b = ("cov[0]", "cov[1]") if X is None else ("X", "Y")
    if first.values.shape[1] != second.values.shape[1]:
        raise ValueError(
            f"{a} and {b} must have the same columns, but their shapes are "
            f"{first.values.shape} and {second.values.shape}."
        )
    return first, second, _inputs.same_columns(a, first_names, b, second_names)


def _buffers(stops: Stops, left: tuple[int, int], right: tuple[int, int], data: object) -> Buffers:
    shape = left[0] * right[1], left[1] * right[0]
    return stops.buffers(data, shape=shape, rank=min(left) * min(right), first=128, traced=512)


@functools.partial(jax.jit, static_argnums=7)
def _setup(
    X: Matrix,
    Z: Matrix,
    Y: Matrix,
    summands: Matrix,
    weights: Matrix | None,
    valid: Bool[Array, ""],
    lambda_min: Scalar,
    pivots: int,
) -> Setup:
    valid &= _inputs.all_finite(X, Z, Y) & _inputs.usable_weights(None, weights)
    (x_rows, x_columns), (z_rows, z_columns) = equilibrate(X), equilibrate(Z)
    scales = jnp.outer(x_rows, z_columns).ravel(), jnp.outer(x_columns, z_rows).ravel()
    operator = Kronecker(
        X * jnp.outer(x_rows, x_columns), Z * jnp.outer(z_rows, z_columns), Y.ravel() * scales[0]
    )
    weights = None if weights is None else weights.ravel()
    parts = constrained(operator, scales, weights, summands=largest(summands.ravel() * scales[0]))
    return Setup.begin(*parts, valid, lambda_min, pivots)


@functools.partial(jax.jit, static_argnums=4)
def _diffnet_setup(
    first: Sample, second: Sample, weights: Matrix | None, lambda_min: Scalar, pivots: int
) -> Setup:
    (Sx, x_valid), (Sy, y_valid) = first.covariance(), second.covariance()
    return _setup(
        Sx, Sy, Sx - Sy, jnp.abs(Sx) + jnp.abs(Sy), weights, x_valid & y_valid, lambda_min, pivots
    )
