"""`vmap` with no `jit` around it, which the host solves in groups."""

import threading

import jax
import numpy as np
import pytest

import psm_jax
from psm_jax import Status, selection
from psm_jax._programs import Program
from psm_jax._simplex import driver
from psm_jax._solving import batch as batches
from psm_jax._xla import cores
from psm_jax._xla.host import is_staging
from tests.helpers import (
    MODELS,
    TALL,
    arguments,
    assert_optimal,
    compile_events,
    data,
    function,
    middle,
    problems,
    read,
    replicates,
    run,
    stacked,
)

slow = pytest.mark.slow


def dantzig(X, y):
    return psm_jax.dantzig_path(X, y, lambda_min=1.0)


@pytest.fixture
def runs(monkeypatch):
    """The signature of every program that is run."""
    seen, find = [], Program._job

    def watched(self, *args):
        seen.append((job := find(self, *args)).signature)
        return job

    monkeypatch.setattr(Program, "_job", watched)
    return seen


def named(runs, name):
    return [each for each in runs if each.function.__name__ == name]


@slow
@pytest.mark.parametrize("schedule", ["auto", "in_step"])
@pytest.mark.parametrize("model", [*MODELS, "lp", "linprog"])
def test_each_lane_equals_its_single_solve_also_under_jit_and_has_the_shapes_of_a_trace(
    model, schedule, monkeypatch
):
    lanes = [arguments(model, seed) for seed in range(3)]
    singles, batch = [run(model, *lane) for lane in lanes], stacked(lanes)
    batch[0][1, 2, 3] = np.nan
    lam = max(middle(model, singles[0]), middle(model, singles[2]))
    monkeypatch.setenv("PSM_JAX_SCHEDULE", schedule)

    def one(*args):
        return (result := run(model, *args)), read(model, result, lam)

    found, traced = jax.vmap(one)(*batch), jax.eval_shape(jax.vmap(one), *batch)
    assert jax.tree.structure(found) == jax.tree.structure(traced)
    kinds = [[(a.shape, a.dtype) for a in jax.tree.leaves(each)] for each in (found, traced)]
    assert kinds[0] == kinds[1] and isinstance(found[0].status, jax.Array)
    invalid = 4 if model == "linprog" else Status.INVALID_INPUT
    jitted = jax.jit(jax.vmap(lambda *args: run(model, *args)))(*batch)
    for results in (found[0], jitted):
        assert results.status.tolist() == [singles[0].status, invalid, singles[2].status]
        for lane in (0, 2) if model != "linprog" else ():
            np.testing.assert_allclose(results[lane].knots, singles[lane].knots, rtol=1e-9)
    for values in (found[1], read(model, found[0], lam), read(model, jitted, lam)):
        assert isinstance(values, jax.Array) and np.isnan(values[1]).all()
        for lane in (0, 2):
            np.testing.assert_allclose(values[lane], read(model, singles[lane], lam), atol=1e-10)


@pytest.mark.core
def test_other_lengths_and_nearby_shapes_compile_nothing():
    def everything(X, y):
        path = dantzig(X, y)
        return path.coef(2.0), path.certificate(path.lambda_min), path.coef(l1_norm=0.5)

    jax.vmap(everything)(*replicates(2))
    for count, shape in ((37, (16, 24)), (5, (20, 21)), (0, (16, 24))):
        X, y = (a[:count] for a in replicates(max(count, 1), shape))
        found = []
        assert compile_events(lambda: found.extend(jax.vmap(everything)(X, y))) == []  # noqa: B023
        assert found[0].shape == (count, shape[1]) and np.max(found[1], initial=0) < 1e-10
        np.testing.assert_allclose(np.abs(np.asarray(found[2])).sum(axis=1), 0.5)


@pytest.mark.core
def test_maps_over_data_and_over_lambda_nest_in_any_order_and_on_any_axis():
    (X, ys), lams = replicates(2), np.array([1.5, 2.0, 4.0])
    expected = np.stack([dantzig(X[0], y).coef(lams) for y in ys])
    inner = jax.vmap(lambda y: jax.vmap(dantzig(X[0], y).coef)(lams), 1)(ys.T)
    outer = jax.vmap(lambda lam: jax.vmap(lambda y: dantzig(X[0], y).coef(lam))(ys))(lams)
    paths = jax.vmap(lambda y: dantzig(X[0], y))(ys)
    later = jax.vmap(paths.coef, out_axes=1)(lams)
    again = jax.vmap(lambda path: path.coef(lams))(paths)
    for found in (inner, np.swapaxes(outer, 0, 1), later, again):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def placed(array, offset):
    """A copy at this offset from 64 bytes. JAX uses memory in place if it is aligned to those."""
    memory = np.empty(array.nbytes + 128, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % 64 + offset)
    copy[:] = array
    return copy


