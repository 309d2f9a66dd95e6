"""Public results that `vmap` can return."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from .host import fetched, is_traced
from .transforms import Shape


class Mappable:
    """A dataclass that is a pytree. Under `vmap` each of its arrays gets the axes of the batch."""

    _static: ClassVar[tuple[str, ...]]  # the fields that all lanes share

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            fields = (field.name for field in dataclasses.fields(self))
            names = tuple(name for name in fields if name not in cls._static)
            shared = tuple(getattr(self, name) for name in cls._static)
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
            return keyed, (names, shared)

        def unflatten(rest: tuple[Any, ...], arrays: Any) -> Any:
            result = object.__new__(cls)
            vars(result).update(zip(rest[0] + cls._static, (*arrays, *rest[1]), strict=True))
            return result

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    def _batch_shape(self) -> Shape:
        raise NotImplementedError

    def _as_one(self) -> Self:
        """From NumPy arrays with no axes of a batch, what a single call returns."""
        raise NotImplementedError

    def __getitem__(self, lanes: Any) -> Self:
        """Some lanes of a batch. One lane is what a single call returns."""
        shape, lanes = self._batch_shape, fetched(lanes)
        if not shape:
            raise TypeError(f"Only a batched {type(self).__name__} can be indexed.")
        index = lanes if isinstance(lanes, tuple) else (lanes,)

        def taken(part: Any) -> Any:
            if not isinstance(part, np.ndarray | jax.Array):  # a path can index itself
                return part[lanes]
            return fetched(part)[*index, *[slice(None)] * (part.ndim - len(shape))]

        some = jax.tree.map(taken, self, is_leaf=lambda part: hasattr(part, "_history"))
        return some if some._batch_shape or is_traced(some) else some._as_one()

    def _summary(self) -> str | None:
        """A few words in place of the results, unless they are those of a single call."""
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(np.isscalar(a) or hasattr(a, "ndim") for a in leaves):
            return f"{type(self).__name__}(traced)"
        shape = self._batch_shape
        return f"{type(self).__name__}(batch of {shape})" if shape else None

    def _require_one(self) -> None:
        if summary := self._summary():
            raise ValueError(f"{summary} cannot be shown. After the vmap, take a lane with [i].")
