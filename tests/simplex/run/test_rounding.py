"""Problems on which rounding error can pass for an answer."""

import numpy as np
import pytest

import psm_jax
from benchmarks import reference, soak
from psm_jax import PathWarning, Status
from tests.helpers import data

SOAK_SEEDS = {
    "an SVM whose support vectors are rescaled or collinear": (13028, 16108),
    "a knot that is read from just beyond its segment": (12381, 12603, 16695, 17343, 24230, 27858),
    "a network of two collinear samples": (667, 12096, 15726, 41521),
    "an LP whose only closing slack closes by rounding": (103211,),
    "an LP that HiGHS can call infeasible only without its costs": (107876,),
    "an LP with nearly parallel rows in float32": (11592, 13033, 15222, 22372),
    "a first or last knot at the scale of float32's rounding": (12448, 16588, 18047, 27192),
}


@pytest.mark.slow
@pytest.mark.parametrize("seeds", SOAK_SEEDS.values(), ids=SOAK_SEEDS)
def test_delicate_problems_of_the_soak(seeds):
    assert {seed: soak.judge(seed)[1] for seed in seeds} == {s: {64: [], 32: []} for s in seeds}


@pytest.mark.parametrize("seed", range(4))
def test_a_collinear_network_ends_at_the_difference_of_the_inverses(seed):
    X, Y = data("diffnet", kind="collinear", seed=seed)
    path = psm_jax.diffnet_path(X, Y, lambda_min=0.0)
    expected = np.linalg.inv(reference.covariance(Y)) - np.linalg.inv(reference.covariance(X))
    assert path.status == Status.COMPLETE
    np.testing.assert_allclose(path.coef(0.0), expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.slow
def test_float32_does_not_claim_infeasibility_without_a_doubt(float32):
    X, y = data("lpd")
    with pytest.warns(PathWarning, match="INFEASIBLE.*nearly singular.*jax_enable_x64"):
        psm_jax.lpd_path(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [108434, 101172], ids=["hidden knots", "a ray that is nearly one"])
def test_float32_is_right_as_far_as_it_goes(seed):
    assert soak.judge(seed)[1] == {64: [], 32: []}
