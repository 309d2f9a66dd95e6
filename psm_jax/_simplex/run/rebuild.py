"""Write down the dictionary of a basis from the data, and check that it is optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._xla.arrays import Flag, Scalar, dot, largest
from ..pivot.dictionary import Pair, Side
from ..pivot.record import Cursor
from ..pivot.tableaux import Full, Reduced, Scaling, Scalings, Tableau
from ..problem import sizes
from ..problem.basis import Basis, Point
from ..problem.bulk import HEAVY
from ..problem.costs import Problem, pinned
from ..problem.margins import margins
from ..problem.operators import Vector
from ..problem.sizes import TermSizes
from ..tolerances import tolerances
from . import check

# A long step is made for a violation above this share of the largest that the check accepts.
ENTERING_SHARE = 1 / 8


class Rebuilt(NamedTuple):
    tableau: Tableau
    sides: tuple[Side, Side]
    cursor: Cursor
    passes: Flag  # whether the basis passes the check
    objective: Scalar | None  # at a fixed λ, up to a constant
    own_tolerances: tuple[TermSizes, TermSizes] | None = None  # these three are as in `Limits`
    scalings: tuple[Scalings, Scalings] = (), ()
    longest_step: Scalar | None = None


def rebuild(
    problem: Problem,
    cursor: Cursor,
    basis: Basis,
    lambda_min: Scalar,
    relaxation: Scalar,
    checked_at: Scalar,
    *,
    keeps_data: bool,
    keeps_values: bool,
) -> Rebuilt:
    """The dictionary at the cursor's λ, or at the basis's last knot if that is higher.

    Before the first pivot, λ may rise as far as where the basis was last `checked_at`.
    """
    costs, positions, tol = problem.costs, cursor.positions, tolerances(lambda_min.dtype)
    # A start that is optimal for all large λ rises from the end to find its first knot.
    lam = jnp.where(jnp.isinf(cursor.lam), lambda_min, cursor.lam)
    ceiling = jnp.where(cursor.pivots > 0, cursor.knot, checked_at)
    tableau: Tableau = (
        Full.of(problem, positions, basis)
        if problem.is_general
        else Reduced.of(problem, basis, keeps_data)
    )
    is_basic, values = costs.is_basic(positions), basis.values(problem, positions, lam)
    x = check.Magnitude.primal(problem, is_basic, values, sizes.of_values(problem, values, basis))
    if problem.is_fixed:  # any basis is feasible, once each variable is on its own side
        positions = costs.sides_of(values, positions, (tol.slack * tol.violation) ** 0.5 * x.sizes)
    pins, duals = pinned(costs.at(lam), positions), basis.duals(problem, positions, lam)
    z = check.Magnitude.dual(problem, duals, sizes.of_duals(problem, duals, basis))
    point, rates = Point(values, duals), basis.rates(problem, positions)
    slack, rate = found = margins(problem, positions, lam, point, rates)
    primal_tie = relaxation * tol.slack
    # At a fixed λ, a violation that the check accepts may be noise, and must not be chased.
    dual_tie = ENTERING_SHARE * tol.violation if problem.is_fixed else primal_tie
    tolerance = jnp.where(is_basic, primal_tie * x.sizes, dual_tie * z.sizes)

    # Carried rates may have taken λ past a knot. It rises until every slack is open again.
    rise = jnp.minimum(found.rise(lam, tolerance), ceiling - lam)
    slack, lam = slack + rise * rate, lam + rise

    violation = jnp.maximum(*(-slack - 8 * tol.eps * lam * jnp.abs(rate)))  # λ is rounded too
    residual = jnp.abs(jnp.where(is_basic, duals, values) - pins)
    is_final: Flag | bool = True
    if problem.is_fixed:  # on the way to the optimum, duals lie beyond their corners
        is_final = ~jnp.any(~is_basic & (violation > tolerance))
        violation = jnp.where(is_final | is_basic, violation, 0)
    errors = Point(
        jnp.where(is_basic, violation, residual), jnp.where(is_basic, residual, violation)
    )
    passes = check.is_optimal(
        problem, basis, is_basic, lam, point, slack, errors, (x, z), relaxation, is_final
    )

    def side(variables: Int[Array, " cells"], basic: bool, moves: bool, tolerance: Scalar) -> Side:
        own = _in_cells(jnp.where((is_basic == basic)[None, :], slack, jnp.inf), variables, jnp.inf)
        own_rate = _in_cells(rate, variables, 0) if moves else None
        return Side(own, own_rate, tolerance, jnp.zeros_like(tolerance))

    primal = side(tableau.basic(), True, problem.primal_moves, primal_tie * x.common)
    dual_moves = problem.dual_moves and not problem.is_fixed
    dual = side(tableau.nonbasic(), False, dual_moves, dual_tie * z.common)
    if keeps_values:
        active = [jnp.take(v, basis.columns, fill_value=0) for v in (values, rates.values)]
        primal = primal._replace(values=(active[0] + rise * active[1], active[1]))
    cursor = cursor._replace(lam=lam, positions=positions)
    objective = _gain_on_zero(problem, lam, duals) if problem.is_fixed else None
    fresh = Rebuilt(tableau, (primal, dual), cursor, passes, objective)
    if problem.bulk is None or x.own is None or z.own is None:
        return fresh
    units, ones, longest_step = problem.bulk.units, jnp.ones_like(x.own), None
    shares = jnp.maximum(problem.bulk.shares, tol.heavy_row)
    scalings = (
        (Scaling(x.own, ones), Scaling(units, shares)),
        (Scaling(z.own, ones), Scaling(1 / units, ones)),
    )
    if not problem.primal_moves:
        # A fit may jump to a huge target and back, with few digits left for the ordinary ones.
        far = HEAVY * problem.bulk.primal
        longest_step = jnp.where(largest(problem.operator.offset) > HEAVY * far, far, jnp.inf)
        primal_tie *= jnp.where(x.norm > longest_step, tol.heavy_row, 1)
    return fresh._replace(
        own_tolerances=(primal_tie * x.own, dual_tie * z.own),
        scalings=scalings,
        longest_step=longest_step,
    )


def _gain_on_zero(problem: Problem, lam: Scalar, duals: Vector) -> Scalar:
    """The objective less that of x = 0. A huge target adds nothing while its row keeps its side."""
    target, (_, below, above) = problem.operator.offset, problem.costs.at(lam)
    at_zero = jnp.where(target > 0, below[-len(target) :], above[-len(target) :])
    at_zero = jnp.where(jnp.abs(at_zero) * tolerances(lam.dtype).eps < 1, at_zero, 0)  # not a wall
    return dot(at_zero - duals[-len(target) :], target)


def _in_cells(pair: Pair, variables: Int[Array, " cells"], vacant: float) -> Pair:
    places = jnp.stack([variables, variables + pair.shape[1]])  # flat, or XLA transposes twice
    return jnp.take(pair.ravel(), places, fill_value=vacant)
