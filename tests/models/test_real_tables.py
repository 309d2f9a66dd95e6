"""Codes for "missing", huge weights and large offsets. The judge works with 150 digits."""

import warnings

import jax
import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import linprog
from sklearn.model_selection import GroupKFold

import psm_jax
from benchmarks import exact
from benchmarks.hard_inputs import BLEMISHES
from benchmarks.soak import MODELS
from benchmarks.soak_tables import LOSSES, Case, LargeCase, SoundCase
from psm_jax import PathWarning, Status
from psm_jax._inputs import likely_cause
from psm_jax._xla.process import solving_in
from psm_jax.estimators import QuantileLasso, SparseSVC
from tests.helpers import TALL, data


def plane(rows=60, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    return X, X[:, 0] - X[:, 1] + 0.1 * rng.standard_normal(rows)


def error(model, X, y, path, lam, **options):
    x = np.asarray(path.coef(lam), float)
    x = np.append(x, path.intercept(lam)) if options.get("fit_intercept") else x
    (problem,) = exact.problems(model, X, y, **options)
    return problem.error(x, lam, 16 * float(np.finfo(path.lambda_min.dtype).eps))


def test_the_judge_sees_what_an_objective_hides():
    X, y = plane()
    y[0] = 1e12
    (problem,) = exact.problems("lad_lasso", X, y)
    best = problem.optimum(1.0)[0].astype(float)
    losses = [np.abs(y - X @ x).sum() + np.abs(x).sum() for x in (best, 0 * best)]
    assert losses[1] == pytest.approx(losses[0], rel=1e-9)
    assert problem.error(best, 1.0, 1e-15) < 1e-12 < 1 < problem.error(0 * best, 1.0, 1e-15)
    clipped = psm_jax.lad_lasso_path(X, np.minimum(y, 100))  # an outlier's size has no say
    np.testing.assert_allclose(best, clipped.coef(1.0), atol=1e-12)


@pytest.mark.core
@pytest.mark.parametrize(
    ("bits", "code"), [pytest.param(32, 9_999_999, marks=pytest.mark.slow), (64, 1e12)]
)
def test_a_code_in_two_fields_of_a_row(bits, code):
    X, y = plane()
    X[0, :2] = code
    with solving_in(f"float{bits}"):
        path = psm_jax.quantile_path(X, y, fit_intercept=True, lambda_min=1.0)
        np.testing.assert_allclose(path.coef(1.0), [1, -1, 0], atol=0.06)
        assert error("quantile", X, y, path, 1.0, fit_intercept=True) < 1e-5


@pytest.mark.parametrize("model", ["quantile", "svm"])
@pytest.mark.parametrize("blemish", BLEMISHES)
def test_float64_gets_a_loss_right_beside_a_huge_code(model, blemish):
    for seed, code in enumerate([-9999, 9_999_999, 1e12]):
        case = Case(seed, model=model, blemish=blemish, code=code, count=1, is_batched=False)
        assert case.verdict(64) == ([], False)


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted({*MODELS, *LOSSES}))
@pytest.mark.parametrize("bits", [64, 32])
def test_no_model_is_wrong_beside_a_code(model, bits):
    for seed in range(12):
        case = Case(seed, model=model, blemish=BLEMISHES[seed % 6], count=1 + seed // 6)
        case.is_batched = False
        assert case.verdict(bits)[0] == [], case.name


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_a_weight_of_zero_removes_a_huge_row_from_a_matrix_that_lanes_share(transform):
    X, y = plane()
    X[0], weights = 1e12, 1.0 * (np.arange(60) != np.arange(2)[:, None])
    paths = transform(jax.vmap(lambda w: psm_jax.quantile_path(X, y, sample_weight=w)))(weights)
    for lane, own in enumerate(weights):
        assert paths.status[lane] == Status.COMPLETE
        assert error("quantile", X, y, paths[lane], 1.0, sample_weight=own) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("blemish", ["fields", "row", "weight"])
def test_long_steps_and_working_sets_beside_huge_codes(seed, blemish):
    options = {"kind": "gaussian", "code": 1e12, "count": 2, "is_batched": False}
    assert LargeCase(seed, blemish=blemish, **options).verdict(64) == ([], False)


@pytest.mark.slow
def test_long_steps_beside_a_hundred_rows_of_codes():
    X, y = plane(20_000, 6)
    X[:100] = y[:100] = 999_999
    span = {"lambda_min": 20, "lambda_max": 20}
    for dtype in ("float32", "float64"):  # those rows hold the sum of the coefficients at 1
        coef = psm_jax.quantile_path(X, y, dtype=dtype, **span).coef(20.0)
        np.testing.assert_allclose(coef[:2], [7 / 6, -5 / 6], atol=0.05)
        assert float(coef.sum()) == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_estimators_beside_a_huge_code():
    X, y = plane()
    X[0, :2] = 1e12
    np.testing.assert_allclose(
        QuantileLasso(alpha=0.01, standardize=False).fit(X, y).coef_, [1, -1, 0], atol=0.06
    )
    assert SparseSVC(0.01, standardize=False).fit(X, y > 0).score(X[1:], y[1:] > 0) > 0.9


@pytest.mark.slow
def test_a_path_that_stops_names_the_entry(float32):
    X, y = plane()
    X[7, 1:], X[9, 1:] = 2e12, 1e12
    frame = pa.table(dict(zip("abc", X.T, strict=True)))
    with pytest.warns(PathWarning, match=r"likely cause is X at row 7, column [12] \('[bc]'\)"):
        assert psm_jax.quantile_path(frame, y).status == Status.PRECISION_LIMIT


@pytest.mark.slow
def test_a_code_in_most_rows_of_two_columns_ends_the_path_in_time_and_is_named(float32):
    assert Case(1874).verdict(32) == ([], True)
    with pytest.warns(psm_jax.PathWarning, match=r"The likely cause is X.*column [01]"):
        Case(1874).solve()


@pytest.mark.slow
def test_a_path_that_falls_ten_decades_to_its_last_knot(float32):
    assert Case(329).verdict(32) == ([], False)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dantzig", "lpd", "quantile", "svm", "compressed_sensing"])
@pytest.mark.parametrize("count", [55, 60])
def test_a_code_in_nearly_all_rows_does_not_hide_the_others(model, count):
    for seed, blemish in enumerate(["fields", "row"] * 4):
        chosen = {"kind": "gaussian", "blemish": blemish, "count": count, "is_batched": False}
        case = Case(seed, model=model, **chosen)
        assert case.verdict(64)[0] == case.verdict(32)[0] == [], case.name


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dantzig", "lpd", "clime"])
@pytest.mark.parametrize("code", [9_999_999, 1e12, 1e20])
def test_a_dummy_that_flags_a_code_ends_a_path_only_where_it_would_cancel_it(model, code):
    chosen = {"kind": "gaussian", "blemish": "field", "is_flagged": True, "is_batched": False}
    for seed, count in enumerate([1, 5, 55]):
        case = Case(seed, model=model, code=code, count=count, **chosen)
        assert case.verdict(64)[0] == [], case.name
    if model == "dantzig":
        with pytest.warns(PathWarning, match="PRECISION_LIMIT.*likely cause is X"):
            path = Case(0, model=model, code=code, count=5, **chosen).solve()
        assert np.count_nonzero(path.coef(path.lambda_min)) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "model", "chosen"),
    [
        (36, "dantzig", {"count": 55, "blemish": "row"}),  # a column of codes and zeros
        (60, "dantzig", {"count": 5, "is_flagged": True}),  # a flag of the code in y
        (54, "lpd", {"count": 20}),  # a code that is small beside another column
        (37, "diffnet", {"count": 58, "blemish": "field"}),  # a code in only one sample
        (129, "diffnet", {"count": 5, "is_flagged": True}),
    ],
)
def test_codes_that_cancel_in_a_product_of_columns(seed, model, chosen):
    case = Case(seed, model=model, is_batched=False, **{"is_flagged": False} | chosen)
    assert case.verdict(64)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quantile", "svm", "dantzig", "lpd", "compressed_sensing"])
