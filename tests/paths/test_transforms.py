"""jit, vmap, grad, export and several devices."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psm_jax
from psm_jax import PathWarning, Status, datasets
from psm_jax._xla.cores import cores
from tests.helpers import MODELS, arguments, data, middle, read, run

EVERYTHING = (*MODELS, "lp", "linprog")


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("schedule", ["auto", "in_step"])
def test_nested_batches_over_y_and_lambda_min(schedule, monkeypatch):
    monkeypatch.setenv("PSM_JAX_SCHEDULE", schedule)
    X, ys, ends = data()[0], np.stack([data(seed=s)[1] for s in range(2)]), np.array([0.5, 2, -1])
    inner = jax.vmap(lambda y, end: psm_jax.dantzig_path(X, y, lambda_min=end), (None, 0))
    paths = jax.vmap(inner, (0, None))(ys, ends)
    assert paths.status.tolist() == [[Status.COMPLETE, Status.COMPLETE, Status.INVALID_INPUT]] * 2
    assert "4 COMPLETE" in repr(paths)
    coef = paths.coef(np.array([2.0, 3.0]))
    chex.assert_shape(coef, (2, 3, 2, 24))
    with pytest.warns(PathWarning, match="2 lanes give NaN"):
        assert np.isnan(paths.coef(1.0)).any(axis=-1).tolist() == [[False, True, True]] * 2
    monkeypatch.delenv("PSM_JAX_SCHEDULE")
    np.testing.assert_allclose(coef[1, 0, 1], psm_jax.dantzig_path(X, ys[1]).coef(3.0), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("model", EVERYTHING)
def test_float32_lowers_for_accelerators_in_full_precision(model, float32):
    args = [np.stack([a, a]).astype(np.float32) for a in arguments(model)]
    single = lambda *args: read(model, run(model, *args), 0.5)  # noqa: E731
    for f, inputs in ((jax.vmap(single), args), (single, [a[0] for a in args])):
        with jax.numpy_dtype_promotion("strict"):
            jaxpr = str(jax.make_jaxpr(f)(*inputs))
            text = jax.export.export(jax.jit(f), platforms=["cuda", "tpu"])(*inputs).mlir_module()
        assert "f32" in jaxpr and not re.search(r"\b(f64|bf16|f16)\[|callback", jaxpr)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        assert "f64" not in text


@pytest.mark.slow
def test_float64_is_refused_for_a_tpu_and_not_for_a_gpu():
    X, y = data()
    path, status = psm_jax.dantzig_path(X, y), jax.jit(lambda *a: psm_jax.dantzig_path(*a).status)
    reader = jax.jit(lambda lam: path.coef(lam))
    assert jax.export.export(reader, platforms=["cuda"])(1.0).platforms == ("cuda",)
    for function, args in ((status, (X, y)), (reader, (1.0,))):
        with pytest.raises(ValueError, match="A TPU has no float64"):
            jax.export.export(function, platforms=["tpu"])(*args)


def _jaxprs(parameters):
    leaves = (getattr(leaf, "jaxpr", leaf) for leaf in jax.tree.leaves(list(parameters.values())))
    return [leaf for leaf in leaves if hasattr(leaf, "eqns")]


@pytest.mark.slow
def test_a_batch_in_step_inverts_only_under_a_branch(monkeypatch):
    """A batched `cond` would become a select, which computes both sides in every round."""
    monkeypatch.setenv("PSM_JAX_SCHEDULE", "in_step")

    def contexts(jaxpr, outer=()):
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name == "lu":
                yield outer
            is_own = name != "cond" or equation.params.get("branches_platforms") is None
            for inner in _jaxprs(equation.params):
                yield from contexts(inner, outer + (name,) * is_own)

    batch = [np.stack([a, a]) for a in data()]
    jaxpr = jax.make_jaxpr(jax.vmap(lambda *a: psm_jax.dantzig_path(*a).status))(*batch)
    found = list(contexts(jaxpr.jaxpr))
    assert found and all("cond" in outer[outer.index("while") :] for outer in found)


@pytest.mark.slow
@pytest.mark.core
def test_a_cpu_program_never_batches_lapack():
    """Two batched calls at once hang on two cores."""

    def replicate(key):
        X, _ = datasets.precision_graph(key, 30, 6)
        Y = datasets.differential_network(key, 30, 6)[0]
        path = psm_jax.dantzig_path(X, Y[:, 0])
        return path.coef(jnp.ones(3))

    text = jax.jit(jax.vmap(replicate)).lower(jax.random.split(jax.random.key(0))).as_text()
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf64>", text)
    assert shapes and {shape.count("x") for shape in shapes} == {1}


def test_float32_programs_hold_no_float64_even_in_a_gradient(float32):
    X, y = (a.astype(np.float32) for a in data())
    jaxpr = str(jax.make_jaxpr(jax.grad(lambda X: psm_jax.dantzig_path(X, y).objective(1.0)))(X))
    assert "f64" not in jaxpr and "precision=None" not in jaxpr and "HIGHEST" in jaxpr


@pytest.mark.slow
@pytest.mark.parametrize("model", EVERYTHING)
def test_derivatives_match_finite_differences(model):
    rng, args = np.random.default_rng(0), arguments(model)
    labels = args[1:] if model in ("svm", "lpd") else ()
    point = {
        "args": args[: len(args) - len(labels)],
        "keywords": {},
        "lam": middle(model, run(model, *args)),
    }
    if model in MODELS[:6]:
        point["keywords"] = {
            "penalty_weights": rng.uniform(0.9, 1.1, 24),
            "sample_weight": rng.uniform(0.9, 1.1, 16),
        }
    static = {"fit_intercept": True} if model in MODELS[:5] else {}

    def outputs(point):
        result = run(model, *point["args"], *labels, **point["keywords"], **static)
        values = read(model, result, point["lam"]).ravel()
        objective = result.fun if model == "linprog" else result.objective(point["lam"])
        intercept = result.intercept(point["lam"]) if model in MODELS[:6] else 0.0
        return jnp.stack([values @ np.cos(np.arange(len(values))), objective, intercept])

    direction = jax.tree.map(lambda leaf: rng.standard_normal(np.shape(leaf)), point)
    moved = lambda t: jax.tree.map(lambda a, b: a + t * b, point, direction)  # noqa: E731
    expected = (outputs(moved(1e-7)) - outputs(moved(-1e-7))) / 2e-7
    assert np.all(np.abs(expected[:2]) > 1e-4)

    def both(t):
        linear = jax.linearize(lambda t: outputs(moved(t)), t)[1]  # so the path is solved once
        return jax.jacfwd(linear)(t), jax.jacrev(linear)(t)

    for derivative in jax.jit(both)(0.0):
        np.testing.assert_allclose(derivative, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.core
def test_gradients_compose_with_vmap_and_use_the_upper_segment_at_a_knot():
    X, y = data()
    path = psm_jax.dantzig_path(X, y)
    above, knot = path.knots[2:4]
    slope = (path.objective(above) - path.objective(knot)) / (above - knot)
    assert jax.grad(path.objective)(knot) == pytest.approx(float(slope))
    gradient = jax.grad(lambda y: psm_jax.dantzig_path(X, y).objective(3.0))
    gradients = jax.jit(jax.vmap(gradient))(np.stack([y, 2 * y]))
    np.testing.assert_allclose(gradients[0], X @ path.dual(3.0), atol=1e-12)


@pytest.fixture
def mesh():
    return jax.sharding.Mesh(np.array(jax.devices("cpu")), ("devices",))


@pytest.mark.slow
@pytest.mark.core
def test_replicates_over_devices_in_groups(mesh, capsys):
    X, ys = data()[0], np.stack([data(seed=s)[1] for s in range(7)])
    paths = psm_jax.map_replicates(
        psm_jax.dantzig_path, X, ys, in_axes=(None, 0), mesh=mesh, progress=True
    )
    assert mesh.size == 3 and "7/7" in capsys.readouterr().err
    expected = [psm_jax.dantzig_path(X, y).coef(1.0) for y in ys]
    np.testing.assert_allclose(paths.coef(1.0), expected, atol=1e-12)


@pytest.mark.slow
def test_a_batch_that_is_spread_over_devices_is_read_there(mesh):
    X, ys = data()[0], np.stack([data(seed=s)[1] for s in range(3)])
    singles = [psm_jax.dantzig_path(X, y) for y in ys]
    paths = jax.tree.map(lambda *leaves: np.stack(leaves), *singles)
    paths = jax.device_put(paths, jax.NamedSharding(mesh, jax.P("devices")))
    np.testing.assert_allclose(paths.coef(1.0), [path.coef(1.0) for path in singles], atol=1e-12)
    np.testing.assert_array_equal(paths[2].knots, singles[2].knots)


def test_replicates_respect_the_memory_limit(monkeypatch):
    def counted(key):
        return jax.random.normal(key, (1000,))

    sizes, group = set(), psm_jax._replicates._group
    keys = jax.random.split(jax.random.key(0), 50)
    monkeypatch.setattr(
        psm_jax._replicates, "_group", lambda *a, **k: sizes.add(k["size"]) or group(*a, **k)
    )
    result = psm_jax.map_replicates(counted, keys, memory_limit=100_000)
    (size,) = sizes
    assert 8000 * size <= max(100_000 / cores(), 8000)
    np.testing.assert_allclose(result, jax.vmap(counted)(keys))
    with pytest.raises(ValueError, match="Raise memory_limit"):
        psm_jax.map_replicates(counted, keys, memory_limit=100)


@pytest.mark.slow
def test_clime_spreads_its_columns(mesh):
    X = data("clime")[0][:, :5]
    path = psm_jax.clime_path(X, mesh=mesh)
    np.testing.assert_allclose(path.coef(0.0), np.linalg.inv(np.cov(X.T, bias=True)))


@pytest.mark.slow
def test_a_method_of_a_path_can_be_jitted():
    first, second = (psm_jax.dantzig_path(*data(seed=seed)) for seed in (0, 1))
    for path in (first, second, first):
        np.testing.assert_allclose(jax.jit(path.coef)(2.0), path.coef(2.0), atol=1e-12)
