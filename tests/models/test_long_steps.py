"""`lambda_max` on the penalised paths, and the long steps that go straight there."""

import copy
import pickle

import jax
import numpy as np
import pytest

import psm_jax
from benchmarks import options, reference
from benchmarks.hard_inputs import KINDS
from psm_jax import PathWarning, Status, _notices, estimators, selection
from psm_jax._simplex import routes
from psm_jax._simplex.start import kinks, proposal
from psm_jax._solving import optima
from tests.helpers import TALL, WIDE, assert_optimal, compile_events, data, function, problems

slow = pytest.mark.slow
PENALISED = ("quantile", "lad_lasso", "svm")


@pytest.fixture
def long_steps(monkeypatch):
    """Even small problems take them, and the path is not there to fall back on."""
    monkeypatch.setattr(routes, "SHORT_PATH", 0)
    monkeypatch.setattr(routes, "MIN_NEWTON_WORK", 0)
    monkeypatch.setattr(kinks.Kinks, "__call__", lambda self, task: self.found(task, True))


@pytest.fixture(params=["down the path", "long steps"])
def either_way(request):
    if request.param == "long steps":
        request.getfixturevalue("long_steps")


def pivots(call):
    """With those of any search."""
    with _notices.muted():
        result = call()
        return result, _notices._current.get().count


@pytest.mark.core
@pytest.mark.parametrize("model", PENALISED)
def test_a_path_from_lambda_max_is_the_lower_part_of_the_whole(model, either_way, tmp_path):
    X, y = data(model)
    whole = function(model)(X, y)
    top, end = (whole.knots[[3, 12]] + whole.knots[[4, 13]]) / 2
    path = function(model)(X, y, lambda_max=top, lambda_min=end)
    np.testing.assert_allclose(path.knots, [top, *whole.knots[4:13], end], rtol=1e-9)
    assert path.lambda_max == top and path.lambda_min == end
    assert_optimal(path, problems(model, X, y))
    for beyond in ({"lam": 1.001 * top}, {"l1_norm": 0.0}):
        with pytest.raises(ValueError, match="above the path"):
            path.coef(**beyond)
    budget = np.abs(whole.coef(whole.knots[8])).sum()
    np.testing.assert_allclose(path.coef(l1_norm=budget), whole.coef(l1_norm=budget), atol=1e-9)

    function(model)(X, y, lambda_max=top, lambda_min=top).save(tmp_path / "one.npz")
    for start in (psm_jax.load(tmp_path / "one.npz"), pickle.loads(pickle.dumps(path))):
        np.testing.assert_allclose(start.extended().knots, [top, *whole.knots[4:]], rtol=1e-9)


@pytest.mark.parametrize("kind", [k for k in KINDS if k not in ("rescaled", "mixed_scales")])
@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_one_fit_of_a_hard_design(model, kind, long_steps):
    rng = np.random.default_rng(0)
    for shape in (WIDE, (60, 6)):
        X, y = data(model, shape, kind=kind)
        keywords = {"fit_intercept": True, "penalty_weights": rng.integers(0, 3, shape[1])}
        keywords["sample_weight"] = rng.integers(0, 3, shape[0]) + (np.arange(shape[0]) % 4 == 0)
        for lam in (0.0, 0.3, 2.0, 1e4):
            path = function(model)(X, y, lambda_max=lam, lambda_min=lam, **keywords)
            assert (path.status, path.num_pivots, path.knots) == (Status.COMPLETE, 0, [lam])
            assert_optimal(path, problems(model, X, y, **keywords), [lam])


@slow
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("penalty", ["none", "trend", "dependent"])
def test_signs_and_penalty_matrices(penalty, positive, long_steps):
    X, y = data(shape=TALL)
    D = {
        "none": None,
        "trend": psm_jax.differences(6, 2),
        "dependent": np.vstack([psm_jax.differences(6), np.eye(6)]),
    }[penalty]
    keywords = {"fit_intercept": True, "positive": positive, "penalty_matrix": D}
    (problem,) = problems("quantile", X, y, fit_intercept=True)
    whole = psm_jax.quantile_path(X, y, **keywords)
    for lam in (0.2, 1.5, 1e3):
        program = options.Program.of(problem, lam, np.full(6, positive), D=D)
        for path in (
            whole,
            psm_jax.quantile_path(X, y, lambda_max=lam, lambda_min=lam, **keywords),
        ):
            x = np.append(path.coef(lam), path.intercept(lam))
            assert program.objective(x) == pytest.approx(program.optimum(), rel=1e-9)
            assert program.violation(x) < 1e-12 and max(path.certificate(lam)) < 1e-9


