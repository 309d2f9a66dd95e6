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


SOUND_TABLES = ("households", "populations", "debts", "volumes", "unequal_noise", "donors")


def sound_table(
    kind: str, n: int, d: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """X and y with nothing amiss, though their rows may be of very unlike sizes."""
    X, noise = rng.standard_normal((n, d)), rng.standard_normal(n)
    slopes, place = rng.uniform(1, 4, d) * rng.choice([-1, 1], d), rng.permutation(n) / n
    if kind == "households":  # ten among fifty firms
        size = 10.0 ** rng.integers(4, 11)
        X, noise = (
            rng.uniform(1, 9, (n, d)) * np.where(place < 1 / 6, 1, size)[:, None],
            noise * size / 100,
        )
    elif kind == "populations":  # in some rows, and growth rates in the others
        is_count = place < rng.uniform(0.3, 0.8)
        X = np.where(is_count[:, None], np.round(1e7 * np.exp(1.5 * X)), 0.02 * X)
        noise *= np.where(is_count, 1e6, 0.01)
    elif kind == "debts":  # across two centuries
        level = 10 ** (rng.uniform(4, 8) * np.sort(place) + rng.integers(0, 8))
        X, noise = np.round(100 * level[:, None] * np.exp(0.3 * X)), 30 * level * noise
    elif kind == "volumes":  # beside prices, of which some days have next to none
        X = np.round(50 * np.exp(0.3 * X), 2)
        X[:, 0] = np.round(np.where(place < 0.2, 100, 1e10) * np.exp(rng.standard_normal(n)))
        slopes[0] = 1e-10
    elif kind == "unequal_noise":
        noise *= np.where(place < 0.1, 3, 1)
    elif kind == "donors":  # of a synthetic control
        X, slopes = 100 + np.cumsum(noise)[:, None] + X, rng.dirichlet(np.ones(d))
        noise = rng.standard_normal(n)
    return X.astype(np.float32).astype(float), (X @ slopes + noise).astype(np.float32).astype(float)
