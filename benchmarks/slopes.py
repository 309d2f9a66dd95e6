"""How often `equal_slopes` gives p < 0.05, if the slopes are equal and if they are not.

    python -m benchmarks.slopes [--replicates 500]

There are 600 rows and three columns. Clusters have 10 rows, which share half of the noise, and
weights are lognormal. Slopes differ if the noise level doubles along a column. The bootstrap gets a
tenth of the replicates.
"""

import argparse

import numpy as np

from psm_jax.inference import quantile_intervals

from .timing import header, row

THREE, NINE, GROUPS = [0.25, 0.5, 0.75], np.arange(1, 10) / 10, np.arange(600) // 10


def rejected(method: str, kind: str, taus, growth: float, count: int) -> float:
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(count):
        X, noise, options = rng.uniform(size=(600, 3)), rng.standard_normal(600), {"seed": seed}
        if kind == "clusters":
            X, options["groups"] = (X + rng.uniform(size=(60, 3))[GROUPS]) / 2, GROUPS
            noise += rng.standard_normal(60)[GROUPS]
        if kind == "weights":
            options["sample_weight"] = rng.lognormal(size=600)
        y = X[:, 1] + (1 + growth * X[:, 0]) * noise
        found = quantile_intervals(X, y, taus, method=method, **options)
        pvalues.append(found.equal_slopes().pvalue)
    return float(np.mean(np.less(pvalues, 0.05)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    replicates = parser.parse_args().replicates
    header("Equal slopes", "Method", "With", "Quantiles", "Equal", "Unequal")
    for method, count in (("sandwich", replicates), ("bootstrap", replicates // 10)):
        for kind in ("rows", "clusters", "weights"):
            for taus in (THREE, NINE) if method == "sandwich" else (THREE,):
                shares = (rejected(method, kind, taus, growth, count) for growth in (0, 1))
                row(method, kind, len(taus), *(f"{share:.1%}" for share in shares))
