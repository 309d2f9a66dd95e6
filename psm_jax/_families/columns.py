"""One constrained problem for each column of an inverse, solved and read together."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._simplex.problem.costs import Problem
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.operators import Dense, Operator
from .._simplex.problem.scaling import equilibrate
from .._simplex.problem.stack import LaneIndex
from .._simplex.status import Status
from .._solving.formulation import Formulated, Formulation, Live
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, Scalar
from .._xla.struct import Struct
from .constrained import constrained


class EachLane(Struct):
    """What the lanes of one model share, and how each is formulated from that."""

    @abc.abstractmethod
    def formulation(self, index: LaneIndex) -> Formulation: ...

    def lane(self, index: LaneIndex) -> Problem:
        return self.formulation(index).problem


class Columns(EachLane):
    """‖Sβ - eⱼ‖∞ ≤ λ for each j, with the rows and columns of S multiplied by `scale`."""

    covariance: Operator  # its target is zero until a lane sets it
    scale: Float[Array, " d"]
    weights: Float[Array, "d d"] | None
    live: Live
    targets: Int[Array, " lanes"]  # the j of each lane
    exact: Exact | None

    def formulation(self, index: LaneIndex) -> Formulation:
        j = self.targets[index[0]]
        target = jnp.where(jnp.arange(len(self.scale), dtype=jnp.int32) == j, self.scale, 0)
        weights = None if self.weights is None else self.weights[:, j]
        operator = self.covariance.replace(offset=target)
        scales, valid = (self.scale, self.scale), jnp.array(True)
        return constrained(operator, scales, weights, valid, self.live, exact=self.exact)


class ColumnFormulations(Formulated):
    columns: EachLane
    unit: Scalar  # of λ, which is the same for every lane

    @classmethod
    def of(
        cls,
        covariance: Operator,
        scale: Float[Array, " d"],
        targets: Int[Array, " lanes"],
        weights: Float[Array, "d d"] | None,
        valid: Flag,
        live: Live,
        exact: Exact | None,
    ) -> Self:
        own = Live({key: mask for key, mask in live.masks.items() if key in ("rows", "columns")})
        columns = Columns(covariance, scale, weights, own, targets, exact)
        each = jax.vmap(columns.formulation)(jnp.arange(len(targets), dtype=jnp.int32)[:, None])
        status = jnp.where(valid, each.status, Status.INVALID_INPUT.value)
        return cls(each.start, status, columns, jnp.ones((), scale.dtype))

    @property
    def problems(self) -> EachLane:
        return self.columns

    @property
    def lambda_unit(self) -> Scalar:
        return self.unit

    def lane(self, index: LaneIndex) -> Formulation:
        return self.columns.formulation(index)


class InverseModel(Model):
    """Its lanes are columns of the inverse of a d × d covariance."""

    columns: ClassVar[tuple[str, ...]] = ("d",)
    rows: ClassVar[tuple[str, ...]] = ("d",)
    first_capacity: ClassVar[int] = 32
    traced_capacity: ClassVar[int] = 128
    small: ClassVar[int] = 32

    def lane_capacity(self) -> int:
        """Fewer slots for a large covariance, where they repay the compile of a second engine."""
        return 16 if self.sizes["d"] > 512 else 32

    def work(self, sizes: Sizes, slots: int) -> int:
        """It includes a pivot's share of the rebuilds, since a column's path is short."""
        return 24 * slots * sizes["d"]

    def inverting(
        self,
        covariance: Float[Array, "d d"],
        targets: Int[Array, " lanes"],
        weights: Float[Array, "d d"] | None,
        valid: Flag,
        live: Live,
        exact: Exact | None,
    ) -> ColumnFormulations:
        valid &= jnp.all(live.where("d", jnp.any(covariance != 0, axis=0), True))
        scale = equilibrate(covariance)[0]
        scaled = scale[:, None] * covariance * scale[None, :]
        operator = Dense(jnp.zeros_like(scale), scaled, symmetric=True)
        return ColumnFormulations.of(operator, scale, targets, weights, valid, live, exact)
