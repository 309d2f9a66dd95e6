"""Reading a path at the λs or the budgets that a user asks for. Concrete results are NumPy's."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._inputs import Numbers
from .._notices import warn
from .._programs import where_the_data_are
from .._simplex.status import Status
from .._simplex.tolerances import tolerances
from .._solving import reader
from .._solving.batch import Batch, Group
from .._solving.formulation import Detail, Reading
from .._solving.solve import Solution, advice
from .._xla.arrays import Tree
from .._xla.host import (
    Shape,
    concrete_or_traced,
    fetched,
    is_traced,
    nan_unless,
    numpy_for,
    while_loop,
    without_gradient,
)
from .._xla.process import rounds_results

if TYPE_CHECKING:
    from .path import Path

Levels = Float[Array, "*batch count"]  # values of λ, or budgets, for each lane
Asked = Float[Array, "..."]  # the same, as the user has shaped them
Covered = Bool[Array, "*batch count"]

Ends = tuple[Int[Array, "*batch count"], Int[Array, "*batch count"]]


def read_at(path: "Path", lam: Numbers, detail: Detail = Detail.SOLUTION) -> Reading:
    levels = _inputs.levels("lam", lam)
    lanes = path.status.size * path._model.lane_count(path._model.sizes)
    reader.refuse_large_reading(path._model, lanes * levels.size, detail)
    can_raise = levels.size and not is_traced(levels, path._history)

    def read(path: "Path", lams: Levels) -> Reading:
        if path._is_cut and (is_traced(path, lams) or _is_below_cut(path, lams)):
            path = path._uncut()
        lams = _at_knots(path, lams) if rounds_results() else lams
        above_end, below_top = _coverage(path, lams)
        if can_raise:
            _require_on_path(path, levels, above_end, below_top)
        reading = read_unchecked(path, lams, detail)
        return nan_unless(above_end & below_top, reading, lams, path._model)

    return at_levels(read, path, levels)


def _at_knots(path: "Path", lams: Levels) -> Levels:
    """Users see these knots in float32, so a λ that rounds as one of them does is that one."""
    knots, xp = without_gradient(distinct_knots(path, trimmed=True)[0]), numpy_for(path, lams)
    if not lams.size:
        return lams
    with np.errstate(over="ignore", invalid="ignore"):
        rising, wanted = -knots.astype("float32"), -without_gradient(lams).astype("float32")
        places = xp.vectorize(xp.searchsorted, signature="(n),(m)->(m)")(rising, wanted)
        nearest = xp.take_along_axis(knots, xp.minimum(places, knots.shape[-1] - 1), axis=-1)
        is_knot = (-nearest.astype("float32") == wanted) & xp.isfinite(wanted)
        return xp.where(is_knot, nearest + (lams - without_gradient(lams)), lams)


def _is_below_cut(path: "Path", lams: Levels) -> bool:
    return bool(np.any((lams < fetched(path.lambda_min)[..., None]) & path._goes_on[..., None]))


def _coverage(path: "Path", lams: Levels) -> tuple[Covered, Covered]:
    end, limit = fetched((path._history.end, path._history.limit))  # these are on the host
    if path._model.lanes:
        end, limit = end.max(axis=-1), limit.min(axis=-1)
    xp, rounding = numpy_for(lams, end), 4 * tolerances(end.dtype).eps
    above_end = (lams >= end[..., None] * (1 - rounding)) & xp.isfinite(end)[..., None]
    below_top = lams <= limit[..., None] * (1 + rounding)
    # The solution of a general problem may go on changing for ever.
    return above_end, below_top & (lams < np.inf) if path._model.never_settles else below_top


def _require_on_path(
    path: "Path", levels: Float[Array, "..."], above_end: Covered, below_top: Covered
) -> None:
    if not below_top.all(axis=-1).any() and below_top.size:
        top = np.max(fetched(path._history.limit))
        raise ValueError(
            f"lam = {levels.max():.6g} is above the path, which starts at {top:.6g}: "
            "that is the lambda_max that was given, or the largest λ with an optimum found."
        )
    require(path, above_end.all(axis=-1), f"lam = {levels.min():.6g} is below")


def read_unchecked(path: "Path", lams: Levels, detail: Detail) -> Reading:
    """Each lane at its own λs, whether or not they are on its path."""
    if not is_traced(path, lams):
        return reader.read_on_host(*solution_of(path), lams, detail)
    group = path._prepared if isinstance(path._prepared, Group) else None
    if not is_traced(path) and not path.status.ndim:
        group = _batch(path).group()
    model = path._model if group else path._model_to_solve()
    return reader.read_in_trace(model, group, path._history, path._capacity, lams, detail)


def solution_of(path: "Path") -> Solution:
    """All that the reader needs of a concrete path."""
    return Solution(_batch(path), path._history, path._capacity)


def _batch(path: "Path") -> Batch:
    if not isinstance(path._prepared, Batch):
        path._keeping(_prepared=Batch(path._model_to_solve(), path.status.shape))
    return path._prepared  # type: ignore[return-value]


def at_levels(
    function: Callable[["Path", Levels], Tree], path: "Path", levels: Float[Array, "..."]
) -> Tree:
    """`function(path, levels)` for each lane, with the axes of the batch and then of `levels`.

    Under a `vmap` of concrete values, the function gets the whole batch, on the host.
    """

    def directly(path: "Path", levels: Asked) -> Tree:
        end = path.lambda_min
        return shaped(
            function(path, for_each_lane(levels, end)), levels=levels.shape, batch=end.shape
        )

    def on_host(shape: Shape, paths: "Path", levels_: Asked) -> Tree:
        if not shape:  # only a derivative that is zero was in the way, if anything
            return directly(paths._keeping(_prepared=path._prepared), levels_)
        # The axes along which only the levels differ join them, so that the path is read once.
        axes, batch = len(shape), path.status.shape
        own = np.broadcast_shapes(*(leaf.shape[:axes] for leaf in jax.tree.leaves(paths)))
        free = [axis for axis in range(axes) if own[axis] != shape[axis]]
        kept = tuple(length for axis, length in enumerate(own) if axis not in free)
        extra = tuple(shape[axis] for axis in free)

        paths = paths._spread_over(own)
        paths = jax.tree.map(lambda leaf: leaf.squeeze(tuple(free)), paths) if free else paths
        if not is_traced(path):
            _batch(path)
        if isinstance(path._prepared, Batch):
            paths._keeping(_prepared=path._prepared)
        lams = levels_.reshape(levels_.shape[:axes] + (1,) * len(batch) + levels.shape)
        spread = np.broadcast_to(lams.astype(path._dtype), shape + batch + levels.shape)
        joined = range(len(kept + batch), len(kept + batch + extra))
        count = math.prod(extra) * levels.size
        lams = np.moveaxis(spread, free, joined).reshape(*kept, *batch, count)  # type: ignore[assignment]
        results = shaped(function(paths, lams), levels=extra + levels.shape, batch=kept + batch)  # type: ignore[arg-type]
        results = jax.tree.map(lambda a: np.moveaxis(a, joined, free), results)
        return results if rounds_results() else jax.device_put(results)

    if not is_traced(path, levels):
        return directly(path, levels)
    return concrete_or_traced(on_host, directly, path, levels)


def for_each_lane(levels: Float[Array, "..."], end: Float[Array, "*batch"]) -> Levels:
    with np.errstate(over="ignore"):
        flat = levels.astype(end.dtype).ravel()
    return numpy_for(flat).broadcast_to(flat, (*end.shape, len(flat)))


@where_the_data_are
def shaped(tree: Tree, *, levels: Shape, batch: Shape) -> Tree:
    """Undo `for_each_lane`."""
    return jax.tree.map(lambda a: a.reshape(batch + levels + a.shape[len(batch) + 1 :]), tree)


def require(path: "Path", reached: Bool[Array, "*batch"], what: str) -> None:
    """Complain about a request beyond the end. Lanes that do reach it keep their answers."""
    if reached.all():
        return
    status, ends = map(np.asarray, fetched((path.status, path.lambda_min)))
    short = ~reached & (status != Status.INVALID_INPUT)
    if reached.any() and not short.any():
        return
    lane = np.argmin(np.where(reached, np.inf, ends))
    end, reason = ends.flat[lane], Status(status.flat[lane])
    message = f"{what} the end of the path, at lambda_min = {end:.6g}. {advice(reason, end.dtype)}"
    if not reached.any():
        raise ValueError(message)
    warn(f"{short.sum()} lanes give NaN: {message}")


def distinct_knots(
    path: "Path", trimmed: bool = False
) -> tuple[Float[Array, "*batch size"], Int[Array, "*batch"]]:
    """The knots, padded with the last, and their count. `trimmed` drops what padding it can."""
    history, end, top = fetched((path._history, path.lambda_min, path.lambda_max))
    history, xp = history.trimmed() if trimmed else history, numpy_for(path)
    knots = xp.minimum(
        history.all_knots(), history.top(path._model.moves_above_first_knot)[..., None]
    )
    knots = knots.reshape(*end.shape, math.prod(knots.shape[end.ndim :])).astype(end.dtype)
    end, top = end[..., None], top[..., None]
    if path._model.moves_above_first_knot:  # the start of its range counts as a knot
        knots = xp.concatenate([xp.minimum(knots, top), top], axis=-1)
    knots = -xp.sort(-xp.maximum(knots, end))
    is_new = xp.concatenate([xp.ones_like(end, bool), knots[..., 1:] < knots[..., :-1]], axis=-1)
    knots, exists = -xp.sort(-xp.where(is_new, knots, end)), xp.isfinite(end)
    return xp.where(exists, knots, np.inf), xp.sum(is_new & exists, axis=-1, dtype="int32")


def estimate(
    path: "Path", lam: Numbers | None, l1_norm: Numbers | None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The coefficients and the intercept, at λ or under a budget."""
    if (lam is None) == (l1_norm is None):
        raise TypeError("Give exactly one of lam and l1_norm.")
    if lam is not None:
        reading = read_at(path, lam)
        return path._model.coef(reading.solution), reading.intercept
    path, levels = path._uncut(), _inputs.levels("l1_norm", l1_norm)
    with np.errstate(invalid="ignore"):
        solution, intercept, reached = at_levels(_under, path, levels)
    if not is_traced(reached):
        reached = reached.all(axis=tuple(range(path.status.ndim, reached.ndim)))
        if not path._model.penalty_vanishes and levels.size and not reached.any():
            first = read_at(path, np.max(np.asarray(path.lambda_max))).penalty
            if np.all(levels.min() < first):
                raise ValueError(
                    f"l1_norm = {levels.min():.6g} is above the path, whose solution at lambda_max "
                    f"has the norm {first.min():.6g}. "
                    + (
                        "The constraints allow no less."
                        if path._model.given_top is None
                        else "Raise lambda_max."
                    )
                )
        require(path, reached, f"l1_norm = {levels.max(initial=0):.6g} is beyond")
    return path._model.coef(solution), intercept


