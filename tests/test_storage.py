import io
import os

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import psm_jax
from psm_jax._inputs import x64

from .helpers import MODELS, ROOT, data, solve
from .test_transforms import arguments, middle, read, run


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
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jax.jit(lambda path: path.coef(1.1))(loaded)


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
    np.savez(file, **{**members, "version": 2})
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
def test_version_1_files_open(name, lam, expected):
    path = psm_jax.load(ROOT / "tests" / "fixtures" / f"{name}_v1.npz")
    np.testing.assert_allclose(read(name, path, lam), expected, atol=1e-12)
