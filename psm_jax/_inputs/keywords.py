"""Numbers, counts and weights."""

import collections
import math
import operator
from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Int
from typing_extensions import TypeAliasType

from .._limits import MAX_GRID, MAX_LEVELS, refuse_above
from .._xla.host import is_traced
from .arrays import (
    Checked,
    Data,
    Names,
    array,
    as_names,
    first_true,
    flattened,
    matrix,
    on_host,
    place,
    refuse_missing,
    require_column_order,
    vector,
)

Seed = TypeAliasType("Seed", int | np.random.RandomState | None)
WeightType = Literal["sampling", "frequency", "precision"]


def _non_negative(name: str, values: Checked) -> Checked:
    if not is_traced(values) and (negative := np.asarray(values) < 0).any():
        index = first_true(negative)
        item = np.asarray(values)[index]
        raise ValueError(
            f"{name} must be non-negative, but has the negative value {item}{place(index)}."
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


def lambda_max(value: Data) -> Checked | None:
    """The checked `lambda_max`, or None for a path that has no upper end."""
    if value is None or (not is_traced(value) and np.array_equal(value, np.inf)):
        return None
    return scalar("lambda_max", value)


def levels(name: str, value: Data) -> Checked:
    """Values of λ, or budgets, of any shape."""
    size = math.prod(getattr(value, "shape", ()))
    refuse_above(size, MAX_LEVELS, f"values of {name}", "Read them in parts.")
    return _non_negative(name, array(name, value, allow_inf=True))


def fraction(name: str, value: Data) -> Checked:
    result = scalar(name, value)
    if not is_traced(result) and not 0 < np.asarray(result) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return result


def fractions(name: str, value: Data) -> Checked:
    """One number or a list of them, each strictly between 0 and 1."""
    result = array(name, value)
    if result.ndim > 1 or not result.size:
        raise ValueError(
            f"{name} must be a number or a list of them, but its shape is {result.shape}."
        )
    refuse_above(result.size, MAX_GRID, f"values of {name}", "Ask for fewer at a time.")
    for each in result.flat:
        fraction(name, each)
    return result.copy()


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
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
    refuse_above(result, most or result, name, "Ask for fewer.")
    return result


def seconds(name: str, value: Any) -> float:
    """A duration on the host's clock, which may be infinite."""
    if is_traced(value) or isinstance(value, str) or np.ndim(value):
        raise TypeError(f"{name} must be a number of seconds, not {value!r}.")
    if not value >= 0:
        raise ValueError(f"{name} must be non-negative, not {value}.")
    return float(value)


def _one_or_each(name: str, value: Data, length: int, one_for: str) -> Checked:
    """A vector, for which one number may stand."""
    values = array(name, value)
    if values.ndim:
        return flattened(name, values, length, one_for)
    return values + np.zeros(length, values.dtype)


def sample_weight(value: Data, rows: int, name: str = "sample_weight") -> Checked | None:
    if value is None:
        return None
    weights = _non_negative(name, _one_or_each(name, value, rows, "row of X"))
    if not is_traced(weights) and not np.asarray(weights).any():
        raise ValueError(f"{name} is zero in every row; at least one weight must be non-zero.")
    return weights


def penalty_weights(value: Data, shape: tuple[int, ...], *names: Names) -> Checked | None:
    """Each axis of the estimate may have `names`."""
    name = "penalty_weights"
    if value is None:
        return None
    for axis, own in enumerate(names):
        require_column_order(name, value, own, axis)
    if len(shape) == 1:
        return _non_negative(name, vector(name, value, shape[0], "column of X"))
    weights = matrix(name, value)
    if weights.shape != shape:
        raise ValueError(
            f"{name} must have the shape {shape} of the estimate, not {weights.shape}."
        )
    return _non_negative(name, weights)


def mask(name: str, value: Data, length: int, names: Names = None) -> Checked | None:
    """True, False, or a flag for each column. None if no flag is set."""
    flags = _one_or_each(name, False if value is None else value, length, "column of X")
    require_column_order(name, value, names)
    if is_traced(flags):
        return flags != 0
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be True, False, or a mask of those; not column numbers.")
    return flags != 0 if flags.any() else None


def column_numbers(name: str, value: Data, length: int, names: Names) -> np.ndarray:
    """Distinct and increasing, from positions, names or a mask. None is all of them."""
    is_by_name = isinstance(value, Mapping) and names is not None  # as `selected` gives them
    value = list(value) if isinstance(value, Mapping) else value
    items = np.arange(length) >= 0 if value is None else np.atleast_1d(np.array(value, object))
    if items.ndim == 1 and items.size and all(isinstance(item, bool | np.bool_) for item in items):
        if value is not None:
            require_column_order(name, value, names)
        chosen = set(np.flatnonzero(flattened(name, items, length, "column of X")).tolist())
    elif items.ndim == 1:
        places = collections.defaultdict(list)
        for j, label in enumerate(names or ()):
            places[label].append(j)
        chosen = {
            j
            for item in as_names(items)
            for j in _meant(name, item, places[item], 0 if is_by_name else length)
        }
    if items.ndim != 1 or not chosen:
        raise ValueError(f"{name} must list one or more columns.")
    return np.array(sorted(chosen), np.int32)


def _meant(name: str, item: str | int, named: list[int], length: int) -> list[int]:
    """The columns that an `item` stands for, given those that have it as their name."""
    is_position = isinstance(item, int) and 0 <= item < length
    if is_position and named and named != [item]:
        raise ValueError(
            f"{name} has {item}, which is both a position and the name of the column at position "
            f"{named[0]}. Pass a mask: X.columns.isin([{item}]) for the name, or "
            f"np.isin(range(X.shape[1]), [{item}]) for the position."
        )
    if not (is_position or named):
        raise ValueError(f"{name} has {item!r}, which is not a column of X.")
    return named or [int(item)]


def weight_type(value: WeightType | None, has_one_noise_level: bool = False) -> WeightType:
    """One noise level for rows of unequal weight is taken to mean that those are precisions."""
    if value not in (None, *get_args(WeightType)):
        raise ValueError(
            f'weight_type must be "sampling", "frequency", "precision" or None, not {value!r}.'
        )
    return value or ("precision" if has_one_noise_level else "sampling")


def groups(value: Data, rows: int) -> Int[np.ndarray, " n"]:
    """Labels of any kind, as the numbers of their clusters."""
    labels = flattened("groups", on_host("groups", value), rows, "row of X")
    refuse_missing("groups", labels)
    numbers: dict[object, int] = {}
    clusters = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])
    if len(numbers) < 2:
        raise ValueError("groups has only one cluster, and a variance needs at least two.")
    return clusters


def generator(seed: Seed) -> np.random.Generator:
    """As in scikit-learn, a `RandomState` is drawn from, and None stands for NumPy's global one."""
    if isinstance(seed, np.random.RandomState):
        return np.random.Generator(seed._bit_generator)
    return np.random.default_rng(np.random.get_bit_generator() if seed is None else seed)  # type: ignore[attr-defined]


def penalty_matrix(value: Data, columns: int, names: Names) -> Checked | None:
    if value is None:
        return None
    result = matrix("penalty_matrix", value)
    if result.shape[1] != columns:
        raise ValueError(
            f"penalty_matrix must have the {columns} columns of X, but its shape is {result.shape}."
        )
    require_column_order("penalty_matrix", value, names, axis=1)
    return result


def pair(name: str, value: Data) -> tuple[Data, Data]:
    """One value for each of two samples."""
    if value is None:
        return None, None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair, with one entry for each sample.")
    return value[0], value[1]
