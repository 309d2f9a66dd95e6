"""Running the work of `sittings.py` on this checkout and on release 0.1.0, in new processes."""

import contextlib
import json
import os
import pathlib
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from .timing import chosen_sections

RELEASE = "94be09b"
ROOT = pathlib.Path(__file__).resolve().parents[1]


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


@contextlib.contextmanager
def serving(*versions: Version) -> Iterator[list[subprocess.Popen]]:
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(version.start("serve", "")) for version in versions]
        yield servers
        for server in servers:
            server.communicate()


def ask(servers: list[subprocess.Popen], name: str, keywords: dict, repeats: int) -> list:
    """All at once: the median seconds of each, and its answer."""
    for server in servers:
        print(json.dumps([name, keywords, repeats]), file=server.stdin, flush=True)
    return [json.loads(server.stdout.readline()) for server in servers]


def in_turns(
    servers: list[subprocess.Popen], name: str, keywords: dict, repeats: int, rounds: int
) -> np.ndarray:
    turns = [[ask([s], name, keywords, repeats)[0][0] for s in servers] for _ in range(rounds)]
    return np.median(turns, axis=0)


def beside_release(description: str, *sections: Callable[[Version, Version, int], None]) -> None:
    sections, args = chosen_sections(description, sections, rounds=3)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "psm_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for section in sections:
            section(Version(pathlib.Path(folder)), Version(ROOT), args.rounds)
