"""Sifting: pivot on a working set of features, then price all the others in one matrix product.

A pivot on a large Gram operator is two passes over memory, and a product with many vectors
costs little more than one. So the loop runs on the features that are nearest to a corner.
Slacks are linear between knots, so where the others stay open at every knot, the working set's
path is the whole problem's. It is kept that far, and the next set takes in the violators.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._programs import Program, hot
from ..._xla.arrays import select
from ..._xla.host import fetched
from ..._xla.lanes import default_device
from ..pivot.record import Cursor, Record
from ..problem.costs import Problem
from ..problem.operators import Gram
from ..run.iterates import Iterates
from ..run.loop import Goal, run
from ..status import RUNNING, is_dead_end
from .pricing import Scores, price

MIN_ENTRIES = 2**19  # a pass over a smaller X is cheaper than the pricing
MIN_SHRINKAGE = 4
FEATURES_PER_SLOT = 3  # a basis may take two: an active column and a tight row
FEWEST_PIVOTS, MOST_PIVOTS = 31, 255  # between pricings; each has one iterate more
BREAK_EVEN = 12  # a pricing costs about this many pivots on the whole problem
MAX_LOSS = 64  # once sifting has lost this many, the whole problem takes over


def suits(problem: object, slots: int) -> bool:
    """Whether the shapes alone speak for a working set."""
    return (
        isinstance(problem, Problem)
        and isinstance(problem.operator, Gram)
        and math.prod(problem.operator.features.shape) >= MIN_ENTRIES
        and MIN_SHRINKAGE * FEATURES_PER_SLOT * slots <= problem.operator.shape[1]
        and default_device().platform == "cpu"
    )


class Sifting:
    """The working sets of one plain call."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.loss, self.pivots = problem, 0, FEWEST_PIVOTS
        self.scores: Scores | None = None

    @functools.cached_property
    def is_all_penalised(self) -> bool:
        """An unpenalised coefficient has no corner, so an iterate would not hold its value."""
        return not fetched(self.problem.costs).middles().is_empty.any()

    def pays(self, slots: int) -> bool:
        return suits(self.problem, slots) and self.loss < MAX_LOSS and self.is_all_penalised

    def advance(self, cursor: Cursor, goal: Goal, slots: int) -> Record:
        """Like the engine's, but the record may be still running."""
        scores = _first_scores(self.problem) if self.scores is None else self.scores
        goal = goal._replace(more_pivots=np.minimum(goal.more_pivots, self.pivots))  # type: ignore[arg-type]
        record, self.scores = sift(self.problem, cursor, goal, scores, slots=slots)
        kept = int(fetched(record.cursor.pivots) - cursor.pivots)
        self.loss = max(self.loss + BREAK_EVEN - kept, 0)
        # Each working set inverts its basis anew, but all pivots after a wrong one are wasted.
        self.pivots = min(max(2 * kept + 1, FEWEST_PIVOTS), MOST_PIVOTS)
        return record


def prepare(problem: Problem, cursor: Cursor, goal: Goal, slots: int) -> None:
    sift.prepare(problem, cursor, goal, problem.operator.offset, slots=slots)
    _first_scores.prepare(problem)


@Program
def _first_scores(problem: Problem) -> Scores:
    """Minus the λ at which each row would be tight if no coefficient entered."""
    rates = problem.costs.rate[2, problem.operator.shape[1] :]
    return jnp.where(rates > 0, -jnp.abs(problem.operator.target()) / rates, jnp.inf)


@Program
@hot
def sift(
    problem: Problem, cursor: Cursor, goal: Goal, scores: Scores, *, slots: int
) -> tuple[Record, Scores]:
    """Choose one working set, pivot on it, and keep the pivots that are right for all."""
    assert isinstance(problem.operator, Gram)
    d = len(scores)
    in_basis = jnp.any(cursor.positions.reshape(2, d) != 0, axis=0)
    urgency = jnp.where(in_basis, jnp.inf, -scores).astype(jnp.float32)
    features = jnp.sort(jax.lax.top_k(urgency, FEATURES_PER_SLOT * slots)[1])
    variables = jnp.concatenate([features, d + features])

    operator, costs = problem.operator.of_features(features), problem.costs.take(variables)
    start = cursor._replace(positions=cursor.positions[variables])
    trial, iterates = run(
        problem.replace(operator=operator, costs=costs),
        start,
        goal,
        Iterates.blank(start, slots, MOST_PIVOTS + 1),
        slots=slots,
        size=MOST_PIVOTS,
        schedule="in_turn",
    )
    made = trial.cursor.pivots - cursor.pivots
    right, scores = price(problem, features, operator, iterates, made)

    # Only the whole problem can prove that it is infeasible, or beyond the dtype.
    is_whole = (right > made) & ~is_dead_end(trial.cursor.status)
    right = jnp.minimum(right, made)
    last_right = jax.tree.map(lambda steps: steps[right - 1], iterates.cursor)
    end = select(is_whole, trial.cursor, select(right > 0, last_right, start))
    end = select(cursor.status == RUNNING, end, start)
    return _renumbered(trial._replace(cursor=end), cursor, variables), scores


def _renumbered(trial: Record, whole: Cursor, variables: Int[Array, " variables"]) -> Record:
    """A `trial` that was run on some `variables`, as a record of the whole problem."""
    moves = trial.rows[:, 1:].astype(jnp.int32)
    moves = jnp.sign(moves) * (variables.at[jnp.abs(moves) - 1].get(mode="clip") + 1)
    cursor = trial.cursor._replace(
        positions=whole.positions.at[variables].set(trial.cursor.positions),
        trigger=variables.at[trial.cursor.trigger].get(mode="clip"),
    )
    return Record(trial.first, trial.rows.at[:, 1:].set(moves.astype(trial.rows.dtype)), cursor)
