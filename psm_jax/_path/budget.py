"""Reading a path by the size of its solution, Σ wⱼ|θⱼ| ≤ s, in place of λ."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int

from .. import _inputs
from .._simplex.status import Status
from .._simplex.tolerances import tolerances
from .._xla.arrays import Scalar, is_traced
from .path import Path, distinct_knots, evaluate, in_own_precision, nan_unless

Result = TypeVar("Result")


@in_own_precision
def read(
    path: Path, reader: Callable[..., Result], lam: ArrayLike | None, l1_norm: ArrayLike | None
) -> Result:
    """`reader` at λ or under a budget. It must be linear in the solution."""
    if (lam is None) == (l1_norm is None):
        raise TypeError("Give exactly one of lam and l1_norm.")
    if lam is not None:
        return path._read(reader, lam)
    budgets = _inputs.levels("l1_norm", l1_norm)
    result, reached = evaluate(path, _at_budget, reader, budgets)
    if not is_traced(reached):
        reached = np.asarray(reached).reshape(*path.status.shape, -1).all(axis=-1)
        path._require(reached, f"l1_norm = {np.asarray(budgets).max(initial=0):.6g} is beyond")
    return result


def _at_budget(
    path: Path, reader: Callable[[Path, Scalar], Result], budget: Scalar
) -> tuple[Result, Bool[Array, ""]]:
    """Bisect for the two knots around the budget. Between them all is linear in it."""
    frozen = jax.lax.stop_gradient(path)
    knots, count = distinct_knots(frozen)

    def halve(ends: tuple[Int[Array, ""], Int[Array, ""]]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        within = frozen._solved.penalty(knots[middle]) <= jax.lax.stop_gradient(budget)
        return jnp.where(within, middle, ends[0]), jnp.where(within, ends[1], middle)

    last = jnp.maximum(count - 1, 0)
    ends = jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, (jnp.int32(0), last))
    lams = knots[jnp.stack(ends)]
    norms, results = jax.lax.map(lambda lam: (path._solved.penalty(lam), reader(path, lam)), lams)
    span = norms[1] - norms[0]
    share = (jnp.minimum(budget, norms[1]) - norms[0]) / jnp.where(span > 0, span, 1)
    result = jax.tree.map(
        lambda a: jnp.where(share < 1, a[0] + share * (a[1] - a[0]), a[1]), results
    )
    # Past λ = 0, or past the last feasible λ, a larger budget buys nothing.
    exhausted = (path.lambda_min == 0) | (path.status == Status.INFEASIBLE.value)
    within = budget <= norms[1] * (1 + 64 * tolerances(budget.dtype).eps)
    reached = (count > 0) & (budget >= 0) & (exhausted | within)
    return nan_unless(reached, result), reached
