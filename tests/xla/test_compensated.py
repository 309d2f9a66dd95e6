from fractions import Fraction

import jax
import numpy as np
import pytest

from psm_jax._xla.linalg import Split, split_sum


def test_a_split_sum_keeps_what_a_plain_sum_loses():
    rng = np.random.default_rng(0)
    weights, factors = rng.normal(size=20) * 1e6, rng.uniform(-1, 1, (2, 20, 8))
    rational = np.vectorize(Fraction)
    exact = rational(weights) @ rational(factors).prod(axis=0)
    head, tail = map(np.asarray, split_sum(weights, *factors))
    plain = rational(weights @ factors.prod(axis=0))
    assert max(abs(rational(head) + rational(tail) - exact)) < max(abs(plain - exact)) / 1000


def test_zero_terms_cost_no_digits():
    rng = np.random.default_rng(0)
    weights, factor = rng.normal(size=3), rng.uniform(-1, 1, (3, 8))
    padded = split_sum(np.pad(weights, (0, 500)), np.pad(factor, ((0, 500), (0, 0))))
    np.testing.assert_array_equal(padded.head, split_sum(weights, factor).head)


def test_a_difference_of_split_sums_loses_nothing_also_when_compiled():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 50)) * 10.0 ** rng.integers(-9, 9, (2, 50))
    found = jax.jit(Split.less)(Split(first, 0 * first), Split(second, 0 * second))
    rational = np.vectorize(Fraction)
    head, tail = (rational(np.asarray(part)) for part in found)
    assert tail.any() and (head + tail == rational(first) - rational(second)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_compiled_product_has_twice_the_digits_whatever_the_sizes(dtype, axis):
    rng, rational = np.random.default_rng(0), np.vectorize(lambda value: Fraction(float(value)))
    matrix = (rng.normal(size=(30, 30)) * 10.0 ** rng.integers(-8, 8, (30, 30))).astype(dtype)
    head, tail = (rng.normal(size=(2, 30)) * [[1], [np.finfo(dtype).eps]]).astype(dtype)
    found = jax.jit(Split.dot, static_argnums=2)(Split(head, tail), matrix, axis)
    terms = np.moveaxis(rational(matrix), axis, 1) * (rational(head) + rational(tail))
    error = rational(np.asarray(found.head)) + rational(np.asarray(found.tail)) - terms.sum(axis=1)
    assert max(abs(error) / abs(terms).sum(axis=1)) < 16 * float(np.finfo(dtype).eps) ** 2
