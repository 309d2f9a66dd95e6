"""A float64 path is read in float64, also while x64 is off."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .. import _inputs
from .._xla.arrays import Tree
from .._xla.host import is_traced, on_device
from .._xla.meshes import automatic
from .._xla.precision import users_dtype

Method = TypeVar("Method", bound=Callable[..., Any])


def _would_round(dtype: str) -> bool:
    return dtype == "float64" and users_dtype() != np.float64


def exported(tree: Tree, dtype: str) -> Tree:
    """As JAX arrays, or as NumPy's if JAX would round them."""
    return (
        jax.tree.map(np.asarray, tree)
        if _would_round(dtype) and not is_traced(tree)
        else on_device(tree)
    )


def in_own_precision(method: Method) -> Method:
    """For a function of a path, whose other arguments must be checked in the path's dtype."""

    @functools.wraps(method)
    def wrapped(path: Any, *args: Any, **kwargs: Any) -> Any:
        if not _would_round(getattr(path, "_dtype", "")):
            return automatic(lambda a, k: method(*a, **k), (path, *args), kwargs)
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
    def wrapped(path: Any, *args: Any, **kwargs: Any) -> Any:
        return exported(precise(path, *args, **kwargs), path._dtype)

    return cast(Method, wrapped)