@pytest.mark.parametrize("is_baseline", [False, True])
def test_a_code_that_dummies_can_cancel_never_spoils_the_end_of_a_path(model, is_baseline):
    chosen = {"kind": "gaussian", "is_flagged": True, "is_baseline": is_baseline}
    cases = [("field", 999_999, 5), ("row", 1e12, 1), ("field", 1e20, 2), ("y", 1e20, 2)]
    for seed, (blemish, code, count) in enumerate(cases):
        own = {"blemish": blemish, "code": code, "count": count, "is_batched": False}
        case = Case(seed, model=model, **chosen, **own)
        assert case.verdict(64)[0] == case.verdict(32)[0] == [], case.name


@pytest.mark.slow
@pytest.mark.parametrize("rows", [60, 6000])
def test_a_flag_for_a_code_gives_the_fit_of_a_flag_for_a_zero(rows):
    X, y = plane(rows, 4)
    X[:, 3] = np.arange(rows) % 10 == 0
    losses = []
    for code in (0, 999_999):
        X[::10, 0] = code
        losses.append(np.abs(QuantileLasso(alpha=0).fit(X, y).predict(X) - y).sum())
    assert losses[1] == pytest.approx(losses[0], rel=1e-8)
    X[::10, 0] = 1e20
    with warnings.catch_warnings(action="ignore", category=PathWarning):
        path = psm_jax.quantile_path(X[:60], y[:60], lambda_min=0.0)
    assert path.lambda_min < 1e-9
    assert error("quantile", X[:60], y[:60], path, float(path.lambda_min)) < 1e-6


