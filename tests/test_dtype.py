"""`dtype=`: the precision of one plain call."""

import pickle
import types

import equinox as eqx
import jax
import numpy as np
import pytest

import psm_jax
from psm_jax import _programs, selection
from psm_jax._inputs import x64
from psm_jax._simplex.status import Status
from psm_jax._solving.solve import advice
from tests.helpers import MODELS, TALL, arguments, data, middle, read, run


@pytest.mark.parametrize("model", [*MODELS, "lp"])
def test_float64_while_x64_is_off(model):
    args = [a * (1 + 1e-9) for a in arguments(model)]  # which float32 would round away
    expected = run(model, *args)
    lam = middle(model, expected)
    with x64(False):
        path = run(model, *args, dtype="float64")
        found = read(model, path, lam)
        assert not jax.config.jax_enable_x64 and path.lambda_max.dtype == found.dtype == np.float64
        np.testing.assert_array_equal(path.knots, expected.knots)
    np.testing.assert_array_equal(found, read(model, expected, lam))


@pytest.mark.core
def test_float32_while_x64_is_on():
    X, y = data(shape=TALL)
    path = psm_jax.dantzig_path(X, y, lambda_min=1.0, dtype=np.float32)
    coef = path.extended().coef(0.0)
    assert jax.config.jax_enable_x64 and coef.dtype == path.lambda_max.dtype == np.float32
    np.testing.assert_allclose(coef, np.linalg.lstsq(X, y)[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_linprog_the_process_and_the_rules(float32):
    X, y = data(shape=TALL)
    result = psm_jax.linprog([-1.0], [[3.0]], [0.1], dtype="float64")
    assert result.x[0] == pytest.approx(0.1 / 3, rel=1e-15)
    median = psm_jax.quantile_process(np.ones((3, 1)), [0.0, 0.1, 1.0], dtype="float64").coef(0.5)
    assert median.tolist() == [0.1]
    chosen = selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2, dtype="float64")
    stable = selection.stars(psm_jax.clime_path, X, subsamples=2, dtype="float64")
    for choice in (chosen, stable, selection.bic(chosen.path, X, y, dtype="float64")):
        assert choice.coef.dtype == choice.path.coef(choice.lam).dtype == np.float64
    assert np.abs(X.T @ (y - X @ chosen.coef)).max() == pytest.approx(chosen.lam, rel=1e-11)


def test_what_cannot_be_had_is_refused():
    X, y = data()
    for dtype in ("float16", int, "double precision"):
        with pytest.raises(ValueError, match="dtype must be"):
            psm_jax.dantzig_path(X, y, dtype=dtype)
    for traced in (
        jax.vmap(lambda _: psm_jax.dantzig_path(X, y * _, dtype="float32")),
        jax.jit(lambda _: psm_jax.dantzig_path(X, y, dtype="float32")),
    ):
        with pytest.raises(TypeError, match="dtype= cannot"):
            traced(np.ones(1))


def test_the_advice_suits_the_device(monkeypatch):
    assert "jax_enable_x64" in advice(Status.PRECISION_LIMIT, np.dtype("float32"))
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    said = advice(Status.PRECISION_LIMIT, np.dtype("float32"))
    assert '"cpu"' in said and "x64" not in said


def test_a_program_keeps_its_float64_when_it_is_pickled_or_mapped(float32):
    lp = psm_jax.ParametricLP([[3.0]], [0.1], [1.0])
    for copy in (pickle.loads(pickle.dumps(lp)), jax.tree.map(lambda a: a + 0, lp)):
        found = psm_jax.lp_path(copy, dtype="float64").solution(0.0)[0]
        assert found == pytest.approx(0.1 / 3, rel=1e-15)
    changed = eqx.tree_at(lambda lp: lp.b, lp, 0 * lp.b + 6)
    assert psm_jax.lp_path(changed, dtype="float64").solution(0.0)[0] == 2


def test_a_float64_path_is_read_on_the_cpu_if_the_device_has_no_float64(monkeypatch):
    """The stand-in is the default device wherever the user has not chosen another."""

    def default_device():
        return jax.config.jax_default_device or types.SimpleNamespace(platform="tpu")

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(_programs, "default_device", default_device)
    X, y = data(shape=TALL)
    with pytest.raises(ValueError, match="A TPU has no float64"):
        psm_jax.dantzig_path(X, y, dtype="float64")
    with x64(False):
        with jax.default_device(jax.devices("cpu")[0]):
            path = psm_jax.dantzig_path(X, y, lambda_min=1.0, dtype="float64")
        assert np.abs(X.T @ (y - path.predict(X, 1.0))).max() == pytest.approx(1, rel=1e-12)
        whole = pickle.loads(pickle.dumps(path)).extended()
        np.testing.assert_allclose(whole.coef(0.0), np.linalg.lstsq(X, y)[0], rtol=1e-12)


def test_in_float32_a_coefficient_is_exactly_zero_at_the_knot_where_it_leaves(float32):
    """The BIC counts it otherwise. A few knots are further off than a read may be moved."""
    remains = []
    for seed in range(60):
        path = psm_jax.dantzig_path(*data(seed=seed), lambda_min=1.0)
        knots = np.asarray(path.knots)
        at_knots, below = (np.asarray(path.coef(a)) for a in (knots, (knots[:-1] + knots[1:]) / 2))
        remains.extend(at_knots[1:-1][(below[:-1] != 0) & (below[1:] == 0)])
    assert len(remains) > 200 and np.count_nonzero(remains) < len(remains) / 100
