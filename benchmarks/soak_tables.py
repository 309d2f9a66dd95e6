"""Tables as they really come, with codes for "missing" among them, for every model.

    python -m benchmarks.soak_tables [--problems 2000] [--first-seed 0] [--large | --sound]

Each is solved in both dtypes, alone or as a lane of a `vmap`, and judged by `benchmarks.exact`.
"""

import argparse
import functools
import sys
import warnings
from collections import Counter

import jax
import numpy as np

import psm_jax
from psm_jax import Status
from psm_jax._xla.process import solving_in

from . import exact, soak
from .hard_inputs import BLEMISHES, CODES, SOUND_TABLES, TABLES, blemished, sound_table, table

LOSSES = ("quantile", "svm", "lad_lasso", "quantile_process")
MODELS = (*soak.MODELS, "quantile_process", "quantile", "svm")
FAMILIES = dict.fromkeys(LOSSES, "losses") | dict.fromkeys(("lp", "linprog"), "programs")
# The model, the shape, and whether one λ is wanted rather than a path.
LARGE = (
    ("quantile", (20_000, 6), True),
    ("svm", (20_000, 6), True),
    ("lad_lasso", (6000, 24), True),
    ("quantile", (9000, 5), False),
)
ERROR = {64: 1e-6, 32: 1e-3}  # in float64, the error at which a path promises to stop


