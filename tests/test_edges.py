"""Tests of edges, and the edges of a choice."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import psm_jax
from benchmarks import edges
from psm_jax import PathWarning, estimators
from psm_jax.inference import edge_tests
from psm_jax.selection import cross_validate, stars
from tests.helpers import TALL, data

NAMES = ["$a^{$", "<b>", "c", "d", "e", "f"]


def linked(n=60, seed=0, sign=1):
    X = np.random.default_rng(seed).standard_normal((n, 6))
    X[:, 1] += sign * 1.5 * X[:, 0]
    return X


def test_a_positive_dependence_is_a_negative_entry_in_the_users_units():
    X, units = linked(), np.geomspace(1e-4, 1e4, 6)
    plain, named = edge_tests(X), edge_tests(pd.DataFrame(X * units + 1e3, columns=NAMES))
    np.testing.assert_allclose(named.upper * np.outer(units, units), plain.upper, rtol=1e-6)
    np.testing.assert_allclose(plain.pvalues, plain.pvalues.T)
    ((source, target, weight),) = named.edges(0.01)
    assert [source, target] == NAMES[:2] and weight == named.coef[0, 1] < 0


def test_tables_plots_and_pickles():
    result = pickle.loads(pickle.dumps(edge_tests(pd.DataFrame(linked(), columns=NAMES))))
    frame = result.to_frame()
    assert len(frame) == 15 and frame.loc[0, ["source", "target"]].tolist() == NAMES[:2]
    np.testing.assert_allclose(frame["bh"], false_discovery_control(frame["pvalue"]))
    assert frame.loc[0, "holm"] == pytest.approx(15 * result.pvalues[0, 1])
    assert np.isnan(np.diagonal(result.adjusted_pvalues())).all()
    assert "&lt;b&gt;" in result._repr_html_() and "6 variables" in repr(result)
    ax = result.plot(fdr=0.01)
    ax.figure.canvas.draw()
    assert np.count_nonzero(ax.images[0].get_array()) == 2
    plt.close(ax.figure)


def test_what_cannot_be_tested_says_so():
    X = linked()
    with pytest.warns(PathWarning, match="Columns 2, 5 cannot be identified"):
        result = edge_tests(X[:, [0, 1, 2, 3, 4, 2]])
    assert np.isnan(result.pvalues[[2, 5]]).all() and result.edges(0.01)[0][:2] == (0, 1)
    for call, message in (
        (lambda: edge_tests(X, X * (np.arange(6) != 2)), "Y has a constant column, column 2"),
        (lambda: edge_tests(X, X[:, :5]), "same columns"),
        (lambda: edge_tests(X[:3]), "at least 4 rows"),
        (lambda: edge_tests(X).edges(5), "fdr must lie"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_a_difference_is_the_second_less_the_first_whatever_the_means():
    X, Y = linked(), linked(50, seed=1, sign=-1)
    result, moved = (edge_tests(X, Y + shift, permutations=40) for shift in (0, 100))
    np.testing.assert_allclose(result.coef, edge_tests(Y).coef - edge_tests(X).coef)
    np.testing.assert_allclose(result.pvalues, moved.pvalues)
    assert result.edges(0.1)[0][:2] == (0, 1) and result.lower[0, 1] > 0
    np.testing.assert_array_equal(result.pvalues <= 0.05, (result.lower >= 0) | (result.upper <= 0))


@pytest.mark.slow
def test_lanes_are_single_calls():
    X, Y = np.stack([linked(), linked(seed=1), np.nan * linked()]), linked(50, seed=2)
    for call in (edge_tests, lambda X: edge_tests(X, Y, permutations=8)):
        lanes = jax.vmap(call)(X)
        np.testing.assert_allclose(lanes[1].upper, call(X[1]).upper)
        np.testing.assert_allclose(lanes.adjusted_pvalues()[1], call(X[1]).adjusted_pvalues())
        assert np.isnan(lanes.coef[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("graph", edges.GRAPHS)
def test_the_false_discovery_rate(graph):
    samples, truths = edges.drawn(graph, 200, 60, 10)
    false, found = edges.rates([edge_tests(X).pvalues for X in samples], truths)
    assert false <= 0.15 and found >= 0.6


@pytest.mark.slow
def test_heavy_tails_make_no_edges():
    """Rows that share a random scale are dependent, but their precision matrix is diagonal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 60)) / np.sqrt(rng.chisquare(6, (200, 1)))
    assert np.mean(edge_tests(X).pvalues[np.triu_indices(60, 1)] < 0.05) <= 0.08


@pytest.mark.filterwarnings("ignore:The chosen")
def test_a_choice_has_its_edges_in_the_users_units():
    frame = pd.DataFrame(linked(30) * np.arange(1, 7), columns=NAMES)
    choice = stars(psm_jax.clime_path, frame, standardize=True, subsamples=6, threshold=0.1)
    assert choice.edges()[0] == (*NAMES[:2], choice.coef[0, 1])
    shares = choice.frequencies[np.triu_indices(6, 1)]
    score = choice.scores[choice.lambdas == choice.lam]
    assert choice.frequencies[0, 1] == 1 and np.mean(2 * shares * (1 - shares)) == pytest.approx(
        score
    )
    model = estimators.CLIME("bic").fit(frame)
    assert pickle.loads(pickle.dumps(model)).choice_.edges() == model.choice_.edges()
    with pytest.raises(TypeError, match="graph"):
        cross_validate(psm_jax.dantzig_path, *data(shape=TALL), cv=2).edges()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chosen")
def test_stars_maps(monkeypatch):
    monkeypatch.setattr(psm_jax._models.clime.CLIME, "nonzeros_by_default", lambda self: 2)

    def chosen(X, seed):
        options = {"standardize": True, "subsamples": 6, "threshold": 0.2, "seed": seed}
        return stars(psm_jax.clime_path, X, **options)

    X = np.stack([linked(30), linked(30, seed=1), np.nan * linked(30)])
    for lanes in (
        jax.vmap(chosen)(X, np.arange(3)),
        psm_jax.map_replicates(chosen, X, np.arange(3)),
    ):
        lane, single = lanes[1], chosen(X[1], 1)
        for name in ("lam", "coef", "frequencies", "scores", "is_at_end"):
            np.testing.assert_allclose(getattr(lane, name), getattr(single, name))
        np.testing.assert_allclose(lane.path.coef(lane.lam), single.path.coef(single.lam))
        assert np.isnan(lanes.lam[2])
