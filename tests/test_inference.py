import pickle
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

from benchmarks import coverage, r_peers
from psm_jax import PathWarning
from psm_jax.inference import debiased
from tests.helpers import TALL, data


def wide():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 32))
    return X, 3 * X[:, 1] + 5 + rng.standard_normal(30)


def test_with_few_columns_it_is_least_squares():
    X, y = data(shape=TALL)
    X = X * np.arange(1, 7) + 3
    result, design = debiased(X, y, 0.9, robust=False), np.column_stack([X, np.ones(30)])
    coef, (error,) = np.linalg.lstsq(design, y)[:2]
    stderr = np.sqrt(error / 23 * np.diag(np.linalg.inv(design.T @ design)))
    law = scipy.stats.t(23, coef[:6], stderr[:6])
    np.testing.assert_allclose([result.coef, result.stderr], [coef[:6], stderr[:6]])
    np.testing.assert_allclose([result.lower, result.upper], law.interval(0.9))
    np.testing.assert_allclose(result.pvalues, 2 * np.minimum(law.cdf(0), law.sf(0)), atol=1e-14)


@pytest.mark.slow
def test_coverage_with_more_columns_than_rows():
    zeros, signals = coverage.covered("sparse", replicates=30)
    assert 0.93 <= zeros <= 0.97 and signals >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("design", ["few rows", "few rows, correlated"])
@pytest.mark.filterwarnings("ignore:.*nearly combinations")
def test_coverage_of_signals_that_other_columns_can_stand_in_for(design):
    assert min(coverage.covered(design, replicates=100, columns=[0, 70, 140, 1, 2, 3])) >= 0.88


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*nearly combinations")
def test_units_weights_and_chosen_columns():
    (X, y), units, counts = wide(), np.geomspace(1e-3, 1e3, 32), 1 + np.arange(30) % 2
    whole, some = debiased(X, y), debiased(X * units + 7, y, columns=[4, 1])
    assert whole.lower[1] < 3 < whole.upper[1]
    assert debiased(X, y, robust=False).adjusted_pvalues()[1] < 1e-6
    assert np.flatnonzero(~np.isnan(some.pvalues)).tolist() == [1, 4]
    np.testing.assert_allclose((some.lower * units)[[1, 4]], whole.lower[[1, 4]])
    weighted, repeated = (
        debiased(X, y, sample_weight=counts, weight_type="frequency"),
        debiased(X.repeat(counts, 0), y.repeat(counts)),
    )
    np.testing.assert_allclose(weighted.upper, repeated.upper)


def test_precisions_give_weighted_least_squares_whatever_their_scale():
    X, y = data(shape=TALL)
    weights = np.random.default_rng(0).uniform(10, 200, 30) * (np.arange(30) > 0)
    design = np.column_stack([X, np.ones(30)]) * np.sqrt(weights)[:, None]
    coef, (error,) = np.linalg.lstsq(design, y * np.sqrt(weights))[:2]
    spread = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[:6]
    for scale in (1, 1e-6):
        result = debiased(X, y, sample_weight=scale * weights, robust=False)
        np.testing.assert_allclose(result.coef, coef[:6])
        np.testing.assert_allclose(result.stderr, np.sqrt(error / 22) * spread)
        assert result.sigma == pytest.approx(np.sqrt(scale * error / 22))
    np.testing.assert_allclose(debiased(X, y, sigma=1.0, sample_weight=weights).stderr, spread)


@pytest.mark.parametrize("weight_type", [None, "sampling", "precision"])
@pytest.mark.parametrize("robust", [False, True])
def test_only_frequencies_have_a_scale(weight_type, robust):
    (X, y), counts = data(shape=TALL), 1 + np.arange(30) % 4
    one, other = (
        debiased(X, y, sample_weight=scale * counts, weight_type=weight_type, robust=robust)
        for scale in (1000, 1 / 7)
    )
    np.testing.assert_allclose(one.upper, other.upper)
    with pytest.raises(ValueError, match="weight_type must be"):
        debiased(X, y, weight_type="counts")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 4), (30, 12), (30, 24)])
