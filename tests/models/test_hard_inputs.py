"""Ties, duplicates and wild scales."""

import jax
import numpy as np
import pytest
import scipy.linalg

import psm_jax
from benchmarks import reference, soak
from benchmarks.hard_inputs import KINDS
from psm_jax import PathWarning, Status
from tests.helpers import LINEAR, MODELS, TALL, WIDE, assert_optimal, data, problems, solve


def test_tied_coefficients_enter_together():
    path = psm_jax.dantzig_path(np.eye(6), np.ones(6))
    assert path.knots.tolist() == [1, 0]
    np.testing.assert_allclose(path.coef(0.3), np.full(6, 0.7))
    H = scipy.linalg.hadamard(8)[:6, :6] @ np.eye(6)
    assert_optimal(psm_jax.dantzig_path(H, H.sum(axis=1)), problems("dantzig", H, H.sum(axis=1)))


def test_several_coefficients_leave_at_one_knot():
    block = np.array([[1.0, 0, 0.7], [0, 1, 0.7], [0, 0, 0.3]])
    X, y = np.kron(np.eye(2), block), np.tile([1.0, 1, 0], 2)
    path = psm_jax.dantzig_path(X, y)
    active = np.asarray(path.coef(path.knots)) != 0
    assert (active[:-1] & ~active[1:]).sum(axis=1).max() == 2
    around = np.outer(path.knots, [1 - 1e-6, 1, 1 + 1e-6]).ravel()
    assert_optimal(path, problems("dantzig", X, y), around[around < 0.99 * path.lambda_max])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "kind", [k for k in KINDS if k not in ("gaussian", "rescaled", "mixed_scales", "collinear")]
)
def test_degenerate_designs(model, kind):
    for shape in (WIDE, TALL) if model in LINEAR else (TALL,):
        args = data(model, shape, kind=kind)
        if model == "clime":
            args[0][0] += np.ptp(args[0], axis=0) == 0
        keywords = {"fit_intercept": True} if model in LINEAR[:5] else {}
        path = solve(model, *args, **keywords)
        case = soak.Case(0)
        case.problems = problems(model, *args, **keywords)
        assert list(soak.faults_of_ending(case, path)) == []
        assert_optimal(path, case.problems)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["mixed_scales", "collinear"])
def test_ill_conditioned_designs_are_certified(model, kind):
    """HiGHS's absolute tolerances do not reach 1e-8 here, so weak duality is the judge."""
    case = soak.Case(0)
    case.model, case.args, case.options = model, data(model, kind=kind), {}
    case.problems = problems(model, *case.args)
    path = solve(model, *case.args)
    assert [*soak.faults_of_path(case, path, 64, path), *soak.faults_of_ending(case, path)] == []


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("factor", [1e-9, 1e-6, 1e6, 1e9])
def test_rescaling_rescales_the_path(model, factor):
    args = data(model)
    scaled = [factor * a for a in args] if model == "diffnet" else [factor * args[0], *args[1:]]
    lam_power, coef_power = {
        "compressed_sensing": (0, -1),
        "matrix_dantzig": (0, -1),
        "clime": (0, -2),
        "diffnet": (2, -2),
    }.get(model, (1, -1))
    path, other = solve(model, *args), solve(model, *scaled)
    assert other.status == path.status
    lam = 0.37 * path.knots[0] + 0.63 * path.knots[-1]
    np.testing.assert_allclose(other.knots[[0, -1]], path.knots[[0, -1]] * factor**lam_power)
    np.testing.assert_allclose(
        other.coef(lam * factor**lam_power) / factor**coef_power, path.coef(lam), atol=1e-9
    )


@pytest.mark.parametrize("model", LINEAR[:4])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_rescaling_y(model, factor):
    X, y = data(model)
    path, other = solve(model, X, y), solve(model, X, factor * y)
    lam = 0.3 * path.knots[0]
    moved = lam * factor if model in ("dantzig", "compressed_sensing") else lam
    np.testing.assert_allclose(other.coef(moved) / factor, path.coef(lam), atol=1e-9)