@pytest.mark.slow
def test_a_small_code_does_not_make_a_code_of_an_offset_that_some_rows_share():
    chosen = {"is_flagged": True, "is_baseline": True, "is_batched": False}
    case = Case(182, model="svm", **chosen)
    assert case.name.startswith("svm, offset, -9999") and case.verdict(32)[0] == []


@pytest.mark.slow
def test_a_column_of_codes_and_zeros_is_not_centred_on_the_code():
    chosen = {"is_flagged": True, "is_baseline": True, "is_batched": False}
    case = Case(48, model="compressed_sensing", **chosen)
    assert set(case.args[0][:, 4]) == {0, case.args[1].max()} and case.verdict(64)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "bits", "name"),
    [
        (700_350, 32, "dantzig, gaussian, 999999 in 5 × weight"),
        (702_156, 64, "dantzig, rare_dummies, 1e+12 in 5 × y, flagged"),
        (700_732, 64, "svm, rare_dummies, 1e+12 in 56 × row"),
    ],
    ids=["weights in the tail", "knots that a target blurs", "a column of codes alone"],
)
def test_codes_that_are_hard_to_see_leave_a_path_right(seed, bits, name):
    case = Case(seed)
    assert case.name == name and case.verdict(bits)[0] == []


@pytest.mark.slow
def test_float32_keeps_apart_the_knots_that_a_code_crowds_together():
    assert Case(1047, is_flagged=False).verdict(32) == ([], False)


@pytest.mark.slow
def test_huge_terms_do_not_blur_the_end_of_feasibility():
    assert Case(50107, is_flagged=False).verdict(64) == ([], False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [900_338, 900_366, 900_368, 900_536, 900_590, 900_596])
def test_a_covariance_of_dummies_is_not_inverted_through_its_rounding(seed):
    case = Case(seed, model="clime", kind="rare_dummies", count=0, is_batched=False)
    assert case.verdict(32) == ([], False)  # it is right down to where it turns infeasible


@pytest.mark.slow
@pytest.mark.parametrize("seed", [50579, 50663])
def test_a_quantile_process_whose_first_knot_is_within_a_trillionth_of_one(seed):
    assert Case(seed, is_batched=False).verdict(64) == ([], False)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "weight"), [("float64", 1e18), ("float32", 1e12)])
def test_one_huge_row_of_a_penalty_matrix_does_not_hide_the_others(dtype, weight):
    X, y = plane()
    path = psm_jax.quantile_path(X, y, penalty_matrix=np.diag([1, 1, weight]), dtype=dtype)
    (without,) = exact.problems("quantile", X[:, :2], y)
    for lam in (30.0, 15.0, 1.0):
        np.testing.assert_allclose(
            path.coef(lam), [*map(float, without.optimum(lam)[0]), 0], 0, 1e-5
        )


