"""Reading a path at the λs that a user asks for. Concrete results are NumPy arrays."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._simplex.status import Status
from .._simplex.tolerances import tolerances
from .._solving.formulation import Detail, Reading
from .._solving.messages import advice, warn
from .._solving.reader import Reader
from .._xla.arrays import Tree
from .._xla.host import fetched, is_traced, nan_unless, numpy_for


def reader_of(path: Any) -> Reader:
    return Reader.of(path._model, path._history, path._capacity)


def read_at(path: Any, lam: ArrayLike, detail: Detail = Detail.SOLUTION) -> Reading:
    levels = _inputs.levels("lam", lam)
    if path._is_cut and not is_traced(path):
        is_below = is_traced(levels) or levels.min(initial=np.inf) < np.asarray(path.lambda_min)
        path = path._whole() if is_below else path
    end, limit = fetched((path.lambda_min, path._history.limit))
    lams = for_each_lane(levels, end)
    xp, rounding = numpy_for(lams, end), 4 * tolerances(end.dtype).eps
    covered = (lams >= end[..., None] * (1 - rounding)) & xp.isfinite(end)[..., None]
    is_checked = levels.size and not is_traced(levels, end)
    if path._model.is_general:  # its solution may go on changing for ever
        within = (lams <= limit[..., None] * (1 + rounding)) & (lams < np.inf)
        if is_checked and not within.all(axis=-1).any():
            raise ValueError(
                f"lam = {levels.max():.6g} is above the path, which starts at {limit.max():.6g}: "
                "that is the lambda_max that was given, or the largest λ with an optimum found."
            )
    if is_checked:
        require(path, covered.all(axis=-1), f"lam = {levels.min():.6g} is below")
    covered = covered & within if path._model.is_general else covered
    return shaped(nan_unless(covered, reader_of(path).read(lams, detail)), levels, end)


def for_each_lane(
    levels: Float[Array, "..."], end: Float[Array, "*batch"]
) -> Float[Array, "*batch count"]:
    with np.errstate(over="ignore"):
        flat = levels.astype(end.dtype).ravel()
    return numpy_for(flat).broadcast_to(flat, (*end.shape, len(flat)))


def shaped(tree: Tree, levels: Float[Array, "..."], end: Float[Array, "*batch"]) -> Tree:
    """Undo `for_each_lane`."""
    leading = end.shape + levels.shape
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[end.ndim + 1 :]), tree)


def require(path: Any, reached: Bool[Array, "*batch"], what: str) -> None:
    """Complain about a request beyond the end. Lanes that do reach it keep their answers."""
    status, ends = np.asarray(path.status), np.asarray(path.lambda_min)
    short = ~reached & (status != Status.INVALID_INPUT)
    if reached.all() or (reached.any() and not short.any()):
        return
    lane = np.argmin(np.where(reached, np.inf, ends))
    end, code = ends.flat[lane], Status(status.flat[lane])
    message = f"{what} the end of the path, at lambda_min = {end:.6g}. {advice(code, end.dtype)}"
    if not reached.any():
        raise ValueError(message)
    warn(f"{short.sum()} lanes give NaN: {message}")


def distinct_knots(
    path: Any, trimmed: bool = False
) -> tuple[Float[Array, "*batch size"], Int[Array, "*batch"]]:
    """Padded with the last, and their count. `trimmed` leaves out what padding it can."""
    history, end, top = fetched((path._history, path.lambda_min, path.lambda_max))
    history, xp = history.trimmed() if trimmed else history, numpy_for(path)
    knots = xp.minimum(history.all_knots(), history.top(path._model.is_general)[..., None])
    knots, end, top = knots.reshape(*end.shape, -1), end[..., None], top[..., None]
    if path._model.is_general:  # the start of its range counts as a knot
        knots = xp.concatenate([xp.minimum(knots, top), top], axis=-1)
    knots = -xp.sort(-xp.maximum(knots, end))
    is_new = xp.concatenate([xp.ones_like(end, bool), knots[..., 1:] < knots[..., :-1]], axis=-1)
    knots, exists = -xp.sort(-xp.where(is_new, knots, end)), xp.isfinite(end)
    return xp.where(exists, knots, np.inf), xp.sum(is_new & exists, axis=-1, dtype="int32")
