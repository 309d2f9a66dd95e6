"""The widths and the routes of an accelerator, which one switch gives to the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psm_jax
from benchmarks import soak
from benchmarks.traffic import bytes_moved, waits
from psm_jax._programs import Program, compiles
from psm_jax._solving.batch import Batch, _search_stack
from psm_jax._xla import cores
from psm_jax.estimators import QuantileLasso
from tests.helpers import (
    MODELS,
    TALL,
    arguments,
    assert_optimal,
    compile_events,
    data,
    problems,
    program_runs,
    replicates,
    run,
    solve,
    stacked,
)

pytestmark = [pytest.mark.slow, pytest.mark.gpu]


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch):
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "accelerator")


@pytest.mark.parametrize("model", MODELS)
def test_each_model_is_optimal(model):
    assert_optimal(solve(model, *data(model)), problems(model, *data(model)))


@pytest.mark.parametrize("model", ["dantzig", "svm", "clime"])
def test_a_batch_of_device_arrays_is_optimal_and_can_be_read_later(model):
    lanes = [data(model, seed=seed) for seed in range(3)]
    paths = jax.vmap(lambda *a: solve(model, *a))(*map(jnp.array, stacked(lanes)))
    assert_optimal(paths[2], problems(model, *lanes[2]))
    lams = paths[2].knots[:3]
    for read in (lambda p: p.coef(lams), lambda p: p.dual(lams), lambda p: p.coef(l1_norm=0.1)):
        np.testing.assert_allclose(read(paths)[2], read(paths[2]), atol=1e-10)


@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_batch_from_other_devices_can_be_read(is_sharded):
    devices, (X, y) = np.array(jax.devices("cpu")), replicates(3)
    mesh = jax.sharding.Mesh(devices, ("lanes",))
    place = jax.NamedSharding(mesh, jax.P("lanes")) if is_sharded else devices[1]
    paths = jax.vmap(psm_jax.dantzig_path)(*jax.device_put((X, y), place))
    single = solve("dantzig", X[2], y[2])
    for read in (lambda path: path.coef(1.0), lambda path: path.coef(l1_norm=0.1)):
        np.testing.assert_allclose(read(paths)[2], read(single), atol=1e-10)


def test_linear_programs_on_the_device():
    lanes = [arguments("linprog", seed) for seed in range(2)]
    results = jax.vmap(lambda *a: run("linprog", *a))(*map(jnp.array, stacked(lanes)))
    (A, b, c), x = lanes[1], np.asarray(results.x[1])
    np.testing.assert_allclose(results.slack[1], b - A @ x, atol=1e-12)
    assert c @ x == pytest.approx(b @ results.ineqlin.marginals[1])


@pytest.mark.parametrize("model", ["dantzig", "quantile", "clime"])
def test_a_short_soak(model):
    for seed in range(soak.MODELS.index(model), 5 * len(soak.MODELS), len(soak.MODELS)):
        assert soak.judge(seed)[1] == {64: [], 32: []}, seed


def test_tall_data_take_no_working_set_and_no_subset_of_rows():
    X, y = data(shape=(9000, 6))
    found = []

    def both():
        found.append(psm_jax.quantile_path(X, y, lambda_min=2000.0))
        found.append(psm_jax.quantile_path(X, y, lambda_min=2000.0, lambda_max=2000.0))

    runs = program_runs(both)
    assert "sift" not in [each.function.__name__ for each in runs]
    assert {dict(each.static).get("count") for each in runs} == {None}
    np.testing.assert_allclose(*(path.objective(2000.0) for path in found), rtol=1e-12)
    assert max(found[1].certificate(2000.0)) < 1e-10


def test_data_on_the_device_stay_there():
    X, y = map(jnp.array, replicates(60, (60, 64)))
    fits = jax.vmap(lambda X, y: psm_jax.dantzig_path(X, y, lambda_min=90.0).coef(90.0))
    assert 0 < bytes_moved(lambda: fits(X, y)) < X.nbytes / 10
    coef = fits(X, y)
    assert isinstance(coef, jax.Array) and np.count_nonzero(coef[59])
    np.testing.assert_allclose(coef[59], solve("dantzig", X[59], y[59]).coef(90.0), atol=1e-12)


def test_a_shared_matrix_stays_on_the_device_and_is_still_checked(x64_off):
    X, y = data(shape=(60, 64))
    X, responses = jnp.array(X), jnp.array(np.outer([1, 2, 3], y))

    def fits(X):
        return jax.vmap(lambda y: psm_jax.dantzig_path(X, y, lambda_min=20.0))(responses)

    fetches = []
    bytes_moved(lambda: fits(X), fetches.append)
    assert fetches and not [array for array in fetches if array.shape[-2:] == X.shape]
    paths, single = fits(X), solve("dantzig", X, responses[2])
    X.delete()
    np.testing.assert_allclose(paths.coef(20.0)[2], single.coef(20.0), atol=1e-6)
    with pytest.raises(ValueError, match="row 0, column 0"):
        fits(jnp.full((60, 64), jnp.nan))


def tuned(X, y):
    return psm_jax.selection.bic(psm_jax.dantzig_path(X, y, lambda_min=5.0), X, y, gamma=1).coef


@pytest.mark.parametrize("rule", [lambda *a: solve("dantzig", *a).coef(5.0), tuned])
def test_a_batch_compiles_only_programs_that_are_kept(rule, x64_off):
    lanes, before = jax.device_put(replicates(11)), compiles()
    events = compile_events(lambda: jax.vmap(rule)(*lanes))
    assert events.count("backend_compile_duration") == compiles() - before


def test_a_short_path_and_its_read_wait_three_times():
    X, y = data()
    assert waits(lambda: psm_jax.dantzig_path(X, y, lambda_min=10.0).coef(10.0)) == 3


def test_no_method_fetches_where_a_transfer_guard_forbids_it(monkeypatch):
    """The guard never stops an array of a CPU, so this looks at it in the guard's place."""
    X, y = map(jnp.array, replicates(3))
    paths, guards = jax.vmap(lambda *a: solve("dantzig", *a, lambda_min=5.0))(X, y), []

    def seen(_):
        guards.append(jax.config.jax_transfer_guard_device_to_host)

    def calls():
        path = paths[1]
        return path.knots, repr(path), repr(paths), path.selected(6.0), path.extended(1.0)

    value = type(X)._value  # `float`, `int` and `bool` go through it
    monkeypatch.setattr(type(X), "_value", property(lambda a: seen(a) or value.fget(a)))
    with jax.transfer_guard("disallow"):
        bytes_moved(calls, seen)
    assert set(guards) == {"allow"}


def test_a_stack_of_searches_stays_within_the_memory_budget(monkeypatch):
    class Sized(Exception):
        pass

    def sized(program, *args, **static):
        if program is not _search_stack:
            return call(program, *args, **static)
        raise Sized(program.jitted.lower(*args, **static).compile().memory_analysis())

    call = Program.__call__
    monkeypatch.setattr(Program, "__call__", sized)
    with pytest.raises(Sized) as caught:
        QuantileLasso([0.1, 0.5, 0.9]).fit(*data(shape=(480, 480)))
    assert caught.value.args[0].temp_size_in_bytes < cores.MEMORY

    # A larger basis is never stacked.
    model = psm_jax.quantile_path(*data(shape=TALL))._model
    large = jax.tree.map(lambda a: np.zeros((1, *[2000] * a.ndim)), model)
    assert Batch(large.replace(quantile=np.full(3, 0.5)), (3,), follows_paths=False).size == 1
