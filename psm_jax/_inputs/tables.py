"""The data of the statistical models, and what may be wrong with them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._notices import warn
from .._programs import Program
from .._simplex.problem.huge.bulk import largest_ordinary
from .._xla.arrays import finite
from .._xla.host import is_on_device, is_traced
from .._xla.process import use_float64, working_dtype
from .arrays import (
    Checked,
    Data,
    Names,
    array,
    column_names,
    first_true,
    flattened,
    matrix,
    on_host,
    place,
    refuse_missing,
    vector,
)

BLUR = 2**-10  # a difference that rounding changes by this share has lost its meaning


def all_finite(*arrays: Checked | None) -> Bool[Array, ""]:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in arrays if a is not None]))


def usable_weights(sample: Checked | None, penalty: Checked | None) -> Bool[Array, ""]:
    usable = jnp.array(True)
    if sample is not None:
        usable &= all_finite(sample) & jnp.all(sample >= 0) & jnp.any(sample > 0)
    if penalty is not None:
        usable &= all_finite(penalty) & jnp.all(penalty >= 0)
    return usable


def asymmetry(square: Checked, xp: Any = jnp) -> Bool[Array, "d d"]:
    """Where mirrored entries differ by more than single precision can explain."""
    root = xp.sqrt(xp.abs(xp.diagonal(square)))
    size = xp.maximum(xp.abs(square), root[:, None] * root[None, :])
    return xp.abs(square - square.T) > 1e-5 * size


def class_signs(
    numbers: Checked, weights: Checked | None
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """+1 for the greater label and -1 for the other, and whether there are just those two."""
    pair = jax.lax.stop_gradient(jnp.stack([jnp.min(numbers), jnp.max(numbers)]))
    member = numbers[None, :] == pair[:, None]
    present = member if weights is None else member & (weights > 0)[None, :]
    valid = jnp.all(member[0] != member[1]) & jnp.all(jnp.any(present, axis=1)) & all_finite(pair)
    return jnp.where(member[1], 1, -1).astype(numbers.dtype), valid


class Labels(NamedTuple):
    """Two classes as numbers. `classes` is None if the labels are traced, and so are numbers."""

    numbers: Checked
    classes: tuple[Hashable, Hashable] | None


def labels(name: str, value: Data, rows: int, weights: Checked | None = None) -> Labels:
    if is_traced(value):
        return Labels(vector(name, value, rows), None)
    values = flattened(name, on_host(name, value), rows, "row of X")
    if values.dtype.kind in "fc":
        array(name, values)
    refuse_missing(name, values)
    try:
        classes, numbers = np.unique(values, return_inverse=True)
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
        and np.ptp(numbers[np.asarray(weights) > 0]) == 0
    ):
        raise ValueError(f"sample_weight leaves only one class in {name}; two classes are needed.")
    negative, positive = (c.item() if isinstance(c, np.generic) else c for c in classes.tolist())
    return Labels(numbers.astype(working_dtype()), (negative, positive))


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


def warn_if_blurred(name: str, value: Data, rounded: Checked) -> None:
    """Name the columns whose offset is so large that the cast to float32 has blurred them."""
    if is_on_device(rounded) or rounded.dtype != np.float32:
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
