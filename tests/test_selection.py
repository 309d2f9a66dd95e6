import functools
import math
import pickle

import numpy as np
import pytest
from sklearn import metrics
from sklearn.model_selection import KFold

import psm_jax
from benchmarks import reference
from psm_jax import PathWarning
from psm_jax.selection import bic, cross_validate, refit, stars
from psm_jax.selection._folds import _shuffled_folds
from tests.helpers import LINEAR, MODELS, TALL, data, function, problems, solve

ends_may_warn = pytest.mark.filterwarnings("ignore:The chosen:psm_jax.PathWarning")


def sparse_regression(n=60, d=100):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X[:, :3] @ [3, -3, 2] + 1 + 0.5 * rng.standard_normal(n)


@ends_may_warn
@pytest.mark.slow
def test_folds_equal_separate_solves_on_the_training_rows():
    X, y = data(shape=TALL)
    X = X * np.arange(1, 7) + 5
    folds = KFold(3)
    choice = cross_validate(
        psm_jax.dantzig_path, X, y, cv=folds, standardize=True, fit_intercept=True, num_lambdas=8
    )
    for scores, (train, test) in zip(choice.fold_scores, folds.split(X), strict=True):
        scale = X[train].std(axis=0)
        path = psm_jax.dantzig_path(X[train] / scale, y[train], fit_intercept=True)
        predicted = path.predict(X[test] / scale, choice.lambdas * 2 / 3)
        np.testing.assert_allclose(scores, np.mean((np.asarray(predicted) - y[test]) ** 2, axis=1))
    np.testing.assert_allclose(
        choice.standard_errors, choice.fold_scores.std(axis=0, ddof=1) / math.sqrt(3)
    )
    assert choice.lam == choice.lambdas[choice.scores.argmin()]
    np.testing.assert_allclose(
        X @ choice.coef + choice.intercept, choice.path.predict(X / X.std(axis=0), choice.lam)
    )


@ends_may_warn
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*INFEASIBLE")
@pytest.mark.parametrize("model", MODELS)
def test_every_model_can_be_cross_validated(model):
    args = data(model, TALL)
    choice = cross_validate(function(model), *args, cv=3, rule="1se", num_lambdas=12)
    best = choice.scores.argmin()
    within = choice.scores <= choice.scores[best] + choice.standard_errors[best]
    assert choice.lam == choice.lambda_1se == choice.lambdas[within].max() >= choice.lambda_best
    assert (
        not np.isnan(choice.scores).any() and np.ptp(choice.scores[np.isfinite(choice.scores)]) > 0
    )
    if model in LINEAR:  # these responses depend on X
        assert choice.scores[best] < 0.8 * choice.scores[0]
    np.testing.assert_array_equal(choice.coef, solve(model, *args).coef(choice.lam))


def test_classifier_folds_are_stratified():
    labels = 1.0 * (np.arange(40) < 10)
    folds = [*_shuffled_folds(5, labels, np.ones(40), np.random.default_rng(0))]
    assert [labels[test].sum() for _, test in folds] == [2] * 5
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(40))


@pytest.mark.slow
def test_ends_of_the_range_warn_and_a_trivial_path_works():
    X, y = data(shape=TALL)
    options = {"cv": 3, "standardize": True, "fit_intercept": True, "num_lambdas": 8}
    top = np.abs(reference.standardised(X).T @ y).max()
    with pytest.warns(PathWarning, match="lower end"):
        cross_validate(psm_jax.dantzig_path, X, y, lambda_min=0.7 * top, **options)
    choice = cross_validate(psm_jax.dantzig_path, X, 0 * y + 2, **options)
    assert (choice.lam, choice.intercept, choice.scores.tolist()) == (0, 2, [0])


