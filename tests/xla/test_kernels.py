import jax
import numpy as np
import pytest

from psm_jax._xla.kernels import MIN_FOLDED, reduced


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
