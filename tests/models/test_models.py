"""Every model against HiGHS, and the keywords that they share."""

import jax
import numpy as np
import pytest

import psm_jax
from benchmarks import reference
from psm_jax import PathWarning, Status
from psm_jax._solving.stops import Stops
from tests.helpers import (
    LINEAR,
    MODELS,
    TALL,
    WIDE,
    assert_optimal,
    compile_events,
    data,
    function,
    problems,
    solve,
)


@pytest.mark.core
@pytest.mark.gpu
@pytest.mark.parametrize("model", MODELS)
def test_matches_highs(model):
    args = data(model)
    path = solve(model, *args, lambda_min=0.0)
    assert path.status == (Status.INFEASIBLE if model == "lpd" else Status.COMPLETE)
    assert_optimal(path, problems(model, *args))


@pytest.mark.parametrize("model", LINEAR)
@pytest.mark.parametrize("shape", [WIDE, TALL])
def test_weights_and_intercept_match_highs(model, shape):
    rng = np.random.default_rng(1)
    X, y = data(model, shape)
    keywords = {
        "penalty_weights": np.append([0, 0], rng.uniform(0.5, 2, shape[1] - 2)),
        "sample_weight": np.append(0, rng.uniform(0.5, 2, shape[0] - 1)),
    }
    keywords |= {} if model == "lpd" else {"fit_intercept": True}
    keywords |= {"quantile": 0.3} if model == "quantile" else {}
    assert_optimal(solve(model, X + 3, y, **keywords), problems(model, X + 3, y, **keywords))


@pytest.mark.parametrize("model", ["clime", "diffnet"])
@pytest.mark.slow
def test_matrix_weights_match_highs(model):
    rng, args = np.random.default_rng(2), data(model)
    rows = rng.uniform(0, 2, 30)
    keywords = {
        "penalty_weights": rng.uniform(0.5, 2, (6, 6)) * (1 - np.eye(6)),
        "sample_weight": rows if model == "clime" else (rows, rows[::-1]),
    }
    assert_optimal(solve(model, *args, **keywords), problems(model, *args, **keywords))


@pytest.mark.slow
def test_rectangular_matrix_dantzig():
    rng = np.random.default_rng(0)
    args = [rng.standard_normal(shape) for shape in ((3, 5), (4, 2), (3, 2))]
    path = psm_jax.matrix_dantzig_path(*args)
    assert path.coef(0.1).shape == (5, 4)
    assert path.dual(0.1).shape == (3, 2)
    assert_optimal(path, problems("matrix_dantzig", *args))


@pytest.mark.parametrize("model", LINEAR)
def test_dual_attains_the_objective(model):
    X, y = data(model)
    path, (problem,) = solve(model, X, y), problems(model, X, y)
    lam = (path.knots[0] + path.knots[-1]) / 2
    u = np.asarray(path.dual(lam)) * (y if model == "svm" else 1)
    bound, _ = problem.bound(np.ones(len(problem.weights)), u, lam)
    assert bound == pytest.approx(problem.optimum(lam), rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_lambda_max_is_where_coefficients_appear(model):
    path = solve(model, *data(model))
    top = float(path.lambda_max)
    assert top == path.knots[0]
    for lam in (top, 2 * top, np.inf):
        assert not np.any(path.coef(lam))
    assert np.any(
        path.coef(top * (1 - 1e-6), **({"symmetrize": False} if model == "diffnet" else {}))
    )


def test_dantzig_closed_forms():
    X, y = data(shape=TALL)
    path = psm_jax.dantzig_path(X, y, fit_intercept=True)
    least_squares = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y)[0]
    np.testing.assert_allclose(np.append(path.coef(0.0), path.intercept(0.0)), least_squares)
    assert path.lambda_max == pytest.approx(np.abs(X.T @ (y - y.mean())).max())
    np.testing.assert_allclose(path.predict(X, 0.0), X @ least_squares[:-1] + least_squares[-1])


def test_matrix_models_invert_at_zero():
    X, Y = data("diffnet")
    first, second = (np.linalg.inv(reference.covariance(a)) for a in (X, Y))
    np.testing.assert_allclose(psm_jax.clime_path(X).coef(0.0), first)
    np.testing.assert_allclose(psm_jax.diffnet_path(X, Y).coef(0.0), second - first)
    covariances = reference.covariance(X), reference.covariance(Y)
    np.testing.assert_allclose(psm_jax.diffnet_path(cov=covariances).coef(0.0), second - first)


@pytest.mark.parametrize("model", ["clime", "diffnet"])
def test_symmetrising_keeps_the_smaller_entry(model):
    path = function(model)(*data(model))
    lam = 0.1 * float(path.lambda_max)
    raw, kept = np.asarray(path.coef(lam, symmetrize=False)), np.asarray(path.coef(lam))
    assert not np.allclose(raw, raw.T)
    np.testing.assert_array_equal(kept, kept.T)
    np.testing.assert_array_equal(np.abs(kept), np.minimum(np.abs(raw), np.abs(raw.T)))


def test_path_ends_exactly_at_lambda_min():
    path = psm_jax.dantzig_path(*data(), lambda_min=1.234)
    assert path.lambda_min == path.knots[-1] == 1.234
    assert np.all(path.lambdas[path.num_knots :] == 1.234)
    with pytest.raises(ValueError, match="below the end of the path"):
        path.coef(1.2)
    assert np.isnan(jax.jit(lambda p: p.coef(1.2))(path)).all()


