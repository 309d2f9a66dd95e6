"""scikit-learn's conventions for scorers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sklearn
from sklearn.linear_model import Lasso
from sklearn.metrics import check_scoring, make_scorer, mean_absolute_error

import psm_jax
from tests.helpers import TALL, data

X, y = data(shape=TALL)
WEIGHTS, TRAIN, TEST = 1.0 + np.arange(30) % 3, np.arange(20), np.arange(20, 30)


def scored(scoring):
    """The score of the fit with no coefficient, on one weighted fold."""
    keywords = {"cv": [(TRAIN, TEST)] * 2, "lambdas": [1e4], "sample_weight": WEIGHTS}
    return psm_jax.selection.cross_validate(
        psm_jax.dantzig_path, X, y, scoring=scoring, **keywords
    ).scores[0]


@pytest.mark.parametrize(
    "scoring", ["neg_max_error", lambda model, X, y: -np.abs(y - model.predict(X)).max()]
)
def test_a_scorer_that_takes_no_weights_goes_without(scoring):
    with pytest.warns(psm_jax.PathWarning, match="takes no sample_weight"):
        assert scored(scoring) == pytest.approx(np.abs(y[TEST]).max())


def test_an_estimators_own_scorer_is_not_taken_for_a_metric():
    expected = sklearn.metrics.r2_score(y[TEST], 0 * TEST, sample_weight=WEIGHTS[TEST])
    assert scored(check_scoring(Lasso())) == pytest.approx(-expected)


@pytest.mark.core
@pytest.mark.parametrize("wants", [True, False])
def test_a_scorer_may_decline_the_weights(wants):
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_absolute_error, greater_is_better=False)
        found = scored(scorer.set_score_request(sample_weight=wants))
    expected = np.average(np.abs(y[TEST]), weights=WEIGHTS[TEST] if wants else None)
    assert found == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
def test_the_name_of_a_scorer_stays_text():
    def cost(true, fitted):
        return np.abs(true - fitted).mean()

    cost.__name__ = r"$ per \frac{ $"
    ax = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, scoring=cost).plot()
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == cost.__name__
    plt.close(ax.figure)
