"""What `benchmarks.calls` times. As a script, it serves any version of the package.

A workload makes its data, and returns the call that is timed. That gives numbers on which all
versions must agree, and the pivots that it made, if a path reports them.
"""

import functools
import json
import pathlib
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import psm_jax
from psm_jax import estimators

DATA = pathlib.Path(__file__).parents[2] / "shared" / "data"
PERCENTILES = np.arange(1, 100) / 100


class Workload(NamedTuple):
    title: str
    make: Callable[[], Callable[[], tuple]]
    schedule: str = "auto"
    after: str | None = None  # a workload that the process runs first
    needs_shared: bool = False


def regression(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, X[:, :8].sum(axis=1) + rng.standard_normal(n)


def chain(n, d):
    X = np.random.default_rng(0).standard_normal((n, d + 1))
    return X[:, 1:] + 0.5 * X[:, :-1]


def prices(n=50_000):
    """Rounded prices of stones: a weight, three nearly collinear lengths, and three factors."""
    rng = np.random.default_rng(0)
    weight = np.round(rng.lognormal(-0.4, 0.55, n), 2)
    lengths = np.cbrt(weight)[:, None] * [6.4, 6.4, 4] * (1 + 0.01 * rng.standard_normal((n, 3)))
    shape = np.round([62, 57] + rng.standard_normal((n, 2)) * [1.4, 2.2], 1)
    grades = [rng.choice(k, n, p=np.arange(1, k + 1) * 2 / (k * k + k)) for k in (5, 7, 8)]
    dummies = [np.eye(grade.max() + 1)[grade][:, 1:] for grade in grades]
    price = 1750 * weight**1.7 * np.exp(0.06 * sum(grades) + 0.12 * rng.standard_normal(n))
    return np.column_stack([weight, np.round(lengths, 2), shape, *dummies]), np.round(price, -1)


def trend(n=1000):
    t = np.linspace(0, 1, n)
    return np.eye(n), 8 * np.abs(t - 0.4) + (0.2 + t) * np.random.default_rng(0).standard_normal(n)


def path(function, data, lam=None, **keywords):
    """A path and one read, at λ or at its end."""

    def call():
        solved = getattr(psm_jax, function)(*data, **keywords)
        at = float(solved.lambda_min) if lam is None else lam
        value = solved.objective(at) if function == "lp_path" else np.abs(solved.coef(at)).sum()
        return [float(value)], f"{int(solved.num_pivots):,}"

    return call


def mapped(X, y, lam, jit=False):
    def one(X, y):
        solved = psm_jax.dantzig_path(X, y, lambda_min=lam)
        return solved.coef(lam), solved.num_pivots

    solve = jax.vmap(one) if X.ndim == 3 else jax.vmap(functools.partial(one, X))
    solve, arguments = jax.jit(solve) if jit else solve, jax.device_put((X, y)[3 - X.ndim :])

    def call():
        coef, pivots = jax.device_get(solve(*arguments))
        return [np.abs(coef).sum()], f"{pivots.sum():,}"

    return call


def replicates(count=200, n=100, d=250, jit=False):
    X, y = map(np.stack, zip(*(regression(n, d, seed) for seed in range(count)), strict=True))
    return mapped(X, y, np.sqrt(n * np.log(d)), jit)


def responses(n=200, d=2000):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    signals = [X[:, rng.choice(d, 8, replace=False)].sum(axis=1) for _ in range(200)]
    return mapped(X, signals + rng.standard_normal((200, n)), 2 * np.sqrt(n * np.log(d)))


def study(rule, count, table):
    """Under `vmap`, or in a loop for a version that cannot map its rules."""
    X, y = map(np.stack, zip(*map(TABLES[table], range(count)), strict=True))
    is_mapped = count > 1 and hasattr(psm_jax.selection.Choice, "__getitem__")

    def call():
        found = jax.vmap(rule)(X, y) if is_mapped else list(map(rule, X, y))
        return np.ravel(found).tolist(), "-"

    return call


def eyes(seed):
    """The 120 × 200 genes of `eyedata`, with a new response for each replicate."""
    X = standardised(real("eyedata")[0])
    return X, X[:, :8].sum(axis=1) + np.random.default_rng(seed).standard_normal(len(X))


def genotypes(seed):
    rng = np.random.default_rng(seed)
    X = rng.binomial(2, rng.uniform(0.1, 0.5, 250), (100, 250)).astype(float)
    X -= X.mean(axis=0)
    return X, 1.5 * X[:, :8].sum(axis=1) + rng.standard_normal(100)


def by_bic(X, y):
    return psm_jax.selection.bic(psm_jax.dantzig_path(X, y, lambda_min=10.0), X, y).lam


def by_folds(X, y):
    return psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y).lam


def by_debiasing(X, y):
    return psm_jax.inference.debiased(X, y, columns=range(5)).stderr[:5]


def by_sandwich(X, y):
    return psm_jax.inference.quantile_intervals(X, y, columns=range(3)).stderr[:3]


