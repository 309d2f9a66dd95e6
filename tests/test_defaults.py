"""Rules and estimators that are right with no option set."""

import copy
import math
import pickle

import jax
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import QuantileRegressor

import psm_jax
from psm_jax import PathWarning, Status, estimators
from psm_jax._models.clime import CLIME
from psm_jax._models.diffnet import DifferentialNetwork
from psm_jax.selection import bic, cross_validate, refit, stars
from tests.helpers import TALL, WIDE, data, function

pytestmark = pytest.mark.filterwarnings("ignore:The chosen:psm_jax.PathWarning")


@pytest.mark.parametrize("model", ["clime", "dantzig"])
def test_a_larger_gamma_is_never_denser(model):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 6)) + rng.standard_normal((30, 1))
    args = (X,) if model == "clime" else (X, X @ [3, 2, 1, 0.5, 0.3, 0.2] + data(shape=TALL)[1] / 3)
    path = function(model)(*args)
    sizes = [np.count_nonzero(bic(path, *args, gamma=g).coef) for g in np.linspace(0, 3, 13)]
    assert sizes == sorted(sizes, reverse=True)


def test_an_edge_is_charged_as_by_foygel_and_drton():
    (X,) = data("clime")
    path = psm_jax.clime_path(X)
    plain, extended = (bic(path, X, gamma=gamma) for gamma in (0, 0.5))
    edges = 6 * 5 / 2  # at λ = 0
    assert extended.scores[-1] - plain.scores[-1] == pytest.approx(2 * edges * math.log(6))


def test_gamma_suits_the_shape():
    for shape, gamma, rule in ((WIDE, 1, "ebic"), (TALL, 0, "bic")):
        X, y = data(shape=shape)
        path = psm_jax.quantile_path(X, y)
        choice = bic(path, X, y)
        assert (choice.gamma, choice.rule) == (gamma, rule)
        np.testing.assert_array_equal(choice.scores, bic(path, X, y, gamma=gamma).scores)


