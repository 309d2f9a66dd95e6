"""Padding: which shapes share a program, and that it never shows."""

import itertools

import jax
import numpy as np
import pytest

import psm_jax
from psm_jax._models.dantzig import Dantzig
from psm_jax._solving import padding
from psm_jax._xla.host import ALIGNMENT
from tests.helpers import MODELS, arguments, assert_optimal, data, problems, run, solve


def size_class(n, d):
    like = jax.ShapeDtypeStruct
    sizes = padding.size_class(Dantzig(like((n, d), float), like((n,), float)))
    return sizes["n"], sizes["d"]


def test_nearby_shapes_share_a_class_and_small_ones_share_one():
    assert len({size_class(n, d) for n in range(80, 121) for d in range(200, 301)}) == 4
    assert {size_class(n, d) for n in range(1, 65) for d in range(1, 65)} == {(64, 64)}


def test_a_class_holds_its_shapes_and_large_ones_tightly():
    for n, d in itertools.product(np.geomspace(1, 10**5, 40).astype(int).tolist(), repeat=2):
        rows, columns = size_class(n, d)
        assert rows >= n and columns >= d
        assert n * d < 10**7 or rows * columns <= 1.3 * n * d


@pytest.mark.slow
@pytest.mark.parametrize("model", [*MODELS, "lp"])
def test_a_path_has_the_shapes_of_one_that_was_never_padded(model):
    args = arguments(model)
    path, traced = run(model, *args), jax.eval_shape(lambda *args: run(model, *args), *args)
    assert [np.shape(a) for a in jax.tree.leaves(path)] == [
        a.shape for a in jax.tree.leaves(traced)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("model", ["clime", "diffnet"])
def test_padding_sets_no_scale_where_a_matrix_of_weights_stays_absent(model, factor, monkeypatch):
    args = data(model)
    filled = solve(model, *(factor * a for a in args))
    monkeypatch.setattr(padding, "MAX_FILLED", 0)
    path = solve(model, *(factor * a for a in args))
    assert path._prepared._blank.penalty_weights is None and path.status == filled.status
    np.testing.assert_allclose(path.knots, filled.knots, rtol=1e-12)
    assert_optimal(solve(model, *args), problems(model, *args))


def test_the_padded_copy_is_aligned_and_the_path_holds_no_other():
    X, y = data()
    path = psm_jax.dantzig_path(X, y)
    assert path._model.X.ctypes.data % ALIGNMENT == 0
    assert not np.shares_memory(path._model.X, X) and path._model.X.shape == X.shape


def test_a_concrete_path_is_differentiated_through_its_padding():
    X, y = data()
    path = psm_jax.dantzig_path(X, y)
    low, high = path.knots[[5, 4]]
    slope = (np.asarray(path.coef(high)) - np.asarray(path.coef(low))) / (high - low)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(path.coef))((low + high) / 2), slope, atol=1e-9)
