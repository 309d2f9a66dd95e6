"""Concrete trees whose leaves begin with the axes of a batch, of length 1 where they are shared.

A CPU's arrays are seen as NumPy's, which costs nothing. An accelerator's stay where they are.
"""

import math

import jax
import numpy as np
from jaxtyping import Array, Int, Shaped

from .arrays import Tree
from .host import fetched, is_on_device, is_traced
from .lanes import default_device, plans_for_accelerator
from .transforms import Shape

Lane = tuple[int, ...]  # a place on each of the axes


def resident(tree: Tree) -> Tree:
    """Where the programs that the host calls can take it."""
    if not plans_for_accelerator():
        return fetched(tree)

    def moved(leaf: Array) -> Array:
        is_elsewhere = is_on_device(leaf) and not is_traced(leaf) and leaf.devices() != {device}
        return jax.device_put(leaf, device) if is_elsewhere else leaf

    device = default_device()
    return jax.tree.map(moved, tree)


def indices_of(shape: Shape) -> Int[np.ndarray, "lanes axes"]:
    return np.indices(shape, np.int32).reshape(len(shape), math.prod(shape)).T


def is_shared(array: Shaped[Array, "..."], axes: int) -> bool:
    pairs = zip(array.shape[:axes], getattr(array, "strides", (1,) * axes), strict=False)
    return all(length == 1 or (length and not stride) for length, stride in pairs)


def lane_of(tree: Tree, lane: Lane) -> Tree:
    def taken(array: Array) -> Array:
        return array[(*(i % n for i, n in zip(lane, array.shape, strict=False)), ...)]

    return jax.tree.map(taken, tree) if lane else tree


def lanes_of(tree: Tree, shape: Shape, numbers: range) -> Tree:
    """A run of lanes, counted over all the axes, along one axis."""

    def taken(array: Array) -> Array:
        if is_shared(array, len(shape)):
            return array[(0,) * len(shape) + (None,)]
        if len(shape) == 1:
            return array[numbers.start : numbers.stop]
        return array[tuple((indices_of(shape)[numbers] % array.shape[: len(shape)]).T)]

    return jax.tree.map(taken, tree)


def spread_over(tree: Tree, shape: Shape) -> Tree:
    """On the host, with every axis of the batch at its full length."""
    return jax.tree.map(lambda a: np.broadcast_to(a, shape + a.shape[len(shape) :]), fetched(tree))


def one_of(tree: Tree, shape: Shape) -> Tree:
    """Zeros that have the shapes of one lane, and take no memory."""
    return jax.tree.map(lambda a: np.broadcast_to(a.dtype.type(), a.shape[len(shape) :]), tree)


def stacked(trees: list[Tree]) -> tuple[Tree, Shape]:
    """Trees on the host as a batch, and its shape. One tree is left as it is."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        return arrays[0][None] if all(a is arrays[0] for a in arrays) else np.stack(arrays)

    assert not is_on_device(trees)
    return (trees[0], ()) if len(trees) == 1 else (jax.tree.map(stack, *trees), (len(trees),))