@pytest.mark.parametrize("model", ["dantzig", "svm"])
def test_max_nonzeros_stops_before_one_more(model):
    X, y = data(model)
    path, whole = function(model)(X, y, max_nonzeros=5), function(model)(X, y)
    end = float(path.lambda_min)
    assert path.status == Status.MAX_NONZEROS
    assert np.count_nonzero(path.coef(end)) <= 5
    assert np.count_nonzero(whole.coef(end * (1 - 1e-9))) > 5
    assert_optimal(path, problems(model, X, y))


def test_max_pivots_warns_and_keeps_what_it_has():
    with pytest.warns(PathWarning, match="raise max_pivots") as caught:
        path = psm_jax.dantzig_path(*data(), max_pivots=4)
    assert caught[0].filename == __file__
    assert (path.status, path.num_pivots) == (Status.MAX_PIVOTS, 4)
    assert_optimal(path, problems("dantzig", *data()))


@pytest.mark.slow
def test_plain_calls_enlarge_their_buffers(monkeypatch):
    whole, sized = psm_jax.dantzig_path(*data()), Stops.buffers

    def cramped(*args, **keywords):
        return sized(*args, **keywords)._replace(capacity=5, pivots=16)

    monkeypatch.setattr(Stops, "buffers", cramped)
    path = psm_jax.dantzig_path(*data())
    assert path.status == Status.COMPLETE and path.num_pivots > 16
    np.testing.assert_allclose(path.knots, whole.knots, rtol=1e-9)


@pytest.mark.parametrize("model", ["dantzig", "svm"])
def test_budget_form(model):
    X, y = data(model)
    path, (problem,) = function(model)(X, y), problems(model, X, y)
    largest = float(np.abs(path.coef(0.0)).sum())
    for budget in np.array([0, 0.13, 0.5, 0.9, 2]) * largest:
        coef = np.asarray(path.coef(l1_norm=budget))
        assert np.abs(coef).sum() == pytest.approx(min(budget, largest), abs=1e-10)
        if model == "dantzig":
            np.testing.assert_allclose(
                coef, path.coef(np.abs(X.T @ (y - X @ coef)).max()), atol=1e-9
            )
            continue
        row = problem.program(1.0)["c"] - problem.program(0.0)["c"]
        peer = reference.highs(**problem.program(0.0), A_ub=[row], b_ub=[budget])
        loss = problem.objective(np.append(coef, path.intercept(l1_norm=budget)), 0)
        assert loss == pytest.approx(peer.fun, abs=1e-9)
    with pytest.raises(ValueError, match="beyond the end"):
        function(model)(X, y, lambda_min=0.9 * path.lambda_max).coef(l1_norm=largest)


@pytest.mark.parametrize("model", ["svm", "lpd"])
@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("ill", "well"), (-3.5, 2.0)])
def test_classifiers_predict_the_users_labels(model, labels):
    X, signs = data(model, TALL)
    y = np.array(labels)[(signs > 0).astype(int)]
    path, plain = function(model)(X, y), function(model)(X, signs)
    np.testing.assert_array_equal(path.coef(0.05), plain.coef(0.05))
    predicted = path.predict(X, 0.05)
    assert predicted.dtype == y.dtype and np.mean(predicted == y) > 0.7
    np.testing.assert_array_equal(predicted == labels[1], path.decision_function(X, 0.05) > 0)


def test_lpd_boundary_is_midway_between_the_means():
    X, y = data("lpd", TALL)
    middle = (X[y > 0].mean(axis=0) + X[y < 0].mean(axis=0)) / 2
    score = psm_jax.lpd_path(X, y).decision_function(middle[None], 0.05)
    np.testing.assert_allclose(score, 0, atol=1e-12)


def test_reading_many_lambdas_and_repr():
    X, y = data()
    path, lams = psm_jax.dantzig_path(X, y), np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    assert path.predict(X, lams).shape == (2, 3, 16)
    np.testing.assert_allclose(path.coef(lams)[1, 2], path.coef(6), atol=1e-14)
    assert f"{len(path.knots)} knots" in repr(path) and "COMPLETE" in repr(path)


@pytest.mark.parametrize("model", MODELS)
def test_new_data_of_the_same_shape_is_not_traced_again(model):
    def use(seed):
        path = solve(model, *data(model, seed=seed), lambda_min=0.01 * seed)
        return path.coef(float(path.lambda_max)), path.knots

    use(1)
    assert compile_events(lambda: use(2)) == []
    assert "jaxpr_trace_duration" in compile_events(lambda: jax.jit(lambda x: x + 1)(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("model, end", [("dantzig", "COMPLETE"), ("lpd", "INFEASIBLE")])
def test_a_nearly_square_design_reaches_its_rank_on_the_formed_gram_matrix(model, end):
    path = solve(model, *data(model, (304, 880), kind="genotypes"))
    assert path.status == psm_jax.Status[end]
    assert np.max(path.certificate(path.knots[::-200])) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dantzig", "quantile"])
def test_many_knots_of_a_large_basis_are_read_as_each_is_alone(model):
    X, y = data(shape=(70, 90))
    path = solve(model, X, y)
    lams = np.random.default_rng(0).permutation(np.append(path.knots[-90:], path.knots[-3:] * 1.01))
    together = path.coef(lams), path.dual(lams)
    assert np.count_nonzero(together[0], axis=1).min() > 32
    for found, read in zip(together, (path.coef, path.dual), strict=True):
        np.testing.assert_allclose(found, [read(lam) for lam in lams], atol=1e-10)
