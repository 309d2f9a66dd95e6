"""SciPy's arguments for a linear program, and constraints and bounds in the same forms."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from .._limits import INFINITE, MAX_BOUND_ENTRIES, MAX_TABLEAU, refuse_above, refuse_tableau
from .._xla.host import is_traced, numpy_for
from .arrays import (
    Checked,
    Data,
    Names,
    array,
    axis_labels,
    first_true,
    flattened,
    require_column_order,
    vector,
)
from .keywords import count, seconds

METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
# They say how another solver should work, and not what the answer is.
IGNORED = frozenset(
    """disp presolve autoscale rr rr_method tol dual_feasibility_tolerance
    primal_feasibility_tolerance ipm_optimality_tolerance simplex_dual_edge_weight_strategy
    mip_rel_gap mip_max_nodes bland pivot maxupdate mast alpha0 beta sparse lstsq sym_pos cholesky
    pc ip permc_spec""".split()  # noqa: SIM905
)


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


class Options(NamedTuple):
    maxiter: int | None
    time_limit: float | None

    @classmethod
    def checked(
        cls, columns: int, method: str, callback: object, options: Data, x0: Data, integrality: Data
    ) -> Self:
        if not isinstance(method, str) or method.lower() not in METHODS:
            raise ValueError(f"Unknown solver {method!r}: method must be one of {METHODS}.")
        if callback is not None:
            raise NotImplementedError("Pivots run on the device, so there can be no callback.")
        if integrality is not None and np.any(integrality):
            raise ValueError(
                "integrality must be all zero: psm_jax solves no integer programs. "
                "Use scipy.optimize.milp."
            )
        if x0 is not None:
            vector("x0", x0, columns, "entry of c")
        if not isinstance(options := {} if options is None else options, Mapping):
            raise TypeError(f"options must be a dict, not {type(options).__name__}.")
        if unknown := set(options) - IGNORED - set(cls._fields):
            from scipy.optimize import OptimizeWarning  # it is slow to import

            message = f"Unrecognized options are ignored: {sorted(map(str, unknown))}."
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        maxiter, time_limit = map(options.get, cls._fields)
        return cls(
            None if maxiter is None else count("maxiter", _whole(maxiter), 0),
            None if time_limit is None else seconds("time_limit", time_limit),
        )


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, float) and number.is_integer() else number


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
    lower, upper = bounds(value, columns, (-np.inf, np.inf), names)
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
