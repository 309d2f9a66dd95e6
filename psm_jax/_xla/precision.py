"""JAX's dtype."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.experimental
import numpy as np


def working_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def x64(enabled: bool) -> AbstractContextManager[Any]:
    """JAX's switch as a context. It is only safe around code that takes and returns NumPy."""
    if jax.config.jax_enable_x64 == enabled:  # type: ignore[attr-defined]
        return nullcontext()
    switch: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return switch.enable_x64(enabled)


def device_has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")
