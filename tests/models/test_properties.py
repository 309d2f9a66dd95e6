"""Properties, on small integer matrices, which are full of ties."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import psm_jax
from psm_jax import Status
from tests.helpers import LINEAR, assert_optimal, problems, solve

N, D = 6, 6


def some_slow(models):
    """Each model compiles this shape anew, so the quick tests take one of each family."""
    marks = {"dantzig": (), "quantile": ()}
    return [pytest.param(model, marks=marks.get(model, pytest.mark.slow)) for model in models]


def integers(*shape, low=-2, high=2):
    return arrays(float, shape, elements=st.integers(low, high), fill=st.nothing())


def response(model, y):
    if model in ("svm", "lpd"):
        y = np.where(y > 0, 1.0, -1.0)
        assume(np.ptp(y) > 0)
    return y


def assert_same_objectives(path, other, factor=1.0):
    assert other.status == path.status
    assert other.lambda_min == pytest.approx(factor * float(path.lambda_min), abs=1e-9)
    for share in (0.01, 0.4, 0.8):
        lam = float(path.lambda_min + share * (path.lambda_max + 0.1 - path.lambda_min))
        assert other.objective(factor * lam) == pytest.approx(float(path.objective(lam)), abs=1e-9)


@pytest.mark.parametrize("model", some_slow(LINEAR))
@given(X=integers(N, D), y=integers(N))
def test_matches_highs(model, X, y):
    y = response(model, y)
    path = solve(model, X, y)
    assert path.status in (Status.COMPLETE, Status.INFEASIBLE)
    assert_optimal(path, problems(model, X, y))


@pytest.mark.parametrize("model", some_slow(LINEAR))
@given(
    X=integers(N, D),
    y=integers(N),
    signs=integers(D),
    rows=st.permutations(range(N)),
    columns=st.permutations(range(D)),
)
def test_order_and_signs_do_not_matter(model, X, y, signs, rows, columns):
    y = response(model, y)
    shuffled = (X * np.where(signs < 0, -1, 1))[rows][:, columns]
    assert_same_objectives(solve(model, X, y), solve(model, shuffled, y[rows]))


@pytest.mark.parametrize("model", ["lad_lasso", "svm"])
@pytest.mark.slow
@given(X=integers(N, D), y=integers(N), factor=st.floats(1e-8, 1e8))
def test_scale_does_not_matter(model, X, y, factor):
    y = response(model, y)
    assert_same_objectives(solve(model, X, y), solve(model, factor * X, y), factor)


@pytest.mark.parametrize("model", some_slow(LINEAR))
@given(X=integers(N, D), y=integers(N), rows=integers(N, low=0, high=N - 1))
def test_weights_are_repeated_rows(model, X, y, rows):
    rows = rows.astype(int)
    y = response(model, y)
    response(model, y[rows])
    weighted = solve(model, X, y, sample_weight=np.bincount(rows, minlength=N))
    assert_same_objectives(solve(model, X[rows], y[rows]), weighted)


@pytest.mark.slow
@given(X=integers(N, D), y=integers(N))
def test_full_and_reduced_tableaux_agree(X, y):
    full, reduced = psm_jax.lp_path(psm_jax.blocks.dantzig(X, y)), psm_jax.dantzig_path(X, y)
    assert full.status == Status.COMPLETE
    for lam in reduced.knots:
        assert -full.objective(lam) == pytest.approx(float(reduced.objective(lam)), abs=1e-9)
