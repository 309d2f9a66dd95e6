"""The one loop: rebuild the dictionary and check it, pivot for a while, and do it again."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._xla.arrays import Flag, Index, Scalar, finite, select
from ..._xla.kernels import Packed, pack, with_scalars_fused
from ..._xla.lanes import any_lane, by_schedule, varying
from .. import routes
from ..pivot.dictionary import Dictionary
from ..pivot.long_step import find_entering
from ..pivot.record import Cursor, Record
from ..pivot.safeguards import Limits
from ..pivot.step import step
from ..pivot.tableaux import Reduced
from ..problem.basis import Basis, with_basis
from ..problem.costs import Problem, pinned, slacks
from ..problem.operators import Vector
from ..status import PAUSED, RUNNING, Status, first_of
from ..tolerances import MAX_RELAXATIONS, Tolerances, tolerances
from . import reasons
from .reasons import Backoff, Reason, ended
from .rebuild import Rebuilt, rebuild

PIVOTS_PER_TEST = 8  # an accelerator waits for the host at each test of a loop's condition
MEASURED_DROP = 1 / 8  # what a measured basis is allowed shrinks with λ, so it is soon renewed


class Iterates(NamedTuple):
    """The solution after each pivot, and then at the end of the run.

    The side that moves with λ is linear between them, and the other is constant until the next.
    """

    scalars: Packed[tuple[Cursor, tuple[Scalar, Scalar]]]  # packed into one write
    slots: Int[Array, "*steps 2 slots"]
    active: Float[Array, "*steps slots"]  # the value of each active column
    tight: Float[Array, "*steps 2 slots"]  # the slacks of each tight row's dual

    @classmethod
    def blank(cls, cursor: Cursor, slots: int, steps: int) -> Self:
        pair = jnp.zeros((2, slots), cursor.lam.dtype)
        one = cls(pack((cursor, (cursor.lam, cursor.lam))), pair.astype(jnp.int32), pair[0], pair)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (steps, *leaf.shape)), one)

    def noted(self, before: Record, after: Dictionary) -> "Iterates":
        tableau, (primal, dual) = after.tableau, after.sides
        assert isinstance(tableau, Reduced) and primal.values is not None
        latest = Iterates(
            pack((after.record.cursor, (primal.tolerance, dual.tolerance))),
            tableau.basis.slots,
            primal.values[0],
            dual.slack[:, -tableau.capacity :],
        )
        place = before.cursor.pivots - before.first

        def write(steps: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                steps, new, place, 0, allow_negative_indices=False
            )

        return jax.tree.map(write, self, latest)

    # The methods below take a single iterate, with no axis of steps.

    @property
    def cursor(self) -> Cursor:
        return self.scalars.unpack()[0]

    @property
    def tolerance(self) -> Float[Array, " 2"]:
        return jnp.stack(self.scalars.unpack()[1])

    def x(self, problem: Problem) -> Vector:
        zeros = jnp.zeros(problem.operator.shape[1], self.active.dtype)
        return zeros.at[self.slots[0]].set(self.active, mode="drop")

    def z(self, problem: Problem) -> Vector:
        """The duals of its rows."""
        d, rows = problem.operator.shape[1], self.slots[1]
        table, positions = problem.costs.at(self.cursor.lam)[:, d:], self.cursor.positions[d:]
        at_zero = slacks(table, positions, jnp.zeros_like(table[0]))
        at_zero, (below, above) = jnp.take(at_zero, rows, axis=1, mode="clip"), self.tight
        free = jnp.where(below < above, below - at_zero[0], at_zero[1] - above)
        return pinned(table, positions).at[rows].set(free, mode="drop")


class Goal(NamedTuple):
    """Where one call of the loop stops. None of it is static, so all calls share a program."""

    lambda_min: Scalar
    max_pivots: Index
    more_pivots: Index  # the most that this call may add
    max_active: Index  # the most columns that may be active
    is_at_rank: Flag  # whether `max_active` is the rank of M

    def from_pivot(self, first: Index) -> "Goal":
        """The goal with `more_pivots` folded into `max_pivots`, counting from `first`."""
        return self._replace(max_pivots=jnp.minimum(self.max_pivots, first + self.more_pivots))


class State(NamedTuple):
    """What one round hands to the next."""

    record: Record
    iterates: Iterates | None
    basis: Basis
    checkpoint: Cursor  # the last point that passed a check, or else the start
    reason: Index  # the `Reason` for the next rebuild
    backoff: Backoff
    tolerance: Scalar  # the primal feasibility tolerance of the last pivots


class Round(NamedTuple):
    """A rebuild, and the pivots that have been made since."""

    dictionary: Dictionary
    iterates: Iterates | None
    limits: Limits
    checkpoint: Cursor
    passed: Flag  # whether the rebuild passed its check
    reason: Index  # the `Reason` for that rebuild
    backoff: Backoff
    first_status: Index
    rebuilt_at: Scalar  # the λ that the round before had reached


@functools.partial(jax.jit, static_argnames=("slots", "size", "schedule"))
def run(
    problem: Problem,
    cursor: Cursor,
    goal: Goal,
    iterates: Iterates | None = None,
    *,
    slots: int,
    size: int,
    schedule: str,
) -> tuple[Record, Iterates | None]:
    """From a running `cursor` to the `goal`, or as far as the status then says.

    The record has room for `size` pivots, and the basis for `slots` active columns.
    """
    goal = goal.from_pivot(cursor.pivots)

    def one_round(state: Packed[State]) -> Packed[State]:
        fresh = rebuilt(problem, goal, slots, schedule, state.unpack())
        after = reviewed(problem, goal, slots, pivoted(problem, schedule, fresh))
        return pack(varying(after, problem))

    end = jax.lax.while_loop(
        lambda state: state.unpack().record.cursor.status < 0,
        one_round,
        pack(varying(begun(problem, cursor, iterates, slots, size), problem)),
    ).unpack()
    return finished(problem, cursor, goal, end), end.iterates


def begun(
    problem: Problem, cursor: Cursor, iterates: Iterates | None, slots: int, size: int
) -> State:
    d = problem.operator.shape[1]
    reason = reasons.at_start(cursor, jnp.any(problem.costs.is_basic(cursor.positions)[:d]))
    backoff = Backoff.none(_tolerances(problem, slots), cursor.lam.dtype)
    record, basis = Record.begin(cursor, size), _no_basis(problem, slots)
    return State(record, iterates, basis, cursor, reason, backoff, jnp.zeros_like(cursor.lam))


def rebuilt(
    problem: Problem, goal: Goal, slots: int, schedule: str, state: State, used: int | None = None
) -> Round:
    """Rebuild the dictionary from the data, which checks the pivots of the last round.

    The host may know how many slots a general problem's basis has `used`.
    """
    cursor, response = state.record.cursor, reasons.response_to(state.reason)
    tol = _tolerances(problem, slots)
    relaxation = tol.relaxation ** state.backoff.relaxations.astype(cursor.lam.dtype)
    widest = jnp.where(response.relax, tol.relaxation**MAX_RELAXATIONS, relaxation)

    def from_basis(basis: Basis) -> Rebuilt:
        # In step, writing one row of each lane's data would cost more launches than gathering all.
        keeps = {"keeps_data": schedule == "in_turn", "keeps_values": state.iterates is not None}
        # The search of a general problem ends on the edge of its range, where a rise finds no knot.
        is_on_edge = problem.is_general and cursor.lam <= goal.lambda_min
        checked_at = jnp.where(is_on_edge, cursor.lam, state.checkpoint.lam)
        return rebuild(problem, cursor, basis, goal.lambda_min, widest, checked_at, **keeps)

    if problem.is_general:  # the full tableau carries no W
        fresh = with_basis(problem, cursor.positions, used, from_basis)
    else:
        fresh = from_basis(_basis(problem, state, response.reinvert))

    # If they pass, this is the new checkpoint. If not, go back to the old one.
    # A long step's checkpoint is not trusted, since a basis on the way has a lesser check.
    passed = fresh.passes if problem.is_fixed else fresh.passes | response.trust
    checkpoint = select(passed, fresh.cursor, state.checkpoint)
    checked = cursor.pivots - state.checkpoint.pivots
    backoff = state.backoff.after(passed, checked, tol, fresh.objective)
    status = first_of(
        (cursor.status >= 0, cursor.status),  # a lane that has finished, in a batch that has not
        (backoff.is_hopeless(checkpoint), Status.PRECISION_LIMIT),
        (~passed, PAUSED),
    )
    checks_each_pivot = not problem.is_fixed and fresh.is_fragile  # of a fit only the end counts
    is_measured = problem.exact is not None and problem.exact.is_needed
    limits = Limits(
        goal.lambda_min,
        goal.max_pivots,
        goal.max_active,
        goal.is_at_rank,
        rebuilt_at=checkpoint.pivots,
        pause_at=checkpoint.pivots + jnp.where(checks_each_pivot, 1, backoff.update_limit),
        pause_lambda=jnp.where(is_measured, MEASURED_DROP, tol.drop) * checkpoint.lam,
        relaxation=relaxation,
        max_ties=32 + 4 * goal.max_active,
        guide=fresh.guide,
    )
    record = state.record._replace(cursor=checkpoint.with_status(status))
    dictionary, limits, checkpoint, passed, backoff = with_scalars_fused(
        (Dictionary(fresh.tableau, fresh.sides, record), limits, checkpoint, passed, backoff)
    )
    status, lam = dictionary.record.cursor.status, finite(cursor.lam)
    return Round(
        dictionary, state.iterates, limits, checkpoint, passed, state.reason, backoff, status, lam
    )


_Pivoting = tuple[Dictionary, Iterates | None]


def pivoted(problem: Problem, schedule: str, current: Round, until: Index | None = None) -> Round:
    """Pivot until there is a reason to go back to the data, or `until` so many have been made."""

    def pivot(_: Index, state: Packed[_Pivoting]) -> Packed[_Pivoting]:
        before, iterates = state.unpack()
        after = step(problem, current.limits, before)
        return pack((after, iterates and iterates.noted(before.record, after)))

    def goes_on(state: Packed[_Pivoting]) -> Flag:
        cursor = state.unpack()[0].record.cursor
        is_running = any_lane(cursor.status == RUNNING)
        return is_running if until is None else is_running & (cursor.pivots < until)

    if problem.is_fixed:  # a proposed basis is often optimal, and then no step need be worked out
        current = current._replace(dictionary=find_entering(current.limits, current.dictionary)[0])
    block = by_schedule(schedule, lambda: jnp.int32(1), lambda: jnp.int32(PIVOTS_PER_TEST))
    dictionary, iterates = jax.lax.while_loop(
        goes_on,
        lambda state: jax.lax.fori_loop(jnp.int32(0), block, pivot, state),
        pack(varying((current.dictionary, current.iterates))),
    ).unpack()
    return current._replace(dictionary=dictionary, iterates=iterates)


def reviewed(problem: Problem, goal: Goal, slots: int, current: Round) -> State:
    """Why the pivots have stopped, and whether that ends the run."""
    tableau, (primal, _), record = current.dictionary
    checkpoint, backoff = current.checkpoint, current.backoff
    cursor, before = record.cursor, checkpoint.with_status(current.first_status)
    tol = _tolerances(problem, slots)
    reason = jnp.where(
        current.passed,
        reasons.after_pivots(current.reason, before, cursor, backoff.update_limit, tol),
        reasons.after_failure(current.reason),
    )

    # Only a dictionary that comes straight from the data may end the path.
    is_final = (cursor.pivots == checkpoint.pivots) & (reason != Reason.POSSIBLY_UNBOUNDED.value)
    # Tolerances shrink as λ falls, so only a check at the very end sees all the knots.
    is_final &= (cursor.status != Status.COMPLETE.value) | (current.rebuilt_at <= goal.lambda_min)
    record = record._replace(cursor=cursor.with_status(jnp.where(is_final, cursor.status, PAUSED)))
    basis = tableau.basis if isinstance(tableau, Reduced) else _no_basis(problem, slots)
    return State(record, current.iterates, basis, checkpoint, reason, backoff, primal.tolerance)


def finished(problem: Problem, start: Cursor, goal: Goal, end: State) -> Record:
    never_passed = (end.reason == Reason.UNCHECKED_BASIS.value) & (start.status < 0)
    last = end.record.cursor._replace(lam=jnp.where(never_passed, jnp.inf, end.record.cursor.lam))
    last = ended(problem, last, end.basis, goal.lambda_min, end.tolerance)
    return end.record._replace(cursor=select(start.status < 0, last, start))


def _tolerances(problem: Problem, slots: int) -> Tolerances:
    """A large full tableau takes a hundred pivots' time to rebuild, so that is done less often."""
    tol = tolerances(problem.operator.offset.dtype)
    is_costly = problem.is_general and routes.is_large_basis(slots)
    return tol._replace(update_limit=tol.update_limit * (4 if is_costly else 1))


def _no_basis(problem: Problem, slots: int) -> Basis:
    return Basis.empty(0 if problem.is_general else slots, problem.operator.offset.dtype)


def _basis(problem: Problem, state: State, reinvert: Flag | bool) -> Basis:
    def reinverted() -> Basis:
        return Basis.factored(problem, state.record.cursor.positions, len(state.basis.columns))

    # On a lane's own flag, a batch would take both branches in every round.
    is_due = reinvert & (state.record.cursor.status < 0)
    return jax.lax.cond(
        any_lane(is_due), lambda: select(is_due, reinverted(), state.basis), lambda: state.basis
    )
