"""What users pass in becomes checked arrays, here and nowhere else.

Concrete values that are wrong raise at once. Traced values cannot be seen, so the models
test those on the device with `all_finite` and `usable_weights`, and set a status.
"""

import math
import numbers
import operator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._limits import MAX_ENTRIES, refuse_above, refuse_tableau
from ._simplex.numerics import is_traced

# Anything that holds numbers: arrays, lists, frames, series, sparse matrices.
Data = Any
Checked = Any  # a NumPy or JAX array in the working dtype
Names = tuple[str | int, ...] | None


def working_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def x64(enabled: bool) -> AbstractContextManager[Any]:
    """JAX's switch as a context. It is only safe around code that takes and returns NumPy."""
    switch: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return switch.enable_x64(enabled)


def device_has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")


class Named:
    """An array with column names, for code that must pass names on without pandas."""

    def __init__(self, values: np.ndarray, columns: Names) -> None:
        self.values, self.columns = values, columns

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


def column_names(value: Data) -> Names:
    columns = getattr(value, "columns", None)
    if columns is None:
        return None
    return tuple(int(c) if isinstance(c, numbers.Integral) else str(c) for c in columns)


def same_columns(first_name: str, first: Names, second_name: str, second: Names) -> Names:
    """The names that two tables of equal width share."""
    if first is None or second is None:
        return first or second
    for place, (a, b) in enumerate(zip(first, second, strict=True)):
        if a != b:
            raise ValueError(
                f"{first_name} and {second_name} have different columns: column {place} is "
                f"{a!r} in {first_name} and {b!r} in {second_name}."
            )
    return first


def _place(index: tuple[int, ...], names: Names = None) -> str:
    if len(index) == 2:
        label = f" ({names[index[1]]!r})" if names else ""
        return f" at row {index[0]}, column {index[1]}{label}"
    return f" at row {index[0]}" if len(index) == 1 else ""


