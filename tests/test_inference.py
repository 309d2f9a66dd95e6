import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

from benchmarks import coverage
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
    result, design = debiased(X, y, 0.9), np.column_stack([X, np.ones(30)])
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


@pytest.mark.filterwarnings("ignore:.*nearly combinations")
def test_units_weights_and_chosen_columns():
    (X, y), units, counts = wide(), np.geomspace(1e-3, 1e3, 32), 1 + np.arange(30) % 2
    whole, some = debiased(X, y), debiased(X * units + 7, y, columns=[4, 1])
    assert whole.lower[1] < 3 < whole.upper[1] and whole.adjusted_pvalues()[1] < 1e-6
    assert np.flatnonzero(~np.isnan(some.pvalues)).tolist() == [1, 4]
    np.testing.assert_allclose((some.lower * units)[[1, 4]], whole.lower[[1, 4]])
    weighted, repeated = (
        debiased(X, y, sample_weight=counts),
        debiased(X.repeat(counts, 0), y.repeat(counts)),
    )
    np.testing.assert_allclose(weighted.upper, repeated.upper)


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
    with pytest.warns(PathWarning, match="2 columns.*column 0.*may be biased"):
        assert np.isfinite(debiased(X[:, [0, 1, 2, 0]], y).upper).all()
    for call, message in (
        (lambda: debiased(X, X[:, 0]), "fitted exactly"),
        (lambda: debiased(X * (np.arange(6) != 2), y), "constant column, column 2"),
        (lambda: debiased(X, y, 95), "level must lie"),
        (lambda: debiased(X, y, columns=[6]), "6, which is not a column"),
        (lambda: debiased(X[:3], y[:3]), "at least 4 rows"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
