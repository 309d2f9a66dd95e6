"""With x64 off and no option set, the host solves in float64, and any trace can read the result."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import psm_jax
from psm_jax import Status, selection
from psm_jax._programs.float64 import low_words, restored
from tests.helpers import TALL, arguments, data, middle, read, run

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.gpu]


def timestamps(seed=0):
    """A column that float32 cannot tell from a constant, with a slope of 0.2."""
    rng = np.random.default_rng(seed)
    seconds = rng.uniform(0, 50, 30)
    X = np.column_stack([1.7e9 + seconds, rng.standard_normal(30)])
    return X, 0.2 * seconds - X[:, 1]


def with_intercept(X, y):
    return psm_jax.dantzig_path(X, y, fit_intercept=True)


def is_float32_of_jax(array):
    return isinstance(array, jax.Array) and array.dtype == np.float32


def test_weights_that_sum_to_one():
    path = psm_jax.lad_lasso_path(
        [[112, 114]], [113], constraints=(np.ones(2), 1, 1), bounds=(0, None)
    )
    np.testing.assert_allclose(path.coef(0.0), [0.5, 0.5], rtol=1e-12)
    X, y = data(shape=(30, 25))
    path = psm_jax.lad_lasso_path(X, y, constraints=(np.ones(25), 1, 1), bounds=(0.04, 1))
    np.testing.assert_allclose(path.coef(0.0), 0.04, rtol=1e-12)


def test_costs_of_unlike_sizes():
    result = psm_jax.linprog([1, 1e7], [[-1, -1], [1, 0]], [-10, 9.99])
    assert result.fun == pytest.approx(100_009.99, rel=1e-12)


def test_clime_with_one_large_column():
    X = data("clime")[0] * [1e4, 1, 1, 1, 1, 1]
    expected = np.linalg.inv(np.cov(X.T, bias=True))
    np.testing.assert_allclose(psm_jax.clime_path(X).coef(0.0), expected, rtol=1e-8)


@pytest.mark.core
def test_the_type_of_the_results_follows_the_data():
    X, y = (a.astype(np.float32) for a in data(shape=TALL))
    expected = np.linalg.lstsq(X.astype(float), y.astype(float))[0]
    for wide in (X.astype(float), X.tolist(), pd.DataFrame(X)):
        coef = psm_jax.dantzig_path(wide, y.tolist()).coef(0.0)
        assert isinstance(coef, np.ndarray)
        np.testing.assert_allclose(coef, expected, rtol=1e-12)
    for narrow in (X, jnp.asarray(X)):
        path = psm_jax.dantzig_path(narrow, y, lambda_min=0.7)
        whole = pickle.loads(pickle.dumps(path)).extended()
        results = whole.coef(0.0), path.lambda_max, path.lambdas, path.predict(X, 1.0)
        assert all(map(is_float32_of_jax, results)) and path.extended(0.7) is path
        np.testing.assert_array_max_ulp(results[0], expected.astype(np.float32))
    assert is_float32_of_jax(psm_jax.linprog(-(y[:2] ** 2), X[:2, :2] ** 2, y[:2] ** 2).x)


def test_float32_data_get_the_digits_that_they_need():
    X = (data("clime")[0] * [1e4, 1, 1, 1, 1, 1]).astype(np.float32)
    path = psm_jax.clime_path(X)
    assert path.status == Status.COMPLETE and is_float32_of_jax(path.coef(0.0))
    np.testing.assert_allclose(path.coef(0.0), np.linalg.inv(np.cov(X.T, bias=True)), rtol=1e-6)


def test_a_knot_that_is_shown_in_float32_is_read_as_that_knot():
    for seed in range(10):
        X, y = (a.astype(np.float32) for a in data(seed=seed))
        path = psm_jax.dantzig_path(X, y, lambda_min=0.7)
        exact = psm_jax.dantzig_path(X, y, lambda_min=0.7, dtype="float64")
        assert not np.any(path.coef(path.lambda_max)) and len(path.to_frame()) == len(exact.knots)
        np.testing.assert_allclose(path.coef(path.knots), exact.coef(exact.knots), rtol=1e-6)


def test_low_words_undo_the_rounding():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(1000) * 10.0 ** rng.uniform(-30, 30, 1000)
    values = np.append(values, [0, np.inf, -np.inf, np.nan, 1 - 2**-53, 2**-24 + 1])
    np.testing.assert_array_equal(restored(values.astype(np.float32), low_words(values)), values)


@pytest.mark.core
@pytest.mark.slow
def test_every_transformation_reads_all_the_digits():
    X, y = timestamps()
    path, lams = with_intercept(X, y), np.array([0.0, 3.0], np.float32)
    expected, slope = path.coef(lams), path.coef(4.0) - path.coef(3.0)
    np.testing.assert_allclose(expected[0], [0.2, -1], rtol=1e-7)
    for found in (
        jax.jit(path.coef)(lams),
        jax.vmap(path.coef)(lams),
        jax.jit(jax.vmap(path.coef))(lams),
        jax.jit(lambda path, lams: path.coef(lams))(path, lams),
        jax.lax.map(path.coef, lams),
    ):
        assert is_float32_of_jax(found)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    for derivative in (jax.jacfwd(path.coef), jax.jit(jax.jacrev(path.coef))):
        np.testing.assert_allclose(derivative(3.0), slope, rtol=1e-5)
    np.testing.assert_array_equal(jax.jit(lambda path: path)(path).coef(lams), expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["svm", "clime", "diffnet", "lp"])
def test_other_models_are_read_under_jit_and_grad(model):
    path = run(model, *arguments(model))
    lam = float(np.float32(middle(model, path)))
    found, slope = jax.jit(lambda p, lam: (read(model, p, lam), jax.grad(p.objective)(lam)))(
        path, lam
    )
    np.testing.assert_allclose(found, read(model, path, lam), rtol=1e-6, atol=1e-12)
    expected = (path.objective(lam + 1e-7) - path.objective(lam - 1e-7)) / 2e-7
    assert slope == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.core
def test_a_vmap_keeps_the_digits_of_its_data():
    (X, y), lanes = timestamps(), [timestamps(seed) for seed in range(3)]
    shared = jax.vmap(lambda y: with_intercept(X, y))(jnp.array([y, 2 * y]))
    own = jax.vmap(with_intercept)(*map(np.stack, zip(*lanes, strict=True)))
    inside = jax.vmap(lambda y: with_intercept(X, y).coef(0.0))(jnp.array([y, 2 * y]))
    stream = io.BytesIO()
    shared.save(stream)
    stream.seek(0)
    for found in (shared.coef(0.0), inside, psm_jax.load(stream).coef(0.0)):
        assert is_float32_of_jax(found)
        np.testing.assert_allclose(found, [[0.2, -1], [0.4, -2]], rtol=1e-5)
    for found in (own.coef(0.0)[2], own[2].coef(0.0), jax.vmap(lambda p: p.coef(0.0))(own)[2]):
        assert is_float32_of_jax(found)
        np.testing.assert_allclose(found, [0.2, -1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chosen")
def test_rules_and_programs_under_vmap():
    X, y = timestamps()
    ys = (y + np.random.default_rng(0).standard_normal((2, 30)) / 10).astype(np.float32)

    def tuned(y):
        path = with_intercept(X, y)
        choice = selection.bic(path, X, y)
        crossed = selection.cross_validate(psm_jax.dantzig_path, X, y, fit_intercept=True)
        return choice.coef, selection.refit(path, X, y, choice.lam).coef, crossed.coef

    np.testing.assert_allclose(np.array(jax.vmap(tuned)(ys))[:, 1], tuned(ys[1]), rtol=1e-5)
    costs = jnp.array([[1, 1e7], [2, 1e7]])
    found = jax.vmap(lambda c: psm_jax.linprog(c, [[-1, -1], [1, 0]], [-10, 9.99]))(costs)
    assert is_float32_of_jax(found.fun)
    np.testing.assert_allclose(found.fun, [100_009.99, 100_019.98], rtol=1e-7)


@pytest.mark.slow
def test_below_the_end_the_gradient_is_nan_too():
    X, y = (a.astype(np.float32) for a in data(shape=TALL))

    def fit(y, lam):
        path = psm_jax.quantile_path(X, y, lambda_min=1.0)
        return path.coef(lam).sum()

    gradient = jax.jit(jax.grad(fit, (0, 1)))
    assert all(np.isnan(part).all() for part in gradient(y, 0.5))
    assert all(np.isfinite(part).all() for part in gradient(y, 1.5))
    assert np.isnan(jax.grad(psm_jax.dantzig_path(X, y, lambda_min=1.0).objective)(0.5))
    infeasible = jax.grad(lambda b: psm_jax.linprog([1.0], [[1.0]], b).fun)
    assert np.isnan(infeasible(-jnp.ones(1)))
