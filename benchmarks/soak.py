"""Solve thousands of hard seeded problems over all models, in both dtypes, and judge each one.

    python -m benchmarks.soak [--problems 10000] [--options 1000] [--pyprimal 300]

A float64 path is judged by weak duality in NumPy, at knots and between them. A float32 path is
judged against that certified optimum. Linear programs and claims of infeasibility go to HiGHS.
So do the problems of `options`: ridges, signs, penalty matrices and quantile processes.
"""

import argparse
import itertools
import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.linalg

import psm_jax
from psm_jax import Status
from psm_jax._inputs import x64
from psm_jax._xla.process import solving_in

from . import reference
from .hard_inputs import KINDS, design, two_classes
from .options import judge as judge_options

LINEAR = ("dantzig", "compressed_sensing", "lad_lasso", "quantile", "svm", "lpd")
MODELS = (*LINEAR, "clime", "diffnet", "matrix_dantzig", "lp", "linprog")
SHAPES = ((14, 30), (40, 9), (60, 100))
PROBES = 8
HANG = 600  # seconds, with room for the compiles of both dtypes on a busy machine
OBJECTIVE = {64: 1e-8, 32: 1e-3}
VIOLATION = {64: 1e-10, 32: 1e-3}
ROUNDING = {64: 16 * 2.0**-52, 32: 16 * 2.0**-23}  # what storing a solution costs


class Case:
    """A call of psm_jax, and the same problems in NumPy: one, or one for each CLIME column."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.model, self.kind = MODELS[seed % len(MODELS)], rng.choice(KINDS)
        n, d = SHAPES[
            rng.choice(3, p=[0.45, 0.45, 0.1]) if self.model in LINEAR else rng.integers(2)
        ]
        self.options: dict = {}
        weighted = rng.random() < 0.4
        if self.model in LINEAR:
            self._linear(n, d, weighted)
        elif self.model not in ("lp", "linprog"):
            self._matrix(n, weighted)
        else:
            self._program(n // 2, d // 2 + 2)

    def _linear(self, n: int, d: int, weighted: bool) -> None:
        rng, options = self.rng, self.options
        X, y = design(self.kind, n, d, rng)
        if self.model in ("svm", "lpd"):
            y = two_classes(y, rng)
        if self.model == "quantile":
            options["quantile"] = float(rng.choice([0.125, 0.5, 0.75]))
        if self.model != "lpd":
            options["fit_intercept"] = bool(rng.integers(2))
        if weighted:
            options["penalty_weights"] = rng.choice([0, 0.5, 1, 2], d, p=[0.1, 0.2, 0.5, 0.2])
            options["sample_weight"] = rng.integers(0, 4, n).astype(float)
            options["sample_weight"][[y.argmin(), y.argmax()]] = 1
        self.args, self.problems = (X, y), [reference.linear_model(self.model, X, y, **options)]

    def _matrix(self, n: int, weighted: bool) -> None:
        rng, n, d = self.rng, n // 2, 10 if self.model == "clime" else 5
        X, Y = (design(self.kind, n, d, rng)[0] for _ in range(2))
        shape = (d, d)
        if self.model == "matrix_dantzig":
            shape = (d, 3)
            X, Z = X[: n // 3], design(self.kind, 3, 4, rng)[0]
            if self.kind == "rescaled":  # or their product would overflow float32
                Z = design("gaussian", 3, 4, rng)[0]
            self.args = X, Z, rng.integers(-3, 4, (len(X), 4)).astype(float)
        weights = rng.choice([0.0, 1, 2], shape, p=[0.1, 0.6, 0.3]) if weighted else None
        self.options = {"lambda_min": 0.0, "penalty_weights": weights}
        if self.model == "clime":
            X[0] += np.ptp(X, axis=0) == 0  # a constant column is refused
            self.args, S = (X,), reference.covariance(X)
            self.problems = [reference.clime_column(S, j, weights) for j in range(d)]
        elif self.model == "diffnet":
            if self.kind == "rescaled":
                Y = (X[::-1] * rng.integers(1, 4, X.shape)).astype(np.float32).astype(float)
            self.args, Sx, Sy = (X, Y), reference.covariance(X), reference.covariance(Y)
            self.problems = [reference.matrix_model(Sx, Sy, Sx - Sy, weights)]
        else:
            self.problems = [reference.matrix_model(*self.args, weights)]

    def _program(self, m: int, n: int) -> None:
        """HiGHS gets the program before its columns are put in awkward units."""
        rng, scaled = self.rng, self.kind in ("rescaled", "mixed_scales")
        A = design("integers" if scaled else self.kind, m, n, rng)[0]
        A = np.round(A * 4096) / 4096  # so that b is exact too
        A[-1] = 1 if rng.random() < 0.7 else A[0]
        points = rng.integers(0, 3, (2, n)) * (rng.random((2, n)) < 0.5)
        self.equality = rng.random() < 0.3
        b, b_bar = points @ A.T + (not self.equality) * rng.integers(-1, 4, (2, m))
        self.plain = A, b, *rng.integers(-3, 3, (1, n)), b_bar, *rng.integers(-2, 2, (1, n))
        powers = rng.integers(-10, 11, n) if self.kind == "mixed_scales" else rng.choice([-30, 30])
        self.units = 2.0 ** (powers * scaled) * np.ones(n)
        self.bounds = np.array([(0, np.inf), (-np.inf, np.inf), (-1, 2), (-np.inf, 3), (1, 1)])[
            rng.choice(5, n, p=[0.6, 0.1, 0.2, 0.05, 0.05])
        ]

    def solve(self):
        if self.model == "lp":
            A, b, c, b_bar, c_bar = self.plain
            units = self.units
            lp = psm_jax.ParametricLP(A * units, b, c * units, b_bar, c_bar * units, self.equality)
            return psm_jax.lp_path(lp)
        if self.model == "linprog":
            return psm_jax.linprog(**self.linprog_arguments(self.units))
        return getattr(psm_jax, f"{self.model}_path")(*self.args, **self.options)

    def linprog_arguments(self, units: np.ndarray) -> dict:
        A, b, c, _, _ = self.plain
        rows = {"A_ub": A[2:] * units, "b_ub": b[2:], "A_eq": A[:2] * units, "b_eq": b[:2]}
        return {"c": c * units, **rows, "bounds": self.bounds / units[:, None]}

    def probes(self, path) -> np.ndarray:
        """Both ends, some knots, and some points between knots."""
        knots = np.asarray(path.knots, float)
        places = self.rng.integers(0, len(knots), PROBES - 2)
        share = self.rng.random(PROBES - 2) * (np.arange(PROBES - 2) % 2)
        inside = knots[places] + share * (knots[np.maximum(places - 1, 0)] - knots[places])
        return np.append(knots[[0, -1]], inside).astype(path.knots.dtype).astype(float)

    def read(self, path, lams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solutions and duals, by λ and by problem, in the layout of `reference`."""
        keep = {"symmetrize": False} if self.model in ("clime", "diffnet") else {}
        x, u = np.asarray(path.coef(lams, **keep), float), np.asarray(path.dual(lams), float)
        if self.model == "clime":
            return x.swapaxes(1, 2), u.swapaxes(1, 2)
        x, u = x.reshape(len(lams), 1, -1), u.reshape(len(lams), 1, -1)
        if x.shape[2] < len(self.problems[0].weights):
            x = np.append(x, np.asarray(path.intercept(lams), float)[:, None, None], axis=2)
        if self.model == "svm":
            u = u * self.args[1]
        if self.model == "compressed_sensing" and "sample_weight" in self.options:
            u = u[:, :, self.options["sample_weight"] > 0]
        return x, u


