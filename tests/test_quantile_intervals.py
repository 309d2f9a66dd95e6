"""Standard errors for quantile regression."""

import pickle
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm
from scipy.stats import norm, t
from sklearn.linear_model import QuantileRegressor

import psm_jax
from benchmarks import coverage, r_peers, reference
from psm_jax import PathWarning
from psm_jax.inference import quantile_intervals
from tests.helpers import needs_shared

COUNTS = {"weight_type": "frequency"}


def sample(n=60):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2, (n, 3)) * [1, 100, 0.01] + [0, 1000, 0]
    return X, 5 + 2 * X[:, 0] + (0.5 + X[:, 0]) * rng.standard_normal(n)


def fitted(X, y, tau, weights=None):
    model = QuantileRegressor(quantile=tau, alpha=0).fit(X, y, sample_weight=weights)
    return np.append(model.coef_, model.intercept_)


def share_kept(X, groups):
    """What the residuals of least squares show of each clustered variance."""
    influence = np.linalg.pinv(design := np.column_stack([X, np.ones(len(X))]))
    blocks = (np.eye(len(X)) - design @ influence) * (groups[:, None] == groups)
    return np.sum(influence @ blocks * influence, axis=1) / np.sum(influence**2, axis=1)


def test_the_sandwich_is_powells_with_and_without_clusters():
    (X, y), tau, groups = sample(), 0.31, np.arange(60) // 2
    design, coef = np.column_stack([X, np.ones(60)]), fitted(X, y, 0.31)
    residuals, z = y - design @ coef, norm.ppf(tau)
    h = (norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / 60) ** (1 / 3)
    spread = min(residuals.std(ddof=1), np.subtract(*np.quantile(residuals, [0.75, 0.25])) / 1.34)
    densities = norm.pdf(residuals, scale=(norm.ppf(tau + h) - norm.ppf(tau - h)) * spread)
    influence = design @ np.linalg.inv(design.T @ (design * densities[:, None]))

    result = quantile_intervals(X, y, tau)
    np.testing.assert_allclose([*result.coef, result.intercept], coef)
    expected = np.sqrt(tau * (1 - tau) * np.sum(influence**2, axis=0))
    np.testing.assert_allclose([*result.stderr, result.intercept_stderr], expected, rtol=1e-6)
    upper = t.ppf(0.975, result.effective_rows - 1, result.coef, result.stderr)
    np.testing.assert_allclose(result.upper, upper)

    scores, is_exact = tau - (residuals < 0), np.abs(residuals) < 1e-8
    scores[is_exact] = np.linalg.solve(design[is_exact].T, -scores[~is_exact] @ design[~is_exact])
    left = np.eye(60) - design @ np.linalg.pinv(design)
    blocks = left * (groups[:, None] == groups)
    adjusted = np.linalg.solve(sqrtm(blocks), influence)
    totals = (adjusted * scores[:, None]).reshape(30, 2, 4).sum(axis=1)
    clustered = quantile_intervals(X, y, tau, groups=[f"g{g}" for g in groups])
    np.testing.assert_allclose(clustered.stderr**2, np.sum(totals**2, 0)[:3], rtol=1e-6)


@needs_shared
@pytest.mark.slow
def test_real_data_have_the_standard_errors_of_quantreg():
    if reason := r_peers.missing("quantreg"):
        pytest.skip(reason)
    X, y = reference.real_data("barro")
    script = """data(barro, package = "quantreg")
        for (tau in c(0.25, 0.5, 0.8)) cat(format(summary(quantreg::rq(y.net ~ ., tau, barro),
            se = "ker")$coefficients[-1, 1:2], digits = 15), "")"""
    expected = np.array(subprocess.check_output(["Rscript", "-e", script]).split(), float)
    result = quantile_intervals(X, y, [0.25, 0.5, 0.8])
    found = np.stack([result.coef, result.stderr], axis=1)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_each_bootstrap_replicate_is_the_fit_under_its_weights():
    (X, y), groups = sample(), np.arange(60) // 2
    result = quantile_intervals(X, y, 0.4, method="bootstrap", groups=groups, replicates=6, seed=3)
    weights = np.random.default_rng(3).exponential(size=(6, 30))[:, groups]
    expected = np.var([fitted(X, y, 0.4, each) for each in weights], axis=0, ddof=1)
    expected /= share_kept(X, groups)
    np.testing.assert_allclose([*result.stderr, result.intercept_stderr], expected**0.5, rtol=1e-6)


