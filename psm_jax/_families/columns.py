"""One constrained problem for each column of an inverse, solved and read together."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._simplex.problem.costs import Problem
from .._simplex.problem.operators import Dense
from .._simplex.problem.scaling import equilibrate
from .._simplex.run.advance import Lanes, lane_bytes
from .._simplex.status import Status
from .._solving.formulation import Formulated, Formulation, Live, Place, Reading
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, Index
from .._xla.lanes import group_size, map_in_groups, map_where
from .constrained import constrained


class Columns(Lanes):
    """‖Sβ - eⱼ‖∞ ≤ λ for each j, with the rows and columns of S multiplied by `scale`."""

    covariance: Float[Array, "d d"]
    scale: Float[Array, " d"]
    weights: Float[Array, "d d"] | None
    live: Live
    targets: Int[Array, " lanes"]  # the j of each lane
    real: Bool[Array, " lanes"] | None  # the lanes that are not padding

    def formulation(self, lane: Index) -> Formulation:
        j = self.targets[lane]
        target = jnp.where(jnp.arange(len(self.scale), dtype=jnp.int32) == j, self.scale, 0)
        weights = None if self.weights is None else self.weights[:, j]
        operator = Dense(target, self.covariance, symmetric=True)
        return constrained(operator, (self.scale, self.scale), weights, jnp.array(True), self.live)

    def problem(self, lane: Index) -> Problem:
        return self.formulation(lane).problem

    def indices(self) -> Int[Array, " lanes"]:
        return jnp.arange(len(self.targets), dtype=jnp.int32)

    def where_real(self, values: Array, otherwise: Any = 0) -> Array:
        return values if self.real is None else jnp.where(self.real, values, otherwise)


class ColumnFormulations(Formulated):
    columns: Columns
    unit: Float[Array, ""]  # one, since every target is a unit vector

    @classmethod
    def of(cls, columns: Columns, valid: Flag) -> Self:
        each = jax.vmap(columns.formulation)(columns.indices())
        status = jnp.where(valid, each.status, Status.INVALID_INPUT.value)
        status = columns.where_real(status, Status.COMPLETE.value)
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
        lanes = self.columns.indices(), place
        if self.columns.real is not None:
            each = map_where(column, lanes, self.columns.real, size)
        else:
            each = map_in_groups(column, lanes, size)

        def over_columns(reduce: Any, values: Array) -> Array:
            return reduce(self.columns.where_real(values))

        return each._replace(
            intercept=each.intercept[0],
            objective=over_columns(jnp.sum, each.objective),
            penalty=over_columns(jnp.sum, each.penalty),
            certificate=jax.tree.map(lambda a: over_columns(jnp.max, a), each.certificate),
        )


class InverseModel(Model):
    """Its lanes are columns of the inverse of a d × d covariance."""

    columns: ClassVar[tuple[str, ...]] = ("d",)
    rows: ClassVar[tuple[str, ...]] = ("d",)
    first_capacity: ClassVar[int] = 32
    traced_capacity: ClassVar[int] = 128
    small: ClassVar[int] = 32

    def work(self, sizes: Sizes, slots: int) -> int:
        """A column's path is short, so its rebuilds weigh on each pivot."""
        return 24 * slots * sizes["d"]

    def inverting(
        self,
        covariance: Float[Array, "d d"],
        targets: Int[Array, " lanes"],
        weights: Float[Array, "d d"] | None,
        valid: Flag,
        live: Live,
    ) -> ColumnFormulations:
        valid &= jnp.all(live.where("d", jnp.any(covariance != 0, axis=0), True))
        scale = equilibrate(covariance)[0]
        scaled = scale[:, None] * covariance * scale[None, :]
        own = Live({key: mask for key, mask in live.masks.items() if key in ("rows", "columns")})
        real = live.masks.get(self.lanes or "")
        return ColumnFormulations.of(Columns(scaled, scale, weights, own, targets, real), valid)
