import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import psm_jax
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
    lam, value = ax.lines[-1].get_xydata()[-2]
    assert value == pytest.approx(
        float(path.solution(lam * (1 - 1e-9))[path.solution(0.0).argmax()])
    )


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
