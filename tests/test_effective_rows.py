"""Intervals that say when too few rows or clusters carry them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from benchmarks import significance
from benchmarks.significance import GROUPS, intervals, with_dummy
from psm_jax import PathWarning
from psm_jax.inference import debiased, quantile_intervals

METHODS = [
    ("robust", None),
    ("sandwich", 0.5),
    pytest.param("bootstrap", 0.5, marks=pytest.mark.slow),
]


def sample(units, is_clustered=False):
    return with_dummy(units, is_clustered, np.random.default_rng(0))


def two_groups(k, n):
    """A difference of two means has the weights 1/k and 1/(n - k)."""
    return (1 / k + 1 / (n - k)) ** 2 / (1 / k**3 + 1 / (n - k) ** 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective rows")
def test_the_count_for_a_difference_of_two_means():
    X, y = sample(50)
    dummy = X[:, 2:]
    assert debiased(dummy, y).effective_rows == pytest.approx([two_groups(50, 600)])
    assert debiased(dummy, y, groups=GROUPS).effective_rows == pytest.approx([two_groups(5, 60)])
    tails = quantile_intervals(dummy, y, [0.1, 0.5, 0.8])
    np.testing.assert_allclose(tails.effective_rows[:, 0] / two_groups(50, 600), [0.2, 1, 0.4])
    np.testing.assert_allclose(tails.intercept_effective_rows, [110, 550, 220])
    twice = debiased(dummy, y, sample_weight=2)
    assert twice.effective_rows == pytest.approx([two_groups(100, 1200)])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tau"), METHODS)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_one_unit_has_no_variance_and_a_few_are_named(method, tau, is_clustered):
    with pytest.warns(PathWarning, match="Columns 2 rest on fewer than .* it is NaN"):
        alone = intervals(method, tau, is_clustered, *sample(1, is_clustered))
    assert np.isnan([alone.stderr[2], alone.lower[2], alone.adjusted_pvalues()[2]]).all()
    assert np.isfinite([alone.coef[2], *alone.stderr[:2]]).all() and "x2 †" in repr(alone)
    with pytest.warns(PathWarning, match="Columns 2 rest on fewer than"):
        assert intervals(method, tau, is_clustered, *sample(3, is_clustered)).stderr[2] > 0
    assert "†" not in repr(intervals(method, tau, is_clustered, *sample(30, is_clustered)))


def test_the_fixed_effect_of_a_cluster_has_no_clustered_variance():
    """Each rests on two clusters, its own and the first, and the fit absorbs both."""
    X, y = sample(0, True)
    with pytest.warns(PathWarning, match="it is NaN"):
        result = debiased(np.column_stack([X[:, :2], np.eye(60)[GROUPS, 1:]]), y, groups=GROUPS)
    assert np.isnan(result.stderr[2:]).all() and np.isfinite(result.stderr[:2]).all()


def test_one_noise_level_needs_no_rows_of_the_columns_own():
    result = debiased(*sample(1))
    assert result.effective_rows[2] < 1.1 and result.stderr[2] == pytest.approx(1, rel=0.1)
    assert "†" not in repr(result)


@pytest.mark.slow
def test_tables_and_plots_mark_the_column():
    X, y = sample(60)
    frame = pd.DataFrame(X, columns=["a", "b", "<rare>"])
    with pytest.warns(PathWarning, match=r"'<rare>' rest on fewer than .* at τ = 0\.95,"):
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
    [("robust", None, False, 13), ("robust", None, True, 10), ("sandwich", 0.95, False, 120)],
)
def test_what_passes_in_silence_rejects_at_most_a_tenth_of_nulls(case):
    _, warned, share = significance.rejected(*case, count=1000)
    assert warned < 0.5 and share <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("function", [debiased, quantile_intervals])
def test_survey_weights_are_not_taken_for_counts_in_silence(function):
    (X, y), weights = sample(300), np.random.default_rng(1).integers(500, 5000, 600)
    with pytest.warns(PathWarning, match='weight_type="precision"'):
        counted = function(X, y, sample_weight=weights)
    np.testing.assert_array_equal(
        function(X, y, sample_weight=weights, weight_type="frequency").stderr, counted.stderr
    )
    precise = function(X, y, sample_weight=weights, weight_type="precision")
    np.testing.assert_allclose(precise.stderr, function(X, y).stderr, rtol=0.3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_large_ids_stay_apart(frame):
    (X, y), ids = sample(30, True), frame({"id": 1_500_000_000_000_000_000 + GROUPS})
    np.testing.assert_array_equal(
        debiased(X, y, groups=ids).upper, debiased(X, y, groups=GROUPS).upper
    )
