"""JAX's meshes, on two CPU devices. Every result is compared with plain calls on one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import psm_jax
from tests.helpers import arguments, data, middle, read, run

pytestmark = pytest.mark.slow


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("batch",), (AxisType.Explicit,), devices=jax.devices()[:2])


def study(model):
    """A function of one replicate, four replicates, and their results."""
    lanes = [arguments(model, seed) for seed in range(4)]
    results = [run(model, *lane) for lane in lanes]
    lam = max(middle(model, result) for result in results)
    expected = np.stack([read(model, result, lam) for result in results])
    batch = [np.stack(arrays) for arrays in zip(*lanes, strict=True)]
    return lambda *args: read(model, run(model, *args), lam), batch, expected


def split(mesh, batch):
    return jax.device_put(batch, NamedSharding(mesh, P("batch")))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_plain_calls_inside_set_mesh(mesh):
    (X,), (A, y) = data("clime"), data()
    expected = psm_jax.clime_path(X).coef(0.2), psm_jax.dantzig_path(A, y).coef(1.0)
    with jax.set_mesh(mesh):
        close(psm_jax.clime_path(split(mesh, X), mesh=mesh).coef(0.2), expected[0])
        close(psm_jax.dantzig_path(*split(mesh, (A, y))).coef(jnp.ones(())), expected[1])
        traced = jax.jit(lambda X: psm_jax.clime_path(X, mesh=mesh).coef(0.2))
        close(traced(split(mesh, X)), expected[0])


def test_replicates_from_anywhere(mesh):
    one, (X, y), expected = study("dantzig")
    elsewhere = jax.device_put((X, y), jax.devices()[2])
    for place in (None, mesh):
        close(psm_jax.map_replicates(one, *elsewhere, mesh=place), expected)
        with jax.set_mesh(mesh):
            close(psm_jax.map_replicates(one, *split(mesh, (X, y)), mesh=place), expected)
    shared = jax.device_put(X[0], jax.devices()[2])
    close(psm_jax.map_replicates(one, shared, y, in_axes=(None, 0), mesh=mesh)[0], expected[0])


def test_vmap_over_explicit_axes(mesh):
    one, batch, expected = study("dantzig")
    found = jax.jit(jax.vmap(one))(*split(mesh, batch))
    close(found, expected)
    assert found.sharding.spec[0] == "batch"


def test_a_batch_of_paths_on_explicit_axes_inside_set_mesh(mesh):
    X, y = study("dantzig")[1]
    with jax.set_mesh(mesh):
        paths = jax.jit(jax.vmap(psm_jax.dantzig_path))(*split(mesh, (X, y)))
        close(paths.coef(1.0)[3], psm_jax.dantzig_path(X[3], y[3]).coef(1.0))
        close(paths[1].knots, psm_jax.dantzig_path(X[1], y[1]).knots)


def test_rows_that_are_sharded_or_committed_under_jit(mesh):
    X, y = data()

    @jax.jit
    def everything(X, y):
        path = psm_jax.dantzig_path(X, y)
        return path.predict(X, 1.0), path.coef(l1_norm=0.5), path.lambdas[:3]

    path = psm_jax.dantzig_path(X, y)
    expected = path.predict(X, 1.0), path.coef(l1_norm=0.5), path.knots[:3]
    for rows in (split(mesh, (X, y)), jax.device_put((X, y), jax.devices()[2])):
        for pair in zip(everything(*rows), expected, strict=True):
            close(*pair)


def by_device(mesh, one):
    return jax.jit(
        jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    )


def test_the_users_own_shard_map(mesh):
    one, batch, expected = study("dantzig")
    close(by_device(mesh, one)(*split(mesh, batch)), expected)


@pytest.mark.parametrize("model", ["svm", "clime", "diffnet", "lp", "linprog"])
def test_every_family_passes_the_checks_of_both_kinds_of_axis(mesh, model):
    def one(*args):
        return read(model, run(model, *args), 0.5)

    batch = split(mesh, [np.stack([a, a]) for a in arguments(model)])
    with jax.set_mesh(mesh):
        for spread in (by_device(mesh, one), jax.jit(jax.vmap(one))):
            assert spread.lower(*batch).out_info.sharding.spec[0] == "batch"


def test_a_shard_map_with_a_shared_design_and_a_gradient(mesh):
    X, y = study("dantzig")[1]

    def slope(X, y):
        return jax.grad(lambda y: psm_jax.dantzig_path(X, y).coef(l1_norm=0.5)[:8].sum())(y)

    spread = jax.shard_map(
        lambda X, y: slope(X, y[0])[None],
        mesh=mesh,
        in_specs=(P(), P("batch")),
        out_specs=P("batch"),
    )
    close(jax.jit(spread)(X[0], split(mesh, y[:2])), [jax.jit(slope)(X[0], lane) for lane in y[:2]])