def _first(mask: Bool[np.ndarray, "..."]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


def _on_host(name: str, value: Data) -> np.ndarray:
    """A NumPy array of any dtype. pandas and SciPy are known by their methods, not imported."""
    if hasattr(value, "shape"):
        refuse_above(math.prod(value.shape), MAX_ENTRIES, f"entries in {name}", "Use less data.")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked value{_place(_first(np.ma.getmaskarray(value)))}.")
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    if hasattr(value, "iloc"):
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        kinds = {dtype.kind for dtype in dtypes}
        if kinds <= set("biuf") and (value.ndim == 2 or kinds == {"f"}):
            return np.asarray(value.to_numpy(dtype=np.float64, na_value=np.nan))
        return np.asarray(value.to_numpy())
    try:
        result = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    # NumPy turns every number of a list into text if one entry is text.
    is_mixed = result.dtype.kind in "US" and isinstance(value, list | tuple)
    return np.asarray(value, dtype=object) if is_mixed else result


def _real(name: str, values: np.ndarray, names: Names) -> np.ndarray:
    if values.dtype.kind == "c":
        place = _place(_first(values.imag != 0), names) if values.size else ""
        raise ValueError(f"{name} holds complex numbers{place}; it must be real.")
    if values.dtype.kind not in "OUSTmM":
        return values
    for index, item in np.ndenumerate(values):
        if _is_missing(item):
            raise ValueError(f"{name} has a missing value (NaN){_place(index, names)}.")
        is_number = hasattr(item, "__float__") and values.dtype.kind == "O"
        if not is_number or isinstance(item, str | bytes | np.complexfloating):
            kind = "text" if isinstance(item, str | bytes) else type(item).__name__
            raise ValueError(
                f"{name} must be numeric, but has {kind}{_place(index, names)}: {item!r}."
            )
    return values.astype(np.float64)


def array(name: str, value: Data, *, allow_inf: bool = False) -> Checked:
    """Real numbers in JAX's dtype. The result may share memory with `value`."""
    dtype, names = working_dtype(), column_names(value)
    if is_traced(value):
        traced = jnp.asarray(value)
        if jnp.iscomplexobj(traced):
            raise ValueError(f"{name} holds complex numbers; it must be real.")
        return traced.astype(dtype)
    given = _real(name, _on_host(name, value), names)
    with np.errstate(over="ignore"):
        result = given.astype(dtype, copy=False)
    if not np.isfinite(result).all():
        bad = np.isnan(result) if allow_inf else ~np.isfinite(result)
        if bad.any():
            item = given[_first(bad)]
            what = "a missing value (NaN)" if item != item else f"an infinite value ({item})"
            if math.isfinite(item):
                what = f"a value too large for {dtype} ({item})"
            raise ValueError(f"{name} has {what}{_place(_first(bad), names)}.")
    return value if isinstance(value, jax.Array) and value.dtype == dtype else result


def matrix(name: str, value: Data, *, may_be_empty: bool = False) -> Checked:
    result = array(name, value)
    if result.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty: its shape is {result.shape}.")
    if result.ndim != 2:
        hint = " Use jax.vmap for a batch." if result.ndim > 2 else ""
        raise ValueError(f"{name} must be 2-dimensional, but its shape is {result.shape}.{hint}")
    return result


def _flattened(name: str, values: Any, length: int | None, one_for: str) -> Any:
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
    return _flattened(name, array(name, value, allow_inf=allow_inf), length, one_for)


def _non_negative(name: str, values: Checked) -> Checked:
    if not is_traced(values) and (negative := np.asarray(values) < 0).any():
        index = _first(negative)
        item = np.asarray(values)[index]
        raise ValueError(
            f"{name} must be non-negative, but has the negative value {item}{_place(index)}."
        )
    return values


def scalar(name: str, value: Data) -> Checked:
    """One finite number that is not negative."""
    result = array(name, value)
    if result.ndim:
        raise ValueError(
            f"{name} must be one number, but its shape is {result.shape}. Use jax.vmap."
        )
    return _non_negative(name, result)


def levels(name: str, value: Data) -> Checked:
    """Values of λ, or budgets, of any shape."""
    return _non_negative(name, array(name, value, allow_inf=True))


def fraction(name: str, value: Data) -> Checked:
    result = scalar(name, value)
    if not is_traced(result) and not 0 < np.asarray(result) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    """A static whole number."""
    if is_traced(value):
        raise TypeError(
            f"{name} sizes buffers, so it must be static: a Python int, not a traced value."
        )
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, not {result}.")
    return result


def sample_weight(value: Data, rows: int, name: str = "sample_weight") -> Checked | None:
    if value is None:
        return None
    weights = _non_negative(name, vector(name, value, rows))
    if not is_traced(weights) and not np.asarray(weights).any():
        raise ValueError(f"{name} is zero in every row; at least one weight must be non-zero.")
    return weights


def penalty_weights(value: Data, shape: tuple[int, ...], names: Names = None) -> Checked | None:
    name = "penalty_weights"
    if value is None:
        return None
    if len(shape) == 1:
        weights = vector(name, value, shape[0], "column of X")
        index = getattr(value, "index", None) if hasattr(value, "iloc") else None
        if index is not None and all(isinstance(label, str) for label in index):
            same_columns("X", names, name, tuple(index))
        return _non_negative(name, weights)
    weights = matrix(name, value)
    if weights.shape != shape:
        raise ValueError(
            f"{name} must have the shape {shape} of the estimate, not {weights.shape}."
        )
    return _non_negative(name, weights)


def covariance(name: str, value: Data) -> Checked:
    result = matrix(name, value)
    if result.shape[0] != result.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {result.shape}.")
    if not is_traced(result):
        host = np.asarray(result)
        uneven = asymmetry(host, np)
        if uneven.any():
            i, j = _first(uneven)
            raise ValueError(
                f"{name} must be symmetric, but it has {host[i, j]}"
                f"{_place((i, j), column_names(value))} and {host[j, i]} at row {j}, column {i}."
            )
    return result


def asymmetry(square: Checked, xp: Any = jnp) -> Bool[Array, "d d"]:
    """Where mirrored entries differ by more than single precision can explain."""
    root = xp.sqrt(xp.abs(xp.diagonal(square)))
    size = xp.maximum(xp.abs(square), root[:, None] * root[None, :])
    return xp.abs(square - square.T) > 1e-5 * size


class Labels(NamedTuple):
    """Two classes as numbers. `classes` is None if the labels are traced, and so are numbers."""

    codes: Checked
    classes: tuple[Any, Any] | None


def labels(name: str, value: Data, rows: int, weights: Checked | None = None) -> Labels:
    if is_traced(value):
        return Labels(vector(name, value, rows), None)
    values = _flattened(name, _on_host(name, value), rows, "row of X")
    if values.dtype.kind in "fc":
        array(name, values)
    if values.dtype.kind == "O":
        for row, item in enumerate(values):
            if _is_missing(item):
                raise ValueError(f"{name} has a missing value (NaN) at row {row}.")
    try:
        classes, codes = np.unique(values, return_inverse=True)
    except TypeError:
        raise ValueError(
            f"{name} mixes labels that cannot be ordered, such as text and numbers."
        ) from None
    if len(classes) != 2:
        shown = ", ".join(map(repr, classes[:5].tolist())) + ", ..." * (len(classes) > 5)
        found = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
        raise ValueError(f"{name} must have exactly two classes, but has {found}: {shown}.")
    if (
        weights is not None
        and not is_traced(weights)
        and np.ptp(codes[np.asarray(weights) > 0]) == 0
    ):
        raise ValueError(f"sample_weight leaves only one class in {name}; two classes are needed.")
    negative, positive = (c.item() if isinstance(c, np.generic) else c for c in classes.tolist())
    return Labels(codes.astype(working_dtype()), (negative, positive))


def all_finite(*arrays: Checked | None) -> Bool[Array, ""]:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in arrays if a is not None]))


