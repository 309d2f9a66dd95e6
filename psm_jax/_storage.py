"""One versioned `.npz` file for a path, with no pickle.

Version 1 has the members `version`, an integer; `tree`, JSON text; and `array_0`, `array_1`, ….
In `tree` an array is {"array": member}, a tuple is a list, and an object is
{"type": tag, "fields": {...}}. A change to any tagged class needs a new version and a migration.
"""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import jax
import numpy as np

from . import _inputs
from ._models.columns import Columns, SolvedColumns
from ._path.linear import ClassifierPath, LinearPath, Origin
from ._path.lp import LPPath
from ._path.matrix import GraphPath, MatrixPath, PrecisionPath
from ._path.path import Path
from ._path.solved import Solved
from ._simplex.costs import Costs, Floors, Problem
from ._simplex.operators import Dense, Gram, Kronecker
from ._simplex.record import Cursor, Record
from ._simplex.scaling import Units
from ._xla.arrays import is_traced

VERSION = 1
File = str | os.PathLike[str] | IO[bytes]

_TYPES: dict[str, type] = {
    "linear_path": LinearPath,
    "classifier_path": ClassifierPath,
    "matrix_path": MatrixPath,
    "graph_path": GraphPath,
    "precision_path": PrecisionPath,
    "lp_path": LPPath,
    "solved": Solved,
    "solved_columns": SolvedColumns,
    "columns": Columns,
    "origin": Origin,
    "problem": Problem,
    "costs": Costs,
    "floors": Floors,
    "dense": Dense,
    "gram": Gram,
    "kronecker": Kronecker,
    "units": Units,
    "record": Record,
    "cursor": Cursor,
}
_TAGS = {kind: tag for tag, kind in _TYPES.items()}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)


def save(path: Path, file: File) -> None:
    if is_traced(path):
        raise TypeError("A traced path cannot be saved. Return it from the traced function first.")
    members: dict[str, Any] = {}
    tree = json.dumps(_encoded(path, members))
    members |= {"version": np.int64(VERSION), "tree": np.array(tree)}
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **members)
        return
    # The old file stays whole until the new one is on disk.
    target = os.path.realpath(file)
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            np.savez(stream, **members)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(file)) from error
    finally:
        if os.path.exists(draft):
            os.remove(draft)


def load(file: File) -> Path:
    """Read a path that `path.save` wrote.

    A float64 path stays float64. If x64 is off, its methods still compute in float64, and
    return NumPy arrays. A file that is damaged, or is from a newer release, raises `ValueError`.
    """
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            return load(stream)
    name = getattr(file, "name", "The file")
    try:
        with np.load(file, allow_pickle=False) as members:
            version = int(members["version"])
            path = (
                _decoded(json.loads(str(members["tree"])), members) if version == VERSION else None
            )
    except _DAMAGE as error:
        raise ValueError(f"{name} is damaged, or is not a saved psm_jax path.") from error
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the version {VERSION} "
            "that this release reads. Upgrade psm_jax."
        )
    if not isinstance(path, Path):
        raise ValueError(f"{name} is damaged: it holds no path.")
    would_round = path.lambda_min.dtype.itemsize > _inputs.working_dtype().itemsize
    return path if would_round else jax.device_put(path)


def _encoded(node: Any, members: dict[str, Any]) -> Any:
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        name = f"array_{len(members)}"
        members[name] = np.asarray(node)
        return {"array": name}
    if type(node) in _TAGS:
        fields = {
            f.name: _encoded(getattr(node, f.name), members) for f in dataclasses.fields(node)
        }
        return {"type": _TAGS[type(node)], "fields": fields}
    if isinstance(node, tuple):
        return [_encoded(item, members) for item in node]
    if node is None or isinstance(node, str | int | float):
        return node
    raise TypeError(f"Cannot save {node!r}: labels must be numbers, booleans or strings.")


def _decoded(node: Any, members: Mapping[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(item, members) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return members[node["array"]]
    return _TYPES[node["type"]](
        **{name: _decoded(item, members) for name, item in node["fields"].items()}
    )
