import jax
import numpy as np
import pytest

from psm_jax._simplex.problem.certificate import certify
from psm_jax._solving.formulation import Live
from tests.helpers import TALL, data, solve


@pytest.mark.parametrize("model", ["dantzig", "quantile"])
def test_certificate_fails_on_a_spoiled_solution(model):
    path = solve(model, *data(model))
    scaled, lam = jax.jit(lambda model: model.formulate(Live({})))(path._model), 0.3 * path.knots[0]
    units = jax.device_get(scaled.units)
    x, z = np.asarray(path.coef(lam)) / units.solution, np.asarray(path.dual(lam)) / units.dual
    certified = jax.jit(lambda x, z: certify(scaled.problem, x, z, lam / units.lam, 16))

    def judge(x, z):
        return jax.device_get(certified(x, z))

    assert max(judge(x, z)) < 1e-12
    assert judge(1.01 * x, z).gap > 1e-5
    assert judge(x, 1.01 * z).dual_violation > 1e-3
    if model == "dantzig":
        assert judge(0.99 * x, z).primal_violation > 1e-3


@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_a_huge_entry_does_not_fool_the_certificate(model):
    """The fit without two columns is optimal but for their duals, which one row dwarfs."""
    X, y = data(model, TALL)
    X[0, :2], lam = 1e12, 0.1
    others = {"sample_weight": 1.0 * (np.arange(30) > 0), "fit_intercept": False}
    without = solve(model, X * (np.arange(6) >= 2), y, **others)
    path = solve(model, X, y, fit_intercept=False)
    assert np.all(path.coef(lam)[:2])
    scaled = jax.jit(lambda model: model.formulate(Live({})))(path._model)
    units, signs = jax.device_get(scaled.units), y if model == "svm" else 1

    @jax.jit
    def judge(x, z):
        return certify(scaled.problem, x / units.solution, z / units.dual, lam / units.lam, 6)

    right = judge(path.coef(lam), path.dual(lam) * signs)
    # Storing θ leaves that row a residual of 10¹² roundings, which is part of the gap.
    assert right.dual_violation < 1e-12 and right.gap < 1e12 * np.finfo(float).eps
    assert judge(without.coef(lam), without.dual(lam) * signs).dual_violation > 1e-2
