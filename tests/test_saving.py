import datetime
import io
import json
import os
import pickle
import re

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import psm_jax
from psm_jax import estimators
from psm_jax._inputs import x64
from tests.helpers import MODELS, TALL, arguments, data, middle, read, run, solve


@pytest.mark.parametrize("model", [*MODELS, "lp"])
def test_round_trip(model, tmp_path):
    path = run(model, *arguments(model))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), path)
    for original in (path, batch):
        original.save(tmp_path / "path")
        loaded = psm_jax.load(tmp_path / "path")
        assert jax.tree.structure(loaded) == jax.tree.structure(original)
        chex.assert_trees_all_equal(loaded, original)
    assert os.listdir(tmp_path) == ["path"]
    lam = middle(model, path)
    np.testing.assert_array_equal(read(model, loaded[1], lam), read(model, path, lam))


def test_names_and_labels_survive():
    X, y = data("svm")
    frame, labels = pd.DataFrame(X).add_prefix("gène "), np.where(y > 0, "yes", "no")
    path, stream = solve("svm", frame, labels), io.BytesIO()
    path.save(stream)
    stream.seek(0)
    loaded = psm_jax.load(stream)
    assert loaded.feature_names == tuple(frame.columns)
    np.testing.assert_array_equal(loaded.predict(frame, 0.1), labels)


@pytest.mark.core
def test_float64_is_never_rounded(tmp_path):
    path = psm_jax.dantzig_path(*data())
    expected = np.asarray(path.coef(1.1))
    path.save(tmp_path / "path.npz")
    with x64(False):
        loaded = psm_jax.load(tmp_path / "path.npz")
        np.testing.assert_array_equal(loaded.coef(1.1), expected, strict=True)
        traced = jax.jit(lambda path: path.coef(1.1))(loaded)
        np.testing.assert_allclose(traced, expected, rtol=1e-6)


def test_damaged_and_newer_files(tmp_path):
    file = tmp_path / "path.npz"
    psm_jax.dantzig_path(*data()).save(file)
    whole = file.read_bytes()
    with np.load(file) as members:
        members = dict(members)
    place = whole.index(max(members.values(), key=np.size).tobytes()) + 100
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in (b"", b"text", whole[: len(whole) // 2], flipped):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            psm_jax.load(file)
    np.savez(file, **{**members, "version": 3})
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        psm_jax.load(file)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    file = tmp_path / "path.npz"
    file.write_bytes(b"old")

    def disk_full(stream, **members):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space.*path.npz"):
        psm_jax.dantzig_path(*data()).save(file)
    assert file.read_bytes() == b"old" and os.listdir(tmp_path) == ["path.npz"]


def test_a_flipped_bit_is_refused_or_harmless():
    path, stream = (
        psm_jax.dantzig_path([[2, 0], [0, 1]], [1, -2], sample_weight=[1, 3]),
        io.BytesIO(),
    )
    path.save(stream)
    whole, refused = stream.getvalue(), 0
    for place in range(0, len(whole), 5):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << place % 8
        try:
            loaded = psm_jax.load(io.BytesIO(flipped))
        except ValueError:
            refused += 1
        else:  # a date in the archive's directory, say
            assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(path)))
    assert refused > len(whole) / 10


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes")
def test_saving_over_a_file_keeps_its_mode(tmp_path):
    file = tmp_path / "path.npz"
    file.touch(0o600)
    psm_jax.dantzig_path(*data()).save(file)
    assert file.stat().st_mode & 0o777 == 0o600


def test_a_file_holds_the_users_own_data_and_no_padding():
    (X, y), stream = data(), io.BytesIO()
    path = psm_jax.dantzig_path(X, y, fit_intercept=True)
    path.save(stream)
    stream.seek(0)
    with np.load(stream) as file:
        assert (file["model"], file["data"].tolist()) == ("dantzig", ["X", "y"])
        assert json.loads(str(file["keywords"]))["fit_intercept"] is True
        np.testing.assert_array_equal(file["X"], X)
        assert file["start"].shape == (48,) and file["variables"].shape == (path.num_pivots, 2)
        assert set(path.knots[:-1]) <= set(file["knots"])


class Public(pickle.Unpickler):
    def find_class(self, module, name):
        assert not re.match(r"psm_jax.*\._", module), module
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_pickles_name_nothing_private():
    X, y = data(shape=TALL)
    model = estimators.DantzigSelector("bic").fit(X, y)
    restored, choice = Public(io.BytesIO(pickle.dumps((model, model.choice_)))).load()
    np.testing.assert_array_equal(restored.coef_, model.coef_)
    np.testing.assert_array_equal(choice.path.coef(1.0), model.path_.coef(1.0))


def test_labels_that_no_file_can_hold_are_still_pickled():
    X, y = data("svm")
    days = np.array([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)])[(y > 0).astype(int)]
    path = psm_jax.svm_path(X, days)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(path)).predict(X, 0.1), days)
    with pytest.raises(TypeError, match="labels must be"):
        path.save(io.BytesIO())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    path, pipe = psm_jax.dantzig_path(*data()), tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)  # the file fits in the pipe's buffer
    path.save(pipe)
    with open(reader, "rb") as stream:
        np.testing.assert_array_equal(psm_jax.load(io.BytesIO(stream.read())).knots, path.knots)
    assert pipe.is_fifo()


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes")
def test_a_file_is_replaced_and_stays_private_where_chmod_is_refused(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (file := tmp_path / "path.npz").touch(0o600)
    monkeypatch.setattr(os, "chmod", refuse)
    psm_jax.dantzig_path(*data()).save(file)
    assert psm_jax.load(file).model == "dantzig" and file.stat().st_mode & 0o777 == 0o600
