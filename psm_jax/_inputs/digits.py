"""The entries of a table that ask for more digits than a dtype has."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float

from .._programs import Program
from .._simplex.problem.huge.bulk import largest_ordinary
from .._warnings import warn
from .._xla.arrays import finite
from .._xla.host import is_traced
from .._xla.precision import use_float64
from .arrays import Checked, Data, on_host, place
from .names import Names, column_names

BLUR = 2**-10  # a difference that rounding changes by this share has lost its meaning


def warn_if_blurred(name: str, value: Data, rounded: Checked) -> None:
    """Name the columns whose offset is so large that the cast to float32 has blurred them."""
    if is_traced(rounded) or rounded.dtype != np.float32:
        return
    given, rounded = (a.reshape(len(rounded), -1) for a in (on_host(name, value), rounded))
    if np.can_cast(given.dtype, np.float32):
        return
    # Three rows pick out the few columns that are worth a pass over all of them.
    low, middle, high = np.sort(given[[0, len(given) // 2, -1]].astype(float), axis=0)
    suspects = np.flatnonzero(np.minimum(middle - low, high - middle) < BLUR * np.abs(middle))
    origin = middle[suspects]
    offsets = given[:, suspects].astype(float) - origin
    errors = np.abs(rounded[:, suspects] - origin.astype(np.float32) - offsets)
    differs = np.abs(offsets) > 64 * np.finfo(float).eps * np.abs(origin)
    is_blurred = differs & (errors > BLUR * np.abs(offsets))
    if len(columns := suspects[2 * is_blurred.sum(axis=0) > differs.sum(axis=0)]):
        first, names = columns[0], column_names(value)
        if given.shape[1] > 1 or names:
            name = f"column {first}{f' ({names[first]!r})' if names else ''} of {name}"
        more = f", and those of {len(columns) - 1} more columns" * (len(columns) > 1)
        warn(
            f"float32 blurs the values of {name}{more}: they differ too little beside their size, "
            f"{middle[first]:.3g}. Subtract that offset first, or keep more digits. {use_float64()}"
        )


def likely_cause(arrays: Mapping[str, Checked], names: Names = None) -> str:
    """A sentence on the entry that stands furthest above its column, if that can cost a path."""
    found = [
        (ratios.max(), name, np.unravel_index(ratios.argmax(), ratios.shape), ratios.shape)
        for name, values in arrays.items()
        if values.ndim and values.size and values.dtype.kind == "f"
        for ratios in [np.asarray(_over_ordinary(values))]
    ]
    ratio, name, index, shape = max(found, key=lambda each: each[0])
    # A product of two such entries takes half of the digits.
    if ratio < np.finfo(arrays[name].dtype).eps ** -0.25:
        return ""
    where = place(tuple(map(int, index)), names if shape[1:] == (len(names or ()),) else None)
    cure = "lower it" if "weight" in name else 'mend it if it is a code for "missing"'
    return (
        f"The likely cause is {name}{where}, which is {ratio:.2g} times the usual size "
        f"{'in its column' if len(shape) > 1 else 'there'}: {cure}."
    )


@Program
def _over_ordinary(values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
    return abs(finite(values)) / largest_ordinary(finite(values))[None]
