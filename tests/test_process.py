"""What needs a process of its own."""

import functools
import pickle
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import psm_jax
from psm_jax import estimators
from tests.helpers import ROOT, TALL, data, run_python


@pytest.mark.slow
def test_main_job_needs_only_the_core_and_import_changes_nothing():
    output = run_python("""
        import runpy, sys, jax
        settings = dict(jax.config.values)
        import psm_jax
        assert dict(jax.config.values) == settings
        assert not {"pandas", "scipy", "sklearn", "matplotlib", "tqdm"} & set(sys.modules)
        runpy.run_module("psm_jax", run_name="__main__")
        assert not {"pandas", "scipy.sparse", "sklearn", "matplotlib"} & set(sys.modules)
    """)
    for heading in (
        "Device",
        "Knots",
        "Support found",
        "True support",
        "Certificate",
        "Compile time",
    ):
        assert heading in output


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limit on data memory")
def test_refusals_come_before_any_large_allocation():
    run_python("""
        import resource, numpy as np, pytest, scipy.sparse, psm_jax
        resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**29, 3 * 2**29))
        wide = np.random.default_rng(0).standard_normal((3, 100_000))
        X, eye, ones = wide[:, :500], scipy.sparse.eye(20_000), np.ones(20_000)
        for advice, call in {
            "less data": lambda: psm_jax.dantzig_path(scipy.sparse.eye(10**6), np.ones(10**6)),
            "fewer columns": lambda: psm_jax.clime_path(wide),
            "fewer columns.": lambda: psm_jax.diffnet_path(wide, wide),
            "max_nonzeros": lambda: psm_jax.diffnet_path(X, X, max_nonzeros=10**5),
            "max_pivots": lambda: psm_jax.clime_path(X, max_pivots=10**7),
            "sparse solver": lambda: psm_jax.linprog(ones, eye, ones),
        }.items():
            with pytest.raises(ValueError, match="Too large.*" + advice):
                call()
    """)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_long_call():
    code = """
import signal, jax, numpy as np, psm_jax
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
X = np.random.default_rng(0).standard_normal((1000, 20_000))
psm_jax.dantzig_path(X, X[:, 0], lambda_min=1e9)
print("compiled", flush=True)
psm_jax.dantzig_path(X, X.sum(axis=1))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            # Left alone it would take minutes.
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address = "127.0.0.1:7654"
jax.distributed.initialize(address, 2, int(sys.argv[1]),
    coordinator_bind_address=address, cluster_detection_method="deactivate")
import psm_jax
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
assert mesh.size == 2 and jax.local_device_count() == 1
rng = np.random.default_rng(0)
X, ys = rng.standard_normal((30, 5)), rng.standard_normal((5, 30))
fit = lambda X, y: psm_jax.dantzig_path(X, y).coef(0.0)
coef = psm_jax.map_replicates(fit, X, ys, in_axes=(None, 0), mesh=mesh)
np.testing.assert_allclose(coef, np.linalg.lstsq(X, ys.T)[0].T)
resumed = psm_jax.map_replicates(fit, X, ys, in_axes=(None, 0), mesh=mesh, checkpoint=sys.argv[2])
np.testing.assert_allclose(resumed, coef)
precision = psm_jax.clime_path(X, mesh=mesh).coef(0.0)
np.testing.assert_allclose(precision, np.linalg.inv(np.cov(X.T, bias=True)))
print("agrees")
"""


@pytest.mark.slow
def test_two_processes(tmp_path):
    """In a network namespace that has only loopback. They go on with one process's study."""
    isolate = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolate, "ip link set lo up"], capture_output=True).returncode
    ):
        pytest.skip("needs unshare and ip, to make a network namespace")
    rng = np.random.default_rng(0)
    X, ys = rng.standard_normal((30, 5)), rng.standard_normal((5, 30))
    alone = functools.partial(psm_jax.map_replicates, in_axes=(None, 0), checkpoint=tmp_path)
    expected = alone(fit := lambda X, y: psm_jax.dantzig_path(X, y).coef(0.0), X, ys)
    *kept, first, second = sorted(tmp_path.iterdir())
    times = [file.stat().st_mtime_ns for file in kept]
    for file in (first, second):
        file.unlink()
    one = 'timeout 200 "$0" -c "$1" {} "$2"'
    script = f"ip link set lo up; {one.format(0)} & {one.format(1)}; wait"
    result = subprocess.run(
        [*isolate, script, sys.executable, WORKER, tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert result.stdout.count("agrees") == 2, result.stderr
    assert first.exists() and second.exists() and times == [f.stat().st_mtime_ns for f in kept]
    np.testing.assert_array_equal(alone(fit, X, ys), expected)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize(
    "first", ["import psm_jax; psm_jax.dantzig_path([[1]], [1])", "jax.devices()"]
)
def test_a_forked_child_raises_and_does_not_hang(first):
    output = run_python(f"""
        import multiprocessing, jax
        {first}
        def fit(_):
            import psm_jax
            psm_jax.dantzig_path([[1]], [1])
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                pool.map_async(fit, [0]).get(100)
            except RuntimeError as error:
                print(error)
    """)
    assert all(word in output for word in ("spawn", "joblib", "vmap"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_child_that_was_forked_before_jax_started_works():
    output = run_python("""
        import multiprocessing, psm_jax
        def fit(y):
            return psm_jax.dantzig_path([[1]], [y]).coef(0.0).item()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map_async(fit, [2]).get(100))
    """)
    assert output == "[2.0]\n"


@pytest.mark.slow
@pytest.mark.core
def test_a_thread_may_outlive_the_main_one():
    output = run_python("""
        import threading, numpy as np, psm_jax
        def late():
            threading.main_thread().join()
            path = psm_jax.dantzig_path([[1]], [100], progress=True)
            print(path.coef(np.arange(100)).sum())
        threading.Thread(target=late).start()
    """)
    assert output == "5050.0\n"


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.filterwarnings("ignore:The chosen")
@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.transfer_guard("disallow")])
def test_calls_work_under_jaxs_settings_for_debugging(setting):
    X, y = data(shape=TALL)
    ys = jax.device_put(np.stack([y, y]))
    with setting():
        path = psm_jax.dantzig_path(X, y, lambda_min=1.0).extended()
        paths = jax.vmap(lambda y: psm_jax.dantzig_path(X, y))(ys)
        found = [path.coef(0.0), paths[1].coef(0.0), np.asarray(paths.coef(0.0))[0]]
        found.append(pickle.loads(pickle.dumps(path)).coef(l1_norm=1e9))
        found.append(estimators.DantzigSelector(0.0, fit_intercept=False).fit(X, y).coef_)
        assert "COMPLETE" in repr(path) and psm_jax.selection.bic(path, X, y).lam in path.knots
        assert psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2).lam > 0
        assert psm_jax.linprog([-1, -2], [[1, 1]], [4]).x.tolist() == [0, 4]
    np.testing.assert_allclose(found, [np.linalg.lstsq(X, y)[0]] * 5)


@pytest.mark.slow
@pytest.mark.core
def test_a_call_may_follow_one_at_compile_time_in_the_same_jit():
    X, y = data(shape=TALL)

    @jax.jit
    def both(scale):
        with jax.ensure_compile_time_eval():
            first = psm_jax.dantzig_path(X, y).coef(0.0)
        return first, psm_jax.dantzig_path(X, y).coef(0.0) * scale

    np.testing.assert_allclose(both(1.0), [np.linalg.lstsq(X, y)[0]] * 2)
