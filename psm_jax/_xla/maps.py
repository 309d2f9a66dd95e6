"""Keep a process that meets many shapes below Linux's limit on memory maps.

Each compiled CPU kernel holds a few maps, so each new shape takes about 600 of the usual
65,530. At the limit the process crashes, and JAX's own caches are too large to prevent that.
"""

import functools
import pathlib
from collections.abc import Hashable

import jax

CROWDED = 0.7


@functools.cache
def make_room(signature: Hashable) -> None:
    """Before a program of a new `signature` is compiled, drop the old ones if need be."""
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return
    if used > CROWDED * limit:
        jax.clear_caches()
        make_room.cache_clear()