class Case:
    """One call. Its options hold no code, so that the lanes of a batch can differ in their data."""

    shape, limits = (61, 5), {}

    def __init__(self, seed: int, **chosen) -> None:
        self.rng = rng = np.random.default_rng(seed)
        drawn = {
            "model": MODELS[seed % len(MODELS)],
            "kind": rng.choice(TABLES) if rng.random() < 0.5 else "gaussian",
            "blemish": rng.choice(BLEMISHES),
            "code": rng.choice(CODES),
            "count": rng.choice([0, 1, 1, 1, 2, 5]),
            "is_batched": rng.random() < 0.3,
        }
        is_table = drawn["model"] not in ("lp", "linprog")
        chance, flagging = np.random.default_rng([seed, 2]).random(2)
        if is_table and chance < 0.15:
            drawn["count"] = 36 if chance < 0.1 else 56  # most rows did not report
        drawn["is_flagged"] = is_table and bool(flagging < 0.15)  # a dummy marks the coded rows
        drawn["is_baseline"] = bool(flagging < 0.05)  # they are instead the level that has no dummy
        vars(self).update(drawn | chosen)
        if self.model in ("lp", "linprog"):
            self._program()
            return
        X, y, weights = table(self.kind, *self.shape, rng)
        rows = rng.choice(len(X), self.count, replace=False)
        labels = np.sign(y - np.median(y) - 1e-9)
        labels[[y.argmin(), y.argmax()]] = -1, 1
        X, y, weights = blemished(self.blemish, self.code, rows, X, y, weights)
        if self.is_flagged and self.count:
            X[:, 2] = np.isin(np.arange(len(X)), rows)
            if self.is_baseline:
                X[:, 2:4] = (1 - X[:, 2:3]) * np.eye(2)[np.arange(len(X)) % 2]
        self.args, self.options = (X, labels if self.model in ("svm", "lpd") else y), {}
        if self.model in ("clime", "diffnet", "matrix_dantzig"):
            self._matrix(X, rows)
            return
        if weights is not None:
            self.options["sample_weight"] = weights
        if self.model != "lpd":
            self.options["fit_intercept"] = bool(rng.integers(2))
            self.options["fit_intercept"] |= self.is_flagged and self.is_baseline
        if self.model == "quantile":
            self.options["quantile"] = float(rng.choice([0.125, 0.5, 0.75]))

    def _matrix(self, X: np.ndarray, rows: np.ndarray) -> None:
        rng, self.args = self.rng, (X,)
        if self.model == "diffnet":  # chain graphs, with links of opposite signs
            Z = rng.standard_normal((len(X), 4))
            pair = X[:, :3] + 0.5 * X[:, 1:4] * (abs(X[:, 1:4]) < 9), Z[:, :3] - 0.375 * Z[:, 1:]
            self.args = tuple(a.astype(np.float32).astype(float) for a in pair)
        elif self.model == "matrix_dantzig":
            kept = np.append(rows, np.arange(4))[:4]
            self.args = X[kept], table("gaussian", 3, 3, rng)[0], table("gaussian", 4, 3, rng)[0]

    def _program(self) -> None:
        """max cᵀx with Ax ≤ b and x ≥ 0, with the code in A, in b or in c."""
        rng, code = self.rng, float(np.float32(min(self.code, 1e18)))  # 1e20 is no bound at all
        A, b, c = (
            rng.integers(low, 65, size) / 16 for low, size in ((-24, (9, 7)), (8, 9), (-8, 7))
        )
        A[-1], rows = 1, rng.choice(8, self.count, replace=False)
        A, b, _ = blemished(self.blemish, code, rows, A, b, None)
        if self.blemish == "weight":
            c[rows % 7] = code * rng.choice([-1, 1], self.count)
        self.args, self.options = (A, abs(b), c, rng.integers(0, 9, 9) / 4, -np.ones(7)), {}
        self.kind = "gaussian"

    @property
    def name(self) -> str:
        code = f"{self.code:g} in {self.count} × {self.blemish}" if self.count else "no code"
        flag = ", as a baseline" if self.is_baseline else ", flagged"
        more = flag * self.is_flagged + ", batched" * self.is_batched
        return f"{self.model}, {self.kind}, {code}{more}"

    def call(self, *args):
        if self.model == "linprog":
            return psm_jax.linprog(-args[2], *args[:2], **self.limits)
        if self.model == "lp":
            return psm_jax.lp_path(psm_jax.ParametricLP(*args))
        if self.model == "quantile_process":
            return psm_jax.quantile_process(*args, 0.5, **self.options, **self.limits)
        return getattr(psm_jax, f"{self.model}_path")(
            *args, lambda_min=0.0, **self.options, **self.limits
        )

    def solve(self):
        """The result, or None if the data are refused because their squares overflow."""
        if self.is_batched:  # the other lane has no code
            pairs = (np.stack([np.where(abs(a) < 9999, a, 1), a]) for a in self.args)
            return jax.tree.map(lambda leaf: leaf[1], jax.vmap(self.call)(*pairs))
        try:
            return self.call(*self.args)
        except ValueError as error:
            if "overflow" not in str(error):
                raise

    def probes(self, path) -> list[float]:
        """The end, a knot, points between knots, and a λ of the size that users ask for."""
        knots = np.asarray(path.knots, float)
        places = self.rng.integers(0, len(knots), 4)
        shares = self.rng.random(4) * (np.arange(4) > 0)
        inside = knots[places] + shares * (knots[np.maximum(places - 1, 0)] - knots[places])
        lams = np.append(inside, [knots[-1], max(0.3, knots[-1])])
        return lams.astype(path.knots.dtype).astype(float).tolist()

    def error(self, path, lam: float, rounding: float) -> float:
        if self.model == "lp":
            # On a steep segment, the solution is that of a λ a few roundings away.
            x, near = path.solution(lam), lam * (1 + 4 * rounding * np.arange(-1, 2))
            return min(exact.program_error(*self.args, x, each, rounding) for each in near)
        if self.model != "quantile_process":
            error = self._error(path, lam, rounding, self.model, self.options, lam)
            if self.model not in LOSSES or error < rounding:
                return error
            # The solution jumps at a knot, whose λ is rounded.
            near = lam * (1 + rounding * np.array([-0.25, 0.25]))
            errors = (self._error(path, lam, rounding, self.model, self.options, at) for at in near)
            return min(error, *errors)
        # τ is rounded too, and beside a code each rounding of 1 - τ may span several knots.
        error = np.inf
        for step in sorted(range(-8, 9), key=abs):
            options = self.options | {"quantile": np.clip(lam + rounding * step / 32, 0, 1)}
            error = min(error, self._error(path, lam, rounding, "quantile", options, 0.5))
            if error < rounding:
                break
        return error

    def _error(
        self, path, lam: float, rounding: float, model: str, options: dict, at: float
    ) -> float:
        keep = {"symmetrize": False} if model in ("clime", "diffnet") else {}
        coef = np.asarray(path.coef(lam, **keep), float)
        solutions = coef.T if model == "clime" else [coef.ravel()]
        if options.get("fit_intercept") and model != "dantzig":
            solutions = [np.append(coef, float(path.intercept(lam)))]
        pairs = zip(self.problems(model, options), solutions, strict=True)
        return max(problem.error(x, at, rounding, **self.hints(path, lam)) for problem, x in pairs)

    def problems(self, model: str, options: dict) -> list:
        return exact.problems(model, *self.args, **options)

    def hints(self, path, lam: float) -> dict:
        return {}

    def verdict(self, bits: int) -> tuple[list[str], bool]:
        """The faults, and whether the call stopped short and said so."""
        with solving_in(f"float{bits}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", psm_jax.PathWarning)
            result, rounding = self.solve(), soak.ROUNDING[bits]
            if result is None:
                return [], True
            if self.model == "linprog":
                if (status := int(result.status)) != 0:
                    return [f"status {status}"] * (status != 4), True
                errors = {0: exact.program_error(*self.args, result.x, 0.0, rounding)}
                return self._faults(errors, bits), False
            status, end = Status(int(result.status)), float(result.lambda_min)
            lams = self.probes(result) if np.isfinite(end) else []
            faults = self._faults({lam: self.error(result, lam, rounding) for lam in lams}, bits)
        if status == Status.INFEASIBLE and self.model != "lp":
            below = (
                p.optimum(0.999 * end)
                for p in exact.problems(self.model, *self.args, **self.options)
            )
            # In float32 the warning says that the problem may be only nearly infeasible.
            is_false = all(below)
            return faults + [f"called infeasible below {end:.6g}"] * (
                is_false and bits == 64
            ), is_false
        is_owned = status in (Status.COMPLETE, Status.PRECISION_LIMIT, Status.INVALID_INPUT)
        return faults + [f"{status.name} at {end:.6g}"] * (not is_owned), status != Status.COMPLETE

    @staticmethod
    def _faults(errors: dict[float, float], bits: int) -> list[str]:
        return [
            f"λ = {lam:.6g}: off by {e:.1e}" for lam, e in errors.items() if not e <= ERROR[bits]
        ]


