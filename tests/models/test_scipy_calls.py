"""A call that is copied from SciPy runs, and its result reads the same way."""

from collections.abc import Mapping
from itertools import product

import jax
import numpy as np
import pytest
import scipy.optimize

import psm_jax

LP = {"c": [-1, -2], "A_ub": [[1, 1], [-1, 2]], "b_ub": [4, 2]}


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "highs-ds", "options": {"maxiter": 50, "time_limit": 600, "presolve": False}},
        {"integrality": [0, 0], "callback": None, "options": None},
        {"bounds": [(np.nan, 1), (-5, np.nan)]},
        {"bounds": []},
        {"bounds": [[]]},
        {"bounds": np.array([[0.5], [1.5]])},
    ],
    ids=lambda keywords: str(keywords)[:30],
)
def test_the_same_call_gives_the_same_mapping(keywords):
    ours, theirs = (f(**LP, **keywords) for f in (psm_jax.linprog, scipy.optimize.linprog))
    assert isinstance(ours, Mapping) and ours.keys() <= theirs.keys() and "x" in ours
    assert {0: "optimal"}[ours.status] == "optimal" and ours.get("mip_gap", 7) == 7
    for key, value in dict(ours).items():
        if key in ("ineqlin", "eqlin", "lower", "upper"):
            assert set(value.keys()) == set(theirs[key]) and "residual" in value
            residual, marginals = value
            assert value["marginals"] is value[1] is marginals and value.get("residual") is residual
            np.testing.assert_allclose(marginals, theirs[key]["marginals"], atol=1e-12)
        elif key not in ("message", "nit"):
            np.testing.assert_allclose(value, theirs[key], atol=1e-12)
    with pytest.raises(KeyError):
        ours["keys"]


def test_positions_limits_and_pytrees():
    result = psm_jax.linprog(*LP.values(), None, None, (0, None), "simplex", None, {}, [0, 0], 0)
    assert result.fun == pytest.approx(-6) and result.nit > 1
    assert jax.tree.map(np.asarray, result)["ineqlin"]["residual"].shape == (2,)
    for options in ({"maxiter": 0}, {"maxiter": result.nit - 1}, {"time_limit": 0, "maxiter": 1}):
        stopped = psm_jax.linprog(**LP, options=options)
        assert stopped.status == 1 and not stopped.success and stopped.nit <= options["maxiter"]
    assert psm_jax.linprog(**LP, options={"maxiter": result.nit}).success


def test_what_would_change_the_problem_is_refused():
    for keywords, error, words in (
        ({"integrality": [0, 1]}, ValueError, "no integer programs"),
        ({"method": "newton"}, ValueError, "Unknown solver"),
        ({"x0": [1, 2, 3]}, ValueError, "x0"),
        ({"callback": print}, NotImplementedError, "callback"),
    ):
        with pytest.raises(error, match=words):
            psm_jax.linprog(**LP, **keywords)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxiters"):
        psm_jax.linprog(**LP, options={"maxiters": 3})


@pytest.mark.parametrize("far", [1e9, 1e15, 2**63, np.finfo(float).max])
def test_a_far_bound_is_as_good_as_none(far):
    assert psm_jax.linprog([1], [[-1]], [1], bounds=(-far, far)).x == -1
    assert psm_jax.linprog([-1], [[1]], [1], bounds=(None, far)).x == 1
    assert psm_jax.linprog([-1], [[1]], [1], bounds=(-far, 5)).x == 1


@pytest.mark.slow
def test_far_bounds_among_others_give_the_results_of_highs():
    """The last variable has no row, so it goes all the way to its bound."""
    rng, traced = np.random.default_rng(0), jax.jit(psm_jax.linprog)
    bounds = np.array([(-1e15, 1e15), (-0.05, 0.05), (-1e17, 1e12), (0, 1e15), (-1e9, 1e10)])
    for _ in range(10):
        terms = rng.normal(size=5), rng.normal(size=(30, 5)) * [[1, 1, 1, 1, 0]], rng.random(30)
        theirs = scipy.optimize.linprog(*terms, bounds=bounds)
        for ours in (psm_jax.linprog(*terms, bounds=bounds), traced(*terms, bounds=bounds)):
            np.testing.assert_allclose(ours.x, theirs.x, atol=1e-9)
            for part, field in product(("ineqlin", "lower", "upper"), ("marginals", "residual")):
                np.testing.assert_allclose(ours[part][field], theirs[part][field], atol=1e-9)
