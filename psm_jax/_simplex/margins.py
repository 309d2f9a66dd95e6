"""How far a basis is from ceasing to be optimal, as λ moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.arrays import Scalar, largest
from .._xla.kernels import reduced
from .basis import Point
from .costs import Positions, Problem, slacks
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


def nudged(
    problem: Problem, positions: Positions, lam: Scalar, point: Point, rates: Point
) -> Point:
    """`point`, moved back onto its segment if the rounding of a knot has left it just outside.

    On a steep segment, a few roundings of λ are a large error in the solution. The result is
    instead the optimum at a λ that differs from `lam` by those few roundings.
    """
    problem, lam, frozen, rates = jax.lax.stop_gradient((problem, lam, point, rates))
    moves, tol = (problem.primal_moves, problem.dual_moves), tolerances(lam.dtype)
    # A side that stands still is left out, so that it is not computed for this alone.
    frozen = Point(
        *(side if on else jnp.zeros_like(side) for side, on in zip(frozen, moves, strict=True))
    )
    slack, rate = (pair.ravel() for pair in margins(problem, positions, lam, frozen, rates))
    slack = jnp.where(rate == 0, jnp.inf, slack)

    # The least-squares step, which the steepest of the violated slacks decides.
    worst, up, down, weight = reduced(
        maxima=[jnp.maximum(-slack, 0)],
        sums=[
            jnp.where(slack < 0, term, 0)
            for term in (-slack * jnp.maximum(rate, 0), slack * jnp.minimum(rate, 0), rate**2)
        ],
    )
    shift = (up - down) / weight
    reach = tol.nudge * lam + tol.slack * largest(frozen.values) * (not problem.dual_moves)
    (left,) = reduced([jnp.maximum(-slack - shift * rate, 0)])
    helps = (jnp.abs(shift) <= reach) & (left < worst)
    return jax.tree.map(lambda side, rate: side + jnp.where(helps, shift * rate, 0), point, rates)
