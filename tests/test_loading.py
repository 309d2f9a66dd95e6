"""What each release saved opens with the values that it read."""

import io
import pickle

import numpy as np
import pytest

import psm_jax
from tests.fixtures.version_1.make import HERE, values
from tests.fixtures.version_2_constrained import make as constrained
from tests.fixtures.version_2_extended import make as extended
from tests.helpers import read

EXPECTED = dict(np.load(HERE / "values.npz"))
FILES = sorted(f.stem for f in HERE.glob("*.npz") if f"{f.stem}.lams" in EXPECTED)
SECOND = HERE.parent / "version_2"
SECOND_EXPECTED = dict(np.load(SECOND / "values.npz"))
SECOND_FILES = sorted(f.stem for f in SECOND.glob("*.npz") if f.stem != "values")
THIRD, THIRD_EXPECTED = extended.HERE, dict(np.load(extended.HERE / "values.npz"))
FOURTH, FOURTH_EXPECTED = constrained.HERE, dict(np.load(constrained.HERE / "values.npz"))


def assert_same_values(name, path, table=EXPECTED):
    expected = {k.partition(".")[2]: v for k, v in table.items() if k.startswith(f"{name}.")}
    expected.pop("predict", None)
    found, tolerance = values(path), 1e-4 if name == "float32" else 1e-11
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        if key in ("coef", "intercept", "solution", "dual", "objective"):
            atol = tolerance * np.abs(value).max()
            np.testing.assert_allclose(
                found[key], value, rtol=0, atol=atol, err_msg=key, strict=True
            )
        else:
            np.testing.assert_array_equal(found[key], value, err_msg=key, strict=True)


@pytest.mark.parametrize(
    "name", [pytest.param(f, marks=[pytest.mark.slow] * f.endswith("_batch")) for f in FILES]
)
def test_files_open_and_can_be_saved_again(name):
    path, stream = psm_jax.load(HERE / f"{name}.npz"), io.BytesIO()
    assert_same_values(name, path)
    path.save(stream)
    stream.seek(0)
    assert_same_values(name, psm_jax.load(stream))


@pytest.mark.parametrize("name", [f for f in FILES if f.endswith("_batch")])
def test_the_first_lane_of_a_batch_is_its_single_path(name):
    lane, single = psm_jax.load(HERE / f"{name}.npz")[0], name.removesuffix("_batch")
    np.testing.assert_allclose(
        lane.objective(EXPECTED[f"{single}.lams"]), EXPECTED[f"{single}.objective"]
    )


def test_an_old_path_can_be_extended():
    path = psm_jax.load(HERE / "dantzig_wide.npz").extended()
    X, y = path._model.X, path._model.y
    np.testing.assert_allclose(X @ np.asarray(path.coef(0.0)), y)


@pytest.mark.core
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("folder", "table"),
    [
        (HERE, EXPECTED),
        (SECOND, SECOND_EXPECTED),
        (THIRD, THIRD_EXPECTED),
        (FOURTH, FOURTH_EXPECTED),
    ],
)
def test_pickled_estimators_open_and_can_be_pickled_again(folder, table, float32):
    models = pickle.loads((folder / "estimators.pickle").read_bytes())
    assert len(models) == 6 and models[0].choice_.path is models[0].path_
    pairs = [(model, model.path_) for model in models]
    for model, path in (*pairs, *pickle.loads(pickle.dumps(pairs))):
        name = type(model).__name__
        assert_same_values(name, path[0] if isinstance(path, list) else path, table)
        if hasattr(model, "predict"):
            np.testing.assert_array_equal(model.predict(table["X"]), table[f"{name}.predict"])


@pytest.mark.parametrize(
    "name", [pytest.param(f, marks=[pytest.mark.slow] * f.endswith("_batch")) for f in SECOND_FILES]
)
def test_files_of_version_2_open(name):
    assert_same_values(name, psm_jax.load(SECOND / f"{name}.npz"), SECOND_EXPECTED)


