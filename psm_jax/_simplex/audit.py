"""Check a trail that was made on a shortlist against the features that were left out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.arrays import dot
from .costs import Problem
from .operators import Gram, Indices
from .tableaux import Index
from .trail import Stop

STOPS_PER_PASS = 16  # enough that a pass over X is bound by arithmetic, not by memory

Scores = Float[Array, " d"]  # the lowest make the next shortlist
Rooms = Float[Array, "d stops"]


def audit(
    problem: Problem, features: Indices, listed: Gram, stops: Stop, last: Index
) -> tuple[Index, Scores]:
    """How many stops are right for every feature, and which features are needed next."""
    gram, never = problem.operator, len(stops.slots)
    assert isinstance(gram, Gram) and never % STOPS_PER_PASS == 0

    def one_pass(index: Index, sofar: tuple[Indices, Scores]) -> tuple[Indices, Scores]:
        steps = index * STOPS_PER_PASS + jnp.arange(STOPS_PER_PASS, dtype=jnp.int32)
        rooms = _rooms(problem, gram, listed, jax.tree.map(lambda leaf: leaf[steps], stops))
        rooms = jnp.where(steps[None, :] <= last, rooms, jnp.inf)
        first_shut = jnp.min(jnp.where(rooms >= 0, never, steps[None, :]), axis=1)
        return jnp.minimum(sofar[0], first_shut), jnp.minimum(sofar[1], jnp.min(rooms, axis=1))

    start = jnp.full(gram.shape[1], never, jnp.int32), jnp.full_like(gram.offset, jnp.inf)
    first_shut, room = jax.lax.fori_loop(jnp.int32(0), last // STOPS_PER_PASS + 1, one_pass, start)
    right = jnp.min(first_shut.at[features].set(never))
    # Later stops are off the true path, so the earliest culprits come first.
    return right, jnp.where(first_shut <= last, first_shut - never, room)


def _rooms(problem: Problem, gram: Gram, listed: Gram, stops: Stop) -> Rooms:
    """Each feature's smaller slack, within tolerance, as a share of that slack's range."""
    blank, d = jnp.zeros_like(listed.offset), gram.shape[1]
    spread = jax.vmap(jax.vmap(lambda slots, values: blank.at[slots].add(values, mode="drop")))
    fits = dot(spread(stops.slots, stops.solution), listed.features)
    # The duals of the columns are -XᵀXz, and the values of the rows are Xᵀ(Xx - y) - offset.
    both = jnp.concatenate([-fits[:, 1], fits[:, 0] - gram.response[None, :]])
    duals, values = jnp.split(dot(gram.features, both.T), 2, axis=1)

    def room(variables: slice, free: Rooms, tolerance: Float[Array, "1 stops"]) -> Rooms:
        base, rate = (t[1:, variables, None] for t in (problem.costs.base, problem.costs.rate))
        lower, upper = base + stops.cursor.lam[None, None, :] * rate
        return (jnp.minimum(free - lower, upper - free) + tolerance) / (upper - lower + tolerance)

    return jnp.minimum(
        room(slice(d), duals, stops.tolerance[None, :, 1]),
        room(slice(d, None), values - gram.offset[:, None], stops.tolerance[None, :, 0]),
    )
