"""The wait for a first answer, and the price of padding, beside release 0.1.0.

    python -m benchmarks.waiting [section ...] [--rounds 3]

It needs a git checkout, from which it takes that release. Caches go into a temporary folder.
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

import numpy as np

from .timing import configure, describe_machine, duration, header, row

RELEASE = "94be09b"
ROOT = pathlib.Path(__file__).resolve().parents[1]
WORK = {
    "sitting": "The sitting",
    "dantzig": "Dantzig, 100 × 250",
    "quantile": "Median regression, 100 × 250",
    "clime": "CLIME, 400 × 50",
    "linprog": "`linprog`, 4 × 4",
}
# Each is at the far end of its size class, where padding is at its worst.
WORST = [
    ("dantzig", {"n": 8, "d": 8}),
    ("dantzig", {"n": 77, "d": 197}),
    ("dantzig", {"n": 101, "d": 257}),
    ("dantzig", {"n": 193, "d": 1025, "lambda_min": 20}),
    ("quantile", {"n": 77, "d": 197}),
    ("quantile", {"n": 1025, "d": 9}),
    ("clime", {"d": 121}),
    ("diffnet", {"d": 17}),
    ("linprog", {"n": 4}),
    ("linprog", {"n": 77}),
]


class Version:
    """One version of the package, and how to run a new process on it."""

    def __init__(self, source: pathlib.Path) -> None:
        self.source = source

    def start(self, name: str, cache: str) -> subprocess.Popen:
        environment = os.environ | {"PYTHONPATH": str(self.source), "PSM_JAX_CACHE_DIR": cache}
        command = [sys.executable, str(ROOT / "benchmarks" / "sittings.py"), name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(command, env=environment, text=True, **pipes)

    def run(self, name: str, cache: str = "") -> dict:
        return json.loads(self.start(name, cache).communicate()[0])


def agreement(first: list, second: list) -> str:
    return "yes" if np.allclose(first, second, rtol=1e-8) else "**no**"


def first_calls(old: Version, new: Version, rounds: int) -> None:
    columns = (
        "0.1.0, first",
        "First call",
        "Ratio",
        "Second process",
        "Ratio",
        "Warm",
        "Same answers",
    )
    header("The wait, without imports", "Work", *columns)
    for name, title in WORK.items():
        runs = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([old.run(name), new.run(name, cache), new.run(name, cache)])
        before, first, second = (statistics.median(r[i]["first"] for r in runs) for i in range(3))
        cells = [cell for s in (first, second) for cell in (duration(s), f"{before / s:.1f}×")]
        warm = duration(statistics.median(r[2]["warm"] for r in runs))
        row(title, duration(before), *cells, warm, agreement(*(r["found"] for r in runs[0][::2])))


def shapes(old: Version, new: Version, rounds: int) -> None:
    header("Twelve shapes near 100 × 250", "Version", "First", "Other eleven", "Ratio")
    for name, version, count in (("0.1.0", old, 1), ("Now", new, rounds)):
        runs = [version.run("twelve_shapes") for _ in range(count)]
        first, rest = (statistics.median(run[key] for run in runs) for key in ("first", "rest"))
        row(name, duration(first), duration(rest), f"{rest / first:.2f}")


def warm(old: Version, new: Version, rounds: int) -> None:
    def timed(servers: list[subprocess.Popen], *request: object) -> list:
        for server in servers:
            print(json.dumps(request), file=server.stdin, flush=True)
        return [json.loads(server.stdout.readline()) for server in servers]

    header("Warm, where padding is worst", "Work", "0.1.0", "Now", "Ratio", "Same answers")
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(version.start("serve", "")) for version in (old, new)]
        for name, keywords in WORST:
            found = [answer for _, answer in timed(servers, name, keywords, 1)]  # both compile
            turns = [
                [timed([s], name, keywords, 3)[0][0] for s in servers] for _ in range(3 * rounds)
            ]
            before, now = np.median(turns, axis=0)
            title = ", ".join([name, *(f"{key} = {value}" for key, value in keywords.items())])
            row(title, duration(before), duration(now), f"{now / before:.2f}", agreement(*found))
        for server in servers:
            server.communicate()


SECTIONS = {f.__name__: f for f in (first_calls, shapes, warm)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {sorted(unknown)}")
    configure()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "psm_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for section in args.sections or SECTIONS:
            SECTIONS[section](Version(pathlib.Path(folder)), Version(ROOT), args.rounds)
