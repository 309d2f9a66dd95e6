"""Anything that holds numbers becomes a finite array with named columns, or an error."""

import collections
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from typing_extensions import TypeAliasType

from .._limits import MAX_ENTRIES, refuse_above
from .._programs import where_the_data_are
from .._programs.float64 import viewed
from .._xla.host import fetched, is_traced
from .._xla.lanes import plans_for_accelerator, replicated
from .._xla.process import refuse_own_dtype_in_a_trace, rounds_results, users_dtype, working_dtype

Names = tuple[str | int, ...] | None

# These aliases keep their names in the signatures that `help()` shows.
Data = TypeAliasType("Data", Any)  # arrays, lists, frames, series and sparse matrices
Number = TypeAliasType("Number", ArrayLike)  # a float, or a traced scalar
Numbers = TypeAliasType("Numbers", ArrayLike | Sequence[float])
Ridge = TypeAliasType("Ridge", ArrayLike | str)  # a number, or "auto"
DType = TypeAliasType("DType", DTypeLike)
Checked = Any  # a NumPy array or a tracer, in the working dtype
_NOT_REAL = str, bytes, np.complexfloating, np.datetime64, np.timedelta64


def column_names(value: Any) -> Names:
    """Those of a frame. pandas, Polars and Arrow are known by their attributes, not imported."""
    if len(getattr(value, "shape", ())) != 2:
        return None
    names = getattr(value, "column_names" if is_arrow(value) else "columns", None)
    return None if names is None else as_names(names)


def as_names(labels: Iterable[object]) -> tuple[str | int, ...]:
    return tuple(int(c) if isinstance(c, numbers.Integral) else str(c) for c in labels)


def is_arrow(value: Any) -> bool:
    """Its `columns` are the data. A pandas frame has an attribute for each of its own columns."""
    return hasattr(type(value), "column_names")


def same_columns(first_name: str, first: Names, second_name: str, second: Names) -> Names:
    """The names that two tables of equal width share."""
    if first is None or second is None:
        return first or second
    for j, (a, b) in enumerate(zip(first, second, strict=True)):
        if a != b:
            raise ValueError(
                f"{first_name} and {second_name} have different columns: column {j} is "
                f"{a!r} in {first_name} and {b!r} in {second_name}. Give them one order."
            )
    return first


def axis_labels(value: Any, axis: int) -> Names:
    """The labels of a series, or along that axis of a frame. A single row or column is a vector."""
    shape = getattr(value, "shape", ())
    if len(shape) == 2 and shape[axis] == 1:
        axis = 1 - axis
    if hasattr(value, "iloc") and (len(shape) == 1 or axis == 0):
        return as_names(value.index)
    return column_names(value) if axis else None


def require_column_order(name: str, value: Any, names: Names, axis: int = 0, of: str = "X") -> None:
    """Everything is read by position, so labels that name the columns must be in their order.

    That `axis` of the value runs over the columns. Mere numbers of rows are not such labels.
    """
    if names is None:
        return
    for row in value if isinstance(value, list | tuple) and axis else [value]:
        labels = axis_labels(row, axis)
        if labels is None or len(labels) != len(names):
            continue
        is_numbering = all(isinstance(label, int) for label in labels) and (
            labels == tuple(range(len(names))) or set(labels).isdisjoint(names)
        )
        if set(labels) == set(names) or not is_numbering:
            same_columns(of, names, name, labels)


def labels_of(columns: Iterable[int], names: Names) -> list[str | int]:
    """The names of some columns, or their numbers. A name that two columns share says nothing."""
    labels = [int(j) if names is None else names[j] for j in columns]
    counts = collections.Counter(names or ())
    for label in labels:
        if counts[label] > 1:
            places = [j for j, name in enumerate(names or ()) if name == label]
            raise ValueError(
                f"The name {label!r} is a duplicate: columns {places} have it. "
                "Rename them, or read coef(), which goes by position."
            )
    return labels


class Named(NamedTuple):
    """A checked array that still has the names of the frame that it came from."""

    values: np.ndarray
    columns: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def toarray(self) -> np.ndarray:
        return self.values


def _refuse_coded_nulls(name: str, value: Data) -> None:
    """NumPy would read each null of an Arrow dictionary as its last category."""
    is_table = is_arrow(value)
    for j, column in enumerate(value.columns if is_table else [value]):
        if hasattr(getattr(column, "type", None), "index_type") and column.null_count:
            index = first_true(np.asarray(column.is_null())) + (j,) * is_table
            raise ValueError(
                f"{name} has a missing value (NaN){place(index, column_names(value))}."
            )


def _by_columns(frame: Data) -> np.ndarray:
    """Each column keeps its type, where the frame's own conversion would turn dates to numbers."""
    own = frame.columns if is_arrow(frame) else [frame[name] for name in frame.columns]
    columns = [np.asarray(column) for column in own]
    is_numeric = all(column.dtype.kind in "biuf" for column in columns)
    if is_numeric and len(columns) == 1:  # it may hold labels, which float64 would round
        return columns[0][:, None]
    table = np.empty(frame.shape, np.float64 if is_numeric else object)
    for j, column in enumerate(columns):
        table[:, j] = column if is_numeric else np.fromiter(column, object, len(column))
    return table


def place(index: tuple[int, ...], names: Names = None) -> str:
    if len(index) == 2:
        label = f" ({names[index[1]]!r})" if names else ""
        return f" at row {index[0]}, column {index[1]}{label}"
    return f" at row {index[0]}" if len(index) == 1 else ""


