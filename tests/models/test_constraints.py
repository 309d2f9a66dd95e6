"""`constraints=` and `bounds=`. `test_options.py` has their soak against HiGHS."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import psm_jax
from benchmarks import reference
from benchmarks.options import Program
from psm_jax import Status, differences, selection
from psm_jax.estimators import QuantileLasso, SparseSVC
from tests.helpers import TALL, data, function, program_runs

pytestmark = pytest.mark.filterwarnings("ignore:The chosen")

SUM = np.ones((1, 6)), 1.0, 1.0
RISING = differences(6), 0.0, np.inf
BOX = np.eye(6), -0.25, 0.5


def assert_matches_highs(model, X, y, lam, coef, intercept, limits, **keywords):
    problem = reference.linear_model(model, X, y, **keywords)
    program = Program.of(problem, lam, limits=limits)
    x = np.append(coef, intercept)[: program.A.shape[1]]
    assert program.objective(x) == pytest.approx(program.optimum(), rel=1e-8)
    assert program.violation(x) < 1e-12


@pytest.mark.parametrize("model", ["quantile", "lad_lasso", "svm"])
def test_a_path_that_cannot_start_from_zero_is_exact_at_every_lambda(model):
    X, y = data(model, TALL)
    forms = {"constraints": [LinearConstraint(*SUM), RISING], "bounds": BOX[1:]}
    path = function(model)(X, y, fit_intercept=True, **forms)
    top = float(path.lambda_max)
    for lam in (100 * top + 1, *path.knots, top / 3):
        fit = path.coef(lam), path.intercept(lam)
        assert_matches_highs(model, X, y, lam, *fit, [SUM, RISING, BOX], fit_intercept=True)
        assert max(path.certificate(lam)) < 1e-10
    np.testing.assert_allclose(path.coef(np.inf), path.coef(2 * top + 1), atol=1e-14)


def test_lambda_max_is_where_the_solution_first_moves():
    path = psm_jax.quantile_path(*data(shape=TALL), constraints=(SUM[0], 0, 0))
    above, below = np.asarray(path.coef(path.lambda_max * np.array([1 + 1e-9, 1 - 1e-9])))
    assert not above.any() and np.abs(below).max() > 1e-6


def test_the_multipliers_are_the_prices_of_the_limits():
    X, y = data(shape=TALL)

    def path(total):
        return psm_jax.quantile_path(X, y, constraints=(SUM[0], total, total))

    duals = np.asarray(path(1.0).dual(0.0))
    np.testing.assert_allclose(X.T @ duals[:30] + duals[30], 0, atol=1e-12)
    slope = (path(1 + 1e-6).objective(0.0) - path(1 - 1e-6).objective(0.0)) / 2e-6
    assert duals.shape == (31,) and duals[30] == pytest.approx(float(slope), rel=1e-6)


def test_a_lower_bound_of_zero_is_a_sign_and_needs_no_row():
    X, y = data(shape=TALL)
    signed = psm_jax.quantile_path(X, y, positive=True)
    for bounds in ((0, None), Bounds(0), [(0, 1e20)] * 6):
        path = psm_jax.quantile_path(X, y, bounds=bounds, constraints=[])
        np.testing.assert_array_equal(path.coef(path.knots), signed.coef(signed.knots))
        assert path.dual(0.0).shape == (30,)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_a_constraint_or_a_column_do_not_matter(scale):
    (X, y), units = data(shape=TALL), np.array([scale, 1, 1, 1, 1, 1])
    expected = psm_jax.quantile_path(X, y, constraints=[SUM, RISING]).coef(0.0)
    rows = [(scale * SUM[0] * units, scale, scale), (RISING[0] * units, 0, None)]
    found = psm_jax.quantile_path(X * units, y, constraints=rows).coef(0.0)
    np.testing.assert_allclose(found * units, expected, atol=1e-10)


@pytest.mark.slow
def test_contradictions_raise_and_redundancy_does_not():
    X, y = data(shape=TALL)
    once = psm_jax.quantile_path(X, y, constraints=SUM)
    thrice = psm_jax.quantile_path(X, y, constraints=[SUM, (SUM[0] / 3, 1 / 3, 1 / 3), SUM])
    np.testing.assert_allclose(thrice.objective(once.knots), once.objective(once.knots))
    for options in (
        {"constraints": [SUM, (SUM[0], 1 + 1e-6, None)]},
        {"constraints": (SUM[0], None, -1), "positive": True},
        {"constraints": SUM, "bounds": (None, 0.1)},
        {"constraints": (0 * SUM[0], 1, 2)},
    ):
        with pytest.raises(ValueError, match="infeasible.*contradict"):
            psm_jax.quantile_path(X, y, **options)
        with pytest.raises(ValueError, match="infeasible.*contradict"):
            QuantileLasso(**options).fit(X, y)


def test_a_budget_below_the_least_norm_is_refused():
    path = psm_jax.quantile_path(*data(shape=TALL), constraints=SUM)
    coef = np.asarray(path.coef(l1_norm=1.25))
    assert (coef.sum(), np.abs(coef).sum()) == pytest.approx((1, 1.25))
    with pytest.raises(ValueError, match="constraints allow no less"):
        path.coef(l1_norm=0.5)


def test_the_bic_counts_what_tight_constraints_leave_free():
    X, y = data(shape=TALL)
    path = psm_jax.lad_lasso_path(X, y, constraints=[SUM, SUM], bounds=(None, 0.5))
    choice, seen = selection.bic(path, X, y), set()
    for lam, score in zip(choice.lambdas, choice.scores, strict=True):
        coef = np.asarray(path.coef(lam))
        held = np.isclose(coef, 0.5).sum()
        freedom = max(np.count_nonzero(coef) - held - 1, 0)
        loss = np.abs(y - X @ coef).mean()
        assert score == pytest.approx(60 * np.log(loss) + freedom * np.log(30))
        seen.add((freedom, held))
    assert len(seen) > 2 and any(held for _, held in seen)


def test_they_are_cross_validated_in_the_users_units_refitted_saved_and_extended():
    (X, y), stream = data(shape=TALL), io.BytesIO()
    X, options = X * np.arange(1, 7), {"constraints": SUM, "bounds": (-0.5, 0.5)}
    choice = selection.cross_validate(
        psm_jax.quantile_path, X, y, cv=2, standardize=True, **options
    )
    assert choice.coef.sum() == pytest.approx(1) and np.abs(choice.coef).max() < 0.5 + 1e-12
    whole = psm_jax.quantile_path(X, y, **options)
    coef = selection.refit(whole, X, y, 0.0).coef
    assert coef.sum() == pytest.approx(1) and np.abs(coef).max() < 0.5 + 1e-12
    assert np.abs(y - X @ coef).sum() / 2 == pytest.approx(whole.objective(0.0))
    psm_jax.quantile_path(X, y, lambda_min=whole.knots[2], **options).save(stream)
    stream.seek(0)
    np.testing.assert_allclose(psm_jax.load(stream).extended().coef(0.0), whole.coef(0.0))


@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_estimators_take_them(model):
    (X, y), weights = data(model, TALL), 1.0 + np.arange(30) % 3
    kind = QuantileLasso if model == "quantile" else SparseSVC
    fitted = kind(alpha=0.01, constraints=LinearConstraint(*SUM), bounds=BOX[1:]).fit(X, y, weights)
    rows = {"sample_weight": weights}
    fit = fitted.coef_, fitted.intercept_
    assert_matches_highs(model, X, y, 0.6, *fit, [SUM, BOX], fit_intercept=True, **rows)
    np.testing.assert_allclose(fitted.path_.coef(0.6), fitted.coef_.ravel(), atol=1e-10)


@pytest.mark.slow
def test_they_are_traced_mapped_and_differentiated():
    X, y = data(shape=TALL)

    def objective(total, upper):
        path = psm_jax.quantile_path(X, y, constraints=(SUM[0], total, total), bounds=(-1, upper))
        return path.objective(0.5), path.status

    totals, uppers = jnp.array([1.0, -0.5, 4.0]), jnp.array([0.5, jnp.inf, 0.5])
    expected = [objective(1.0, 0.5)[0], objective(-0.5, None)[0], np.nan]
    slopes = jax.vmap(jax.value_and_grad(objective, (0, 1), has_aux=True))
    for mapped in (jax.vmap(objective), jax.jit(slopes)):
        found = jax.tree.leaves(mapped(totals, uppers))
        np.testing.assert_allclose(found[0], expected)
        assert found[1].tolist() == [Status.COMPLETE, Status.COMPLETE, Status.INFEASIBLE]
    for slope, step in zip(found[2:], 1e-6 * np.eye(2), strict=True):
        ends = [objective(*(np.array([1, 0.5]) + sign * step))[0] for sign in (1, -1)]
        assert slope[0] == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_tall_fit_and_a_tall_path_on_working_sets():
    X, y = data(shape=(9000, 6), kind="integers")
    options = {"constraints": [SUM, RISING], "fit_intercept": True}
    for top in (30.0, None):
        path = psm_jax.quantile_path(X, y, lambda_min=30.0, lambda_max=top, **options)
        coef, u = np.asarray(path.coef(30.0)), np.asarray(path.dual(30.0))
        # Weak duality, since HiGHS is slow at this size.
        primal = np.abs(y - path.predict(X, 30.0)).sum() / 2 + 30 * np.abs(coef).sum()
        pushes = u[:9000] @ X + u[9000:] @ np.vstack([SUM[0], RISING[0]])
        assert np.abs(pushes).max() < 30 + 1e-8 and abs(u[:9000].sum()) < 1e-8
        assert np.abs(u[:9000]).max() < 0.5 + 1e-10 and u[9001:].min() > -1e-8
        assert coef.sum() == pytest.approx(1) and np.diff(coef).min() > -1e-12
        assert primal == pytest.approx(u[:9000] @ y + u[9000], rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": np.eye(6)}, "must be a LinearConstraint"),
        ({"constraints": (np.eye(6), 0)}, "three parts"),
        ({"constraints": [{"type": "eq"}]}, "three parts"),
        ({"constraints": (np.eye(7), 0, 1)}, "the 6 columns of X, and none for an intercept"),
        ({"constraints": (np.eye(6), [0, 1], 1)}, "lower limit .* 6 entries"),
        ({"constraints": (np.eye(6), 0, np.nan)}, "upper limit .* missing value"),
        ({"constraints": (np.full((1, 6), np.inf), 0, 1)}, "infinite value"),
        ({"constraints": (np.eye(6), np.arange(6), 4)}, "row 5, the lower limit 5 contradicts"),
        ({"constraints": (pd.DataFrame(np.eye(6), columns=[*"bacdef"]), 0, 1)}, "column 0 is 'a'"),
        ({"bounds": (1, 0)}, "bounds are infeasible: in column 0"),
        ({"bounds": [(0, 1)] * 5}, "6 of them"),
    ],
)
def test_bad_ones_are_named(options, message):
    X, y = data(shape=TALL)
    with pytest.raises((ValueError, TypeError), match=message):
        psm_jax.quantile_path(pd.DataFrame(X, columns=[*"abcdef"]), y, **options)


def test_tiny_entries_of_a_constraint_are_not_taken_for_a_sign_of_huge_ones():
    X, y = data(shape=TALL)
    A = np.append(np.ones(5), 1e-17)
    runs = program_runs(lambda: psm_jax.quantile_path(X, y, constraints=(A, 1, 1)))
    engines = [run for run in runs if run.function.__name__ == "advance"]
    assert engines and not any("Bulk" in str(run.structure) for run in engines)


@pytest.mark.parametrize("bounds", [[], (), (-1e15, 1e15), (-(2**63), 2**63)])
def test_no_bounds_or_far_ones_bound_nothing(bounds):
    X, y = data(shape=TALL)
    free = psm_jax.quantile_path(X, y).coef(0.0)
    assert free.min() < 0
    np.testing.assert_allclose(psm_jax.quantile_path(X, y, bounds=bounds).coef(0.0), free)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_tuple_of_constraints_is_like_a_list(count):
    each = tuple((np.eye(6)[j], 1 + j, 1 + j) for j in range(count))
    coef = psm_jax.quantile_path(*data(shape=TALL), constraints=each).coef(0.0)
    np.testing.assert_allclose(coef[:count], range(1, count + 1))
