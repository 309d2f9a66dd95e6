"""Large bases, whose dictionary stays on the device between calls."""

import functools

import numpy as np
import pytest

import psm_jax
from benchmarks import reference
from psm_jax import PathWarning, Status
from psm_jax._simplex import driver, routes
from psm_jax._simplex.run import calls
from tests.helpers import assert_optimal, data, problems, solve

pytestmark = pytest.mark.slow


@pytest.fixture
def rebuilds(monkeypatch):
    """Small bases count as large, and a call makes two pivots."""
    seen, rebuilt = [], calls._rebuilt
    monkeypatch.setattr(routes, "LARGE_BASIS", 0)
    monkeypatch.setattr(driver, "WORK_PER_CALL", 0)
    monkeypatch.setattr(driver, "FEWEST_PIVOTS", 2)
    monkeypatch.setattr(calls, "FEWEST_PIVOTS", 2)
    monkeypatch.setattr(calls.Rounds, "prepare", lambda *_: None)
    monkeypatch.setattr(calls, "_rebuilt", lambda *a, **k: seen.append(a) or rebuilt(*a, **k))
    return seen


@pytest.mark.parametrize("model", ["dantzig", "lp"])
def test_short_calls_give_the_same_path_with_no_more_rebuilds(model, request):
    """The first two pivots are solved beforehand, so the search for a start is not counted."""
    rng = np.random.default_rng(0)
    A, (b, c) = rng.uniform(0, 1, (30, 30)) ** 4, rng.uniform(1, 2, (2, 30))
    lp = psm_jax.ParametricLP(A, b, c, np.ones(30), -np.ones(30))
    call = functools.partial(solve, model, *([lp] if model == "lp" else data()))
    with pytest.warns(PathWarning, match="MAX_PIVOTS"):
        whole, begun = call(), call(max_pivots=2)
    rebuilds = request.getfixturevalue("rebuilds")
    path = begun.extended()
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-9)
    assert 0 < len(rebuilds) <= 4 < path.num_pivots / 4


def test_an_interrupted_run_ends_at_its_last_checkpoint(rebuilds, monkeypatch):
    X, y = data(shape=(60, 64))
    advance = calls.Rounds.advance

    def interrupted(self, *args):
        if self.round is not None and self.round.dictionary.record.cursor.pivots > 70:
            raise KeyboardInterrupt
        return advance(self, *args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(calls.Rounds, "advance", interrupted)
        psm_jax.dantzig_path(X, y)
    assert (caught.value.path.status, caught.value.path.num_pivots) == (Status.INTERRUPTED, 63)
    assert_optimal(caught.value.path, problems("dantzig", X, y))
    with pytest.warns(PathWarning, match="TIME_LIMIT"):
        assert psm_jax.dantzig_path(X, y, time_limit=0).num_pivots == driver.FEWEST_PIVOTS


def test_a_large_linear_program_on_both_sizes_of_basis():
    """Its basis starts with a quarter of the slots, and outgrows them."""
    rng, size = np.random.default_rng(0), 512
    A = np.eye(size) + rng.uniform(0, 1, (size, size)) * (rng.random((size, size)) < 0.005)
    b, c = rng.uniform(1, 2, (2, size))
    result, peer = psm_jax.linprog(-c, A, b), reference.highs(-c, A, b)
    assert np.count_nonzero(result.x) > size / 2
    assert result.fun == pytest.approx(peer.fun, rel=1e-10)