@slow
def test_searches_for_a_start_take_them_and_find_the_same_knots(request):
    X, y = data(shape=(61, 6))
    calls = (
        lambda: psm_jax.quantile_path(X, y, penalty_weights=[0, 0, 0, 0, 1, 1]),
        lambda: psm_jax.quantile_path(X, y, penalty_matrix=psm_jax.differences(6, 3)),
        lambda: psm_jax.quantile_process(X, y, 0.5, True),
    )
    short = list(map(pivots, calls))
    request.getfixturevalue("long_steps")
    for (expected, _), call in zip(short, calls, strict=True):
        np.testing.assert_allclose(call().knots, expected.knots, rtol=1e-9, atol=1e-12)
    assert pivots(calls[0])[1] < short[0][1] - 10


def test_a_small_problem_needs_only_the_programs_of_its_path():
    X, y = data()
    psm_jax.quantile_path(X, y)

    def fitted():
        psm_jax.quantile_path(X, y, lambda_max=1.0, lambda_min=1.0).coef(1.0)
        estimators.QuantileLasso().fit(X, y)

    assert compile_events(fitted) == []


def test_the_host_walks_the_path_if_long_steps_fail(monkeypatch):
    def failing(task, cursor, *_):
        return cursor.with_status(Status.PRECISION_LIMIT)

    monkeypatch.setattr(routes, "SHORT_PATH", 0)
    monkeypatch.setattr(kinks, "optimum", failing)
    X, y = data()
    assert_optimal(psm_jax.quantile_path(X, y, lambda_max=1.0), problems("quantile", X, y))


def test_bad_ranges_and_limits(long_steps):
    X, y = data()
    with pytest.raises(ValueError, match="lambda_max = 1.0 is below lambda_min"):
        psm_jax.quantile_path(X, y, lambda_max=1.0, lambda_min=2.0)
    with pytest.raises(ValueError, match="lambda_max must be non-negative"):
        psm_jax.svm_path(X, y > 0, lambda_max=-1)
    with pytest.warns(PathWarning, match="empty.*MAX_NONZEROS"):
        psm_jax.quantile_path(X, y, lambda_max=0.01, max_nonzeros=3)
    unlimited = psm_jax.quantile_path(X, y, lambda_max=np.inf)
    np.testing.assert_array_equal(unlimited.knots, psm_jax.quantile_path(X, y).knots)


@slow
@pytest.mark.parametrize("schedule", ["auto", "in_step"])
def test_under_jit_vmap_and_grad(schedule, monkeypatch):
    (X, y), lams = data(shape=TALL), np.array([0.5, 2.0, -1.0])
    whole = psm_jax.quantile_path(X, y, 0.25, fit_intercept=True)
    monkeypatch.setenv("PSM_JAX_SCHEDULE", schedule)

    def objective(lam, y):
        span = {"lambda_max": lam, "lambda_min": lam}
        return psm_jax.quantile_path(X, y, 0.25, fit_intercept=True, **span).objective(lam)

    mapped = jax.vmap(jax.value_and_grad(objective, (0, 1)), (0, None))
    for values, (in_lam, in_y) in (mapped(lams, y), jax.jit(mapped)(lams, y)):
        assert np.isnan(values[2])
        np.testing.assert_allclose(values[:2], whole.objective(lams[:2]))
        np.testing.assert_allclose(in_lam[:2], np.abs(whole.coef(lams[:2])).sum(axis=1))
        np.testing.assert_allclose(in_y[:2], whole.dual(lams[:2]), atol=1e-12)


@slow
def test_a_smoothed_fit_on_near_rows_under_the_users_shard_map(long_steps):
    (X, y), spec = data(shape=(2000, 4)), jax.sharding.PartitionSpec("devices")
    mesh, responses = jax.sharding.Mesh(jax.devices()[:2], ("devices",)), np.stack([y, y**2])

    def objective(y):
        return psm_jax.quantile_path(X, y[0], lambda_max=1.0, lambda_min=1.0).objective(1.0)[None]

    found = jax.jit(jax.shard_map(objective, mesh=mesh, in_specs=spec, out_specs=spec))(responses)
    expected = [reference.linear_model("quantile", X, y).optimum(1.0) for y in responses]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@slow
def test_float32_long_steps_lower_for_accelerators(float32):
    def fit(X, y):
        D = psm_jax.differences(6)
        return psm_jax.quantile_path(X, y, lambda_max=1.0, penalty_matrix=D).coef(1.0)

    X, y = (np.stack([a, a]).astype("float32") for a in data(shape=TALL))
    with jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda", "tpu"])(
            X, y
        ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products) and "f64" not in text


