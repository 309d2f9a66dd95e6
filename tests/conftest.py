import os

os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import pytest

from psm_jax._inputs import x64
from psm_jax._xla.maps import make_room

# Nearly all of the tests' time is compiling, and without its optimiser XLA needs a third of it.
# Set XLA_FLAGS, even to nothing, to test the code that users get.
QUICK_COMPILES = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ <= (0, 10, 2):  # later ones abort on this flag
    QUICK_COMPILES += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILES)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def float32():
    with x64(False):
        yield


@pytest.fixture(autouse=True)
def _room_to_compile(request):
    """Only plain calls make room for themselves, and slow tests also compile traced programs."""
    if request.node.get_closest_marker("slow"):
        make_room(request.node.nodeid)