@pytest.mark.filterwarnings("ignore:.*nearly combinations")
def test_coefficients_that_are_not_identified_are_nan(shape):
    rng, (n, d) = np.random.default_rng(0), shape
    X = rng.standard_normal(shape)
    y = 3 * X[:, 0] + 2 * X[:, 1] + rng.standard_normal(n)
    frame = pd.DataFrame(X).add_prefix("x").assign(sum=X[:, 0] + X[:, 1])
    frame[["yes", "no"]] = np.eye(2)[np.arange(n) % 2]
    with pytest.warns(PathWarning, match="'x0', 'x1', 'sum', 'yes', 'no' cannot be identified"):
        # The widest has as many columns as rows once these are added.
        result = debiased(
            frame.join(pd.DataFrame(rng.standard_normal((n, d // 6))).add_prefix("z")), y
        )
    for values in (result.coef, result.lower, result.pvalues, result.adjusted_pvalues()):
        assert np.flatnonzero(np.isnan(values)).tolist() == [0, 1, d, d + 1, d + 2]
    if 2 * len(result.coef) < n:
        ordinary = np.linalg.lstsq(frame.drop(columns="sum"), y)[0]
        np.testing.assert_allclose(result.coef[2:d], ordinary[2:d])


def test_a_number_that_is_both_a_name_and_another_position_is_refused():
    X, y = data(shape=TALL)
    frame = pd.DataFrame(X, columns=range(1, 7))
    with pytest.raises(ValueError, match=r"both a position and the name.*isin\(\[3\]\)"):
        debiased(frame, y, columns=[3])
    for columns, expected in ((frame.columns.isin([3]), [2]), ([6], [5]), ([0], [0])):
        found = debiased(frame, y, columns=columns).coef
        assert np.flatnonzero(~np.isnan(found)).tolist() == expected
    assert np.isfinite(debiased(pd.DataFrame(X), y, columns=[3]).coef[3])


def test_adjustments():
    result = debiased(*data(shape=TALL), columns=[0, 2, 3, 5])
    pvalues = result.pvalues[[0, 2, 3, 5]]
    expected = scipy.stats.false_discovery_control(pvalues)
    np.testing.assert_allclose(result.adjusted_pvalues("bh")[[0, 2, 3, 5]], expected)
    holm = [min(1, max(q * np.sum(pvalues >= q) for q in pvalues if q <= p)) for p in pvalues]
    np.testing.assert_allclose(result.adjusted_pvalues("holm")[[0, 2, 3, 5]], holm)


def test_names_stay_text_in_the_table_and_the_plot():
    (X, y), names = data(shape=TALL), [r"$\frac{$", "_b", "<c>", "d", "e", "f"]
    result = debiased(pd.DataFrame(X, columns=names), y, columns=names[:3])
    result = pickle.loads(pickle.dumps(result))
    assert sorted(line.split()[0] for line in repr(result).splitlines()[1:]) == sorted(names[:3])
    assert result.table(1).endswith("and 2 more")
    ax = result.plot()
    ax.figure.canvas.draw()
    assert sorted(label.get_text() for label in ax.get_yticklabels()) == sorted(names[:3])
    ends = sorted(segment[0, 0] for segment in ax.collections[0].get_segments())
    np.testing.assert_array_equal(ends, np.sort(result.lower[:3]))
    plt.close(ax.figure)


def test_what_cannot_be_inferred_says_so():
    X, y = data(shape=TALL)
    nearly = np.column_stack([X[:, :3], X[:, 0] + 1e-9 * X[:, 3]])
    with pytest.warns(PathWarning, match="Columns 0, .*3 are nearly.*may be biased"):
        assert np.isfinite(debiased(nearly, y).upper).all()
    for call, message in (
        (lambda: debiased(X, X[:, 0]), "fitted exactly"),
        (lambda: debiased(X * (np.arange(6) != 2), y), "constant column, column 2"),
        (lambda: debiased(X, y, 95), "level must lie"),
        (lambda: debiased(X, y, columns=[6]), "6, which is not a column"),
        (lambda: debiased(X[:3], y[:3]), "at least 4 rows"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def bell_mccaffrey(X, y, weights, groups, variances):
    """From the definition, with n × n matrices."""
    design, levels = np.column_stack([X, np.ones(len(y))]), np.sqrt(variances)
    influence = np.linalg.solve(design.T * weights @ design, design.T * weights)
    left = (np.eye(len(y)) - design @ influence) * levels / levels[:, None]
    terms = []
    for rows in np.unique(groups)[:, None] == groups:
        values, vectors = np.linalg.eigh(left[rows] @ left[rows].T)
        terms.append((influence * levels)[:, rows] @ vectors / values**0.5 @ vectors.T @ left[rows])
    terms = np.stack(terms, axis=1)[:-1]
    P = terms @ terms.mT
    degrees = np.trace(P, axis1=1, axis2=2) ** 2 / np.sum(P**2, axis=(1, 2))
    return np.linalg.norm(terms @ (y / levels), axis=1), degrees


UNEVEN = np.repeat(np.arange(8), [1, 1, 2, 3, 3, 10, 20, 20])


@pytest.mark.parametrize("groups", [None, np.arange(60) // 2, UNEVEN, np.arange(60) % 4])
@pytest.mark.parametrize("weight_type", [None, "sampling", "precision"])
def test_the_default_variance_is_bell_and_mccaffreys(groups, weight_type, monkeypatch):
    (X, y), ones = data(shape=(60, 6)), np.ones(60)
    weights = np.random.default_rng(0).lognormal(size=60) if weight_type else ones
    options = {"groups": groups, "sample_weight": weights, "weight_type": weight_type}
    clusters = np.arange(60) if groups is None else groups
    variances = 1 / weights if weight_type == "precision" else ones
    stderr, degrees = bell_mccaffrey(X, y, weights, clusters, variances)
    result = debiased(X, y, **options)
    np.testing.assert_allclose(result.stderr, stderr)
    np.testing.assert_allclose(result.upper, scipy.stats.t.ppf(0.975, degrees, result.coef, stderr))
    monkeypatch.setattr("psm_jax.inference._noise.WORK", 0)  # as on a large table
    bounded = debiased(X, y, **options)
    np.testing.assert_allclose(bounded.stderr, stderr)
    assert np.all(bounded.upper >= result.upper)


@pytest.mark.parametrize("groups", [None, UNEVEN])
def test_frequencies_are_repeated_rows(groups):
    (X, y), counts = data(shape=(60, 6)), np.arange(60) % 3 + np.arange(60) % 2
    weighted = debiased(X, y, groups=groups, sample_weight=counts, weight_type="frequency")
    again = None if groups is None else groups.repeat(counts)
    repeated = debiased(X.repeat(counts, 0), y.repeat(counts), groups=again)
    np.testing.assert_allclose([weighted.lower, weighted.upper], [repeated.lower, repeated.upper])
    with pytest.raises(TypeError, match="cannot go with robust"):
        debiased(X, y, robust=True, sigma=1.0)


@pytest.mark.slow
def test_the_intervals_are_those_of_clubsandwich(tmp_path):
    if reason := r_peers.missing("clubSandwich"):
        pytest.skip(reason)
    (X, y), weights = data(shape=(60, 6)), np.random.default_rng(0).lognormal(size=60)
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, weights, UNEVEN, X]))
    script = """d <- as.matrix(read.table("data.txt"))
        for (w in list(rep(1, 60), d[, 2])) for (g in list(1:60, d[, 3])) {
            fit <- lm(d[, 1] ~ d[, -(1:3)], weights = w)
            V <- clubSandwich::vcovCR(fit, g, "CR2", inverse_var = FALSE)
            cat(format(clubSandwich::conf_int(fit, V)$CI_U[-1], digits = 15), "") }"""
    expected = np.array(subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path).split())
    options = [{"sample_weight": w, "groups": g} for w in (None, weights) for g in (None, UNEVEN)]
    found = np.ravel([debiased(X, y, **each).upper for each in options])
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-6)


@pytest.mark.slow
def test_coverage_when_the_noise_depends_on_the_columns():
    assert min(coverage.covered("heteroscedastic", replicates=40)) >= 0.9
