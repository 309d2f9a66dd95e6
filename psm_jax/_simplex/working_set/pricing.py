"""Check the iterates of a working set against the features that were left out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Index, dot
from ..problem.costs import Problem, slacks
from ..problem.operators import Gram, Indices
from ..run.iterates import Iterates

STEPS_PER_PASS = 16  # enough that a pass over X is bound by arithmetic, not by memory

Scores = Float[Array, " d"]  # the lowest make the next working set
Shares = Float[Array, "d steps"]


def price(
    problem: Problem, features: Indices, working: Gram, iterates: Iterates, last: Index
) -> tuple[Index, Scores]:
    """How many iterates are right for every feature, and which features are needed next."""
    gram, never = problem.operator, len(iterates.slots)
    assert isinstance(gram, Gram) and never % STEPS_PER_PASS == 0

    def one_pass(index: Index, sofar: tuple[Indices, Scores]) -> tuple[Indices, Scores]:
        steps = index * STEPS_PER_PASS + jnp.arange(STEPS_PER_PASS, dtype=jnp.int32)
        some = jax.tree.map(lambda leaf: leaf[steps], iterates)
        shares = _least_slacks(problem, gram, working, some)
        shares = jnp.where(steps[None, :] <= last, shares, jnp.inf)
        violated = jnp.min(jnp.where(shares >= 0, never, steps[None, :]), axis=1)
        return jnp.minimum(sofar[0], violated), jnp.minimum(sofar[1], jnp.min(shares, axis=1))

    start = jnp.full(gram.shape[1], never, jnp.int32), jnp.full_like(gram.offset, jnp.inf)
    violated, least = jax.lax.fori_loop(jnp.int32(0), last // STEPS_PER_PASS + 1, one_pass, start)
    right = jnp.min(violated.at[features].set(never))
    # Later iterates are off the true path, so the earliest violations come first.
    return right, jnp.where(violated <= last, (violated - never).astype(least.dtype), least)


def _least_slacks(problem: Problem, gram: Gram, working: Gram, iterates: Iterates) -> Shares:
    """Each feature's smallest slack, within tolerance, as a share of that slack's range."""
    blank, d = jnp.zeros_like(working.offset), gram.shape[1]
    spread = jax.vmap(jax.vmap(lambda slots, values: blank.at[slots].add(values, mode="drop")))
    fits = dot(spread(iterates.slots, iterates.solution), working.features)
    values, duals = gram.points(fits.swapaxes(0, 1))

    def share(variables: slice, free: Shares, tolerance: Float[Array, "1 steps"]) -> Shares:
        base, rate = (t[:, variables, None] for t in (problem.costs.base, problem.costs.rate))
        table = base + iterates.cursor.lam[None, None, :] * rate
        below, above = slacks(table, jnp.int8(0), free)  # no feature outside the set has moved
        width = jnp.minimum(table[2] - table[1], jnp.finfo(free.dtype).max ** 0.5)
        return (jnp.minimum(below, above) + tolerance) / (width + tolerance)

    return jnp.minimum(
        share(slice(d), duals, iterates.tolerance[None, :, 1]),
        share(slice(d, None), values, iterates.tolerance[None, :, 0]),
    )
