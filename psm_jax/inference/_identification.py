"""Which coefficients no response could tell apart."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs import Names
from .._warnings import warn

LISTED = 50  # columns that a warning names
Matrix = Float[np.ndarray, "n d"]


def unidentified(
    centred: Matrix, suspects: Sequence[Int[np.ndarray, " some"]]
) -> Bool[np.ndarray, " d"]:
    """The columns that take part in an exact dependence. They must be of similar sizes.

    If the columns span all that the rows allow, each is a combination of the others, and only
    sparsity identifies a coefficient. Then a dependence counts only if it has fewer columns than
    that takes, and it is sought within each set of `suspects`.
    """
    (n, d), result = centred.shape, np.zeros(centred.shape[1], bool)
    if d >= n and not len(suspects):
        return result
    rank = _rank(np.linalg.svd(centred, compute_uv=False), centred)
    # A repeated row adds nothing to the rank. It has the same signs, whatever its weight.
    if d < n and rank < len(np.unique(np.sign(centred), axis=0)) - 1:
        return _in_null_space(centred)
    for columns in suspects:
        dependent = columns[_in_null_space(centred[:, columns])]
        result[dependent] |= len(dependent) <= rank
    return result


def identified(centred: Matrix) -> tuple[Int[np.ndarray, " rank"], Bool[np.ndarray, " d"]]:
    """Some columns that span all of them, and those that take part in an exact dependence."""
    is_lost = _in_null_space(centred)
    return independent_columns(centred) if is_lost.any() else np.arange(len(is_lost)), is_lost


def warn_unidentified(columns: Int[np.ndarray, " some"], names: Names) -> None:
    if len(columns):
        warn(
            f"{listed(columns, names)} cannot be identified, so their results are NaN: each is an "
            "exact combination of other columns and the intercept. Drop a redundant column, such "
            "as one dummy of each factor."
        )


def warn_nearly_unidentified(columns: Int[np.ndarray, " some"], names: Names) -> None:
    if len(columns):
        warn(
            f"{listed(columns, names)} are nearly combinations of others, so their intervals may "
            "be biased."
        )


def listed(columns: Int[np.ndarray, " some"], names: Names, has_intercept: bool = False) -> str:
    labels = [repr(names[j]) if names else str(j) for j in columns[:LISTED]]
    more = f" and {len(columns) - LISTED} more" * (len(columns) > LISTED)
    return f"Columns {', '.join(labels + ['(intercept)'] * int(has_intercept))}{more}"


def independent_columns(centred: Matrix) -> Int[np.ndarray, " rank"]:
    """Some columns that span all of them."""
    from scipy.linalg import qr  # it is slow to import

    triangle, order = qr(centred, mode="r", pivoting=True)
    return np.sort(order[: _rank(np.abs(np.diagonal(triangle)), centred)])


def _in_null_space(X: Matrix) -> Bool[np.ndarray, " d"]:
    _, values, vectors = np.linalg.svd(X, full_matrices=X.shape[0] < X.shape[1])
    return np.linalg.norm(vectors[_rank(values, X) :], axis=0) > np.finfo(X.dtype).eps ** 0.4


def _rank(singular_values: Float[np.ndarray, " k"], X: Matrix) -> int:
    """Centring rounds each entry at the size of the column's mean, so the bound is generous."""
    bound = max(np.finfo(X.dtype).eps ** 0.75, np.finfo(X.dtype).eps * max(X.shape))
    return int(np.sum(singular_values > bound * singular_values.max(initial=0)))
