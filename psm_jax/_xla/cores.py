"""Independent calls on all the cores of a CPU, or on several devices, within a bound on memory."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .lanes import Result, default_device, no_mesh, plans_for_accelerator
from .process import callers_settings, host_settings

# The limit is the whole process's, so a second holder would take one thread for what to restore.
_holder = threading.Lock()

Item = TypeVar("Item")
MEMORY = 2**30  # bytes, for all the work that one call has under way
ON_AN_ACCELERATOR = 4  # it may use so many times that, and still fit in the smallest of them

_is_worker = contextvars.ContextVar("is_worker", default=False)
_failures: contextvars.ContextVar[Sequence[object]] = contextvars.ContextVar("failures", default=())
_memory_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("memory", default=None)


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


def cores() -> int:
    """The number of cores that a call may use. Of nested calls, the outermost takes them all."""
    if _is_worker.get() or default_device().platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_budget() -> int:
    """The bytes that a call may use for its working copies of the data."""
    most = MEMORY * (ON_AN_ACCELERATOR if plans_for_accelerator() else 1)
    return min(_memory_limit.get() or most, most)


@contextlib.contextmanager
def memory_limited_to(limit: int) -> Iterator[None]:
    token = _memory_limit.set(max(limit, 1))
    try:
        yield
    finally:
        _memory_limit.reset(token)


def started(work: Callable[[], object], name: str) -> threading.Thread | None:
    """A thread that does the `work`, or None if the interpreter is exiting and refuses one."""
    # It is not a daemon, since a process that exits in the middle of a call into XLA crashes.
    thread = threading.Thread(target=work, name=name, daemon=False)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so the others look here between pieces of their work."""
    if _failures.get():
        raise KeyboardInterrupt


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> list[Result]:
    """`map`, with at `most` so many items under way. XLA runs a small program on just one core."""
    workers = min(cores(), len(items), len(items) if most is None else most)
    if workers > 1:
        return map_on_devices(function, items, [default_device()] * workers)
    results = []
    for item in items:
        stop_if_abandoned()
        results.append(function(item))
    return results


def map_on_devices(
    function: Callable[[Item], Result], items: Sequence[Item], devices: Sequence[jax.Device]
) -> list[Result]:
    """`map`, with one thread for each entry of `devices`. The caller's thread is the first.

    After an error or Ctrl-C no more items are begun, and those under way are abandoned.
    """
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    places, settings = iter(range(len(items))), callers_settings()

    def work(device: jax.Device) -> None:
        _is_worker.set(True)
        _failures.set(errors)
        try:
            with settings(), jax.default_device(device), no_mesh(), host_settings():
                while not errors and (place := next(places, None)) is not None:
                    results[place] = function(items[place])
        except BaseException as error:
            errors.append(error)

    def worker(device: jax.Device) -> Callable[[], None]:
        context = contextvars.copy_context()
        return lambda: context.run(work, device)

    with one_blas_thread(len(devices) > 1):
        threads = [started(worker(device), "psm_jax") for device in devices[1:]]
        worker(devices[0])()
        for thread in filter(None, threads):
            try:
                thread.join()
            except BaseException as error:
                errors.append(error)
                thread.join()
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(items))]