def lasso_folds(count=24):
    from sklearn.linear_model import LassoCV

    lanes = [regression(100, 250, seed) for seed in range(count)]
    return lambda: ([LassoCV().fit(*lane).alpha_ for lane in lanes], "-")


def generator():
    key = jax.random.key(0)
    return lambda: (psm_jax.datasets.figure1(key).y.tolist(), "-")


TABLES = {
    "gaussian": functools.partial(regression, 100, 250),
    "genotypes": genotypes,
    "eyedata": eyes,
}
STUDIES = {
    "bic": ("48 paths to λ = 10, with `bic`", by_bic, 48),
    "one_bic": ("One path to λ = 10, with `bic`", by_bic, 1),
    "validate": ("24 of `cross_validate`", by_folds, 24),
    "debias": ("48 of `debiased`, 5 columns", by_debiasing, 48),
    "sandwich": ("96 of `quantile_intervals`, 3 columns", by_sandwich, 96),
}


def genes():
    X, y = real("leukemia")

    def call():
        result = psm_jax.inference.debiased(X[:, 1:], X[:, 0] + y, columns=range(64))
        return [np.abs(result.coef[:64]).sum(), result.stderr[:64].sum()], "-"

    return call


def one_quantile(X, y, alpha=1e-3, quantile=0.5, **keywords):
    def call():
        model = estimators.QuantileLasso(quantile, alpha, **keywords).fit(X, y)
        residuals, D = y - model.predict(X), keywords.get("penalty_matrix")
        loss = np.maximum(quantile * residuals, (quantile - 1) * residuals).mean()
        return [loss + alpha * np.abs(model.coef_ if D is None else D @ model.coef_).sum()], "-"

    return call


def correlated(n=5000, d=200):
    """Columns that share a factor and follow a chain, and skewed noise whose level varies."""
    rng = np.random.default_rng(0)
    X = chain(n, d) + rng.standard_normal((n, 1))
    noise = rng.exponential(size=n) * np.exp(X[:, 0] / 4)
    return X, X @ rng.standard_normal(d) / 4 + noise


def real(name):
    with np.load(DATA / f"{name}.npz") as file:
        return file["X"], file["y"]


def percentiles(X, y):
    def call():
        model = estimators.QuantileLasso(PERCENTILES, 0).fit(X, y)
        residuals = y - model.coef_ @ X.T - model.intercept_[:, None]
        return (residuals * (PERCENTILES[:, None] - (residuals < 0))).mean(axis=1).tolist(), "-"

    return call


def bootstrap(X, y):
    intervals = functools.partial(psm_jax.inference.quantile_intervals, method="bootstrap")
    return lambda: (intervals(X, y).stderr.tolist(), "-")


def one_svm(X, y, alpha=1e-3):
    def call():
        model = estimators.SparseSVC(alpha).fit(X, y > 0)
        loss = np.maximum(1 - np.sign(y) * model.decision_function(X), 0).mean()
        return [loss + alpha * np.abs(model.coef_).sum()], "-"

    return call


def chosen(X, y):
    return lambda: ([psm_jax.selection.cross_validate(psm_jax.quantile_path, X, y).lam], "-")


def network(d=800):
    X = chain(200, d)
    return path("diffnet_path", (X[:100], X[100:] * np.linspace(1, 2, d)), max_nonzeros=100)


def opposite_chains(n=100, d=800):
    """Standardised samples whose precision matrices have links of 0.4 and of -0.3."""
    rng, links, samples = np.random.default_rng(0), np.eye(d, k=1) + np.eye(d, k=-1), []
    for link in (0.4, -0.3):
        root = np.linalg.cholesky(np.eye(d) + link * links)
        samples.append(standardised(np.linalg.solve(root.T, rng.standard_normal((d, n))).T))
    return path("diffnet_path", samples, max_nonzeros=100)


def gene_network(d=600):
    X, y = real("colon")
    return path("diffnet_path", [standardised(X[y == c, :d]) for c in (-1, 1)], max_nonzeros=60)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def program(m, n):
    rng = np.random.default_rng(0)
    return rng.uniform(0, 1, (m, n)), rng.uniform(1, 2, m), rng.uniform(1, 2, n)


def parametric(m=1400, n=1700):
    lp = psm_jax.ParametricLP(*program(m, n), np.ones(m), -np.ones(n))
    return path("lp_path", (lp,), max_pivots=200)


def plain_program(m, n):
    A, b, c = program(m, n)

    def call():
        result = psm_jax.linprog(-c, A, b)
        return [float(result.fun)], f"{result.nit:,}"

    return call


def second_differences():
    return {"penalty_matrix": psm_jax.differences(1000, 2), "quantile": 0.9}


