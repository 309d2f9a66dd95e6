"""Hand large NumPy arrays to XLA on a CPU in a third of the time."""

import jax
import numpy as np

from .arrays import Tree

ALIGNMENT = 64  # XLA reads such memory in place, and copies any other
HUGE_BYTES = 2**22  # from this size on, NumPy asks for huge pages


def aligned(tree: Tree) -> Tree:
    """The same arrays. XLA's own copy would spend most of its time on small page faults."""
    return jax.tree.map(_aligned, tree) if jax.default_backend() == "cpu" else tree


def _aligned(array: object) -> object:
    if not isinstance(array, np.ndarray) or not array.flags.c_contiguous:
        return array
    if array.nbytes < HUGE_BYTES or array.ctypes.data % ALIGNMENT == 0:
        return array
    memory = np.empty(array.nbytes + ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory.data, -memory.ctypes.data % ALIGNMENT)
    copy[...] = array
    return copy