@pytest.mark.slow
def test_replicates_on_tall_data_are_exact():
    rng, groups = np.random.default_rng(0), np.arange(1200) // 40
    X = rng.standard_normal((1200, 2)) + rng.standard_normal((30, 2))[groups]
    y = X[:, 0] + rng.standard_normal(1200) + rng.standard_normal(30)[groups]
    result = quantile_intervals(X, y, 0.4, method="bootstrap", groups=groups, replicates=16)
    weights = np.random.default_rng(0).exponential(size=(16, 30))[:, groups]
    expected = np.var([fitted(X, y, 0.4, each) for each in weights], axis=0, ddof=1)
    expected /= share_kept(X, groups)
    np.testing.assert_allclose([*result.stderr, result.intercept_stderr], expected**0.5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["doubling", "clustered"])
@pytest.mark.parametrize(("method", "replicates"), [("sandwich", 300), ("bootstrap", 60)])
def test_coverage(design, method, replicates):
    assert 0.91 <= coverage.quantiles_covered(design, method, 0.5, replicates) <= 0.98


@pytest.mark.slow
def test_the_sandwich_errs_on_the_wide_side_when_the_noise_level_varies_fivefold():
    """One bandwidth for all rows understates the density of the least noisy ones."""
    assert 0.95 <= coverage.quantiles_covered("fivefold", "sandwich", 0.5, 300) < 1


def test_several_quantiles_and_selected_columns():
    X, y = sample()
    frame, taus = pd.DataFrame(X, columns=[2, 0, 1]), [0.7, 0.3]
    selected = psm_jax.quantile_path(frame / X.std(axis=0), y, fit_intercept=True).selected(8.0)
    result = quantile_intervals(frame, y, taus, columns=selected)
    assert list(selected) == [2] and result.coef.shape == result.adjusted_pvalues().shape == (2, 3)
    assert np.isnan(result.upper[:, 1:]).all()
    for place, tau in enumerate(taus):
        alone = quantile_intervals(X[:, :1], y, tau)
        assert result.lower[place, 0] == pytest.approx(alone.lower[0])
        assert result.intercept_upper[place] == pytest.approx(alone.intercept_upper)


def test_bands_tables_and_pickles():
    X, y = sample()
    names = ["$a^{$", "<b>", "c"]
    result = quantile_intervals(pd.DataFrame(X, columns=names), y, [0.7, 0.3, 0.5])
    result = pickle.loads(pickle.dumps(result))
    axes = result.plot()
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["intercept", *names]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), result.coef[[1, 2, 0], 0])
    plt.close(axes[0].figure)
    frame = result.to_frame()
    assert frame.loc[(0.3, "<b>"), "stderr"] == result.stderr[1, 1]
    assert frame.loc[(0.5, "(intercept)"), "coef"] == result.intercept[2]
    assert "&lt;b&gt;" in result._repr_html_() and repr(result).count("intercept") == 3


def test_what_is_not_identified_is_nan():
    X, y = sample()
    dummies, plain = np.eye(2)[np.arange(60) % 2], quantile_intervals(X, y)
    with pytest.warns(PathWarning, match="Columns 3, 4 cannot be identified"):
        result = quantile_intervals(np.column_stack([X, dummies]), y)
    assert np.isnan([*result.coef[3:], result.intercept]).all()
    fewer = quantile_intervals(np.column_stack([X, dummies[:, 0]]), y)
    np.testing.assert_allclose(result.upper[:3], fewer.upper[:3])
    with pytest.warns(PathWarning, match="Columns 1, 3 cannot be identified"):
        twice = quantile_intervals(X[:, [0, 1, 2, 1]], y)
    assert twice.intercept_upper == pytest.approx(plain.intercept_upper)


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_a_response_with_no_density_has_no_standard_errors(method):
    X, _ = sample()
    ratings = np.random.default_rng(1).integers(1, 6, 60)
    with pytest.warns(PathWarning, match="many ties near the fit at τ = 0.5.*are NaN"):
        result = quantile_intervals(X, ratings, method=method)
    assert np.isfinite(result.coef).all() and np.isnan([result.stderr, result.pvalues]).all()


def test_ties_that_are_far_from_the_fit_or_fine_do_no_harm():
    X, y = sample()
    for tied in (np.round(4 * y) / 4, np.maximum(y, np.quantile(y, 0.25))):
        assert np.isfinite(quantile_intervals(X, tied, 0.7).upper).all()


