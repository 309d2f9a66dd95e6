"""Pivoting on a working set, mostly at a size where it would not normally pay."""

import numpy as np
import pytest

import psm_jax
from benchmarks import soak
from benchmarks.hard_inputs import KINDS
from psm_jax import PathWarning, Status
from psm_jax._simplex import routes, working_set
from psm_jax._solving import padding
from psm_jax._solving.model import Model
from tests.helpers import assert_optimal, data, problems, solve

SHAPE = (16, 400)


@pytest.fixture
def sets(monkeypatch):
    """For each working set, the pivots that were kept and the status that it left."""
    seen, advance = [], working_set.Sifting.advance

    def watched(self, cursor, *rest):
        record = advance(self, cursor, *rest)
        seen.append((int(record.cursor.pivots - cursor.pivots), int(record.cursor.status)))
        return record

    monkeypatch.setattr(routes, "MIN_ENTRIES", 0)
    # Padded rows would call for more slots than a working set of this size can serve.
    monkeypatch.setattr(padding, "ALLOWANCE", 0)
    monkeypatch.setattr(Model, "small", 1)
    monkeypatch.setattr(working_set.Sifting, "advance", watched)
    return seen


@pytest.mark.slow
@pytest.mark.core
def test_a_working_set_gives_the_knots_of_the_whole_problem(sets, monkeypatch):
    X, y = data(shape=SHAPE)
    path = psm_jax.dantzig_path(X, y)
    assert sum(kept for kept, _ in sets) == path.num_pivots
    assert any(status < 0 for _, status in sets), "no run was cut short"
    assert_optimal(path, problems("dantzig", X, y))

    monkeypatch.setattr(routes, "MIN_ENTRIES", np.inf)
    np.testing.assert_allclose(path.knots, psm_jax.dantzig_path(X, y).knots, rtol=1e-9)


@pytest.mark.parametrize("model", ["dantzig", "lpd"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_hard_designs_on_a_working_set(sets, model, kind):
    """LPD ends infeasible here, which a working set must leave to the whole problem."""
    case = soak.Case(0)
    case.args, case.options = data(model, SHAPE, kind=kind), {}
    case.model, case.problems = model, problems(model, *case.args)
    path = solve(model, *case.args)
    assert sets and all(status < Status.INFEASIBLE for _, status in sets)
    assert [*soak.faults_of_path(case, path, 64, path), *soak.faults_of_ending(case, path)] == []
    assert np.max(path.certificate(path.lambdas)) < 1e-8


def same_as_whole(sets, monkeypatch, call, share=1):
    """The path, once it is seen that working sets made it, and that it is the whole problem's."""
    path = call()
    assert sum(kept for kept, _ in sets) >= share * path.num_pivots
    assert np.max(path.certificate(path.knots)) < 1e-10
    with monkeypatch.context() as patch:
        patch.setattr(routes, "MIN_ENTRIES", np.inf)
        np.testing.assert_allclose(path.knots, call().knots, rtol=1e-8)
    return path


@pytest.mark.slow
def test_unpenalised_columns_stay_in_the_working_set(sets, monkeypatch):
    X, y = data(shape=SHAPE)
    keywords = {"penalty_weights": 1.0 * (np.arange(SHAPE[1]) > 1)}
    path = same_as_whole(sets, monkeypatch, lambda: solve("dantzig", X, y, **keywords))
    assert_optimal(path, problems("dantzig", X, y, **keywords))


@pytest.mark.slow
def test_more_unpenalised_columns_than_fit_never_crowd_out_the_basis(sets):
    X, y = data(shape=SHAPE)
    X[:, :100] = np.tile(X[:, :2], 50)
    keywords = {"penalty_weights": 1.0 * (np.arange(SHAPE[1]) >= 100)}
    assert_optimal(solve("dantzig", X, y, **keywords), problems("dantzig", X, y, **keywords))
    assert sets


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SHAPE, (900, 6)], ids=["columns", "rows"])
@pytest.mark.parametrize("model", ["quantile", "svm", "compressed_sensing"])
def test_dense_operators(sets, monkeypatch, model, shape):
    (X, y), rng = data(model, shape), np.random.default_rng(0)
    keywords = {
        "fit_intercept": True,
        "sample_weight": rng.uniform(1, 2, len(X)) * (rng.random(len(X)) < 0.8),
        "penalty_weights": 1.0 * (np.arange(shape[1]) > 0),
    }
    path = same_as_whole(sets, monkeypatch, lambda: solve(model, X, y, **keywords), share=0.5)
    assert_optimal(path, problems(model, X, y, **keywords))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["lad_lasso", "svm"])
def test_hard_tall_designs_are_right_at_and_between_all_knots(sets, model, kind):
    X, y = data(model, (900, 6), kind=kind)
    path = solve(model, X, y, fit_intercept=True)
    knots = path.knots
    assert path.status == Status.COMPLETE and sum(kept for kept, _ in sets) > 0
    assert np.max(path.certificate(np.append(knots, (knots[1:] + knots[:-1]) / 2))) < 1e-9


@pytest.mark.slow
def test_the_quantile_process_moves_the_costs_of_the_rows_left_out(sets, monkeypatch):
    X, y = data(shape=(900, 6))
    same_as_whole(sets, monkeypatch, lambda: psm_jax.quantile_process(X, y, 3.0, True), share=0.9)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["diffnet", "quantile"])
def test_rows_and_columns_at_once(sets, monkeypatch, model):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 30 if model == "diffnet" else 200))
    X[:, 1:] += 0.5 * X[:, :-1]
    pair = (
        (X[:100], X[100:] * rng.uniform(1, 2, 30))
        if model == "diffnet"
        else (X, X[:, 0] + rng.standard_normal(200))
    )
    monkeypatch.setattr(padding, "slots", lambda model, sizes, capacity: capacity)
    same_as_whole(sets, monkeypatch, lambda: solve(model, *pair, max_nonzeros=12), share=0.5)


@pytest.mark.slow
def test_a_working_set_stops_where_the_whole_problem_does(sets, monkeypatch):
    X, y = data(shape=SHAPE)

    def ends():
        with pytest.warns(PathWarning, match="MAX_PIVOTS"):
            short = psm_jax.dantzig_path(X, y, max_pivots=30)
        sparse = psm_jax.dantzig_path(X, y, max_nonzeros=10)
        return [(p.status, p.num_pivots, p.lambda_min) for p in (short, sparse)]

    listed = ends()
    monkeypatch.setattr(routes, "MIN_ENTRIES", np.inf)
    assert sets
    np.testing.assert_allclose(listed, ends(), rtol=1e-10)


@pytest.mark.slow
def test_long_runs_on_a_large_design(sets, monkeypatch):
    X, y = data(shape=(100, 6000))
    path = psm_jax.dantzig_path(X, y)
    late = [kept > 2 * working_set.FEWEST_PIVOTS and status < 0 for kept, status in sets]
    assert any(late), "no long run was cut short"
    assert np.max(path.certificate(path.knots)) < 1e-10

    monkeypatch.setattr(routes, "MIN_ENTRIES", np.inf)
    whole = psm_jax.dantzig_path(np.asfortranarray(X), y)
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-8)


@pytest.mark.slow
def test_the_whole_problem_takes_a_turn_when_working_sets_keep_failing(sets):
    """Here most features are tied, so a working set is seldom right for long."""
    X, y = data(shape=(100, 6000), kind="hadamard")
    path = psm_jax.dantzig_path(X, y)
    assert 0 < sum(kept for kept, _ in sets) < path.num_pivots
    assert path.status == Status.COMPLETE and np.max(path.certificate(path.knots)) < 1e-10
