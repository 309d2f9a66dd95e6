"""A problem with its record. Any λ is read by rebuilding its basis and solving from the data."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._simplex.basis import Basis, Point
from .._simplex.costs import Problem
from .._simplex.margins import tidied
from .._simplex.operators import Vector
from .._simplex.record import Record
from .._simplex.scaling import Units
from .._simplex.status import Status
from .._xla.arrays import Scalar
from .certificate import Certificate, certify, total_cost


class Extent(NamedTuple):
    """The range that a run covered, in the user's units."""

    status: Int[Array, ""]
    lambda_min: Scalar
    lambda_max: Scalar
    num_pivots: Int[Array, ""]


class Readable(Protocol):
    """What a path asks of the problem, or the family of problems, that it holds."""

    def solution(self, lam: Scalar) -> Array: ...
    def dual(self, lam: Scalar) -> Array: ...
    def objective(self, lam: Scalar) -> Scalar: ...
    def penalty(self, lam: Scalar) -> Scalar: ...
    def certificate(self, lam: Scalar) -> Certificate: ...
    def knots(self) -> Float[Array, " knots"]: ...
    def extent(self) -> Extent: ...
    @property
    def bytes_per_read(self) -> int: ...


class Solved(eqx.Module):
    """One problem. Its methods take and give the user's units."""

    problem: Problem
    units: Units
    record: Record
    capacity: int = eqx.field(static=True)

    def _top(self) -> Scalar:
        """The λ above which every penalised coefficient is zero; an LP's first knot."""
        cursor = self.record.cursor
        return (
            self.record.knots()[0]
            if self.problem.is_general
            else jnp.maximum(cursor.onset, cursor.lam)
        )

    def _point(self, lam: Scalar) -> tuple[Point, Scalar]:
        """The scaled optimum, and a finite scaled λ at which it is one."""
        problem, cursor = self.problem, self.record.cursor
        lam = held = lam / self.units.lam
        if not problem.is_general:
            held = jnp.where(lam > self._top(), self._top(), lam)
            held = jnp.where(held < cursor.bottom, cursor.bottom, held)
        # A knot is read from the segment above it, unless the path ends with pivots at that λ.
        at_end = (lam <= cursor.lam) & (cursor.status == Status.COMPLETE.value)
        positions = self.record.positions_above(jnp.where(at_end, -1, held))
        basis = Basis.factored(problem, positions, self.capacity, sparse=True)
        point = tidied(problem, positions, basis, held, basis.point(problem, positions, held))
        return point, jnp.where(jnp.isinf(lam), held, lam)

    def solution(self, lam: Scalar) -> Vector:
        return self._point(lam)[0].values[: len(self.units.solution)] * self.units.solution

    def dual(self, lam: Scalar) -> Vector:
        return self._point(lam)[0].duals[len(self.units.solution) :] * self.units.dual

    def objective(self, lam: Scalar) -> Scalar:
        point, lam = self._point(lam)
        return total_cost(self.problem, point.values, lam) * self.units.objective

    def penalty(self, lam: Scalar) -> Scalar:
        """Σ wⱼ|θⱼ|."""
        d, costs = len(self.units.solution), self.problem.costs
        weights = (
            costs.rate[2, :d] / self.units.lam if self.problem.dual_moves else costs.base[2, :d]
        )
        return jnp.sum(weights * jnp.abs(self._point(lam)[0].values[:d])) * self.units.objective

    def certificate(self, lam: Scalar) -> Certificate:
        (values, duals), lam = self._point(lam)
        d = len(self.units.solution)
        return certify(self.problem, values[:d], duals[d:], lam, self.capacity)

    def knots(self) -> Float[Array, " knots"]:
        """With repeats."""
        return jnp.minimum(self.record.knots(), self._top()) * self.units.lam

    def extent(self) -> Extent:
        cursor = self.record.cursor
        # Invalid data leave the unit undefined.
        unit = jnp.where(jnp.isinf(cursor.lam), 1, self.units.lam)
        return Extent(cursor.status, cursor.lam * unit, self._top() * unit, cursor.count)

    @property
    def bytes_per_read(self) -> int:
        operator = self.problem.operator
        return 64 * (sum(operator.shape) + self.capacity**2 + self.record.size)
