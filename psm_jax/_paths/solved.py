"""What a path holds."""

import dataclasses
import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._programs.float64 import low_words, restored, rounded, viewed, widened
from .._simplex.status import Status
from .._solving.batch import Batch
from .._solving.groups import Group
from .._solving.history import History
from .._solving.model import Model
from .._xla.host import fetched, is_traced, spread_over
from .._xla.process import rounds_results, users_dtype
from .._xla.transforms import Shape, concrete_or_traced, is_concrete
from .precision import exported

Words = dict[str, UInt32[Array, "..."]]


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
    # Whether it was solved in float64, and gives its results in float32.
    _is_rounded: bool = eqx.field(static=True, default=False, kw_only=True)
    # While x64 is off, what restores the float64 arrays of the model and of the history.
    _low_words: tuple[Words, Words] | None = eqx.field(default=None, kw_only=True)

    # Work that is kept for later reads. It is no part of the pytree, where padding would show,
    # so a path that has been flattened does that work again.
    _prepared: ClassVar[Batch | Group | None] = None
    _uncut: ClassVar["Solved | None"] = None
    _in_float64: ClassVar["Solved | None"] = None

    @classmethod
    def of(
        cls, model: Model, history: History, capacity: int, prepared: Batch | Group | None = None
    ) -> Self:
        dtype = history.end.dtype.name

        def on_host(shape: Shape, history: History) -> dict[str, Array]:
            return exported(cls._extent(model, fetched(history)), dtype)

        extent: dict = concrete_or_traced(on_host, functools.partial(cls._extent, model), history)
        if dtype == "float64" and users_dtype() != dtype and not is_traced(history):
            extent["_low_words"] = _low_words_of(model, history)
        path = cls(**extent, _model=model, _history=history, _capacity=capacity, _dtype=dtype)
        return path._keeping(_prepared=prepared)

    def _shown(self) -> dict[str, Array]:
        """The fields that users see."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name[0] != "_"}

    def _rounded(self) -> Self:
        """This float64 path, as one that gives its results in float32."""
        if self._is_rounded:
            return self
        fields: dict = exported(rounded(self._shown()), "float32")
        for name in ("_model", "_history"):  # no float64 tracer may outlive the call
            part = viewed(getattr(self, name))
            fields[name] = jax.tree.map(lambda a: rounded(a) if is_traced(a) else a, part)
        fields["_low_words"] = _low_words_of(self._model, self._history)
        return dataclasses.replace(self, **fields, _is_rounded=True)._keeping(_in_float64=self)

    def _wide(self) -> Self:
        """This float64 path with all its digits. Data that came in float32 may still be so."""
        if self.lambda_min.dtype == self._history.end.dtype == np.float64 and not rounds_results():
            return self
        if self._in_float64 is not None:
            return self._in_float64  # type: ignore[return-value]

        def whole(arrays: dict[str, Array], words: Words) -> dict[str, Array]:
            return {name: restored(arrays[name], low) for name, low in words.items()}

        model, history = viewed((self._model, self._history))
        of_model, of_history = self._low_words or ({}, {})
        model = model.replace(**whole(model.arrays(), of_model))
        history = widened(history._replace(**whole(history._asdict(), of_history)))
        path = self.of(model, history, self._capacity, self._prepared)
        path = path._cut() if self._is_cut else path
        if is_concrete(self):  # what another trace has made must not outlive it
            self._keeping(_in_float64=path)
        return path

    def _model_to_solve(self) -> Model:
        return widened(self._model) if self._dtype == "float64" else self._model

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
        others = spread_over(dataclasses.replace(self, _model=None, _low_words=None), shape)  # type: ignore[arg-type]
        return dataclasses.replace(others, _model=self._model)

    def _with_room(self, size: int, capacity: int) -> Self:
        """The same path in larger buffers, so that it can be stacked with one that has grown."""
        history, words = self._history.resized(size), self._low_words
        if words is not None and "knots" in words[1]:
            low = self._history._replace(knots=words[1]["knots"]).resized(size).knots
            words = words[0], words[1] | {"knots": low}
        return dataclasses.replace(self, _history=history, _capacity=capacity, _low_words=words)

    def _keeping(self, **work: object) -> Self:
        vars(self).update(work)
        return self


def is_path(node: object) -> bool:
    return isinstance(node, Solved)


def _low_words_of(model: Model, history: History) -> tuple[Words, Words]:
    def of(arrays: dict[str, Array]) -> Words:
        return {name: low_words(a) for name, a in arrays.items() if a.dtype == np.float64}

    return of(model.arrays()), of(history._asdict())
