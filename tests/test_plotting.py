import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import psm_jax
from psm_jax.selection import Choice
from tests.helpers import TALL, bounded, data

NAMES = [r"$\frac{$", "_hidden", "<b>", "a$b$c", "e", "f"]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # names that were parsed as mathematics would fail here
    plt.close(figure)


def test_path_lines_are_the_coefficients_and_names_stay_text(ax):
    X, y = data(shape=TALL)
    path = psm_jax.dantzig_path(pd.DataFrame(X, columns=NAMES), y)
    assert path.plot(ax=ax) is ax
    assert sorted(text.get_text() for text in ax.texts) == sorted(NAMES)
    leading = np.abs(path.coef(0.0)).argmax()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), path.coef(path.knots)[:, leading])


def test_jumps_are_drawn_as_steps(ax):
    psm_jax.svm_path(*data("svm")).plot(ax)
    moves = np.abs(np.diff(ax.lines[-1].get_xydata(), axis=0)) > 1e-9
    assert moves.any(axis=0).all() and not moves.all(axis=1).any()


@pytest.mark.slow
def test_lp_segments_start_where_the_solution_does(ax):
    path = psm_jax.lp_path(psm_jax.ParametricLP(*bounded()))
    path.plot(ax, labels=1)
    largest = np.abs(path.solution(path.knots)).max(axis=0).argmax()
    assert [text.get_text() for text in ax.texts] == [f"x{largest}"]
    lams, values = ax.lines[-1].get_xydata()[1::2].T
    np.testing.assert_allclose(values, path.solution(lams * (1 - 1e-9))[:, largest], atol=1e-6)
    assert np.ptp(values) > 0


def test_heat_map_is_signed(ax):
    path = psm_jax.clime_path(pd.DataFrame(data("clime")[0], columns=NAMES))
    (image,) = path.plot(ax, lam=0.1).images
    np.testing.assert_array_equal(image.get_array(), path.coef(0.1))
    assert image.norm(0) == 0.5 and [label.get_text() for label in ax.get_xticklabels()] == NAMES


@pytest.mark.filterwarnings("ignore:The chosen")
def test_scores(ax):
    X, y = data(shape=TALL)
    choice = psm_jax.selection.bic(psm_jax.dantzig_path(X, y), X, y)
    curve, mark = choice.plot(ax).lines
    np.testing.assert_array_equal(curve.get_ydata(), choice.scores)
    assert mark.get_xdata()[0] == choice.lam


def curve(low):
    lambdas = np.geomspace(0.9, low, 9)
    rest = {"coef": 0, "intercept": 0, "path": None, "score_name": "instability", "rule": "cv_1se"}
    return Choice(lam=0.8, lambdas=lambdas, scores=lambdas, standard_errors=lambdas, **rest)


@pytest.mark.parametrize("low", [0.85, 0.3, 0.11, 0.08, 0.011, 1e-3])
def test_tick_labels_stand_apart(low):
    figure, ax = plt.subplots(figsize=(3.5, 3))
    curve(low).plot(ax).figure.canvas.draw()
    (high, low), labels = ax.get_xlim(), ax.get_xticklabels(which="both")
    boxes = [t.get_window_extent() for t in labels if t.get_text() and low <= t._x <= high]
    plt.close(figure)
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_what_tex_has_to_set_is_ascii():
    paths = psm_jax.dantzig_path(*data(shape=TALL)), psm_jax.clime_path(*data("clime"))
    with plt.rc_context({"text.usetex": True}):
        figure, axes = plt.subplots(3)
        for drawn, ax in zip((*paths, curve(0.1)), axes, strict=True):
            drawn.plot(ax)
        labels = [
            *axes[2].get_legend().texts,
            axes[1].title,
            axes[0].xaxis.label,
            axes[2].xaxis.label,
        ]
    plt.close(figure)
    assert [text.get_text() for text in labels] == [
        r"$\pm$ 1 standard error",
        r"$\lambda$ = 0.8 (cv\_1se)",
        r"clime at $\lambda$ = 0",
        *[r"$\lambda$"] * 2,
    ]


def test_the_intercept_is_not_drawn_as_a_coefficient():
    X, y = data(shape=(30, 2))
    path = psm_jax.quantile_path(X, y + 100, fit_intercept=True)
    assert sorted(text.get_text() for text in path.plot().texts) == ["x0", "x1"]
