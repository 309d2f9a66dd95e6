"""BLAS wakes its threads even for a small product, and they then spin on the cores for a while."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so a second holder would take one thread for what to restore.
_holder = threading.Lock()


@functools.lru_cache(1)
def _controller(modules: int) -> ThreadpoolController:
    """Only an import can have loaded another BLAS."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool = True) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if is_wanted and _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            stack.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        yield
