"""Each estimator on real data, with its defaults and with alpha="cv", beside scikit-learn's.

    python -m benchmarks.held_out [section ...]

Each score is a mean over random halvings of the rows, with its standard error. Columns are
standardised on the training half, and classes are split in proportion. The data are read from
`../shared`.
"""

import sys
import warnings

import numpy as np
from sklearn.covariance import GraphicalLassoCV, log_likelihood
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LassoCV, QuantileRegressor
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils import get_tags

from psm_jax import estimators

from . import reference
from .timing import chosen_sections, header, row

REGRESSIONS = ("eyedata", "gasoline", "diabetes_x2", "barro")
CLASSIFICATIONS = ("colon", "leukemia", "tcga_gbm")
GRAPHS = {
    "leukemia": 60,
    "colon": 60,
    "eyedata": 60,
    "gasoline": 60,
    "stockdata": 60,
    "tcga_gbm": 49,
}
FOLDS = KFold(5, shuffle=True, random_state=0)


def is_labelled(estimator):
    return get_tags(estimator).classifier_tags is not None


def halves(name, columns, estimator, seed):
    X, y = reference.real_data(name)
    X = X[:, :columns]
    if y is None:  # prices, with stock splits among their returns
        X = np.clip(np.diff(np.log(X), axis=0), -0.1, 0.1)
        y = np.zeros(len(X))
    strata = y if is_labelled(estimator) else None
    X, new_X, y, new_y = train_test_split(X, y, test_size=0.5, random_state=seed, stratify=strata)
    scaler, unit = StandardScaler().fit(X), y.std() if name in REGRESSIONS else 1
    return (scaler.transform(X), y / unit), (scaler.transform(new_X), new_y / unit)


def summary(scores):
    scores = np.array(scores)
    if failures := np.count_nonzero(~np.isfinite(scores)):
        return f"fails on {failures} of {len(scores)}"
    return f"{scores.mean():.3g} ± {scores.std(ddof=1) / np.sqrt(len(scores)):.1g}"


def compare(title, datasets, models, score, splits):
    def scored(model, train, test):
        try:
            return score(model.fit(*train), *test)
        except FloatingPointError:  # the graphical lasso's way of giving up
            return np.nan

    header(f"{title}, over {splits} splits", "Data", *models)
    first = next(iter(models.values()))
    for name in datasets:
        columns = datasets[name] if isinstance(datasets, dict) else None
        parts = [halves(name, columns, first, seed) for seed in range(splits)]
        row(name, *(summary([scored(model, *part) for part in parts]) for model in models.values()))


def ours(kind):
    return {f"`{kind.__name__}()`": kind(), '`alpha="cv"`': kind(alpha="cv")}


def regression(splits):
    peers = {"`LassoCV`": LassoCV(cv=FOLDS, max_iter=10**4), "The mean": DummyRegressor()}
    models = ours(estimators.DantzigSelector) | peers
    compare("R²", REGRESSIONS, models, lambda model, X, y: r2_score(y, model.predict(X)), splits)
    grid = {"alpha": np.geomspace(1e-3, 0.3, 12)}
    peer = GridSearchCV(QuantileRegressor(), grid, cv=FOLDS, scoring="neg_mean_absolute_error")
    peers = {"`QuantileRegressor`": peer, "The median": DummyRegressor(strategy="median")}
    models = ours(estimators.QuantileLasso) | peers
    compare(
        "Mean absolute error",
        REGRESSIONS,
        models,
        lambda m, X, y: mean_absolute_error(y, m.predict(X)),
        splits,
    )


def classification(splits):
    svc = LinearSVC(penalty="l1", max_iter=10**4, random_state=0)
    peers = {
        estimators.SparseSVC: {
            "ℓ₁ `LinearSVC`": GridSearchCV(svc, {"C": np.geomspace(0.01, 10, 12)})
        },
        estimators.LPDClassifier: {"Shrinkage LDA": LinearDiscriminantAnalysis("lsqr", "auto")},
    }
    for kind, peer in peers.items():
        models = (
            ours(kind)
            | {'`scoring="roc_auc"`': kind("cv", scoring="roc_auc")}
            | peer
            | {"The majority": DummyClassifier()}
        )
        compare("Accuracy", CLASSIFICATIONS, models, lambda model, X, y: model.score(X, y), splits)


class Independent:
    def fit(self, X, y):
        return self

    def score(self, X, y):
        return log_likelihood(X.T @ X / len(X), np.eye(X.shape[1]))


def graphs(splits):
    peers = {"`GraphicalLassoCV`": GraphicalLassoCV(cv=FOLDS), "The identity": Independent()}
    models = ours(estimators.CLIME) | peers
    compare(
        "Log-likelihood for each column",
        GRAPHS,
        models,
        lambda m, X, y: m.score(X, y) / X.shape[1],
        splits,
    )


def networks(splits):
    """Most entries can enter, and with 50 columns that takes many minutes."""
    models = ours(estimators.DifferentialNetwork)
    compare(
        "Minus the D-trace loss, which is 0 for no difference",
        dict.fromkeys(CLASSIFICATIONS, 16),
        models,
        lambda m, X, y: m.score(X, y),
        splits,
    )


if __name__ == "__main__":
    sections, args = chosen_sections(
        __doc__, (regression, classification, graphs, networks), splits=10
    )
    if not reference.SHARED.is_dir():
        sys.exit("The real data sets in ../shared are not here.")
    warnings.simplefilter("ignore")
    for section in sections:
        section(args.splits)
