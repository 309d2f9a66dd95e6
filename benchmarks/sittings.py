"""What `benchmarks.waiting` and `benchmarks.large` time, in a new process, on any release.

    python benchmarks/sittings.py name

It prints JSON: seconds, without imports, and numbers that all releases must agree on.
"""

import functools
import json
import pathlib
import statistics
import sys
import time
import warnings

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np

import psm_jax
import psm_jax.plotting


def regression(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, X[:, :8].sum(axis=1) + rng.standard_normal(n)


def chain(n, d):
    X = np.random.default_rng(0).standard_normal((n, d + 1))
    return X[:, 1:] + 0.5 * X[:, :-1]


def norm(path, lam):
    return float(np.abs(np.asarray(path.coef(lam))).sum())


def sitting():
    X, y = regression(100, 250)
    path = psm_jax.dantzig_path(X, y)
    found = [norm(path, 40.0), len(path.selected(40.0))]
    jax.block_until_ready((path.certificate(40.0), path.predict(X, 40.0)))
    plt.close(path.plot().figure)
    found.append(psm_jax.selection.bic(path, X, y).lam)
    return [*found, psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y).lam]


def dantzig(n=100, d=250, **keywords):
    return [norm(psm_jax.dantzig_path(*regression(n, d), **keywords), 40.0)]


def quantile(n=100, d=250):
    return [float(psm_jax.quantile_path(*regression(n, d), lambda_min=2.0).coef(5.0)[0])]


def clime(d=50):
    return [norm(psm_jax.clime_path(chain(400, d), lambda_min=0.1), 0.2)]


def diffnet(d=20):
    X = chain(200, d)
    path = psm_jax.diffnet_path(X[:100], X[100:] * np.linspace(1, 2, d))
    return [norm(path, float(path.lambda_min))]


def linprog(n=4):
    A = np.random.default_rng(0).random((n, n))
    return [float(psm_jax.linprog(-(A.sum(axis=0) ** 2), A, np.ones(n)).fun)]


def at_end(path):
    return [float(path.lambda_min), norm(path, float(path.lambda_min))]


def tall(model="quantile", n=30_000, d=15):
    X, y = regression(n, d)
    function = getattr(psm_jax, f"{model}_path")
    return at_end(function(X, y > 0 if model == "svm" else y, lambda_min=n / 1000))


def stocks():
    prices = np.load(pathlib.Path(__file__).parents[2] / "shared" / "data" / "stockdata.npz")["X"]
    X = np.diff(np.log(prices), axis=0)
    return at_end(psm_jax.clime_path((X - X.mean(axis=0)) / X.std(axis=0)))


def network(d=800):
    X = chain(200, d)
    return at_end(psm_jax.diffnet_path(X[:100], X[100:] * np.linspace(1, 2, d), max_nonzeros=100))


def genotypes(n=550, d=1200):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, d), (n, d)).astype(float)
    X -= X.mean(axis=0)
    y = X[:, :100] @ rng.standard_normal(100) + rng.standard_normal(n)
    return at_end(psm_jax.dantzig_path(X, y, lambda_min=0.02 * np.abs(X.T @ y).max()))


@functools.cache
def _study(count):
    lam = np.sqrt(100 * np.log(250))
    solve = jax.jit(jax.vmap(lambda X, y: psm_jax.dantzig_path(X, y, lambda_min=lam).coef(lam)))
    data = map(np.stack, zip(*(regression(100, 250, seed) for seed in range(count)), strict=True))
    return functools.partial(solve, *map(jax.device_put, data))


def replicates(count=200):
    return [float(np.abs(np.asarray(_study(count)())).sum())]


def peak():
    """In bytes. Unlike `ru_maxrss`, this is not inherited from the parent. It needs Linux."""
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def once(call):
    start = time.perf_counter()
    found = call()
    return time.perf_counter() - start, found


def twelve_shapes():
    """The seconds that the first shape waits, and that the other eleven do."""
    rng, waits = np.random.default_rng(0), []
    for n, d in rng.integers((80, 200), (121, 301), (12, 2)).tolist():
        first, warm = (once(lambda n=n, d=d: dantzig(n, d))[0] for _ in range(2))
        waits.append(first - warm)
    return {"first": waits[0], "rest": sum(waits[1:])}


def serve():
    """Time each call that comes in on a line, so that two releases can take turns."""
    for line in sys.stdin:
        name, keywords, repeats = json.loads(line)
        runs = [once(functools.partial(globals()[name], **keywords)) for _ in range(repeats)]
        print(json.dumps([statistics.median(run[0] for run in runs), runs[0][1]]), flush=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", psm_jax.PathWarning)
    jax.config.update("jax_enable_x64", True)
    work = globals()[sys.argv[1]]
    if work in (serve, twelve_shapes):
        print(json.dumps(work()))
    else:
        (first, found), warm = once(work), statistics.median(once(work)[0] for _ in range(3))
        print(json.dumps({"first": first, "warm": warm, "found": found}))