def faults_of_path(case: Case, path, bits: int, exact) -> Iterator[str]:
    if not np.isfinite(path.lambda_min):
        return
    with solving_in(f"float{bits}"):
        lams = case.probes(path)
        if np.any(np.diff(path.knots) >= 0):
            yield "knots do not decrease"
        xs, _ = case.read(path, lams)
    # Where feasibility ends, rounding λ alone can move it past the end.
    floor = float(exact.lambda_min)
    with x64(True):
        optima, duals = case.read(exact, np.maximum(lams, floor))
    if not np.isfinite(xs).all():
        yield "NaN"
    for (i, lam), (j, problem) in itertools.product(enumerate(lams), enumerate(case.problems)):
        x, best, u = xs[i, j], optima[i, j], duals[i, j]
        bound, scale = problem.bound(best, u, max(lam, floor))
        objective, violation = problem.objective(x, lam), problem.violation(x, lam, ROUNDING[bits])
        allowed = OBJECTIVE[bits] * (abs(objective) + scale)
        if isinstance(problem, reference.Constrained):
            # The bound is itself rounded, and an objective of zero has no relative error.
            allowed += ROUNDING[64] * np.abs(u) @ problem.magnitudes(best)
            allowed += ROUNDING[bits] * np.abs(best).sum()
        if not (abs(objective - bound) <= allowed and violation <= VIOLATION[bits]):
            yield f"λ = {lam:.6g}: {objective:.10g}, bound {bound:.10g}, violation {violation:.1e}"


