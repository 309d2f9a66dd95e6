import jax
import numpy as np
import pytest

from psm_jax._simplex.problem.certificate import certify
from psm_jax._solving.formulation import Live
from tests.helpers import data, solve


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
