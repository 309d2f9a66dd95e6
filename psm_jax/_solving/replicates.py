"""Rules and intervals under `vmap`: they get all the replicates at once, and give pytrees."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from .. import _inputs
from .._notices import silenced
from .._programs.float64 import in_working_dtype
from .._xla.arrays import Tree
from .._xla.cores import memory_budget, stop_if_abandoned
from .._xla.host import (
    Lane,
    Shape,
    concrete_or_traced,
    fetched,
    is_traced,
    lane_of,
    on_device,
    one_of,
)
from .._xla.process import users_dtype
from .solve import plain_call
from .stops import Stops

Found = TypeVar("Found")

Checked = TypeVar("Checked")
Result = TypeVar("Result")

COPIES = 16  # the bytes that a lane holds while it is solved, over those of its X in float32


class Replicates:
    """Where a single call would raise an error, a lane is lost, and its results are NaN."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.count = shape, math.prod(shape)
        self.is_lost = np.zeros(shape, bool)

    def lose(self, where: Bool[np.ndarray, "*#batch"], reason: Callable[[], str]) -> None:
        if not self.shape and where:
            raise ValueError(reason())
        self.is_lost |= where

    def each(
        self, function: Callable[[Lane], Found], lanes: Iterable[Lane] | None = None
    ) -> dict[Lane, Found]:
        """The `function` of each of those lanes, or of all, that is not lost and does not fail."""
        found = {}
        for lane in np.ndindex(self.shape) if lanes is None else lanes:
            stop_if_abandoned()
            try:
                if not self.is_lost[lane]:
                    found[lane] = function(lane)
            except ValueError:
                if not self.shape:
                    raise
                self.is_lost[lane] = True
        return found

    def finished(self, tree: Tree) -> Tree:
        """Results with the axes of the batch, as a `vmap` returns them."""

        def masked(leaf: np.ndarray) -> np.ndarray:
            if leaf.dtype.kind != "f":
                return leaf
            is_lost = self.is_lost.reshape(self.shape + (1,) * (leaf.ndim - len(self.shape)))
            return np.where(is_lost, np.nan, leaf).astype(users_dtype())

        return on_device(jax.tree.map(masked, tree)) if self.shape else tree


def over_replicates(name: str, rule: Callable[..., Tree], *given: object) -> Tree:
    """`rule(replicates, *given)`, whose arrays get the axes of the `vmap`s around the call."""

    def on_host(shape: Shape, *operands: object) -> Tree:
        replicates = Replicates(shape)
        with silenced(bool(shape)), jax.core.eval_context():
            found = rule(replicates, *map(functools.partial(_in_lanes, shape), operands, given))
        return replicates.finished(found)

    return concrete_or_traced(on_host, lambda *_: _refuse(name), *given)


def _in_lanes(shape: Shape, operand: Any, given: Any) -> Any:
    """A path has its own digits, and keeps what it has prepared if that was for these lanes."""
    if not hasattr(given, "_history"):
        return in_working_dtype(operand)
    is_same = getattr(given._prepared, "shape", None) == shape
    prepared = given._prepared if is_same else None
    return operand._spread_over(shape)._keeping(_prepared=prepared) if shape else given


def require_concrete(name: str, *operands: object) -> None:
    """Refuse a `jit` or a derivative, before any time is spent on tracing."""
    if is_traced(operands):
        traced = [leaf for leaf in jax.tree.leaves(operands) if is_traced(leaf)]
        concrete_or_traced(lambda *_: (), lambda *_: _refuse(name), traced)


def _refuse(name: str) -> NoReturn:
    raise TypeError(
        f"{name} is driven from the host, so the data cannot be traced by jit, grad or shard_map, "
        "or be sharded. Remove the jit: jax.vmap alone compiles what it needs. For several "
        "devices, use psm_jax.map_replicates with a mesh."
    )


class Mappable(eqx.Module):
    """A result. Under `vmap` each of its arrays gets the axes of the batch."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    @property
    def _batch_shape(self) -> Shape:
        raise NotImplementedError

    def _as_one(self) -> Self:
        """From NumPy arrays with no axes of a batch, what a single call returns."""
        raise NotImplementedError

    def __getitem__(self, lanes: Any) -> Self:
        """Some lanes of a batch. One lane is what a single call returns."""
        shape, lanes = self._batch_shape, fetched(lanes)
        if not shape:
            raise TypeError(f"Only a batched {type(self).__name__} can be indexed.")
        index = lanes if isinstance(lanes, tuple) else (lanes,)

        def taken(part: Any) -> Any:
            if not isinstance(part, np.ndarray | jax.Array):  # a path can index itself
                return part[lanes]
            return fetched(part)[*index, *[slice(None)] * (part.ndim - len(shape))]

        some = jax.tree.map(taken, self, is_leaf=lambda part: hasattr(part, "_history"))
        return some if some._batch_shape or is_traced(some) else some._as_one()

    def _summary(self) -> str | None:
        """A few words in place of the results, unless they are those of a single call."""
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(np.isscalar(a) or hasattr(a, "ndim") for a in leaves):
            return f"{type(self).__name__}(traced)"
        shape = self._batch_shape
        return f"{type(self).__name__}(batch of {shape})" if shape else None

    def _require_one(self) -> None:
        if summary := self._summary():
            raise ValueError(f"{summary} cannot be shown. After the vmap, take a lane with [i].")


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
