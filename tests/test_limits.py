"""A call that is too large is refused before it takes the memory."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import LeaveOneOut

import psm_jax
from psm_jax import estimators
from psm_jax.inference import quantile_intervals
from psm_jax.selection import cross_validate, stars
from tests.helpers import TALL, data

X, y = data(shape=TALL)


def virtual(*shape, dtype=float):
    return np.broadcast_to(np.ones((), dtype), shape)


def drawn(n, d):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, d)), rng.standard_normal(n)


def dantzig_cv(*arrays, **keywords):
    return cross_validate(psm_jax.dantzig_path, *arrays, **keywords)


def lanes(count, **keywords):
    path = jax.vmap(lambda lam: psm_jax.dantzig_path(X, y, lambda_min=lam, **keywords).status)
    return path(np.zeros(count))


CALLS = {
    "entries in X": lambda: estimators.DantzigSelector().fit(
        virtual(2**16, 2**15, dtype=np.int8), virtual(2**16)
    ),
    "entries for bounds": lambda: psm_jax.quantile_path(*drawn(50, 12_000), bounds=(-1, 1)),
    "entries in the constraints": lambda: psm_jax.quantile_path(
        X, y, constraints=(virtual(2**25, 6), 0, 1)
    ),
    "weights of folds": lambda: dantzig_cv(*drawn(30_000, 5), cv=30_000),
    "weights of folds.": lambda: dantzig_cv(*drawn(30_000, 5), cv=LeaveOneOut()),
    "weights of subsamples": lambda: stars(psm_jax.clime_path, X, subsamples=10**9),
    "replicates": lambda: quantile_intervals(X, y, method="bootstrap", replicates=10**9),
    "num_lambdas": lambda: dantzig_cv(X, y, num_lambdas=10**9),
    "values of lam": lambda: psm_jax.dantzig_path(X, y).coef(virtual(10**8)),
    "predictions": lambda: psm_jax.dantzig_path(X, y).predict(virtual(2**20, 6), virtual(2**11)),
    "values of quantile": lambda: quantile_intervals(X, y, np.linspace(0.1, 0.9, 10**6)),
    "places for pivots": lambda: lanes(2**10, max_pivots=2**20),
}


@pytest.mark.slow
@pytest.mark.parametrize("what", CALLS)
def test_the_error_names_the_size_and_little_is_allocated(what):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=what):
            CALLS[what]()
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


def test_conformal_intervals_leave_a_huge_sparse_table_sparse():
    table, target = scipy.sparse.eye_array(2**16, 2**15, format="csr"), np.arange(2.0**16)
    model = estimators.ConformalRegressor(DummyRegressor(), random_state=0).fit(table, target)
    assert np.ptp(model.predict_interval(table[:1])) == pytest.approx(0.9 * 2**16, rel=0.02)
