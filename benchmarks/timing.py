"""Measuring, and printing what was measured."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float  # the median of the warm calls
    first: float
    result: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _warm(call: Callable[[], Any], repeats: int) -> float:
    time.sleep(0.2)  # the threads of a BLAS that ran before are still spinning
    return statistics.median(once(call)[0] for _ in range(repeats))


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    first, result = once(call)
    return Timing(_warm(call, repeats), first, result)


def in_turns(*calls: tuple[Callable[[], Any], int], rounds: int = 5) -> list[float]:
    """The median time of each (call, repeats). They take turns, so a slow minute slows all."""
    for call, _ in calls:
        once(call)
    times = [[_warm(*call) for call in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def in_fresh_process(module: str, expression: str) -> list[float]:
    """For first calls and peak memory, which only a new process without a cache shows."""
    code = f"from {__name__} import *; from {module} import *; configure(); print(*{expression})"
    output = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"PSM_JAX_CACHE_DIR": ""},
    )
    return [float(word) for word in output.stdout.splitlines()[-1].split()]


def peak_bytes() -> float:
    """Of the device if it reports them, else of the whole process."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    if sys.platform == "linux":  # unlike ru_maxrss, this is not inherited from the parent
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def configure() -> None:
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")


def describe_machine() -> None:
    dtype = jax.numpy.zeros(()).dtype
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"NumPy {np.__version__}, {dtype}"
    )


def chosen_sections(
    description: str, sections: Sequence[Callable], **counts: int
) -> tuple[list[Callable], argparse.Namespace]:
    """Those named on the command line, once the machine is set up and described."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(by_name)}; by default all")
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(by_name):
        parser.error(f"unknown sections: {sorted(unknown)}")
    configure()
    describe_machine()
    return [by_name[name] for name in args.sections or by_name], args


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.0f} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))
