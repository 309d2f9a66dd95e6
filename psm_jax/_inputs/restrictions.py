"""`constraints=` and `bounds=`, as the rows of lower ≤ Aθ ≤ upper."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._limits import INFINITE, MAX_BOUND_ENTRIES, MAX_TABLEAU, refuse_above
from .._xla.host import is_traced, numpy_for
from .arrays import Checked, Data, array, first_true, flattened
from .names import Names, require_column_order
from .programs import bounds as checked_bounds


class Restrictions(NamedTuple):
    matrix: Checked
    lower: Checked
    upper: Checked


def restrictions(
    constraints: Data, bounds: Data, columns: int, names: Names
) -> tuple[Restrictions | None, Checked | None]:
    """The rows, if any; and the coefficients with a lower bound of 0, which need no row for it."""
    is_one = _is_scipys(constraints) or (
        isinstance(constraints, tuple) and not all(map(_is_constraint, constraints))
    )
    if not (is_one or constraints is None or isinstance(constraints, list | tuple)):
        raise TypeError(f"{_FORMS}, not {type(constraints).__name__}.")
    given = list(map(_three_parts, [constraints] if is_one else constraints or []))
    entries = sum(math.prod(getattr(A, "shape", ())) for A, *_ in given)
    refuse_above(entries, MAX_TABLEAU, "entries in the constraints", "They are held dense.")
    parts, positive = [_constraint(each, columns, names) for each in given], None
    if bounds is not None:
        rows, positive = _of_bounds(bounds, columns, names)
        parts.append(rows)
    if not sum(len(part.matrix) for part in parts):
        return None, positive
    return Restrictions(*map(numpy_for(parts).concatenate, zip(*parts, strict=True))), positive


_FORMS = "constraints must be a LinearConstraint, a tuple (A, lower, upper), or several of those"


def _is_scipys(value: object) -> bool:
    """SciPy's classes are known by their attributes, since it is slow to import."""
    return hasattr(value, "lb") and hasattr(value, "ub")


def _is_constraint(value: object) -> bool:
    """A tuple of limits begins with a number, and a constraint with its matrix."""
    if not (isinstance(value, tuple) and value):
        return _is_scipys(value)
    return isinstance(value[0], list | tuple) or bool(getattr(value[0], "shape", ()))


def _three_parts(value: Any) -> tuple[Data, Data, Data]:
    if _is_scipys(value) and hasattr(value, "A"):
        return value.A, value.lb, value.ub
    if not (isinstance(value, tuple) and len(value) == 3):
        raise TypeError(f"{_FORMS}. Each is linear, and has those three parts.")
    return value


def _constraint(value: tuple[Data, Data, Data], columns: int, names: Names) -> Restrictions:
    A = array("The matrix of constraints", value[0])
    A = A[None] if A.ndim == 1 else A
    if A.ndim != 2 or A.shape[1] != columns:
        raise ValueError(
            f"The matrix of constraints must have the {columns} columns of X, and none for an "
            f"intercept, but its shape is {A.shape}."
        )
    require_column_order("constraints", value[0], names, axis=1)

    def side(name: str, limit: Data, absent: float) -> Checked:
        name = f"The {name} limit of constraints"
        limit = array(name, absent if limit is None else limit, allow_inf=True)
        limit = limit.reshape(()) + np.zeros(len(A), A.dtype) if limit.size == 1 else limit
        return flattened(name, limit, len(A), "row of its matrix")

    rows = Restrictions(A, side("lower", value[1], -np.inf), side("upper", value[2], np.inf))
    _require_room("constraints", "row", rows.lower, rows.upper)
    return rows


def _of_bounds(value: Data, columns: int, names: Names) -> tuple[Restrictions, Checked | None]:
    if _is_scipys(value):
        for side in (value.lb, value.ub):
            require_column_order("bounds", side, names)
        value = np.column_stack(np.broadcast_arrays(value.lb, value.ub))
    lower, upper = checked_bounds(value, columns, (-np.inf, np.inf), names)
    _require_room("bounds", "column", lower, upper)
    kept, positive = np.arange(columns), None
    if not is_traced(lower, upper):
        lower, positive = np.where(lower == 0, -np.inf, lower), lower == 0
        kept = np.flatnonzero((lower > -INFINITE) | (upper < INFINITE))
    advice = f"Each is a dense row of {columns:,}, so bound fewer columns. A sign takes no row."
    refuse_above(len(kept) * columns, MAX_BOUND_ENTRIES, "entries for bounds", advice)
    rows = (kept[:, None] == np.arange(columns)).astype(lower.dtype)
    return Restrictions(rows, lower[kept], upper[kept]), positive


def _require_room(name: str, part: str, lower: Checked, upper: Checked) -> None:
    if is_traced(lower, upper):
        return
    if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        (place,) = first_true(is_empty)
        raise ValueError(
            f"The {name} are infeasible: in {part} {place}, the lower limit {lower[place]:g} "
            f"contradicts the upper one, {upper[place]:g}."
        )