@pytest.mark.core
@pytest.mark.parametrize("offset", [0, 8])
@pytest.mark.parametrize("transform", ["vmap", "grad", "vmap of grad"])
def test_a_transformed_path_does_not_follow_later_changes_to_its_input(transform, offset):
    X, y = (placed(array, offset) for array in replicates(2))
    expected = dantzig(X[0], y[0]).coef(1.0)
    differentiated = jax.grad(lambda X, y: (y.sum(), dantzig(X, y)), argnums=1, has_aux=True)
    if transform == "grad":
        path = differentiated(X[0], y[0])[1]
    else:
        paths = jax.vmap(dantzig if transform == "vmap" else lambda *a: differentiated(*a)[1])(X, y)
    X[:], y[:] = 0, 0
    found = path.coef(1.0) if transform == "grad" else paths.coef(1.0)[0]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.core
@pytest.mark.parametrize("schedule", ["auto", pytest.param("accelerator", marks=slow)])
def test_a_mapped_path_outlives_the_donation_of_its_input(schedule, monkeypatch):
    monkeypatch.setenv("PSM_JAX_SCHEDULE", schedule)
    X, y = replicates(2)
    given = jax.numpy.array(X), jax.numpy.array(y)
    paths = jax.vmap(dantzig)(*given)
    jax.jit(lambda X, y: (0 * X, 0 * y), donate_argnums=(0, 1))(*given)
    for array in given:
        array.is_deleted() or array.delete()
    np.testing.assert_allclose(paths.coef(1.0)[1], dantzig(X[1], y[1]).coef(1.0), atol=1e-12)


@slow
@pytest.mark.parametrize("schedule", ["in_turn", "in_step"])
def test_only_the_lanes_that_need_more_slots_get_them(schedule, runs, monkeypatch):
    monkeypatch.setenv("PSM_JAX_SCHEDULE", schedule)
    (X, y), ends = replicates(40, (60, 64)), np.where(np.arange(40) == 7, 0.01, 30)
    calls, arguments = [], driver._Driver._arguments

    def watched(self, numbers, *rest):
        calls.append((int(self.capacities[numbers[0]]), len(numbers)))
        return arguments(self, numbers, *rest)

    monkeypatch.setattr(driver._Driver, "_arguments", watched)
    paths = jax.vmap(lambda X, y, end: psm_jax.dantzig_path(X, y, lambda_min=end))(X, y, ends)
    assert {dict(each.static)["slots"] for each in named(runs, "advance")} == {32, 64}
    assert {lanes for capacity, lanes in calls if capacity > 32} == {1}
    assert (paths.status == Status.COMPLETE).all()
    for lane in (6, 7):
        assert_optimal(paths[lane], problems("dantzig", X[lane], y[lane]), [ends[lane]])


@slow
def test_a_traced_limit_ends_a_lane_as_it_does_under_jit():
    X, y = replicates(3)
    for limit in ({"max_nonzeros": 4}, {"max_pivots": 5}):
        mapped = jax.vmap(lambda X, y, limit=limit: psm_jax.dantzig_path(X, y, **limit))
        found, expected = mapped(X, y), jax.jit(mapped)(X, y)
        assert found.status.tolist() == expected.status.tolist() != [Status.COMPLETE] * 3
        np.testing.assert_allclose(found.lambdas, expected.lambdas, rtol=1e-9)


@slow
def test_a_shared_design_is_held_once_and_its_gram_matrix_is_formed(runs):
    X = data(shape=(120, 1200))[0]
    ys = X[:, :20].T + X[:, 20:40].T
    coef = jax.vmap(lambda y: psm_jax.dantzig_path(X, y, lambda_min=40.0).coef(40.0))(ys)
    (engine,) = set(named(runs, "advance"))
    large = [shape for shape, _ in engine.arrays if np.prod(shape) >= X.size]
    assert {shape[0] for shape in large} == {1} and any(m == n for _, m, n in large)
    expected = psm_jax.dantzig_path(X, ys[19], lambda_min=40.0).coef(40.0)
    np.testing.assert_allclose(coef[19], expected, atol=1e-11)


@slow
@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_responses_share_their_design_also_with_an_intercept(model, runs):
    X = data(shape=(40, 30))[0] + 100
    ys = np.random.default_rng(0).standard_normal((5, 40))
    ys, solve = np.sign(ys) if model == "svm" else ys, function(model)
    paths = jax.vmap(lambda y: solve(X, y, lambda_min=2.0, fit_intercept=True))(ys)
    (engine,) = set(named(runs, "advance"))
    matrices = [shape for shape, _ in engine.arrays if len(shape) == 3 and shape[1] >= len(X)]
    assert [shape[0] for shape in matrices] == [1]
    assert_optimal(paths[4], problems(model, X, ys[4], fit_intercept=True))


@slow
def test_lanes_mask_their_own_rows_but_do_not_copy_a_shared_design_for_that(runs):
    (X, y), weights = replicates(3), 1.0 * (np.arange(16) % 3 != np.arange(3)[:, None])

    def objective(X, weights):
        return psm_jax.quantile_path(X, y[0], sample_weight=weights).objective(1.0)

    def expected(X):
        return [problems("quantile", X[w > 0], y[0][w > 0])[0].optimum(1.0) for w in weights]

    np.testing.assert_allclose(jax.vmap(objective, (None, 0))(X[0], weights), expected(X[0]))
    (engine,) = set(named(runs, "advance"))
    assert [shape[0] for shape, _ in engine.arrays if shape[1:] == (64, 64)] == [1]
    masked = np.where(weights[..., None] > 0, X[0], 1e15)
    for mapped in (jax.vmap(objective), jax.jit(jax.vmap(objective))):
        np.testing.assert_allclose(mapped(masked, weights), expected(X[0]))


