"""The data of the statistical models."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._xla.host import is_traced
from .._xla.precision import working_dtype
from .arrays import (
    Checked,
    Data,
    array,
    first_true,
    flattened,
    matrix,
    on_host,
    place,
    refuse_missing,
    vector,
)
from .names import column_names
from .traced import asymmetry


class Labels(NamedTuple):
    """Two classes as numbers. `classes` is None if the labels are traced, and so are numbers."""

    codes: Checked
    classes: tuple[Hashable, Hashable] | None


def labels(name: str, value: Data, rows: int, weights: Checked | None = None) -> Labels:
    if is_traced(value):
        return Labels(vector(name, value, rows), None)
    values = flattened(name, on_host(name, value), rows, "row of X")
    if values.dtype.kind in "fc":
        array(name, values)
    refuse_missing(name, values)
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


def covariance(name: str, value: Data) -> Checked:
    result = matrix(name, value)
    if result.shape[0] != result.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {result.shape}.")
    if not is_traced(result):
        host = np.asarray(result)
        uneven = asymmetry(host, np)
        if uneven.any():
            i, j = first_true(uneven)
            raise ValueError(
                f"{name} must be symmetric, but it has {host[i, j]}"
                f"{place((i, j), column_names(value))} and {host[j, i]} at row {j}, column {i}."
            )
    return result


def sandwich(X: Data, Z: Data, Y: Data) -> tuple[Checked, Checked, Checked]:
    """The matrices of XDZ - Y."""
    X, Z, Y = matrix("X", X), matrix("Z", Z), matrix("Y", Y)
    if Y.shape != (X.shape[0], Z.shape[1]):
        raise ValueError(
            f"Y must have the shape {(X.shape[0], Z.shape[1])} of XDZ, not {Y.shape}: "
            f"X is {X.shape} and Z is {Z.shape}."
        )
    return X, Z, Y
