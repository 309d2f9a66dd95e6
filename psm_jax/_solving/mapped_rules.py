"""Rules and intervals under `vmap`. They get all the replicates at once, or the only one."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from .._warnings import silenced
from .._xla.arrays import Tree
from .._xla.batched import Lane
from .._xla.cores import stop_if_abandoned
from .._xla.float64 import in_working_dtype
from .._xla.host import is_traced, on_device
from .._xla.precision import users_dtype
from .._xla.transforms import Shape, concrete_or_traced

Found = TypeVar("Found")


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
