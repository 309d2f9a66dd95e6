"""The data of a linear program."""

import jax.numpy as jnp
import numpy as np

from .._limits import refuse_tableau
from .._xla.host import is_traced, numpy_for
from .arrays import (
    Checked,
    Data,
    array,
    flattened,
    vector,
)
from .names import Names, axis_labels, require_column_order


def cost_vector(value: Data) -> Checked:
    c = array("c", value)
    if not c.size:
        raise ValueError("c is empty: a linear program needs a variable.")
    return flattened("c", c.reshape(-1) if c.size == max(c.shape, default=1) else c, None, "")


def constraints(
    name: str, A: Data, side_name: str, b: Data, columns: int, *, allow_inf: bool
) -> tuple[Checked, Checked]:
    """A matrix and its right-hand side. Either may be absent if there are no rows."""
    is_alone = (A is None) != (b is None)
    if len(getattr(A, "shape", ())) == 2:
        refuse_tableau(*A.shape)
    A = array(name, [] if A is None else A)
    b = array(side_name, [] if b is None else b, allow_inf=allow_inf)
    if is_alone and (A.size or b.size):
        raise ValueError(f"{name} and {side_name} must be given together.")
    if not A.size:
        A = A.reshape(0, columns)
    if A.ndim != 2 or A.shape[1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, as c has entries, but its shape is {A.shape}."
        )
    return A, flattened(side_name, b if b.ndim else b.reshape(1), len(A), f"row of {name}")


def bounds(
    value: Data, columns: int, default: tuple[float, float], names: Names, of: str = "X"
) -> tuple[Checked, Checked]:
    """As in SciPy: one (lower, upper) pair for all variables or for each; None or NaN for none."""
    if getattr(value, "shape", ())[:1] != (1,):  # one row is for all, whatever its label
        is_pair = getattr(value, "shape", ()) in ((2,), (2, 1))
        if not is_pair or set(axis_labels(value, 0) or ()) == set(names or ()):
            require_column_order("bounds", value, names, of=of)
    for part in value if isinstance(value, list | tuple) and names else ():
        if set(axis_labels(part, 0) or ()) == set(names or ()):
            raise ValueError(
                "bounds must have a (lower, upper) pair for each column, and not a series for each "
                "side. Pass pd.concat([lower, upper], axis=1)."
            )

    def filled(item: Data) -> Data:
        if isinstance(item, list | tuple) or getattr(item, "dtype", None) == np.dtype(object):
            return [filled(entry) for entry in item]
        return np.nan if item is None else item

    table = array("bounds", [] if value is None else filled(value), allow_inf=True, allow_nan=True)
    xp = numpy_for(table)
    if not table.size:
        table = np.array(default, table.dtype)
    if table.shape not in ((2,), (1, 2), (2, 1), (columns, 2)):
        raise ValueError(
            f"bounds must be one (lower, upper) pair or {columns} of them, not {table.shape}."
        )
    lower, upper = xp.broadcast_to(table.reshape(-1, 2), (columns, 2)).T
    return xp.where(xp.isnan(lower), -np.inf, lower), xp.where(xp.isnan(upper), np.inf, upper)


def basis(value: Data, rows: int, columns: int) -> Checked:
    if is_traced(value):
        return flattened("basis", jnp.asarray(value, jnp.int32), rows, "row of A")
    indices = np.asarray(vector("basis", value, rows, "row of A"))
    if not np.isin(indices, np.arange(rows + columns)).all() or len(np.unique(indices)) < rows:
        raise ValueError(
            f"basis must hold {rows} distinct integers from 0 to {rows + columns - 1}."
        )
    return indices.astype(np.int32)
