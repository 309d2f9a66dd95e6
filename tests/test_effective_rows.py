"""Intervals for coefficients that few rows or clusters carry."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks import significance
from benchmarks.significance import GROUPS, Case, intervals, with_dummy
from psm_jax import PathWarning
from psm_jax.inference import debiased, quantile_intervals
from tests.helpers import data

METHODS = [
    ("debiased", None),
    ("sandwich", 0.5),
    pytest.param("bootstrap", 0.5, marks=pytest.mark.slow),
]


def sample(units, is_clustered=False):
    return with_dummy(units, is_clustered, np.random.default_rng(0))


def two_groups(k, n):
    """A difference of two means has the weights 1/k and 1/(n - k)."""
    return (1 / k + 1 / (n - k)) ** 2 / (1 / k**3 + 1 / (n - k) ** 3)


@pytest.mark.slow
def test_the_count_for_a_difference_of_two_means():
    X, y = sample(50)
    dummy = X[:, 2:]
    assert debiased(dummy, y).effective_rows == pytest.approx([two_groups(50, 600)])
    assert debiased(dummy, y, groups=GROUPS).effective_rows == pytest.approx([two_groups(5, 60)])
    tails = quantile_intervals(dummy, y, [0.1, 0.5, 0.8])
    np.testing.assert_allclose(tails.effective_rows[:, 0] / two_groups(50, 600), [0.2, 1, 0.4])
    np.testing.assert_allclose(tails.intercept_effective_rows, [110, 550, 220])
    twice = debiased(dummy, y, sample_weight=2, weight_type="frequency")
    assert twice.effective_rows == pytest.approx([two_groups(100, 1200)])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tau"), METHODS)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_one_unit_has_no_variance_and_a_few_have_one(method, tau, is_clustered):
    with pytest.warns(PathWarning, match="Columns 2 rest on .* the fit absorbs.* it is NaN"):
        alone = intervals(method, tau, is_clustered, *sample(1, is_clustered))
    assert np.isnan([alone.stderr[2], alone.lower[2], alone.adjusted_pvalues()[2]]).all()
    assert np.isfinite([alone.coef[2], *alone.stderr[:2]]).all() and "x2 †" in repr(alone)
    few = intervals(method, tau, is_clustered, *sample(3, is_clustered))
    assert few.stderr[2] > 0 and "†" not in repr(few)


def test_the_fixed_effect_of_a_cluster_has_no_clustered_variance():
    """Each rests on two clusters, its own and the first, and the fit absorbs both."""
    X, y = sample(0, True)
    with pytest.warns(PathWarning, match="it is NaN"):
        result = debiased(np.column_stack([X[:, :2], np.eye(60)[GROUPS, 1:]]), y, groups=GROUPS)
    assert np.isnan(result.stderr[2:]).all() and np.isfinite(result.stderr[:2]).all()


def test_one_noise_level_needs_no_rows_of_the_columns_own():
    result = debiased(*sample(1), robust=False)
    assert result.effective_rows[2] < 1.1 and result.stderr[2] == pytest.approx(1, rel=0.1)
    assert "†" not in repr(result)


@pytest.mark.slow
def test_tables_and_plots_mark_the_column():
    X, y = sample(10)
    frame = pd.DataFrame(X, columns=["a", "b", "<rare>"])
    both = quantile_intervals(frame, y, [0.5, 0.95])
    assert both.to_frame().query("too_few_rows").index.tolist() == [(0.95, "<rare>")]
    assert repr(both).count("<rare> †") == both._repr_html_().count("&lt;rare&gt; †") == 1
    assert [ax.get_title() for ax in both.plot()] == ["intercept", "a", "b", "<rare> †"]
    with pytest.warns(PathWarning):
        ax = debiased(frame, y, groups=GROUPS).plot()
    assert {label.get_text() for label in ax.get_yticklabels()} == {"a", "b", "<rare> †"}
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case("debiased", None, 2),
        Case("debiased", None, 2, "clusters"),
        Case("debiased", None, 60, "three times as noisy"),
        Case("debiased", None, 300, "survey weights"),
        Case("sandwich", 0.5, 300, "lognormal weights"),
        Case("sandwich", 0.5, 2, "clusters"),
        Case("sandwich", 0.95, 200),
    ],
    ids=str,
)
def test_coverage_of_a_dummy_with_no_effect(case):
    _, missing, size, _ = significance.rejected(case, count=400)
    assert not missing and size <= 0.08


@pytest.mark.parametrize("function", [debiased, quantile_intervals])
def test_survey_weights_are_not_counts(function):
    (X, y), weights = data(shape=(60, 3)), np.random.default_rng(1).integers(500, 5000, 60)
    whole, scaled = (function(X, y, sample_weight=weights / scale) for scale in (1, 1e5))
    np.testing.assert_allclose(whole.upper, scaled.upper)
    assert np.all(whole.stderr > function(X, y).stderr / 2)


def polars_frame(columns):
    return pytest.importorskip("polars").DataFrame(columns)


@pytest.mark.parametrize("frame", [pd.DataFrame, polars_frame, pa.table])
def test_large_ids_stay_apart(frame):
    (X, y), ids = sample(30, True), frame({"id": 1_500_000_000_000_000_000 + GROUPS})
    np.testing.assert_array_equal(
        debiased(X, y, groups=ids).upper, debiased(X, y, groups=GROUPS).upper
    )
