"""The reduction of a fit to its near rows, on the host or in a program.

While a fit moves a little, the rows that are far from their kinks stay on their sides. Their loss
is then linear, and the fit on the near rows is that on them all (Portnoy and Koenker, 1997).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._xla.arrays import sum_of_rows
from ..._xla.host import is_traced, matmul, numpy_for
from ..tolerances import tolerances

Matrix = Float[Array | np.ndarray, "rows columns"]
Rows = Float[Array | np.ndarray, " rows"]
Flags = Bool[Array | np.ndarray, " rows"]


def column_squares(matrix: Matrix, has_kink: Flags) -> Float[Array, " columns"]:
    return _weighted_sum(has_kink.astype(matrix.dtype), matrix**2)


def reaches(matrix: Matrix, has_kink: Flags) -> Float[Array, " rows"]:
    """Roughly how far each row moves with the fit. One of high leverage moves further."""
    xp, totals = numpy_for(matrix), column_squares(matrix, has_kink)
    leverages = matmul(matrix**2, 1 / xp.where(totals > 0, totals, xp.inf))
    return xp.maximum(xp.sqrt(leverages), tolerances(matrix.dtype).eps)


def distances(residuals: Rows, reaches: Rows, has_kink: Flags) -> Float[Array, " rows"]:
    """How far the fit must move to bring each row to its kink."""
    xp = numpy_for(residuals)
    return xp.where(has_kink, xp.abs(residuals) / reaches, xp.inf)


def pull(matrix: Matrix, slopes: Rows, is_near: Flags) -> Float[Array, " columns"]:
    """The slope of the loss of the far rows, which the columns bear in their place."""
    return _weighted_sum(numpy_for(slopes, is_near).where(is_near, 0, slopes), matrix)


def _weighted_sum(weights: Rows, matrix: Matrix) -> Float[Array, " columns"]:
    if is_traced(weights, matrix):
        return sum_of_rows(jnp.asarray(weights), jnp.asarray(matrix))
    return matmul(weights, matrix)
