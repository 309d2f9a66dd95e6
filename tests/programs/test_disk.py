"""The cache on disk, with a program that compiles quickly."""

import os
import shutil
import stat
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from psm_jax import _programs
from psm_jax._programs import Program, disk
from tests.helpers import ROOT, compile_events, run_python

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX owners and modes")


def _times(x, *, factor):
    return factor * x


_times.__module__ = "psm_jax"  # only the package's own code is kept on disk
times = Program(_times)


@pytest.fixture
def folder(tmp_path, monkeypatch, unloaded):
    monkeypatch.setenv("PSM_JAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def compiles(factor=2, function=times, dtype=float):
    """Whether a new process would. Either way, the answer must be right."""
    _programs._jobs.clear()

    def call():
        assert function(np.ones(3, dtype), factor=factor).tolist() == [factor] * 3

    return bool(compile_events(call))


@pytest.mark.core
def test_a_program_is_compiled_once_and_kept_privately(folder):
    assert compiles() and not compiles()
    (file,) = folder.iterdir()
    if sys.platform != "win32":
        assert [stat.S_IMODE(p.stat().st_mode) for p in (folder, file)] == [0o700, 0o600]


def test_all_that_a_program_depends_on_is_in_its_name(folder, monkeypatch):
    assert compiles() and compiles(factor=3) and compiles(dtype=np.float32)
    for target, name, value in (
        (disk, "_SOURCE", "edited"),
        (disk.jaxlib, "__version__", "0.0"),
        (disk, "_hardware", lambda device: "another processor"),
        (disk, "_flags", lambda: "other options"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(target, name, value)
            assert compiles(), name
    with jax.default_device(jax.devices()[-1]):
        assert compiles() and not compiles()
        assert times(np.ones(3), factor=2).devices() == {jax.devices()[-1]}
    assert not compiles()


def test_code_from_outside_the_package_is_not_kept(folder):
    outside = Program(lambda x, *, factor: factor * x)
    assert compiles(function=outside) and not folder.exists()


def test_damaged_and_misplaced_files_cost_a_compile(folder):
    compiles(factor=3)
    (other,) = folder.iterdir()
    compiles()
    (file,) = set(folder.iterdir()) - {other}
    whole = file.read_bytes()
    flipped = whole[:-300] + bytes([whole[-300] ^ 1]) + whole[-299:]
    for content in (b"", whole[: len(whole) // 2], flipped, other.read_bytes()):
        file.write_bytes(content)
        assert compiles() and not compiles()


@posix
def test_what_another_user_could_have_written_is_never_loaded(folder, monkeypatch):
    compiles()
    (file,) = folder.iterdir()
    file.chmod(0o666)
    assert compiles() and not compiles()
    folder.chmod(0o777)
    assert compiles() and compiles()
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert compiles()


def test_a_cache_that_is_off_or_cannot_be_written_costs_a_compile(folder, monkeypatch):
    folder.parent.write_text("a file is in the way")
    assert compiles() and compiles()
    monkeypatch.setenv("PSM_JAX_CACHE_DIR", "")
    assert disk.folder() is None and compiles() and compiles()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's convention")
def test_by_default_it_is_in_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("PSM_JAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder() == tmp_path / "psm_jax" / "programs"


def test_the_least_recently_used_go_when_it_is_full(folder, monkeypatch):
    compiles(factor=2), compiles(factor=3)
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setattr(disk, "MAX_BYTES", 2.5 * file.stat().st_size)
    (folder / "notes.txt").write_text("not ours")
    assert not compiles(factor=2) and compiles(factor=4)
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()
    assert not compiles(factor=2) and compiles(factor=3)


def test_writers_and_readers_at_once_see_only_whole_files(folder):
    compiles()
    ((key, job),) = _programs._jobs.items()

    def write_and_read(_):
        disk.store(key, job.wait())
        return disk.load(key) is not None

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, range(16)))
    assert len(list(folder.iterdir())) == 1


@pytest.mark.core
@pytest.mark.slow
def test_a_program_that_came_from_jaxs_own_cache_is_kept_sound(tmp_path):
    for ours in ("first", "second", "second"):
        output = run_python(f"""
            import os, jax, psm_jax
            os.environ["PSM_JAX_CACHE_DIR"] = {str(tmp_path)!r} + "/{ours}"
            jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "jax")!r})
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            print(psm_jax.dantzig_path([[2, 0], [0, 1]], [1, -2]).coef(0.5).tolist())
        """)
        assert output == "[0.375, -1.5]\n"


def failing_with(message):
    """In place of `disk.load`: it gives programs that raise when they are run."""
    load = disk.load

    class Failing:
        def __init__(self, signature):
            self.out_info = load(signature).out_info

        def __call__(self, *args):
            raise jax.errors.JaxRuntimeError(message)

    return Failing


def test_a_stored_program_that_fails_to_run_is_compiled_again(folder, monkeypatch):
    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(disk, "load", failing_with("NOT_FOUND: Function not found"))
        assert compiles() and times(np.ones(3), factor=2).tolist() == [2, 2, 2]
    assert not compiles()


def test_running_out_of_memory_keeps_a_stored_program(folder, monkeypatch):
    compiles()
    with monkeypatch.context() as patch, pytest.raises(jax.errors.JaxRuntimeError):
        patch.setattr(disk, "load", failing_with("RESOURCE_EXHAUSTED: Out of memory"))
        compiles()
    assert not compiles()


def test_without_owners_only_the_users_own_cache_folder_is_used(folder, monkeypatch):
    monkeypatch.setattr(disk, "_has_owners", lambda: False)
    for own, is_used in ((folder.parents[1] / "home", False), (folder.parents[1], True)):
        monkeypatch.setattr(
            disk.platformdirs, "user_cache_dir", lambda *a, own=own, **k: own / "us"
        )
        assert compiles() and compiles() != is_used


SMALL_PROGRAM = """
import os, jax, numpy as np
from psm_jax._programs import Program, compiles
def doubled(x): return 2 * x
doubled.__module__ = "psm_jax"
def call(): assert Program(doubled)(np.ones(2, "float32")).tolist() == [2, 2]
"""


def in_new_process(code, cache, **variables):
    environment = os.environ | {"PSM_JAX_CACHE_DIR": str(cache)} | variables
    return run_python(SMALL_PROGRAM + textwrap.dedent(code), env=environment)


@pytest.mark.slow
def test_only_the_flags_that_xla_has_read_name_a_program(tmp_path):
    flag = "--xla_backend_optimization_level=1"
    late = f"jax.devices(); os.environ['XLA_FLAGS'] = {flag!r}; call(); print(compiles())"
    assert in_new_process(late, tmp_path) == "1\n"
    assert in_new_process("call(); print(compiles())", tmp_path) == "0\n"
    assert in_new_process("call(); print(compiles())", tmp_path, XLA_FLAGS=flag) == "1\n"


@pytest.mark.slow
def test_a_program_is_stored_only_under_the_source_that_made_it(tmp_path):
    shutil.copytree(ROOT / "psm_jax", tmp_path / "psm_jax")
    code = f"""
        import importlib, pathlib, sys
        sys.path.insert(0, {str(tmp_path)!r})
        import psm_jax
        file = pathlib.Path({str(tmp_path)!r}, "psm_jax", "_limits.py")
        source = file.read_text()
        file.write_text(source + "EDITED = True")
        assert importlib.reload(psm_jax._limits).EDITED
        file.write_text(source)
    """
    environment = os.environ | {"PSM_JAX_CACHE_DIR": str(tmp_path / "cache")}
    run_python(textwrap.dedent(code) + SMALL_PROGRAM + "call()", env=environment)
    assert not list(tmp_path.glob("cache/programs/*"))


@pytest.mark.slow
@pytest.mark.core
def test_jaxs_cache_is_defeated_only_for_a_program_that_we_store(tmp_path):
    using = f"""
        jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "jax")!r})
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.jit(lambda x: x + 1)(1)
    """
    (refused := tmp_path / "file").touch()
    entries = []
    for _ in range(2):
        in_new_process(using + "    call()", refused)
        entries.append(sorted((tmp_path / "jax").glob("*doubled*cache")))
    assert entries[0] == entries[1] != []
    unset = using + '    jax.config.update("jax_compilation_cache_dir", None); call()'
    in_new_process(unset, tmp_path / "ours")
    assert in_new_process("call(); print(compiles())", tmp_path / "ours") == "0\n"
