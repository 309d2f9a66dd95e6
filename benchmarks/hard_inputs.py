"""Seeded designs of the kinds that break LP solvers."""

import numpy as np
import scipy.linalg

KINDS = (
    "gaussian",
    "integers",
    "genotypes",
    "dummies",
    "duplicates",
    "collinear",
    "rescaled",
    "mixed_scales",
    "bootstrap",
    "hadamard",
)


def design(kind: str, n: int, d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """X and y. Every number is exact in float32, so both dtypes see one problem."""
    X = rng.standard_normal((n, d))
    if kind == "integers":
        X = rng.integers(-2, 3, (n, d))
    elif kind == "genotypes":
        X = rng.binomial(2, rng.uniform(0.1, 0.5, d), (n, d))
    elif kind == "dummies":
        X = np.hstack([np.eye(3)[rng.integers(0, 3, n)] for _ in range(d)])[:, :d]
    elif kind == "duplicates":
        X = X[:, rng.integers(0, max(1, d // 2), d)] * rng.choice([-1, 1], d)
        X[:, rng.integers(d)], X[:, rng.integers(d)] = 0, 1
    elif kind == "collinear":  # correlations of 0.9996
        X = 0.02 * X + rng.standard_normal((n, 1))
    elif kind == "hadamard":
        X = scipy.linalg.hadamard(2 ** max(n, d).bit_length())[:n, :d]
    y = X @ (rng.integers(-2, 3, d) * (rng.random(d) < 0.3))
    if kind in ("integers", "genotypes", "dummies", "hadamard"):
        y = y + rng.integers(-1, 2, n) * rng.integers(2)
    else:
        y = y + rng.standard_normal(n)
    if kind == "rescaled":
        X, y = X * 10.0 ** rng.choice([-9, -6, 6, 9]), y * 10.0 ** rng.choice([-9, -6, 0, 6, 9])
    elif kind == "mixed_scales":
        X = X * 10 ** rng.uniform(-3, 3, d)
    elif kind == "bootstrap":
        rows = rng.integers(0, n, n)
        X, y = X[rows], np.round(y[rows])
    return X.astype(np.float32).astype(float), y.astype(np.float32).astype(float)


def two_classes(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Balanced, or with one sample in a class, or anything between."""
    positives = rng.choice([1, len(y) // 2, rng.integers(1, len(y))])
    return np.where(np.argsort(np.argsort(-y)) < positives, 1.0, -1.0)
