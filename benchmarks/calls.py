"""Time whole calls in new processes, and beside another commit or another Python and its JAX.

    python -m benchmarks.calls [name ...] [--commit REVISION] [--python PATH] [--rounds 5]

The first call has an empty cache, and the second process has the cache that the first one filled.
Warm calls of the two versions take turns, and the median is reported. Imports are not timed.
"""

import argparse
import contextlib
import json
import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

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


def measured(name: str, sources: list[Version], rounds: int) -> None:
    work = WORKLOADS[name]
    with contextlib.ExitStack() as stack:
        caches = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in sources]

        def started() -> list[subprocess.Popen]:
            servers = [serving(*pair, work.schedule) for pair in zip(sources, caches, strict=True)]
            servers = list(map(stack.enter_context, servers))
            for server in servers:
                ask(server, "ready")
                if work.after:
                    ask(server, work.after)
            return servers

        servers = started()
        first, found, notes = zip(*(ask(server, name) for server in servers), strict=True)
        turns = [[ask(server, name)[0] for server in servers]]
        second = None
        if max(turns[0]) < SLOW:
            turns += [[ask(server, name)[0] for server in servers] for _ in range(rounds - 1)]
            second = None if work.after else [ask(server, name)[0] for server in started()]
    warm = [statistics.median(column) for column in zip(*turns, strict=True)]

    def cell(seconds: list[float] | None) -> str:
        if seconds is None:
            return "-"
        ours, *others = seconds
        return duration(ours) + "".join(f" ({duration(s)}, {s / ours:.1f}×)" for s in others)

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
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"unknown names: {sorted(unknown)}")
    configure()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        sources = [(sys.executable, ROOT)]
        if args.commit:
            archive = subprocess.check_output(["git", "archive", args.commit, "psm_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        if args.commit or args.python:
            sources.append(
                (args.python or sys.executable, pathlib.Path(folder if args.commit else ROOT))
            )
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
            else:
                measured(name, sources, args.rounds)


if __name__ == "__main__":
    main()