@pytest.mark.parametrize("model", ["quantile", "svm"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_an_intercept_absorbs_a_far_origin_whatever_the_rows_of_no_weight_hold(model, row):
    """The columns are whole numbers near 2⁴⁰, but for a block of zeros that does not count."""
    X, y = data(model, TALL)
    X, counts = np.round(8 * X), np.arange(len(y)) * 3 // len(y) != row
    near = solve(model, X[counts], y[counts], fit_intercept=True)
    far = (X + 2.0**40) * counts[:, None]
    path = solve(model, far, y, fit_intercept=True, sample_weight=1.0 * counts)
    lam = 0.3 * float(near.lambda_max)
    assert float(path.objective(lam)) == pytest.approx(float(near.objective(lam)), rel=1e-9)


@pytest.mark.parametrize("model", LINEAR)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_huge_entries_in_rows_of_no_weight_change_nothing(model, fit_intercept):
    (X, y), keywords = data(model, TALL), {} if model == "lpd" else {"fit_intercept": fit_intercept}
    counts = np.arange(len(y)) % 4 > 0
    masked = (
        np.where(counts[:, None], X, 1e15),
        y if model in ("svm", "lpd") else np.where(counts, y, -1e15),
    )
    path = solve(model, *masked, sample_weight=1.0 * counts, **keywords)
    assert_optimal(path, problems(model, X[counts], y[counts], **keywords))


@pytest.mark.slow
def test_the_derivative_in_a_weight_of_zero_is_the_loss_of_that_row():
    X, y = data(shape=TALL)
    weights = np.random.default_rng(0).uniform(0.5, 1, len(y)) * (np.arange(len(y)) > 3)

    def path(weights):
        return psm_jax.quantile_path(X, y, sample_weight=weights, fit_intercept=True)

    losses = np.abs(y - np.asarray(path(weights).predict(X, 1.0))) / 2
    found = jax.grad(lambda weights: path(weights).objective(1.0))(weights)
    np.testing.assert_allclose(found, losses, atol=1e-12)


@pytest.mark.parametrize("model", LINEAR[:4])
def test_trivial_responses(model):
    X, y = data(model)
    path = solve(model, X, 0 * y)
    assert (
        path.knots.tolist() == [0] and path.status == Status.COMPLETE and not np.any(path.coef(0))
    )
    path = solve(model, X, 0 * y + 0.7, fit_intercept=True)
    assert path.knots.tolist() == [0] and path.intercept(0) == 0.7 and not np.any(path.coef(0))
    path = solve(model, X, y, lambda_min=1e6)
    assert path.knots.tolist() == [1e6] and path.status == Status.COMPLETE


@pytest.mark.parametrize("model", LINEAR)
def test_constant_design_and_lonely_class(model):
    X, y = data(model)
    assert_optimal(solve(model, 0 * X + 1, y), problems(model, 0 * X + 1, y))
    y = np.where(np.arange(len(y)) == 3, 1.0, -1.0)
    assert_optimal(solve(model, X, y), problems(model, X, y))


@pytest.mark.slow
@pytest.mark.parametrize("model", LINEAR)
@pytest.mark.parametrize("shape", [(1, 4), (5, 1)])
def test_one_row_or_one_column(model, shape):
    X, y = data(model, (max(shape[0], 2 * (model in ("svm", "lpd"))), shape[1]))
    assert_optimal(solve(model, X, y), problems(model, X, y))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_many_rows_need_no_square_array(model):
    X, y = np.zeros((20_000, 20)), np.zeros(20_000)
    jaxpr = jax.make_jaxpr(lambda X, y: solve(model, X, y).coef(1.0))(X, y)
    assert "20000,20" in str(jaxpr) and "20000,20000" not in str(jaxpr)


def test_clime_reports_the_smallest_feasible_lambda():
    (X,) = data("clime")
    rows = 1.0 * (np.arange(len(X)) < 4)
    with pytest.warns(PathWarning, match="infeasible"):
        path = psm_jax.clime_path(X, sample_weight=rows)
    columns, end = problems("clime", X[:4]), float(path.lambda_min)
    assert path.status == Status.INFEASIBLE
    assert np.isinf(max(column.optimum(end * (1 - 1e-5)) for column in columns))
    assert_optimal(path, columns)


@pytest.mark.parametrize("cov", [[[6, 2], [2, 1]], [[96, 12], [12, -61]], [[0, 1], [1, 0]]])
@pytest.mark.parametrize("factor", [1, 1e-10])
def test_small_covariances(cov, factor):
    path = psm_jax.clime_path(cov=factor * np.array(cov))
    assert path.status == Status.COMPLETE
    np.testing.assert_allclose(path.coef(0.0) * factor, np.linalg.inv(cov))
    optimum = sum(column.optimum(0.2) for column in problems("clime", cov=cov))
    assert path.objective(0.2) * factor == pytest.approx(optimum, rel=1e-10)


def test_a_symmetric_matrix_is_still_data():
    X = np.array([[6.0, 2], [2, 1]])
    path = solve("clime", X)
    assert path.status == Status.INFEASIBLE
    assert_optimal(path, problems("clime", cov=reference.covariance(X)))


def test_negative_entries_are_edges():
    precision = np.array([[2.0, -1], [-1, 2]])
    path = psm_jax.clime_path(cov=np.linalg.inv(precision))
    assert path.edges(0.0) == [(0, 1, pytest.approx(-1))]
    np.testing.assert_allclose(path.partial_correlations(0.0), [[1, 0.5], [0.5, 1]])
    np.testing.assert_array_equal(path.partial_correlations(1.0), np.eye(2))


@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
@pytest.mark.parametrize("model", ["dantzig", "lpd"])
def test_float32_is_right_at_each_knot_and_at_its_end_on_collinear_columns(model, float32):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((50, 1)) + 10 ** rng.uniform(-3.2, -2) * rng.normal(size=(50, 12))
        X = X.astype(np.float32).astype(float)
        y = X[:, :3].sum(axis=1) + rng.standard_normal(50)
        y = 1.0 * (y > 0) if model == "lpd" else y.astype(np.float32).astype(float)
        path, (problem,) = solve(model, X, y), problems(model, X, y)
        for lam in path.knots[1:].tolist():
            found = float(np.abs(path.coef(lam)).sum())
            # Just below the first knot the optimum is so small that the rounding of λ shows.
            least, most = (problem.optimum(lam * share) for share in (1 + 1e-4, 1 - 1e-4))
            assert (1 - 1e-3) * least <= found <= (1 + 1e-3) * most, (seed, lam)


@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
def test_clime_meets_its_constraints_at_each_knot_beside_nearly_equal_columns():
    """Entries of Ω reach 10⁹, and one rounding of those breaks a constraint by some 10⁻⁷."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((60, 6))
        X[:, 1::2] = X[:, ::2] + 10 ** rng.uniform(-4.4, -4) * X[:, 1::2]
        path = psm_jax.clime_path(X)
        misses = reference.covariance(X) @ np.asarray(path.coef(path.knots, False)) - np.eye(6)
        assert np.max(np.abs(misses).max(axis=(1, 2)) - path.knots) < 1e-5, seed


@pytest.mark.core
def test_float32_says_where_it_gives_up(float32):
    X, y = data(kind="collinear")
    X = X[:, :1] + 0.05 * (X - X[:, :1])
    X = X.astype(np.float32).astype(float)
    with pytest.warns(PathWarning, match="jax_enable_x64"):
        path = psm_jax.dantzig_path(X, y)
    assert path.status == Status.PRECISION_LIMIT
    lams = [0.5 * path.knots[0], 1.5 * path.knots[-1]]
    assert_optimal(path, problems("dantzig", X, y), lams, tolerance=1e-3, violation=1e-4)
