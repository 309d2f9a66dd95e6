"""The routes of large paths, each on three kinds of table, the last of them real.

    python -m benchmarks.routes

Fits are in `benchmarks.speed tables`, and networks and studies in `benchmarks.calls`.
"""

import functools
import warnings

import jax
import numpy as np

import psm_jax

from .timing import configure, describe_machine, duration, header, row, timed
from .workloads import DATA, prices, real, regression, standardised, trend


def wide(kind: str, d: int, responses: int) -> tuple[np.ndarray, np.ndarray]:
    """120 standardised rows, and responses that each depend on 8 of the columns."""
    rng = np.random.default_rng(0)
    if kind == "Gaussian":
        X = rng.standard_normal((120, d))
    elif kind == "Genotypes":
        X = rng.binomial(2, rng.uniform(0.1, 0.5, d), (120, d))
    else:
        genes = standardised(real("eyedata")[0])
        first, second = rng.permutation(np.triu_indices(genes.shape[1]), axis=1)[:, :d]
        X = genes[:, first] * genes[:, second]
    X = standardised(X)
    signals = [X[:, rng.choice(d, 8, replace=False)].sum(axis=1) for _ in range(responses)]
    return X, signals + rng.standard_normal((responses, 120))


def tall_path(table):
    X, y = table()
    return functools.partial(
        psm_jax.quantile_path, standardised(X), y, fit_intercept=True, lambda_min=20.0
    )


def wide_path(kind):
    X, (y,) = wide(kind, 10_000, 1)
    return functools.partial(psm_jax.dantzig_path, X, y, max_nonzeros=40)


def responses(kind):
    X, y = wide(kind, 2000, 200)
    return functools.partial(jax.vmap(lambda y: psm_jax.dantzig_path(X, y, lambda_min=60.0)), y)


def trend_path(series):
    options = {"penalty_matrix": psm_jax.differences(1000, 2), "lambda_min": 1000.0}
    return functools.partial(psm_jax.quantile_path, np.eye(1000), series(), 0.9, **options)


def counts():
    return np.random.default_rng(0).poisson(np.exp(trend()[1] / 2) / 2)


def stock():
    with np.load(DATA / "stockdata.npz") as file:
        return file["X"][:1000, 0]


TALL = {
    "Gaussian": lambda: regression(28_000, 20),
    "Rounded prices": lambda: prices(28_000),
    "`cps1988`": lambda: real("cps1988"),
}
WIDE = {kind: kind for kind in ("Gaussian", "Genotypes", "Products of `eyedata`")}
SERIES = {"Gaussian": lambda: trend()[1], "Counts": counts, "`stockdata`": stock}
ROUTES = (
    ("Sets of rows: a median's path on 28,000 rows, to λ = 20", tall_path, TALL),
    ("Sets of columns: Dantzig, 120 × 10,000, to 40 nonzeros", wide_path, WIDE),
    ("A formed XᵀX: 200 responses on 120 × 2000, to λ = 60", responses, WIDE),
    ("Rounds: a trend of 1,000 points, to λ = 1000", trend_path, SERIES),
)


def main() -> None:
    configure()
    describe_machine()
    warnings.simplefilter("ignore", psm_jax.PathWarning)
    header("Routes", "Route", "Table", "Pivots", "First call", "Warm", "Certificate")
    for title, make, tables in ROUTES:
        for name, table in list(tables.items())[: None if DATA.is_dir() else -1]:
            seconds, first, path = timed(make(table), repeats=3)
            error = np.max(path.certificate(np.max(path.lambda_min)))
            pivots = f"{np.sum(path.num_pivots):,}"
            row(title, name, pivots, duration(first), duration(seconds), f"{error:.0e}")


if __name__ == "__main__":
    main()
