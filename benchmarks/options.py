"""The soak's problems with ridges, signs, penalty matrices, constraints, and quantile processes.

Each is written out as one linear program in NumPy, and HiGHS is the judge. Its tolerances are
absolute, so the designs are those of about unit scale.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import psm_jax
from psm_jax import Status
from psm_jax._xla.process import solving_in

from . import reference
from .hard_inputs import KINDS, design, two_classes

CASES = (
    *(("positive", m) for m in ("dantzig", "compressed_sensing", "lpd", "quantile", "svm")),
    *(("ridge", model) for model in ("lpd", "graph")),
    *(("penalty_matrix", model) for model in ("quantile", "svm")),
    *(("process", name) for name in ("plain", "penalised")),
    *(("constraints", model) for model in ("quantile", "svm")),
)
UNIT_KINDS = [kind for kind in KINDS if kind not in ("rescaled", "mixed_scales")]
OBJECTIVE = {64: 1e-8, 32: 1e-3}


@dataclass
class Program:
    """min Σ max(below·v, above·v) over v = Ax - b, with lower ≤ v ≤ upper."""

    A: np.ndarray
    b: np.ndarray
    slopes: np.ndarray  # below and above
    bounds: np.ndarray

    @classmethod
    def of(cls, problem, lam, positive=False, one_sided=False, D=None, limits=()) -> "Program":
        """From a problem of `reference`. The flags and D leave out its intercept."""
        d, is_loss = len(problem.weights), isinstance(problem, reference.Penalised)
        signed = np.zeros(d, bool)
        signed[: np.size(positive)] = positive
        weights = problem.weights * (lam if is_loss else 1) * (D is None)
        parts = [(np.eye(d), 0, -weights, weights, np.where(signed, 0, -np.inf), np.inf)]
        if is_loss:
            parts.append((problem.M, problem.y, -problem.over, problem.under, -np.inf, np.inf))
        else:
            M = problem.M if problem.X is None else problem.X.T @ problem.X
            parts.append(
                (
                    M,
                    problem.b,
                    0,
                    0,
                    -lam,
                    np.where(signed & one_sided, np.inf, lam) if one_sided else lam,
                )
            )
        if D is not None:
            parts.append((np.pad(D, ((0, 0), (0, d - D.shape[1]))), 0, -lam, lam, -np.inf, np.inf))
        for A, lower, upper in limits:
            parts.append((np.pad(A, ((0, 0), (0, d - A.shape[1]))), 0, 0, 0, lower, upper))
        table = np.hstack([[np.broadcast_to(a, len(p[0])) for a in p[1:]] for p in parts])
        return cls(np.vstack([part[0] for part in parts]), table[0], table[1:3], table[3:])

    def objective(self, x: np.ndarray) -> float:
        return np.max(self.slopes * (self.A @ x - self.b), axis=0).sum()

    def violation(self, x: np.ndarray) -> float:
        values, sizes = self.A @ x - self.b, np.abs(self.A) @ np.abs(x) + np.abs(self.b)
        excess = np.maximum(self.bounds[0] - values, values - self.bounds[1])
        return max(excess.max(), 0) / max(sizes.max(), 1)

    def optimum(self) -> float:
        """In x, and in the positive and the negative part of v. It is infinite if infeasible."""
        (m, d), (lower, upper) = self.A.shape, self.bounds
        parts = np.column_stack([np.append(lower, -upper), np.append(upper, -lower)])
        result = reference.highs(
            np.concatenate([np.zeros(d), self.slopes[1], -self.slopes[0]]),
            A_eq=np.hstack([self.A, -np.eye(m), np.eye(m)]),
            b_eq=self.b,
            bounds=[(None, None)] * d + np.maximum(parts, 0).tolist(),
        )
        return {0: result.fun, 2: np.inf}[result.status]


class Case:
    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        (self.option, self.model), self.kind = CASES[seed % len(CASES)], rng.choice(UNIT_KINDS)
        n, d = ((14, 30), (40, 9))[rng.integers(2)]
        self.keywords, self.extra = {}, {}
        if self.model == "graph":
            self.model = rng.choice(["clime", "diffnet"])
            self.args = [
                design(self.kind, 5, 7, rng)[0] for _ in range(1 + (self.model == "diffnet"))
            ]
            self.extra = {"ridge": rng.choice([2.0**-6, 0.5]), "lambda_min": 0.0}
            return
        X, y = design(self.kind, n, d, rng)
        self.args = X, two_classes(y, rng) if self.model in ("svm", "lpd") else y
        if self.model != "lpd":
            self.keywords["fit_intercept"] = bool(rng.integers(2))
        if rng.random() < 0.4:
            self.keywords["sample_weight"] = weights = rng.integers(0, 4, n).astype(float)
            weights[[self.args[1].argmin(), self.args[1].argmax()]] = 1
        if self.option == "positive" or rng.random() < 0.25:
            self.extra["positive"] = rng.random(d) < rng.choice([0.5, 1])
        may_fuse = self.model == "penalised" or self.option == "constraints"
        if self.option == "penalty_matrix" or (may_fuse and rng.random() < 0.3):
            self.extra["penalty_matrix"] = self._penalty_matrix(d)
        elif rng.random() < 0.4:
            self.keywords["penalty_weights"] = rng.choice([0, 0.5, 1, 2], d, p=[0.1, 0.2, 0.5, 0.2])
        if self.option == "ridge":
            self.extra["ridge"] = rng.choice([2.0**-6, 0.5])
        if self.option == "process":
            self.extra["lam"] = rng.choice([0.25, 2.0]) if self.model == "penalised" else 0.0
        elif self.model == "quantile":
            self.keywords["quantile"] = float(rng.choice([0.125, 0.5, 0.75]))

        if self.option == "constraints" or (self.option == "process" and rng.random() < 0.3):
            self._restrict(d)
        if self.option == "constraints" and rng.random() < 0.3:
            self.extra["lambda_max"] = rng.choice([0, 0.5, 4])

    def _restrict(self, d: int) -> None:
        """A sum, a monotone or convex shape, or any rows, which may be redundant or contradict."""
        rng, kind = self.rng, self.rng.integers(6)
        A = rng.integers(-2, 3, (rng.integers(1, d), d)) * 2.0 ** rng.integers(-3, 4)
        middle, total = A @ np.abs(rng.integers(-2, 3, d)), rng.integers(2)
        lower, upper = middle + rng.choice([0, 1, np.inf], (2, len(A))) * [[-1], [1]]
        rows = (
            (np.ones((1, d)), total, total),
            (psm_jax.differences(d, int(rng.integers(1, 3))), 0, np.inf),
            (A, lower, upper),
            (np.vstack([A, A[:1], A.sum(axis=0)]), *[[*middle, middle[0], middle.sum()]] * 2),
            (np.vstack([A, -A.sum(axis=0)]), [*middle, rng.integers(3) / 2 - middle.sum()], np.inf),
        )
        if kind < len(rows):
            self.extra["constraints"] = rows[kind]
        if kind == len(rows) or rng.random() < 0.3:
            ends = rng.choice([-np.inf, -0.5, 0, 0.25], d), rng.choice([0.25, 2, np.inf], d)
            self.extra["bounds"] = np.column_stack(ends)

    def _penalty_matrix(self, d: int) -> np.ndarray:
        """Of a series, a graph with cycles and repeats, a sparse fused lasso, or anything."""
        rng, chain = self.rng, psm_jax.differences(d)
        return (
            psm_jax.differences(d, int(rng.integers(1, 3))),
            psm_jax.differences(d, edges=rng.integers(0, d, (2 * d, 2))),
            np.vstack([chain, np.eye(d) / 2]),
            rng.integers(-2, 3, (int(rng.integers(1, 2 * d)), d)),
        )[rng.integers(4)]

    def solve(self):
        name = "quantile_process" if self.option == "process" else f"{self.model}_path"
        return getattr(psm_jax, name)(*self.args, **self.keywords, **self.extra)

    def programs(self, lam: float) -> list[Program]:
        """At λ, or for a process at τ: one, or one for each column of CLIME."""
        ridge = self.extra.get("ridge", 0)
        if self.model in ("clime", "diffnet"):
            S = [reference.covariance(X) + ridge * np.eye(7) for X in self.args]
            if self.model == "clime":
                return [Program.of(reference.clime_column(S[0], j), lam) for j in range(7)]
            return [Program.of(reference.matrix_model(*S, S[0] - S[1]), lam)]
        if self.option == "process":
            problem = reference.linear_model("quantile", *self.args, quantile=lam, **self.keywords)
            lam = self.extra["lam"]
        else:
            problem = reference.linear_model(self.model, *self.args, **self.keywords)
        if ridge:
            problem.M = problem.M + ridge * np.eye(len(problem.M))
        positive, D = self.extra.get("positive", False), self.extra.get("penalty_matrix")
        limits = [self.extra["constraints"]] if "constraints" in self.extra else []
        if (bounds := self.extra.get("bounds")) is not None:
            limits.append((np.eye(len(bounds)), *bounds.T))
        return [Program.of(problem, lam, positive, self.model == "dantzig", D, limits)]

    def solutions(self, path, lam: float, columns: int) -> list[np.ndarray]:
        if self.model in ("clime", "diffnet"):
            matrix = np.asarray(path.coef(lam, symmetrize=False), float)
            return list(matrix.T) if self.model == "clime" else [matrix.ravel()]
        return [np.append(np.asarray(path.coef(lam), float), float(path.intercept(lam)))[:columns]]


def faults(case: Case, path, bits: int) -> Iterator[str]:
    status, end = Status(int(path.status)), float(path.lambda_min)
    if status == Status.INFEASIBLE:
        if bits == 64 and all(np.isfinite(p.optimum()) for p in case.programs(0.999 * end)):
            yield f"called infeasible below {end:.6g}"
    elif status != Status.COMPLETE and (bits, status) != (32, Status.PRECISION_LIMIT):
        yield f"stopped early, {status.name} at {end:.6g}"
    if np.isinf(end):
        return
    knots = np.asarray(path.knots, float)
    places = case.rng.integers(0, len(knots), 3)
    between = (knots[places] + knots[np.maximum(places - 1, 0)]) / 2
    above = 1.0 if case.option == "process" else case.extra.get("lambda_max", 3 * knots[0] + 1)
    # Exactly where feasibility ends, a solver can go either way.
    least = end * (1 + 1e-3 * (status != Status.COMPLETE))
    for lam in np.maximum([above, knots[0], knots[places[0]], *between, end], least):
        lam = float(path.knots.dtype.type(lam))
        programs = case.programs(lam)
        xs = case.solutions(path, lam, programs[0].A.shape[1])
        found = sum(p.objective(x) for p, x in zip(programs, xs, strict=True))
        optimum = sum(p.optimum() for p in programs)
        violation = max(p.violation(x) for p, x in zip(programs, xs, strict=True))
        scale = abs(optimum) + 1e-2 * sum(
            np.abs(p.slopes).max(axis=0) @ (np.abs(p.b) + 1) for p in programs
        )
        errors = np.abs([found - optimum, float(path.objective(lam)) - optimum])
        if not (errors.max() <= OBJECTIVE[bits] * scale and violation <= OBJECTIVE[bits] / 10):
            yield f"at {lam:.6g}: {found:.10g}, HiGHS {optimum:.10g}, violation {violation:.1e}"


def judge(seed: int, dtypes: tuple[int, ...] = (64, 32)) -> tuple[str, dict[int, list[str]], bool]:
    """As `soak.judge`."""
    case, found = Case(seed), {}
    for bits in dtypes:
        with solving_in(f"float{bits}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", psm_jax.PathWarning)
            try:
                path = case.solve()
            except ValueError as error:
                is_right = "infeasible" in str(error) and np.isinf(case.programs(0.5)[0].optimum())
                found[bits], early = [] if is_right else [str(error)], False
                continue
            found[bits] = list(faults(case, path, bits))
            early = int(path.status) == Status.PRECISION_LIMIT
    return f"{case.model} {case.option} {case.kind}", found, early
