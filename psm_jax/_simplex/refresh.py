"""Write down the dictionary of a basis from the data, and check that it is optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .basis import Basis
from .costs import Positions, Problem, pinned, slacks
from .numerics import Scalar, largest, tolerances
from .operators import Vector
from .ratio import Side
from .tableaux import Flag, Full, Reduced, Tableau


class Refresh(NamedTuple):
    tableau: Tableau
    sides: tuple[Side, Side]
    lam: Scalar
    optimal: Flag


def refresh(
    problem: Problem,
    positions: Positions,
    basis: Basis,
    lam: Scalar,
    lambda_min: Scalar,
    caution: Scalar,
) -> Refresh:
    """The dictionary at `lam`. An infinite `lam` stands for the basis's own lowest λ."""
    costs, d, tol = problem.costs, problem.operator.shape[1], tolerances(lam.dtype)
    tableau = (Full if problem.is_general else Reduced).of(problem, positions, basis)
    from_above = jnp.isinf(lam)
    lam = jnp.where(from_above, lambda_min, lam)

    table, is_basic = costs.at(lam), costs.is_basic(positions)
    pins, pin_rates = pinned(table, positions), pinned(costs.rate, positions)
    values, duals = basis.point(problem, positions, lam)
    value_rates = dual_rates = None
    if problem.primal_moves:
        value_rates = basis.values(problem, positions, pin_rates, rates=True)
    if problem.dual_moves:
        dual_rates = basis.duals(problem, positions, pin_rates)

    # Rounding error in a row grows with x, and in a column's dual with the duals of the rows.
    x_norm, z_norm = _norm(values[:d]), _norm(duals[d:])
    tight_offsets = jnp.where(is_basic[d:], 0, problem.operator.offset)
    primal_size = jnp.maximum(x_norm + largest(tight_offsets), problem.floors.primal)
    dual_size = jnp.maximum(z_norm, problem.floors.dual)

    def side(
        variables: Int[Array, " cells"],
        belongs: Bool[Array, " variables"],
        free: Vector,
        rates: Vector | None,
        size: Scalar,
    ) -> Side:
        ends = jnp.stack([positions >= 0, positions <= 0])
        ends &= (belongs & ~(costs.is_straight & (positions != 0)))[None, :]
        slack = jnp.where(ends, slacks(table, positions, free), jnp.inf)
        slack = jnp.take(slack, variables, axis=1, fill_value=jnp.inf)
        if rates is not None:
            rates = jnp.take(slacks(costs.rate, positions, rates), variables, axis=1, fill_value=0)
        return Side(slack, rates, caution * tol.slack * size)

    primal = side(tableau.basic(), is_basic, values, value_rates, primal_size)
    dual = side(tableau.nonbasic(), ~is_basic, duals, dual_rates, dual_size)
    rise = jnp.where(from_above, jnp.maximum(_shortfall(primal), _shortfall(dual)), 0)
    primal, dual, lam = primal.lowered(-rise), dual.lowered(-rise), lam + rise

    primal_error = _violation(primal, lam) + largest(jnp.where(is_basic, 0, values - pins))
    dual_error = _violation(dual, lam) + largest(jnp.where(is_basic, duals - pins, 0))
    # Small violations are not enough: an ill-conditioned basis magnifies them.
    objective_error = primal_error * z_norm + dual_error * x_norm
    objective_size = jnp.sum(jnp.abs(values * duals)) + problem.floors.objective
    optimal = (
        (primal_error <= tol.violation * primal_size)
        & (dual_error <= tol.violation * dual_size)
        & (objective_error <= tol.objective * objective_size)
    )
    return Refresh(tableau, (primal, dual), lam, optimal)


def _norm(vector: Vector) -> Scalar:
    return jnp.sqrt(jnp.sum(vector**2))


def _shortfall(side: Side) -> Scalar:
    """How far λ must rise to open every slack."""
    if side.rate is None:
        return jnp.zeros_like(side.tolerance)
    closed = (side.rate > 0) & (side.slack < -side.tolerance)
    return largest(jnp.where(closed, side.slack / side.rate, 0))


def _violation(side: Side, lam: Scalar) -> Scalar:
    """The worst slack, excusing what the rounding of λ itself explains."""
    excuse = 0 if side.rate is None else 4 * tolerances(lam.dtype).slack * lam * jnp.abs(side.rate)
    return largest(jnp.minimum(side.slack + excuse, 0))
