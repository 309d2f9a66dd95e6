"""A study that is stopped, and goes on."""

import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psm_jax
from psm_jax import map_replicates
from psm_jax._checkpoints import Checkpoint
from psm_jax._xla.cores import map_on_cores, map_on_devices
from tests.helpers import ROOT, TALL, data, replicates, run_python

KEYS = jax.random.key_data(jax.random.split(jax.random.key(0), 50))


def drawn(key, scale=2.0, function=jnp.sin):
    values = scale * function(jax.random.normal(key, (3,)))
    return {"values": values, "signs": values > 0, "short": values.astype(jnp.bfloat16)}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == theirs.dtype and ours.tobytes() == theirs.tobytes()


@pytest.fixture
def solved(monkeypatch):
    """The first replicate of each group that is solved."""
    starts, save = [], Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", lambda *a: starts.append(a[1]) or save(*a))
    return starts


def test_only_what_is_missing_or_damaged_is_solved_again(tmp_path, solved, monkeypatch):
    expected = map_replicates(drawn, KEYS, checkpoint=tmp_path / "new")
    files = sorted((tmp_path / "new").iterdir())
    assert len(files) == len(solved) > 10
    files[0].write_bytes(files[0].read_bytes()[:200])
    whole = files[1].read_bytes()
    files[1].write_bytes(whole.replace(expected["values"][4].tobytes(), bytes(24)))
    files[2].write_bytes(files[5].read_bytes())
    files[-1].unlink()
    solved.clear()
    monkeypatch.setattr(psm_jax._replicates, "cores", lambda: 50)  # it would choose smaller groups
    assert_same(map_replicates(drawn, KEYS, checkpoint=tmp_path / "new"), expected)
    assert sorted(solved) == [0, 3, 6, 48]


def test_another_study_is_refused_and_nothing_is_lost(tmp_path):
    map_replicates(drawn, KEYS, checkpoint=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for function, keys in (
        (drawn, KEYS[::-1]),
        (drawn, KEYS[:49]),
        (lambda key: drawn(key, 3.0), KEYS),
        (lambda key: drawn(key, function=jnp.cos), KEYS),
    ):
        with pytest.raises(ValueError, match="another study"):
            map_replicates(function, keys, checkpoint=tmp_path)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def study(X=data(shape=TALL)[0], lam=0.5, seed=0, rule="min", intercept=False, robust=None):  # noqa: B008
    def replicate(y):
        options = {"lambda_min": lam, "fit_intercept": intercept, "seed": seed, "rule": rule}
        choice = psm_jax.selection.cross_validate(psm_jax.dantzig_path, X, y, cv=2, **options)
        return choice, psm_jax.inference.debiased(X, y, robust=robust)

    return replicate


@pytest.mark.slow
def test_choices_and_paths_are_kept_and_each_keyword_counts(tmp_path, solved, float32):
    X, y = replicates(3, TALL)
    expected = map_replicates(study(), y, checkpoint=tmp_path)
    solved.clear()
    found = map_replicates(study(), y, checkpoint=tmp_path)
    assert_same(found, expected)
    np.testing.assert_array_equal(found[0].path.coef(1.0), expected[0].path.coef(1.0))
    assert not solved
    changes = {"X": X[1], "lam": 0.6, "seed": 1, "rule": "1se", "intercept": True, "robust": False}
    for name, value in changes.items():
        with pytest.raises(ValueError, match="another study"):
            map_replicates(study(**{name: value}), y, checkpoint=tmp_path)


STUDY = """
import time, jax, psm_jax
def replicate(key):
    time.sleep(0.1)
    return psm_jax.datasets.figure1(key, n=30, d=40).y
keys = jax.random.split(jax.random.key(0), 640)
print(hash(psm_jax.map_replicates(replicate, keys, checkpoint={!r}).sum(dtype=float)))
"""


@pytest.mark.slow
@pytest.mark.parametrize("cause", [signal.SIGKILL, signal.SIGINT])
def test_a_process_that_is_stopped_is_resumed_by_another(tmp_path, cause):
    command = [sys.executable, "-c", code := STUDY.format(str(folder := tmp_path / "stopped"))]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not [*folder.glob("group-*")]:
            time.sleep(0.01)
        process.send_signal(cause)
    kept = {file: file.stat().st_mtime_ns for file in folder.glob("group-*")}
    assert 0 < len(kept) < 20
    assert run_python(code) == run_python(STUDY.format(str(tmp_path / "whole")))
    assert kept == {file: file.stat().st_mtime_ns for file in kept}


def test_an_interruption_reaches_the_work_of_other_threads():
    begun, steps = threading.Event(), []

    def work(_):
        if threading.current_thread() is threading.main_thread():
            begun.wait()
            raise KeyboardInterrupt
        begun.set()
        map_on_cores(lambda step: steps.append(step) or time.sleep(0.01), range(3000))

    with pytest.raises(KeyboardInterrupt):
        map_on_devices(work, range(2), jax.devices()[:1] * 2)
    assert len(steps) < 3000
