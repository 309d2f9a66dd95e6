"""How far a basis is from ceasing to be optimal, as λ moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._xla.arrays import Scalar, dot, entry, finite, largest
from ..._xla.kernels import first_largest, reduced, spread
from ..._xla.lanes import any_lane, when
from ..tolerances import tolerances
from .basis import Basis, Point
from .costs import Positions, Problem, slacks
from .huge.bulk import HEAVY
from .huge.measures import coefficient_sizes
from .operators import Vector

SHORT_RISE = 1e-3  # the share of λ by which it may rise to open even a tiny violation
STEEP_TIES = 1024  # a coefficient that is larger than so many ties is not at a knot


class Margins(NamedTuple):
    """Each variable's slack to both ends of its segment, infinite where there is no end."""

    slack: Float[Array, "2 variables"]
    rate: Float[Array, "2 variables"]  # its derivative in λ

    def rise(self, lam: Scalar, tolerance: Float[Array, "#variables"]) -> Scalar:
        """How far λ must rise to open the slacks that are negative, where a rise opens them.

        What is only a tie in a wide row can be a real violation in a narrow one, so a short rise
        is made for any violation at all.
        """
        slack, rate = self
        is_short = (slack < 0) & (-slack < SHORT_RISE * lam * rate)
        overshot = is_short | (rate > 0) & (slack < -2 * tolerance[None, :])
        return jnp.maximum(*reduced([*jnp.where(overshot, -slack / rate, 0)]))


def margins(
    problem: Problem, positions: Positions, lam: Scalar, point: Point, rates: Point
) -> Margins:
    costs = problem.costs
    is_basic, ends = costs.is_basic(positions), jnp.stack(costs.corners(positions))
    slack = slacks(costs.at(lam), positions, jnp.where(is_basic, *point))
    rate = slacks(costs.rate, positions, jnp.where(is_basic, *rates))
    return Margins(jnp.where(ends, slack, jnp.inf), rate)


def rounded_onto_segment(
    problem: Problem, positions: Positions, basis: Basis, lam: Scalar, point: Point
) -> Point:
    """`point` as users get it: on its segment, and with exact zeros where x is only rounding.

    Knots are rounded, and on a steep segment a few roundings of λ are a large error in the
    solution. The result is instead the optimum at a λ that differs by those few roundings.
    """
    problem, lam, frozen = jax.lax.stop_gradient((problem, lam, point))
    tol, d = tolerances(lam.dtype), problem.operator.shape[1]
    is_column = jnp.arange(len(positions), dtype=jnp.int32) < d
    size = jnp.maximum(largest(frozen.values[:d]), jnp.minimum(problem.floors.bound, 1))
    rounding = tol.slack * size

    size = coefficient_sizes(problem, basis, positions, lam, frozen.values, size)
    if problem.bulk is not None:  # the rounding of a huge coefficient is no small change of λ
        rounding = jnp.minimum(rounding, tol.slack * HEAVY * problem.bulk.primal)

    def is_negligible(values: Array, ties: int = 2) -> Array:
        return is_column & (jnp.abs(values) <= ties * tol.slack * size)

    # A side that stands still is left out, so that it is not computed for this alone.
    zeros = jnp.zeros_like(frozen.values)
    still = Point(zeros, zeros)
    moving = Point(
        frozen.values if problem.primal_moves else zeros,
        frozen.duals if problem.dual_moves else zeros,
    )
    slack = margins(problem, positions, lam, moving, still).slack
    vanishes, may_vanish = (
        jnp.stack([is_negligible(moving.values, ties) & is_negligible(end, ties) for end in slack])
        for ties in (2, STEEP_TIES)
    )

    def correction() -> Point:
        shifted = along_segment()
        if problem.dual_moves:
            return shifted
        values = frozen.values + shifted.values
        return Point(shifted.values + _onto_kink(problem, positions, basis, lam, values), zeros)

    def along_segment() -> Point:
        rates = basis.rates(problem.replace(exact=None), positions)  # the shift is tiny
        rate = margins(problem, positions, lam, moving, rates).rate
        reach = tol.violation * lam
        if not problem.dual_moves:
            # Near λ = 0 a rounding of x is many of λ. But a tiny coefficient may be a dear one.
            prices = finite(problem.costs.base[2, :d])
            cost, speed = (dot(prices, jnp.abs(x.values[:d])) for x in (moving, rates))
            # A larger share of the cost may go to mend a constraint that is broken by still more.
            (broken,) = reduced([jnp.maximum(*-slack[:, d:]) / problem.floors.bound])
            share = jnp.clip(broken, tol.violation, tol.objective)
            reach += jnp.fmin(rounding, share * cost / speed)
        # A coefficient that moves fast can be more than a tie within the error of its knot.
        is_within_error = jnp.abs(slack) <= reach * jnp.abs(rate)
        closes = vanishes | may_vanish & is_within_error
        shift = _closing_shift(slack.ravel(), rate.ravel(), closes.ravel(), reach)
        if problem.exact is not None:  # a narrow constraint comes first, however small its slack
            _, lower, upper = finite(problem.costs.at(lam))
            weights = jnp.where(positions == 0, finite(1 / (upper - lower)), 0)[None, :]
            left, speed = (finite(each) * weights for each in (slack + shift * rate, rate))
            shift += _closing_shift(left.ravel(), speed.ravel(), left.ravel() < 0, reach)
        return Point(shift * rates.values, shift * rates.duals)

    # The rates cost as much as the point, and only a read at a knot needs them.
    at_knot = any_lane(jnp.any((slack < 0) | may_vanish & (slack != 0)))
    values, duals = map(jnp.add, point, jax.lax.cond(at_knot, correction, lambda: still))
    negligible = jnp.where(is_negligible(values), values, 0)
    return Point(values - jax.lax.stop_gradient(negligible), duals)


def _onto_kink(
    problem: Problem, positions: Positions, basis: Basis, lam: Scalar, values: Vector
) -> Vector:
    """The change that zeroes the dearest coefficient of the wrong sign, if that lessens the error.

    Between nearly collinear columns, W magnifies a rounding of b until a small coefficient crosses
    its kink, and is paid for twice. The least change of b that brings it back is as small.
    """
    costs, d = problem.costs, problem.operator.shape[1]
    prices, signs = finite(costs.base[2, :d]), positions[:d].astype(lam.dtype)

    def waste(x: Vector) -> Vector:
        return 2 * prices * jnp.maximum(-signs * x[:d], 0)

    before, cost = reduced([], [waste(values), prices * abs(values[:d])])

    def change() -> Vector:
        worst = first_largest(waste(values))
        row = dot((basis.columns == worst).astype(lam.dtype), basis.inverse)
        step = dot(basis.inverse, row) * (-entry(values, worst) / dot(row, row))
        rows = problem.operator.times((basis.columns, step))
        moves = jnp.concatenate([spread(basis.columns, step, d), rows])

        (_, lower, upper), moved = costs.at(lam)[:, d:], values + moves
        (violation,) = reduced([jnp.maximum(lower - moved[d:], moved[d:] - upper)])
        error = jnp.maximum(jnp.sum(waste(moved)) / cost, violation / problem.floors.bound)
        return jnp.where(is_dear & (2 * error < before / cost), moves, 0)

    is_dear = before > tolerances(lam.dtype).violation * cost
    if problem.exact is not None:  # its values have twice the digits, so b was not rounded
        is_dear &= ~problem.exact.is_needed
    return when(any_lane(is_dear), change)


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