def usable_weights(sample: Checked | None, penalty: Checked | None) -> Bool[Array, ""]:
    usable = jnp.array(True)
    if sample is not None:
        usable &= all_finite(sample) & jnp.all(sample >= 0) & jnp.any(sample > 0)
    if penalty is not None:
        usable &= all_finite(penalty) & jnp.all(penalty >= 0)
    return usable


def class_signs(
    codes: Checked, weights: Checked | None
) -> tuple[Float[Array, " n"], Float[Array, " 2"], Bool[Array, ""]]:
    """+1 for the greater label and -1 for the other, the two labels, and whether that is all."""
    pair = jax.lax.stop_gradient(jnp.stack([jnp.min(codes), jnp.max(codes)]))
    member = codes[None, :] == pair[:, None]
    present = member if weights is None else member & (weights > 0)[None, :]
    valid = jnp.all(member[0] != member[1]) & jnp.all(jnp.any(present, axis=1)) & all_finite(pair)
    return jnp.where(member[1], 1, -1).astype(codes.dtype), pair, valid


class Table(NamedTuple):
    """The checked arguments of a model with one response for each row."""

    X: Float[Array, "n d"]
    y: Float[Array, " n"]
    penalty_weights: Float[Array, " d"] | None
    sample_weight: Float[Array, " n"] | None

    def is_usable(self) -> Bool[Array, ""]:
        return all_finite(self.X, self.y) & usable_weights(self.sample_weight, self.penalty_weights)


def _table(X: Data, penalty: Data, sample: Data) -> tuple[Any, Any, Any, Names]:
    rows, names = matrix("X", X), column_names(X)
    return (
        rows,
        penalty_weights(penalty, rows.shape[1:], names),
        sample_weight(sample, len(rows)),
        names,
    )