def test_other_results_that_were_pickled_with_version_2_open():
    found = pickle.loads((SECOND / "others.pickle").read_bytes())
    assert_same_values("choice", found["choice"].path, SECOND_EXPECTED)
    X, y = (SECOND_EXPECTED[name] for name in "Xy")
    ordinary = np.linalg.lstsq(X - X.mean(axis=0), y)[0]
    np.testing.assert_allclose(found["intervals"].coef, ordinary)
    assert "Holm" in repr(found["intervals"]) and found["result"].x.tolist() == [0, 4]
    assert psm_jax.lp_path(found["program"]).solution(2.0).tolist() == [3]


@pytest.mark.parametrize("name", ["lambda_max", "one_fit", "on_demand"])
def test_files_with_the_optional_members_of_version_2_open(name):
    path = psm_jax.load(THIRD / f"{name}.npz")
    assert_same_values(name, path, THIRD_EXPECTED)
    if name == "on_demand":
        np.testing.assert_allclose(path.coef(0.0), THIRD_EXPECTED["on_demand_at_zero"])


@pytest.mark.parametrize("name", ["constraints", "bounds"])
def test_files_with_constraints_open(name):
    assert_same_values(name, psm_jax.load(FOURTH / f"{name}.npz"), FOURTH_EXPECTED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_results_that_were_pickled_beside_constraints_open(x64_off):
    found, expected = pickle.loads((FOURTH / "others.pickle").read_bytes()), FOURTH_EXPECTED
    assert_same_values("choice", found["choice"].path, expected)
    assert psm_jax.lp_path(found["program"]).solution(0.0)[0] == pytest.approx(0.1 / 3, rel=1e-15)
    intervals = found["conformal"].predict_interval(expected["X"][:, :1])
    np.testing.assert_allclose(intervals, expected["conformal"], rtol=1e-12)
    np.testing.assert_array_equal(found["quantiles"].covariance, expected["covariance"])
    for name in ("debiased", "quantiles"):
        for key in constrained.INTERVALS:
            np.testing.assert_array_equal(getattr(found[name], key), expected[f"{name}_{key}"])


def test_intervals_that_were_pickled_without_effective_rows_open():
    found = pickle.loads((THIRD / "others.pickle").read_bytes())
    assert_same_values("on_demand", found.pop("choice").path, THIRD_EXPECTED)
    for name, result in found.items():
        for key in extended.INTERVALS:
            np.testing.assert_array_equal(getattr(result, key), THIRD_EXPECTED[f"{name}_{key}"])
        assert np.isnan(result.effective_rows).all() and "†" not in result.table()
        assert not result.to_frame()["too_few_rows"].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_that_were_pickled_before_their_paths_were_solved_solve_them():
    X, _ = extended.tall()
    for number, model in enumerate(pickle.loads((THIRD / "lazy.pickle").read_bytes())):
        np.testing.assert_array_equal(model.predict(X[:20]), THIRD_EXPECTED[f"lazy_{number}"])
        paths, lam = np.ravel([model.path_]), len(X) * model.alpha
        coefs = [path.coef(lam) for path in paths]
        np.testing.assert_allclose(np.ravel(coefs), np.ravel(model.coef_), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "lam", "expected"),
    [
        ("dantzig", 0.25, [0.75, -1.75]),  # X = I and y = (1, -2), padded with a row of zeros
        ("svm", 0.5, [1.0]),  # x = ±1 with y = x
        ("clime", 0.0, [[0.5, -1], [-1, 3]]),  # the inverse of [[6, 2], [2, 1]]
        ("diffnet", 0.0, [[-0.5, 0], [0, -0.75]]),  # covariances I and diag(2, 4)
        ("matrix_dantzig", 0.5, [[0.5, 1.5]]),  # X = 1, Z = I and Y = (1, 2)
        ("lp", 2.0, [3.0]),  # max x with x ≤ 1 + λ
    ],
)
def test_tiny_files_have_their_closed_forms(name, lam, expected):
    path = psm_jax.load(HERE / f"tiny_{name}.npz")
    np.testing.assert_allclose(read(name, path, lam), expected, atol=1e-12)
