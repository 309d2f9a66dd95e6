"""Calls in new processes, which share one cache of programs and leave the device's memory free.

The parent does not start JAX, since a device may serve only one process at a time.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import TypeVar

import jax

from .._xla.process import has_started

Result = TypeVar("Result")


def holds_a_tpu() -> bool:
    """As a notebook may. No other process can then use it, so calls are made in this one."""
    return has_started() and jax.default_backend() == "tpu"


def in_new_process(cache: str, call: Callable[[], Result]) -> Result:
    """An error there is raised here, with its traceback, and so is a crash."""
    if holds_a_tpu():
        return call()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _set_up, (cache,)) as process:
        return process.submit(call).result()


def side_by_side(
    cache: str, calls: Iterable[Callable[[], Result]], workers: int
) -> list[Future[Result]]:
    """Each call `in_new_process`, so many at a time. All have ended when this returns."""
    threads = ThreadPoolExecutor(workers)
    try:
        futures = [threads.submit(in_new_process, cache, call) for call in calls]
        threads.shutdown()
    finally:
        threads.shutdown(cancel_futures=True)  # after Ctrl-C
    return futures


def _set_up(cache: str) -> None:
    os.environ.update(PSM_JAX_CACHE_DIR=cache, XLA_PYTHON_CLIENT_PREALLOCATE="false")