def faults_of_ending(case: Case, path) -> Iterator[str]:
    status, end = Status(int(path.status)), float(path.lambda_min)
    if status != Status.INFEASIBLE:
        if status != Status.COMPLETE:
            yield f"stopped early, {status.name} at {end:.6g}"
        return
    if max(map(least_feasible, case.problems)) < 0.999 * end:
        yield f"called infeasible below {end:.6g}"


def least_feasible(problem: reference.Constrained) -> float:
    """min ‖Mx - b‖∞ by HiGHS, as its dual: max bᵀu with ‖u‖₁ ≤ 1 in the left null space of M."""
    M, rows = problem.M.copy(), np.ones(len(problem.M))
    for _ in range(10):  # the rank shows only once the scales are even
        sizes = [np.sqrt(np.abs(M).max(axis=axis)) for axis in (1, 0)]
        row_sizes, column_sizes = (np.where(size > 0, size, 1) for size in sizes)
        M, rows = M / np.outer(row_sizes, column_sizes), rows * row_sizes
    null = scipy.linalg.null_space(M.T, rcond=1e-13) / rows[:, None]
    if not null.size:
        return 0.0
    null = np.linalg.qr(null)[0]
    gain, (m, k) = problem.b @ null, null.shape
    unit = np.abs(gain).max() or 1
    A = np.block([[null, -np.eye(m)], [-null, -np.eye(m)], [np.zeros(k), np.ones(m)]])
    cost = np.append(-gain / unit, np.zeros(m))
    return -unit * reference.highs(cost, A, np.eye(2 * m + 1)[-1], bounds=(None, None)).fun


def optima_between(peer: Callable, low: float, high: float) -> list:
    """HiGHS's optima at both ends of what part of [low, high] has any."""
    solved = [lam for lam in (low, high) if peer(lam).status == 0]
    if len(solved) == 1:
        inside, outside = solved[0], low + high - solved[0]
        for _ in range(16):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if peer(middle).status == 0 else (inside, middle)
        solved.append(inside)
    return [peer(lam) for lam in solved]


def faults_of_program(case: Case, result, bits: int) -> Iterator[str]:
    def differs(value: float, peer) -> bool:
        return peer.status != 0 or not abs(value - peer.fun) <= OBJECTIVE[bits] * (
            1 + abs(peer.fun)
        )

    if case.model == "linprog":
        peer = reference.highs(**case.linprog_arguments(np.ones_like(case.units)))
        status = int(result.status)
        if (status != peer.status and (bits, status) != (32, 4)) or (
            status == 0 and differs(float(result.fun), peer)
        ):
            yield f"status {status} and {result.fun}, but HiGHS has {peer.status} and {peer.fun}"
        return
    peer = lambda lam: reference.parametric_lp(*case.plain, case.equality, lam)  # noqa: E731
    status, end = Status(int(result.status)), float(result.lambda_min)
    if status == Status.PRECISION_LIMIT and bits == 64:
        yield f"stopped early at {end:.6g}"
    if np.isinf(end):
        if status != Status.PRECISION_LIMIT and any(
            peer(lam).status == 0 for lam in (0.01, 0.7, 3.1, 50)
        ):
            yield f"empty and {status.name}, but HiGHS finds an optimum"
        return
    limit = float(result.lambda_limit)
    lams = np.append(case.probes(result), min(limit, 3 * float(result.lambda_max) + 1))
    margin = 1e-11 if bits == 64 else 1e-5  # the ends of the range are rounded too
    for lam, value in zip(lams, np.asarray(result.objective(lams), float), strict=True):
        if limit <= end * (1 + 4 * margin) or not differs(-value, peer(lam)):
            continue
        near = optima_between(peer, lam * (1 - margin), lam * (1 + margin))
        funs = [answer.fun for answer in near]
        if all(differs(-value, a) for a in near) and not (
            funs and min(funs) <= -value <= max(funs)
        ):
            yield f"λ = {lam:.6g}: objective {value:.10g}, but HiGHS has {peer(lam).fun}"
    if status in (Status.INFEASIBLE, Status.UNBOUNDED) and peer(0.99 * end).status == 0:
        yield f"called {status.name} below {end:.6g}"
    if bits == 64 and np.isfinite(limit) and peer(1.01 * limit + 1e-3).status == 0:
        yield f"no optimum claimed above {limit:.6g}"


def judge(seed: int) -> tuple[str, dict[int, list[str]], bool]:
    """The model, the faults in each dtype, and whether float32 ended early."""
    case, faults, results = Case(seed), {}, {}
    for bits in (64, 32):
        with solving_in(f"float{bits}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", psm_jax.PathWarning)
            results[bits] = result = case.solve()
            if case.model in ("lp", "linprog"):
                faults[bits] = list(faults_of_program(case, result, bits))
            else:
                faults[bits] = list(faults_of_path(case, result, bits, results[64]))
                if bits == 64 or result.status == Status.INFEASIBLE:
                    faults[bits] += faults_of_ending(case, result)
    early = int(results[32].status) == (4 if case.model == "linprog" else Status.PRECISION_LIMIT)
    return f"{case.model} {case.kind}", faults, early


