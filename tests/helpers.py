"""Data and checks that the tests share. Few shapes are used, so that they share compiles too."""

import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import psm_jax
from benchmarks import reference
from benchmarks.hard_inputs import design
from psm_jax._programs import _Job

ROOT = Path(__file__).resolve().parents[1]
WIDE, TALL = (16, 24), (30, 6)
LINEAR = ("dantzig", "compressed_sensing", "lad_lasso", "quantile", "svm", "lpd")
MODELS = (*LINEAR, "clime", "diffnet", "matrix_dantzig")

needs_shared = pytest.mark.skipif(
    not reference.SHARED.is_dir(), reason="the real data sets in ../shared are not here"
)


def function(model):
    return getattr(psm_jax, f"{model}_path")


def data(model="dantzig", shape=WIDE, seed=0, kind="gaussian"):
    rng = np.random.default_rng(seed)
    if model in LINEAR:
        X, y = design(kind, *shape, rng)
        if model in ("svm", "lpd"):
            y = np.where(np.argsort(np.argsort(y)) < len(y) // 2, -1.0, 1.0)
        return X, y
    X, Y = design(kind, *TALL, rng)[0], design(kind, *TALL, rng)[0]
    if model == "matrix_dantzig":
        return X[:6], Y[:6], X[6:12]
    return (X,) if model == "clime" else (X, Y)


def stacked(lanes):
    return [np.stack(arrays) for arrays in zip(*lanes, strict=True)]


def replicates(count, shape=WIDE):
    return stacked([data(shape=shape, seed=seed) for seed in range(count)])


def solve(model, *args, **keywords):
    """For problems that may rightly end infeasible."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*INFEASIBLE", psm_jax.PathWarning)
        return function(model)(*args, **keywords)


def bounded(seed=0):
    """The terms of a parametric LP that has an optimum at every λ."""
    rng = np.random.default_rng(seed)
    return (
        rng.uniform(0, 1, (5, 7)),
        rng.uniform(1, 2, 5),
        rng.normal(size=7),
        rng.uniform(0, 1, 5),
        rng.normal(size=7),
    )


def arguments(model, seed=0):
    if model in ("lp", "linprog"):
        return bounded(seed)[: 5 if model == "lp" else 3]
    return data(model, seed=seed)


def run(model, *args, **keywords):
    if model == "linprog":
        return psm_jax.linprog(args[2], args[0], args[1])
    if model == "lp":
        return psm_jax.lp_path(psm_jax.ParametricLP(*args), **keywords)
    return solve(model, *args, **keywords)


def read(model, result, lam):
    if model in ("lp", "linprog"):
        return result.x if model == "linprog" else result.solution(lam)
    return result.coef(lam)


def middle(model, result):
    return 0.0 if model == "linprog" else float(0.41 * result.lambda_max + 0.59 * result.lambda_min)


def problems(model, *args, lambda_min=None, **keywords):
    """The reference problems whose optima add up to the path's objective."""
    if model in LINEAR:
        return [reference.linear_model(model, *args, **keywords)]
    weights, rows = keywords.get("penalty_weights"), keywords.get("sample_weight")
    if model == "clime":
        S = keywords["cov"] if "cov" in keywords else reference.covariance(args[0], rows)
        return [reference.clime_column(np.asarray(S, float), j, weights) for j in range(len(S))]
    if model == "diffnet":
        Sx, Sy = map(reference.covariance, args, rows or (None, None))
        args = Sx, Sy, Sx - Sy
    return [reference.matrix_model(*args, weights)]


def solutions(path, lams, references):
    """At each λ, the solution of each reference problem."""
    if path.model in ("clime", "diffnet"):
        matrices = np.asarray(path.coef(lams, symmetrize=False), float)
        return (
            matrices.swapaxes(1, 2) if path.model == "clime" else matrices.reshape(len(lams), 1, -1)
        )
    x = np.asarray(path.coef(lams), float).reshape(len(lams), -1)
    has_intercept = x.shape[1] != len(references[0].weights)
    return (np.column_stack([x, path.intercept(lams)]) if has_intercept else x)[:, None]


def probes(path, count=4):
    """Some knots, the points midway to the next ones, and a point near the end."""
    knots = np.asarray(path.knots, float)
    places = np.unique(np.linspace(0, len(knots) - 1, count + 1).astype(int))[:-1]
    # Exactly where feasibility ends, a solver can go either way.
    end = knots[-1] * (1 + 1e-6 * (path.status != psm_jax.Status.COMPLETE))
    return [*knots[places], *(knots[places] + knots[places + 1]) / 2, end]


def assert_optimal(path, references, lams=None, tolerance=1e-8, violation=1e-10):
    """The path's own solutions are feasible, and as good as those of HiGHS."""
    assert np.all(np.diff(path.knots) < 0)
    lams = np.array(probes(path) if lams is None else lams, float)
    objectives, certificates = np.asarray(path.objective(lams)), np.max(path.certificate(lams), 0)
    for place, xs in enumerate(solutions(path, lams, references)):
        lam, pairs = lams[place], list(zip(references, xs, strict=True))
        optimum = sum(problem.optimum(lam) for problem in references)
        expected = pytest.approx(optimum, rel=tolerance, abs=tolerance * 1e-2)
        assert sum(problem.objective(x, lam) for problem, x in pairs) == expected, lam
        assert float(objectives[place]) == expected, lam
        assert max(problem.violation(x, lam) for problem, x in pairs) <= violation, lam
        assert certificates[place] <= tolerance, lam


_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


def compile_events(call):
    """The stages of tracing and compiling that `call` goes through."""
    _events.clear()
    call()
    return [name.rpartition("/")[2] for name in _events if "compile" in name]


def program_runs(call):
    """The signature of each program that `call` runs."""
    runs, run = [], _Job.run

    def watched(job, args):
        runs.append(job.signature)
        return run(job, args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_Job, "run", watched)
        call()
    return runs


def run_python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=600, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