def test_the_bic_takes_whole_weights_for_counts_only_on_request():
    (X, y), weights = data(shape=TALL), 1 + np.arange(30) % 2

    def fitted(X, y, sample_weight=None, **options):
        model = estimators.DantzigSelector("bic", **options)
        return model.fit(X, y, sample_weight).choice_.scores

    np.testing.assert_allclose(fitted(X, y, 1000 * weights), fitted(X, y, weights / 7))
    repeated = fitted(X.repeat(weights, 0), y.repeat(weights))
    np.testing.assert_allclose(fitted(X, y, weights, weight_type="frequency"), repeated)


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("model", ["dantzig", "quantile"])
def test_the_grid_reaches_the_columns_in_small_units(model, shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    y = 3 * X[:, 1] + 0.1 * rng.standard_normal(len(X))
    X[:, 0] *= 1e6
    choice = cross_validate(function(model), X, y, cv=3)
    assert choice.coef[1] == pytest.approx(3, abs=0.3) and not choice.is_at_end
    np.testing.assert_allclose(choice.path.coef(choice.lam), choice.coef)


def test_curves_have_the_dtype_that_was_asked_for():
    choice = cross_validate(psm_jax.dantzig_path, *data(shape=TALL), cv=2, dtype="float32")
    assert choice.lambdas.dtype == choice.scores.dtype == choice.fold_scores.dtype == np.float32


def test_held_out_rows_are_centred_on_the_training_rows():
    """About its own mean one row has no variance, and the densest graph would always win."""
    (X,), folds = data("clime"), [(np.arange(1, 30), np.arange(1))]
    choice = cross_validate(psm_jax.clime_path, X, cv=folds, lambdas=[0.0, 0.2])
    precision, row = np.linalg.inv(np.cov(X[1:].T, bias=True)), X[0] - X[1:].mean(axis=0)
    expected = row @ precision @ row - np.linalg.slogdet(precision)[1]
    assert choice.scores[-1] == pytest.approx(expected)


def unlike_samples(seed=0):
    rng = np.random.default_rng(seed)
    X, Y = rng.standard_normal((2, 400, 6))
    return X, Y @ (np.eye(6) + 0.5 * np.eye(6, k=1)).T


@pytest.mark.slow
def test_rules_go_past_a_default_cap_but_not_the_users(monkeypatch):
    X, Y = unlike_samples()
    whole = cross_validate(psm_jax.diffnet_path, X, Y, cv=3)
    stable = stars(psm_jax.diffnet_path, X, Y, subsamples=6, threshold=0.2)
    best = estimators.CLIME("bic").fit(Y)
    for model in (CLIME, DifferentialNetwork):
        monkeypatch.setattr(model, "nonzeros_by_default", lambda self: 2)
    choice = cross_validate(psm_jax.diffnet_path, X, Y, cv=3)
    assert choice.scores.min() == pytest.approx(whole.scores.min(), rel=0.02)
    again = stars(psm_jax.diffnet_path, X, Y, subsamples=6, threshold=0.2)
    assert not again.is_at_end and again.lam == pytest.approx(stable.lam, rel=0.1)
    assert estimators.CLIME("bic").fit(Y).alpha_ < 1.5 * best.alpha_ + 0.01
    with pytest.warns(PathWarning, match="lower end"):
        assert cross_validate(psm_jax.diffnet_path, X, Y, cv=3, max_nonzeros=4).is_at_end

    # Each lane stops where a single call does, though the other needs more.
    others = np.stack([Y, unlike_samples(1)[0]])
    lanes = jax.vmap(lambda Y: cross_validate(psm_jax.diffnet_path, X, Y, cv=3))(others)
    for lane, Y in enumerate(others):
        single = cross_validate(psm_jax.diffnet_path, X, Y, cv=3)
        np.testing.assert_allclose(lanes[lane].scores, single.scores, atol=1e-10)
        assert lanes.is_at_end[lane] == single.is_at_end


@pytest.mark.slow
def test_a_lane_grows_as_a_plain_call_does(monkeypatch, float32):
    monkeypatch.setattr(CLIME, "traced_capacity", 1)
    monkeypatch.setattr(CLIME, "extra_pivots", lambda self, sizes: -100)
    covs = np.stack([np.eye(6), np.cov(data("clime")[0].T), np.eye(6)])

    def solved(cov):
        path = psm_jax.clime_path(cov=cov, lambda_min=0)
        return path, path.lambdas

    for paths, lambdas in (
        jax.vmap(solved)(covs),
        psm_jax.map_replicates(solved, covs, progress=True),  # a group for each lane
    ):
        assert (paths.status == Status.COMPLETE).all()
        np.testing.assert_allclose(paths.coef(0.0), np.linalg.inv(covs), atol=1e-5)
        np.testing.assert_array_equal(lambdas, paths.lambdas)


@pytest.mark.parametrize("share", [0.5, 2])
def test_a_refit_has_the_paths_own_loss(share):
    (X, y), weights = data(shape=TALL), 1 + np.arange(30) % 3
    path = psm_jax.quantile_path(X, y, 0.87, fit_intercept=True, sample_weight=weights)
    lam = share * path.lambda_max
    support = np.asarray(path.coef(lam)) != 0
    coef, intercept = refit(path, X, y, lam, sample_weight=weights)
    expected = QuantileRegressor(quantile=0.87, alpha=0).fit(X * support, y, weights)
    np.testing.assert_allclose(
        [*coef, intercept], [*expected.coef_, expected.intercept_], atol=1e-9
    )


@pytest.mark.slow
def test_a_refit_keeps_the_jumps_of_a_fused_path():
    y = np.array([0.0, 1, 2, 10, 11, 13])
    path = psm_jax.lad_lasso_path(np.eye(6), y, penalty_matrix=psm_jax.differences(6))
    np.testing.assert_allclose(refit(path, np.eye(6), y, 2.5).coef, [1, 1, 1, 11, 11, 11])


def test_a_singular_covariance_gets_a_ridge_whatever_alpha_is():
    X, y = data("lpd")
    assert estimators.LPDClassifier().fit(X, y).ridge_ > 0
    assert np.linalg.eigvalsh(estimators.CLIME().fit(X).precision_)[0] > 0
    assert estimators.CLIME().fit(data("clime")[0]).ridge_ == 0


@pytest.mark.parametrize("priors", [None, [0.5, 0.5], [0.9, 0.1]])
def test_the_discriminant_allows_for_the_classes_shares(priors):
    X, y = data(shape=TALL)
    y = y > np.quantile(y, 0.8)
    ours = estimators.LPDClassifier(0.0, priors=priors).fit(X, y)
    theirs = LinearDiscriminantAnalysis("lsqr").fit(X, y)
    shift = 0 if priors is None else math.log(priors[1] / priors[0]) - math.log(6 / 24)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X) + shift)
    tuned = estimators.LPDClassifier("cv", cv=3, priors=priors).fit(X, y)
    if priors is None:  # the folds' empty models choose the majority
        assert tuned.choice_.scores.min() <= 0.2 and tuned.choice_.intercept == tuned.intercept_
    with pytest.raises(ValueError, match="priors must be 2 positive"):
        estimators.LPDClassifier(priors=[1, 0]).fit(X, y)


@pytest.mark.parametrize(
    "model",
    [
        estimators.DantzigSelector("cv", cv=2),
        estimators.QuantileLasso([0.3, 0.6]),
        estimators.QuantileLasso([0.3, 0.6], "bic"),
        estimators.CLIME(),
    ],
    ids=repr,
)
def test_a_pickle_holds_no_training_row_and_a_copy_holds_all(model):
    X, y = data(shape=TALL)
    model = copy.deepcopy(model).fit(X, y)
    stored = pickle.dumps(model)
    assert b"PK\x03\x04" not in stored and not any(entry.tobytes() in stored for entry in X.flat)
    loaded = pickle.loads(stored)
    assert loaded.score(X, y) == model.score(X, y) and "path_" not in dir(loaded)
    assert repr(loaded.choice_).count("λ") == repr(model.choice_).count("λ")
    with pytest.raises(AttributeError, match="Save the path itself"):
        _ = loaded.path_
    for each in (copy.copy(model), copy.deepcopy(model)):
        assert repr(each.path_) == repr(model.path_)
