"""Time limits, Ctrl-C, extending a path, and progress."""

import io
import sys

import jax
import numpy as np
import pytest

import psm_jax
from psm_jax import PathWarning, Status, _notices
from psm_jax._simplex import driver
from tests.helpers import MODELS, arguments, assert_optimal, data, middle, problems, read, run

pytestmark = pytest.mark.filterwarnings("ignore:.*INFEASIBLE")


def assert_same_path(model, path, whole):
    assert (path.status, path.num_pivots) == (whole.status, whole.num_pivots)
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-9)
    lams = (whole.knots[1:] + whole.knots[:-1]) / 2
    np.testing.assert_allclose(read(model, path, lams), read(model, whole, lams), atol=1e-9)


@pytest.mark.core
@pytest.mark.parametrize("model", [*MODELS, "lp"])
def test_a_saved_path_is_extended_to_the_whole_one(model, tmp_path):
    args = arguments(model)
    whole = run(model, *args)
    half = run(model, *args, lambda_min=middle(model, whole))
    half.save(tmp_path / "half.npz")
    for path in (half, psm_jax.load(tmp_path / "half.npz")):
        assert_same_path(model, path.extended(lambda_min=0.0), whole)
    assert half.lambda_min == middle(model, whole) and half.extended(half.lambda_max) is half


@pytest.mark.parametrize("model", ["dantzig", "svm", "clime"])
@pytest.mark.filterwarnings("ignore:.*MAX_PIVOTS")
def test_every_limit_can_be_lifted_in_steps(model):
    args = data(model)
    path = run(model, *args, lambda_min=1e9).extended(max_nonzeros=2)
    assert path.status == Status.MAX_NONZEROS
    path = path.extended(0.0, max_pivots=4).extended(max_nonzeros=1).extended(0.0)
    assert_same_path(model, path, run(model, *args))


def test_each_lane_of_a_batch_is_extended():
    halves = [psm_jax.dantzig_path(*data(seed=seed), lambda_min=5.0) for seed in range(2)]
    paths = jax.tree.map(lambda *leaves: np.stack(leaves), *halves).extended()
    assert_same_path("dantzig", paths[1], psm_jax.dantzig_path(*data(seed=1)))


@pytest.mark.parametrize("model", ["dantzig", "quantile", "diffnet"])
def test_a_time_limit_returns_the_path_so_far(model):
    args = data(model)
    with pytest.warns(PathWarning, match="TIME_LIMIT.*extended"):
        path = run(model, *args, time_limit=0)
    assert path.status == Status.TIME_LIMIT and path.num_pivots == driver.FEWEST_PIVOTS
    assert_optimal(path, problems(model, *args))
    assert_same_path(model, path.extended(time_limit=1e4), run(model, *args))


def test_a_time_limit_stops_the_search_for_a_start(monkeypatch):
    monkeypatch.setattr(driver, "FEWEST_PIVOTS", 1)
    X, y = data("quantile")
    keywords = {"penalty_weights": 1.0 * (np.arange(24) > 5)}
    with pytest.warns(PathWarning, match="empty.*TIME_LIMIT"):
        path = psm_jax.quantile_path(X, y, time_limit=0, **keywords)
    assert_optimal(path.extended(), problems("quantile", X, y, **keywords))
    with pytest.warns(PathWarning, match="time limit"):
        assert psm_jax.linprog(-np.ones(4), np.eye(4), np.ones(4), time_limit=0).status == 1


def test_bad_time_limits():
    X, y = data()
    for limit, error in ((-1, ValueError), (np.nan, ValueError), ("1", TypeError)):
        with pytest.raises(error, match="time_limit must be"):
            psm_jax.dantzig_path(X, y, time_limit=limit)
    with pytest.raises(TypeError, match="no clock"):
        jax.jit(lambda y: psm_jax.dantzig_path(X, y, time_limit=1))(y)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda path: path.extended())(psm_jax.dantzig_path(X, y))


@pytest.mark.parametrize("calls", [0, 2])
def test_ctrl_c_raises_with_the_path_so_far(calls, monkeypatch):
    call, made = driver._Driver._call, []

    def interrupted(*args):
        if len(made) == calls:
            raise KeyboardInterrupt
        made.append(call(*args))
        return made[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(driver, "WORK_PER_CALL", 0)
        patch.setattr(driver._Driver, "_call", interrupted)
        psm_jax.dantzig_path(*data())
    path = caught.value.path
    if not calls:
        assert path is None
        return
    assert (path.status, path.num_pivots) == (Status.INTERRUPTED, calls * driver.FEWEST_PIVOTS)
    assert_same_path("dantzig", path.extended(), psm_jax.dantzig_path(*data()))


def test_progress_bar_counts_pivots(capsys):
    path = psm_jax.dantzig_path(*data(), progress=True)
    assert f"{path.num_pivots} pivots" in capsys.readouterr().err


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "delay", "is_shown"),
    [
        (Terminal, None, 0, True),
        (Notebook, None, 0, True),
        (Terminal, None, 1e4, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
    ],
)
def test_progress_is_for_a_person_who_waits(stream, progress, delay, is_shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_notices, "DELAY", delay)
    psm_jax.dantzig_path(*data(), lambda_min=1.5, progress=progress)
    text = sys.stderr.getvalue()
    assert "λ = 1.5" in text if is_shown else not text
