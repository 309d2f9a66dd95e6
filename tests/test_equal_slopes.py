"""Inference across quantiles, and designs that have a constant column."""

import subprocess

import jax
import numpy as np
import pandas as pd
import pytest

from benchmarks import r_peers, slopes
from psm_jax.inference import debiased, quantile_intervals
from tests.test_quantile_intervals import fitted, sample, share_kept

TAUS = [0.7, 0.3, 0.5]


@pytest.mark.parametrize("groups", [None, np.arange(60) // 2])
def test_the_joint_covariance_has_each_quantiles_own_and_gives_the_statistic(groups):
    result = quantile_intervals(*sample(), TAUS, columns=[0, 2], groups=groups)
    blocks = result.joint_covariance.reshape(3, 3, 3, 3)
    np.testing.assert_allclose(np.einsum("titj->tij", blocks), result.covariance)
    steps, slope = np.array([[1, -1, 0], [1, 0, -1]]), result.coef[:, 2]
    expected = steps @ slope @ np.linalg.solve(steps @ blocks[:, 2, :, 2] @ steps.T, steps @ slope)
    assert result.equal_slopes([2])[:2] == pytest.approx((expected, 2))
    assert result.equal_slopes().df == 4


@pytest.mark.slow
def test_the_statistic_is_that_of_quantregs_anova(tmp_path):
    if reason := r_peers.missing("quantreg"):
        pytest.skip(reason)
    X, y = sample(200)
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, X]))
    script = """d <- read.table("data.txt")
        fit <- quantreg::rq(V1 ~ ., c(0.3, 0.5, 0.7), d)
        cat(format(unlist(anova(fit, se = "ker")$table[c("Tn", "ndf")]), digits = 15))"""
    ratio, df = map(float, subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path).split())
    assert quantile_intervals(X, y, TAUS).equal_slopes()[:2] == pytest.approx((ratio * df, df))


@pytest.mark.slow
def test_the_bootstrap_gives_all_quantiles_the_same_weights():
    X, y = sample()
    result = quantile_intervals(X, y, [0.4, 0.6], method="bootstrap", replicates=6)
    weights = np.random.default_rng(0).standard_gamma(np.ones(60), (6, 60))
    draws = np.array([[fitted(X, y, tau, each)[:3] for tau in (0.4, 0.6)] for each in weights])
    draws /= share_kept(X, np.arange(60))[:3] ** 0.5
    np.testing.assert_allclose(result.joint_covariance, np.cov(draws.reshape(6, 6).T), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "clusters", "weights"])
def test_coverage_of_the_test_and_its_power(kind):
    assert slopes.rejected("sandwich", kind, slopes.THREE, 0, 200) <= 0.08
    assert slopes.rejected("sandwich", kind, slopes.THREE, 4, 20) >= 0.5


def test_what_cannot_be_tested_says_so():
    X, y = sample()
    for call, message in (
        (lambda: quantile_intervals(X, y, [0.5, 0.5]).equal_slopes(), "two or more"),
        (lambda: quantile_intervals(X, y, TAUS, columns=[0]).equal_slopes([1]), "were fitted"),
        (lambda: quantile_intervals(X, y, TAUS, groups=np.arange(60) % 6).equal_slopes(), "6 clus"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_constant_column_is_the_intercept():
    X, y = sample()
    design = pd.DataFrame(X, columns=list("abc")).assign(Intercept=2.0)[["Intercept", *"abc"]]
    plain, result = quantile_intervals(X, y, TAUS), quantile_intervals(design, y, TAUS)
    np.testing.assert_allclose(result.upper, np.c_[plain.intercept_upper / 2, plain.upper])
    np.testing.assert_allclose(result.intercept_upper, plain.intercept_upper)
    assert result.equal_slopes() == pytest.approx(plain.equal_slopes())
    assert result.to_frame().loc[0.5].index.tolist() == list(design)
    rows = [line[0] for line in result.table().splitlines() if line[:2] in ("a ", "b ", "c ")]
    assert rows == 3 * rows[:3]
    np.testing.assert_allclose(debiased(design, y).upper, [np.nan, *debiased(X, y).upper])
    assert quantile_intervals(np.ones((59, 1)), y[1:]).coef == pytest.approx([np.median(y[1:])])


@pytest.mark.slow
def test_lanes_are_single_calls():
    (X, y), masks = sample(), np.array([[True, False, True], [True, True, True]])
    lanes = jax.vmap(lambda mask: quantile_intervals(X, y, TAUS, columns=mask))(masks)
    single = quantile_intervals(X, y, TAUS, columns=masks[0])
    np.testing.assert_allclose(lanes.joint_covariance[0], single.joint_covariance)
    assert lanes[0].equal_slopes() == pytest.approx(single.equal_slopes())
