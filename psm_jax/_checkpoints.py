"""The finished groups of a study, in a folder that only the same study can go on from."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pathlib
import re
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jaxtyping import PyTree

from ._files import saving
from ._paths.path import is_path

Members = dict[str, np.ndarray]


class Checkpoint:
    """Each group is one `.npz`, which names its study. `like` has the structure of a result."""

    def __init__(self, folder: str | os.PathLike[str], study: object, like: PyTree) -> None:
        self.folder, self.like = pathlib.Path(folder), like
        self.study = hashlib.sha256(repr([*_described(study, set())]).encode()).hexdigest()
        self.folder.mkdir(parents=True, exist_ok=True)

    def group_size(self) -> int:
        """That of the groups that are there, or 0."""
        found = filter(None, map(self._read, sorted(self.folder.glob("group-*.npz"))))
        return next((int(members["size"]) for members in found), 0)

    def load(self, start: int, size: int) -> PyTree | None:
        if (members := self._read(self._file(start))) is None:
            return None
        if (members["start"], members["size"]) != (start, size):
            return None
        kinds, structure = jax.tree.flatten(self.like)
        # NumPy stores a dtype that only JAX knows as plain bytes.
        arrays = (members[f"result_{place}"] for place in range(len(kinds)))
        leaves = [
            a.view(k.dtype) if a.dtype.kind == "V" else a
            for a, k in zip(arrays, kinds, strict=True)
        ]
        capacities = iter(members["capacities"].tolist())

        def restored(node: Any) -> Any:
            return node._with_room(node._history.size, next(capacities)) if is_path(node) else node

        return jax.tree.map(restored, jax.tree.unflatten(structure, leaves), is_leaf=is_path)

    def save(self, start: int, size: int, result: PyTree) -> None:
        nodes = jax.tree.leaves(result, is_leaf=is_path)
        capacities = [node._capacity for node in nodes if is_path(node)]
        members = {f"result_{place}": a for place, a in enumerate(jax.tree.leaves(result))}
        members |= {"study": self.study, "start": start, "size": size, "capacities": capacities}
        saving.write(self._file(start), members)

    def _file(self, start: int) -> pathlib.Path:
        return self.folder / f"group-{start:09}.npz"

    def _read(self, file: pathlib.Path) -> Members | None:
        """None if it is absent or damaged."""
        try:
            with open(file, "rb") as stream:
                members = saving.read(stream)
            study, *_ = (members[name] for name in ("study", "start", "size", "capacities"))
        except MemoryError:
            raise
        except Exception:  # zipfile, zlib and NumPy raise a dozen kinds
            return None
        if study != self.study:
            raise ValueError(
                f"{self.folder} holds the checkpoint of another study: the function, its "
                "arguments, or the release of JAX or psm_jax is not the same. Use another folder."
            )
        return members


def _described(item: Any, seen: set[int]) -> Iterator[object]:
    """All that a traced computation depends on, and nothing that differs between processes."""
    if isinstance(item, jax.core.Tracer):
        yield item.shape, str(item.dtype)
    elif isinstance(item, jax.Array | np.ndarray | np.generic):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(item) if is_key else item)  # type: ignore[arg-type]
        data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        yield array.shape, str(item.dtype), hashlib.sha256(data).hexdigest()
    elif (parts := _parts(item, seen)) is not None:
        for part in parts:
            yield from _described(part, seen)
    elif isinstance(item, jax.tree_util.PyTreeDef) or not type(item).__module__.startswith("jax"):
        yield re.sub(r" at 0x\w+", "", repr(item))


def _parts(item: Any, seen: set[int]) -> list[object] | None:
    if isinstance(item, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr):
        jaxpr: Any = getattr(item, "jaxpr", item)
        return [getattr(item, "consts", ()), *_steps(jaxpr)]
    if isinstance(item, tuple | list):
        return [len(item), *item]
    if isinstance(item, dict):
        return [*item.items()]
    if isinstance(item, set | frozenset):
        return [*sorted(map(str, item))]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, types.FunctionType):
        # A call to the host keeps its keywords in closures.
        if id(item) in seen or (item.__module__ or "").startswith("jax"):
            return []
        seen.add(id(item))
        constants = [each for each in item.__code__.co_consts if not hasattr(each, "co_code")]
        parts: list[object] = [item.__code__.co_code, item.__code__.co_names, constants]
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # it has no value yet
                parts.append(cell.cell_contents)
        return parts
    if dataclasses.is_dataclass(item) and type(item).__module__.startswith("psm_jax"):
        return [getattr(item, field.name, None) for field in dataclasses.fields(item)]
    return None


def _steps(jaxpr: jax.extend.core.Jaxpr) -> Iterator[object]:
    """Each equation, with its variables numbered in the order of their first use."""
    numbers: dict[object, int] = {}

    def named(atoms: Any) -> list[object]:
        return [
            np.asarray(atom.val)
            if isinstance(atom, jax.extend.core.Literal)
            else numbers.setdefault(atom, len(numbers))
            for atom in atoms
        ]

    yield named([*jaxpr.constvars, *jaxpr.invars])
    for each in jaxpr.eqns:
        yield each.primitive.name, each.params, named([*each.invars, *each.outvars])
    yield named(jaxpr.outvars)
