"""`python -m psm_jax check`: is the package right, and how fast is it, on this device?

Each row is measured in new processes, which share one cache of programs. The parent does not start
JAX, since a device may serve only one process at a time.
"""

import functools
import importlib
import itertools
import multiprocessing
import os
import platform
import statistics
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._notices import silenced
from .._programs import Program, compiles, hot, share_on_host
from .._xla.lanes import Result
from .._xla.process import device_has_float64, has_started, solving_in
from . import cases
from .cases import CASES, JIT, MAIN, SINGLE, VMAP, Answer, Case

TOLERANCE = {"float32": 1e-3, "float64": 1e-8}
REPEATS = 3
MAX_WORKERS = 16  # each takes a gigabyte or two, also of an accelerator's memory

COLUMNS = (
    *("Model", "Dtype", "First process", "Second process", "Single", "Pivot", VMAP, JIT),
    *("On the host", "Error", "Verdict"),
)


class Machine(NamedTuple):
    platforms: list[str]  # the default one, and the CPU beside it
    dtypes: list[str]
    workers: int
    description: str


def _machine() -> Machine:
    devices, cores = jax.local_devices()[:1], os.cpu_count() or 1
    if devices[0].platform != "cpu" and "cpu" in (jax.config.values["jax_platforms"] or "cpu"):
        devices.append(jax.local_devices(backend="cpu")[0])
    kinds, platforms = zip(*((each.device_kind, each.platform) for each in devices), strict=True)
    return Machine(
        list(platforms),
        ["float32", "float64"][: 1 + device_has_float64()],
        1 if platforms[0] == "tpu" else min(cores, MAX_WORKERS),
        f"Times on: {' / '.join(kinds)}. JAX {jax.__version__}, "
        f"Python {platform.python_version()}, {platform.machine()} with {cores} cores.",
    )


class Row(NamedTuple):
    module: str  # it has the `CASES`, which another process can then find
    name: str
    dtype: str
    replicates: int


class Measured(NamedTuple):
    """Of one row on one device. Times are in seconds, for each way of calling it."""

    first: dict[str, float]
    warm: dict[str, float]
    on_host: float
    error: float
    compiled: int  # programs that were not loaded

    def cells(self) -> list[str]:
        warm = (self.warm.get(way) for way in (SINGLE, "pivot", VMAP, JIT))
        return [*map(_duration, warm), f"{self.on_host:.0%}"]

    def waits(self) -> str:
        return ", ".join(f"{seconds:.1f} s" for seconds in self.first.values())


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{1e6 * seconds:.0f} µs" if seconds < 1e-3 else f"{1e3 * seconds:,.1f} ms"


def _case(module: str, name: str) -> Case:
    return importlib.import_module(module).CASES[name]


@Program
@hot
def _jitted(*stacked: Array, module: str, name: str) -> Answer:
    """A user's `jit(vmap(...))`, but one that the second process need not trace again."""
    return jax.vmap(_case(module, name).solve)(*stacked)


def _timed(call: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _measured(row: Row, backend: str, repeats: int) -> Measured:
    before = compiles()
    case, device = _case(row.module, row.name), jax.local_devices(backend=backend)[0]
    ways = [way for way in case.ways if way != JIT or backend == jax.default_backend()]
    lanes = case.replicates(row.replicates if VMAP in ways else 1, row.dtype)
    first, warm, errors, on_host = {}, {}, list[float](), np.nan
    # A path that ends early fails its row, and so need not warn.
    with jax.default_device(device), solving_in(row.dtype), silenced(True):
        stacked = jax.device_put([np.stack(arrays) for arrays in zip(*lanes, strict=True)], device)
        calls: dict[str, Callable[[], Any]] = {
            SINGLE: functools.partial(case.solve, *lanes[0]),
            VMAP: functools.partial(jax.vmap(case.solve), *stacked),
            JIT: functools.partial(_jitted, *stacked, module=row.module, name=row.name),
        }
        for way in ways:
            first[way], answer = _timed(calls[way])
            found, pivots = jax.device_get(answer)
            each = [found] if way == SINGLE else zip(*found, strict=True)
            errors += map(case.judged, lanes, each)
            if repeats:
                warm[way] = statistics.median(_timed(calls[way])[0] for _ in range(repeats))
                if way == SINGLE:
                    warm["pivot"] = warm[way] / max(int(pivots), 1)
        if repeats:
            on_host = share_on_host(calls[VMAP if VMAP in ways else SINGLE])
    return Measured(first, warm, on_host, float(np.max(errors)), compiles() - before)


def _print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _is_right(row: Row, stored: list[Future[Measured]], machine: Machine, cache: str) -> bool:
    """Time the row in a second process, while nothing else runs, and print it."""
    try:
        firsts = [each.result() for each in stored]
        calls = (functools.partial(_measured, row, each, REPEATS) for each in machine.platforms)
        seconds = [in_new_process(cache, call) for call in calls]
    except Exception as error:  # the other rows are still worth having
        traceback.print_exc()
        reason = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
        _print_row(row.name, row.dtype, *["-"] * (len(COLUMNS) - 3), f"FAULT: {reason[:200]}")
        return False
    worst = np.max([each.error for each in firsts + seconds])
    verdict = "ok" if worst <= TOLERANCE[row.dtype] else "FAULT"
    if compiled := sum(each.compiled for each in seconds):
        verdict = f"FAULT: {compiled} programs were not loaded from the disk"
    waits = (" / ".join(each.waits() for each in runs) for runs in (firsts, seconds))
    times = map(" / ".join, zip(*(each.cells() for each in seconds), strict=True))
    _print_row(row.name, row.dtype, *waits, *times, f"{worst:.0e}", verdict)
    return verdict == "ok"


def report(
    module: str, waves: Sequence[Sequence[str]], dtypes: Sequence[str], replicates: int
) -> int:
    """The exit status. Each wave of that module's cases is compiled side by side, then timed."""
    verdicts = []
    with tempfile.TemporaryDirectory(prefix="psm_jax-check-") as cache:
        machine = in_new_process(cache, _machine)
        print(machine.description)
        if holds_a_tpu():
            print("This process holds the TPU, so loading programs in a new one is NOT checked.")
        print(f"Each process makes a single call, and then batches of {replicates:,} replicates.")
        print(
            "A pivot's time includes its share of the call. Errors are relative, by weak duality.\n"
        )
        _print_row(*COLUMNS)
        print("|" + "---|" * len(COLUMNS), flush=True)
        for names in waves:
            pairs = itertools.product(names, dtypes or machine.dtypes)
            rows = [Row(module, name, dtype, replicates) for name, dtype in pairs]
            tasks = itertools.product(rows, machine.platforms)
            calls = (functools.partial(_measured, *task, repeats=0) for task in tasks)
            stored = iter(side_by_side(cache, calls, machine.workers))
            for row in rows:
                own = [next(stored) for _ in machine.platforms]
                verdicts.append(_is_right(row, own, machine, cache))
    print(f"\n{verdicts.count(False)} faults in {len(verdicts)} rows.")
    return int(not all(verdicts))


def main(models: Sequence[str], dtypes: Sequence[str], replicates: int) -> int:
    """By default, every model in every dtype that the device has. The main job comes first."""
    models = models or list(CASES)
    first = MAIN if MAIN[0] in models else ()
    return report(
        cases.__name__, [first, [m for m in models if m not in first]], dtypes, replicates
    )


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
