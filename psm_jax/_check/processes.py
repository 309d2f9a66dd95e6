"""Store the programs in one new process, and load them in another.

Both end before this process starts JAX, since a device may serve only one process at a time.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._notices import PathWarning
from .._programs import compiles
from .._xla.process import device_has_float64, solving_in
from .cases import CASES

VARIABLE = "PSM_JAX_CACHE_DIR"


class FirstCalls(NamedTuple):
    """What the first calls of one model in one dtype gave in a new process."""

    single: float  # seconds
    batch: float
    error: float
    compiled: int  # programs that were not loaded
    platform: str


Report = dict[tuple[str, str], FirstCalls]


@contextlib.contextmanager
def temporary_cache() -> Iterator[None]:
    before = os.environ.get(VARIABLE)
    with tempfile.TemporaryDirectory(prefix="psm_jax-check-") as folder:
        os.environ[VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[VARIABLE]
            os.environ.update({} if before is None else {VARIABLE: before})


def in_new_process(models: Sequence[str], dtypes: Sequence[str], replicates: int) -> Report:
    """A case that raises, or that a crash keeps the process from reaching, is left out."""
    code = f"from {__name__} import _report; _report({[*models]}, {[*dtypes]}, {replicates})"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # a notebook may hold most of the GPU
    result = subprocess.run([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)
    rows = [json.loads(line) for line in result.stdout.splitlines() if line.startswith(b'["')]
    return {(name, dtype): FirstCalls(*numbers) for name, dtype, *numbers in rows}


def default_dtypes() -> list[str]:
    return ["float32", "float64"][: 1 + device_has_float64()]


def _report(models: list[str], dtypes: list[str], replicates: int) -> None:
    warnings.simplefilter("ignore", PathWarning)
    for name in models:
        for dtype in dtypes or default_dtypes():
            with contextlib.suppress(Exception), solving_in(dtype):
                print(json.dumps([name, dtype, *_first_calls(name, dtype, replicates)]), flush=True)


def _first_calls(name: str, dtype: str, replicates: int) -> FirstCalls:
    case, before = CASES[name], compiles()
    lanes = case.replicates(replicates, dtype)
    stacked, start = [np.stack(arrays) for arrays in zip(*lanes, strict=True)], time.perf_counter()
    single, middle = jax.device_get(case.solve(*lanes[0])), time.perf_counter()
    batch, end = jax.device_get(jax.vmap(case.solve)(*stacked)), time.perf_counter()
    errors = (
        case.worst_error(lanes[:1], [single.x], [single.u]),
        case.worst_error(lanes, *batch[:2]),
    )
    compiled = compiles() - before
    return FirstCalls(
        middle - start, end - middle, float(np.max(errors)), compiled, jax.default_backend()
    )
