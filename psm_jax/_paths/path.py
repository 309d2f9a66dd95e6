"""What every path holds, and what it can do."""

import dataclasses
import functools
import os
from collections.abc import Hashable
from typing import IO, TYPE_CHECKING, Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .. import _display, _inputs
from .._docstrings import documented
from .._files import saving
from .._inputs import Number, Numbers
from .._programs.float64 import low_words, restored, rounded, viewed, widened
from .._simplex.problem.certificate import Certificate
from .._simplex.status import Status
from .._solving.batch import Batch, Group
from .._solving.formulation import Detail
from .._solving.history import History
from .._solving.model import Model
from .._solving.solve import plain_path
from .._solving.stops import Stops
from .._xla.host import (
    Shape,
    concrete_or_traced,
    fetched,
    is_concrete,
    is_traced,
    lane_of,
    resident,
    spread_over,
)
from .._xla.lanes import with_automatic_sharding
from .._xla.process import host_settings, rounds_results, users_dtype, where_it_runs
from . import views
from .precision import exported, for_users, on_host_in_own_precision
from .reading import distinct_knots, read_at
from .views import changes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


Words = dict[str, UInt32[Array, "..."]]


class Path(eqx.Module):
    """An exact solution path. It holds its data, and passes through `jit`, `vmap` and `grad`.

    A path function returns one of these subclasses, which add the methods that give the solution:

    - `LinearPath`, with `coef`, `intercept`, `predict` and `selected`, and its own subclasses
      `ClassifierPath` and `QuantileProcess`;
    - `MatrixPath`, with `coef`, and its subclasses `GraphPath` and `PrecisionPath`, with `edges`;
    - `LPPath`, with `solution`.

    Methods take λ as a number or an array. A result has the axes of the batch, if the path came
    from `vmap`, then those of λ, then its own. `paths[i]` is one lane of a batch.

    Outside the path's range a method raises `ValueError`. It gives NaN instead if the path or λ is
    traced, and NaN with a warning if only some lanes of a batch fall short. The path of a `Choice`
    may have been solved only as far as its rule needed, and then solves the rest when it is read.

    Attributes:
        status: Why the path ends where it does. It compares with `psm_jax.Status`.
        lambda_min: Where it ends. It is infinite if no λ was solved.
        lambda_max: The `lambda_max` that was given, or else the first knot, above which the
            solution does not change. Without constraints, the penalty is zero there.
        num_pivots: The pivots that it took from `lambda_max` down.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1])
        >>> path.coef([2.0, 0.5]).tolist(), float(path.objective(0.5))
        ([[1.0, 0.0], [2.5, 0.5]], 3.0)
    """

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
    _whole: ClassVar["Path | None"] = None
    _in_float64: ClassVar["Path | None"] = None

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

    @property
    def model(self) -> str:
        """The name of the problem that was solved."""
        return self._model.name

    @property
    def feature_names(self) -> tuple[str | int, ...] | None:
        """The names of the columns of the data, if they came in a frame."""
        return self._model.feature_names

    @for_users
    @documented
    def dual(self, lam: Numbers) -> Float[Array, "..."]:
        """The dual solution at λ.

        Args:

        Returns:
            A multiplier for each constraint, or for each row of a loss.
        """
        return self._model.dual(read_at(self, lam, Detail.DUAL).dual)  # type: ignore[arg-type]

    @for_users
    @documented
    def objective(self, lam: Numbers) -> Float[Array, "..."]:
        """The optimal value at λ.

        Args:

        Returns:
            One number for each λ. For CLIME it is the sum over the columns.
        """
        return read_at(self, lam).objective

    @for_users
    @documented
    def certificate(self, lam: Numbers) -> Certificate:
        """The evidence that the solution at λ is optimal, computed afresh from the data.

        Args:

        Returns:
            A `Certificate`, whose three numbers are zero but for rounding.
        """
        return read_at(self, lam, Detail.CERTIFICATE).certificate  # type: ignore[return-value]

    @property
    def lambdas(self) -> Float[Array, "*batch size"]:
        """The `knots`, padded with the last to a length that does not depend on the data."""
        return exported(
            with_automatic_sharding(distinct_knots, self)[0], self.lambda_min.dtype.name
        )

    @property
    def num_knots(self) -> Int[Array, "*batch"]:
        """How many of the `lambdas` are distinct."""
        count = with_automatic_sharding(lambda path: distinct_knots(path, trimmed=True)[1], self)
        return exported(count, self.lambda_min.dtype.name)

    @property
    def knots(self) -> Float[np.ndarray, " knots"]:
        """The distinct knots from `lambda_max` down to `lambda_min`, as a NumPy array."""
        if is_traced(self) or self.status.ndim:
            raise ValueError(
                "The length of `knots` depends on the data, so a traced or batched path has "
                "none. Use `lambdas` and `num_knots`, or take one lane with `paths[i]`."
            )
        lambdas, count = distinct_knots(self, trimmed=True)
        return np.asarray(lambdas)[: int(count)]

    @on_host_in_own_precision
    @documented
    def extended(
        self,
        lambda_min: Number | None = None,
        *,
        max_nonzeros: int | None = None,
        max_pivots: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """The same path, continued from where it stopped. This one is left as it is.

        Args:
            lambda_min: The λ at which to end, with the default of the model's own function.
            max_pivots: Stop after this many pivots, counted from the top of the path.

        Returns:
            A path of the same class. It is this one if it already reaches `lambda_min`.
        """
        limits = lambda_min, max_nonzeros, max_pivots, time_limit, progress
        if is_traced(self, limits):
            raise TypeError("A path is extended on the host: it and its limits cannot be traced.")
        return self._extended(*limits)

    @documented
    def plot(
        self, ax: "Axes | None" = None, *, labels: int = 8, lam: float | None = None
    ) -> "Axes":
        """Draw the coefficients against λ, or a matrix at one λ. It needs matplotlib.

        Args:
            labels: How many coefficients to colour and name. The largest at `lam` are taken, or
                for a linear program with no `lam`, the largest anywhere.
            lam: A λ to mark, or at which to read a matrix. By default the path's end is read.

        Returns:
            The `Axes`.
        """
        if self.status.ndim:
            raise ValueError("A batched path cannot be drawn. Take one lane with paths[i].")
        if not np.isfinite(fetched(self.lambda_min)):
            raise ValueError(f"This path is empty, so there is nothing to draw: {self!r}")
        return self._drawn(ax, labels, lam)

    def _drawn(self, ax: "Axes | None", labels: int, lam: float | None) -> "Axes":
        return views.curves(self, self.knots, ax, labels, lam)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each knot.

        Returns:
            The columns `lambda`; `entered` and `left`, which list the coefficients that become
            active or inactive there; and `active`, their number just below. On tied data an
            active coefficient can be zero. Under a penalty matrix they are the rows of D.
        """
        return _display.frame(changes(self, self.knots))

    def _repr_html_(self) -> str:
        is_single = isinstance(self.status, np.ndarray | jax.Array) and not self.status.ndim
        has_knots = is_single and not is_traced(self)
        return _display.html_table(repr(self), changes(self, self.knots) if has_knots else {})

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the path, with its data, to one `.npz` file that `psm_jax.load` reads.

        Args:
            file: A file's name, or a binary stream.
        """
        saving.save(self._saved(), file)

    def _saved(self) -> saving.Saved:
        path = self._wide() if self._dtype == "float64" and not is_traced(self) else self
        model = path._model if is_traced(path) else fetched(path)._model_to_solve()
        return saving.Saved(model, path._history, self._capacity, self._is_cut, self._is_rounded)

    def __reduce__(self) -> tuple[object, ...]:
        return saving.pickled(self._saved())

    def __setstate__(self, classes: tuple[Hashable, Hashable]) -> None:
        """Labels that a file cannot hold, such as dates, come beside it in a pickle."""
        for path in (self, self._in_float64 or self):
            object.__setattr__(path, "_model", path._model.replace(classes=classes))

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getitem__(self, lane: Any) -> Self:
        """Some lanes of a batched path."""
        if not self.status.ndim:
            raise TypeError("Only a batched path can be indexed.")
        lane = fetched(lane)
        if not is_traced(lane):
            np.broadcast_to(0, self.status.shape)[lane]  # JAX would clamp an index out of range
        index, axes = lane if isinstance(lane, tuple) else (lane,), self.status.ndim

        def taken(leaf: Array) -> Array:
            leaf = jnp.asarray(leaf) if is_traced(lane) else leaf
            return leaf[*index, *[slice(None)] * (leaf.ndim - axes)]

        with host_settings():
            path = jax.tree.map(taken, resident(self))
        if is_traced(path):
            return path
        path = path if path.status.ndim else fetched(path)  # a single path's data are on the host
        return dataclasses.replace(path, **exported(path._shown(), path.lambda_min.dtype.name))

    def __getattribute__(self, name: str) -> Any:
        """Equinox makes a module of each method that is looked up, which only users' need be."""
        return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)

    def __hash__(self) -> int:
        """Arrays have no hash, and `jax.jit(path.coef)` needs one."""
        return id(self)

    def __repr__(self) -> str:
        name = f"{type(self).__name__}({getattr(self._model, 'name', None)}"
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"{name}, traced)"
        shown, dtype = fetched(self._shown()), self.lambda_min.dtype
        status, top, end = shown["status"], shown["lambda_max"], shown["lambda_min"]
        if status.ndim:
            kinds, counts = np.unique(status, return_counts=True)
            ends = ", ".join(
                f"{n} {Status(kind).name}" for kind, n in zip(kinds, counts, strict=True)
            )
            return f"{name}, batch of {status.shape}: {ends}, {dtype})"
        ending = Status(int(status))
        if not np.isfinite(end):
            return f"{name}, empty, {ending.name}, {dtype})"
        span = f"{self._model.parameter} from {float(top):.6g} to {float(end):.6g}"
        work = f"{len(self.knots)} knots, {int(shown['num_pivots'])} pivots"
        return f"{name}, {span}, {work}, {ending.name}, {dtype})"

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

    def _extended(self, *limits: Any) -> Self:
        """The `limits` are the arguments of `Stops.checked`."""
        with _inputs.precision(self._dtype):
            stops = Stops.checked(*limits).with_defaults(self._model)
        if not self.status.ndim:
            return self._resumed(stops)
        if not self.status.size:
            return self
        path, shape = fetched(self), self.status.shape
        lanes = [lane_of(path, lane)._resumed(stops) for lane in np.ndindex(shape)]
        size, capacity = max(p._history.size for p in lanes), max(p._capacity for p in lanes)
        history = jax.tree.map(
            lambda *leaves: np.stack(leaves).reshape(shape + leaves[0].shape),
            *(p._history.resized(size) for p in lanes),
        )
        return self.of(path._model, history, capacity)

    def _resumed(self, stops: Stops) -> Self:
        status, end, history = fetched((self.status, self.lambda_min, self._history))
        if end <= stops.end or status == Status.INVALID_INPUT:
            return self
        with where_it_runs(self._dtype):
            earlier = history if np.any(history.pivots) else None
            return cast(Self, plain_path(self._model_to_solve(), stops, earlier, self._capacity))

    def _uncut(self) -> Self:
        """What the user asked for, of which a rule may have solved only the top. It is kept."""
        if not self._is_cut or is_traced(self):
            return self
        if self._whole is None:
            # A path that is its own whole must not refer to itself, or it would be freed late.
            own = self._extended()
            self._keeping(_whole=self.of(own._model, own._history, own._capacity, own._prepared))
        return cast(Self, self._whole)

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
    return isinstance(node, Path)


def _low_words_of(model: Model, history: History) -> tuple[Words, Words]:
    def of(arrays: dict[str, Array]) -> Words:
        return {name: low_words(a) for name, a in arrays.items() if a.dtype == np.float64}

    return of(model.arrays()), of(history._asdict())
