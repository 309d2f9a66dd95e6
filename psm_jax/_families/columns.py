"""One constrained problem for each column of an inverse, solved and read together."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._simplex.problem.costs import Problem
from .._simplex.problem.operators import Dense
from .._simplex.run.advance import Lanes, lane_bytes
from .._simplex.status import Status
from .._solving.formulation import Formulated, Formulation, Live, Place, Reading
from .._xla.arrays import Flag, Index
from .._xla.lanes import group_size, map_in_groups, map_where
from .constrained import constrained


class Columns(Lanes):
    """‖Sβ - eⱼ‖∞ ≤ λ for each j, with the rows and columns of S multiplied by `scale`."""

    covariance: Float[Array, "d d"]
    scale: Float[Array, " d"]
    weights: Float[Array, "d d"] | None
    live: Live

    def formulation(self, j: Index) -> Formulation:
        target = jnp.where(self.indices() == j, self.scale, 0)
        weights = None if self.weights is None else self.weights[:, j]
        operator = Dense(target, self.covariance, symmetric=True)
        return constrained(operator, (self.scale, self.scale), weights, jnp.array(True), self.live)

    def problem(self, lane: Index) -> Problem:
        return self.formulation(lane).problem

    def indices(self) -> Int[Array, " d"]:
        return jnp.arange(len(self.scale), dtype=jnp.int32)


class ColumnFormulations(Formulated):
    columns: Columns
    unit: Float[Array, ""]  # one, since every target is a unit vector

    @classmethod
    def of(cls, columns: Columns, valid: Flag) -> Self:
        each = jax.vmap(columns.formulation)(columns.indices())
        status = jnp.where(valid, each.status, Status.INVALID_INPUT.value)
        status = columns.live.where("columns", status, Status.COMPLETE.value)
        return cls(each.start, status, columns, jnp.ones((), columns.scale.dtype))

    @property
    def problems(self) -> Columns:
        return self.columns

    @property
    def lambda_unit(self) -> Any:
        return self.unit

    def read(self, place: Place, detail: int | Index, slots: int, in_step: bool) -> Reading:
        """The objectives are summed, and the certificate is the worst."""

        def column(lane: tuple[Index, Place]) -> Reading:
            return self.columns.formulation(lane[0]).read(lane[1], detail, slots, in_step)

        count, variables = place.positions.shape
        size = group_size(count, lane_bytes(variables, slots)) if in_step else 1
        lanes, masks = (self.columns.indices(), place), self.columns.live.masks
        if masks:
            each = map_where(column, lanes, masks["columns"], size)
        else:
            each = map_in_groups(column, lanes, size)

        def over_columns(reduce: Any, values: Array) -> Array:
            return reduce(self.columns.live.where("columns", values))

        return each._replace(
            intercept=each.intercept[0],
            objective=over_columns(jnp.sum, each.objective),
            penalty=over_columns(jnp.sum, each.penalty),
            certificate=jax.tree.map(lambda a: over_columns(jnp.max, a), each.certificate),
        )
