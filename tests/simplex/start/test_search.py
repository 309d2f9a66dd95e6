import numpy as np
import pytest

from benchmarks import reference
from psm_jax import ParametricLP, lp_path
from tests.helpers import bounded


@pytest.mark.parametrize("seed", range(3))
def test_the_top_of_a_bounded_range_is_where_highs_loses_feasibility(seed):
    A, b, c, b_bar, c_bar = bounded(seed)
    terms = A, b, c, -b_bar, c_bar
    top = float(lp_path(ParametricLP(*terms)).lambda_limit)
    assert top == pytest.approx(np.min(b / b_bar))
    statuses = [reference.parametric_lp(*terms, False, s * top).status for s in (0.999, 1.001)]
    assert statuses == [0, 2]
