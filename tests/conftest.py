import gc
import os
import shutil
import tempfile

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads spin on the other worker's core
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share a GPU

# Tracebacks in the compiled code serve only a profiler, and add a tenth to a compile.
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import hypothesis
import jax
import pytest

from psm_jax import _programs
from psm_jax._inputs import x64
from psm_jax._programs import CROWDED, _share_of_maps_used
from psm_jax._xla.process import solving_in

# Most of the tests' time is compiling, and without its optimiser XLA needs a third of it.
# Set XLA_FLAGS, even to nothing, to test the code that users get. So does `-m gpu`.
QUICK_COMPILES = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICK_COMPILES += " --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ <= (0, 10, 2):  # later ones abort on this flag
    QUICK_COMPILES += " --xla_cpu_use_fusion_emitters=false"

# Tracing makes millions of objects that live long, and each full collection would walk them all.
gc.set_threshold(100_000, 20, 20)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """One temporary cache, which workers and the tests' own processes inherit. CI lends its own."""
    if config.option.markexpr != "gpu":
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILES)
    if lent := os.environ.get("PSM_JAX_TESTS_CACHE_DIR"):
        os.environ["PSM_JAX_CACHE_DIR"] = lent
    elif not hasattr(config, "workerinput"):
        folder = os.environ["PSM_JAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="psm_jax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def float32():
    """The float32 engine, which users get under `jit`, on a TPU, or by `dtype=`."""
    with solving_in("float32"):
        yield


@pytest.fixture
def x64_off():
    """JAX's own default."""
    with x64(False):
        yield


@pytest.fixture
def unloaded(monkeypatch):
    """No program is in memory, so each is stored again if the cache on disk has dropped it."""
    monkeypatch.setattr(_programs, "_jobs", type(_programs._jobs)())


@pytest.fixture(autouse=True)
def _room_to_compile(request):
    """The programs of the slow tests' own `jit`s are JAX's, so the package does not drop them."""
    if request.node.get_closest_marker("slow") and _share_of_maps_used() > CROWDED:
        jax.clear_caches()
