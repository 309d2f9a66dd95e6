"""Many problems in one pytree. Each is built when it is needed, so shared data are held once."""

from typing import Generic, Protocol, TypeVar

import jax
from jaxtyping import Array, Int

from ..._xla.arrays import Tree
from ..._xla.struct import Struct

One = TypeVar("One", covariant=True)
LaneIndex = Int[Array, " axes"]  # a lane's place on each of the axes; empty for a single problem


class Lanes(Protocol[One]):
    """A single problem, the columns of an inverse, or a `Stack` of either."""

    def lane(self, index: LaneIndex) -> One: ...


class Stack(Struct, Generic[One]):
    """Several `Lanes` along one more axis. A leaf that they share has the length 1 there."""

    stacked: Lanes[One]

    def lane(self, index: LaneIndex) -> One:
        return member(self.stacked, index[0]).lane(index[1:])


def member(stacked: Tree, place: Int[Array, ""]) -> Tree:
    """One member of a stack. Under `vmap` a shared leaf stays unmapped."""

    def taken(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf[0]
        return jax.lax.dynamic_index_in_dim(leaf, place, 0, False, allow_negative_indices=False)

    return jax.tree.map(taken, stacked)
