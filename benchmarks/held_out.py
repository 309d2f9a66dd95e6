"""Each estimator on real data, with its defaults and with alpha="cv", beside scikit-learn's.

    python -m benchmarks.held_out [section ...]

It trains on the even rows and scores on the odd ones, with columns standardised on the former.
Where rows have classes, they are sorted by class first. The data are read from `../shared`.
"""

import sys
import warnings

import numpy as np
from sklearn.covariance import GraphicalLassoCV, log_likelihood
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LassoCV, QuantileRegressor
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils import get_tags

from psm_jax import estimators

from . import reference
from .timing import chosen_sections, header, row

REGRESSIONS = ("eyedata", "gasoline", "diabetes_x2", "barro")
CLASSIFICATIONS = ("colon", "leukemia", "tcga_gbm")
GRAPHS = {
    "leukemia": 200,
    "colon": 60,
    "eyedata": 60,
    "gasoline": 60,
    "stockdata": 60,
    "tcga_gbm": 49,
}
FOLDS = KFold(5, shuffle=True, random_state=0)


def is_labelled(estimator):
    return get_tags(estimator).classifier_tags is not None


def halves(name, columns, estimator):
    X, y = reference.real_data(name)
    X = X[:, :columns]
    if y is None:  # prices, with stock splits among their returns
        X = np.clip(np.diff(np.log(X), axis=0), -0.1, 0.1)
        y = np.zeros(len(X))
    elif is_labelled(estimator):  # in `colon` the classes take turns
        X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    X = StandardScaler().fit(X[::2]).transform(X)
    y = y / y[::2].std() if name in REGRESSIONS else y
    return (X[::2], y[::2]), (X[1::2], y[1::2])


def nonzeros(model):
    model = getattr(model, "best_estimator_", model)
    for name in ("precision_", "difference_"):
        if hasattr(model, name):
            return f" ({np.count_nonzero(np.triu(getattr(model, name), 1))})"
    return f" ({np.count_nonzero(np.abs(model.coef_) > 1e-10)})" if hasattr(model, "coef_") else ""


def compare(title, datasets, models, score):
    header(f"{title}; nonzeros in brackets", "Data", *models)
    for name, columns in (
        datasets.items() if isinstance(datasets, dict) else dict.fromkeys(datasets).items()
    ):
        train, test = halves(name, columns, next(iter(models.values())))
        cells = []
        for model in models.values():
            try:
                cells.append(f"{score(model.fit(*train), *test):.3g}{nonzeros(model)}")
            except FloatingPointError:  # the graphical lasso's way of giving up
                cells.append("fails")
        row(name, *cells)


def ours(kind):
    return {f"`{kind.__name__}()`": kind(), '`alpha="cv"`': kind(alpha="cv")}


def regression():
    peers = {"`LassoCV`": LassoCV(cv=FOLDS, max_iter=10**4), "The mean": DummyRegressor()}
    models = ours(estimators.DantzigSelector) | peers
    compare("R²", REGRESSIONS, models, lambda model, X, y: r2_score(y, model.predict(X)))
    grid = {"alpha": np.geomspace(1e-3, 0.3, 12)}
    peer = GridSearchCV(QuantileRegressor(), grid, cv=FOLDS, scoring="neg_mean_absolute_error")
    peers = {"`QuantileRegressor`": peer, "The median": DummyRegressor(strategy="median")}
    models = ours(estimators.QuantileLasso) | peers
    compare(
        "Mean absolute error",
        REGRESSIONS,
        models,
        lambda m, X, y: mean_absolute_error(y, m.predict(X)),
    )


def classification():
    svc = LinearSVC(penalty="l1", max_iter=10**4, random_state=0)
    peers = {
        estimators.SparseSVC: {
            "ℓ₁ `LinearSVC`": GridSearchCV(svc, {"C": np.geomspace(0.01, 10, 12)})
        },
        estimators.LPDClassifier: {"Shrinkage LDA": LinearDiscriminantAnalysis("lsqr", "auto")},
    }
    for kind, peer in peers.items():
        models = ours(kind) | peer | {"The majority": DummyClassifier()}
        compare("Accuracy", CLASSIFICATIONS, models, lambda model, X, y: model.score(X, y))


class Independent:
    def fit(self, X, y):
        return self

    def score(self, X, y):
        return log_likelihood(X.T @ X / len(X), np.eye(X.shape[1]))


def graphs():
    peers = {"`GraphicalLassoCV`": GraphicalLassoCV(cv=FOLDS), "The identity": Independent()}
    models = ours(estimators.CLIME) | peers
    compare(
        "Log-likelihood for each column", GRAPHS, models, lambda m, X, y: m.score(X, y) / X.shape[1]
    )
    models = ours(estimators.DifferentialNetwork)
    compare(
        "Minus the D-trace loss, which is 0 for no difference",
        dict.fromkeys(CLASSIFICATIONS, 49),
        models,
        lambda m, X, y: m.score(X, y),
    )


def ridges():
    """The choice of "auto". On standardised columns the mean variance is 1."""
    rules = {
        "1/√n": lambda n, d: n**-0.5,
        "√(log d / n)": lambda n, d: (np.log(d) / n) ** 0.5,
        "2√(log d / n)": lambda n, d: 2 * (np.log(d) / n) ** 0.5,
    }
    header('Held-out scores of alpha="cv"', "Estimator", "Data", *rules)
    cases = [(estimators.CLIME, name, 100) for name in ("leukemia", "colon", "eyedata", "gasoline")]
    for kind, name, columns in cases + [
        (estimators.LPDClassifier, n, None) for n in ("colon", "leukemia")
    ]:
        train, test = halves(name, columns, kind())
        fits = [kind("cv", ridge=rule(*train[0].shape)).fit(*train) for rule in rules.values()]
        row(
            kind.__name__,
            name,
            *(f"{fit.score(*test) / (columns or 1):.3g}{nonzeros(fit)}" for fit in fits),
        )


if __name__ == "__main__":
    sections, _ = chosen_sections(__doc__, (regression, classification, graphs, ridges))
    if not reference.SHARED.is_dir():
        sys.exit("The real data sets in ../shared are not here.")
    warnings.simplefilter("ignore")
    for section in sections:
        section()
