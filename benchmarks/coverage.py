"""How often the 95% intervals of `inference` cover the truth.

    python -m benchmarks.coverage [--replicates 100]

For `debiased`, n = 200 and d = 300, and columns have the correlation 0.5^|i - j|. With few rows,
n = 60 and d = 200, and all have the correlation 0 or 0.64. For quantiles, n = 600 and d = 3, and
five times as many replicates are drawn for the sandwich.
"""

import argparse

import numpy as np
from scipy.stats import norm

from psm_jax.inference import debiased, quantile_intervals

from .timing import header, row

N, D = 200, 300
SIGNALS = {  # their places, and their sizes
    "sparse": (np.arange(5) * 60, [1, -1, 0.8, -0.6, 0.5]),
    "adjacent": (np.arange(5), 1),
    "dense": (np.arange(100), 0.3),
    "heteroscedastic": (np.arange(5) * 60, 1),
    "few rows": (np.arange(3) * 70, 1),
    "few rows, correlated": (np.arange(3) * 70, 1),
}
GROWTH = {"doubling": 0.5, "fivefold": 2}  # of the noise level, over a column's range of 0 to 2


def covered(design: str, replicates: int, seed: int = 0, **keywords) -> tuple[float, float]:
    """The share of the zeros, and of the signals."""
    n, d = (60, 200) if design.startswith("few rows") else (N, D)
    rng, theta, hits = np.random.default_rng(seed), np.zeros(d), []
    theta[SIGNALS[design][0]] = SIGNALS[design][1]
    gaps = np.abs(np.subtract.outer(*[np.arange(d)] * 2))
    correlations = {"few rows": 0**gaps, "few rows, correlated": 0.64 ** np.sign(gaps)}
    root = np.linalg.cholesky(correlations.get(design, 0.5**gaps))
    chosen = keywords.get("columns", slice(None))
    for _ in range(replicates):
        X, noise = rng.standard_normal((n, d)) @ root.T, rng.standard_normal(n)
        if design == "heteroscedastic":  # it grows with three of the signals' columns
            noise *= np.prod(X[:, theta != 0][:, :3], axis=1)
        result = debiased(X, X @ theta + noise, **keywords)
        hits.append(((result.lower <= theta) & (theta <= result.upper))[chosen])
    is_zero = theta[chosen] == 0
    return np.mean(np.array(hits)[:, is_zero]), np.mean(np.array(hits)[:, ~is_zero])


def quantiles_covered(
    design: str, method: str, tau: float, replicates: int, uses_groups: bool = True
) -> float:
    """The share of the slopes. The noise grows with a column, or is shared by 10 rows at a time."""
    rng, groups, hits = np.random.default_rng(0), np.arange(600) // 10, []
    for seed in range(replicates):
        X, noise = rng.uniform(0, 2, (600, 3)), rng.standard_normal(600)
        theta = np.array([1, -1, 0])
        if design == "clustered":
            X += rng.uniform(0, 4, (60, 3))[groups]
            y, truth = X @ theta + noise + rng.standard_normal(60)[groups], theta
        else:
            growth = GROWTH[design]
            y = X @ theta + (1 + growth * X[:, 0]) * noise
            truth = theta + [growth * norm.ppf(tau), 0, 0]
        clusters = groups if design == "clustered" and uses_groups else None
        result = quantile_intervals(X, y, tau, method=method, groups=clusters, seed=seed)
        hits.append((result.lower <= truth) & (truth <= result.upper))
    return float(np.mean(hits))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    header("Quantiles", "Noise", "τ", "Sandwich", "Bootstrap")
    for noise, uses_groups in (
        ("doubling", False),
        ("fivefold", False),
        ("clustered", True),
        ("clustered", False),
    ):
        for tau in (0.5, 0.9):
            counts = {"sandwich": 5 * replicates, "bootstrap": replicates}
            shares = (quantiles_covered(noise, m, tau, n, uses_groups) for m, n in counts.items())
            row(noise + ", with groups" * uses_groups, tau, *(f"{share:.1%}" for share in shares))
    header("debiased", "Design", "Zeros", "Signals", "Zeros, pooled", "Signals, pooled")
    for name in SIGNALS:
        shares = (*covered(name, replicates), *covered(name, replicates, robust=False))
        row(name, *(f"{share:.1%}" for share in shares))
