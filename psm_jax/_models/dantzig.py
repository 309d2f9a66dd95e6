"""The Dantzig selector."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .. import _inputs
from .._inputs import Data
from .._path.linear import LinearPath, Origin
from .._xla.arrays import Scalar, dot
from .._xla.transfer import aligned
from .constrained import constrained, normalised_gram
from .moments import centred, weighted_rows
from .run import Setup, Stops, finish


def dantzig_path(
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

        minimise Σ wⱼ|θⱼ|  subject to  ‖XᵀV(y - θ₀ - Xθ)‖∞ ≤ λ,

    where V holds the row weights. λ is on the scale of a sum over rows, not a mean.

    Args:
        X: n rows and d columns.
        y: n responses.
        lambda_min: Where the path ends, exactly. It may be traced.
        max_nonzeros: Stop before more coefficients than this are active. Static.
        max_pivots: The size of the breakpoint buffers. Static. If unset, a plain call enlarges
            them as needed, and a traced call sizes them from the shapes.
        fit_intercept: Fit an unpenalised θ₀, which makes the weighted residuals sum to zero.
        penalty_weights: wⱼ ≥ 0, all 1 by default. A 0 leaves a coefficient unpenalised.
        sample_weight: Row weights. Whole numbers are the same as repeated rows.
        progress: Show a tqdm bar during a plain call.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names = _inputs.regression(X, y, penalty_weights, sample_weight)
    n, d = data.X.shape
    buffers = stops.buffers(data, shape=(d, d), rank=min(n, d))
    setup, origin = _setup(aligned(data), stops.lambda_min, bool(fit_intercept), buffers.pivots)
    solved = setup.solve(buffers)
    return finish(
        LinearPath,
        "dantzig",
        solved,
        stops,
        always_solvable=True,
        _origin=origin,
        feature_names=names,
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _setup(
    data: _inputs.Table, lambda_min: Scalar, intercept: bool, pivots: int
) -> tuple[Setup, Origin]:
    X, y, zeros = data.X, data.y[:, None], jnp.zeros_like(data.X[0])
    origin = Origin(zeros, zeros[0], False)
    if intercept:
        (X, x_mean), (y, y_mean) = centred(X, data.sample_weight), centred(y, data.sample_weight)
        origin = Origin(x_mean, y_mean[0], True)
    X, y = weighted_rows(X, data.sample_weight), weighted_rows(y, data.sample_weight)[:, 0]
    parts = constrained(
        *normalised_gram(X, y, zeros), data.penalty_weights, summands=jnp.sqrt(dot(y, y))
    )
    # A fault in X or y shows in the units, which saves a pass over X.
    valid = _inputs.usable_weights(data.sample_weight, data.penalty_weights)
    return Setup.begin(*parts, valid, lambda_min, pivots), origin