def test_bad_input_names_the_cause():
    X, y = sample()
    for call, message in (
        (lambda: quantile_intervals(X, y, [0.5, 1]), "strictly between"),
        (lambda: quantile_intervals(X, y, method="rank"), "method must be"),
        (lambda: quantile_intervals(X[:4], y[:4]), "needs more than 4 rows"),
        (lambda: quantile_intervals(X, X[:, 0]), "fitted exactly"),
        (lambda: quantile_intervals(X, y, groups=[1] * 60), "only one cluster"),
        (lambda: quantile_intervals(X, y, groups=[1, None] * 30), "groups has a missing .* row 1"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("method", ["sandwich", pytest.param("bootstrap", marks=pytest.mark.slow)])
def test_the_size_of_an_outlier_has_no_say(method):
    X, y = sample()
    mild, wild = (
        quantile_intervals(X, np.append(fill, y[1:]), method=method) for fill in (1e3, 1e11)
    )
    np.testing.assert_allclose(wild.stderr, mild.stderr, rtol=1e-6)


def test_a_code_in_two_columns_does_not_pass_for_a_dependence():
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((60, 3)), rng.standard_normal(60)
    y, results = X[:, 0] - X[:, 1] + noise, []
    for code in (1e6, 1e12):
        X[0, :2] = code
        results.append(quantile_intervals(X, y))
    np.testing.assert_allclose(results[1].upper, results[0].upper, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, np.arange(60) // 2])
def test_counts_are_repeated_rows(groups):
    (X, y), counts = sample(), np.arange(60) % 3 + (np.arange(60) % 2)
    again = None if groups is None else groups.repeat(counts)
    repeated = quantile_intervals(X.repeat(counts, 0), y.repeat(counts), 0.41, groups=again)
    counted = quantile_intervals(X, y, 0.41, groups=groups, sample_weight=counts, **COUNTS)
    for name in ("coef", "upper", "effective_rows", "covariance", "intercept_stderr"):
        np.testing.assert_allclose(getattr(counted, name), getattr(repeated, name), rtol=1e-6)


@pytest.mark.slow
def test_weights_and_the_covariance_are_those_of_quantreg(tmp_path):
    if reason := r_peers.missing("quantreg"):
        pytest.skip(reason)
    (X, y), weights = sample(200), np.random.default_rng(1).uniform(0.5, 3, 200)
    y[0] = 1e11
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, weights, X]))
    script = """d <- as.matrix(read.table("data.txt"))
        fit <- quantreg::rq(d[, 1] ~ d[, -(1:2)], 0.3, weights = d[, 2])
        s <- summary(fit, se = "ker", covariance = TRUE)
        cat(format(c(s$coefficients[-1, 1:2], s$cov[-1, -1]), digits = 15))"""
    expected = np.array(subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path).split())
    result = quantile_intervals(X, y, 0.3, sample_weight=weights, weight_type="precision")
    found = np.concatenate([result.coef, result.stderr, *result.covariance])
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-6)


def test_weights_weigh_the_loss_whatever_their_scale():
    (X, y), weights = sample(), np.random.default_rng(1).uniform(0.5, 1, 60)
    one, other = (quantile_intervals(X, y, sample_weight=scale * weights) for scale in (1, 1e-6))
    np.testing.assert_allclose([*one.coef, one.intercept], fitted(X, y, 0.5, weights))
    np.testing.assert_allclose(one.stderr, other.stderr)


@pytest.mark.slow
def test_the_bootstrap_draws_a_weight_for_each_repeat_of_a_row():
    (X, y), counts = sample(), 1 + np.arange(60) % 3
    result = quantile_intervals(
        X, y, 0.4, method="bootstrap", sample_weight=counts, replicates=6, **COUNTS
    )
    weights = np.random.default_rng(0).standard_gamma(counts, (6, 60))
    expected = np.cov([fitted(X, y, 0.4, each)[:3] for each in weights], rowvar=False)
    kept = share_kept(X.repeat(counts, 0), np.arange(counts.sum()))[:3]
    np.testing.assert_allclose(result.covariance, expected / np.outer(kept, kept) ** 0.5, rtol=1e-6)


def test_the_covariance_gives_the_variance_of_a_contrast():
    X, y = sample()
    X, taus = X / X.std(axis=0), [0.4, 0.6]
    result = quantile_intervals(X, y, taus, columns=[0, 2])
    # With these columns, the first coefficient is the difference of those two.
    other = quantile_intervals(np.column_stack([X[:, 0], X[:, 0] + X[:, 2]]), y, taus)
    block = result.covariance[:, ::2, ::2]
    np.testing.assert_allclose(block @ [1, -1] @ [1, -1], other.stderr[:, 0] ** 2, rtol=1e-6)
    assert result.covariance.shape == (2, 3, 3) and np.isnan(result.covariance[:, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("function", [quantile_intervals, psm_jax.inference.debiased])
def test_powers_of_a_column_on_a_device_with_no_float64(function, monkeypatch, float32):
    rng = np.random.default_rng(0)
    age = rng.uniform(18, 65, 100_000)
    X, y = age[:, None] ** np.arange(1, 4), np.log(age) + rng.standard_normal(len(age))
    expected = function(X, y)
    monkeypatch.setattr(psm_jax._inputs, "device_has_float64", lambda: False)
    result = function(X, y)
    np.testing.assert_allclose(result.stderr, expected.stderr, rtol=1e-3)
    assert np.all(np.abs(result.coef - expected.coef) < expected.stderr / 20)
