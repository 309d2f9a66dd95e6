import jax
import pytest

import psm_jax
from psm_jax._simplex.pivot import safeguards
from tests.helpers import assert_optimal, data, problems


@pytest.mark.slow
def test_the_least_index_rule_alone_reaches_the_optimum(monkeypatch):
    calls = []

    def always(limits, cursor):
        calls.append(1)
        return cursor.ties >= 0

    monkeypatch.setattr(safeguards, "is_stalling", always)
    solve = jax.jit(psm_jax.svm_path)  # on a shape of its own, so that the step is traced anew
    for seed in range(20):
        X, y = data("svm", (17, 7), seed, kind="genotypes")
        assert_optimal(solve(X, y), problems("svm", X, y))
    assert calls
