"""`python -m psm_jax check` passes what is right, and nothing else."""

import jax
import numpy as np
import pytest

from psm_jax import _check
from psm_jax.__main__ import main
from psm_jax._check import CASES
from psm_jax._check.cases import study_error, tuned

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", CASES)
def test_each_judge_passes_the_optimum_and_no_neighbour(name):
    case = CASES[name]
    data = case.draw(np.random.default_rng(0))
    x, u, _ = jax.device_get(case.solve(*data))
    assert case.error(*data, x, u) < 1e-10
    for wrong in ((1.01 * x, u), (0.99 * x, u), (x, 1.01 * u), (x * np.nan, u), (x, u * np.nan)):
        assert not case.error(*data, *wrong) < 1e-6


@pytest.mark.filterwarnings("ignore:The chosen")
def test_the_judge_of_a_study_passes_its_result_and_no_neighbour():
    data = CASES["dantzig"].draw(np.random.default_rng(0))
    found = jax.device_get(tuned(*data))
    assert study_error(*data, *found) < 1e-10
    for place in range(4):
        assert (
            study_error(*data, *(a * (1 + 0.01 * (i == place)) for i, a in enumerate(found))) > 1e-6
        )


def test_the_command_fails_on_one_wrong_lane_or_a_crash(monkeypatch, capsys):
    command, case = ["check", "--models", "quantile", "--replicates", "5"], CASES["quantile"]
    reports, in_new_process = [], _check.in_new_process
    monkeypatch.setattr(
        _check, "in_new_process", lambda *a: reports.append(in_new_process(*a)) or reports[-1]
    )
    assert main(command) == 0
    assert capsys.readouterr().out.count("| ok |") == 2
    # The faults below are in this process alone, so new ones would only report the same again.
    monkeypatch.setattr(_check, "in_new_process", lambda *_: reports[-1])

    def spoiled(X, y):
        answer = case.solve(X, y)
        return answer._replace(x=answer.x * (1 + 1e-5 * (y[0] == last[1][0])))

    rng = np.random.default_rng(0)
    last = [case.draw(rng) for _ in range(5)][-1]
    for solve in (spoiled, lambda *_: 1 / 0):
        monkeypatch.setitem(CASES, "quantile", case._replace(solve=solve))
        assert main([*command, "--dtypes", "float64"]) == 1
        assert "FAULT" in capsys.readouterr().out
