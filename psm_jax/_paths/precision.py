"""The digits in which a call is solved and a path is read, and those that its results have.

The host solves in float64 wherever the device has it. For float32 data and under `vmap`, only the
results are rounded.
"""

import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._programs.float64 import in_float64, rounded
from .._xla.arrays import Tree
from .._xla.host import is_concrete, is_traced, on_device
from .._xla.lanes import with_automatic_sharding
from .._xla.process import (
    device_has_float64,
    has_more_digits,
    precision,
    rounds_results,
    users_dtype,
    where_it_runs,
)

Function = TypeVar("Function", bound=Callable[..., object])


def exported(tree: Tree, dtype: str) -> Tree:
    """The tree with JAX arrays for leaves, or NumPy's if JAX or the device would round them."""
    is_lost = dtype == "float64" and not (users_dtype() == np.float64 and device_has_float64())
    return jax.tree.map(np.asarray, tree) if is_lost and not is_traced(tree) else on_device(tree)


def in_best_precision(function: Function) -> Function:
    """Decorate a public function that has the keyword `dtype`, and solves something."""

    @functools.wraps(function)
    def wrapped(*args: object, **kwargs: Any) -> object:
        with _best_precision(kwargs.get("dtype"), [*args, *kwargs.values()]):
            return _finished(function(*args, **kwargs))

    return cast(Function, wrapped)


def _best_precision(dtype: DTypeLike | None, arguments: list[object]) -> AbstractContextManager:
    if dtype is not None or not (has_more_digits() and is_concrete(arguments)):
        return precision(dtype)
    return precision("float64", rounds_results=is_traced(arguments) or are_float32(arguments))


def are_float32(arguments: Iterable[Any]) -> bool:
    """Whether there are arrays of floats, and none is float64. A frame counts as float64."""
    sizes = set()
    for each in (a for given in arguments for a in (given if type(given) is tuple else [given])):
        each = getattr(each, "_as_given", each)
        if hasattr(each, "iloc") or hasattr(type(each), "columns"):
            return False
        dtype = getattr(each, "dtype", None)
        if isinstance(dtype, np.dtype) and each.ndim and jnp.issubdtype(dtype, jnp.floating):
            sizes.add(dtype.itemsize)
    return 0 < max(sizes, default=0) <= 4


def _finished(result: Tree) -> Tree:
    """The result of the call that is under way, which a path or a choice knows how to round."""
    if not rounds_results():
        return result
    if hasattr(result, "_rounded"):
        return result._rounded()
    return jax.tree.map(lambda a: on_device(a) if type(a) is np.ndarray else a, rounded(result))


def in_own_precision(method: Function, *, is_on_host: bool = False) -> Function:
    """Decorate a function of a path, so that it runs in that path's dtype, where that runs.

    One that `is_on_host` refuses a trace by itself.
    """

    def called(path: Any, args: tuple, kwargs: dict) -> object:
        return with_automatic_sharding(lambda a, k: method(*a, **k), (path, *args), kwargs)

    def finished(rounds: bool, path: Any, args: tuple, kwargs: dict) -> object:
        with precision("float64", rounds_results=rounds):
            result = called(wide := path._wide(), args, kwargs)
            return path if result is wide else _finished(result)

    @functools.wraps(method)
    def wrapped(path: Any, *args: object, **kwargs: object) -> object:
        if getattr(path, "_dtype", None) != "float64":  # the method refuses what is not a path
            with precision(None):
                return called(path, args, kwargs)
        with precision(None), where_it_runs("float64"):
            if users_dtype() == np.float64 or not is_traced(path, args, kwargs):
                return finished(path._is_rounded, path, args, kwargs)
            if is_on_host or is_concrete(path, args, kwargs):
                return finished(True, path, args, kwargs)
            if not is_traced(path):  # unflattened, it would lose the work that it keeps
                return in_float64(functools.partial(finished, True, path), args, kwargs)
            return in_float64(functools.partial(finished, True), path, args, kwargs)

    return cast(Function, wrapped)


on_host_in_own_precision = functools.partial(in_own_precision, is_on_host=True)


def for_users(method: Function) -> Function:
    """`in_own_precision`, with the result `exported`."""

    @functools.wraps(method)
    def exporting(path: Any, *args: object, **kwargs: object) -> object:
        return exported(method(path, *args, **kwargs), path._dtype)

    return cast(Function, in_own_precision(exporting))
