"""A basis near the optimum of a problem of kinks, from a smoothed fit.

On tall data a sample of the rows gives a rough fit, and a few gradient steps on all of them improve
it. Then the fit is made on the near rows. If some far rows cross after all, the near ones are
chosen again. Where that fails, as it can in a far tail or among many ties, it is made on all the
rows. A similar problem's optimum, such as that of the next quantile, can stand in for the sample
and the gradient steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from ..._programs import Program, cold
from ..._xla.arrays import Flag, Index, Scalar, dot, select, sum_of_rows
from ..._xla.host import fetched, int32, is_traced, while_loop
from ..._xla.lanes import any_lane, varying, when, with_lapack
from .. import routes
from ..pivot.long_step import lots
from ..pivot.record import Cursor
from ..problem.basis import Basis
from ..problem.costs import Positions, Problem
from ..problem.operators import Dense, Indices, Vector
from ..problem.scaling import typical
from ..status import RUNNING
from ..tolerances import tolerances
from ..working_set.choosing import WorkingSet, column_squares, distances, has_crossed, row_reaches
from . import Opening, Task
from .smoothing import MAX_STEPS, Losses, PerVariable, Smoothed

MAX_GUESSES, GRADIENT_STEPS, MAX_HALVINGS = 16, 4, 40
BANDWIDTH = 1 / 16  # a sample's fit stops once μ has fallen so far, and shows the curvature there
FARTHEST = 2  # the near rows need never move further than ordinary targets are large
WORK_PER_CALL = 2 * 10**10  # multiplications in matrix products: about a second on two cores


class Chosen(NamedTuple):
    """The rows with the least keys, and the largest of those keys."""

    numbers: Indices
    cutoff: Scalar

    @classmethod
    def by(cls, keys: Float[Array, " rows"], count: int) -> "Chosen":
        numbers = jax.lax.top_k(-keys.astype(jnp.float32), count)[1]
        return cls(numbers, jnp.max(keys[numbers]))


class Guess(NamedTuple):
    """A smoothed fit under way, on some `rows` or on all of them."""

    x: Vector  # the best fit of the guesses before
    rows: Chosen | None
    reaches: Float[Array, " rows"] | None  # roughly how far each row moves with the fit
    smoothed: Smoothed
    number: Index  # guess 0 may be on a sample
    goes_on: Flag
    is_exact: Flag  # whether x seems to be optimal
    is_lost: Flag  # whether the near rows have failed to find the way


def proposed(
    task: Task, problem: Problem, cursor: Cursor, opening: Opening
) -> tuple[Positions, Flag]:
    """A basis for the `problem`, whose costs are fixed, and whether it seems to be optimal.

    It is the cursor's own if smoothing would not pay.
    """
    count, samples = _plan(problem, opening)
    similar = task.neighbour if samples else cursor.positions
    first = functools.partial(_first_guess, problem, similar, cursor.status)
    last = _last_guess(task, problem, first(count=count, samples=samples), count, samples)
    if not is_traced(last) and last.is_lost:  # a trace would have to compile this for every call
        again = first(count=None, samples=False)._replace(x=last.x)
        last = _last_guess(task, problem, again, None, False)
    return fetched(_basis_at(problem, cursor.positions, last, task.max_active))


def _last_guess(
    task: Task, problem: Problem, first: Guess, count: int | None, samples: bool
) -> Guess:
    m, d = problem.operator.shape
    work = (count or m) * d**2 + d**3
    steps = int32(MAX_STEPS if is_traced(problem, first) else max(WORK_PER_CALL // work, 1))
    return while_loop(
        lambda now: now.goes_on & (not task.is_late()),
        lambda now: _advanced(problem, now, steps, count=count, samples=samples),
        first,
        problem,
    )


def prepare(problem: Problem, opening: Opening) -> None:
    """Start compiling, from shapes alone."""
    positions, zero = np.zeros(sum(problem.operator.shape), np.int8), int32(0)
    count, samples = _plan(problem, opening)
    similar = None if samples else positions
    first = _first_guess.shapes(problem, similar, zero, count=count, samples=samples)
    _advanced.prepare(problem, first, zero, count=count, samples=samples)
    _basis_at.prepare(problem, positions, first, zero)


def _plan(problem: Problem, opening: Opening) -> tuple[int | None, bool]:
    """The rows of each guess, and whether the first takes a sample."""
    count = routes.near_rows(*problem.operator.shape)
    return count, count is not None and opening == Opening.SMOOTHED


@Program
def _first_guess(
    problem: Problem, similar: Positions | None, status: Index, *, count: int | None, samples: bool
) -> Guess:
    whole, (m, d) = _losses(problem), problem.operator.shape
    x, zero = jnp.zeros(d, whole.target.dtype), jnp.int32(0)
    rows, reaches, number = None, None, zero
    if count is not None:
        reaches = row_reaches(whole.matrix, whole.has_kink[d:])
        keys = lots(m, x.dtype) / _importance(whole, reaches)
        if similar is not None:
            values = Basis.factored(problem, similar, d).values(problem, similar, x[0])
            is_near = not samples or routes.is_near(_crossings(whole, values), count)
            nearby = values[:d], distances(values[d:], reaches, whole.has_kink[d:]), zero + 1
            x, keys, number = select(is_near, nearby, (x, keys, number))
        rows = Chosen.by(keys, count)
    goes_on = status == RUNNING
    if least := routes.least_active(d):
        goes_on &= _likely_active(whole) >= least
    ones = jnp.ones(d + (count or m), x.dtype)
    blank = Smoothed(x, ones, ones, ones, ones, ones[0], zero, zero)
    return Guess(x, rows, reaches, blank, number, goes_on, *jnp.zeros(2, bool))


@Program
@cold
def _advanced(
    problem: Problem, now: Guess, steps: Index, *, count: int | None, samples: bool
) -> Guess:
    """The guess after so many more Newton steps, or the next guess if they end it."""
    whole, d = _losses(problem), len(now.x)
    part, values, is_sample = whole, whole.values(now.x), (now.number == 0) & samples
    if now.rows is not None:
        part = _on_rows(problem, now, values, is_sample)
    first = Smoothed.at(part, now.x)
    smoothed = select(now.smoothed.steps > 0, now.smoothed, first)
    until = smoothed.steps + steps

    def runs_away(it: Smoothed) -> Flag | bool:
        """The pull of the far rows can outweigh the near ones. The way is then only a direction."""
        if count is None:
            return False
        return ~is_sample & (jnp.mean(jnp.abs(dot(part.matrix, it.x - now.x))) > FARTHEST)

    def is_over(it: Smoothed) -> Flag:
        is_rough = is_sample & (it.mu < BANDWIDTH * _ordinary_cost(part, it))
        return is_rough | runs_away(it) | (it.undecided <= d) | (it.steps >= MAX_STEPS)

    smoothed = jax.lax.while_loop(
        lambda it: ~is_over(it) & (it.steps < until),
        lambda it: it.stepped(part),
        varying(smoothed, problem),
    )
    under_way, has_settled = now._replace(smoothed=smoothed), smoothed.undecided <= d
    if now.rows is None or now.reaches is None:
        return under_way._replace(x=smoothed.x, goes_on=~is_over(smoothed), is_exact=has_settled)

    x, reached = smoothed.x, whole.values(smoothed.x)
    sides = jnp.where(whole.has_kink, _sides(problem, values), 0)[d:].at[now.rows.numbers].set(0)
    is_done = ~is_sample & ~has_crossed(sides, reached[d:])
    step = _descent(whole, values, reached - values, ~is_done)
    x, values = now.x + step * (x - now.x), values + step * (reached - values)
    if samples:
        x, values = jax.lax.cond(
            any_lane(is_sample),
            lambda: select(is_sample, _improved(whole, part, smoothed, x, values), (x, values)),
            lambda: (x, values),
        )
    goes_on = ~is_done & (now.number < MAX_GUESSES) & ((step > 0) | is_sample)
    far = distances(values[d:], now.reaches, whole.has_kink[d:])
    rows = when(any_lane(~is_done), lambda: Chosen.by(far, len(part.target)))
    after = Guess(
        x,
        select(is_done, now.rows, rows),
        now.reaches,
        smoothed._replace(steps=jnp.int32(0)),
        now.number + 1,
        goes_on,
        is_done & has_settled,
        ~(is_done | goes_on),
    )
    return select(is_over(smoothed), after, under_way)


def _crossings(whole: Losses, values: PerVariable) -> Scalar:
    """Roughly how many rows must change sides to undo the steepest slope that is left."""
    d, slopes = whole.matrix.shape[1], whole.slopes(values)
    squares = column_squares(whole.matrix, whole.has_kink[d:])
    pull = sum_of_rows(slopes[d:], whole.matrix)
    held = jnp.clip(-pull, whole.lower[:d], whole.upper[:d])
    left = pull + jnp.where(values[:d] == 0, held, slopes[:d])
    each = jnp.mean((whole.upper - whole.lower)[d:]) * jnp.sqrt(squares / len(whole.target))
    return jnp.max(jnp.abs(left) / jnp.where(each > 0, each, 1))


def _ordinary_cost(part: Losses, smoothed: Smoothed) -> Scalar:
    """The geometric mean of the costs, which a few huge ones do not sway."""
    return typical((smoothed.above + smoothed.below) * (part.upper - part.lower))


def _improved(
    whole: Losses, sample: Losses, smoothed: Smoothed, x: Vector, values: PerVariable
) -> tuple[Vector, PerVariable]:
    """Gradient steps on all the rows, with the curvature that the sample has shown."""
    d, share = len(x), len(sample.target) / len(whole.target)
    inverse = sample.inverse_hessian(smoothed.curvatures(sample))
    of_columns = smoothed.slopes(sample)[:d] / share  # those at their kinks are held there

    def step(_: Index, state: tuple[Vector, PerVariable]) -> tuple[Vector, PerVariable]:
        x, values = state
        slopes = jnp.concatenate([of_columns, whole.slopes(values)[d:]])
        move = -share * inverse(whole.gradient(slopes))
        change = jnp.concatenate([move, dot(whole.matrix, move)])
        length = _descent(whole, values, change, jnp.array(True))
        return x + length * move, values + length * change

    return jax.lax.fori_loop(0, GRADIENT_STEPS, step, varying((x, values), whole))


@Program
@cold
def _basis_at(
    problem: Problem, given: Positions, last: Guess, max_active: Index
) -> tuple[Positions, Flag]:
    """Elimination with partial pivoting finds d independent variables, the nearest first."""
    whole, (m, d), tol = _losses(problem), problem.operator.shape, tolerances(last.x.dtype)
    values, variables, matrix = whole.values(last.x), jnp.arange(d + m, dtype="int32"), whole.matrix
    if last.rows is not None:
        rows = last.rows.numbers
        variables, matrix = jnp.concatenate([variables[:d], d + rows]), matrix[rows]
    matrix = jnp.concatenate([jnp.eye(d, dtype=matrix.dtype), matrix])
    sizes, has_kink = jnp.abs(values[variables]), whole.has_kink[variables]
    if problem.bulk is not None:
        units = problem.bulk.units[variables]
        matrix = matrix * units[None, :d] / units[:, None]
    nearness = jnp.where(has_kink, 1 / (sizes + last.smoothed.mu), 0)
    # No weight is lost in the rounding of others. A collinear column is left at zero.
    least = jnp.where(has_kink, 8, variables < d).astype(sizes.dtype) * tol.eps**0.6
    weights = jnp.maximum((nearness / jnp.max(nearness)) ** 0.75, least)
    with jax.default_matmul_precision("highest"):
        order = with_lapack(jax.lax.linalg.lu)(matrix * weights[:, None])[2]
    positions = _sides(problem, values).at[variables[order[:d]]].set(0)
    is_usable = jnp.any(last.x != 0) & (
        jnp.count_nonzero(positions[:d]).astype("int32") <= max_active
    )
    return jnp.where(is_usable, positions, given), is_usable & last.is_exact


def _losses(problem: Problem) -> Losses:
    assert isinstance(problem.operator, Dense)
    _, lower, upper = jnp.where(problem.costs.is_box[None, :], 0, problem.costs.base)
    return Losses.of(problem.operator.matrix, problem.operator.offset, lower, upper)


def _likely_active(whole: Losses) -> Scalar:
    """The columns whose penalty the rows' slopes would outweigh by chance, with random signs."""
    d = whole.matrix.shape[1]
    noise = jnp.sqrt(dot((whole.upper - whole.lower)[d:] ** 2 / 2, whole.matrix**2))
    penalties = jnp.minimum(whole.upper, -whole.lower)[:d]
    return jnp.sum(jnp.where(noise > 0, erfc(penalties / noise), 0))


