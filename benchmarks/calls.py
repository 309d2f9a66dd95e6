"""Time whole calls in new processes, and beside another commit or another Python and its JAX.

    python -m benchmarks.calls [name ...] [--commit REVISION] [--python PATH] [--rounds 5] [--warm]

The first call has an empty cache, and the second process has the cache that the first one filled.
Warm calls of the versions take turns, and the median is reported. Imports are not timed.
`--warm` times only those, in one process for each version, which is much quicker.
"""

import argparse
import contextlib
import functools
import json
import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import numpy as np

from . import reference
from .timing import configure, describe_machine, duration, header, row
from .workloads import WORKLOADS

ROOT = pathlib.Path(__file__).resolve().parents[1]
SLOW = 5  # seconds, beyond which a call is timed warm only once, and in no second process
PAUSE = 0.15  # seconds, in which the other version's idle BLAS threads stop spinning

Version = tuple[str, pathlib.Path]  # a Python, and the folder that holds the package


@contextlib.contextmanager
def serving(version: Version, cache: str, schedule: str) -> Iterator[subprocess.Popen]:
    python, source = version
    settings = {"PYTHONPATH": str(source), "PSM_JAX_CACHE_DIR": cache, "PSM_JAX_SCHEDULE": schedule}
    command = [python, str(ROOT / "benchmarks" / "workloads.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | settings, text=True, **pipes) as server:
        yield server
        server.communicate()


def ask(server: subprocess.Popen, name: str) -> tuple[float, list[float], str]:
    """The seconds of one call, the numbers that it found, and a note on its work."""
    time.sleep(PAUSE)
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


@contextlib.contextmanager
def versions_serving(sources: list[Version]) -> Iterator[Callable[..., list[subprocess.Popen]]]:
    """What starts a process for each version. Those of one version share a cache."""
    with contextlib.ExitStack() as stack:
        caches = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in sources]

        def started(schedule: str) -> list[subprocess.Popen]:
            pairs = zip(sources, caches, strict=True)
            servers = [stack.enter_context(serving(*pair, schedule)) for pair in pairs]
            for server in servers:
                ask(server, "ready")
            return servers

        yield started


def measured(name: str, started: Callable, rounds: int, only_warm: bool) -> None:
    work = WORKLOADS[name]
    servers, second = started(work.schedule), None
    for server in servers if work.after else []:
        ask(server, work.after)
    first, found, notes = zip(*(ask(server, name) for server in servers), strict=True)
    turns = [[ask(server, name)[0] for server in servers]]
    if max(turns[0]) < SLOW:
        turns += [[ask(server, name)[0] for server in servers] for _ in range(rounds - 1)]
        if not (only_warm or work.after):
            second = [ask(server, name)[0] for server in started(work.schedule)]
    first = None if only_warm else first
    warm = [statistics.median(column) for column in zip(*turns, strict=True)]

    def cell(seconds: list[float] | None) -> str:
        if seconds is None:
            return "-"
        ours, *others = seconds
        return duration(ours) + "".join(f" ({duration(s)}, {s / ours:.2f}×)" for s in others)

    agrees = [
        "yes" if np.allclose(found[0], other, rtol=1e-8, atol=0) else "**no**"
        for other in found[1:]
    ]
    row(work.title, notes[0], *map(cell, (first, second, warm)), *agrees)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--commit", help="its time, and that over ours, are shown in brackets")
    parser.add_argument("--python", help="likewise that of another environment's Python")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--warm", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"unknown names: {sorted(unknown)}")
    configure()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        sources = [(sys.executable, ROOT)]
        if args.commit:
            archive = subprocess.check_output(["git", "archive", args.commit, "psm_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            sources.append((sys.executable, pathlib.Path(folder)))
        if args.python:
            sources.append((args.python, ROOT))
        kept = functools.cache(stack.enter_context(versions_serving(sources)))
        columns = (
            "Pivots",
            "First call",
            "Second process",
            "Warm",
            *["Same answer"] * (len(sources) - 1),
        )
        header("Whole calls", "Work", *columns)
        for name in args.names or WORKLOADS:
            if WORKLOADS[name].needs_shared and not reference.SHARED.is_dir():
                print(f"{name} is skipped: ../shared/data is not here.")
                continue
            with versions_serving(sources) as new:
                measured(name, kept if args.warm else new, args.rounds, args.warm)


if __name__ == "__main__":
    main()
