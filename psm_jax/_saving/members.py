"""The members of the current format."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from .._solving.history import History
from .._solving.model import KINDS, Model
from .._xla.host import fetched
from .._xla.struct import CLASS_FIELD

VERSION = 2
_HISTORY = {
    "start": "start",
    "knots": "knots",
    "pivots": "num_pivots",
    "status": "status",
    "end": "lambda_min",
    "onset": "first_knot",
    "bottom": "held_below",
    "limit": "lambda_limit",
}


class Saved(NamedTuple):
    """All that makes a path."""

    model: Model
    history: History
    capacity: int
    is_cut: bool = False  # the rest of the path is solved when it is read
    is_rounded: bool = False  # its results are in float32, though it is in float64


def can_hold(labels: tuple[object, ...] | None) -> bool:
    return all(isinstance(label, str | int | float) for label in labels or ())


def encoded(saved: Saved) -> dict[str, Any]:
    model, history, capacity, is_cut, is_rounded = saved
    if not can_hold(model.classes):
        raise TypeError(
            f"Cannot save {model.classes!r}: labels must be numbers, booleans or strings."
        )
    arrays, size, history = fetched(model.arrays()), history.size, fetched(history)
    history = history.resized(int(np.max(history.pivots, initial=0)))
    fields = dataclasses.fields(model)  # type: ignore[arg-type]
    keywords = {
        f.name: getattr(model, f.name) for f in fields if f.name not in (*model.axes(), CLASS_FIELD)
    }
    return {
        "version": np.int64(VERSION),
        "model": np.array(model.kind),
        "keywords": np.array(json.dumps(keywords)),
        "data": np.array(list(arrays)),
        **arrays,
        **{name: getattr(history, field) for field, name in _HISTORY.items()},
        "variables": np.abs(history.moves) - 1,
        "steps": np.sign(history.moves).astype(np.int8),
        "max_active": np.int64(capacity),
        "max_pivots": np.int64(size),
        **({"solved_on_demand": np.True_} if is_cut else {}),
        **({"float32_results": np.True_} if is_rounded else {}),
    }


def decoded(members: dict[str, Any]) -> Saved:
    kind, keywords = KINDS[str(members["model"])], json.loads(str(members["keywords"]))
    keywords = {k: tuple(v) if isinstance(v, list) else v for k, v in keywords.items()}
    arrays = dict.fromkeys(kind.axes()) | {name: members[name] for name in members["data"].tolist()}
    model = kind(**arrays, **keywords)
    moves = members["steps"] * (members["variables"] + 1)
    history = History(moves=moves, **{field: members[name] for field, name in _HISTORY.items()})
    _require_consistent(model, history)
    history, is_cut = history.resized(int(members["max_pivots"])), "solved_on_demand" in members
    return Saved(model, history, int(members["max_active"]), is_cut, "float32_results" in members)


def _require_consistent(model: Model, history: History) -> None:
    sizes, lanes, variables = model.sizes, history.status.shape, sum(model.shape(model.sizes))
    batch = lanes[: len(lanes) - bool(model.lanes)]
    expected = {name: (*batch, *(sizes[a] for a in model.axes()[name])) for name in model.arrays()}
    if (
        expected != {name: array.shape for name, array in model.arrays().items()}
        or history.start.shape != (*lanes, variables)
        or history.moves.shape != (*lanes, history.size, 2)
        or np.abs(history.moves).max(initial=0) > variables
        or np.max(history.pivots, initial=0) != history.size
    ):
        raise ValueError("Its members do not fit together.")
