import jax
import numpy as np
import pytest

from psm_jax._xla.linalg import SMALL, inverted


@pytest.mark.core
@pytest.mark.parametrize("count", [0, 1, 7, SMALL])
def test_elimination_agrees_with_lapack(count):
    matrix = np.eye(SMALL)
    matrix[:count, :count] = np.random.default_rng(count).standard_normal((count, count))
    matrix[np.arange(1, count), np.arange(1, count)] = 0  # so that rows must be exchanged
    found = jax.jit(inverted)(matrix, np.int32(count))
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-11)
