"""Continuing a path that has stopped."""

import weakref
from typing import Any

import jax
import numpy as np

from .. import _inputs
from .._simplex.status import Status
from .._solving.solve import resume
from .._solving.stops import Stops
from .._xla.host import fetched, is_traced

_completed: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def extended(path: Any, *keywords: Any) -> Any:
    if is_traced(path, keywords):
        raise TypeError("A path is extended on the host, so it and its limits cannot be traced.")
    with _inputs.x64(path._dtype == "float64"):
        stops = Stops.checked(*keywords).with_defaults(path._model)
    if not path.status.ndim:
        return _one(path, stops)
    lanes = [_one(path[lane], stops) for lane in np.ndindex(path.status.shape)]
    size, capacity = max(p._history.size for p in lanes), max(p._capacity for p in lanes)
    history = jax.tree.map(
        lambda *leaves: np.stack(leaves).reshape(path.status.shape + leaves[0].shape),
        *(p._history.resized(size) for p in lanes),
    )
    return path.of(path._model, history, capacity)


def completed(path: Any) -> Any:
    """The whole of a path that a rule has cut short. It is solved once."""
    if path._model not in _completed:
        whole = extended(path, None)
        _completed[path._model] = whole._history, whole._capacity
    return path.of(path._model, *_completed[path._model])


def _one(path: Any, stops: Stops) -> Any:
    status, end, history = fetched((path.status, path.lambda_min, path._history))
    if end <= stops.lambda_min or status == Status.INVALID_INPUT:
        return path
    return resume(path._model, stops, history, path._capacity)
