"""What a path holds."""

import dataclasses
import functools
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._simplex.status import Status
from .._solving.batch import Batch
from .._solving.groups import Group
from .._solving.history import History
from .._solving.model import Model
from .._xla.batched import spread_over
from .._xla.host import fetched, is_traced
from .._xla.transforms import Shape, concrete_or_traced
from .precision import exported


class Solved(eqx.Module):
    """A model and its history. `Path` adds the methods."""

    status: Int[Array, "*batch"]
    lambda_min: Float[Array, "*batch"]
    lambda_max: Float[Array, "*batch"]
    num_pivots: Int[Array, "*batch"]
    _model: Model
    _history: History
    _capacity: int = eqx.field(static=True)  # the most active columns in any of its bases
    _dtype: str = eqx.field(static=True)
    # Whether only the top of the path has been solved, and the rest is solved when it is read.
    _is_cut: bool = eqx.field(static=True, default=False, kw_only=True)

    # Work that is kept for later reads. It is no part of the pytree, where padding would show,
    # so a path that has been flattened does that work again.
    _prepared: ClassVar[Batch | Group | None] = None
    _uncut: ClassVar["Solved | None"] = None

    @classmethod
    def of(
        cls, model: Model, history: History, capacity: int, prepared: Batch | Group | None = None
    ) -> Self:
        dtype = history.end.dtype.name

        def on_host(shape: Shape, history: History) -> dict[str, Array]:
            return exported(cls._extent(model, fetched(history)), dtype)

        extent: dict = concrete_or_traced(on_host, functools.partial(cls._extent, model), history)
        path = cls(**extent, _model=model, _history=history, _capacity=capacity, _dtype=dtype)
        return path._keeping(_prepared=prepared)

    @staticmethod
    def _extent(model: Model, history: History) -> dict[str, Array]:
        return history.extent(model)._asdict()

    def _cut(self) -> Self:
        """This path as the top of a whole one, unless it is a single one that goes no further."""
        if not (is_traced(self) or self.status.ndim or self._goes_on):
            return self
        return dataclasses.replace(self, _is_cut=True)._keeping(_prepared=self._prepared)

    @property
    def _goes_on(self) -> Bool[np.ndarray, "*batch"]:
        status, end = fetched((self.status, self.lambda_min))
        return np.isin(status, (Status.COMPLETE, Status.MAX_NONZEROS)) & (end > 0)

    def _spread_over(self, shape: Shape) -> Self:
        """With those leading axes at their full lengths. Its lanes may still share their data."""
        others = spread_over(dataclasses.replace(self, _model=None), shape)  # type: ignore[arg-type]
        return dataclasses.replace(others, _model=self._model)

    def _keeping(self, **work: object) -> Self:
        vars(self).update(work)
        return self
