"""Continuing a path that has stopped."""

from typing import TYPE_CHECKING, TypeVar, cast

import jax
import numpy as np

from .. import _inputs
from .._inputs import Number
from .._simplex.status import Status
from .._solving.solve import plain_path
from .._solving.stops import Stops
from .._xla.host import fetched, is_traced, lane_of
from .._xla.process import where_it_runs

if TYPE_CHECKING:
    from .path import Path

AnyPath = TypeVar("AnyPath", bound="Path")


def extended(path: AnyPath, lambda_min: Number | None, *limits: object) -> AnyPath:
    """The `limits` are the other arguments of `Stops.checked`."""
    if is_traced(path, lambda_min, limits):
        raise TypeError("A path is extended on the host, so it and its limits cannot be traced.")
    with _inputs.precision(path._dtype):
        stops = Stops.checked(lambda_min, *limits).with_defaults(path._model)  # type: ignore[arg-type]
    if not path.status.ndim:
        return _one(path, stops)
    if not path.status.size:
        return path
    path, shape = fetched(path), path.status.shape
    lanes = [_one(lane_of(path, lane), stops) for lane in np.ndindex(shape)]
    size, capacity = max(p._history.size for p in lanes), max(p._capacity for p in lanes)
    history = jax.tree.map(
        lambda *leaves: np.stack(leaves).reshape(shape + leaves[0].shape),
        *(p._history.resized(size) for p in lanes),
    )
    return path.of(path._model, history, capacity)


def uncut(path: AnyPath) -> AnyPath:
    """What the user asked for, of which a rule may have solved only the top. It is solved once."""
    if not path._is_cut or is_traced(path):
        return path
    if path._uncut is None:
        whole = extended(path, None)
        # A path that is its own whole must not refer to itself, or its memory would be freed late.
        path._keeping(
            _uncut=path.of(whole._model, whole._history, whole._capacity, whole._prepared)
        )
    return path._uncut  # type: ignore[return-value]


def _one(path: AnyPath, stops: Stops) -> AnyPath:
    status, end, history = fetched((path.status, path.lambda_min, path._history))
    if end <= stops.end or status == Status.INVALID_INPUT:
        return path
    with where_it_runs(path._dtype):
        earlier = history if np.any(history.pivots) else None
        return cast(AnyPath, plain_path(path._model_to_solve(), stops, earlier, path._capacity))
