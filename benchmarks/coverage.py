"""How often the 95% intervals of `inference.debiased` cover the truth.

    python -m benchmarks.coverage [--replicates 100]

n = 200 and d = 300, columns have the correlation 0.5^|i - j|, and the noise has variance 1.
"""

import argparse

import numpy as np

from psm_jax.inference import debiased

from .timing import header, row

N, D = 200, 300
SIGNALS = {  # their places, and their sizes
    "sparse": (np.arange(5) * 60, [1, -1, 0.8, -0.6, 0.5]),
    "adjacent": (np.arange(5), 1),
    "dense": (np.arange(100), 0.3),
    "heteroscedastic": (np.arange(5) * 60, 1),
}


def covered(design: str, replicates: int, seed: int = 0) -> tuple[float, float]:
    """The share of the zeros, and of the signals."""
    rng, theta, hits = np.random.default_rng(seed), np.zeros(D), []
    theta[SIGNALS[design][0]] = SIGNALS[design][1]
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(D)] * 2)))
    for _ in range(replicates):
        X, noise = rng.standard_normal((N, D)) @ root.T, rng.standard_normal(N)
        if design == "heteroscedastic":  # it grows with three of the signals' columns
            noise *= np.prod(X[:, theta != 0][:, :3], axis=1)
        result = debiased(X, X @ theta + noise)
        hits.append((result.lower <= theta) & (theta <= result.upper))
    return np.mean(np.array(hits)[:, theta == 0]), np.mean(np.array(hits)[:, theta != 0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    header(f"Coverage over {replicates} replicates", "Design", "Zeros", "Signals")
    for name in SIGNALS:
        row(name, *(f"{share:.1%}" for share in covered(name, replicates)))
