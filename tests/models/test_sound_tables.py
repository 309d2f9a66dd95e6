"""Tables with nothing amiss, whose rows are of very unlike sizes. None may end a path early."""

import jax
import numpy as np
import pytest

import psm_jax
from benchmarks.hard_inputs import SOUND_TABLES, sound_table
from benchmarks.soak import MODELS
from benchmarks.soak_tables import LOSSES, SoundCase
from psm_jax import Status
from psm_jax.estimators import DantzigSelector, QuantileLasso


def households():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 9, (60, 4)) * np.where(np.arange(60) < 10, 1, 1e7)[:, None]
    return X, X @ [1.0, 2, 3, 4] + 1e5 * rng.standard_normal(60)


def test_households_among_firms():
    X, y = households()
    np.testing.assert_allclose(psm_jax.dantzig_path(X, y).coef(0.0), np.linalg.lstsq(X, y)[0])


@pytest.mark.slow
def test_the_estimator_on_households_among_firms():
    np.testing.assert_allclose(DantzigSelector().fit(*households()).coef_, [1, 2, 3, 4], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted({*MODELS, *LOSSES}))
def test_every_model_completes_and_is_right(model):
    for seed, kind in enumerate(SOUND_TABLES * 2):
        case = SoundCase(seed, model=model, is_batched=False, kind=kind)
        assert case.verdict(64) == ([], False), case.name


@pytest.mark.slow
@pytest.mark.parametrize("seed", [438, 473])
def test_a_few_growth_rates_among_many_populations(seed):
    case = SoundCase(seed, is_batched=False)
    assert case.kind == "populations" and case.verdict(64) == ([], False)
    assert not case.verdict(32)[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10028, 10030, 10047])
def test_the_flat_side_of_a_hinge_excuses_no_violation(seed):
    """The huge rows are separable, so a far larger θ costs them nothing and fits the others."""
    case = SoundCase(seed, model="svm", kind="populations", is_batched=False)
    assert case.verdict(64) == ([], False) and not case.verdict(32)[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [454, 580])
def test_dummies_beside_variances_of_1e20(seed):
    case = SoundCase(seed, is_batched=False)
    assert case.name == "clime, debts, with all dummies" and case.verdict(64) == ([], False)


@pytest.mark.slow
def test_a_duplicate_price_beside_volumes():
    X, y = sound_table("volumes", 60, 4, np.random.default_rng(0))
    fits = [QuantileLasso(alpha=0).fit(Z, y).predict(Z) for Z in (X, X[:, [0, 1, 2, 3, 1]])]
    assert np.abs(fits[1] - y).sum() == pytest.approx(np.abs(fits[0] - y).sum(), rel=1e-9)


def one_firm_and_a_total(size):
    X, y = households()
    X[10:] /= 1e7
    X[0] *= size
    return X, np.column_stack([X, X[:, 0] + X[:, 1]]), y


ORDERS = [np.arange(60), *(np.random.default_rng(seed).permutation(60) for seed in range(10))]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("dantzig_path", 1e5), ("lad_lasso_path", 1e6)])
def test_a_total_that_is_the_rounded_sum_of_its_parts_counts_as_collinear(name, size):
    (X, wider, y), function = one_firm_and_a_total(size), getattr(psm_jax, name)
    expected = function(X, y).predict(X, 0.0)
    for order in ORDERS:
        path = function(wider[order], y[order])
        assert path.status == Status.COMPLETE
        np.testing.assert_allclose(path.predict(wider, 0.0), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
def test_a_total_beside_a_firm_at_the_limit_of_float64_is_right_or_stops():
    """At 10⁶, rounding decides whether XᵀX has lost the households."""
    X, wider, y = one_firm_and_a_total(1e6)
    expected = X @ np.linalg.lstsq(X, y)[0]
    for order in ORDERS:
        path = psm_jax.dantzig_path(wider[order], y[order])
        if path.status == Status.COMPLETE:
            np.testing.assert_allclose(path.predict(wider, 0.0), expected, rtol=1e-6)
        else:
            assert path.status == Status.PRECISION_LIMIT and path.lambda_min > 0


@pytest.mark.slow
def test_a_measured_path_has_the_gradient_of_least_squares():
    X, y = households()
    found = jax.jit(jax.jacobian(lambda y: psm_jax.dantzig_path(X, y).coef(0.0)))(y)
    np.testing.assert_allclose(
        found, np.linalg.pinv(X), rtol=1e-8, atol=1e-22
    )  # pinv rounds normwise
