"""Private pytrees."""

import abc
import dataclasses
from typing import Any, Self, dataclass_transform

import jax

STATIC = {"static": True}  # the metadata of a field that is part of the program, not of its data


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(dataclasses.field,))
class Struct(abc.ABC):  # noqa: B024
    """A frozen dataclass that is a pytree.

    Unlike an `equinox.Module`, it costs a plain call next to nothing, and its structure reads the
    same in every process, so that it can name a program on disk.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
