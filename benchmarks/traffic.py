"""What a `vmap` over JAX arrays asks of the host, under an accelerator's plan.

python -m benchmarks.traffic [--replicates 1000]
"""

import argparse
import functools
import os
import statistics
import sys
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np

import psm_jax
from psm_jax._programs import _Job, share_on_host

from .timing import describe_machine, duration, header, row, timed
from .workloads import TABLES


def bytes_moved(call: Callable[[], object], on_fetch: Callable = lambda array: None) -> int:
    """A CPU moves nothing, so this counts what NumPy is shown, and what it gives to programs."""
    moved, run, view = [], _Job.run, np.asarray

    def sent(job, args):
        moved.extend(a.nbytes for a in jax.tree.leaves(args) if isinstance(a, np.ndarray))
        return run(job, args)

    def seen(array, *more, **keywords):
        if isinstance(array, jax.Array):
            moved.append(array.nbytes)
            on_fetch(array)
        return view(array, *more, **keywords)

    with mock.patch.object(_Job, "run", sent), mock.patch.object(np, "asarray", seen):
        call()
    return sum(moved)


def waits(call: Callable[[], object]) -> int:
    """The calls of a function in which it fetches an array that the host has not seen before."""
    arrays, callers = {}, set()

    def fetched(array):
        if id(array) not in arrays:
            arrays[id(array)] = array
            callers.add(sys._getframe(2))

    bytes_moved(call, fetched)
    return len(callers)


def sparse_fit(X, y):
    lam = np.sqrt(len(X) * np.log(X.shape[1]))
    return psm_jax.dantzig_path(X, y, lambda_min=lam).coef(lam)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    count = parser.parse_args().replicates
    os.environ["PSM_JAX_SCHEDULE"] = "accelerator"
    describe_machine()
    header(f"{count:,} paths to √(n log d)", "Table", "Warm", "Bytes moved", "On the host")
    for name, table in TABLES.items():
        try:
            X, y = map(np.stack, zip(*map(table, range(count)), strict=True))
        except FileNotFoundError:
            continue
        call = functools.partial(jax.vmap(sparse_fit), *jax.device_put((X, y)))
        seconds = timed(call, repeats=3).seconds
        on_host = statistics.median(share_on_host(call) for _ in range(3))
        moved = bytes_moved(call) / (X.nbytes + y.nbytes)
        row(name, duration(seconds), f"{moved:.1%}", f"{on_host:.0%}")


if __name__ == "__main__":
    main()
