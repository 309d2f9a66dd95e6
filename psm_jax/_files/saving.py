"""A path as one `.npz` file without pickle, in the user's terms. `docs/format.md` describes it."""

import contextlib
import dataclasses
import functools
import io
import json
import os
import pkgutil
import stat
import uuid
import zipfile
from typing import IO, Any, NamedTuple

import numpy as np
from typing_extensions import TypeAliasType

from .._solving.history import History
from .._solving.model import KINDS, Model
from .._xla.arrays import CLASS_FIELD
from .._xla.host import fetched, is_traced

File = TypeAliasType("File", str | os.PathLike[str] | IO[bytes])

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


def write(file: File, members: dict[str, Any]) -> None:
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **members)
        return
    try:
        mode = os.stat(file).st_mode if os.path.exists(file) else None
        if mode is None or stat.S_ISREG(mode):
            _replace(os.path.realpath(file), members, mode)
            return
        # A pipe or a device is written to and never replaced. It may not be able to seek.
        whole = io.BytesIO()
        np.savez(whole, **members)
        with open(file, "wb") as stream:
            stream.write(whole.getbuffer())
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(file)) from error


def _replace(target: str, members: dict[str, Any], mode: int | None) -> None:
    """The old file stays whole until the new one is on disk, and the new one is as private."""
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    permissions = 0o666 if mode is None else stat.S_IMODE(mode)
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=permissions)) as stream:
            if mode is not None:  # this only undoes the umask, and some disks refuse
                with contextlib.suppress(OSError):
                    os.chmod(draft, permissions)
            np.savez(stream, **members)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        if os.path.exists(draft):
            os.remove(draft)


def read(stream: IO[bytes]) -> dict[str, np.ndarray]:
    """`np.load` parses a member before its checksum is known, and may never reach that."""
    with zipfile.ZipFile(stream) as archive:
        return {
            entry.filename.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(entry)), allow_pickle=False
            )
            for entry in archive.infolist()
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


def save(path: Saved, file: File) -> None:
    if is_traced(path):
        raise TypeError("A traced path cannot be saved. Return it from the traced function first.")
    write(file, encoded(path))


def pickled(path: Saved) -> tuple[object, ...]:
    """For `__reduce__`: a call of `psm_jax.load`, so that a pickle names nothing private."""
    classes = None if can_hold(path.model.classes) else path.model.classes
    stream = io.BytesIO()
    save(path if classes is None else path._replace(model=path.model.replace(classes=None)), stream)
    stream.seek(0)
    return _Public("psm_jax:load"), (stream,), classes


class _Public:
    """A function that is pickled by its public name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any) -> Any:
        return pkgutil.resolve_name(self.name)(*args)

    def __reduce__(self) -> tuple[object, ...]:
        return pkgutil.resolve_name, (self.name,)
