"""Centring, row weights and covariances."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._inputs import Data, Names, Table
from .._path.linear import Origin
from .._xla.arrays import dot, is_traced

Weights = Float[Array, " n"] | None


def anchor_row(weights: Weights) -> Array | int:
    """A row that counts."""
    return 0 if weights is None else jnp.argmax(weights)


def centred(
    X: Float[Array, "n d"], weights: Weights
) -> tuple[Float[Array, "n d"], Float[Array, " d"]]:
    """X less its mean, and the mean. A constant column becomes exactly zero, not rounding error."""
    anchor = X[anchor_row(weights)]
    shifted = X - anchor[None, :]
    mean = (
        jnp.mean(shifted, axis=0) if weights is None else dot(weights, shifted) / jnp.sum(weights)
    )
    return shifted - mean[None, :], anchor + mean


def weighted_rows(X: Float[Array, "n d"], weights: Weights) -> Float[Array, "n d"]:
    """Rows times the roots of their weights, with a finite derivative at a weight of zero."""
    if weights is None:
        return X
    return X * jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)[:, None]


def with_intercept(
    data: Table, row: Array | int | None
) -> tuple[Float[Array, "n columns"], Float[Array, " n"], Float[Array, " columns"], Origin]:
    """X, y and the penalty weights, with a last column of ones unless `row` is None.

    The origin moves to that row. Unlike a mean, that rounds no integers, so ties stay ties.
    """
    X, y, zeros = data.X, data.y, jnp.zeros_like(data.X[0])
    weights = zeros + 1 if data.penalty_weights is None else data.penalty_weights
    if row is None:
        return X, y, weights, Origin(zeros, zeros[0], False)
    origin = Origin(X[row], y[row], True)
    X = jnp.pad(X - origin.x[None, :], ((0, 0), (0, 1)), constant_values=1)
    return X, y - origin.y, jnp.pad(weights, (0, 1)), origin


class Sample(eqx.Module):
    """Rows of data, or a covariance in their place."""

    values: Float[Array, "rows d"]
    weights: Weights
    is_covariance: bool = eqx.field(static=True)

    @classmethod
    def checked(
        cls, name: str, X: Data, cov_name: str, cov: Data, weights: Data
    ) -> tuple["Sample", Names]:
        if cov is None:
            rows = _inputs.matrix(name, X)
            return cls(
                rows, _inputs.sample_weight(weights, len(rows)), False
            ), _inputs.column_names(X)
        if weights is not None:
            raise TypeError("sample_weight needs rows of data, so it cannot go with cov.")
        return cls(_inputs.covariance(cov_name, cov), None, True), _inputs.column_names(cov)

    def refuse_constant_columns(self, names: Names) -> None:
        if is_traced(self):
            return
        values = np.asarray(self.values)
        if self.weights is not None:
            values = values[np.asarray(self.weights) > 0]
        varies = (values != (0 if self.is_covariance else values[:1])).any(axis=0)
        if not varies.all():
            j = int(np.argmin(varies))
            label = f"{j} ({names[j]!r})" if names else j
            raise ValueError(
                f"{'cov' if self.is_covariance else 'X'} has a constant column, column {label}: "
                "its variance is zero, so it has no precision. Drop it."
            )

    def covariance(self) -> tuple[Float[Array, "d d"], Bool[Array, ""]]:
        """Divided by n, or by the sum of the weights; and whether the input was valid."""
        X, weights = self.values, self.weights
        if self.is_covariance:
            return (X + X.T) / 2, _inputs.all_finite(X) & ~jnp.any(_inputs.asymmetry(X))
        rows = weighted_rows(centred(X, weights)[0], weights)
        result = dot(rows.T, rows) / (len(X) if weights is None else jnp.sum(weights))
        return result, _inputs.all_finite(result) & _inputs.usable_weights(weights, None)