@pytest.mark.slow
def test_small_entries_of_a_constraint_count_beside_a_huge_one():
    X, y = plane()
    path = psm_jax.quantile_path(X, y, constraints=([[1, 0, 1e12], [0, -1, 1e12]], 0, 0))
    (tied,) = exact.problems("quantile", X[:, :1] - X[:, 1:2], y)
    (best,) = tied.optimum(2.0)[0].astype(float)
    np.testing.assert_allclose(path.coef(1.0), [best, -best, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("huge", [1e9, 1e18])
def test_huge_bounds_and_costs_of_most_variables_do_not_hide_the_others(huge, float32):
    for rng in map(np.random.default_rng, range(8)):
        A, b, c = rng.standard_normal((6, 25)), rng.uniform(1, 2, 6), rng.standard_normal(25)
        A[0], limits = 1, np.outer(rng.uniform(1, 2, 25), [0, huge])
        found = psm_jax.linprog(c, A, b, bounds=limits)
        assert float(found.fun) == pytest.approx(linprog(c, A, b).fun, abs=1e-4)
        found = psm_jax.linprog(np.append(c[:5], limits[5:, 1]), A, b)
        assert float(found.fun) == pytest.approx(linprog(c[:5], A[:, :5], b).fun, abs=1e-4)


def test_only_an_entry_that_stands_out_is_named():
    X, _ = plane()
    weights = np.where(np.arange(60) == 5, 1e8, 1)
    assert "sample_weight at row 5, which is 1e+08 times" in likely_cause(
        {"X": X, "sample_weight": weights}
    )
    kernel = np.exp(-8 * ((X[:, None] - X[None]) ** 2).sum(axis=-1))
    assert likely_cause({"X": X * [1e-9, 1, 1e9]}) == likely_cause({"X": kernel}) == ""


@pytest.mark.parametrize("model", ["dantzig", "quantile", "clime"])
def test_a_column_that_float32_blurs_is_named(model, float32):
    X, y = data(shape=TALL)
    X[:, 4] = 1.7e9 + np.linspace(0, 600, len(X))
    X[3, 4] = -9999  # which must not pass for the column's spread
    with pytest.raises(PathWarning, match="blurs the values of column 4 of X.*jax_enable_x64"):
        getattr(psm_jax, f"{model}_path")(*(X, y)[: 1 + (model != "clime")])


def test_a_response_that_float32_blurs_is_named_and_years_are_not(float32):
    X, y = data(shape=TALL)
    X[:, 0] = 2000 + np.arange(len(X)) // 3
    with pytest.warns(PathWarning, match="blurs the values of y"):
        psm_jax.dantzig_path(X, y + 1e7, fit_intercept=True, max_nonzeros=2)
    exact_path = psm_jax.dantzig_path(X, y + 1e7, fit_intercept=True, dtype="float64")
    path = psm_jax.dantzig_path(X, y + 100, fit_intercept=True)
    np.testing.assert_allclose(path.coef(1.0), exact_path.coef(1.0), atol=1e-3)


def test_the_nulls_of_an_arrow_dictionary_are_missing_values():
    X, y = data(shape=TALL)
    coded = pa.array([None if i == 4 else i % 3 for i in range(len(y))]).dictionary_encode()
    table = pa.table({"a": X[:, 0], "b": coded})
    for call, where in [
        (lambda: psm_jax.dantzig_path(table, y), r"X .* row 4, column 1 \('b'\)"),
        (lambda: psm_jax.dantzig_path(X, table["b"]), "y .* row 4"),
        (lambda: psm_jax.svm_path(X, coded), "y .* row 4"),
        (lambda: SparseSVC().fit(X, coded), "y .* row 4"),
        (lambda: psm_jax.inference.debiased(X, y, groups=coded), "groups .* row 4"),
        (
            lambda: QuantileLasso(0.5, "cv", cv=GroupKFold(2)).fit(X, y, groups=coded),
            "groups .* row 4",
        ),
    ]:
        with pytest.raises(ValueError, match=where):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "bits"),
    [(702_601, 64), (702_641, 64), (701_737, 64), (702_314, 32), (703_246, 64), (700_410, 32)]
    + [(638, 64), (1940, 32), (1316, 64), (1393, 32)],
)
def test_knots_and_ends_that_only_twice_the_digits_can_place(seed, bits):
    case = Case(seed)
    case.is_batched = False
    assert case.verdict(bits)[0] == [], case.name


@pytest.mark.slow
def test_a_dummy_for_a_huge_response_leaves_the_other_coefficients_their_digits():
    X, y = plane(60, 4)
    X[:, 3], y[0] = np.arange(60) == 0, 1e20
    found = psm_jax.dantzig_path(X, y).coef(0.0)
    np.testing.assert_allclose(found, [*np.linalg.lstsq(X[1:, :3], y[1:])[0], 1e20], rtol=1e-8)


@pytest.mark.slow
def test_a_basis_does_not_begin_above_a_knot_that_is_in_doubt():
    """Twice the digits of float32 place this path's fourth knot only to within 4%."""
    case = Case(702289, is_batched=False)
    assert case.name == "diffnet, gaussian, 1e+12 in 1 × field, flagged" and not case.verdict(32)[0]


@pytest.mark.slow
def test_a_path_that_gives_up_ends_above_the_rounding_of_its_last_knot():
    """That knot is a thousandth of the first, and just below it no point is feasible."""
    case = SoundCase(10018, model="compressed_sensing", kind="populations", is_batched=False)
    assert not case.verdict(32)[0]


@pytest.mark.slow
def test_a_path_that_gives_up_among_tied_pivots_ends_above_them():
    """One rounding of τ = 1 spans many knots."""
    case = Case(9100235, is_batched=False)
    assert case.model == "quantile_process" and not case.verdict(32)[0]


@pytest.mark.slow
def test_huge_rows_that_a_working_set_would_leave_out_swamp_no_penalty():
    case = LargeCase(35)
    case.lam = 6e6  # just below the knot at which the two huge columns begin to cancel
    assert case.name.endswith("1e+20 in 2 × fields") and not case.verdict(64)[0]
