"""Run the cases on the default device and on the CPU, and print one table."""

import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._solving.messages import PathWarning
from .._xla.lanes import default_device
from .._xla.precision import device_has_float64, x64
from .cases import CASES, Case, Data

TOLERANCE = {"float32": 1e-3, "float64": 1e-8}
REPEATS = 3


class Measured(NamedTuple):
    first_call: float
    pivot: float
    batch_compile: float
    batch: float
    single_error: float
    batch_error: float

    def times(self) -> list[str]:
        return [
            f"{self.first_call:.1f} s",
            f"{1e6 * self.pivot:.0f} µs",
            f"{self.batch_compile:.1f} s",
            f"{1e3 * self.batch:.0f} ms",
        ]


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _warm(call: Callable[[], Any]) -> tuple[float, Any]:
    runs = [_timed(call) for _ in range(REPEATS)]
    return statistics.median(seconds for seconds, _ in runs), jax.device_get(runs[-1][1])


def _measured(case: Case, lanes: list[Data], dtype: str, device: Any) -> Measured:
    def error(data: Data, *answer: np.ndarray) -> float:
        return case.error(*(np.asarray(a, np.float64) for a in (*data, *answer)))

    with jax.default_device(device), x64(dtype == "float64"):
        first_call = _timed(lambda: case.solve(*lanes[0]))[0]
        seconds, single = _warm(lambda: case.solve(*lanes[0]))
        stacked = jax.device_put([np.stack(arrays) for arrays in zip(*lanes, strict=True)], device)
        compile_time, program = _timed(
            lambda: jax.jit(jax.vmap(case.solve)).lower(*stacked).compile()
        )
        batch_seconds, batch = _warm(lambda: program(*stacked))
    errors = error(lanes[0], single.x, single.u), np.max(list(map(error, lanes, batch.x, batch.u)))
    pivot = seconds / max(int(single.pivots), 1)
    return Measured(first_call, pivot, compile_time, batch_seconds, *errors)


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _checked(name: str, dtype: str, replicates: int, devices: list[Any]) -> bool:
    case, rng = CASES[name], np.random.default_rng(0)
    lanes = [tuple(a.astype(dtype) for a in case.draw(rng)) for _ in range(replicates)]
    try:
        runs = [_measured(case, lanes, dtype, device) for device in devices]
    except Exception as error:  # the other rows are still worth having
        reason = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
        _row(name, dtype, *["-"] * 6, f"FAULT: {reason[:200]}")
        return False
    finally:
        jax.clear_caches()  # or so many programs would use up the process's memory maps
    errors = np.max([(run.single_error, run.batch_error) for run in runs], axis=0)
    is_right = bool(np.all(errors <= TOLERANCE[dtype]))
    times = map(" / ".join, zip(*(run.times() for run in runs), strict=True))
    _row(name, dtype, *times, *(f"{e:.0e}" for e in errors), "ok" if is_right else "FAULT")
    return is_right


def main(models: Sequence[str], dtypes: Sequence[str], replicates: int) -> int:
    """The exit status. By default, every model in every dtype that the device has."""
    dtypes = dtypes or ["float32", "float64"][: 1 + device_has_float64()]
    devices = [default_device()]
    if devices[0].platform != "cpu" and "cpu" in (jax.config.values["jax_platforms"] or "cpu"):
        devices.append(jax.local_devices(backend="cpu")[0])
    kinds = " / ".join(device.device_kind for device in devices)
    print(f"Times on: {kinds}. JAX {jax.__version__}, Python {platform.python_version()}, ", end="")
    print(f"{platform.machine()} with {os.cpu_count()} cores.")
    print("A pivot's time includes its share of the call. Errors are relative, by weak duality.\n")
    batch = f"{replicates:,} replicates"
    _row(
        "Model",
        "Dtype",
        "First call",
        "Pivot",
        "Batch compile",
        batch,
        "Error",
        "In batch",
        "Verdict",
    )
    print("|" + "---|" * 9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PathWarning)  # a path that ends early fails its row
        rows = [
            _checked(m, dtype, replicates, devices) for m in models or CASES for dtype in dtypes
        ]
    print(f"\n{rows.count(False)} faults in {len(rows)} rows.")
    return int(not all(rows))
