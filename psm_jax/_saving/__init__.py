"""A path as one `.npz` file without pickle, in the user's terms. `docs/format.md` describes it."""

import io
import pkgutil
from typing import Any

from .._solving.history import History
from .._solving.model import Model
from .._xla.host import is_traced
from . import archive, members
from .archive import File


def save(model: Model, history: History, capacity: int, file: File) -> None:
    if is_traced(model, history):
        raise TypeError("A traced path cannot be saved. Return it from the traced function first.")
    archive.write(file, members.encoded(model, history, capacity))


def pickled(model: Model, history: History, capacity: int) -> tuple[Any, ...]:
    """For `__reduce__`: a call of `psm_jax.load`, so that a pickle names nothing private."""
    classes = None if members.can_hold(model.classes) else model.classes
    stream = io.BytesIO()
    save(model if classes is None else model.replace(classes=None), history, capacity, stream)
    stream.seek(0)
    return _Public("psm_jax:load"), (stream,), classes


class _Public:
    """A function that is pickled by its public name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any) -> Any:
        return pkgutil.resolve_name(self.name)(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)
