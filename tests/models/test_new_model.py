"""A model that is defined here, and nowhere else, gets all that the others have."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import psm_jax
from benchmarks import reference
from psm_jax._models.linear import Regression
from psm_jax._models.penalised import Loss, Penalised
from psm_jax._solving.model import solves
from psm_jax._solving.solve import solve
from psm_jax._solving.stops import Stops
from tests.helpers import TALL, data


class Shortfall(Penalised, Regression):
    """min Σ max(0, y - xᵀθ) + λ‖θ‖₁: only a prediction that is too low costs anything."""

    name = "shortfall"
    score_name = "mean shortfall"

    def loss(self, live):
        return Loss(self.y, 0 * self.y - 1, 0 * self.y, valid=True)

    def losses(self, y, fitted):
        return np.maximum(y - fitted, 0)

    def deviance(self, misfits):
        return 2 * misfits


@solves(Shortfall)
def shortfall_path(X, y, *, lambda_min=0.0):
    return solve(Shortfall.checked(X, y), Stops.checked(lambda_min))


@pytest.mark.filterwarnings("ignore:The chosen")
def test_it_is_solved_chosen_drawn_and_saved(tmp_path):
    X, y = data(shape=TALL)
    path, (n, d) = shortfall_path(X, y), X.shape
    costs, rows = np.append(np.full(2 * d, 2.0), np.ones(n)), np.hstack([-X, X, -np.eye(n)])
    assert path.objective(2.0) == pytest.approx(reference.highs(costs, rows, -y).fun)

    train, test = np.arange(20), np.arange(20, 30)
    choice = psm_jax.selection.cross_validate(shortfall_path, X, y, cv=[(train, test)])
    fitted = shortfall_path(X[train], y[train]).predict(X[test], choice.lambdas * 2 / 3)
    np.testing.assert_allclose(choice.scores, np.maximum(y[test] - np.asarray(fitted), 0).mean(1))

    best = psm_jax.selection.bic(path, X, y)
    loss, nonzeros = np.maximum(y - X @ best.coef, 0).sum(), np.count_nonzero(best.coef)
    assert best.scores.min() == pytest.approx(2 * loss + nonzeros * np.log(n))

    assert path.plot().lines and choice.plot().get_ylabel() == "mean shortfall"
    plt.close("all")

    path.save(tmp_path / "path.npz")
    for restored in (psm_jax.load(tmp_path / "path.npz"), pickle.loads(pickle.dumps(path))):
        assert restored.model == "shortfall"
        np.testing.assert_array_equal(restored.coef(2.0), path.coef(2.0))
