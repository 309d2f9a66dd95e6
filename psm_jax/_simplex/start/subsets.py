"""For very tall problems, long steps on a few of the rows, after Portnoy and Koenker (1997).

A sample of the rows gives a rough optimum. Rows that are far from their kinks there will stay on
their sides, so their loss is linear, and the optimum on the nearer rows is that of them all.
This only proposes a basis. The run on the whole problem that follows has the last word.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._programs import Program
from ..._xla.arrays import Scalar, dot
from ..._xla.host import fetched, is_traced
from ..._xla.lanes import default_device
from ..pivot.record import Cursor
from ..problem.basis import Basis
from ..problem.certificate import total_cost
from ..problem.costs import Costs, Positions, Problem
from ..problem.operators import Dense, Indices, Vector
from ..status import RUNNING, Status
from ..working_set.choosing import WorkingSet
from .search import Follow

MIN_ROWS, MIN_SHRINKAGE = 2**14, 3
MAX_ROUNDS, MAX_SETBACKS = 12, 3
LEAST_SPEED = 1e-3  # so that rows are ranked before any is tight


class _Survey(NamedTuple):
    """A basis, seen on all the rows."""

    positions: Positions  # with each variable on the side of its kink where it lies
    objective: Scalar
    distances: Vector  # of each row from its kink, over how fast the tight rows can move it


def size(problem: Problem) -> int | None:
    """The rows of a subset, if subsets save time. On an accelerator, launches dominate."""
    m, d = problem.operator.shape
    rows = int(math.sqrt(d) * m ** (2 / 3))
    is_worthwhile = (
        m >= MIN_ROWS and MIN_SHRINKAGE * rows <= m and default_device().platform == "cpu"
    )
    return rows if is_worthwhile else None


def prepare(problem: Problem) -> list[Problem]:
    """Start compiling, from shapes alone. The result has the problems that need an engine."""
    if (count := size(problem)) is None:
        return []
    positions = np.zeros(sum(problem.operator.shape), np.int8)
    _surveyed.prepare(problem, positions)
    return [_on_rows.shapes(problem, positions, np.zeros(count, np.int32), np.False_)]


def nearer_optimum(
    problem: Problem, cursor: Cursor, follow: Follow, is_near: bool
) -> tuple[Positions, bool]:
    """A basis that is no worse than the cursor's, and whether it seems to be optimal.

    Only the host takes subsets. If the cursor `is_near` the optimum, it needs no sample.
    """
    if is_traced(problem, cursor) or (count := size(problem)) is None or cursor.status != RUNNING:
        return cursor.positions, False
    (m, d), zero = problem.operator.shape, np.zeros((), cursor.lam.dtype)
    is_box, best = np.asarray(problem.costs.is_box), fetched(_surveyed(problem, cursor.positions))

    def solved(scores: Float[np.ndarray, " rows"], is_sample: bool) -> Cursor:
        is_tight = ((best.positions == 0) != is_box)[d:]
        rows = np.sort(np.argpartition(np.where(is_tight, -np.inf, scores), count)[:count])
        variables, positions = np.concatenate([np.arange(d), d + rows]), np.array(best.positions)
        subset = _on_rows(problem, best.positions, rows.astype(np.int32), np.bool_(is_sample))  # type: ignore[arg-type]
        cursor = Cursor.begin(positions[variables], RUNNING, zero.dtype, zero)
        reached = follow(subset, cursor, zero)  # type: ignore[arg-type]
        positions[variables] = reached.positions
        return reached._replace(positions=positions)  # type: ignore[arg-type]

    if not is_near:
        trial = fetched(
            _surveyed(problem, solved(np.random.default_rng(0).random(m), True).positions)
        )
        best = trial if trial.objective <= best.objective else best
    setbacks, scores = 0, np.array(best.distances)
    for _ in range(MAX_ROUNDS):
        reached = solved(scores, is_sample=False)
        trial = fetched(_surveyed(problem, reached.positions))
        is_crossed = (trial.positions != reached.positions)[d:]
        if reached.status == Status.COMPLETE and not is_crossed.any():
            return trial.positions, True
        if trial.objective < best.objective:
            best, scores = trial, np.array(trial.distances)
        else:  # the next subset also has the rows that this step crossed first
            shares = np.where(is_crossed, best.distances / trial.distances, np.inf)
            missed = np.argpartition(shares, count // 4)[: count // 4]
            scores[missed[is_crossed[missed]]], setbacks = 0, setbacks + 1
        if setbacks == MAX_SETBACKS or reached.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            break
    return best.positions, False


@Program
def _surveyed(problem: Problem, positions: Positions) -> _Survey:
    operator, costs, d = problem.operator, problem.costs, problem.operator.shape[1]
    assert isinstance(operator, Dense)
    basis, zero = Basis.factored(problem, positions, d), jnp.zeros((), operator.offset.dtype)
    values = basis.values(problem, positions, zero)
    inverse = jnp.zeros((d, d), zero.dtype).at[basis.columns].set(basis.inverse, mode="drop")
    speeds = jnp.sqrt(jnp.sum(dot(operator.matrix, inverse) ** 2, axis=1)) + LEAST_SPEED
    has_kink = ~costs.is_box & (costs.middles().base > 0)
    distances = jnp.where(has_kink[d:], jnp.abs(values[d:]) / speeds, jnp.inf)
    return _Survey(
        costs.sides_of(values, positions, zero), total_cost(problem, values, zero), distances
    )


@Program
def _on_rows(
    problem: Problem, positions: Positions, rows: Indices, is_sample: Bool[Array, ""]
) -> Problem:
    """A sample stands for all the rows. Otherwise the loss of the others is taken as linear."""
    (m, d), chosen = problem.operator.shape, WorkingSet(rows, None)
    cursor = Cursor.begin(positions, RUNNING, problem.operator.offset.dtype, 0)
    subset, _ = chosen.restricting(problem, cursor)
    costs = problem.costs.take(chosen.variables(problem))
    weights = jnp.where(jnp.arange(d + len(rows), dtype=jnp.int32) < d, len(rows) / m, 1)
    sampled = jnp.where(
        is_sample, costs.base * weights[None, :].astype(costs.base.dtype), subset.costs.base
    )
    # A proposal need not allow for rounding in the sum over the other rows.
    bulk = problem.bulk and problem.bulk.take(chosen.variables(problem))
    return subset.replace(costs=Costs(costs.is_box, sampled, costs.rate), bulk=bulk)
