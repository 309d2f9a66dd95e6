import jax
import numpy as np
import pytest

from psm_jax._xla.kernels import MIN_FOLDED, reduced, two_largest


@pytest.mark.parametrize(
    ("rows", "branch"), [(16, "cpu"), (18, "cpu"), (19, "cpu"), (16, "default")]
)
def test_a_large_table_is_reduced_alike_on_any_platform(rows, branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **kinds: kinds[branch](*args))
    X = np.random.default_rng(0).standard_normal((rows, MIN_FOLDED // 16))
    # A CPU drops NaN from a plain maximum, so it cannot stand in for a GPU in that respect.
    X[5, 7], X[:, 9] = np.nan if branch == "cpu" else np.inf, -1
    peaks, sums = jax.jit(lambda X: reduced([X], [X**2]))(X)
    np.testing.assert_array_equal(peaks, np.maximum(X.max(axis=0), 0))
    np.testing.assert_allclose(sums, (X**2).sum(axis=0), rtol=1e-14)


def test_the_two_largest_of_a_row_may_be_equal_or_infinite():
    sizes = np.random.default_rng(0).choice([0, 1, 2, 3, np.inf], (50, 4))
    first, second = jax.jit(two_largest)(sizes)
    np.testing.assert_array_equal([second, first], np.sort(sizes)[:, -2:].T)
