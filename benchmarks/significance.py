"""How often a column with no effect gets p < 0.05, by the rows or clusters that carry it.

    python -m benchmarks.significance [--replicates 2000]

There are 600 rows, two Gaussian columns and a dummy. Clusters have 10 rows, and share half of the
noise. The bootstrap gets a tenth of the replicates.
"""

import argparse
import warnings

import numpy as np

from psm_jax import PathWarning
from psm_jax.inference import debiased, quantile_intervals

from .timing import header, row

ROWS, GROUPS = 600, np.arange(600) // 10
# The method, τ, whether the rows are clustered, and the sizes of the dummy in rows or clusters.
CASES = (
    ("robust", None, False, (1, 2, 5, 11, 20)),
    ("robust", None, True, (1, 2, 5, 9, 20)),
    ("sandwich", 0.5, False, (2, 5, 11, 20)),
    ("sandwich", 0.95, False, (10, 50, 100, 200)),
    ("sandwich", 0.5, True, (2, 5, 9, 20)),
    ("sandwich", 0.9, True, (5, 9, 15, 20)),
    ("bootstrap", 0.5, False, (2, 11)),
    ("bootstrap", 0.95, False, (10, 100)),
    ("bootstrap", 0.5, True, (2, 9)),
)


def with_dummy(units: int, is_clustered: bool, rng: np.random.Generator) -> tuple:
    dummy = (GROUPS if is_clustered else np.arange(ROWS)) < units
    X = np.column_stack([rng.standard_normal((ROWS, 2)), dummy])
    noise = rng.standard_normal(ROWS) + is_clustered * rng.standard_normal(60)[GROUPS]
    return X, X[:, 0] + noise


def intervals(method: str, tau: float | None, is_clustered: bool, X, y, **keywords):
    groups = GROUPS if is_clustered else None
    if method == "robust":
        return debiased(X, y, robust=True, groups=groups)
    return quantile_intervals(X, y, tau, method=method, groups=groups, **keywords)


def rejected(method: str, tau: float | None, is_clustered: bool, units: int, count: int) -> tuple:
    """The dummy's mean effective rows, the share of calls that warn, and that with p < 0.05."""
    rng, found = np.random.default_rng(0), []
    for seed in range(count):
        with warnings.catch_warnings(record=True, action="always", category=PathWarning) as caught:
            data = with_dummy(units, is_clustered, rng)
            result = intervals(method, tau, is_clustered, *data, seed=seed)
        found.append((result.effective_rows[2], bool(caught), result.pvalues[2] < 0.05))
    return tuple(np.mean(found, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    header("A dummy", "Method", "τ", "Its size", "Effective rows", "Warned", "p < 0.05")
    for method, tau, is_clustered, sizes in CASES:
        count = replicates // (10 if method == "bootstrap" else 1)
        for units in sizes:
            rows, warned, share = rejected(method, tau, is_clustered, units, count)
            size = f"{units} {'clusters' if is_clustered else 'rows'}"
            row(method, tau or "-", size, f"{rows:.1f}", f"{warned:.0%}", f"{share:.1%}")