@pytest.mark.slow
def test_bic_scores_the_knots_and_finds_the_support():
    X, y = sparse_regression()
    path = psm_jax.dantzig_path(X, y, fit_intercept=True)
    choice = bic(path, X, y, gamma=1)
    assert choice.sigma == pytest.approx(0.5, rel=0.3)
    assert {0, 1, 2} <= set(np.flatnonzero(choice.coef)) and np.count_nonzero(choice.coef) < 10
    np.testing.assert_array_equal(choice.lambdas, path.knots[: len(choice.lambdas)])
    k = np.count_nonzero(choice.coef)
    expected = np.sum((y - path.predict(X, choice.lam)) ** 2) / choice.sigma**2
    assert choice.scores.min() == pytest.approx(
        expected + k * math.log(60) + 2 * math.log(math.comb(100, k))
    )

    coef, intercept = refit(path, X, y, choice.lam)
    residual = y - X @ coef - intercept
    np.testing.assert_array_equal(coef != 0, choice.coef != 0)
    np.testing.assert_allclose([residual.sum(), *(residual @ X[:, coef != 0])], 0, atol=1e-9)


@ends_may_warn
@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_bic_of_a_loss(model):
    X, y = data(model, TALL)
    choice = bic(function(model)(X, y, fit_intercept=True), X, y)
    (problem,) = problems(model, X, y, fit_intercept=True)
    loss = problem.objective(np.append(choice.coef, choice.intercept), 0)
    deviance = 2 * loss if model == "svm" else 60 * math.log(loss / 30)
    assert choice.scores.min() == pytest.approx(
        deviance + np.count_nonzero(choice.coef) * math.log(30)
    )


@ends_may_warn
def test_an_estimate_that_is_not_positive_definite_is_never_chosen():
    (X,) = data("clime")
    choice = bic(psm_jax.clime_path(X), X)
    assert choice.scores[0] == np.inf and not np.isnan(choice.scores).any()
    assert np.linalg.eigvalsh(choice.coef)[0] > 0
    with pytest.raises(ValueError, match="positive definite"):
        bic(psm_jax.clime_path(X, lambda_min=1.0), X)


@pytest.mark.parametrize("model", ["clime", pytest.param("diffnet", marks=pytest.mark.slow)])
def test_stars_stops_at_the_crossing(model):
    args = data(model)
    choice = stars(function(model), *args, subsamples=6, threshold=0.1)
    place = choice.lambdas.tolist().index(choice.lam)
    assert choice.scores[: place + 1].max() <= 0.1 < choice.scores[place + 1]
    assert choice.lambdas[place + 1] > (1 - 2e-4) * choice.lam
    if model == "clime":
        rng = np.random.default_rng(0)
        rows = [np.bincount(rng.choice(30, 24, replace=False), minlength=30) for _ in range(6)]
        share = np.mean(
            [psm_jax.clime_path(*args, sample_weight=w).coef(choice.lam) != 0 for w in rows], axis=0
        )
        assert choice.scores[place] == pytest.approx(
            np.mean((2 * share * (1 - share))[np.triu_indices(6, 1)])
        )


@pytest.mark.filterwarnings("ignore:The chosen")
def test_cross_validation_solves_no_further_than_its_grid():
    X, y = data(kind="collinear")
    short = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2)
    whole = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2, lambda_min=0)
    assert short.path.num_pivots < whole.path.num_pivots and whole.path.lambda_min == 0
    np.testing.assert_allclose(short.lambdas, whole.lambdas, rtol=1e-12)
    np.testing.assert_allclose([short.lam, *short.coef], [whole.lam, *whole.coef], atol=1e-10)
    # What lies below is solved when it is asked for.
    for read in (
        lambda path: path.coef(0.0),
        lambda path: path.coef(l1_norm=1e6),
        lambda path: psm_jax.selection.bic(path, X, y).scores,
    ):
        np.testing.assert_allclose(read(short.path), read(whole.path), atol=1e-8)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_the_bic_does_not_depend_on_the_scale_of_precisions():
    X, y = data(shape=TALL)
    weights, choices = np.random.default_rng(0).uniform(0.5, 2, 30), []
    for scale in (1, 2.0**-10):
        path = psm_jax.dantzig_path(X, y, sample_weight=scale * weights)
        choices.append(psm_jax.selection.bic(path, X, y, sample_weight=scale * weights))
    np.testing.assert_allclose(choices[0].scores, choices[1].scores)
    np.testing.assert_allclose(choices[0].coef, choices[1].coef)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_the_path_of_a_choice_can_be_read_to_its_end_after_pickling_or_saving(tmp_path):
    X, y = data()
    choice = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2)
    assert choice.path.lambda_min > 0
    choice.path.save(tmp_path / "path.npz")
    for path in (pickle.loads(pickle.dumps(choice)).path, psm_jax.load(tmp_path / "path.npz")):
        np.testing.assert_allclose(X @ np.asarray(path.coef(0.0)), y)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_scoring_takes_losses_gains_and_the_auc():
    def scores(function, X, y, scoring, **keywords):
        rule = {"cv": 3, "num_lambdas": 8, "scoring": scoring}
        return psm_jax.selection.cross_validate(function, X, y, **rule, **keywords).scores

    (X, y), weights = data(shape=TALL), {"sample_weight": 1 + np.arange(30) % 3}
    regression = functools.partial(scores, psm_jax.dantzig_path, X, y)
    own = regression(None, **weights)
    np.testing.assert_allclose(regression(metrics.mean_squared_error, **weights), own)
    np.testing.assert_allclose(regression(lambda a, b: -np.mean((a - b) ** 2)), regression(None))
    classifier = functools.partial(scores, psm_jax.svm_path, X, np.where(y > 0, "up", "down"))
    by_sklearn = classifier(metrics.roc_auc_score, **weights)
    np.testing.assert_allclose(classifier("roc_auc", **weights), 1 + by_sklearn, atol=1e-14)

    for call, error, message in (
        (lambda: regression("roc_auc"), TypeError, "needs a classifier"),
        (lambda: regression("r3"), ValueError, "scoring must be"),
        (lambda: regression(lambda a, b: 1.0), ValueError, "minimised or maximised"),
        (
            lambda: classifier("roc_auc", sample_weight=1.0 * ((y > 0) | (y < np.sort(y)[2]))),
            ValueError,
            "both classes",
        ),
    ):
        with pytest.raises(error, match=message):
            call()