def _under(path: "Path", budgets: Levels) -> tuple[Array, Array, Array]:
    """The solution and the intercept under each budget, and whether the path reaches it.

    A bisection finds the two knots around a budget. Between them, both are linear in it.
    """
    path = path._uncut()
    end, status = fetched((path.lambda_min, path.status))
    knots, count = without_gradient(distinct_knots(path, trimmed=True))
    xp = numpy_for(path, budgets)

    def at(places: Int[Array, "*batch count"]) -> Float[Array, "*batch count"]:
        return xp.take_along_axis(knots, places, axis=-1)

    def halve(ends: Ends) -> Ends:
        middle = (ends[0] + ends[1]) // 2
        penalty = fetched(read_unchecked(path, at(middle), Detail.SOLUTION).penalty)
        within = without_gradient(penalty <= budgets)
        is_open = ends[1] - ends[0] > 1
        return xp.where(within, middle, ends[0]), xp.where(within | ~is_open, ends[1], middle)

    last = xp.broadcast_to(xp.maximum(count - 1, 0)[..., None], budgets.shape)
    ends = while_loop(lambda e: xp.any(e[1] - e[0] > 1), halve, (0 * last, last), path, budgets)
    both = fetched(read_unchecked(path, at(xp.concatenate(ends, axis=-1)), Detail.SOLUTION))
    low, high = xp.split(both.penalty, 2, axis=-1)
    share = (xp.minimum(budgets, high) - low) / xp.where(high > low, high - low, 1)

    def between(values: Array) -> Array:
        first, second = xp.split(values, 2, axis=end.ndim)
        part = share.reshape(share.shape + (1,) * (first.ndim - share.ndim))
        return xp.where(part < 1, first + part * (second - first), second)

    # Past λ = 0, or past the last feasible λ, a larger budget buys nothing.
    exhausted = (end == 0) | (status == Status.INFEASIBLE.value)
    rounding = 64 * tolerances("float32" if rounds_results() else end.dtype).eps
    within = exhausted[..., None] | (budgets <= high * (1 + rounding))
    # Under constraints or from a given `lambda_max`, no smaller budget than the first is met.
    least = 0 if path._model.penalty_vanishes else low * (1 - rounding)
    reached = (count > 0)[..., None] & (budgets >= least) & within
    found = between(both.solution), between(both.intercept)
    return *nan_unless(reached, found, budgets, path._model), reached
