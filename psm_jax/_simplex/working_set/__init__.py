"""Sifting: pivot on a working set, then price all the other variables in a few matrix products.

A pivot on a large operator is several passes over memory, and a product with many vectors costs
little more than one. So the loop runs on the rows and columns that are nearest to a corner.
Slacks are linear between knots, so where the others stay open at every knot, the working set's
path is the whole problem's. It is kept that far, and the next set takes in the violators.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._programs import Program, hot
from ..._xla.arrays import Flag, Index, Scalar, select
from ..._xla.host import fetched, int32
from .. import routes
from ..pivot.record import Cursor, Record
from ..problem.costs import Lanes, Positions, Problem
from ..problem.operators import Operator
from ..run.loop import Goal, Iterates, run
from ..status import RUNNING, is_dead_end
from ..tolerances import tolerances
from . import pricing
from .choosing import Scores, WorkingSet, first_scores, set_size
from .pricing import Others, Points, boxes_per_pass, price, tolerance_shares

FEWEST_PIVOTS, MOST_PIVOTS = 31, 255  # the range of the pivots between two pricings


def is_worthwhile(problem: object, slots: int) -> bool:
    return set_size(problem, slots) is not None


class Sifting:
    """The working sets of one plain call, and how far to trust each."""

    def __init__(self, problems: Lanes[Problem]) -> None:
        self.problem = cast(Problem, problems)  # no other kind `is_worthwhile`
        self.lost = 0.0  # the time that sifting has lost, in pivots on the whole problem
        self.pivots, self.growth, self.stride = FEWEST_PIVOTS, 2.0, FEWEST_PIVOTS
        self.known: tuple[Scores, Operator | None] | None = None

    def gives_way(self, pivots: int) -> bool:
        """The other rows' pull is summed in the plain dtype, so it needs digits to spare."""
        span = self.problem.exact and self.problem.exact.span
        if isinstance(span, jax.Array) and fetched(span) > tolerances(span.dtype).harmless_span:
            return True
        return routes.sets_give_way(self.lost, pivots, self.problem.dual_moves)

    def prepare(self, cursor: Cursor, goal: Goal, slots: int) -> None:
        """Start compiling what `advance` will need. Only the shapes of the problem are used."""
        known = _begin.shapes(self.problem, cursor.positions)
        sift.prepare(self.problem, cursor, goal, *known, int32(1), slots=slots)

    def advance(self, cursor: Cursor, goal: Goal, slots: int) -> Record:
        """Pivot on one working set. Unlike the engine's, its record may be still running."""
        scores, magnitudes = self.known or _begin(self.problem, cursor.positions)
        is_screened = pricing.can_screen(self.problem, set_size(self.problem, slots))
        if is_screened:  # pivots after a wrong one are not priced, and so cost next to nothing
            self.pivots = max(self.pivots, MOST_PIVOTS // 2)
        asked = min(int(goal.more_pivots), self.pivots, _most_pivots(self.problem, slots))
        stride = 1
        if magnitudes is not None:
            stride = min(self.stride, asked // max(boxes_per_pass(magnitudes), 2) + 1)
        goal = goal._replace(more_pivots=int32(asked))
        record, scores, outcome = sift(
            self.problem, cursor, goal, scores, magnitudes, int32(stride), slots=slots
        )
        record, self.known = fetched(record), (scores, magnitudes)
        kept, (is_doubt, cost) = int(record.cursor.pivots - cursor.pivots), fetched(outcome)
        self.lost = max(self.lost + float(cost) - kept, 0)
        self._learn(asked, stride, kept, bool(is_doubt))
        return record

    def _learn(self, asked: int, stride: int, kept: int, is_doubt: bool) -> None:
        """Adapt the next run's length. A short run wastes a reinversion, and a long one pivots."""
        if kept < asked:
            self.pivots, self.growth = max((asked + kept) // 2, FEWEST_PIVOTS), 1.25
        else:
            self.pivots = max(int(self.growth * asked) + 1, FEWEST_PIVOTS)
        # If not even the first box passed, the fault may be the bound's and not the set's.
        is_too_long = is_doubt and kept <= stride
        self.stride = max(stride // (2 if kept else 8), 1) if is_too_long else 2 * stride


def _most_pivots(problem: Problem, slots: int) -> int:
    shape = set_size(problem, slots)
    assert shape is not None
    return MOST_PIVOTS if shape.columns else max(MOST_PIVOTS, (shape.rows or 0) // 2)


@Program
def _begin(problem: Problem, positions: Positions) -> tuple[Scores, Operator | None]:
    return first_scores(problem, positions), problem.operator.magnitudes()


@Program
@hot
def sift(
    problem: Problem,
    cursor: Cursor,
    goal: Goal,
    scores: Scores,
    magnitudes: Operator | None,
    stride: Index,
    *,
    slots: int,
) -> tuple[Record, Scores, tuple[Flag, Scalar]]:
    """Choose one working set, pivot on it, and keep the pivots that are right for all."""
    shape, size = set_size(problem, slots), _most_pivots(problem, slots)
    assert shape is not None
    chosen = WorkingSet.chosen(problem, cursor, scores, shape)
    working, pull = chosen.restricting(problem, cursor.positions, cursor.lam)
    variables = chosen.variables(problem)
    start = cursor._replace(positions=cursor.positions[variables])
    trial, iterates = run(
        working,
        start,
        goal,
        Iterates.blank(start, slots, size + 1),
        slots=slots,
        size=size,
        schedule="in_turn",
    )
    made = trial.cursor.pivots - cursor.pivots
    points = Points.of(working, iterates)
    shares = tolerance_shares(problem, cursor, chosen, points, made)
    others = Others(problem, cursor.positions, chosen, magnitudes, pull, shares)
    if pricing.can_screen(problem, shape):
        right, fresh, is_doubt, cost = pricing.screen(others, points, made, scores, slots)
    else:
        right, fresh, is_doubt, cost = price(others, points, made, stride)
    # Until there is progress, earlier violators are still needed, but after all the new ones.
    earlier = jnp.where((right == 0) & (scores < 0), scores / (2 * size + 2), jnp.inf)
    scores = jnp.minimum(fresh, earlier)

    # Only the whole problem can prove that it is infeasible, or beyond the dtype.
    is_whole = (right > made) & ~is_dead_end(trial.cursor.status)
    right = jnp.minimum(right, made)
    last_right = jax.tree.map(lambda steps: steps[right - 1], iterates).cursor
    end = select(is_whole, trial.cursor, select(right > 0, last_right, start))
    end = select(cursor.status == RUNNING, end, start)
    return _renumbered(trial._replace(cursor=end), cursor, variables), scores, (is_doubt, cost)


def _renumbered(trial: Record, whole: Cursor, variables: Int[Array, " variables"]) -> Record:
    """A `trial` that was run on some `variables`, as a record of the whole problem."""
    moves = trial.rows[:, 1:].astype(jnp.int32)
    moves = jnp.sign(moves) * (variables.at[jnp.abs(moves) - 1].get(mode="clip") + 1)
    cursor = trial.cursor._replace(
        positions=whole.positions.at[variables].set(trial.cursor.positions),
        trigger=variables.at[trial.cursor.trigger].get(mode="clip"),
    )
    return Record(trial.first, trial.rows.at[:, 1:].set(moves.astype(trial.rows.dtype)), cursor)
