"""A model's scaled problem, and its solution on a given basis."""

import abc
import enum
from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._inputs import all_finite
from .._simplex.problem.basis import Basis, Point
from .._simplex.problem.certificate import Certificate, certify, total_cost, total_penalty
from .._simplex.problem.costs import LaneIndex, Lanes, Positions, Problem
from .._simplex.problem.huge.bulk import Bulk
from .._simplex.problem.huge.exact import Exact
from .._simplex.problem.margins import rounded_onto_segment
from .._simplex.problem.operators import Vector
from .._simplex.problem.scaling import Units
from .._simplex.status import RUNNING, Status, first_of
from .._xla.arrays import Flag, Index, Scalar, Struct, dot
from .._xla.host import numpy_for
from .._xla.lanes import Result, when


class Live(NamedTuple):
    """For each axis, and for "rows" and "columns", what is not padding. No mask means all."""

    masks: dict[str, Bool[Array, "..."]]

    def where(self, axis: str, value: Array, otherwise: ArrayLike = 0) -> Array:
        """`value`, along whose first axis the padding is replaced."""
        if axis not in self.masks:
            return value
        mask = self.masks[axis]
        return jnp.where(
            mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim)), value, otherwise
        )

    def variables(self, count: int) -> Bool[Array, " variables"]:
        xp = numpy_for(self)
        if not self.masks:
            return xp.ones(count, bool)
        return xp.concatenate([self.masks["columns"], self.masks["rows"]])


class Detail(enum.IntEnum):
    """How much a reading holds. Each level costs more passes over the data."""

    SOLUTION = 0
    DUAL = 1
    CERTIFICATE = 2


class Place(NamedTuple):
    """A λ on a path, in the user's units."""

    positions: Positions
    held: Scalar  # the λ at which the solution is what it is at `lam`
    lam: Scalar  # the λ that was asked for, made finite


class Reading(NamedTuple):
    """All that users read at one λ, in their units."""

    solution: Float[Array, "*lanes columns"]
    intercept: Scalar
    objective: Scalar
    penalty: Scalar  # Σ wⱼ|θⱼ|, or ‖Dθ‖₁
    dual: Float[Array, "*lanes rows"] | None
    certificate: Certificate | None

    def summed_over_columns(self) -> "Reading":
        """One reading from those of an inverse's columns. Its certificate is the worst one's."""
        return self._replace(
            intercept=self.intercept[..., 0],
            objective=self.objective.sum(axis=-1),
            penalty=self.penalty.sum(axis=-1),
            certificate=jax.tree.map(lambda errors: errors.max(axis=-1), self.certificate),
        )


class Intercept(NamedTuple):
    """θ₀ = constant + weightsᵀ solution, which undoes the move of the data's origin."""

    constant: Scalar
    weights: Float[Array, " columns"]


class Formulated(Struct):
    """A problem, or one for each lane, with a first basis and whether it can be run."""

    start: Positions
    status: Index
    has_huge_entries: Flag | None = field(default=None, kw_only=True)  # known once it is `tidied`

    def tidied(self) -> Self:
        """Without what only huge entries need, so that other tables get a simpler engine."""

        # The costs and bounds of a general problem differ too much to share one tolerance.
        is_general = isinstance(self.problems, Problem) and self.problems.is_general
        kinds = (Exact,) if is_general else (Exact, Bulk)
        parts, structure = jax.tree.flatten(self, lambda part: isinstance(part, kinds))
        needs = jnp.array([part.is_needed for part in parts if isinstance(part, Exact)], bool)
        tidy = jax.tree.unflatten(structure, (None if isinstance(a, kinds) else a for a in parts))
        return tidy.replace(has_huge_entries=needs.any())

    @property
    @abc.abstractmethod
    def problems(self) -> Lanes[Problem]:
        """What the engine gets."""

    @property
    @abc.abstractmethod
    def lambda_unit(self) -> Scalar: ...

    @abc.abstractmethod
    def lane(self, index: LaneIndex) -> "Formulation": ...


class Formulation(Formulated):
    """One problem."""

    problem: Problem
    units: Units
    intercept: Intercept | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        units: Units,
        start: Positions,
        valid: Flag,
        live: Live,
        intercept: Intercept | None = None,
    ) -> Self:
        """The formulation of a problem, in which the variables that are padding cannot pivot."""
        if live.masks:
            variables = live.variables(len(start))
            problem = problem.replace(costs=problem.costs.only(variables, len(units.solution)))
            start = jnp.where(variables, start, 0)
        valid &= all_finite(units.lam, units.objective)
        status = first_of((~valid, Status.INVALID_INPUT), otherwise=RUNNING)
        return cls(start, status, problem, units, intercept)

    @property
    def problems(self) -> Problem:
        return self.problem

    @property
    def lambda_unit(self) -> Scalar:
        return self.units.lam

    def lane(self, index: LaneIndex) -> Self:
        return self

    def read(self, place: Place, detail: int | Index, basis: Basis) -> Reading:
        """Solve from the data, so that no drift reaches the user and gradients need no loop."""
        problem, units, positions = self.problem, self.units, place.positions
        held, lam, d = place.held / units.lam, place.lam / units.lam, len(units.solution)
        values = basis.values(problem, positions, held)
        # Duals that stand still have no say in the solution, so they wait until they are asked for.
        duals = basis.duals(problem, positions, held) if problem.dual_moves else 0 * values
        values, duals = rounded_onto_segment(problem, positions, basis, held, Point(values, duals))

        def multipliers() -> Vector:
            return (duals if problem.dual_moves else basis.duals(problem, positions, held))[d:]

        z = _if(detail >= Detail.DUAL.value, multipliers)
        solution, intercept = values[:d] * units.solution, jnp.zeros_like(lam)
        if self.intercept is not None:
            intercept = self.intercept.constant + dot(self.intercept.weights, solution)
        return Reading(
            solution,
            intercept,
            total_cost(problem, values, lam) * units.objective,
            total_penalty(problem, values, units.lam) * units.objective,
            None if z is None else z * units.dual,
            None,
        )

    def certificate(self, reading: Reading, lam: Scalar, capacity: int) -> Certificate:
        """It needs no basis, and judges the very numbers that users get."""
        assert reading.dual is not None
        x, z = reading.solution / self.units.solution, reading.dual / self.units.dual
        return certify(self.problem, x, z, lam / self.units.lam, capacity)


def _if(wanted: bool | Flag, compute: Callable[[], Result]) -> Result | None:
    """A trace leaves out what it does not want. A program for all plain reads skips it."""
    if isinstance(wanted, jax.Array):
        return when(wanted, compute)
    return compute() if wanted else None
