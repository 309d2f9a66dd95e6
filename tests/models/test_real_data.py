"""Real data against HiGHS, in both dtypes."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import psm_jax
from benchmarks import reference, soak
from benchmarks.reference import real_data, standardised
from psm_jax import Status
from tests.helpers import assert_optimal, function, needs_shared, problems, solve


def prepared(model, name):
    X, y = real_data(name)
    if model == "clime":
        return (standardised(np.clip(np.diff(np.log(X[:, :30]), axis=0), -0.1, 0.1)),)
    if model == "diffnet":
        return X[y == 0, :10], X[y == 1, :10]
    return standardised(X), y if model in ("svm", "lpd") else y - y.mean()


CASES = [
    ("dantzig", "eyedata"),
    ("dantzig", "gasoline"),
    ("dantzig", "colon"),
    ("dantzig", "diabetes_x2"),
    ("compressed_sensing", "gasoline"),
    ("svm", "colon"),
    ("svm", "leukemia"),
    ("lpd", "colon"),
    ("quantile", "barro"),
    ("lad_lasso", "diabetes_x2"),
    ("clime", "stockdata"),
    ("diffnet", "tcga_gbm"),
]


def arguments(model, name):
    args = prepared(model, name)
    return (args[0][:, :300], args[1]) if model == "lpd" else args  # HiGHS gets S in full


@pytest.mark.slow
def test_scikit_learns_diabetes():
    X, y = load_diabetes(return_X_y=True)
    assert_optimal(psm_jax.dantzig_path(X, y), problems("dantzig", X, y))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), CASES)
def test_float64(model, name):
    args = arguments(model, name)
    path = solve(model, *args, lambda_min=0.0)
    assert path.status == (Status.INFEASIBLE if model == "lpd" else Status.COMPLETE)
    assert_optimal(path, problems(model, *args))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["eyedata", "gasoline", "colon", "diabetes_x2"])
def test_raw_dantzig_is_complete_and_certified(name):
    X, y = real_data(name)
    path, (problem,) = psm_jax.dantzig_path(X, y), problems("dantzig", X, y)
    assert path.status == Status.COMPLETE
    assert_optimal(path, [problem], float(path.lambda_max) * np.array([0.5, 1e-2, 1e-4]))
    if X.shape[1] > len(X):  # at λ = 0 it is basis pursuit, which HiGHS solves more exactly
        optimum = reference.linear_model("compressed_sensing", X, y).optimum(0)
        assert path.objective(0.0) == pytest.approx(optimum, rel=1e-8)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), CASES)
def test_float32(model, name, float32):
    args = arguments(model, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = function(model)(*args, lambda_min=0.0)
    top, end = float(path.lambda_max), float(path.lambda_min)
    assert path.coef(top).dtype == np.float32
    if path.status == Status.PRECISION_LIMIT:
        feasible = soak.least_feasible(problems(model, *args)[0]) if model == "lpd" else 0
        assert end < max(0.05 * top, 1.01 * feasible) and "jax_enable_x64" in str(caught[0].message)
    else:
        assert path.status == (Status.INFEASIBLE if model == "lpd" else Status.COMPLETE)
    lams = [lam for lam in top * np.array([0.8, 0.3, 0.05, 0.005]) if lam > end] + [
        1.001 * end + 1e-4 * top
    ]
    assert_optimal(path, problems(model, *args), lams, tolerance=1e-3, violation=1e-4)
