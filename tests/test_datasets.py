import jax
import numpy as np
import pytest

from psm_jax import datasets
from tests.helpers import compile_events, run_python


@pytest.mark.parametrize(("make", "nonzeros"), [(datasets.figure1, 8), (datasets.table2, 5)])
def test_regression_designs(make, nonzeros):
    X, y, theta = jax.vmap(lambda key: make(key, 100, 250))(jax.random.split(jax.random.key(0), 20))
    np.testing.assert_allclose(np.linalg.norm(X, axis=1), 10)
    assert np.count_nonzero(theta, axis=1).tolist() == [nonzeros] * 20
    assert np.std(y - np.einsum("bnd,bd->bn", X, theta)) == pytest.approx(1, abs=0.1)


def test_a_second_batch_of_draws_is_not_compiled_again(monkeypatch, tmp_path):
    monkeypatch.setenv("PSM_JAX_CACHE_DIR", str(tmp_path))

    def draw(seed):
        keys = jax.random.split(jax.random.key(seed), 2)
        return jax.vmap(lambda key: datasets.precision_graph(key, 10, 4))(keys)

    assert "backend_compile_duration" in compile_events(lambda: draw(0))
    assert "backend_compile_duration" not in compile_events(lambda: draw(1))


@pytest.mark.slow
def test_a_second_process_loads_the_generators_and_draws_what_jit_does(unloaded):
    keys = jax.random.split(jax.random.key(0), 20)
    draws = datasets.figure1(keys[0]).y, jax.vmap(datasets.figure1)(keys).y
    np.testing.assert_array_equal(draws[0], jax.jit(datasets.figure1)(keys[0]).y)
    np.testing.assert_allclose(draws[1][0], draws[0], rtol=1e-12)
    with jax.threefry_partitionable(False):
        assert datasets.figure1(keys[0]).y[0] != draws[0][0]
    np.testing.assert_array_equal(datasets.figure1(jax.random.key_data(keys[0])).y, draws[0])
    output = run_python("""
        import jax, psm_jax
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 3)
        keys, draw = jax.random.split(jax.random.key(0), 20), psm_jax.datasets.figure1
        print(draw(keys[0]).y[0], jax.vmap(draw)(keys).y[3, 0], psm_jax._programs.compiles())
    """)
    assert output == f"{draws[0][0]} {draws[1][3, 0]} 0\n"


@pytest.mark.parametrize(
    ("graph", "edges"), [("band", 39), ("hub", 38), ("random", pytest.approx(58, abs=25))]
)
def test_precision_graphs(graph, edges):
    X, precision = datasets.precision_graph(jax.random.key(0), 20_000, 40, graph)
    assert np.count_nonzero(np.triu(precision, 1)) == edges
    np.testing.assert_allclose(np.cov(X.T), np.linalg.inv(precision), atol=0.06)
    np.testing.assert_allclose(np.diag(np.linalg.inv(precision)), 1)


def test_differential_network():
    X, Y, difference = datasets.differential_network(jax.random.key(0), 200_000, 5, 0.3)
    assert np.count_nonzero(np.triu(difference, 1)) == 3
    first, second = np.linalg.inv(np.cov(X.T)), np.linalg.inv(np.cov(Y.T))
    np.testing.assert_allclose(second - first, difference, atol=0.03 * np.abs(second).max())
