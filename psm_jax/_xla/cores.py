"""Independent calls on all the cores of a CPU. XLA runs a small program on just one."""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .lanes import Result, default_device
from .meshes import no_mesh
from .precision import working_dtype, x64

Item = TypeVar("Item")
_is_worker = contextvars.ContextVar("is_worker", default=False)


def cores() -> int:
    """Those that a call may use. Of nested calls, the outermost takes them all."""
    if _is_worker.get() or default_device().platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_cores(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    most: int | None = None,
    abandon: Callable[[], object] = lambda: None,
) -> list[Result]:
    """With at `most` so many at once. After an error or Ctrl-C, `abandon` should end the others."""
    workers = min(cores(), len(items), len(items) if most is None else most)
    if workers <= 1:
        return list(map(function, items))
    device, is_float64 = default_device(), working_dtype() == "float64"

    def work(item: Item) -> Result:
        _is_worker.set(True)
        with x64(is_float64), jax.default_device(device), no_mesh():  # each thread has its own
            return function(item)

    with ThreadPoolExecutor(workers, "psm_jax") as pool:
        try:
            jobs = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
            return [job.result() for job in jobs]
        except BaseException:
            abandon()
            pool.shutdown(cancel_futures=True)
            raise
