"""Pivoting on a working set of features, mostly at a size where it would not normally pay."""

import numpy as np
import pytest

import psm_jax
from benchmarks import soak
from benchmarks.hard_inputs import KINDS
from psm_jax import PathWarning, Status
from psm_jax._simplex.working_set import sifting
from psm_jax._solving import size_classes
from psm_jax._solving.model import Model
from tests.helpers import assert_optimal, data, problems, solve

SHAPE = (16, 400)


@pytest.fixture
def sets(monkeypatch):
    """For each working set, the pivots that were kept and the status that it left."""
    seen, advance = [], sifting.Sifting.advance

    def watched(self, cursor, *rest):
        record = advance(self, cursor, *rest)
        seen.append((int(record.cursor.pivots - cursor.pivots), int(record.cursor.status)))
        return record

    monkeypatch.setattr(sifting, "MIN_ENTRIES", 0)
    # Padded rows would call for more slots than a working set of this size can serve.
    monkeypatch.setattr(size_classes, "ALLOWANCE", 0)
    monkeypatch.setattr(Model, "small", 1)
    monkeypatch.setattr(sifting.Sifting, "advance", watched)
    return seen


@pytest.mark.core
def test_a_working_set_gives_the_knots_of_the_whole_problem(sets, monkeypatch):
    X, y = data(shape=SHAPE)
    path = psm_jax.dantzig_path(X, y)
    assert sum(kept for kept, _ in sets) == path.num_pivots
    assert any(status < 0 for _, status in sets), "no run was cut short"
    assert_optimal(path, problems("dantzig", X, y))

    monkeypatch.setattr(sifting, "MIN_ENTRIES", np.inf)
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


@pytest.mark.slow
def test_unpenalised_columns_take_no_working_set(sets):
    X, y = data(shape=SHAPE)
    keywords = {"penalty_weights": 1.0 * (np.arange(SHAPE[1]) > 1)}
    assert_optimal(solve("dantzig", X, y, **keywords), problems("dantzig", X, y, **keywords))
    assert not sets


@pytest.mark.slow
def test_a_working_set_stops_where_the_whole_problem_does(sets, monkeypatch):
    X, y = data(shape=SHAPE)

    def ends():
        with pytest.warns(PathWarning, match="MAX_PIVOTS"):
            short = psm_jax.dantzig_path(X, y, max_pivots=30)
        sparse = psm_jax.dantzig_path(X, y, max_nonzeros=10)
        return [(p.status, p.num_pivots, p.lambda_min) for p in (short, sparse)]

    listed = ends()
    monkeypatch.setattr(sifting, "MIN_ENTRIES", np.inf)
    assert sets
    np.testing.assert_allclose(listed, ends(), rtol=1e-10)


@pytest.mark.slow
def test_long_runs_on_a_large_design(sets, monkeypatch):
    X, y = data(shape=(100, 6000))
    path = psm_jax.dantzig_path(X, y)
    late = [kept > 2 * sifting.FEWEST_PIVOTS and status < 0 for kept, status in sets]
    assert any(late), "no long run was cut short"
    assert np.max(path.certificate(path.knots)) < 1e-10

    monkeypatch.setattr(sifting, "MIN_ENTRIES", np.inf)
    whole = psm_jax.dantzig_path(np.asfortranarray(X), y)
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-8)


@pytest.mark.slow
def test_a_working_set_that_keeps_failing_is_given_up(sets):
    """Here most features are tied, so a working set is seldom right for long."""
    X, y = data(shape=(100, 6000), kind="hadamard")
    path = psm_jax.dantzig_path(X, y)
    assert 0 < sum(kept for kept, _ in sets) < path.num_pivots
    assert path.status == Status.COMPLETE and np.max(path.certificate(path.knots)) < 1e-10
