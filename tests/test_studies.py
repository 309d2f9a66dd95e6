"""Rules and intervals under `vmap`: each lane gets what a single call gives."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GroupKFold

import psm_jax
from psm_jax.inference import debiased, quantile_intervals
from psm_jax.selection import bic, cross_validate, refit, stars
from tests.helpers import TALL, WIDE, data, function, program_runs, replicates, solve, stacked

slow = pytest.mark.slow


def chosen_by_bic(X, y, **keywords):
    return bic(psm_jax.dantzig_path(X, y, lambda_min=1.0), X, y, **keywords)


def validated(X, y, **keywords):
    return cross_validate(psm_jax.dantzig_path, X, y, **{"cv": 3, "num_lambdas": 9} | keywords)


RULES = {
    "bic": chosen_by_bic,
    "cross_validate": validated,
    "debiased": lambda X, y: debiased(X, y, columns=[4, 1]),
    "quantile_intervals": lambda X, y: quantile_intervals(X, y, [0.3, 0.6], columns=[4, 1]),
}
SOME_SLOW = [
    name if name in ("bic", "cross_validate") else pytest.param(name, marks=slow) for name in RULES
]


def alone(rule, *args, **keywords):
    """A single call may warn, where a lane is silent."""
    with warnings.catch_warnings(action="ignore", category=psm_jax.PathWarning):
        return rule(*args, **keywords)


def assert_same(found, expected, rtol=1e-8):
    assert type(found) is type(expected)
    for field in dataclasses.fields(expected):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        if field.name == "path":
            np.testing.assert_allclose(ours.knots, theirs.knots, rtol=rtol)
        elif field.name == "_covariance":
            np.testing.assert_allclose(found.covariance, expected.covariance, rtol=rtol)
        elif field.name == "_joint":
            np.testing.assert_allclose(found.joint_covariance, expected.joint_covariance, rtol=rtol)
        elif isinstance(theirs, float | np.ndarray):
            assert (type(ours), np.shape(ours)) == (type(theirs), np.shape(theirs)), field.name
            np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 100, err_msg=field.name)
        else:
            assert ours == theirs


def assert_maps(rule, *arrays, rtol=1e-8):
    results = jax.vmap(rule)(*arrays)
    for lane, own in enumerate(zip(*arrays, strict=True)):
        assert_same(results[lane], alone(rule, *own), rtol)
    return results


@pytest.mark.core
@pytest.mark.parametrize("name", SOME_SLOW)
def test_a_lane_that_cannot_be_fitted_is_nan_and_harms_no_other(name):
    rule, (X, y) = RULES[name], replicates(3)
    X[1, 2, 1] = np.nan
    results = jax.vmap(rule)(X, y)
    assert results.coef.shape[0] == 3 and np.isnan(results.coef[1]).all()
    for lane in (0, 2):
        assert_same(results[lane], alone(rule, X[lane], y[lane]))
    assert_same(pickle.loads(pickle.dumps(results))[-1], results[2])
    assert "batch of (3,)" in repr(results) and "batch of (3,)" in results._repr_html_()
    assert repr(results[1]) and results[1:].coef.shape[0] == 2
    with pytest.raises(ValueError, match=r"take a lane with \[i\]"):
        results.to_frame()
    with pytest.raises(TypeError, match="Only a batched"):
        results[0][0]


@pytest.mark.parametrize("name", SOME_SLOW)
def test_maps_nest_and_spread_over_a_mesh(name):
    rule, (X, y) = RULES[name], replicates(3)
    nested = jax.vmap(jax.vmap(rule, (None, 0)), (0, None))(X[:2], y)
    assert_same(nested[1, 2], alone(rule, X[1], y[2]))
    assert_same(nested[0][1], alone(rule, X[0], y[1]))
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    grouped = psm_jax.map_replicates(rule, X, y, mesh=mesh)
    assert_same(grouped[2], alone(rule, X[2], y[2]))


@slow
def test_groups_on_several_devices_are_joined():
    (X, y), mesh = replicates(4), jax.sharding.Mesh(np.array(jax.devices()[:2]), ("devices",))
    assert_same(
        psm_jax.map_replicates(chosen_by_bic, X, y, mesh=mesh)[3], alone(chosen_by_bic, X[3], y[3])
    )


@pytest.mark.parametrize("name", RULES)
def test_under_jit_the_error_says_what_to_do(name):
    X, y = data()
    path = psm_jax.dantzig_path(X, y)
    rule = (lambda X, y: bic(path, X, y)) if name == "bic" else RULES[name]
    for call in (rule, lambda X, y: refit(path, X, y, 2.0)):
        with pytest.raises(TypeError, match="Remove the jit: jax.vmap"):
            jax.jit(jax.vmap(call))(X[None], y[None])
    with pytest.raises(TypeError, match="Remove the jit"):
        jax.jit(lambda X: stars(psm_jax.clime_path, X))(X)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda X, y: validated(X, y, cv=17), "need as many rows"),
        (lambda X, y: validated(X, y, scoring="r3"), "scoring must be"),
        (lambda X, y: debiased(X, y, columns=[24]), "not a column"),
        (lambda X, y: quantile_intervals(X, y[1:]), "one for each row"),
        (lambda X, y: quantile_intervals(X, y, 1.5), "strictly between"),
    ],
)
def test_a_mistake_that_all_lanes_share_still_raises(rule, message):
    with pytest.raises(ValueError, match=message):
        jax.vmap(rule)(*replicates(2))


def test_a_replicate_chooses_refits_and_reads_its_own_lambda():
    X, y = replicates(3)

    def study(X, y):
        choice = chosen_by_bic(X, y, gamma=1)
        return refit(choice.path, X, y, choice.lam), choice.path.coef(choice.lam), choice.coef

    (coefs, intercepts), read, shrunk = jax.vmap(study)(X, y)
    np.testing.assert_allclose(read, shrunk, atol=1e-12)
    for lane, support in enumerate(np.asarray(shrunk) != 0):
        expected = np.linalg.lstsq(X[lane][:, support], y[lane])[0]
        np.testing.assert_allclose(coefs[lane][support], expected)
    assert np.count_nonzero(coefs) == np.count_nonzero(shrunk) > 0 == np.abs(intercepts).max()


def test_a_choice_in_a_batch_is_read_below_its_grid_as_a_single_one_is():
    X, y = replicates(2)
    choices = jax.vmap(validated)(X, y)
    inside = jax.vmap(lambda X, y: validated(X, y).path.coef(0.0))(X, y)
    for coef in (choices.path.coef(0.0)[1], choices[1].path.coef(0.0), inside[1]):
        np.testing.assert_allclose(X[1] @ np.asarray(coef), y[1])


def test_curves_of_unequal_length_are_padded_with_nan():
    choices = jax.vmap(chosen_by_bic)(*replicates(4))
    lengths = [len(choices[lane].lambdas) for lane in range(4)]
    assert len(set(lengths)) > 1
    is_padding = np.arange(choices.lambdas.shape[1]) >= np.array(lengths)[:, None]
    for curve in (choices.lambdas, choices.scores):
        np.testing.assert_array_equal(np.isnan(curve), is_padding)


@pytest.mark.parametrize("name", SOME_SLOW)
def test_more_replicates_in_a_group_make_no_more_calls(name):
    X, y = (np.repeat(a, 3, axis=0) for a in replicates(1))
    X = X * np.array([1, -1, 1])[:, None, None]  # the lanes differ, but take the same pivots
    few, many = (len(program_runs(lambda: jax.vmap(RULES[name])(X[:n], y[:n]))) for n in (2, 3))  # noqa: B023
    assert 0 < many <= few


def test_seeds_groups_and_scorers_go_by_lane():
    X, y = replicates(2)
    assert_maps(lambda X, y, seed: validated(X, y, seed=seed, standardize=True), X, y, np.arange(2))
    groups = np.stack([np.arange(16) % 4, np.arange(16) // 4])
    options = {"cv": GroupKFold(2), "scoring": mean_absolute_error}
    assert_maps(lambda X, y, groups: validated(X, y, groups=groups, **options), X, y, groups)


@slow
def test_weights_and_a_noise_level_go_by_lane():
    (X, y), rng = replicates(2), np.random.default_rng(0)
    weights = np.stack([rng.integers(0, 5, 16) * 4.0, rng.uniform(0.5, 2, 16)])

    def weighted(X, y, weights, sigma=None):
        path = psm_jax.dantzig_path(X, y, sample_weight=weights, fit_intercept=True, lambda_min=1.0)
        return bic(path, X, y, sample_weight=weights, sigma=sigma)

    assert_maps(weighted, X, y, weights)
    assert_maps(weighted, X, y, weights, np.array([0.5, 2]))
    assert_maps(lambda X, y, w: validated(X, y, sample_weight=w, fit_intercept=True), X, y, weights)
    assert_maps(lambda X, y, w: debiased(X, y, sample_weight=w, columns=[4, 1]), X, y, weights / 4)


@slow
@pytest.mark.parametrize("model", ["svm", "clime", "lpd"])
def test_other_models_map(model):
    arrays = stacked([data(model, TALL, seed) for seed in range(2)])
    scoring = {"scoring": "accuracy"} if model == "lpd" else {}
    assert_maps(lambda *a: bic(solve(model, *a), *a), *arrays)
    assert_maps(
        lambda *a: cross_validate(function(model), *a, cv=3, num_lambdas=6, **scoring), *arrays
    )


@slow
def test_each_replicate_has_intervals_for_its_own_support_and_adjusts_them():
    (X, y), masks = replicates(3), np.arange(24) < np.array([[1], [3], [2]])
    groups = np.arange(16) // 2
    for infer in (debiased, quantile_intervals):
        results = assert_maps(
            lambda X, y, own, infer=infer: infer(X, y, columns=own, groups=groups), X, y, masks
        )
        for method in ("holm", "bh"):
            inside = jax.vmap(lambda result: result.adjusted_pvalues(method))(results)  # noqa: B023
            np.testing.assert_allclose(inside[1], results[1].adjusted_pvalues(method))
            np.testing.assert_allclose(results.adjusted_pvalues(method), inside)
    np.testing.assert_allclose(jax.vmap(lambda r: r.covariance)(results), results.covariance)
    options = {"method": "bootstrap", "replicates": 5, "columns": [0]}
    assert_maps(
        lambda y, tau: quantile_intervals(X[0], y, tau, **options), y, np.array([0.3, 0.4, 0.6])
    )


@slow
def test_in_float32_a_study_stays_in_float32(float32):
    X, y = (a.astype(np.float32) for a in replicates(2))
    choices = assert_maps(chosen_by_bic, X, y, rtol=1e-4)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(choices)} <= {
        "float32",
        "int32",
        "int8",
        "bool",
    }


@slow
@pytest.mark.parametrize("name", ["debiased", "quantile_intervals"])
def test_on_an_accelerator_intervals_are_the_same(name, monkeypatch):
    X, y = replicates(2)
    expected = alone(RULES[name], X[1], y[1])
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "accelerator")
    assert_same(jax.vmap(RULES[name])(jnp.array(X), jnp.array(y))[1], expected)


@slow
@pytest.mark.parametrize("shape", [WIDE, TALL])
def test_on_an_accelerator_fits_are_scored_where_the_data_are(shape, monkeypatch):
    X, y = replicates(2, shape)
    expected = [alone(rule, X[1], y[1]) for rule in (chosen_by_bic, validated)]
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "accelerator")
    for rule, single in zip((chosen_by_bic, validated), expected, strict=True):
        found = []
        runs = program_runs(lambda: found.append(jax.vmap(rule)(jnp.array(X), jnp.array(y))))  # noqa: B023
        assert "_measured" in [run.function.__name__ for run in runs]
        assert_same(found[0][1], single)
