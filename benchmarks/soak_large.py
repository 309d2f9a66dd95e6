"""The soak's hard designs, at sizes that take working sets, long steps and batches.

    python -m benchmarks.soak_large [--problems 330] [--first-seed 0]

Each is solved in both dtypes, and judged by weak duality in NumPy, as in `benchmarks.soak`.
"""

import argparse
import sys
import warnings

import jax
import numpy as np

import psm_jax
from psm_jax import Status
from psm_jax._xla.process import solving_in

from . import reference, soak
from .hard_inputs import KINDS, design, two_classes

LANES = 5
# The route, the model and the shape of each. Few shapes are used, so that they share compiles.
CASES = (
    ("long steps", "quantile", (20_000, 8)),
    ("long steps", "svm", (20_000, 8)),
    ("long steps", "lad_lasso", (6000, 24)),
    ("long steps", "svm", (6000, 24)),
    ("long steps", "quantile", (300, 600)),
    ("working set", "quantile", (9000, 5)),
    ("working set", "dantzig", (48, 6000)),
    ("replicates", "dantzig", (100, 250)),
    ("replicates", "svm", (400, 12)),
    ("responses", "dantzig", (120, 1200)),
    ("responses", "quantile", (400, 12)),
)


def drawn(kind: str, n: int, d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if kind != "hadamard":
        return design(kind, n, d, rng)
    # A whole Hadamard matrix of this order would be too large.
    X = 1.0 - 2 * (np.bitwise_count(np.arange(n)[:, None] & np.arange(d)[None, :]) % 2)
    return X, X[:, :8] @ rng.integers(-2, 3, min(d, 8)) + rng.integers(-1, 2, n)


def problem(seed: int) -> tuple[str, str, str, list[tuple[np.ndarray, np.ndarray]], dict, dict]:
    """Its route, model and kind, the data of each lane, its options and its range of λ."""
    rng, (route, model, (n, d)) = np.random.default_rng(seed), CASES[seed % len(CASES)]
    kind = str(rng.choice(KINDS))
    lanes = [drawn(kind, n, d, rng) for _ in range(LANES if route == "replicates" else 1)]
    if route == "responses":
        ((X, y),) = lanes
        lanes = [
            (X, y),
            *((X, np.where(rng.random(n) < 0.3, y[::-1], y)) for _ in range(LANES - 1)),
        ]
    if model == "svm":
        lanes = [(X, two_classes(y, rng)) for X, y in lanes]
    options = {"fit_intercept": True}
    if model == "quantile":
        options["quantile"] = float(rng.choice([0.125, 0.5, 0.75]))
    if len(lanes) == 1 and rng.random() < 0.4:
        options["penalty_weights"] = np.where(np.arange(d) == 0, 0, rng.choice([0.5, 1, 2], d))
        options["sample_weight"] = rng.integers(0, 4, n).astype(float)
        options["sample_weight"][[lanes[0][1].argmin(), lanes[0][1].argmax()]] = 1
    X, y = lanes[0]
    X, y = X - X.mean(axis=0), y - y.mean()
    top = np.abs((y if model == "dantzig" else np.sign(y) / 2) @ X).max() or 1
    low = top * 10 ** rng.uniform(-1.3 if d > n else -4, -0.3)
    if route == "long steps" and n > d and rng.random() < 0.15:
        low = 0
    span = {"lambda_min": float(np.float32(low))}
    if model != "dantzig" and route != "working set":
        span["lambda_max"] = float(np.float32(low * rng.choice([1, 1, 1.1])))
    return route, model, kind, lanes, options, span


def solved(route: str, model: str, lanes: list, keywords: dict) -> list:
    def solve(X, y):
        return getattr(psm_jax, f"{model}_path")(X, y, **keywords)

    if len(lanes) == 1:
        return [solve(*lanes[0])]
    X, y = map(np.stack, zip(*lanes, strict=True))
    paths = jax.vmap(solve)(X, y) if route == "replicates" else jax.vmap(solve, (None, 0))(X[0], y)
    return [paths[lane] for lane in range(LANES)]


def judge(seed: int) -> tuple[str, dict[int, list[str]], bool]:
    route, model, kind, lanes, options, span = problem(seed)
    case, faults, paths = soak.Case(seed), {64: [], 32: []}, {}
    case.model, case.options = model, options
    for bits in (64, 32):
        with solving_in(f"float{bits}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", psm_jax.PathWarning)
            paths[bits] = solved(route, model, lanes, options | span)
            for case.args, path, exact in zip(lanes, paths[bits], paths[64], strict=True):
                case.problems = [reference.linear_model(model, *case.args, **options)]
                if bits == 64 and path.status != Status.COMPLETE:
                    faults[bits].append(f"stopped early: {path!r}")
                if exact.status == Status.COMPLETE:
                    faults[bits] += soak.faults_of_path(case, path, bits, exact)
    is_early = any(path.status != Status.COMPLETE for path in paths[32])
    return f"{route} {model} {kind}", faults, is_early


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=330)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    seeds = list(range(args.first_seed, args.first_seed + args.problems))
    sys.exit(soak.tally("large problems", judge, seeds) > 0)