def pyprimal_is_wrong(seed: int) -> bool:
    """Whether a point of its path is infeasible or 1e-6 off the certified optimum."""
    import pyprimal

    case = Case(seed)
    solver = {
        "dantzig": pyprimal.dantzig_solver,
        "compressed_sensing": pyprimal.compressed_sensing_solver,
        "quantile": pyprimal.quantile_regression_solver,
    }[case.model]
    options = {"tau": case.options["quantile"]} if case.model == "quantile" else {}
    with x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exact, problem = case.solve(), case.problems[0]
        end = max(float(exact.lambda_min) * 1.001, 0.01 * float(exact.lambda_max))
        peer = solver(*case.args, max_it=2000, lambda_threshold=end, **options)
        lams, xs = peer.lambda_[peer.lambda_ >= end], peer.beta.T[peer.lambda_ >= end]
        if not len(lams):
            return float(exact.lambda_max) > end
        optima = np.array([exact.objective(lam) for lam in lams])
    values = np.array([problem.objective(x, lam) for x, lam in zip(xs, lams, strict=True)])
    worst = max(problem.violation(x, lam) for x, lam in zip(xs, lams, strict=True))
    return not (
        np.abs(values - optima).max() <= 1e-6 * float(np.max([*optima, exact.objective(end)]))
        and worst <= 1e-6
    )


def in_workers(
    function: Callable,
    seeds: list[int],
    workers: int,
    half: Callable[[int], bool] = lambda seed: seed % len(MODELS) >= 5,
) -> Iterator[tuple[int, object]]:
    """Each result, or None for a hang or crash. Workers keep to their models, to share compiles."""
    context = multiprocessing.get_context("spawn")
    pools = [context.Pool(1) for _ in range(workers)]
    owner = lambda seed: half(seed) % workers  # noqa: E731
    jobs = {seed: pools[owner(seed)].apply_async(function, (seed,)) for seed in seeds}
    for place, seed in enumerate(seeds):
        try:
            yield seed, jobs[seed].get(timeout=HANG)
        except multiprocessing.TimeoutError:
            yield seed, None
            pools[owner(seed)].terminate()
            pools[owner(seed)] = pool = context.Pool(1)
            rest = [later for later in seeds[place + 1 :] if owner(later) == owner(seed)]
            jobs |= {later: pool.apply_async(function, (later,)) for later in rest}
    for pool in pools:
        pool.terminate()


def tally(title: str, judge: Callable, seeds: list[int]) -> int:
    """Print every fault and a summary, and count the faults."""
    counts, early = Counter(), Counter()
    # One model after another, or a worker holds too many programs and has to drop them.
    for seed, result in in_workers(judge, sorted(seeds, key=lambda s: s % len(MODELS)), 2):
        name, faults, ended_early = result or ("", {64: ["hang"]}, False)
        early[name.split(" ")[-1]] += ended_early
        for bits, found in faults.items():
            if found:
                counts[bits] += 1
                print(f"seed {seed}, {name}, float{bits}: {found[0]}", flush=True)
    print(f"JAX {jax.__version__}, {len(seeds)} {title}, each in both dtypes")
    print(f"wrong, hung or NaN: {counts[64]} in float64, {counts[32]} in float32")
    share = early.total() / max(len(seeds), 1)
    print(f"float32 ended early on {share:.1%}:", dict(early.most_common()), flush=True)
    return counts.total()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--options", type=int, default=1000, help="problems with those, besides")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--pyprimal", type=int, default=300, help="the size of its sample")
    args = parser.parse_args()
    seeds = list(range(args.first_seed, args.first_seed + args.problems))

    wrong = tally("problems", judge, seeds)
    wrong += tally(
        "with options", judge_options, [args.first_seed + i for i in range(args.options)]
    )

    def pyprimal_can_solve(case: Case) -> bool:
        extras = case.options.get("fit_intercept") or "sample_weight" in case.options
        return case.model in ("dantzig", "compressed_sensing", "quantile") and not extras

    sample = list(
        itertools.islice((s for s in seeds if pyprimal_can_solve(Case(s))), args.pyprimal)
    )
    if sample:
        verdicts = [(Case(s).kind, wrong) for s, wrong in in_workers(pyprimal_is_wrong, sample, 1)]
        kinds = Counter(str(kind) for kind, verdict in verdicts if verdict is not False)
        print(f"pyprimal: wrong, hung or crashed on {kinds.total()} of {len(sample)}:", dict(kinds))
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
