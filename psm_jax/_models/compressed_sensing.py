"""Basis pursuit with a bound on each residual."""

import jax.numpy as jnp

from .._docstrings import documented
from .._inputs import Data, DType, Number
from .._paths.linear import LinearPath
from .._paths.precision import in_best_precision
from .._simplex.problem.huge.bulk import central_point, largest_ordinary
from .._simplex.problem.operators import Dense
from .._simplex.problem.scaling import column_scales, equilibrate
from .._solving.formulation import Formulation, Live
from .._solving.model import solves
from .._solving.solve import solve
from .._solving.stops import checked_call
from .constrained import constrained
from .linear import LeastSquares


class CompressedSensing(LeastSquares):
    name = "compressed_sensing"

    def formulate(self, live: Live) -> Formulation:
        x0, y0 = (central_point(a, self.sample_weight) for a in (self.X, self.y[:, None]))
        X, y, weights, intercept = self.design(self.y, x0, y0[0], live)
        counts = None if self.sample_weight is None else self.sample_weight > 0
        if counts is not None:
            X, y = X * counts.astype(X.dtype)[:, None], jnp.where(counts, y, 0)
        first = column_scales(X)
        rows, columns = equilibrate(X * first[None, :])
        columns *= first
        matrix = rows[:, None] * X * columns[None, :]
        # Only in the user's units can a column be seen to be mostly codes.
        entries = largest_ordinary(X, empty=0)
        entries *= columns * jnp.max(live.where("n", rows))
        return constrained(
            Dense(rows * y, matrix),
            (rows, columns),
            weights,
            self.is_usable(),
            live,
            intercept=intercept,
            positive=self.positive_columns(),
            bounded_rows=counts,
            ordinary=(
                rows * largest_ordinary(y),
                jnp.minimum(entries, largest_ordinary(matrix, 0)),
            ),
        )


@solves(CompressedSensing)
@in_best_precision
@documented
def compressed_sensing_path(
    X: Data,
    y: Data,
    *,
    lambda_min: Number = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    fit_intercept: bool = False,
    positive: Data = False,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinearPath:
    """Basis pursuit with a bound on each residual, for every λ ≥ `lambda_min`.

        minimise Σ wⱼ|θⱼ|  subject to  ‖y - θ₀ - Xθ‖∞ ≤ λ

    If no θ fits y exactly, the path ends `INFEASIBLE` at the least largest residual.

    Args:
        sample_weight: Rows whose weight is 0 are dropped. Other weights change nothing, as
            repeating a row would not.

    Returns:
        A `LinearPath`. Read it at any λ with `.coef(lam)`, `.intercept(lam)` or `.predict(X, lam)`.
        Its `status` says why it ends where it does.

    Examples:
        >>> import psm_jax
        >>> psm_jax.compressed_sensing_path([[1, 2]], [4]).coef(0.0).tolist()
        [0.0, 2.0]
    """
    return solve(*checked_call(CompressedSensing, locals()))
