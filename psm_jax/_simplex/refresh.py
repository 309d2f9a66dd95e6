"""Write down the dictionary of a basis from the data, and check that it is optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .basis import Basis
from .costs import Positions, Problem, pinned, slacks
from .kernels import reduced
from .numerics import Scalar, tolerances
from .ratio import Pair, Side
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
    value_rates = dual_rates = jnp.zeros_like(values)
    if problem.primal_moves:
        value_rates = basis.values(problem, positions, pin_rates, rates=True)
    if problem.dual_moves:
        dual_rates = basis.duals(problem, positions, pin_rates)

    has_corners = ~(costs.is_straight & (positions != 0))
    ends = jnp.stack([has_corners & (positions >= 0), has_corners & (positions <= 0)])
    slack = jnp.where(ends, slacks(table, positions, jnp.where(is_basic, values, duals)), jnp.inf)
    rate = slacks(costs.rate, positions, jnp.where(is_basic, value_rates, dual_rates))

    # A slack below zero is a violation, unless a rise in λ, or its mere rounding, explains it.
    opens = from_above & (rate > 0)
    shortfall = jnp.where(opens, -slack / rate, 0)
    violation = jnp.where(opens, 0, -slack - 4 * tol.slack * lam * jnp.abs(rate))
    violation = jnp.maximum(violation[0], violation[1])
    residual = jnp.abs(jnp.where(is_basic, duals, values) - pins)
    is_column = jnp.arange(len(positions), dtype=jnp.int32) < d
    offsets = jnp.pad(jnp.abs(problem.operator.offset), (d, 0))
    rise, primal_error, dual_error, tight_offset, x_square, z_square, objective_size = reduced(
        maxima=[
            jnp.maximum(shortfall[0], shortfall[1]),
            jnp.where(is_basic, violation, residual),
            jnp.where(is_basic, residual, violation),
            jnp.where(is_basic, 0, offsets),
        ],
        sums=[
            jnp.where(is_column, values**2, 0),
            jnp.where(is_column, 0, duals**2),
            jnp.abs(values * duals),
        ],
    )

    # Rounding error in a row grows with x, and in a column's dual with the duals of the rows.
    x_norm, z_norm = jnp.sqrt(x_square), jnp.sqrt(z_square)
    primal_size = jnp.maximum(x_norm + tight_offset, problem.floors.primal)
    dual_size = jnp.maximum(z_norm, problem.floors.dual)
    # Small violations are not enough: an ill-conditioned basis magnifies them.
    objective_error = primal_error * z_norm + dual_error * x_norm
    optimal = (
        (primal_error <= tol.violation * primal_size)
        & (dual_error <= tol.violation * dual_size)
        & (objective_error <= tol.objective * (objective_size + problem.floors.objective))
        & jnp.isfinite(primal_size + dual_size)
    )

    def side(variables: Int[Array, " cells"], basic: bool, moves: bool, size: Scalar) -> Side:
        own = jnp.where((is_basic == basic)[None, :], slack + rise * rate, jnp.inf)
        rates = _in_cells(rate, variables, 0) if moves else None
        return Side(_in_cells(own, variables, jnp.inf), rates, caution * tol.slack * size)

    primal = side(tableau.basic(), True, problem.primal_moves, primal_size)
    dual = side(tableau.nonbasic(), False, problem.dual_moves, dual_size)
    return Refresh(tableau, (primal, dual), lam + rise, optimal)


def _in_cells(
    pair: Float[Array, "2 variables"], variables: Int[Array, " cells"], vacant: float
) -> Pair:
    places = jnp.stack([variables, variables + pair.shape[1]])  # flat, or XLA transposes twice
    return jnp.take(pair.ravel(), places, fill_value=vacant)