def _importance(whole: Losses, reaches: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """A sample prefers the rows that have a large say, such as those of a rare dummy."""
    widths = (whole.upper - whole.lower)[-len(reaches) :]
    ordinary = jnp.minimum(widths, 2)
    return ordinary * jnp.mean(ordinary * reaches) / jnp.mean(ordinary) + widths * reaches


def _on_rows(problem: Problem, now: Guess, values: PerVariable, is_sample: Flag) -> Losses:
    """A sample stands for all the rows. Otherwise they are a working set."""
    assert now.rows is not None and now.reaches is not None
    whole, (m, d), (rows, cutoff) = _losses(problem), problem.operator.shape, now.rows
    chances = jnp.minimum(_importance(whole, now.reaches)[rows] * cutoff, 1)
    weights = len(rows) / m / jnp.pad(jnp.where(chances > 0, chances, 1), (d, 0), constant_values=1)
    chosen = WorkingSet(rows, None)
    near = _losses(chosen.restricting(problem, _sides(problem, values), 0 * now.x[0])[0])
    sample = (slopes[chosen.variables(problem)] * weights for slopes in (whole.lower, whole.upper))
    lower, upper = select(is_sample, tuple(sample), (near.lower, near.upper))
    return near._replace(lower=lower, upper=upper)


def _sides(problem: Problem, values: PerVariable) -> Positions:
    return jnp.where(problem.costs.is_box, 0, jnp.where(values > 0, 1, -1)).astype(jnp.int8)


def _descent(whole: Losses, values: PerVariable, change: PerVariable, is_wanted: Flag) -> Scalar:
    """The first of the steps 1, 1/2, 1/4, … that lowers the objective, or else 0."""

    def is_too_long(step: Scalar) -> Flag:
        slopes = whole.slopes(values + step * change)
        # In this form a huge value adds nothing while it keeps its side.
        gain = jnp.sum(slopes * step * change + (slopes - whole.slopes(values)) * values)
        return is_wanted & ~(gain < 0) & (step > 0)

    def halved(step: Scalar) -> Scalar:
        return jnp.where(step > 2.0**-MAX_HALVINGS, step / 2, 0)

    return jax.lax.while_loop(is_too_long, halved, varying(jnp.ones((), values.dtype), values))
