import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import psm_jax
from psm_jax import estimators
from tests.helpers import TALL, data


def default(name):
    arguments = [estimators.QuantileLasso(alpha=0)] * (name == "ConformalRegressor")
    return getattr(estimators, name)(*arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", estimators.__all__)
def test_check_estimator(name, float32):
    check_estimator(default(name))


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
    path, model = pickle.loads(pickle.dumps((model.path_, model)))
    expected = np.linalg.lstsq(frame.assign(one=1), y)[0]
    np.testing.assert_allclose([*model.coef_, model.intercept_], expected, rtol=1e-12)
    np.testing.assert_allclose(path.coef(0), expected[:-1] * frame.std(ddof=0), rtol=1e-12)
    assert path.feature_names == tuple("abcdef") and type(model.predict(frame)) is np.ndarray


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
@pytest.mark.slow
def test_a_rule_gets_a_ridge_only_where_the_covariance_is_singular():
    wide, tall = data("lpd"), data("lpd", TALL)
    model = estimators.LPDClassifier("cv", cv=2).fit(*wide)
    assert model.ridge_ > 0 and model.path_.status == psm_jax.Status.COMPLETE
    np.testing.assert_allclose(
        model.coef_[0], psm_jax.lpd_path(*wide, ridge=model.ridge_).coef(model.alpha_), atol=1e-10
    )
    assert estimators.LPDClassifier("bic").fit(*tall).ridge_ == 0
    assert estimators.LPDClassifier("bic").fit(tall[0][:, [0, 1, 1]], tall[1]).ridge_ > 0
    assert estimators.CLIME("bic").fit(tall[0][:5]).ridge_ > 0


@pytest.mark.slow
def test_signs_and_penalty_matrices_reach_the_path():
    X, y = data(shape=TALL)
    assert estimators.DantzigSelector(0, positive=True, refit=True).fit(X, y).coef_.min() == 0
    fused = estimators.QuantileLasso(alpha=10, penalty_matrix=psm_jax.differences(6)).fit(X, y)
    assert fused.coef_[0] != 0 and np.ptp(fused.coef_) < 1e-12


@pytest.mark.parametrize("name", ["DantzigSelector", "QuantileLasso", "SparseSVC", "LPDClassifier"])
def test_select_from_model_keeps_the_support(name):
    X = data(shape=TALL)[0] * [0.05, 1, 1, 1, 1, 1]
    y = X[:, :3] @ [30, 0.5, 0.4]
    model = getattr(estimators, name)(alpha=1e-3)
    selector = SelectFromModel(model).fit(X, y > 0 if is_classifier(model) else y)
    coef = selector.estimator_.coef_.ravel()
    assert np.count_nonzero(coef) > np.sum(np.abs(coef) > np.abs(coef).mean())
    np.testing.assert_array_equal(selector.get_support(), coef != 0)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_groups_reach_the_splitter_with_and_without_routing():
    (X, y), groups = data(shape=TALL), np.arange(30) % 5
    pairs = list(GroupKFold(2).split(X, y, groups))
    expected = estimators.DantzigSelector("cv", cv=iter(pairs)).fit(X, y).choice_.fold_scores
    model = estimators.DantzigSelector("cv", cv=GroupKFold(2))
    np.testing.assert_array_equal(model.fit(X, y, groups=groups).choice_.fold_scores, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(clone(model).set_fit_request(sample_weight=True))
        routed.fit(X, y, groups=groups, sample_weight=np.ones(30))
        np.testing.assert_array_equal(routed[-1].choice_.fold_scores, expected)
        with pytest.raises(TypeError, match="groups"):
            estimators.DantzigSelector("cv").fit(X, y, groups=groups)
    with pytest.raises(TypeError, match="such as GroupKFold"):
        estimators.DantzigSelector("cv").fit(X, y, groups=groups)
    with pytest.raises(TypeError, match="'grops'"):
        model.fit(X, y, grops=groups)


@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.slow
def test_no_cv_is_five_folds_and_one_weight_is_every_rows():
    X, y = data(shape=TALL)
    model = estimators.DantzigSelector("cv", cv=None).fit(X, y, sample_weight=2.0)
    plain = estimators.DantzigSelector("cv").fit(X, y)
    np.testing.assert_allclose(model.choice_.fold_scores, plain.choice_.fold_scores)
    np.testing.assert_allclose(estimators.CLIME().fit(X, sample_weight=3).location_, X.mean(axis=0))


@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.slow
def test_every_fold_of_a_network_holds_both_groups():
    X, y = np.vstack(data("diffnet")), np.repeat(["a", "b"], 30)
    grid = {"alpha": [0.05, 0.3]}
    searches = [
        GridSearchCV(estimators.DifferentialNetwork(), grid, cv=cv).fit(X, y).cv_results_
        for cv in (2, StratifiedKFold(2))
    ]
    assert np.isfinite(searches[0]["mean_test_score"]).all()
    np.testing.assert_array_equal(*(search["mean_test_score"] for search in searches))

    def scores(cv, **params):
        return estimators.DifferentialNetwork("cv", cv=cv).fit(X, y, **params).choice_.fold_scores

    halves = np.arange(60) % 30 // 15
    expected = scores(list(StratifiedKFold(2).split(X, y)))
    np.testing.assert_array_equal(scores(StratifiedKFold(2)), expected)
    np.testing.assert_array_equal(scores(LeaveOneGroupOut(), groups=halves), expected)
    with pytest.raises(ValueError, match="both samples"):
        scores(LeaveOneGroupOut(), groups=y)


@pytest.mark.slow
def test_a_network_tells_groups_apart_by_their_covariances():
    X, y = np.random.default_rng(0).standard_normal((30, 6)), np.repeat([0, 1], 30)
    X = np.vstack([X, 3 * X])
    assert np.mean(estimators.DifferentialNetwork().fit(X, y).predict(X) == y) > 0.75


@pytest.mark.parametrize("name", estimators.__all__)
def test_a_huge_sparse_matrix_is_not_made_dense(name):
    with pytest.raises(ValueError, match="Too large"):
        default(name).fit(scipy.sparse.eye(10**6), np.arange(10**6) % 2)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_the_bic_solves_only_the_fits_that_it_scores():
    X, y = data()
    model = estimators.DantzigSelector("bic").fit(X, y)
    whole = psm_jax.dantzig_path(X, y, fit_intercept=True)
    assert model.path_.num_pivots < whole.num_pivots
    np.testing.assert_allclose(model.choice_.scores, psm_jax.selection.bic(whole, X, y).scores)


def _with_dates(X):
    days = pd.Series(pd.date_range("2020-01-01", periods=len(X)))
    return pd.DataFrame({"day": days.where(np.arange(len(X)) != 3)})


@pytest.mark.parametrize("name", estimators.__all__)
@pytest.mark.parametrize(
    "spoil",
    [
        _with_dates,
        lambda X: _with_dates(X).to_numpy(),
        lambda X: np.ma.masked_greater(X, 1),
        lambda X: X.astype(str),
        lambda X: X.astype(str).astype(object),
        lambda X: pd.DataFrame(X).assign(wait=pd.Timedelta(1)).rename(columns=str),
    ],
)
def test_estimators_refuse_what_the_functions_refuse_in_the_same_words(name, spoil):
    X, y = data("svm", TALL)
    with pytest.raises(ValueError) as expected:
        psm_jax.dantzig_path(spoil(X), y)
    with pytest.raises(ValueError) as found:
        default(name).fit(spoil(X), y)
    assert str(found.value) == str(expected.value)


def test_responses_and_new_rows_are_judged_too():
    X, y = data(shape=TALL)
    with pytest.raises(ValueError, match="y has a masked value"):
        estimators.DantzigSelector().fit(X, np.ma.masked_greater(y, 0))
    with pytest.raises(ValueError, match="X must be numeric"):
        estimators.DantzigSelector().fit(X[:, :1], y).predict(_with_dates(X).to_numpy())


@pytest.mark.filterwarnings("ignore:The chosen")
def test_random_state_is_as_in_scikit_learn():
    X, y = data(shape=TALL)

    def scores(state):
        model = estimators.DantzigSelector("cv", cv=2, random_state=state)
        return model.fit(X, y).choice_.scores.tolist()

    state, before = np.random.RandomState(1), np.random.get_state()
    first = scores(state)
    assert first != scores(state) and first == scores(np.random.RandomState(1))
    np.random.seed(1)
    assert scores(None) == first
    np.random.set_state(before)


def test_clime_has_a_covariance():
    (X,) = data("clime")
    X = X * np.geomspace(1e-4, 1e4, 6)
    assert not hasattr(estimators.CLIME(), "covariance_")
    model = estimators.CLIME(0.0, standardize=True).fit(X)
    np.testing.assert_allclose(model.covariance_, np.cov(X.T, bias=True))
    with pytest.warns(psm_jax.PathWarning, match="singular.*pseudo-inverse"):
        assert not model.set_params(alpha=1.0).fit(X).covariance_.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.parametrize("alpha", [0.01, "bic"])
def test_several_quantiles_are_the_single_fits_and_do_not_cross(alpha):
    (X, y), levels = data(shape=(61, 6)), [0.9, 0.1, 0.55, 0.5]
    model = estimators.QuantileLasso(levels, alpha).fit(X, y)
    singles = [estimators.QuantileLasso(level, alpha).fit(X, y) for level in levels]
    np.testing.assert_allclose(model.coef_, [each.coef_ for each in singles], atol=1e-10)
    np.testing.assert_allclose(model.alpha_, [each.alpha_ for each in singles])
    np.testing.assert_allclose(model.path_[1].knots, singles[1].path_.knots)
    raw, predicted = np.array([each.predict(5 * X) for each in singles]).T, model.predict(5 * X)
    order = np.argsort(levels)
    assert (np.diff(raw[:, order]) < 0).any()
    np.testing.assert_allclose(predicted[:, order], np.sort(raw), atol=1e-9)
    pairs = zip(levels, model.predict(X).T, strict=True)
    expected = np.mean([d2_pinball_score(y, own, alpha=level) for level, own in pairs])
    assert model.score(X, y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="need one response"):
        model.fit(X, np.column_stack([y, y]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        estimators.DantzigSelector(standardize=True),
        estimators.DantzigSelector(refit=True, positive=True),
        estimators.QuantileLasso(0.3),
    ],
)
def test_several_responses_are_the_single_fits_and_hold_x_once(model):
    X = data(shape=(61, 40))[0] * np.arange(1, 41)
    Y = X[:, :20] + np.random.default_rng(0).standard_normal((61, 20))
    many, single = clone(model).fit(X, Y), clone(model).fit(X, Y[:, 17])
    stored = pickle.dumps(vars(many))  # with its paths, which the estimator's own pickle leaves out
    assert len(stored) < 5 * X.nbytes and b"psm_jax._" not in stored and b"._fits" not in stored
    assert many.coef_.shape == (20, 40) and many.predict(X).shape == Y.shape
    np.testing.assert_allclose(many.predict(X)[:, 17], single.predict(X), atol=1e-9)
    np.testing.assert_allclose(many.path_[17].knots, single.path_.knots)
    assert clone(model).fit(X, Y[:, :1]).coef_.shape == (40,)


@pytest.mark.parametrize("name", [n for n in estimators.__all__ if n != "ConformalRegressor"])
def test_penalty_weights_reach_the_path(name):
    X, y = data("svm", TALL)
    is_graph = name in ("CLIME", "DifferentialNetwork")
    weights = np.where(np.arange(6) == 4, 0, 1e4)
    weights = np.minimum.outer(weights, weights) if is_graph else weights
    model = clone(getattr(estimators, name)(penalty_weights=weights)).fit(X, y)
    np.testing.assert_array_equal(model.path_._model.penalty_weights, weights)
    if name in ("QuantileLasso", "SparseSVC"):
        assert np.flatnonzero(model.coef_).tolist() == [4]


@pytest.mark.filterwarnings("ignore:The chosen")
def test_scoring_reaches_the_rule():
    model = estimators.LPDClassifier("cv", cv=2, scoring="roc_auc").fit(*data("svm", TALL))
    assert model.choice_.score_name == "1 - AUC"


def test_class_weights_are_weights_of_the_rows():
    X, y = data(shape=TALL)
    labels, own = np.where(y > np.sort(y)[21], "rare", "common"), 1.0 + np.arange(30) % 2
    is_rare = labels == "rare"
    balanced = own.sum() / 2 / np.where(is_rare, own[is_rare].sum(), own[~is_rare].sum())
    for class_weight, factors in (({"rare": 3}, 1 + 2 * is_rare), ("balanced", balanced)):
        model = estimators.SparseSVC(0.1, class_weight=class_weight).fit(X, labels, own)
        expected = estimators.SparseSVC(0.1).fit(X, labels, own * factors)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-12)
    assert not np.allclose(model.coef_, estimators.SparseSVC(0.1).fit(X, labels, own).coef_)
    for class_weight in ("even", {"rare": -1}, {"other": 2}):
        with pytest.raises(ValueError, match="class_weight"):
            estimators.SparseSVC(class_weight=class_weight).fit(X, labels)


@pytest.mark.slow
def test_displaying_an_estimator_does_not_solve_its_path():
    model = estimators.QuantileLasso([0.3, 0.7]).fit(*data(shape=TALL))
    assert "coef_" in dir(model) and model._repr_html_() and "path_" not in vars(model)
    assert len(model.path_) == 2 and "path_" in dir(model)
