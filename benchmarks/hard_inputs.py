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


CODES = (-9999.0, 999_999.0, 9_999_999.0, 1e12, 1e20)
# Where a code for "missing" stands: in y, in one field, in several fields of a row, in whole rows,
# in fields here and there, or as the weight of a row.
BLEMISHES = ("y", "field", "fields", "row", "scattered", "weight")
TABLES = ("offset", "raw_units", "rare_dummies", "piled_up", "survey_weights", "correlated")


def table(
    kind: str, n: int, d: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """X, y and row weights as they really come. Every number is exact in float32."""
    X, weights = rng.standard_normal((n, d)), None
    if kind == "rare_dummies":
        levels = np.append(np.arange(d - 1), rng.choice(2, n - d + 1))  # most have one row
        X[:, 1:] = np.eye(d - 1)[rng.permutation(levels)]
    elif kind == "correlated":
        X = 0.3 * X + rng.standard_normal((n, 1))
    y = X[:, 0] - X[:, 1] + 0.5 * X[:, -1] + 0.3 * rng.standard_normal(n)
    if kind == "offset":
        X[:, 0] = np.round(8 * X[:, 0]) + rng.choice([2000, 2**22])
    elif kind == "raw_units":
        income = np.round(30_000 * np.exp(X[:, 0]))
        X[:, 0], X[:, 1], X[:, 2], y = income, 1 / (1 + np.exp(X[:, 1])), income**2, 500 * y
    elif kind == "piled_up":
        y = np.where(y > np.quantile(y, 0.9), y, 0) if rng.integers(2) else np.round(y.clip(max=1))
    elif kind == "survey_weights":
        weights = rng.integers(500, 5000, n).astype(float)
    return X.astype(np.float32).astype(float), y.astype(np.float32).astype(float), weights


def blemished(
    blemish: str, code: float, rows: np.ndarray, X: np.ndarray, y: np.ndarray, weights
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Copies with the `code` in these `rows`."""
    X, y, code = X.copy(), y.copy(), float(np.float32(code))
    if blemish == "weight":
        weights = np.ones(len(X)) if weights is None else weights.copy()
        weights[rows] = abs(code)
    elif blemish == "scattered":
        X[rows, np.arange(len(rows)) % X.shape[1]] = code
    else:
        X[rows, : {"y": 0, "field": 1, "fields": 2, "row": None}[blemish]] = code
        y[rows] = code if blemish in ("y", "row") else y[rows]
    return X, y, weights