def first_true(mask: Any) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def is_missing(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


def refuse_oversize(name: str, value: Data) -> None:
    if hasattr(value, "shape"):
        refuse_above(math.prod(value.shape), MAX_ENTRIES, f"entries in {name}", "Use less data.")


def on_host(name: str, value: Data) -> np.ndarray:
    """A NumPy array of any dtype. pandas and SciPy are known by their methods, not imported."""
    refuse_oversize(name, value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has a masked value{place(first_true(np.ma.getmaskarray(value)))}."
        )
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    if hasattr(value, "iloc"):
        if value.shape[1:] == (1,):  # it may hold labels, which float64 would round
            return on_host(name, value.iloc[:, 0])[:, None]
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        kinds = {dtype.kind for dtype in dtypes}
        if kinds <= set("biuf") and (value.ndim == 2 or kinds == {"f"}):
            return np.asarray(value.to_numpy(dtype=np.float64, na_value=np.nan))
        return np.asarray(value.to_numpy())
    _refuse_coded_nulls(name, value)
    if column_names(value) is not None:
        return _by_columns(value)
    try:
        result = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    # NumPy turns every number of a list into text if one entry is text.
    is_mixed = result.dtype.kind in "US" and isinstance(value, list | tuple)
    return np.asarray(value, dtype=object) if is_mixed else result


def refuse_missing(name: str, value: Data) -> None:
    """For labels, which may be of any type."""
    labels = on_host(name, value)
    missing = np.vectorize(is_missing, "?")(labels) if labels.dtype == object else labels != labels
    if missing.any():
        raise ValueError(f"{name} has a missing value (NaN){place(first_true(missing))}.")


def _real(name: str, values: np.ndarray, names: Names) -> np.ndarray:
    if values.dtype.kind == "c":
        where = place(first_true(values.imag != 0), names) if values.size else ""
        raise ValueError(f"{name} holds complex numbers{where}; it must be real.")
    if values.dtype.kind not in "OUSTmM":
        return values
    for index, item in np.ndenumerate(values):
        if is_missing(item):
            raise ValueError(f"{name} has a missing value (NaN){place(index, names)}.")
        is_number = hasattr(item, "__float__") and values.dtype.kind == "O"
        if not is_number or isinstance(item, _NOT_REAL):
            kind = "text" if isinstance(item, str | bytes) else type(item).__name__
            raise ValueError(
                f"{name} must be numeric, but has {kind}{place(index, names)}: {item!r}."
            )
    return values.astype(np.float64)


def array(name: str, value: Data, *, allow_inf: bool = False, allow_nan: bool = False) -> Checked:
    """Real numbers in JAX's dtype. The result may share memory with `value`."""
    dtype, names = working_dtype(), column_names(value)
    if is_traced(value):
        refuse_own_dtype_in_a_trace()
        traced = replicated(jnp.asarray(value))
        if jnp.iscomplexobj(traced):
            raise ValueError(f"{name} holds complex numbers; it must be real.")
        # Under `vmap` the host widens the batch, which here would compile a program for its shape.
        return traced if rounds_results() and traced.dtype == np.float32 else traced.astype(dtype)
    given = _real(name, on_host(name, value), names)
    with np.errstate(over="ignore"):
        result = viewed(given.astype(dtype, copy=False))
    if not np.isfinite(result).all():
        bad = np.isnan(result) & (not allow_nan) | np.isinf(result) & (not allow_inf)
        if bad.any():
            item = given[first_true(bad)]
            what = "a missing value (NaN)" if item != item else f"an infinite value ({item})"
            if math.isfinite(item):
                what = f"a value too large for {dtype} ({item})"
            raise ValueError(f"{name} has {what}{place(first_true(bad), names)}.")
    return result


@where_the_data_are
def is_finite(values: Checked, *, axes: int) -> Checked:
    """Over the last so many axes."""
    return (0 * values).sum(axis=tuple(range(-axes, 0))) == 0


def matrix(name: str, value: Data, *, may_be_empty: bool = False, beside: object = ()) -> Checked:
    """If what is `beside` it is traced, a sound JAX array stays on its accelerator too."""
    stays = isinstance(value, jax.Array) and is_traced(beside) and not is_traced(value)
    stays = stays and plans_for_accelerator() and value.dtype == users_dtype()
    result = value if stays and fetched(is_finite(value, axes=value.ndim)) else array(name, value)
    if result.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty: its shape is {result.shape}.")
    if result.ndim != 2:
        hint = " Use jax.vmap for a batch." if result.ndim > 2 else ""
        raise ValueError(f"{name} must be 2-dimensional, but its shape is {result.shape}.{hint}")
    return result


def flattened(name: str, values: Checked, length: int | None, one_for: str) -> Checked:
    if values.ndim == 2 and values.shape[1] == 1 or values.shape == (1, length):
        values = values.reshape(-1)
    if values.ndim != 1 or length not in (None, len(values)):
        count = "" if length is None else f" of {length} entries, one for each {one_for}"
        raise ValueError(f"{name} must be a vector{count}, but its shape is {values.shape}.")
    return values


def vector(
    name: str,
    value: Data,
    length: int | None,
    one_for: str = "row of X",
    *,
    allow_inf: bool = False,
) -> Checked:
    return flattened(name, array(name, value, allow_inf=allow_inf), length, one_for)
