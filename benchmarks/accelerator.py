"""Work of the sizes that an accelerator is for, each beside the same machine's CPU.

    python -m benchmarks.accelerator [--cases NAME ...] [--dtypes float64] [--replicates 1000]

It is the report of `python -m psm_jax check`, with other cases. `--mpax` times that peer instead.
"""

import argparse
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import aslinearoperator

import psm_jax
from psm_jax._check import report
from psm_jax._check.cases import SINGLE, VMAP, WAYS, Case, constrained
from psm_jax._xla.arrays import dot

from .timing import configure, describe_machine, duration, header, row, timed
from .workloads import chain, regression, standardised

PASSES = 64
MPAX_ITERATIONS = 10_000
_resident = {}


def universal(X):
    return float(np.sqrt(len(X) * np.log(X.shape[1])))


def gaussian(n, d):
    return lambda rng: regression(n, d, rng)


def diabetes(rng):
    """scikit-learn's 442 patients, with the products of their 10 columns, and a noisy response."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    X, (i, j) = standardised(X), np.triu_indices(10)
    is_new = (i != 1) | (j != 1)  # the square of a dummy is that dummy
    products = standardised((X[:, i] * X[:, j])[:, is_new])
    return np.hstack([X, products]), standardised(y) + 0.1 * rng.standard_normal(len(y))


def at(path, lam, *more):
    return (lam + 0 * path.lambda_min, path.coef(lam, *more), path.dual(lam)), path.num_pivots


def dantzig(share):
    def solve(X, y):
        return at(psm_jax.dantzig_path(X, y, lambda_min=share * universal(X)), share * universal(X))

    return solve


def with_bic(X, y):
    path = psm_jax.dantzig_path(X, y, lambda_min=universal(X))
    return at(path, psm_jax.selection.bic(path, X, y, gamma=1).lam)


def dantzig_error(X, y, lam, x, u):
    return constrained(aslinearoperator(X.T) @ aslinearoperator(X), y @ X, lam, x, u)


def two_passes(X, y):
    """The least that a pivot on X could take, once X has been sent to the device."""
    if id(X) not in _resident:
        _resident[id(X)] = jax.device_put(X)
    return _passes(_resident[id(X)], y)


@jax.jit
def _passes(X, y):
    def both(_, fit):
        fit = dot(X, dot(fit, X))
        return fit / jnp.linalg.norm(fit)

    return (jax.lax.fori_loop(0, PASSES, both, y),), PASSES


def passes_error(X, y, found):
    for _ in range(PASSES):
        y = (fit := X @ (y @ X)) / np.linalg.norm(fit)
    return abs(found - y).max()


def matrix_error(times, transposed_times, target, lam, x, u, axis=None):
    """`constrained`, for each column of a matrix, or with no `axis` for the whole."""
    objective, bound = abs(x).sum(axis), abs((target * u).sum(axis)) - lam * abs(u).sum(axis)
    gap = np.max(abs(objective - bound) / np.maximum(objective, 1))
    return np.max([abs(times(x) - target).max() / lam - 1, abs(transposed_times(u)).max() - 1, gap])


def clime_error(X, *found):
    S = np.cov(X.T, bias=True)
    return matrix_error(S.dot, S.dot, np.eye(len(S)), *found, axis=0)


def network(X, Y):
    path = psm_jax.diffnet_path(X, Y, max_nonzeros=100)
    return at(path, float(path.lambda_min), False)


def network_error(X, Y, *found):
    Sx, Sy = np.cov(X.T, bias=True), np.cov(Y.T, bias=True)
    return matrix_error(*[lambda D: Sx @ D @ Sy] * 2, Sx - Sy, *found)


def two_chains(d):
    return chain(200, d)[:100], chain(200, d)[100:] * np.linspace(1, 2, d)


MAIN = {
    "diabetes": Case(diabetes, dantzig(0.1), dantzig_error, (SINGLE, VMAP)),
    "100 × 250": Case(gaussian(100, 250), dantzig(1), dantzig_error, WAYS),
    "with bic": Case(gaussian(100, 250), with_bic, dantzig_error, (SINGLE, VMAP)),
}
SINGLES = {
    "2,000 × 20,000": (gaussian(2000, 20_000), dantzig(0.75), dantzig_error),
    "two passes over that X": (gaussian(2000, 20_000), two_passes, passes_error),
    "CLIME, d = 2,000": (
        lambda rng: (chain(400, 2000),),
        lambda X: at(psm_jax.clime_path(X, lambda_min=0.15), 0.15, False),
        clime_error,
    ),
    "network, d = 1,000": (lambda rng: two_chains(1000), network, network_error),
    "200 × 1,000": (gaussian(200, 1000), dantzig(0.5), dantzig_error),
    "500 × 5,000": (gaussian(500, 5000), dantzig(0.5), dantzig_error),
}
CASES = MAIN | {name: Case(*parts, (SINGLE,)) for name, parts in SINGLES.items()}


def beside_mpax(replicates: int) -> None:
    """MPAX solves one λ, in (θ⁺, θ⁻) on XᵀX / n. With residuals as variables it is far slower."""
    import mpax

    configure()
    describe_machine()
    lanes = CASES["100 × 250"].replicates(replicates, "float64")
    X, y = jax.device_put([np.stack(arrays) for arrays in zip(*lanes, strict=True)])
    (n, d), lam = X.shape[1:], universal(X[0])

    def theirs(tolerance):
        solver = mpax.r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=MPAX_ITERATIONS)

        def solve(X, y):
            S, b = X.T @ X / n, y @ X / n
            no_equalities = jnp.zeros((0, 2 * d)), jnp.zeros(0)
            rows = jnp.block([[S, -S], [-S, S]]), jnp.concatenate([b, -b]) - lam / n
            bounds = np.zeros(2 * d), np.full(2 * d, np.inf)
            lp = mpax.create_lp(
                np.ones(2 * d), *no_equalities, *rows, *bounds, use_sparse_matrix=False
            )
            x = solver.optimize(lp).primal_solution
            return x[:d] - x[d:]

        return jax.jit(jax.vmap(solve))

    ours = jax.vmap(lambda X, y: psm_jax.dantzig_path(X, y, lambda_min=lam).coef(lam))
    solvers = {"psm_jax": ours} | {f"MPAX to {tol:g}": theirs(tol) for tol in (1e-4, 1e-8)}
    header(f"{replicates:,} replicates", "Solver", "First call", "Warm", "Gap to ours", "Violation")
    for name, solve in solvers.items():
        seconds, first, coef = timed(lambda solve=solve: solve(X, y), repeats=3)
        gap = abs(abs(coef).sum(1) / abs(ours(X, y)).sum(1) - 1).max()
        pushes = jnp.einsum("knd,kn->kd", X, y - jnp.einsum("knd,kd->kn", X, coef))
        violation = max(abs(pushes).max() / lam - 1, 0)
        row(name, duration(first), duration(seconds), f"{gap:.0e}", f"{violation:.0e}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=())
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--mpax", action="store_true")
    args = parser.parse_args()
    if args.mpax:
        beside_mpax(args.replicates)
        return 0
    waves = [[name for name in args.cases if name in part] for part in (MAIN, SINGLES)]
    return report(__spec__.name, waves, args.dtypes, args.replicates)


if __name__ == "__main__":
    sys.exit(main())