def held_out(function, X, y, scoring, **keywords):
    rule = {"cv": 3, "num_lambdas": 8, "scoring": scoring}
    return psm_jax.selection.cross_validate(function, X, y, **rule, **keywords).scores


@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.core
def test_scoring_takes_scikit_learns_scorers_and_metrics_of_labels():
    (X, y), weights = data(shape=TALL), {"sample_weight": 1 + np.arange(30) % 3}
    regression = functools.partial(held_out, psm_jax.dantzig_path, X, y, **weights)
    as_loss = metrics.make_scorer(metrics.mean_squared_error, greater_is_better=False)
    for scoring in ("neg_mean_squared_error", as_loss):
        np.testing.assert_allclose(regression(scoring), regression(None))
    np.testing.assert_allclose(regression("r2"), regression(metrics.r2_score))

    for labels in (1 * (y > 0), np.sign(y)):
        classifier = functools.partial(held_out, psm_jax.lpd_path, X, labels, **weights)
        for scoring in ("accuracy", metrics.accuracy_score):  # its own score is the error rate
            np.testing.assert_allclose(classifier(scoring), classifier(None) - 1)
        np.testing.assert_allclose(classifier(metrics.f1_score), classifier("f1"))
        by_scorer = classifier(metrics.get_scorer("roc_auc"))
        np.testing.assert_allclose(1 + by_scorer, classifier("roc_auc"), atol=1e-14)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_a_pinball_loss_scores_the_quantile_that_is_fitted():
    scores = functools.partial(held_out, psm_jax.quantile_path, *data(shape=TALL), quantile=0.8)
    np.testing.assert_allclose(scores(metrics.mean_pinball_loss), scores(None))
    median = scores(functools.partial(metrics.mean_pinball_loss, alpha=0.5))
    np.testing.assert_allclose(median, scores(metrics.mean_absolute_error) / 2)
    with pytest.warns(psm_jax.PathWarning, match="scores the median.*alpha=0.8"):
        scores(metrics.make_scorer(metrics.mean_pinball_loss, greater_is_better=False))


@pytest.mark.parametrize(
    "scoring",
    [
        lambda a, b: np.corrcoef(a, b)[0, 1] ** 2,
        lambda a, b: 1 - np.corrcoef(a, b)[0, 1] ** 2,
        lambda a, b: np.mean(a - b),
    ],
)
def test_a_score_of_no_clear_direction_is_refused_whatever_the_rounding(scoring):
    for seed in range(60):
        with pytest.raises(ValueError, match="minimised or maximised"):
            held_out(psm_jax.dantzig_path, *data(shape=TALL, seed=seed), scoring)
