"""CLIME: one problem for each column of a precision matrix, all on one covariance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs, _limits
from .._inputs import Data
from .._path.matrix import PrecisionPath
from .._simplex.driver import drive
from .._simplex.record import Record
from .._simplex.scaling import equilibrate
from .._xla.arrays import Scalar
from .columns import Columns, SolvedColumns, advance_columns
from .moments import Sample
from .run import Setup, Stops, finish

DEFAULT_NONZEROS = 50


def clime_path(
    X: Data = None,
    *,
    cov: Data = None,
    lambda_min: ArrayLike | None = None,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PrecisionPath:
    """Solve, for each column j and every λ ≥ `lambda_min`,

        minimise Σᵢ wᵢⱼ|βᵢ|  subject to  ‖Sβ - eⱼ‖∞ ≤ λ,

    where S is `cov`, or the covariance of X divided by n. The path ends where the first of its
    columns does. If S is singular, as with n ≤ d, that is `INFEASIBLE` at the smallest feasible λ.

    Args:
        X: n rows and d columns, always taken as data.
        cov: A symmetric matrix, in place of X. It need not be positive definite.
        lambda_min: Where the path ends. With neither this nor `max_nonzeros`, the path stops
            when a column would exceed 50 nonzeros.
        max_nonzeros: The most nonzeros in any one column. Static.
        max_pivots: The size of each column's breakpoint buffers. Static.
        penalty_weights: A d × d matrix of wᵢⱼ ≥ 0.
        sample_weight: Weights of the rows of X.
        mesh: Devices over which to spread the columns.
        progress: Show a tqdm bar during a plain call.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress, DEFAULT_NONZEROS)
    if (X is None) == (cov is None):
        raise TypeError("Give exactly one of X and cov.")
    sample, names = Sample.checked("X", X, "cov", cov, sample_weight)
    d = sample.values.shape[1]
    _limits.refuse_above(d, _limits.MAX_COVARIANCE, "columns", "Use fewer columns.")
    sample.refuse_constant_columns(names)
    weights = _inputs.penalty_weights(penalty_weights, (d, d))
    buffers = stops.buffers(sample, weights, shape=(d, d), first=32, traced=128, lanes=d)
    columns, record = _setup(sample, weights, stops.lambda_min, buffers.pivots)

    def work(capacity: int) -> int:
        return d * (10 * capacity**2 + (80 + 2 * capacity) * d + 10**5)

    run = functools.partial(advance_columns, mesh=mesh)
    record, capacity = drive(run, columns, record, stops.lambda_min, buffers, work)
    solved = SolvedColumns(columns, record, capacity)
    fields: dict[str, Any] = {"_shape": (d, d), "_dual_shape": (d, d), "feature_names": names}
    return finish(PrecisionPath, "clime", solved, stops, **fields)


@functools.partial(jax.jit, static_argnums=3)
def _setup(
    sample: Sample, weights: Float[Array, "d d"] | None, lambda_min: Scalar, pivots: int
) -> tuple[Columns, Record]:
    covariance, valid = sample.covariance()
    valid &= _inputs.usable_weights(None, weights) & jnp.all(jnp.any(covariance != 0, axis=0))
    scale = equilibrate(covariance)[0]
    columns = Columns(scale[:, None] * covariance * scale[None, :], scale, weights)
    begin = lambda j: Setup.begin(*columns.problem(j), valid, lambda_min, pivots).record  # noqa: E731
    return columns, jax.vmap(begin)(columns.indices())
