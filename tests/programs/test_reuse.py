"""What shares a program, by counting compiles."""

import os
import sys
import threading
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import psm_jax
from psm_jax import _programs, estimators, selection
from psm_jax._programs import Program
from psm_jax._simplex.run.calls import advance
from psm_jax._solving.reader import _read_plain
from tests.helpers import TALL, bounded, compile_events, data, function, run_python, solve

pytestmark = pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")


def engines_and_readers(call):
    """Those that `call` uses, whether or not they were compiled before."""
    used, find = set(), Program._job

    def watched(self, *args):
        job = find(self, *args)
        if self in (advance, _read_plain):
            used.add(job.signature)
        return job

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "_job", watched)
        call()
    return used


@pytest.mark.core
@pytest.mark.parametrize("model", ["dantzig", "svm"])
def test_everything_after_a_path_needs_only_the_programs_of_its_first_path(model):
    function(model)(*data(model)).certificate(1.0)

    def everything_else():
        X, y = data(model, (41, 17), seed=1)
        keywords = {"fit_intercept": True, "penalty_weights": np.arange(1.0, 18)}
        keywords |= {"sample_weight": np.arange(41) % 3, "max_nonzeros": 9, "max_pivots": 500}
        path = function(model)(X, y, **keywords).extended()
        for lams in (1.0, [1.0, 2.0], np.ones((7, 9))):
            path.coef(lams), path.intercept(lams), path.dual(lams), path.objective(lams)
            path.certificate(lams), path.predict(X, lams), path.coef(l1_norm=lams)
        path.selected(1.0), path.lambdas, repr(path), plt.close(path.plot().figure)
        selection.bic(path, X, y, sample_weight=keywords["sample_weight"])
        selection.cross_validate(function(model), X, y, cv=3, standardize=True, num_lambdas=5)
        kind = estimators.DantzigSelector if model == "dantzig" else estimators.SparseSVC
        kind("cv", cv=2).fit(X[1:], y[1:]).predict(X)

    assert compile_events(everything_else) == []


def test_stars_needs_only_the_programs_of_its_path():
    (X,) = data("clime")
    psm_jax.clime_path(X)
    assert (
        compile_events(lambda: selection.stars(psm_jax.clime_path, X[1:, 1:], subsamples=2)) == []
    )


@pytest.mark.parametrize(
    "family", [("dantzig", "lpd"), ("quantile", "lad_lasso", "svm"), ("diffnet", "matrix_dantzig")]
)
def test_a_family_shares_one_engine_and_one_reader(family):
    def solve_and_read():
        return [solve(model, *data(model)).coef(np.inf) for model in family]

    assert len(engines_and_readers(solve_and_read)) == 2


def test_small_linear_programs_share_them_too():
    A, b, c, *rates = bounded()

    def programs():
        psm_jax.lp_path(psm_jax.ParametricLP(A, b, c, *rates)).solution(1.0)
        psm_jax.linprog(c[:3], A[:2, :3], b[:2], bounds=(0, 1))

    assert len(engines_and_readers(programs)) == 2


@pytest.mark.slow
def test_on_an_accelerator_folds_run_in_step_with_the_same_scores(monkeypatch):
    def scores(cv=3):
        X, y = data(shape=TALL)
        return selection.cross_validate(
            psm_jax.dantzig_path, X, y, cv=cv, num_lambdas=4
        ).fold_scores

    in_turn, found = scores(), []
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "in_step")
    used = engines_and_readers(lambda: found.extend(map(scores, (3, 7, 30))))
    np.testing.assert_allclose(found[0], in_turn)
    # The path on all the rows has an engine and a reader, and so have any number of folds.
    assert len(used) == 4 and any((16, 128) in dict(each.arrays) for each in used)


@pytest.mark.slow
@pytest.mark.core
def test_a_second_process_neither_traces_nor_compiles(unloaded):
    """It starts with a loaded program, which crashes unless LAPACK has been set up."""
    solve("dantzig", *data()), psm_jax.linprog([-1, -2], [[1, 1]], [4])
    output = run_python("""
        import jax, numpy as np, psm_jax
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 3)
        settings, events = dict(jax.config.values), []
        jax.monitoring.register_event_duration_secs_listener(lambda *a, **k: events.append(a))
        path = psm_jax.dantzig_path([[2, 0], [0, 1]], [1, -2])
        print(path.coef(0.5).tolist(), psm_jax.linprog([-1, -2], [[1, 1]], [4]).x.tolist(), events)
        assert dict(jax.config.values) == settings
    """)
    assert output == "[0.375, -1.5] [0.0, 4.0] []\n"


@Program
def shifted(x, *, by):
    return jax.numpy.sin(x) + by


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_crowded_process_drops_only_our_own_stalest_programs(monkeypatch):
    def maps():
        with open(f"/proc/{os.getpid()}/maps") as file:
            return len(file.readlines())

    users, x = jax.jit(lambda x: x + 1), np.zeros(3)
    users(x)
    monkeypatch.setattr(_programs, "_jobs", type(_programs._jobs)())
    for by in range(12):
        shifted(x, by=by)
    before = maps()
    monkeypatch.setattr(_programs, "CROWDED", 0.0)
    monkeypatch.setattr(_programs, "MIN_PROGRAMS", 2)
    assert shifted(x, by=12)[0] == 12 and maps() < before
    assert compile_events(lambda: (users(x), shifted(x, by=11))) == []
    assert compile_events(lambda: shifted(x, by=0)) != []


def test_programs_are_traced_in_the_order_in_which_they_were_asked_for(monkeypatch):
    traced, second_is_ready, can_store = [], threading.Event(), _programs.disk.can_store

    def first_is_held_up(signature):
        if dict(signature.static)["number"]:
            second_is_ready.set()
        else:
            second_is_ready.wait()
            time.sleep(0.1)
        return can_store(signature)

    @Program
    def noted(x, *, number):
        traced.append(number)
        return x

    monkeypatch.setattr(_programs.disk, "can_store", first_is_held_up)
    for wait in [noted.prepare(np.zeros(()), number=number) for number in range(2)]:
        wait()
    assert traced == [0, 1]


def test_a_job_that_was_interrupted_before_it_began_holds_up_no_other(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_programs, "started", interrupted)
        shifted(np.zeros(()), by=101)
    assert _programs._Job._latest_shapes is None or _programs._Job._latest_shapes.done()
    assert shifted(np.zeros(()), by=101) == 101


def test_their_number_is_bounded_anyway(monkeypatch, unloaded):
    monkeypatch.setattr(_programs, "MAX_PROGRAMS", 2)
    assert [shifted(np.zeros(()), by=by).item() for by in range(4)] == [0, 1, 2, 3]
    assert len(_programs._jobs) == 2
