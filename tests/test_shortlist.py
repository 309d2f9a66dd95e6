"""Pivoting on a shortlist of features, mostly at a size where it would not normally pay."""

import numpy as np
import pytest

import psm_jax
from benchmarks import soak
from benchmarks.hard_inputs import KINDS
from psm_jax import PathWarning, Status
from psm_jax._simplex import shortlist
from psm_jax._xla import transfer

from .helpers import assert_optimal, data, problems, solve

SHAPE = (16, 400)


@pytest.fixture
def stretches(monkeypatch):
    """For each stretch on a shortlist, the pivots that were kept and the status that it left."""
    seen, stretch = [], shortlist._stretch

    def watched(problem, record, *rest):
        kept, scores = stretch(problem, record, *rest)
        seen.append((int(kept.cursor.count - record.cursor.count), int(kept.cursor.status)))
        return kept, scores

    monkeypatch.setattr(shortlist, "MIN_ENTRIES", 0)
    monkeypatch.setattr(shortlist, "_stretch", watched)
    return seen


@pytest.mark.core
def test_a_shortlist_gives_the_knots_of_the_whole_problem(stretches, monkeypatch):
    X, y = data(shape=SHAPE)
    path = psm_jax.dantzig_path(X, y)
    assert sum(kept for kept, _ in stretches) == path.num_pivots
    assert any(status < 0 for _, status in stretches), "no stretch was cut short"
    assert_optimal(path, problems("dantzig", X, y))

    monkeypatch.setattr(shortlist, "MIN_ENTRIES", np.inf)
    np.testing.assert_allclose(path.knots, psm_jax.dantzig_path(X, y).knots, rtol=1e-9)


@pytest.mark.parametrize("model", ["dantzig", "lpd"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_hard_designs_on_a_shortlist(stretches, model, kind):
    """LPD ends infeasible here, which a shortlist must leave to the whole problem."""
    case = soak.Case(0)
    case.args, case.options = data(model, SHAPE, kind=kind), {}
    case.model, case.problems = model, problems(model, *case.args)
    path = solve(model, *case.args)
    assert stretches and all(status < Status.INFEASIBLE for _, status in stretches)
    assert [*soak.faults_of_path(case, path, 64, path), *soak.faults_of_ending(case, path)] == []
    assert np.max(path.certificate(path.lambdas)) < 1e-8


@pytest.mark.slow
def test_unpenalised_columns_take_no_shortlist(stretches):
    X, y = data(shape=SHAPE)
    keywords = {"penalty_weights": 1.0 * (np.arange(SHAPE[1]) > 1)}
    assert_optimal(solve("dantzig", X, y, **keywords), problems("dantzig", X, y, **keywords))
    assert not stretches


@pytest.mark.slow
def test_a_shortlist_stops_where_the_whole_problem_does(stretches, monkeypatch):
    X, y = data(shape=SHAPE)

    def ends():
        with pytest.warns(PathWarning, match="MAX_PIVOTS"):
            short = psm_jax.dantzig_path(X, y, max_pivots=30)
        sparse = psm_jax.dantzig_path(X, y, max_nonzeros=10)
        return [(p.status, p.num_pivots, p.lambda_min) for p in (short, sparse)]

    listed = ends()
    monkeypatch.setattr(shortlist, "MIN_ENTRIES", np.inf)
    assert stretches
    np.testing.assert_allclose(listed, ends(), rtol=1e-10)


@pytest.mark.slow
def test_long_stretches_on_a_large_design(stretches, monkeypatch):
    X, y = data(shape=(100, 6000))
    path = psm_jax.dantzig_path(X, y)
    late = [kept > 2 * shortlist.SHORT_STRETCH and status < 0 for kept, status in stretches]
    assert any(late), "no long stretch was cut short"
    assert np.max(path.certificate(path.knots)) < 1e-10

    monkeypatch.setattr(shortlist, "MIN_ENTRIES", np.inf)
    whole = psm_jax.dantzig_path(np.asfortranarray(X), y)  # which XLA copies for itself
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-8)


@pytest.mark.slow
def test_a_shortlist_that_keeps_failing_is_given_up(stretches):
    """Here most features are tied, so a stretch is seldom right for long."""
    X, y = data(shape=(100, 6000), kind="hadamard")
    path = psm_jax.dantzig_path(X, y)
    assert 0 < sum(kept for kept, _ in stretches) < path.num_pivots
    assert path.status == Status.COMPLETE and np.max(path.certificate(path.knots)) < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_array_is_aligned_for_xla(dtype):
    memory = np.arange(2**20 + 2, dtype=dtype)
    X = min(memory[1:-1], memory[2:], key=lambda part: part.ctypes.data % 64 == 0).reshape(2, -1)
    small = X[0, :9]
    copy, same = transfer.aligned((X, small))
    assert X.ctypes.data % 64 and copy.ctypes.data % 64 == 0 and same is small
    np.testing.assert_array_equal(copy, X, strict=True)
