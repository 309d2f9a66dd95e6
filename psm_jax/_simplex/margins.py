"""How far a basis is from ceasing to be optimal, as λ moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._xla.arrays import Scalar, largest
from .._xla.kernels import reduced
from .basis import Point
from .costs import Positions, Problem, slacks
from .operators import Vector
from .tolerances import tolerances


class Margins(NamedTuple):
    """Each variable's slack to both ends of its segment, infinite where there is no end."""

    slack: Float[Array, "2 variables"]
    rate: Float[Array, "2 variables"]  # its derivative in λ


def margins(
    problem: Problem, positions: Positions, lam: Scalar, point: Point, rates: Point
) -> Margins:
    costs = problem.costs
    is_basic, has_corners = costs.is_basic(positions), ~(costs.is_straight & (positions != 0))
    ends = jnp.stack([has_corners & (positions >= 0), has_corners & (positions <= 0)])
    slack = slacks(costs.at(lam), positions, jnp.where(is_basic, *point))
    rate = slacks(costs.rate, positions, jnp.where(is_basic, *rates))
    return Margins(jnp.where(ends, slack, jnp.inf), rate)


def tidied(
    problem: Problem, positions: Positions, lam: Scalar, point: Point, rates: Point
) -> Point:
    """`point` as users get it: on its segment, and with exact zeros where x is only rounding.

    Knots are rounded, and on a steep segment a few roundings of λ are a large error in the
    solution. The result is instead the optimum at a λ that differs by those few roundings.
    """
    problem, lam, frozen, rates = jax.lax.stop_gradient((problem, lam, point, rates))
    tol, d = tolerances(lam.dtype), problem.operator.shape[1]
    is_column = jnp.arange(len(positions), dtype=jnp.int32) < d
    size = jnp.maximum(largest(frozen.values[:d]), jnp.minimum(problem.floors.bound, 1))

    def is_dust(values: Array) -> Array:
        return is_column & (jnp.abs(values) <= 2 * tol.slack * size)

    # A side that stands still is left out, so that it is not computed for this alone.
    values = frozen.values if problem.primal_moves else rates.values
    duals = frozen.duals if problem.dual_moves else rates.duals
    slack, rate = margins(problem, positions, lam, Point(values, duals), rates)
    vanishes = jnp.stack([is_dust(values) & is_dust(end) for end in slack])
    reach = tol.violation * lam + (0 if problem.dual_moves else tol.slack * size)
    shift = _closing_shift(slack.ravel(), rate.ravel(), vanishes.ravel(), reach)

    values, duals = (side + shift * rate for side, rate in zip(point, rates, strict=True))
    dust = jnp.where(is_dust(values), values, 0)
    return Point(values - jax.lax.stop_gradient(dust), duals)


def _closing_shift(
    slack: Vector, rate: Vector, vanishes: Bool[Array, " size"], reach: Scalar
) -> Scalar:
    """The change of λ that best zeroes the slacks that are negative or vanish, if it helps."""

    def error(slack: Vector) -> Vector:
        return jnp.where((rate != 0) & (vanishes | (slack < 0)), slack, 0)

    # By least squares, so that the steepest decides.
    before = error(slack)
    worst, pull, weight = reduced(
        maxima=[jnp.abs(before)], sums=[before * rate, jnp.where(before != 0, rate**2, 0)]
    )
    shift = -pull / weight
    helps = (jnp.abs(shift) <= reach) & (largest(error(slack + shift * rate)) < worst)
    return jnp.where(helps, shift, 0)
