"""Reading a path by the size of its solution, Σ wⱼ|θⱼ| ≤ s, in place of λ."""

import numpy as np
from jaxtyping import Array, Float, Int

from .. import _inputs
from .._inputs import Numbers
from .._simplex.status import Status
from .._simplex.tolerances import tolerances
from .._solving.formulation import Detail
from .._xla.host import fetched, is_traced, nan_unless, numpy_for, while_loop, without_gradient
from .._xla.precision import rounds_results
from .extending import uncut
from .reading import Levels, at_levels, distinct_knots, read_at, read_unchecked, require
from .solved import Solved

Ends = tuple[Int[Array, "*batch count"], Int[Array, "*batch count"]]


def estimate(
    path: Solved, lam: Numbers | None, l1_norm: Numbers | None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The coefficients and the intercept, at λ or under a budget."""
    if (lam is None) == (l1_norm is None):
        raise TypeError("Give exactly one of lam and l1_norm.")
    if lam is not None:
        reading = read_at(path, lam)
        return path._model.coef(reading.solution), reading.intercept
    path, levels = uncut(path), _inputs.levels("l1_norm", l1_norm)
    with np.errstate(invalid="ignore"):
        solution, intercept, reached = at_levels(_under, path, levels)
    if not is_traced(reached):
        reached = reached.all(axis=tuple(range(path.status.ndim, reached.ndim)))
        if not path._model.penalty_vanishes and levels.size and not reached.any():
            first = read_at(path, np.max(np.asarray(path.lambda_max))).penalty
            if np.all(levels.min() < first):
                raise ValueError(
                    f"l1_norm = {levels.min():.6g} is above the path, whose solution at lambda_max "
                    f"has the norm {first.min():.6g}. "
                    + (
                        "The constraints allow no less."
                        if path._model.given_top is None
                        else "Raise lambda_max."
                    )
                )
        require(path, reached, f"l1_norm = {levels.max(initial=0):.6g} is beyond")
    return path._model.coef(solution), intercept


def _under(path: Solved, budgets: Levels) -> tuple[Array, Array, Array]:
    """The solution and the intercept under each budget, and whether the path reaches it.

    A bisection finds the two knots around a budget. Between them, both are linear in it.
    """
    path = uncut(path)
    end, status = fetched((path.lambda_min, path.status))
    knots, count = without_gradient(distinct_knots(path, trimmed=True))
    xp = numpy_for(path, budgets)

    def at(places: Int[Array, "*batch count"]) -> Float[Array, "*batch count"]:
        return xp.take_along_axis(knots, places, axis=-1)

    def halve(ends: Ends) -> Ends:
        middle = (ends[0] + ends[1]) // 2
        penalty = fetched(read_unchecked(path, at(middle), Detail.SOLUTION).penalty)
        within = without_gradient(penalty <= budgets)
        is_open = ends[1] - ends[0] > 1
        return xp.where(within, middle, ends[0]), xp.where(within | ~is_open, ends[1], middle)

    last = xp.broadcast_to(xp.maximum(count - 1, 0)[..., None], budgets.shape)
    ends = while_loop(lambda e: xp.any(e[1] - e[0] > 1), halve, (0 * last, last), path, budgets)
    both = fetched(read_unchecked(path, at(xp.concatenate(ends, axis=-1)), Detail.SOLUTION))
    low, high = xp.split(both.penalty, 2, axis=-1)
    share = (xp.minimum(budgets, high) - low) / xp.where(high > low, high - low, 1)

    def between(values: Array) -> Array:
        first, second = xp.split(values, 2, axis=end.ndim)
        part = share.reshape(share.shape + (1,) * (first.ndim - share.ndim))
        return xp.where(part < 1, first + part * (second - first), second)

    # Past λ = 0, or past the last feasible λ, a larger budget buys nothing.
    exhausted = (end == 0) | (status == Status.INFEASIBLE.value)
    rounding = 64 * tolerances("float32" if rounds_results() else end.dtype).eps
    within = exhausted[..., None] | (budgets <= high * (1 + rounding))
    # Under constraints or from a given `lambda_max`, no smaller budget than the first is met.
    least = 0 if path._model.penalty_vanishes else low * (1 - rounding)
    reached = (count > 0)[..., None] & (budgets >= least) & within
    found = between(both.solution), between(both.intercept)
    return *nan_unless(reached, found, budgets, path._model), reached
