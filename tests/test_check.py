"""`python -m psm_jax check` passes what is right, and nothing else."""

import itertools
import os

import jax
import numpy as np
import pytest

from psm_jax._check import cases, report
from psm_jax._check.cases import SINGLE, VMAP

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.parametrize("name", cases.CASES)
def test_each_judge_passes_the_optimum_and_no_neighbour(name):
    case = cases.CASES[name]
    data = case.draw(np.random.default_rng(0))
    found, _ = jax.device_get(case.solve(*data))
    assert case.judged(data, found) < 1e-10
    for place, factor in itertools.product(range(len(found)), (1.01, 0.99, np.nan)):
        wrong = [a * factor if i == place else a for i, a in enumerate(found)]
        assert not case.judged(data, wrong) < 1e-6


def toy(solve):
    """The answer is the data, so no engine need be compiled."""
    return cases.Case(
        lambda rng: (rng.random(2),),
        lambda x: ((solve(x),), 1),
        lambda x, found: abs(x - found).max(),
        (SINGLE, VMAP),
    )


LAST = np.random.default_rng(0).random((5, 2))[-1, 0]
CASES = {
    "right": toy(lambda x: x),
    "one wrong lane": toy(lambda x: x + 1e-5 * (x[0] == LAST)),
    "raises": toy(lambda x: 1 / 0),
    "crashes": toy(lambda x: os._exit(1)),
}


def test_the_report_fails_on_one_wrong_lane_an_error_or_a_crash_and_goes_on(capsys):
    assert report(__name__, [["crashes", "raises"], ["one wrong lane", "right"]], ["float64"], 5)
    out, errors = capsys.readouterr()
    verdicts = [line.split("|")[-2].split()[0] for line in out.splitlines() if "| float64" in line]
    assert verdicts == ["FAULT:", "FAULT:", "FAULT", "ok"] and "3 faults in 4 rows" in out
    assert "lambda x: 1 / 0" in errors
