"""The names of columns, and the one rule for whatever else is labelled by them."""

import collections
import numbers
from collections.abc import Iterable
from typing import Any

Names = tuple[str | int, ...] | None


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