@slow
@pytest.mark.parametrize("kind", ["gaussian", "dummies", "bootstrap"])
@pytest.mark.parametrize("model", ["quantile", "svm"])
def test_tall_tied_data_take_few_pivots_from_a_proposed_basis(model, kind, long_steps, monkeypatch):
    X, y = data(model, (20_000, 8), kind=kind)
    seen, proposed = [], proposal.proposed
    monkeypatch.setattr(proposal, "proposed", lambda *a: seen.append(proposed(*a)) or seen[-1])
    span = {"lambda_max": 20.0, "lambda_min": 20.0, "fit_intercept": True}
    path, count = pivots(lambda: function(model)(X, y, **span))
    assert count < 100 and np.any(seen[0][0][:8])
    problem = reference.linear_model(model, X, y, fit_intercept=True)
    x, u = np.append(path.coef(20.0), path.intercept(20.0)), np.asarray(path.dual(20.0))
    bound, _ = problem.bound(x, u * y if model == "svm" else u, 20.0)
    assert problem.objective(x, 20.0) == pytest.approx(bound, rel=1e-10)


@slow
def test_only_a_near_optimum_stands_in_for_the_sample(long_steps, monkeypatch):
    X, y = data(shape=(20_000, 8))
    seen, proposed = [], proposal.proposed
    monkeypatch.setattr(proposal, "proposed", lambda *a: seen.append(a) or proposed(*a))
    span = {"lambda_max": 20.0, "lambda_min": 20.0, "fit_intercept": True}
    for tau in (0.5, 0.505, 0.75):
        psm_jax.quantile_path(X, y, tau, **span)
    median, (_, problem, cursor, _) = proposed(*seen[0])[0], seen[0]
    plan = {"count": routes.near_rows(*problem.operator.shape), "samples": True}
    guesses = [proposal._first_guess(a[1], median, cursor.status, **plan) for a in seen[1:]]
    assert [int(guess.number) for guess in guesses] == [1, 0]


@slow
def test_quantiles_that_start_at_their_neighbours_are_optimal(long_steps):
    (X, y), taus = data(shape=(2000, 4), kind="bootstrap"), [0.5, 0.51, 0.52, 0.9, 0.905, 0.1]
    fits = estimators.QuantileLasso(taus, 0.001).fit(X, y)
    for tau, *fit in zip(taus, fits.coef_, fits.intercept_, strict=True):
        problem = reference.linear_model("quantile", X, y, quantile=tau, fit_intercept=True)
        assert problem.objective(np.append(*fit), 2.0) == pytest.approx(problem.optimum(2.0), 1e-9)


@pytest.mark.parametrize("name", ["QuantileLasso", "SparseSVC"])
def test_an_estimator_solves_its_path_when_it_is_first_used(name, request):
    X, y = data(shape=(61, 6))
    y = y if name == "QuantileLasso" else np.argsort(np.argsort(y)) % 3
    walked = getattr(estimators, name)(standardize=True).fit(X, y)
    request.getfixturevalue("long_steps")
    model = getattr(estimators, name)(standardize=True)
    assert not hasattr(model, "path_")
    model = copy.deepcopy(model.fit(X, y))
    assert "path_" not in vars(model)
    if name == "QuantileLasso":  # the classifier's optimum is not unique
        np.testing.assert_allclose(model.coef_, walked.coef_, atol=1e-10)
    for found, expected in zip(*(np.ravel([m.path_]) for m in (model, walked)), strict=True):
        np.testing.assert_array_equal(found.knots, expected.knots)
    assert model.path_ is model.path_ and "path_" not in vars(model.fit(X[1:], y[1:]))


@slow
@pytest.mark.filterwarnings("ignore:The chosen")
def test_cross_validation_that_steps_along_its_grid_has_the_same_scores(long_steps, monkeypatch):
    X, y = data(shape=(61, 6))
    keywords = {"cv": 3, "num_lambdas": 6, "standardize": True, "quantile": 0.33}
    walked, calls = selection.cross_validate(psm_jax.quantile_path, X, y, **keywords), []
    solved = optima.solve_on_host
    monkeypatch.setattr(routes, "PIVOTS_PER_FIT", 0)
    monkeypatch.setattr(optima, "solve_on_host", lambda *a: calls.append(a) or solved(*a))
    stepped = selection.cross_validate(psm_jax.quantile_path, X, y, **keywords)
    assert len(calls) == 3 and stepped.lam == walked.lam
    np.testing.assert_allclose(stepped.fold_scores, walked.fold_scores)
    top = float(walked.lambdas[2])
    lower = selection.cross_validate(psm_jax.quantile_path, X, y, lambda_max=top, **keywords)
    np.testing.assert_allclose(lower.fold_scores[:, 0], walked.fold_scores[:, 2])
