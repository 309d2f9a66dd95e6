"""Where a path of kinks starts: at its top, or at the optimum for a given λ."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._programs import Program
from ..._xla.arrays import Index, Scalar, finite
from ..._xla.host import fetched, is_traced, numpy_for, while_loop
from ..._xla.lanes import with_lapack
from .. import routes
from ..pivot.long_step import lots
from ..pivot.record import Cursor
from ..problem.costs import Costs, Positions, Problem
from ..problem.operators import Dense, Vector
from ..problem.scaling import typical
from ..status import RUNNING, Status, is_dead_end
from ..tolerances import tolerances
from . import Opening, Search, Start, Task, homotopy, proposal

# The runs of long steps, in order. The last two are made only if a proposed basis has failed.
PERTURBED, TRUE, PERTURBED_AGAIN, TRUE_AGAIN, DONE = range(5)


@dataclasses.dataclass(frozen=True)
class Kinks(Search):
    """The first basis has θ = 0, and is optimal while its other columns are held there."""

    penalty_rows: int = 0  # the last rows, which are those of a penalty matrix D
    has_free_part: bool = False  # whether some direction of θ is not penalised
    has_signs: bool = False
    has_walls: bool = False  # rows with an infinite slope, on whose wrong side θ = 0 may be
    is_warm: bool = False  # if so, the first basis is instead the optimum of a similar problem

    def __call__(self, task: Task) -> Start:
        """Long steps may meet a larger or a worse basis than a path does. The host can try both."""
        is_concrete = not is_traced(task.problem, task.first)
        # A trace compiles an engine for its search anyway.
        is_long = task.is_long or (task.top is not None and not is_concrete)
        takes_long_steps = self.takes_long_steps(is_long)
        start = self.found(task, takes_long_steps)
        if is_traced(start) or self.takes_long_steps(False) or not takes_long_steps:
            return start
        status, bulk = start.cursor.status, task.problem.bulk
        # Heavy rows that float32 cannot resolve would also end a path, and only much later.
        is_hopeless = start.cursor.lam.dtype == np.float32 and bulk and fetched(bulk).has_heavy_rows
        has_failed = status == Status.MAX_NONZEROS or (is_dead_end(status) and not is_hopeless)
        return self.found(task, False) if has_failed else start

    def takes_long_steps(self, is_long: bool) -> bool:
        """Only they can start from a basis that is not optimal anywhere."""
        return is_long or self.is_warm or self.has_walls

    def prepare(self, problem: Problem, is_long: bool) -> Iterable[Problem]:
        if not self.takes_long_steps(is_long):
            return [problem]
        return _prepare_long_steps(problem, self._opening(problem, is_long))

    def found(self, task: Task, takes_long_steps: bool) -> Start:
        if task.top is None:
            cursor = self._top(task, task.lambda_min, takes_long_steps)
            return Start(cursor, task.lambda_min + np.inf)
        top, xp = task.top, numpy_for(task.first, task.top, task.lambda_min)
        is_valid = (top >= task.lambda_min) & (top < np.inf)
        status = xp.where(is_valid, task.first.status, Status.INVALID_INPUT.value)
        task = task._replace(first=task.first.with_status(status))
        if takes_long_steps:
            cursor = self._freed(task, self._crash(task, True), top, True)
        else:
            cursor = task.follow(task.problem, self._top(task, top, False), top)
            cursor = homotopy.restarted(cursor, top)
        is_found = cursor.status == RUNNING
        status = xp.where(is_found & (top == task.lambda_min), Status.COMPLETE.value, cursor.status)
        return Start(cursor.with_status(status), xp.where(is_found, top, np.inf))

    def _top(self, task: Task, lambda_min: Scalar, takes_long_steps: bool) -> Cursor:
        """A basis that is optimal over all that is not penalised, for all λ above its own."""
        if not (self.penalty_rows or self.has_free_part or self.has_walls):
            return task.first
        xp = numpy_for(task.problem, task.first, task.live, lambda_min)
        large = xp.sum(task.live).astype(lambda_min.dtype)  # Dθ is likely to be nearly zero there
        if not (self.penalty_rows or self.has_walls):
            return self._freed(task, task.first, large * np.inf, takes_long_steps)
        # Rows of D that depend on others are basic, so their slopes cannot be infinite. Nor can a
        # sign or a wall be held against one. Then the rest of the way up is a path of its own.
        crash = self._crash(task, takes_long_steps)
        is_direct = xp.all(crash.positions[-self.penalty_rows :] == 0)
        is_direct &= not (self.has_signs or self.has_walls)
        lam = xp.where(is_direct, large * np.inf, large)
        cursor = self._freed(task, crash, lam, takes_long_steps)
        below = cursor.with_status(xp.where(is_direct, Status.COMPLETE.value, cursor.status))
        raised = homotopy.restarted(*homotopy.raised_to_infinity(task, below, large))
        cursor = jax.tree.map(functools.partial(xp.where, is_direct), cursor, raised)
        return cursor._replace(lam=xp.maximum(cursor.lam, lambda_min))

    def _freed(self, task: Task, cursor: Cursor, lam: Scalar, takes_long_steps: bool) -> Cursor:
        if not takes_long_steps:
            return homotopy.freed_at(task, cursor, lam)
        return optimum(task, cursor, lam, self._opening(task.problem, task.is_long))

    def _opening(self, problem: Problem, is_long: bool) -> Opening:
        if not (
            is_long and routes.smooths(*problem.operator.shape, self.penalty_rows, self.is_warm)
        ):
            return Opening.GIVEN
        return Opening.NEARBY if self.is_warm else Opening.SMOOTHED

    def _crash(self, task: Task, takes_long_steps: bool) -> Cursor:
        """Under a penalty matrix every column is free, and would take a pivot to enter."""
        if not (self.penalty_rows and takes_long_steps):
            return task.first
        arguments = task.problem, task.first.positions, task.max_active
        positions = fetched(_with_penalty_tight(*arguments, rows=self.penalty_rows))
        return task.first._replace(positions=positions)


@dataclasses.dataclass(frozen=True)
class FromBelow(Kinks):
    """For a parameter that runs down from 1, and whose first basis is for the value `basis_at`."""

    basis_at: float = dataclasses.field(kw_only=True)

    def found(self, task: Task, takes_long_steps: bool) -> Start:
        first, one = np.array([self.basis_at, 1], task.lambda_min.dtype)
        cursor = self._freed(task, self._crash(task, takes_long_steps), first, takes_long_steps)
        return Start(homotopy.raised_to(task, cursor, one), one)


@Program
def _with_penalty_tight(
    problem: Problem, positions: Positions, max_active: Index, *, rows: int
) -> Positions:
    """The same θ = 0, with rows of D tight up to the first that depends on earlier ones."""
    operator, d = problem.operator, problem.operator.shape[1]
    assert isinstance(operator, Dense)
    with jax.default_matmul_precision("highest"):
        factors, _, columns = with_lapack(jax.lax.linalg.lu)(operator.matrix[-rows:].T)
    is_small = ~(jnp.abs(jnp.diagonal(factors)) > tolerances(factors.dtype).eps ** 0.4)
    room = max_active - jnp.sum(positions[:d] != 0, dtype=jnp.int32)
    count = jnp.minimum(jnp.argmax(jnp.append(is_small, True)).astype(jnp.int32), room)
    is_tight = jnp.arange(rows, dtype=jnp.int32) < count
    is_active = jnp.zeros(d, bool).at[columns].set(jnp.arange(d, dtype=jnp.int32) < count)
    positions = positions.at[:d].set(jnp.where(is_active, 1, positions[:d]))
    return positions.at[-rows:].set(jnp.where(is_tight, 0, positions[-rows:]))


def optimum(task: Task, cursor: Cursor, lam: Scalar, opening: Opening) -> Cursor:
    """From any basis to the optimum at λ, by long steps: a cursor with no pivots, or a status.

    No entry of M may be larger than 1. λ may be infinite if no basic row's slope moves with it.

    Tied data would stall the steps, so the target is first perturbed. Duals do not depend on it,
    and so that optimum is the true one, unless it has put a row on the wrong side of its kink. A
    second run, on the true target, checks that and mends it.

    A wall gets a slope so steep that nothing else counts while it is crossed. So the steps first
    reach a feasible point, and if they end beyond a wall there is none.
    """
    problem, (costs, gentle, perturbed, walled) = task.problem, _held_at(task.problem, lam)
    fixed, xp = problem.replace(is_fixed=True, costs=costs), numpy_for(problem, cursor, lam)
    zero, positions, seems_optimal = xp.zeros((), cursor.lam.dtype), cursor.positions, np.False_

    def with_target(target: Vector) -> Problem:
        return fixed.replace(operator=fixed.operator.replace(offset=target))

    if opening != Opening.GIVEN:
        smooth = with_target(perturbed).replace(costs=gentle)
        positions, seems_optimal = proposal.proposed(task, smooth, cursor, opening)  # type: ignore[assignment]
    is_proposed, walled = xp.any(positions != cursor.positions), fetched(walled)

    def run(state: tuple[Cursor, Index]) -> tuple[Cursor, Index]:
        last, stage = state
        start = xp.where(stage == PERTURBED_AGAIN, cursor.positions, last.positions)
        is_true = (stage == TRUE) | (stage == TRUE_AGAIN)
        target = xp.where(is_true, *fetched((problem.operator.offset, perturbed)))
        # The first rebuild puts back beyond its wall only what really is there.
        start = xp.where(start * walled > 0, -start, start)
        reached = task.follow(
            with_target(target), Cursor.begin(start, cursor.status, zero.dtype, zero), zero
        )
        is_beyond = xp.any(reached.positions * walled > 0)
        is_beyond &= reached.status == Status.COMPLETE.value
        reached = reached.with_status(xp.where(is_beyond, Status.INFEASIBLE.value, reached.status))
        is_done = (stage == TRUE) & ~(is_proposed & is_dead_end(reached.status))
        return reached, xp.where(is_done, DONE, stage + 1).astype("int32")

    stage = xp.where(seems_optimal, TRUE, PERTURBED).astype("int32")
    first = cursor._replace(positions=positions), stage
    return homotopy.restarted(while_loop(lambda state: state[1] < DONE, run, first, fixed)[0], lam)


def _prepare_long_steps(problem: Problem, opening: Opening) -> Iterator[Problem]:
    """Start compiling, from shapes alone. The result has the problem that needs an engine."""
    fixed = problem.replace(is_fixed=True)
    yield fixed  # the engine takes longest, so it goes first
    _held_at.prepare(problem, np.zeros((), problem.costs.base.dtype))
    if opening != Opening.GIVEN:
        proposal.prepare(fixed, opening)


class _Held(NamedTuple):
    costs: Costs
    gentle: Costs  # with walls that are no steeper than a smoothed fit can bear
    perturbed: Vector  # the target, with every wall moved outwards
    walled: Positions  # the side of each variable that is beyond a wall, or 0


@Program
def _held_at(problem: Problem, lam: Scalar) -> _Held:
    """The problem at λ, with finite slopes for its columns and its walls."""
    costs, (m, d), target = problem.costs, problem.operator.shape, problem.operator.offset
    table, tol = costs.base + jnp.where(costs.rate == 0, 0, lam * costs.rate), tolerances(lam.dtype)
    is_column = jnp.arange(d + m, dtype=jnp.int32) < d
    is_wall = jnp.isinf(costs.base) & ~costs.is_box[None, :]
    walled = is_wall[2].astype(jnp.int8) - is_wall[1].astype(jnp.int8)
    has_walls = jnp.any(walled[d:] != 0)
    # Without walls among the rows, no column's dual can reach this slope.
    sizes = jnp.maximum(*finite(jnp.abs(table[1:])))
    steep = 1 + 2 * jnp.sum(jnp.where(is_column & ~has_walls, 0, sizes))

    def with_slope(slope: Scalar) -> Costs:
        is_replaced = is_wall | jnp.isinf(table) & is_column[None, :]
        slopes = jnp.where(is_replaced, jnp.sign(table) * slope, table)
        return Costs(costs.is_box, slopes, jnp.zeros_like(table))

    draws = lots(m, target.dtype)
    outwards = walled[d:].astype(lam.dtype)
    moves = jnp.where(outwards == 0, 2 * draws - 1, outwards * (1 + draws) / 2)
    perturbed = target + tol.perturbation * typical(target) * moves
    steepest = jnp.where(has_walls, steep / tol.eps, steep)
    walled = jnp.where(has_walls, walled, 0)
    return _Held(with_slope(steepest), with_slope(steep), perturbed, walled)
