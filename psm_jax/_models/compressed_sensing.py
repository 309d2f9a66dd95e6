"""Basis pursuit with a bound on each residual."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .. import _inputs
from .._inputs import Data
from .._path.linear import LinearPath, Origin
from .._simplex.operators import Dense
from .._simplex.scaling import column_scales, equilibrate
from .._xla.arrays import Scalar
from .constrained import constrained
from .moments import anchor_row, with_intercept
from .run import Setup, Stops, finish


def compressed_sensing_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    progress: bool = False,
) -> LinearPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ wⱼ|θⱼ|  subject to  ‖y - θ₀ - Xθ‖∞ ≤ λ.

    If no θ fits y exactly, the path ends `INFEASIBLE` at the least largest residual.
    Repeating a row changes nothing here, so `sample_weight` only drops the rows where it is 0.
    The other arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names = _inputs.regression(X, y, penalty_weights, sample_weight)
    (n, d), intercept = data.X.shape, bool(fit_intercept)
    buffers = stops.buffers(data, shape=(n, d + intercept), intercept=intercept)
    setup, origin = _setup(data, stops.lambda_min, intercept, buffers.pivots)
    solved = setup.solve(buffers)
    return finish(
        LinearPath, "compressed_sensing", solved, stops, _origin=origin, feature_names=names
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _setup(
    data: _inputs.Table, lambda_min: Scalar, intercept: bool, pivots: int
) -> tuple[Setup, Origin]:
    X, y, weights, origin = with_intercept(
        data, anchor_row(data.sample_weight) if intercept else None
    )
    live = None if data.sample_weight is None else data.sample_weight > 0
    if live is not None:
        X, y = X * live.astype(X.dtype)[:, None], jnp.where(live, y, 0)
    first = column_scales(X)
    rows, columns = equilibrate(X * first[None, :])
    columns *= first
    operator = Dense(rows[:, None] * X * columns[None, :], rows * y)
    parts = constrained(operator, (rows, columns), weights, live_rows=live)
    return Setup.begin(*parts, data.is_usable(), lambda_min, pivots), origin
