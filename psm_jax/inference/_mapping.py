"""An inference for each replicate of a `vmap`. The algebra is on the host, the solves a batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .. import _inputs
from .._solving.mapped_rules import Replicates, over_replicates
from .._solving.solve import plain_call
from .._solving.stops import Stops
from .._xla.batched import Lane, lane_of, one_of
from .._xla.cores import memory_budget
from .._xla.host import fetched, is_traced

Checked = TypeVar("Checked")
Result = TypeVar("Result")

COPIES = 16  # the bytes that a lane holds while it is solved, over those of its X in float32


def inferred(
    name: str,
    arguments: dict[str, Any],
    checked: Callable[..., Checked],
    solved: Callable[[Replicates, dict[Lane, Checked]], dict[Lane, Result]],
    blank: Callable[[Checked], Result],
    progress: bool | None,
) -> Result:
    """Each lane's `arguments` are `checked`, and many lanes are `solved` at once.

    The others keep the `blank` result. An argument that is not mapped is passed on as it is.
    """
    mapped = {key: value for key, value in arguments.items() if is_traced(value)}

    def one(own: dict[str, Any]) -> Checked:
        with _inputs.x64(True):  # the host has float64, whatever the device has
            return checked(**arguments | jax.tree.map(lambda array: array[()], own))

    def many(replicates: Replicates, problems: dict[Lane, Checked]) -> dict[Lane, Result]:
        with _inputs.x64(_inputs.device_has_float64()), plain_call(Stops(None, progress=progress)):
            return solved(replicates, problems)

    def rule(replicates: Replicates, mapped: dict[str, Any]) -> Result:
        if not (shape := replicates.shape):
            return many(replicates, {(): one(mapped)})[()]
        # What is wrong with the other arguments must raise an error, and not lose every lane.
        mapped, stand_ins = fetched(mapped), jax.tree.map(_valid, one_of(mapped, shape))
        results = jax.tree.map(
            lambda a: np.tile(a, shape + (1,) * np.ndim(a)), blank(one(stand_ins))
        )
        lanes, leaves = [*np.ndindex(shape)], jax.tree.leaves(results)
        most = memory_budget() // (4 * COPIES * np.prod(np.shape((arguments | stand_ins)["X"]))) + 1
        for first in range(0, len(lanes), most):
            problems = replicates.each(
                lambda i: one(lane_of(mapped, i)), lanes[first : first + most]
            )
            for lane, result in many(replicates, problems).items():
                for whole, part in zip(leaves, jax.tree.leaves(result), strict=True):
                    whole[lane] = part
        return results

    return over_replicates(name, rule, mapped)


def shared_level(level: _inputs.Number) -> float:
    if is_traced(level):
        raise TypeError("All lanes share one level, so it cannot be traced.")
    with _inputs.x64(True):
        return float(_inputs.fraction("level", level))


def _valid(like: np.ndarray) -> np.ndarray:
    """Values that pass the checks of any argument."""
    numbers = np.arange(like.size).reshape(like.shape)
    if like.dtype.kind == "f":
        return np.asarray((numbers + 1) / (like.size + 1))
    return np.ones_like(like) if like.dtype == bool else numbers
