"""CLIME: one problem for each column of a precision matrix, all on one covariance."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .. import _inputs, _limits
from .._inputs import Data
from .._path.certificate import Certificate
from .._path.matrix import PrecisionPath
from .._path.solved import Extent, Solved
from .._simplex.costs import Positions, Problem
from .._simplex.driver import drive
from .._simplex.lanes import group_size, map_in_groups, map_over_devices
from .._simplex.loop import advance
from .._simplex.numerics import Scalar
from .._simplex.operators import Dense
from .._simplex.record import Record
from .._simplex.scaling import Units, equilibrate
from .._simplex.status import Status
from .._simplex.tableaux import Index
from .constrained import constrained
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

    run = functools.partial(_advance, mesh=mesh)
    record, capacity = drive(run, columns, record, stops.lambda_min, buffers, work)
    solved = SolvedColumns(columns, record, capacity)
    fields = {"_shape": (d, d), "_dual_shape": (d, d), "feature_names": names}
    return finish(PrecisionPath, "clime", solved, stops, **fields)


class Columns(eqx.Module):
    """The d problems. Each is built when it is needed, so S is held once."""

    covariance: Float[Array, "d d"]
    scale: Float[Array, " d"]
    weights: Float[Array, "d d"] | None

    def problem(self, j: Index) -> tuple[Problem, Units, Positions]:
        target = jnp.where(self.indices() == j, self.scale, 0)
        weights = None if self.weights is None else self.weights[:, j]
        operator = Dense(self.covariance, target, symmetric=True)
        return constrained(operator, (self.scale, self.scale), weights)

    def indices(self) -> Int[Array, " d"]:
        return jnp.arange(len(self.scale), dtype=jnp.int32)

    def group(self, capacity: int, pivots: int) -> int:
        d = len(self.scale)
        return group_size(d, 64 * (capacity**2 + pivots + 4 * d) + 16 * capacity * d)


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


@functools.partial(jax.jit, static_argnames=("capacity", "schedule", "mesh"))
def _advance(
    columns: Columns,
    record: Record,
    lambda_min: Scalar,
    max_pivots: Index,
    *,
    capacity: int,
    schedule: str,
    mesh: Mesh | None,
) -> Record:
    def column(shared: tuple[Columns, Scalar, Index], lane: tuple[Index, Record]) -> Record:
        (columns, lambda_min, max_pivots), (j, record) = shared, lane
        # Every target is a unit vector, so λ is not scaled.
        problem = columns.problem(j)[0]
        return advance(
            problem, record, lambda_min, max_pivots, capacity=capacity, schedule=schedule
        )

    shared = jax.lax.stop_gradient((columns, lambda_min, max_pivots))
    lanes = (columns.indices(), jax.lax.stop_gradient(record))
    return map_over_devices(column, shared, lanes, columns.group(capacity, record.size), mesh)


class SolvedColumns(eqx.Module):
    """All columns, read at a common λ."""

    columns: Columns
    record: Record
    capacity: int = eqx.field(static=True)

    def _each(self, read: Callable[[Solved], Any]) -> Any:
        def column(lane: tuple[Index, Record]) -> Any:
            problem, units, _ = self.columns.problem(lane[0])
            return read(Solved(problem, units, lane[1], self.capacity))

        on_cpu = jax.default_backend() == "cpu"
        size = 1 if on_cpu else self.columns.group(self.capacity, self.record.size)
        return map_in_groups(column, (self.columns.indices(), self.record), size)

    def solution(self, lam: Scalar) -> Float[Array, "d d"]:
        return self._each(lambda solved: solved.solution(lam)).T

    def dual(self, lam: Scalar) -> Float[Array, "d d"]:
        return self._each(lambda solved: solved.dual(lam)).T

    def objective(self, lam: Scalar) -> Scalar:
        return jnp.sum(self._each(lambda solved: solved.objective(lam)))

    def penalty(self, lam: Scalar) -> Scalar:
        return self.objective(lam)

    def certificate(self, lam: Scalar) -> Certificate:
        """The worst over the columns."""
        return jax.tree.map(jnp.max, self._each(lambda solved: solved.certificate(lam)))

    def knots(self) -> Float[Array, " knots"]:
        return self._each(Solved.knots).ravel()

    def extent(self) -> Extent:
        each = self._each(Solved.extent)
        end = jnp.max(each.lambda_min)
        status = jnp.max(jnp.where(each.lambda_min == end, each.status, Status.COMPLETE.value))
        return Extent(
            status, end, jnp.max(each.lambda_max), jnp.sum(each.num_pivots, dtype=jnp.int32)
        )

    @property
    def bytes_per_read(self) -> int:
        return 2**28  # its columns already fill a group
