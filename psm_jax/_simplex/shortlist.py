"""Pivot on a shortlist of features, then check all the others in one matrix product.

A pivot on a large Gram operator is two passes over memory, and a product with many vectors
costs little more than one. So the loop runs on the features that are nearest to a corner.
Slacks are linear between knots, so where the others stay open at every knot, the shortlist's
path is the whole problem's. It is kept that far, and the next shortlist takes in the culprits.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int

from .._xla.arrays import Scalar, select
from .audit import Scores, audit
from .costs import Problem
from .loop import advance, run
from .operators import Gram
from .record import Record
from .status import RUNNING, Status
from .tableaux import Index
from .trail import Trail

MIN_ENTRIES = 2**19  # a pass over a smaller X is cheaper than the checks
MIN_SHRINKAGE = 4
FEATURES_PER_SLOT = 3  # a basis may take two: an active column and a tight row
SHORT_STRETCH, LONG_STRETCH = 31, 255  # pivots between audits; each has one stop more
BREAK_EVEN = 12  # a stretch costs about this many pivots on the whole problem
MAX_CREDIT = 64  # once stretches have lost this many, the whole problem takes over


class Shortlist:
    """`advance` for the spells of one plain call. It may return a record that is still running."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.credit, self.length = problem, MAX_CREDIT, SHORT_STRETCH
        self.scores: Scores | None = None

    @functools.cached_property
    def is_all_penalised(self) -> bool:
        """An unpenalised coefficient has no corner, so a trail would not hold its value."""
        return not _has_straight(self.problem)

    def pays(self, capacity: int) -> bool:
        operator = self.problem.operator
        return (
            isinstance(operator, Gram)
            and operator.features.size >= MIN_ENTRIES
            and MIN_SHRINKAGE * FEATURES_PER_SLOT * capacity <= operator.shape[1]
            and self.credit > 0
            and jax.default_backend() == "cpu"
            and self.is_all_penalised
        )

    def __call__(
        self,
        problem: Problem,
        record: Record,
        lambda_min: ArrayLike,
        max_pivots: Index,
        *,
        capacity: int,
        schedule: str,
    ) -> Record:
        if not self.pays(capacity):
            return advance(
                problem, record, lambda_min, max_pivots, capacity=capacity, schedule=schedule
            )
        scores = _first_scores(problem) if self.scores is None else self.scores
        count = int(record.cursor.count)
        limit = np.int32(min(int(max_pivots), count + self.length))
        kept, self.scores = _stretch(problem, record, scores, lambda_min, limit, capacity)
        gained = int(kept.cursor.count) - count
        self.credit = min(self.credit + gained - BREAK_EVEN, MAX_CREDIT)
        # Each stretch inverts its basis anew, but all pivots after a wrong one are wasted.
        self.length = min(max(2 * gained + 1, SHORT_STRETCH), LONG_STRETCH)
        return kept


@jax.jit
def _has_straight(problem: Problem) -> Bool[Array, ""]:
    return jnp.any(problem.costs.is_straight)


@jax.jit
def _first_scores(problem: Problem) -> Scores:
    """Minus the λ at which each row would be tight if no coefficient entered."""
    d = problem.operator.shape[1]
    return -jnp.abs(problem.operator.target()) / problem.costs.rate[2, d:]


@functools.partial(jax.jit, static_argnums=5)
def _stretch(
    problem: Problem,
    record: Record,
    scores: Scores,
    lambda_min: Scalar,
    max_pivots: Index,
    capacity: int,
) -> tuple[Record, Scores]:
    """Up to `max_pivots`, which must be within `LONG_STRETCH` of the record's count."""
    assert isinstance(problem.operator, Gram)
    cursor, d = record.cursor, len(scores)
    in_basis = jnp.any(cursor.positions.reshape(2, d) != 0, axis=0)
    urgency = jnp.where(in_basis, jnp.inf, -scores).astype(jnp.float32)
    features = jnp.sort(jax.lax.top_k(urgency, FEATURES_PER_SLOT * capacity)[1])
    variables = jnp.concatenate([features, d + features])

    operator, costs = problem.operator.of_features(features), problem.costs.take(variables)
    start = dataclasses.replace(cursor, positions=cursor.positions[variables])
    trial, trail = run(
        capacity,
        "in_turn",
        dataclasses.replace(problem, operator=operator, costs=costs),
        Record(start.positions, record.pivots, start),
        lambda_min,
        max_pivots,
        Trail.begin(start, capacity, LONG_STRETCH + 1),
    )
    assert trail is not None
    made = trial.cursor.count - cursor.count
    right, scores = audit(problem, features, operator, trail.stops, made)

    # Only the whole problem can prove that it is infeasible, or beyond the dtype.
    is_whole = (right > made) & (trial.cursor.status < Status.INFEASIBLE.value)
    right = jnp.minimum(right, made)
    last_right = jax.tree.map(lambda stops: stops[right - 1], trail.stops.cursor)
    end = select(is_whole, trial.cursor, select(right > 0, last_right, start))
    end = select(cursor.status == RUNNING, end, start)
    return _merged(record, dataclasses.replace(trial, cursor=end), variables), scores


def _merged(record: Record, trial: Record, variables: Int[Array, " variables"]) -> Record:
    """`record`, continued by a `trial` that was run on some of its `variables`."""
    moves = trial.pivots[:, 1:].astype(jnp.int32)
    moves = jnp.sign(moves) * (variables.at[jnp.abs(moves) - 1].get(mode="clip") + 1)
    is_new = jnp.arange(record.size + 1, dtype=jnp.int32) >= record.cursor.count
    pivots = trial.pivots.at[:, 1:].set(moves.astype(trial.pivots.dtype))
    cursor = dataclasses.replace(
        trial.cursor,
        positions=record.cursor.positions.at[variables].set(trial.cursor.positions),
        trigger=variables.at[trial.cursor.trigger].get(mode="clip"),
    )
    return Record(record.start, jnp.where(is_new[:, None], pivots, record.pivots), cursor)