class LargeCase(Case):
    """A loss on so many rows that it takes long steps, a smoothed fit or working sets."""

    def __init__(self, seed: int, **chosen) -> None:
        model, self.shape, self.is_fit = LARGE[seed % len(LARGE)]
        rng = np.random.default_rng([seed, 1])
        drawn = {"model": model, "count": rng.choice([1, 2, 5, 100])}
        super().__init__(seed, **drawn | chosen)
        self.lam = float(rng.choice([0, 1, 20]) if self.is_fit else self.shape[0] // 8)
        self.lam *= float(np.median(self.options.get("sample_weight", 1)))

    def call(self, *args):
        span = {"lambda_min": self.lam} | ({"lambda_max": self.lam} if self.is_fit else {})
        return getattr(psm_jax, f"{self.model}_path")(*args, **span, **self.options)

    def hints(self, path, lam: float) -> dict:
        return {"duals": np.asarray(path.dual(lam)) * (self.args[1] if self.model == "svm" else 1)}

    def probes(self, path) -> list[float]:
        return sorted({float(path.lambda_min), *super().probes(path)[:2]})


class SoundCase(Case):
    """A table with nothing amiss. In float64, an early end is then a fault too."""

    def __init__(self, seed: int, **chosen) -> None:
        super().__init__(seed, **{"kind": "gaussian", "count": 0, "is_flagged": False} | chosen)
        rng, self.twist = np.random.default_rng([seed, 3]), "as it is"
        no_bound = rng.choice([2e4, 1e9, 2.0**63, np.finfo(np.float32).max])
        if self.model in ("lp", "linprog"):
            self.limits = {"bounds": (0, no_bound)}
            return
        self.kind = chosen.get("kind", rng.choice(SOUND_TABLES))
        X, y = sound_table(self.kind, *self.shape, rng)
        if self.model != "diffnet":  # with a singular covariance it has no solution near λ = 0
            self.twist = rng.choice(["as it is", "with a duplicate", "with all dummies"])
        if self.twist == "with a duplicate":
            X[:, -1] = X[:, rng.integers(2)]
        elif self.twist == "with all dummies":
            X[:, -2:] = np.eye(2)[rng.integers(0, 2, len(X))]
        self.args = X, np.sign(y - np.median(y) - 1e-9) if self.model in ("svm", "lpd") else y
        if self.model in ("clime", "diffnet", "matrix_dantzig"):
            self._matrix(X, np.arange(0))
        if self.model in LOSSES and self.kind == "unequal_noise":
            self.limits = {"bounds": (-no_bound, no_bound)}
        if self.model in LOSSES and self.kind == "donors":
            d = X.shape[1]
            self.limits = {"constraints": (np.ones(d), 1, 1), "bounds": (rng.choice([0, 1 / 8]), 1)}

    @property
    def name(self) -> str:
        return f"{self.model}, {self.kind}, {self.twist}" + ", batched" * self.is_batched

    def problems(self, model: str, options: dict) -> list:
        """The limits of weights that sum to one are rows that cost too much to break."""
        problems = super().problems(model, options)
        if "constraints" not in self.limits:
            return problems
        (loss,), d = problems, self.shape[1]
        rows = np.pad(np.vstack([np.ones(d), np.eye(d)]), ((0, 0), (0, len(loss.weights) - d)))
        targets, steep = np.append(1, np.full(d, self.limits["bounds"][0])), np.full(d + 1, 1e30)
        given = loss.M, loss.y, loss.over, loss.under
        more = map(exact.exact, (rows, targets, steep, steep * (np.arange(d + 1) == 0)))
        return [exact.Penalised(loss.weights, *map(np.concatenate, zip(given, more, strict=True)))]

    def verdict(self, bits: int) -> tuple[list[str], bool]:
        faults, is_short = super().verdict(bits)
        return faults + ["stopped early"] * (is_short and bits == 64), is_short


def judge(kind: type[Case], seed: int) -> dict[int, tuple[list[str], bool]]:
    return {bits: kind(seed).verdict(bits) for bits in (64, 32)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--large", action="store_true", help="losses on thousands of rows")
    parser.add_argument("--sound", action="store_true", help="tables with nothing amiss")
    args = parser.parse_args()
    kind = LargeCase if args.large else SoundCase if args.sound else Case
    function, period = functools.partial(judge, kind), LARGE if args.large else MODELS
    seeds = range(args.first_seed, args.first_seed + args.problems)
    seeds = sorted(seeds, key=lambda seed: seed % len(period))
    wrong, stopped, counts = Counter(), Counter(), Counter()

    def half(seed: int) -> bool:
        return seed % 2 if args.large else MODELS[seed % len(MODELS)] in LOSSES

    for seed, verdicts in soak.in_workers(function, seeds, 2, half):
        case = kind(seed)
        family = FAMILIES.get(case.model, "constraints")
        cell = family, abs(case.code) if case.count else 0
        counts[cell] += 1
        for bits, (faults, is_short) in (verdicts or {64: (["hang"], False)}).items():
            wrong[bits] += bool(faults)
            stopped[cell, bits] += is_short
            if faults:
                print(f"seed {seed}, {case.name}, float{bits}: {faults[0]}", flush=True)
    print(f"JAX {jax.__version__}, {len(seeds)} tables, each in both dtypes")
    print(f"wrong, hung or NaN: {wrong[64]} in float64, {wrong[32]} in float32")
    for cell, count in sorted(counts.items()):
        early = ", ".join(f"{stopped[cell, bits]} in float{bits}" for bits in (64, 32))
        print(f"{cell[0]}, code {cell[1]:g}: of {count}, stopped early {early}")
    sys.exit(wrong.total() > 0)


if __name__ == "__main__":
    main()
