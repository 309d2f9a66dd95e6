"""A float64 path is read in float64, also while x64 is off."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .. import _inputs
from .._xla.arrays import Tree
from .._xla.host import is_traced, on_device
from .._xla.meshes import with_automatic_sharding
from .._xla.precision import device_has_float64, users_dtype, where_it_runs
from .._xla.process import host_settings

Method = TypeVar("Method", bound=Callable[..., object])


def _would_round(dtype: str) -> bool:
    return dtype == "float64" and users_dtype() != np.float64


def exported(tree: Tree, dtype: str) -> Tree:
    """The tree with JAX arrays for leaves, or NumPy's if JAX or the device would round them."""
    is_rounded = _would_round(dtype) or (dtype == "float64" and not device_has_float64())
    return jax.tree.map(np.asarray, tree) if is_rounded and not is_traced(tree) else on_device(tree)


def in_own_precision(method: Method) -> Method:
    """Decorate a function of a path, so that it runs in that path's dtype, where that runs."""

    @functools.wraps(method)
    def wrapped(path: Any, *args: object, **kwargs: object) -> object:
        dtype = getattr(path, "_dtype", "float32")  # the method refuses what is not a path
        with host_settings(), where_it_runs(dtype):
            if not _would_round(dtype):
                return with_automatic_sharding(lambda a, k: method(*a, **k), (path, *args), kwargs)
            if is_traced(path, args, kwargs) or path.lambda_min.dtype != np.float64:
                raise ValueError(
                    "This path is in float64, which JAX rounds to float32 while x64 is off. "
                    'Call jax.config.update("jax_enable_x64", True) first.'
                )
            with _inputs.x64(True):
                return method(path, *args, **kwargs)

    return cast(Method, wrapped)


def for_users(method: Method) -> Method:
    """`in_own_precision`, with the result `exported`."""
    precise = in_own_precision(method)

    @functools.wraps(method)
    def wrapped(path: Any, *args: object, **kwargs: object) -> object:
        return exported(precise(path, *args, **kwargs), path._dtype)

    return cast(Method, wrapped)