BATCH = "200 replicates of 100 × 250, to √(n log d)"
WORKLOADS = {
    "dantzig": Workload(
        "Dantzig, 100 × 250, to 0", lambda: path("dantzig_path", regression(100, 250), 40.0)
    ),
    "short": Workload(
        "The same, to √(n log d)",
        lambda: path("dantzig_path", regression(100, 250), 23.5, lambda_min=23.5),
    ),
    "quantile": Workload(
        "Median regression, 100 × 250, to λ = 2",
        lambda: path("quantile_path", regression(100, 250), 5.0, lambda_min=2.0),
    ),
    "clime": Workload(
        "CLIME, 400 × 50, to λ = 0.1", lambda: path("clime_path", [chain(400, 50)], lambda_min=0.1)
    ),
    "linprog": Workload("`linprog`, 4 × 4", lambda: plain_program(4, 4)),
    "batch": Workload(f"`vmap`, {BATCH}", replicates),
    "nearby": Workload(
        "Then 130 replicates of 96 × 240", lambda: replicates(130, 96, 240), after="batch"
    ),
    "in_step": Workload(f"`vmap` in step, {BATCH}", replicates, schedule="in_step"),
    "jit": Workload(f"`jit(vmap(...))`, {BATCH}", lambda: replicates(jit=True)),
    "responses": Workload("`vmap`, 200 responses on one 200 × 2000 X, to 2√(n log d)", responses),
    "graph": Workload(
        "CLIME, chain graph, 400 × 1500, to λ = 0.15",
        lambda: path("clime_path", [chain(400, 1500)], lambda_min=0.15),
    ),
    "debiased": Workload("`debiased`, 64 genes of `leukemia`, 38 × 3050", genes, needs_shared=True),
    "tall": Workload(
        "`QuantileLasso(alpha=0.001)`, 60,000 × 20", lambda: one_quantile(*regression(60_000, 20))
    ),
    "svm": Workload("`SparseSVC(0.001)`, 60,000 × 20", lambda: one_svm(*regression(60_000, 20))),
    "prices": Workload(
        "`QuantileLasso(alpha=0.001)`, 50,000 × 23 rounded, one-hot and collinear",
        lambda: one_quantile(*prices()),
    ),
    "columns": Workload(
        "`QuantileLasso(alpha=0)`, 5,000 × 200, correlated and skewed",
        lambda: one_quantile(*correlated(), 0),
    ),
    "wagepan": Workload(
        "`QuantileLasso(alpha=0)`, `wagepan`, 4,360 × 555 with dummies",
        lambda: one_quantile(*real("wagepan"), 0),
        needs_shared=True,
    ),
    "percentiles": Workload(
        "99 quantiles, 50,000 × 20", lambda: percentiles(*regression(50_000, 20))
    ),
    "cps1988": Workload(
        "99 quantiles of `cps1988`, 28,155 × 9",
        lambda: percentiles(*real("cps1988")),
        needs_shared=True,
    ),
    "bootstrap": Workload(
        "200 bootstrap replicates, 5,000 × 10", lambda: bootstrap(*regression(5000, 10))
    ),
    "trend": Workload(
        "`QuantileLasso`, a trend of 1,000 points, at λ = 1000",
        lambda: one_quantile(*trend(), 1.0, fit_intercept=False, **second_differences()),
    ),
    "trend_path": Workload(
        "That trend's path, to λ = 1000",
        lambda: path("quantile_path", trend(), lambda_min=1000.0, **second_differences()),
    ),
    "tall_path": Workload(
        "Median regression, 60,000 × 20, the path to λ = 60",
        lambda: path("quantile_path", regression(60_000, 20), lambda_min=60.0),
    ),
    "folds": Workload(
        "Five folds of a median regression, 250,000 × 10", lambda: chosen(*regression(250_000, 10))
    ),
    "network": Workload("Differential network, 100 × 800, to 100 nonzeros", network),
    "chains": Workload("The same, for chain graphs with opposite links", opposite_chains),
    "colon": Workload(
        "The same, for 600 genes of `colon`, to 60 nonzeros", gene_network, needs_shared=True
    ),
    "lp": Workload("`lp_path`, 1400 × 1700, its first 200 pivots", parametric),
    "large_linprog": Workload("`linprog`, dense, 1000 × 1500", lambda: plain_program(1000, 1500)),
    "figure1": Workload("`datasets.figure1`", generator),
    "lasso_folds": Workload("24 of scikit-learn's `LassoCV`, gaussian", lasso_folds),
} | {
    f"{name}_{table}": Workload(
        f"{title}, {table}",
        functools.partial(study, rule, count, table),
        needs_shared=table == "eyedata",
    )
    for name, (title, rule, count) in STUDIES.items()
    for table in TABLES
}


def serve() -> None:
    """Time each workload whose name comes in on a line, so that two versions can take turns."""
    warnings.simplefilter("ignore", psm_jax.PathWarning)
    jax.config.update("jax_enable_x64", True)
    calls = {"ready": lambda: ([], str(jax.devices()))}
    for name in map(str.strip, sys.stdin):
        call = calls[name] = calls.get(name) or WORKLOADS[name].make()
        start, found = time.perf_counter(), call()
        print(json.dumps([time.perf_counter() - start, *found]), flush=True)


if __name__ == "__main__":
    serve()