def regression(X: Data, y: Data, penalty: Data, sample: Data) -> tuple[Table, Names]:
    rows, penalty, sample, names = _table(X, penalty, sample)
    return Table(rows, vector("y", y, len(rows)), penalty, sample), names


def classification(
    X: Data, y: Data, penalty: Data, sample: Data
) -> tuple[Table, Names, tuple[Any, Any] | None]:
    rows, penalty, sample, names = _table(X, penalty, sample)
    codes, classes = labels("y", y, len(rows), sample)
    return Table(rows, codes, penalty, sample), names, classes


def pair(name: str, value: Data) -> tuple[Data, Data]:
    """One value for each of two samples."""
    if value is None:
        return None, None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair, with one entry for each sample.")
    return value[0], value[1]


def sandwich(X: Data, Z: Data, Y: Data) -> tuple[Checked, Checked, Checked]:
    """The matrices of XDZ - Y."""
    X, Z, Y = matrix("X", X), matrix("Z", Z), matrix("Y", Y)
    if Y.shape != (X.shape[0], Z.shape[1]):
        raise ValueError(
            f"Y must have the shape {(X.shape[0], Z.shape[1])} of XDZ, not {Y.shape}: "
            f"X is {X.shape} and Z is {Z.shape}."
        )
    return X, Z, Y


def cost_vector(value: Data) -> Checked:
    c = array("c", value)
    if not c.size:
        raise ValueError("c is empty: a linear program needs a variable.")
    return _flattened("c", c.reshape(-1) if c.size == max(c.shape, default=1) else c, None, "")


def constraints(
    name: str, A: Data, side_name: str, b: Data, columns: int, *, allow_inf: bool
) -> tuple[Checked, Checked]:
    """A matrix and its right-hand side. Both may be absent or have no rows."""
    if (A is None) != (b is None):
        raise ValueError(f"{name} and {side_name} must be given together.")
    if len(getattr(A, "shape", ())) == 2:
        refuse_tableau(*A.shape, "Use a model's own path function, or a sparse solver.")
    A, b = (
        array(name, [] if A is None else A),
        array(side_name, [] if b is None else b, allow_inf=allow_inf),
    )
    if not A.size:
        A = A.reshape(0, columns)
    if A.ndim != 2 or A.shape[1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, one for each entry of c, but its shape is {A.shape}."
        )
    return A, _flattened(side_name, b if b.ndim else b.reshape(1), len(A), f"row of {name}")


def bounds(value: Data, columns: int) -> tuple[Checked, Checked]:
    """SciPy's forms: one (lower, upper) pair for all variables or one for each, None for no bound."""
    if value is None:
        value = (0, None)

    def filled(item: Data, side: int = 0) -> Data:
        if isinstance(item, list | tuple) or getattr(item, "dtype", None) == np.dtype(object):
            return [filled(entry, place) for place, entry in enumerate(item)]
        return (-np.inf, np.inf)[side % 2] if item is None else item

    table = array("bounds", filled(value), allow_inf=True)
    if table.shape not in ((2,), (1, 2), (columns, 2)):
        raise ValueError(
            f"bounds must be one (lower, upper) pair or {columns} of them, not the shape {table.shape}."
        )
    table = (jnp if is_traced(table) else np).broadcast_to(table, (columns, 2))
    return table[:, 0], table[:, 1]


def basis(value: Data, rows: int, columns: int) -> Checked:
    if is_traced(value):
        return _flattened("basis", jnp.asarray(value, jnp.int32), rows, "row of A")
    indices = np.asarray(vector("basis", value, rows, "row of A"))
    if not np.isin(indices, np.arange(rows + columns)).all() or len(np.unique(indices)) < rows:
        raise ValueError(
            f"basis must hold {rows} distinct integers from 0 to {rows + columns - 1}."
        )
    return indices.astype(np.int32)
