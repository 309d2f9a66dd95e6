"""How often a dummy gets p < 0.05 under the defaults: if it has no effect, and if it has one.

    python -m benchmarks.significance [--replicates 1000]

There are 600 rows, two Gaussian columns and the dummy. Clusters have 10 rows, and share half of the
noise. An effect is 2.8 times the spread of its estimates, so a test that knew that spread would
find it 80% of the time. The bootstrap gets a fifth of the replicates.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

from psm_jax import PathWarning
from psm_jax.inference import debiased, quantile_intervals

from .timing import header, row

ROWS, GROUPS = 600, np.arange(600) // 10
WEIGHTS = {
    "survey weights": lambda rng: rng.integers(500, 5000, ROWS),
    "weights of 1 to 10": lambda rng: rng.integers(1, 11, ROWS),
    "lognormal weights": lambda rng: rng.lognormal(size=ROWS),
}


class Case(NamedTuple):
    method: str
    tau: float | None
    units: int  # those of the dummy
    kind: str = "rows"  # or "clusters", or what else is special about its rows


def _cases(method, tau, kind, *sizes):
    return [Case(method, tau, units, kind) for units in sizes]


CASES = [
    *_cases("debiased", None, "rows", 1, 2, 5, 11, 20),
    *_cases("debiased", None, "clusters", 1, 2, 5, 9, 20),
    Case("debiased", None, 60, "three times as noisy"),
    *(Case("debiased", None, 300, kind) for kind in WEIGHTS),
    *_cases("sandwich", 0.5, "rows", 2, 5, 11, 20),
    *_cases("sandwich", 0.95, "rows", 10, 20, 50, 100, 200),
    *_cases("sandwich", 0.5, "clusters", 2, 5, 9, 20),
    *_cases("sandwich", 0.9, "clusters", 2, 5, 9, 15, 20),
    *(Case("sandwich", 0.5, 300, kind) for kind in (*WEIGHTS, "y on five points", "y rounded")),
    Case("sandwich", 0.9, 300, "lognormal weights"),
    *_cases("bootstrap", 0.5, "rows", 2, 11),
    *_cases("bootstrap", 0.95, "rows", 10, 30, 100),
    *_cases("bootstrap", 0.5, "clusters", 2, 9),
    *(Case("bootstrap", 0.5, 300, kind) for kind in ("lognormal weights", "y on five points")),
]


def with_dummy(units: int, is_clustered: bool, rng: np.random.Generator) -> tuple:
    dummy = (GROUPS if is_clustered else np.arange(ROWS)) < units
    X = np.column_stack([rng.standard_normal((ROWS, 2)), dummy])
    noise = rng.standard_normal(ROWS) + is_clustered * rng.standard_normal(60)[GROUPS]
    return X, X[:, 0] + noise


def intervals(method: str, tau: float | None, is_clustered: bool, X, y, seed=0, **keywords):
    keywords["groups"] = GROUPS if is_clustered else None
    if method == "debiased":
        return debiased(X, y, **keywords)
    return quantile_intervals(X, y, tau, method=method, seed=seed, **keywords)


def _replicate(case: Case, rng: np.random.Generator, seed: int) -> tuple:
    method, tau, units, kind = case
    X, y = with_dummy(units, kind == "clusters", rng)
    if kind == "three times as noisy":
        y = y + 2 * X[:, 2] * (y - X[:, 0])
    elif kind == "y on five points":
        y = np.digitize(y - X[:, 0], [-1.2, -0.6, 0, 0.8])
    elif kind == "y rounded":
        y = np.round(2 * y)
    weights = WEIGHTS[kind](rng) if kind in WEIGHTS else None
    with warnings.catch_warnings(action="ignore", category=PathWarning):
        found = intervals(method, tau, kind == "clusters", X, y, seed, sample_weight=weights)
    return found.effective_rows[2], found.coef[2], found.lower[2], found.upper[2]


def rejected(case: Case, count: int) -> tuple:
    """The dummy's effective rows; and the shares of NaN, of false findings, and of true ones."""
    rng = np.random.default_rng(0)
    rows, coef, lower, upper = np.transpose([_replicate(case, rng, seed) for seed in range(count)])
    # An effect that is added to y moves the interval by just that much.
    size, power = (np.mean((lower + at > 0) | (upper + at < 0)) for at in (0, 2.8 * coef.std()))
    return rows.mean(), np.isnan(lower).mean(), size, power


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    header("A dummy", "Method", "τ", "Its size", "Effective rows", "NaN", "No effect", "An effect")
    for case in CASES:
        rows, *shares = rejected(case, replicates // (5 if case.method == "bootstrap" else 1))
        size = case.kind if case.kind in ("rows", "clusters") else f"rows, {case.kind}"
        cells = f"{case.units} {size}", f"{rows:.1f}", *(f"{share:.1%}" for share in shares)
        row(case.method, case.tau or "-", *cells)
