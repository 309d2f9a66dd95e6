import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import psm_jax
from psm_jax import estimators
from tests.helpers import TALL, data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", estimators.__all__)
def test_check_estimator(name, float32):
    check_estimator(getattr(estimators, name)())


def test_quantile_lasso_reaches_scikit_learns_objective():
    X, y = data(shape=TALL)
    weights = np.arange(30.0) % 3

    def objective(model):
        model.fit(X, y, sample_weight=weights)
        loss = mean_pinball_loss(y, model.predict(X), alpha=0.3, sample_weight=weights)
        return loss + 0.05 * np.abs(model.coef_).sum()

    ours, theirs = (
        estimators.QuantileLasso(quantile=0.3, alpha=0.05),
        QuantileRegressor(quantile=0.3, alpha=0.05),
    )
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-9)


@pytest.mark.core
def test_float64_names_and_pickle_with_x64_off(float32):
    X, y = data(shape=TALL)
    frame = pd.DataFrame(X * np.arange(1, 7), columns=list("abcdef"))
    model = estimators.DantzigSelector(alpha=0, standardize=True).fit(frame, y)
    assert not jax.config.jax_enable_x64
    model = pickle.loads(pickle.dumps(model))
    expected = np.linalg.lstsq(frame.assign(one=1), y)[0]
    np.testing.assert_allclose([*model.coef_, model.intercept_], expected, rtol=1e-12)
    np.testing.assert_allclose(model.path_.coef(0), expected[:-1] * frame.std(ddof=0), rtol=1e-12)
    assert model.path_.feature_names == tuple("abcdef") and type(model.predict(frame)) is np.ndarray


def test_alpha_is_per_sample_and_refit_is_least_squares():
    X, y = data(shape=TALL)
    model = estimators.DantzigSelector(alpha=0.5).fit(X, y)
    assert np.abs(X.T @ (y - model.predict(X))).max() / 30 == pytest.approx(0.5)
    support, refitted = model.coef_ != 0, model.set_params(refit=True).fit(X, y)
    np.testing.assert_allclose((y - refitted.predict(X)) @ X[:, support], 0, atol=1e-10)
    with pytest.raises(ValueError, match="alpha must be"):
        estimators.DantzigSelector(alpha="aic").fit(X, y)


@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.parametrize("rule", ["bic", "ebic", pytest.param("cv", marks=pytest.mark.slow)])
def test_rules(rule):
    X, y = data(shape=TALL)
    model = estimators.DantzigSelector(alpha=rule).fit(X, y)
    assert model.alpha_ == model.choice_.lam / 30
    np.testing.assert_allclose(
        model.coef_, estimators.DantzigSelector(model.alpha_).fit(X, y).coef_, atol=1e-12
    )


@pytest.mark.parametrize("kind", [estimators.SparseSVC, estimators.LPDClassifier])
@pytest.mark.slow
def test_three_classes_in_a_grid_search(kind):
    y = np.array(["a", "b", "c"] * 20)
    X = np.random.default_rng(0).standard_normal((60, 6))
    X[:, :3] += 6 * (y[:, None] == np.array(["a", "b", "c"]))
    grid = {f"{kind.__name__.lower()}__alpha": [0.05, 100]}
    search = GridSearchCV(make_pipeline(StandardScaler(), kind()), grid, cv=2, refit=False).fit(
        X, y
    )
    assert search.best_index_ == 0 and search.best_score_ > 0.9


@pytest.mark.slow
def test_graph_estimators():
    X, Y = data("diffnet")
    model = estimators.CLIME(alpha=0.1).fit(X)
    np.testing.assert_allclose(model.precision_, psm_jax.clime_path(X).coef(0.1), atol=1e-12)
    from scipy.stats import multivariate_normal

    law = multivariate_normal(X.mean(axis=0), np.linalg.inv(model.precision_))
    assert model.score(Y) == pytest.approx(law.logpdf(Y).mean())
    model = estimators.DifferentialNetwork(alpha=0.1).fit(
        np.vstack([Y, X]), ["y"] * 30 + ["x"] * 30
    )
    np.testing.assert_allclose(model.difference_, psm_jax.diffnet_path(X, Y).coef(0.1), atol=1e-12)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_a_rule_gets_a_ridge_only_where_the_covariance_is_singular():
    wide, tall = data("lpd"), data("lpd", TALL)
    model = estimators.LPDClassifier("cv", cv=2).fit(*wide)
    assert model.ridge_ > 0 and model.path_.status == psm_jax.Status.COMPLETE
    np.testing.assert_allclose(
        model.coef_[0], psm_jax.lpd_path(*wide, ridge=model.ridge_).coef(model.alpha_), atol=1e-10
    )
    assert estimators.LPDClassifier("bic").fit(*tall).ridge_ == 0
    assert estimators.LPDClassifier("bic").fit(tall[0][:, [0, 1, 1]], tall[1]).ridge_ > 0
    assert estimators.LPDClassifier(0.5).fit(*wide).ridge_ == 0
    assert estimators.CLIME("bic").fit(tall[0][:5]).ridge_ > 0


def test_signs_and_penalty_matrices_reach_the_path():
    X, y = data(shape=TALL)
    assert estimators.DantzigSelector(0, positive=True, refit=True).fit(X, y).coef_.min() == 0
    fused = estimators.QuantileLasso(alpha=10, penalty_matrix=psm_jax.differences(6)).fit(X, y)
    assert fused.coef_[0] != 0 and np.ptp(fused.coef_) < 1e-12
