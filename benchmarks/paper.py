"""Reproduce the paper's Figure 1, Tables 1 to 3 and Theorem 3.5, as means (standard errors).

python -m benchmarks.paper [--quick] [--replicates 100]
"""

import argparse
import math

import jax
import numpy as np
import scipy.sparse as sp

import psm_jax
from psm_jax import datasets

from .timing import configure, describe_machine, header, once, row

FIGURE1_STOP = math.sqrt(100 * math.log(250))


def summary(values) -> str:
    return f"{np.mean(values):.3g} ({np.std(values, ddof=1) / math.sqrt(len(values)):.2g})"


def draws(design, replicates, *args):
    for key in jax.random.split(jax.random.key(0), replicates):
        yield [np.array(a) for a in design(key, *args)]


def violations(X, y, coefs, lams):
    """‖XᵀXθ - Xᵀy‖∞ - λ, which is zero along an exact path."""
    return np.abs((coefs @ X.T - y) @ X).max(axis=1) - lams


def scs_path(X, y, lams):
    """SCS at its default settings, warm-started from one λ to the next, in x = (θ, t, r)."""
    import scs

    (n, d), X = X.shape, sp.csc_array(X)
    eye = sp.eye(d)
    blocks = [
        [X, None, sp.eye(n)],
        [eye, -eye, None],
        [-eye, -eye, None],
        [None, None, X.T],
        [None, None, -X.T],
    ]
    sides = [np.concatenate([y, np.zeros(2 * d), np.full(2 * d, lam)]) for lam in lams]
    problem = {
        "A": sp.csc_matrix(sp.block_array(blocks)),
        "b": sides[0],
        "c": np.pad(np.ones(d), (d, n)),
    }
    solver = scs.SCS(problem, {"z": n, "l": 4 * d}, verbose=False)
    for side in sides:
        solver.update(b=side)
        yield solver.solve()["x"][:d]


def figure1_and_table1(replicates):
    pivots, found, needed, exact, first_order, supports = [], [], [], [], [], []
    for X, y, theta in draws(datasets.figure1, replicates):
        path = psm_jax.dantzig_path(X, y, lambda_min=FIGURE1_STOP)
        knots, padded = path.knots, path.lambdas[:128]  # one length, so one compile
        coefs, duals = (np.asarray(read(padded))[: len(knots)] for read in (path.coef, path.dual))
        hits = np.count_nonzero(coefs[:, theta != 0], axis=1)
        if not pivots:
            header(
                "Figure 1, on the first replicate",
                "Pivots",
                "λ / n",
                "Nonzeros",
                "True ones",
                "Violation",
            )
            columns = (
                knots / 100,
                np.count_nonzero(coefs, axis=1),
                hits,
                violations(X, y, coefs, knots),
            )
            for pivot, cells in enumerate(zip(*columns, strict=True)):
                row(pivot, *(f"{cell:.3g}" for cell in cells))
        pivots.append(int(path.num_pivots))
        found.append(hits[-1])
        needed.append(np.argmax(hits == 8) if hits.max() == 8 else np.inf)
        exact.append(violations(X, y, coefs, knots))
        first_order.append(violations(X, y, np.array(list(scs_path(X, y, knots))), knots))
        middle = len(knots) // 2
        supports.append([np.count_nonzero(a[k]) for k in (middle, -1) for a in (coefs, duals)])

    header(
        f"Figure 1, over {replicates} replicates",
        "Pivots",
        "True nonzeros found, of 8",
        "All 8 found",
        "All 8 within 10 pivots",
    )
    row(
        summary(pivots),
        summary(found),
        f"{np.mean(np.isfinite(needed)):.0%}",
        f"{np.mean(np.less_equal(needed, 10)):.0%}",
    )
    header("Table 1: the violation along the path", "Solver", "Largest", "Smallest")
    for name, paths in (("psm_jax", exact), ("SCS", first_order)):
        row(name, summary([v.max() for v in paths]), summary([v.min() for v in paths]))
    header(
        "Theorem 3.5: support sizes",
        "Primal, midway",
        "Dual, midway",
        "Primal, at the end",
        "Dual, at the end",
        "Primal ≤ 8 at the end",
    )
    row(*map(summary, np.transpose(supports)), f"{np.mean(np.array(supports)[:, 2] <= 8):.0%}")


def timed_paths(function, samples, **keywords):
    def call(sample):
        path = function(*sample[:2], **keywords)
        return path.num_pivots, path.coef(path.lambda_min)

    once(lambda: call(samples[0]))  # compile
    runs = [once(lambda sample=sample: call(sample)) for sample in samples]
    return summary([seconds for seconds, _ in runs]), summary(
        [int(result[0]) for _, result in runs]
    )


def table2(sizes, replicates):
    header(
        f"Table 2: Dantzig selector, n = 200, {replicates} replicates",
        "d",
        "Seconds to 2√(n log d)",
        "Pivots",
        "Seconds to 2√(log d / n)",
        "Pivots",
    )
    for d in sizes:
        samples = list(draws(datasets.table2, replicates, 200, d))
        stops = 2 * math.sqrt(200 * math.log(d)), 2 * math.sqrt(math.log(d) / 200)
        row(
            d,
            *(
                cell
                for lam in stops
                for cell in timed_paths(psm_jax.dantzig_path, samples, lambda_min=lam)
            ),
        )


def table3(sizes, replicates):
    header(
        f"Table 3: differential network, n = 100, {replicates} replicates",
        "d",
        "Nonzeros",
        "Seconds",
        "Pivots",
    )
    for d in sizes:
        sparsity = 0.02 if d <= 100 else 0.002 if d <= 200 else 1e-4
        samples = list(
            draws(datasets.differential_network, replicates if d <= 200 else 3, 100, d, sparsity)
        )
        nonzeros = round(sparsity * d * d)
        label = d if d <= 200 else f"{d} (3 replicates)"
        row(label, nonzeros, *timed_paths(psm_jax.diffnet_path, samples, max_nonzeros=nonzeros))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 replicates of the smallest sizes")
    parser.add_argument(
        "--replicates", type=int, default=100, help="for the timings of Tables 2 and 3"
    )
    args = parser.parse_args()
    configure()
    describe_machine()
    figure1_and_table1(3 if args.quick else 100)
    table2([500] if args.quick else [500, 1000, 2000, 5000], 3 if args.quick else args.replicates)
    table3(
        [25] if args.quick else [25, 50, 100, 150, 200, 1000], 3 if args.quick else args.replicates
    )
