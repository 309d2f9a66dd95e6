"""BLAS wakes its threads even for a small product, and they then spin on the cores for a while."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """One limit for the whole process, which ends when the last of its holders does."""

    def __init__(self) -> None:
        self.lock, self.holders, self.modules = threading.Lock(), 0, 0
        self.libraries: list[Any] = []
        self.before: list[int] = []

    def take(self) -> None:
        if self.modules != len(sys.modules):  # only an import can have loaded another BLAS
            self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self.modules = len(sys.modules)
        self.before = [library.get_num_threads() for library in self.libraries]
        self.set([1] * len(self.before))

    def set(self, threads: list[int]) -> None:
        for library, count in zip(self.libraries, threads, strict=True):
            library.set_num_threads(count)


_limit = _Limit()


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool = True) -> Iterator[None]:
    if not is_wanted:
        yield
        return
    with _limit.lock:
        if not _limit.holders:
            _limit.take()
        _limit.holders += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.holders -= 1
            if not _limit.holders:
                _limit.set(_limit.before)
