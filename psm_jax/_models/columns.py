"""One constrained problem for each column of an inverse, solved and read together."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._path.certificate import Certificate
from .._path.solved import Extent, Solved
from .._simplex.costs import Positions, Problem
from .._simplex.loop import advance
from .._simplex.operators import Dense
from .._simplex.record import Record
from .._simplex.scaling import Units
from .._simplex.status import Status
from .._simplex.tableaux import Index
from .._xla.arrays import Scalar
from .._xla.lanes import group_size, map_in_groups, map_over_devices
from .constrained import constrained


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


@functools.partial(jax.jit, static_argnames=("capacity", "schedule", "mesh"))
def advance_columns(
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
