"""Conformal cutoffs against HiGHS and closed forms, and the estimator over them."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from benchmarks import reference
from psm_jax import PathWarning
from psm_jax.estimators import ConformalRegressor, QuantileLasso
from psm_jax.inference import _conformal, conformal_cutoffs

KINDS = ("gaussian", "tied", "overlapping", "redundant", "tiny", "huge score", "offset")


def table(kind, n, new=12):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((n + new, 4))
    if kind in ("tied", "overlapping", "redundant"):
        features = 1.0 * (features > 0.2)
    if kind == "redundant":
        features[:, 2:] = np.column_stack([1 - features[:, 0], features[:, 0] + features[:, 1]])
    scores = np.abs(rng.standard_normal(n)) * (1 + np.abs(features[:n, 0]))
    scores = {"tied": np.round(2 * scores), "tiny": 1e-8 * scores}.get(kind, scores)
    scores[0] += 1e9 * (kind == "huge score")
    return features[:n], scores, features[n:]


def by_highs(features, scores, new, level, duals):
    features, new = (np.column_stack([a, np.ones(len(a))]) for a in (features, new))
    pairs = zip(new, np.broadcast_to(duals, len(new)), strict=True)
    return [reference.conformal_cutoff(features, scores, row, level, u) for row, u in pairs]


@pytest.mark.parametrize("n", [60, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_cutoffs_are_those_of_highs(kind, n):
    features, scores, new = table(kind, n)
    shift, draws = 1e6 * (kind == "offset"), np.random.default_rng(5).random(len(new))
    for level, randomize in ((0.5, False), (0.8, False), (0.8, True)):
        keywords = {"randomize": randomize, "seed": 5}
        found = conformal_cutoffs(features + shift, scores, new + shift, level, **keywords)
        expected = by_highs(features, scores, new, level, level - randomize * draws)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.median(scores))


@pytest.mark.slow
def test_rows_that_the_near_ones_do_not_serve_are_solved_on_all(monkeypatch):
    features, scores, new = table("gaussian", 1000)
    new[:4] *= 40
    sizes, ends = [], _conformal._ends
    monkeypatch.setattr(_conformal, "_ends", lambda *a: sizes.append(len(a[1])) or ends(*a))
    found = conformal_cutoffs(features, scores, new, 0.5)
    assert sizes[0] == 12 and 0 < sizes[1] <= 4
    np.testing.assert_allclose(found, by_highs(features, scores, new, 0.5, 0.5), rtol=1e-7)


@pytest.mark.parametrize("n", [9, 19, 20, 50])
def test_with_no_features_it_is_split_conformal(n):
    scores, levels = np.random.default_rng(0).exponential(size=n), [0.1, 0.5, 0.9]
    ranks = [math.ceil(round((n + 1) * level, 9)) for level in levels]
    expected = np.sort(scores)[np.array(ranks) - 1, None]
    assert (conformal_cutoffs(np.zeros((n, 0)), scores, np.zeros((1, 0)), levels) == expected).all()
    found = conformal_cutoffs(np.ones((n, 1)), scores, [[1]], levels, fit_intercept=False)
    assert (found == expected).all()


def test_a_group_that_is_rare_or_new_gets_infinity_and_one_warning():
    groups, scores = np.repeat([0, 1, 2], [30, 9, 8]), np.arange(47.0)
    with pytest.warns(PathWarning, match="2 of 4 new rows.*row 2.*at least 9 rows") as caught:
        found = conformal_cutoffs(np.eye(4)[groups], scores, np.eye(4))
    assert found.tolist() == [27, 38, np.inf, np.inf] and len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("randomize", [False, True])
def test_each_group_is_covered(randomize):
    """Without the draw, a group of 12 has the chance 11/13. With it, both have exactly 0.8."""
    rng, groups, covered = np.random.default_rng(0), np.repeat([0, 1], [48, 12]), []
    for seed in range(150):
        scores, new = rng.random(60) * (1 + 4 * groups), np.tile([[0], [1]], (4, 1))
        cutoffs = conformal_cutoffs(
            groups[:, None], scores, new, 0.8, randomize=randomize, seed=seed
        )
        covered.append(np.clip(cutoffs.reshape(4, 2) / [1, 5], 0, 1).mean(axis=0))
    errors = np.std(covered, axis=0) / np.sqrt(len(covered))
    expected = [0.8, 0.8] if randomize else [40 / 49, 11 / 13]
    assert np.all(np.abs(np.mean(covered, axis=0) - expected) < 3 * errors)


def test_progress_counts_the_cutoffs(capsys):
    groups, scores = np.arange(60)[:, None] % 2, np.arange(60.0)
    conformal_cutoffs(groups, scores, groups[:7], [0.5, 0.8], progress=True)
    assert "14/14" in capsys.readouterr().err


def test_bad_input_is_named():
    features, scores, new = table("gaussian", 60)
    frame = pd.DataFrame(features, columns=list("abcd"))
    for arguments, message in (
        ((features, scores[1:], new), "scores must be a vector of 60"),
        ((features, scores, new[:, 1:]), "4 columns, but new_features 3"),
        ((frame, scores, frame[list("bacd")]), "different columns"),
        ((features, np.append(scores[1:], np.nan), new), "scores has a missing value.*row 59"),
        ((features, scores, new, 1.0), "level"),
        ((features[:0], scores[:0], new), "no rows"),
    ):
        with pytest.raises(ValueError, match=message):
            conformal_cutoffs(*arguments)
    assert conformal_cutoffs(features, scores, new[:0], [0.5, 0.6]).shape == (2, 0)


def test_a_frozen_regressor_is_calibrated_on_all_the_rows_of_a_frame():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.standard_normal(60), "site": np.repeat(["a", "b"], 30)})
    y = X.x + np.where(X.site == "a", 1, 5) * rng.standard_normal(60)
    inner = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    sites = make_column_transformer((OneHotEncoder(), ["site"]))
    model = ConformalRegressor(FrozenEstimator(inner.fit(X, y)), 0.8, feature_map=sites).fit(X, y)
    cutoffs = np.sort(np.abs(y - inner.predict(X)).to_numpy().reshape(2, 30))[:, 24].repeat(30)
    expected = inner.predict(X)[:, None] + np.outer(cutoffs, [-1, 1])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict_interval(X), expected)


@pytest.mark.slow
def test_two_quantiles_are_scored_by_the_distance_outside_them():
    X, y, new = table("gaussian", 60)
    band = QuantileLasso([0.2, 0.8], 0).fit(X, y)
    model = ConformalRegressor(FrozenEstimator(band), 0.7, feature_map=np.asarray).fit(X, y)
    lower, upper = band.predict(X).T
    cutoffs = by_highs(X, np.maximum(lower - y, y - upper), new, 0.7, 0.7)
    expected = band.predict(new) + np.outer(cutoffs, [-1, 1])
    np.testing.assert_allclose(model.predict_interval(new), expected, atol=1e-9)
    with pytest.raises(ValueError, match="predicts 3 numbers"):
        ConformalRegressor(
            FrozenEstimator(band.set_params(quantile=[0.2, 0.5, 0.8]).fit(X, y))
        ).fit(X, y)


def test_the_regressor_never_sees_the_rows_that_calibrate_it():
    X, y = np.eye(40), np.arange(40.0)
    keywords = {"calibration_size": 10, "random_state": 0}
    model = ConformalRegressor(LinearRegression(fit_intercept=False), **keywords).fit(X, y + 1)
    unseen = np.flatnonzero(np.abs(model.predict(X)) < 1e-9)
    np.testing.assert_allclose(np.sort(model.scores_), unseen + 1)
    assert len(unseen) == 10


def test_rows_that_are_predicted_one_at_a_time_get_their_own_draws():
    X, y, new = table("gaussian", 60)
    keywords = {"randomize": True, "random_state": 0}
    model = ConformalRegressor(FrozenEstimator(LinearRegression().fit(X, y)), 0.5, **keywords)
    model.fit(X, y)
    halves = np.array([np.ptp(model.predict_interval(row[None])) / 2 for row in new])
    np.testing.assert_allclose([halves.min(), halves.max()], np.sort(model.scores_)[[29, 30]])
    np.testing.assert_array_equal(model.predict_interval(new), model.predict_interval(new))


def constant(value):
    return FrozenEstimator(DummyRegressor(strategy="constant", constant=value).fit([[0]], [0]))


def test_by_default_it_is_split_conformal_on_any_table():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.standard_normal((19, 40))).add_prefix("x"), rng.permutation(19) + 1
    X["note"] = ["text", None] * 9 + ["more"]
    found = ConformalRegressor(constant(0)).fit(X, y).predict_interval(X[:2])
    np.testing.assert_allclose(found, [[-18, 18]] * 2)


def test_a_frozen_model_needs_only_predict():
    class Doubling:
        def predict(self, X):
            return 2 * X[:, 0]

    X = np.arange(19.0)[:, None]
    model = ConformalRegressor(FrozenEstimator(Doubling())).fit(X, 3 * X[:, 0])
    np.testing.assert_allclose(model.predict_interval([[10]]), [[3, 37]])


def test_the_columns_of_a_feature_map_are_matched_by_name():
    X, y = pd.DataFrame({"g": np.repeat(["a", "c"], 19)}), np.outer([1, 100], range(1, 20)).ravel()
    model = ConformalRegressor(constant(0), feature_map=pd.get_dummies).fit(X, y)
    with pytest.warns(PathWarning, match="1 of 2 new rows"):
        found = model.predict_interval(pd.DataFrame({"g": ["c", "d"]}))
    np.testing.assert_allclose(found, [[-1800, 1800], [-np.inf, np.inf]])
    model.set_params(feature_map=lambda X: pd.get_dummies(X, drop_first=True)).fit(X, y)
    with pytest.raises(ValueError, match="such as OneHotEncoder"):
        model.predict_interval(pd.DataFrame({"g": ["c", "d"]}))


@pytest.mark.parametrize("centre", np.linspace(2, 4, 9) + 1 / 3)
def test_a_tied_score_is_covered_despite_rounding(centre):
    X, y = np.zeros((30, 1)), np.resize([0.99, 3.99, 4.99], 30)
    ((lower, upper),) = ConformalRegressor(constant(centre)).fit(X, y).predict_interval([[0]])
    assert lower <= 0.99 and upper >= 4.99


def test_no_interval_is_empty_without_the_draw():
    rng = np.random.default_rng(0)
    X, new = rng.standard_normal((60, 4)), 3 * rng.standard_normal((12, 4))
    y = np.maximum(X[:, 0] - 0.5, 0)
    model = ConformalRegressor(constant(0), 0.5, feature_map=np.asarray).fit(X, y)
    assert conformal_cutoffs(X, y, new, 0.5).min() < 0
    assert np.diff(model.predict_interval(new)).min() >= 0