@slow
def test_searches_for_a_start_run_in_stacks_too():
    (X, y), weights = replicates(3), 1.0 * (np.arange(24) > 2)
    paths = jax.vmap(lambda X, y: psm_jax.quantile_path(X, y, penalty_weights=weights))(X, y)
    assert_optimal(paths[2], problems("quantile", X[2], y[2], penalty_weights=weights))
    medians = jax.vmap(lambda y: psm_jax.quantile_process(np.ones((15, 1)), y).coef(0.5))(y[:, 1:])
    np.testing.assert_allclose(medians[:, 0], np.median(y[:, 1:], axis=1))


@slow
@pytest.mark.core
def test_under_grad_the_path_still_comes_from_the_host(runs):
    X, ys = replicates(2)
    gradients = jax.vmap(jax.grad(lambda y: dantzig(X[0], y).objective(3.0)))(ys)
    assert named(runs, "advance")
    np.testing.assert_allclose(gradients[1], X[0] @ dantzig(X[0], ys[1]).dual(3.0), atol=1e-12)


@slow
def test_arrays_that_are_committed_to_one_device_are_solved_there_from_the_host(runs):
    (X, y), device = replicates(3), jax.devices()[2]
    coef = jax.vmap(lambda *a: dantzig(*a).coef(1.0))(*jax.device_put((X, y), device))
    assert coef.committed and coef.devices() == {device}
    assert {each.device for each in named(runs, "advance")} == {device}
    np.testing.assert_allclose(coef[2], dantzig(X[2], y[2]).coef(1.0), atol=1e-12)


def test_map_replicates_takes_the_same_programs():
    X, y = replicates(40)
    expected, found = jax.vmap(lambda *a: dantzig(*a).coef(1.0))(X, y), []
    events = compile_events(
        lambda: found.append(psm_jax.map_replicates(lambda *a: dantzig(*a).coef(1.0), X, y))
    )
    assert "backend_compile_duration" not in events
    np.testing.assert_allclose(found[0], expected, atol=1e-12)


@slow
@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
def test_resamples_in_step_stay_within_the_budget_and_share_one_engine(runs, monkeypatch):
    X, y = data(shape=(60, 6))

    def choices():
        folds = selection.cross_validate(psm_jax.dantzig_path, X, y, cv=60, num_lambdas=4)
        return folds.scores, selection.stars(psm_jax.clime_path, X[:30], subsamples=30).scores

    expected, sizes, group = choices(), [], batches.Batch.group
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "in_step")
    monkeypatch.setattr(cores, "MEMORY", 2**21)

    def measured(*args):
        result = group(*args)
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(result.formulation)))
        return result

    monkeypatch.setattr(batches.Batch, "group", measured)
    runs.clear()
    for pair in zip(choices(), expected, strict=True):
        np.testing.assert_allclose(*pair)
    assert 64 * 64 * 8 * 2 < max(sizes) <= cores.MEMORY // 4
    assert len(set(named(runs, "advance"))) == 4  # for each rule, its path's and its stack's


@slow
@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
def test_paths_that_do_not_fit_in_memory_are_made_again(monkeypatch):
    X = data(shape=TALL)[0]
    expected = selection.stars(psm_jax.clime_path, X, subsamples=3)
    monkeypatch.setattr(cores, "MEMORY", 1)
    found = selection.stars(psm_jax.clime_path, X, subsamples=3)
    np.testing.assert_allclose(found.scores, expected.scores)


def test_an_ellipsis_stands_for_the_axes_of_the_batch():
    X, y = data()
    responses = np.arange(1.0, 7).reshape(2, 3, 1) * y
    paths = jax.vmap(jax.vmap(lambda y: psm_jax.dantzig_path(X, y)))(responses)
    for index in (np.s_[..., 1], np.s_[1, ...], np.s_[...], np.s_[..., None], np.s_[..., [2, 0]]):
        np.testing.assert_allclose(paths[index].objective(1.0), paths.objective(1.0)[index])


def test_replicates_have_the_callers_contexts_in_every_thread(monkeypatch):
    monkeypatch.setattr(psm_jax._replicates, "cores", lambda: 2)
    keys, barrier, seen = jax.random.split(jax.random.key(0), 2), threading.Barrier(2), []

    def draw(key):
        if not is_staging():  # each thread must take one
            barrier.wait(60)
            seen.append(jax.config.jax_default_matmul_precision)
        return jax.random.uniform(key, (3,))

    with jax.threefry_partitionable(False), jax.default_matmul_precision("bfloat16"):
        expected = jax.vmap(lambda key: jax.random.uniform(key, (3,)))(keys)
        np.testing.assert_array_equal(psm_jax.map_replicates(draw, keys), expected)
    assert seen == ["bfloat16"] * 2
