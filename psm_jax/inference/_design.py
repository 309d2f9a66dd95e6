"""The columns of an unpenalised fit: which no response could tell apart, and independent ones."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs import Names
from .._notices import warn

LISTED = 50  # columns that a warning names
FAR = 1000  # an entry that is so many typical deviations out has no say in a scale

Matrix = Float[np.ndarray, "rows columns"]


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


class Design(NamedTuple):
    """`to_users` takes a fit on the `matrix` to the chosen columns' coefficients and the intercept.

    Its row is NaN for one that is not identified. A constant column stands for the intercept.
    """

    matrix: Matrix
    to_users: Matrix

    @classmethod
    def of(cls, X: Matrix, chosen: Int[np.ndarray, " k"], names: Names) -> Self:
        """From the `chosen` columns, independent ones, centred and scaled; and then one of ones."""
        if (j := constant_column(X)) < 0:
            return cls._of(X, chosen, names)
        matrix, rest = cls._of(np.delete(X, j, axis=1), np.delete(chosen, j), names)
        return cls(matrix, np.insert(rest, j, rest[-1] / X[0, j], axis=0))

    @classmethod
    def _of(cls, X: Matrix, chosen: Int[np.ndarray, " k"], names: Names) -> Self:
        ones, origin = np.ones(len(X)), median(X)
        bulk = clipped(X - origin)
        means, spread = origin + bulk.mean(axis=0), bulk.std(axis=0)
        scale = np.where(spread > 0, spread, 1)
        standard = (X - origin - bulk.mean(axis=0)) / scale
        light = _lightness(standard)
        levels = light**2 @ standard / (light @ light)
        centred = (standard - levels) * light[:, None]
        kept, is_lost = identified(centred)
        warn_unidentified(chosen[is_lost], names)
        to_users = np.full((len(chosen) + 1, len(kept) + 1), np.nan)
        to_users[kept] = np.eye(len(kept), len(kept) + 1) / scale[kept, None]
        to_users[:-1][is_lost] = np.nan
        # If a combination of the columns is a constant, as full dummies are, the intercept is lost.
        levels += means / scale
        implied = (
            np.linalg.lstsq(centred[:, kept], centred[:, is_lost])[0] if is_lost.any() else None
        )
        if implied is None or np.allclose(levels[kept] @ implied, levels[is_lost], atol=1e-4):
            to_users[-1] = np.append(-means[kept] / scale[kept], 1)
        return cls(np.column_stack([standard[:, kept], ones]), to_users)

    def orthogonal(self) -> "Design":
        """The same fits from orthogonal columns, for which float32 has enough digits."""
        inverse = np.linalg.inv(np.linalg.qr(self.matrix / np.sqrt(len(self.matrix)), mode="r"))
        return Design(self.matrix @ inverse, self.to_users @ inverse)

    def influence(self, weights: Float[np.ndarray, " rows"]) -> Matrix:
        """X (XᵀWX)⁻¹, with a column for each of the user's coefficients."""
        return least_squares_influence(self.matrix, weights) @ self.to_users.T


class Span(NamedTuple):
    """Independent columns of one size, and the new rows that are combinations of their rows."""

    matrix: Matrix
    new: Matrix
    is_within: Bool[np.ndarray, " all_new"]
    has_intercept: bool

    @classmethod
    def of(cls, X: Matrix, new: Matrix, has_intercept: bool) -> Self:
        if has_intercept:
            origin = median(X)
            X, new = (np.column_stack([a - origin, np.ones(len(a))]) for a in (X, new))
        scale = np.sqrt(np.mean(clipped(X) ** 2, axis=0))
        scale = np.where(scale > 0, scale, np.abs(new).max(axis=0, initial=0))
        X, new = (a / np.where(scale > 0, scale, 1) for a in (X, new))
        light = X * _lightness(X)[:, None]
        kept = independent_columns(light) if X.size else np.arange(0)
        others = np.setdiff1d(np.arange(X.shape[1]), kept)
        implied = new[:, kept] @ np.linalg.lstsq(light[:, kept], light[:, others])[0]
        rounding = np.finfo(float).eps ** 0.6 * np.abs(new).sum(axis=1, keepdims=True)
        is_within = np.all(np.abs(new[:, others] - implied) <= rounding, axis=1)
        return cls(X[:, kept], new[is_within][:, kept], is_within, has_intercept)


def constant_column(X: Matrix) -> int:
    """The first column that is one number other than 0, as a formula's intercept is; or -1."""
    return int(next(iter(np.flatnonzero((X[:1] == X).all(axis=0) & (X[0] != 0))), -1))


def median(values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "..."]:
    """Down the first axis. On a small table, NumPy's own takes several times as long."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _lightness(standard: Matrix) -> Float[np.ndarray, " rows"]:
    """Scaling a row changes no dependence, and then a huge one cannot feign any."""
    return 1 / np.maximum(np.abs(standard).max(axis=1, initial=0) / FAR, 1)


def least_squares_influence(X: Matrix, weights: Float[np.ndarray, " rows"]) -> Matrix:
    """X (XᵀWX)⁻¹, without squaring the condition number."""
    inverse = np.linalg.inv(np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r"))
    return X @ inverse @ inverse.T


def clipped(
    deviations: Float[np.ndarray, "rows ..."], reach: float = FAR
) -> Float[np.ndarray, "rows ..."]:
    """With none further out than `reach` times the median of those in its column that are not 0."""
    sizes = np.sort(np.abs(deviations), axis=0)
    middle = (len(sizes) - 1 + np.sum(sizes == 0, axis=0, keepdims=True)) // 2
    bound = reach * np.take_along_axis(sizes, middle, axis=0)
    return np.clip(deviations, -bound, bound)
