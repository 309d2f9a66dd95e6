"""`python -m psm_jax check`: is the package right, and how fast is it, on this device?"""

import functools
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._notices import PathWarning
from .._programs import share_on_host
from .._xla.lanes import Result, default_device
from .._xla.process import has_started, solving_in
from .cases import CASES, STUDIED, Case, Data, study_error, tuned
from .processes import Report, default_dtypes, in_new_process, temporary_cache

TOLERANCE = {"float32": 1e-3, "float64": 1e-8}
REPEATS = 3
COLUMNS = (
    *("Model", "Dtype", "First process", "Second process", "Pivot", "vmap", "On the host"),
    *("jit(vmap) compile", "jit(vmap)", "Error", "Verdict"),
)


class Measured(NamedTuple):
    pivot: float
    batch: float
    on_host: float
    jit_compile: float
    jit_batch: float
    error: float

    def times(self) -> list[str]:
        return [
            f"{1e6 * self.pivot:.0f} µs",
            f"{1e3 * self.batch:.0f} ms",
            f"{self.on_host:.0%}",
            f"{self.jit_compile:.1f} s",
            f"{1e3 * self.jit_batch:.0f} ms",
        ]


def _timed(call: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _warm(call: Callable[[], Result]) -> tuple[float, Result]:
    runs = [_timed(call) for _ in range(1 + REPEATS)][1:]
    return statistics.median(seconds for seconds, _ in runs), jax.device_get(runs[-1][1])


def _measured(case: Case, lanes: list[Data], dtype: str, device: jax.Device) -> Measured:
    with jax.default_device(device), solving_in(dtype):
        seconds, single = _warm(lambda: case.solve(*lanes[0]))
        stacked = jax.device_put([np.stack(arrays) for arrays in zip(*lanes, strict=True)], device)
        batch_seconds, batch = _warm(lambda: jax.vmap(case.solve)(*stacked))
        on_host = share_on_host(lambda: jax.vmap(case.solve)(*stacked))
        compile_time, program = _timed(
            lambda: jax.jit(jax.vmap(case.solve)).lower(*stacked).compile()
        )
        jit_seconds, jitted = _warm(lambda: program(*stacked))
    errors = [case.worst_error(lanes, answers.x, answers.u) for answers in (batch, jitted)]
    error = float(np.max([*errors, case.worst_error(lanes[:1], [single.x], [single.u])]))
    pivot = seconds / max(int(single.pivots), 1)
    return Measured(pivot, batch_seconds, on_host, compile_time, jit_seconds, error)


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _checked(
    name: str, dtype: str, replicates: int, devices: list[jax.Device], reports: list[Report]
) -> bool:
    case = CASES[name]
    try:
        lanes = case.replicates(replicates, dtype)
        runs = [_measured(case, lanes, dtype, device) for device in devices]
        firsts = [report[name, dtype] for report in reports if (name, dtype) in report]
        if [each.platform for each in firsts] != [jax.default_backend()] * len(reports):
            raise RuntimeError("It failed in a new process, or ran on another device there.")
    except Exception as error:  # the other rows are still worth having
        return _fault(name, dtype, error)
    finally:
        jax.clear_caches()  # or so many programs would use up the process's memory maps
    worst = np.max([each.error for each in [*firsts, *runs]])  # type: ignore[attr-defined]
    verdict = "ok" if worst <= TOLERANCE[dtype] else "FAULT"
    if firsts and firsts[-1].compiled:
        verdict = f"FAULT: {firsts[-1].compiled} programs were not loaded from the disk"
    waits = [f"{each.single:.1f} s, {each.batch:.1f} s" for each in firsts] or ["-", "-"]
    times = map(" / ".join, zip(*(run.times() for run in runs), strict=True))
    _row(name, dtype, *waits, *times, f"{worst:.0e}", verdict)
    return verdict == "ok"


def _studied(dtype: str, replicates: int, devices: list[jax.Device]) -> bool:
    """In each replicate, a path, the λ that the BIC chooses, and a refit."""
    lanes, cells = CASES[STUDIED].replicates(replicates, dtype), []
    stacked = [np.stack(arrays) for arrays in zip(*lanes, strict=True)]
    try:
        for device in devices:
            with jax.default_device(device), solving_in(dtype):
                study = functools.partial(jax.vmap(tuned), *jax.device_put(stacked, device))
                seconds, found = _warm(study)
                errors = map(study_error, *(np.asarray(a, float) for a in (*stacked, *found)))
                cells.append((seconds, share_on_host(study), np.max(list(errors))))
    except Exception as error:
        return _fault("tuned study", dtype, error)
    times, shares, worst = np.array(cells).T
    verdict = "ok" if worst.max() <= TOLERANCE[dtype] else "FAULT"
    batch = " / ".join(f"{1e3 * each:.0f} ms" for each in times)
    on_host = " / ".join(f"{share:.0%}" for share in shares)
    _row("tuned study", dtype, *"---", batch, on_host, *"--", f"{worst.max():.0e}", verdict)
    return verdict == "ok"


def _fault(name: str, dtype: str, error: Exception) -> bool:
    reason = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
    _row(name, dtype, *["-"] * (len(COLUMNS) - 3), f"FAULT: {reason[:200]}")
    return False


def main(models: Sequence[str], dtypes: Sequence[str], replicates: int) -> int:
    """The exit status. By default, every model in every dtype that the device has."""
    models = models or list(CASES)
    with temporary_cache():
        reports: list[Report] = []
        if has_started() and jax.default_backend() == "tpu":
            print("This process holds the TPU, so loading programs in a new one is NOT checked.")
        else:
            print("Compiling in one new process, and loading in another ...", flush=True)
            reports = [in_new_process(models, dtypes, replicates) for _ in range(2)]
        return _table(models, dtypes or default_dtypes(), replicates, reports)


def _table(
    models: Sequence[str], dtypes: Sequence[str], replicates: int, reports: list[Report]
) -> int:
    devices = [default_device()]
    if devices[0].platform != "cpu" and "cpu" in (jax.config.values["jax_platforms"] or "cpu"):
        devices.append(jax.local_devices(backend="cpu")[0])
    kinds = " / ".join(device.device_kind for device in devices)
    print(f"Times on: {kinds}. JAX {jax.__version__}, Python {platform.python_version()}, ", end="")
    print(f"{platform.machine()} with {os.cpu_count()} cores.")
    print(
        f"A process's first calls are a single one, and then a vmap of {replicates:,} replicates."
    )
    print("A pivot's time includes its share of the call. Errors are relative, by weak duality.\n")
    _row(*COLUMNS)
    print("|" + "---|" * len(COLUMNS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PathWarning)  # a path that ends early fails its row
        rows = [
            _checked(m, dtype, replicates, devices, reports) for m in models for dtype in dtypes
        ]
        rows += [_studied(dtype, replicates, devices) for dtype in dtypes if STUDIED in models]
    print(f"\n{rows.count(False)} faults in {len(rows)} rows.")
    return int(not all(rows))
