"""Ridges, signs and penalty matrices."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import psm_jax
from benchmarks import options, reference
from psm_jax import PathWarning, Status, differences, selection
from tests.helpers import TALL, data, function, solve

ends_may_warn = pytest.mark.filterwarnings("ignore:The chosen")


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", range(len(options.CASES)), ids=lambda i: "-".join(options.CASES[i])
)
def test_hard_problems_match_highs(case):
    for seed in range(case, 2 * len(options.CASES), len(options.CASES)):
        assert options.judge(seed, dtypes=(64,))[1] == {64: []}, seed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 144))
def test_more_of_them_and_in_float32(seed):
    assert options.judge(seed)[1] == {64: [], 32: []}


def test_the_judge_can_fail():
    case = options.Case(0)
    case.extra["positive"] = False
    path = case.solve()
    assert not list(options.faults(case, path, 64))
    case.extra["positive"] = np.ones(case.args[0].shape[1], bool)
    assert list(options.faults(case, path, 64))


@pytest.mark.slow
def test_a_ridge_takes_wide_data_to_the_inverse():
    X, y = data("lpd")
    with pytest.warns(PathWarning, match='INFEASIBLE.*ridge="auto"'):
        psm_jax.lpd_path(X, y)
    (problem,), rows = [reference.linear_model("lpd", X, y)], X[:4, :6]
    expected = np.linalg.solve(problem.M + 0.3 * np.eye(24), problem.b)
    np.testing.assert_allclose(psm_jax.lpd_path(X, y, ridge=0.3).coef(0.0), expected)
    expected = np.linalg.inv(reference.covariance(rows) + 0.3 * np.eye(6))
    np.testing.assert_allclose(psm_jax.clime_path(rows, ridge=0.3).coef(0.0), expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lpd", "clime", "diffnet"])
def test_the_automatic_ridge_follows_the_scale(model):
    args = data(model)
    scaled = [1e3 * a if a.ndim == 2 else a for a in args]
    path = solve(model, *scaled, ridge="auto")
    if model == "lpd":
        S = reference.linear_model("lpd", *args).M
    else:
        S = np.mean([reference.covariance(X) for X in args], axis=0)
    rho = 1e6 * np.diag(S).mean() * np.sqrt(np.log(len(S)) / len(args[0]))
    np.testing.assert_allclose(path.knots, solve(model, *scaled, ridge=rho).knots, rtol=1e-8)
    assert path._model.host_rho() == pytest.approx(rho)


@pytest.mark.slow
def test_a_ridge_forms_no_square_matrix_for_lpd():
    X, y = np.zeros((20, 5000)), np.arange(20.0) % 2
    jaxpr = str(jax.make_jaxpr(lambda X: psm_jax.lpd_path(X, y, ridge="auto").coef(1.0))(X))
    assert "5000,20" in jaxpr and "5000,5000" not in jaxpr


def test_a_positive_dantzig_path_ends_at_the_least_sum_and_refits_with_its_signs():
    X, y = data(shape=TALL)
    path = psm_jax.dantzig_path(X, y, positive=True)
    assert path.status == Status.COMPLETE and np.min(path.coef(path.knots)) == 0
    assert np.min(np.linalg.lstsq(X, y)[0]) < 0
    assert np.max(X.T @ (y - X @ np.asarray(path.coef(0.0)))) < 1e-10
    least = scipy.optimize.linprog(np.ones(X.shape[1]), -X.T @ X, -X.T @ y)
    np.testing.assert_allclose(path.coef(0.0), least.x, atol=1e-8)
    support = np.asarray(path.coef(0.0)) != 0
    refitted = selection.refit(path, X, y, 0.0).coef
    np.testing.assert_allclose(refitted[support], scipy.optimize.nnls(X[:, support], y)[0])


def test_a_positive_refit_stays_positive():
    X, y = data(shape=TALL)
    model = psm_jax.dantzig_path(X, y, positive=True)._model
    np.testing.assert_allclose(
        model.least_squares(np.ones(6, bool)).coef, scipy.optimize.nnls(X, y)[0], atol=1e-12
    )


def test_the_identity_is_the_lasso_and_a_budget_bounds_the_penalty():
    X, y = data(shape=TALL)
    plain, general = (
        psm_jax.quantile_path(X, y),
        psm_jax.quantile_path(X, y, penalty_matrix=np.eye(6)),
    )
    np.testing.assert_allclose(general.knots, plain.knots, rtol=1e-9)
    fused = psm_jax.quantile_path(X, y, penalty_matrix=differences(6))
    assert np.abs(np.diff(fused.coef(l1_norm=0.7))).sum() == pytest.approx(0.7)
    assert np.ptp(fused.coef(np.inf)) < 1e-12 and np.max(fused.certificate(fused.knots)) < 1e-12
    u = np.asarray(fused.dual(1.0))
    np.testing.assert_allclose(X.T @ u[:30] + differences(6).T @ u[30:], 0, atol=1e-12)


@ends_may_warn
@pytest.mark.parametrize(
    "edges", [None, [(j, (j + 1) % 30) for j in range(30)]], ids=["chain", "ring"]
)
def test_the_bic_of_a_fused_fit_counts_its_levels(edges):
    y = np.repeat([0.0, 4, 0], 10) + 0.1 * np.random.default_rng(0).standard_normal(30)
    D, X = differences(30, edges=edges), np.eye(30)
    choice = selection.bic(psm_jax.lad_lasso_path(X, y, penalty_matrix=D), X, y, gamma=0)
    levels = np.sum(np.abs(D @ choice.coef) > 1e-9) + (edges is None)
    assert choice.scores.min() == pytest.approx(
        60 * np.log(np.abs(y - choice.coef).mean()) + levels * np.log(30)
    )


KEYWORDS = {
    "lpd": {"ridge": "auto", "positive": np.arange(6) == 1},
    "dantzig": {"positive": True},
    "svm": {"penalty_matrix": differences(6), "positive": np.arange(6) == 1},
}


@pytest.mark.slow
@ends_may_warn
@pytest.mark.filterwarnings("ignore:.*INFEASIBLE")
@pytest.mark.parametrize("model", KEYWORDS)
def test_they_are_cross_validated_saved_and_extended(model):
    (X, y), keywords, stream = data(model, TALL), KEYWORDS[model], io.BytesIO()
    choice = selection.cross_validate(function(model), X, y, cv=2, num_lambdas=5, **keywords)
    function(model)(X, y, lambda_min=0.9 * choice.lambdas[0], **keywords).save(stream)
    stream.seek(0)
    np.testing.assert_allclose(
        psm_jax.load(stream).extended().coef(choice.lam), choice.coef, atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keyword", "value"),
    [
        ("lpd", "ridge", 0.2),
        ("clime", "ridge", 0.2),
        ("diffnet", "ridge", 0.2),
        ("quantile", "penalty_matrix", differences(6)),
    ],
)
def test_they_are_traced_batched_and_differentiated(model, keyword, value):
    args, more = data(model, TALL), {"positive": np.arange(6) == 1} if model == "quantile" else {}

    def objective(t):
        return solve(model, *args, **{keyword: t * value}, **more).objective(0.05)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [objective(1.0), objective(2.0)], rtol=1e-10)
    assert slopes[0] == pytest.approx(
        float(objective(1 + 1e-7) - objective(1 - 1e-7)) / 2e-7, rel=1e-5
    )


def test_differences():
    np.testing.assert_array_equal(differences(4, 2), [[1, -2, 1, 0], [0, 1, -2, 1]])
    edges = [(0, 1), (1, 2), (0, 2)]
    np.testing.assert_array_equal(differences(3, edges=edges) @ [1, 3, 7], [2, 4, 6])
    np.testing.assert_array_equal(differences(3, 2, edges), 3 * np.eye(3) - 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: psm_jax.clime_path(X, ridge=-1), "ridge must be non-negative"),
        (lambda X, y: psm_jax.clime_path(X, ridge="cv"), 'or "auto"'),
        (lambda X, y: psm_jax.clime_path(cov=np.eye(2), ridge="auto"), "number of rows"),
        (
            lambda X, y: psm_jax.dantzig_path(X, y, positive=[0, 3]),
            "positive must be a vector of 6",
        ),
        (lambda X, y: psm_jax.dantzig_path(X, y, positive=np.arange(6)), "not column numbers"),
        (lambda X, y: psm_jax.quantile_path(X, y, penalty_matrix=np.eye(5)), "the 6 columns"),
        (
            lambda X, y: psm_jax.quantile_path(X, y, penalty_matrix=X, penalty_weights=X[0] ** 2),
            "scale its rows",
        ),
        (lambda X, y: differences(3, 3), "more than 3"),
        (lambda X, y: differences(3, edges=[(0, 3)]), r"edge \[0, 3\]"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*data(shape=TALL))
