"""Whatever is labelled by column is read by position, so its labels must be in X's order."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import psm_jax
from psm_jax import estimators
from tests.helpers import TALL, data

NAMES = list("abcdef")
FIRST = pd.Series(np.arange(6) == 0, NAMES)


def frames():
    X, y = data(shape=TALL)
    return pd.DataFrame(X, columns=NAMES), y


def with_sides(kind, *sides):
    """SciPy's own constructors may drop the labels."""
    made = kind(*sides)
    vars(made).update(zip(("A", "lb", "ub")[-len(sides) :], sides, strict=True))
    return made


def limit(flag):
    return flag.map({True: 0.01, False: 50})


LABELLED = {
    "a frame of bounds": lambda f: {"bounds": pd.concat([-limit(f), limit(f)], axis=1)},
    "a series of pairs": lambda f: {"bounds": limit(f).map(lambda b: (-b, b))},
    "Bounds": lambda f: {"bounds": with_sides(Bounds, -limit(f), limit(f))},
    "a series as a row": lambda f: {"constraints": (1.0 * f, 0, 0.01)},
    "a list of series": lambda f: {"constraints": ([1.0 * f], 0, 0.01)},
    "a frame of rows": lambda f: {"constraints": (1.0 * f.to_frame().T, 0, 0.01)},
    "LinearConstraint": lambda f: {
        "constraints": with_sides(LinearConstraint, 1.0 * f.to_frame().T, 0, 0.01)
    },
    "positive": lambda f: {"positive": f},
    "penalty_weights": lambda f: {"penalty_weights": limit(f)},
    "penalty_matrix": lambda f: {"penalty_matrix": 1.0 * f.to_frame().T},
}


@pytest.mark.parametrize("kind", LABELLED)
def test_another_order_is_refused_by_functions_and_estimators(kind):
    keywords = LABELLED[kind](FIRST[::-1])
    for call in (
        lambda: psm_jax.quantile_path(*frames(), **keywords),
        lambda: estimators.QuantileLasso(alpha=0.1, **keywords).fit(*frames()),
        lambda: psm_jax.selection.cross_validate(psm_jax.lad_lasso_path, *frames(), **keywords),
    ):
        with pytest.raises(ValueError, match="column 0 is 'a' in X and 'f' in"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(LABELLED)[:7])
def test_a_limit_in_the_same_order_lands_on_its_column(kind):
    X, y = frames()
    model = estimators.QuantileLasso(alpha=0, **LABELLED[kind](FIRST)).fit(X, y + 5 * X.a + X.f)
    assert model.coef_[0] == pytest.approx(0.01) and abs(model.coef_[-1]) > 0.1


def test_graphs_and_linear_programs_keep_the_rule():
    X, _ = frames()
    weights = pd.DataFrame(np.ones((6, 6)), NAMES, NAMES)
    for call in (
        lambda: psm_jax.clime_path(X, penalty_weights=weights[::-1]),
        lambda: psm_jax.diffnet_path(X, X, penalty_weights=weights[NAMES[::-1]]),
        lambda: estimators.CLIME(0.1, penalty_weights=weights[::-1]).fit(X),
        lambda: psm_jax.linprog(limit(FIRST)[::-1], X, np.ones(30)),
        lambda: psm_jax.linprog(limit(FIRST), A_eq=X[NAMES[::-1]], b_eq=np.ones(30)),
        lambda: psm_jax.linprog(limit(FIRST), **LABELLED["a frame of bounds"](FIRST[::-1])),
        lambda: psm_jax.ParametricLP(X, np.ones(30), limit(FIRST)[::-1], np.ones(30), np.ones(6)),
    ):
        with pytest.raises(ValueError, match="different columns"):
            call()


def test_a_series_for_each_side_is_not_taken_for_pairs():
    X, y = frames()
    with pytest.raises(ValueError, match="not a series for each side"):
        psm_jax.quantile_path(X[["a", "b"]], y, bounds=(-limit(FIRST)[:2], limit(FIRST)[:2]))


def test_numbers_of_rows_are_not_labels():
    X, y = frames()
    found = psm_jax.dantzig_path(X, y, penalty_weights=limit(FIRST).reset_index(drop=True))
    expected = psm_jax.dantzig_path(X, y, penalty_weights=limit(FIRST).to_numpy())
    np.testing.assert_array_equal(found.knots, expected.knots)
