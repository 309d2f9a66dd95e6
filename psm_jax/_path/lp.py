"""The path of a parametric linear program."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._simplex.tolerances import tolerances
from .._xla.arrays import Scalar, is_traced
from .path import Path, in_own_precision, nan_unless


class LPPath(Path):
    """The path of a `ParametricLP`.

    Attributes:
        lambda_limit: The largest λ that can be read. If it is finite, it is `lambda_max`.
            If not, `lambda_max` is the first knot, and the first segment goes on for ever.
        feature_names: The columns of A, if it was a frame.
    """

    lambda_limit: Float[Array, "*batch"]
    _rows: int = eqx.field(static=True)
    feature_names: _inputs.Names = eqx.field(static=True)

    def solution(self, lam: ArrayLike) -> Float[Array, "... n"]:
        """An optimal x."""
        return self._read(LPPath._solution, lam)

    def _within_limit(self, lam: Any, limit: Any) -> Any:
        return (lam <= limit * (1 + 4 * tolerances(limit.dtype).eps)) & (lam < np.inf)

    def _masked(self, lam: Scalar, result: Any) -> Any:
        return nan_unless(self._within_limit(lam, self.lambda_limit), result)

    def _solution(self, lam: Scalar) -> Array:
        return self._masked(lam, self._solved.solution(lam))

    def _dual(self, lam: Scalar) -> Array:
        return self._masked(lam, self._solved.dual(lam)[: self._rows])

    def _objective(self, lam: Scalar) -> Scalar:
        return self._masked(lam, self._solved.objective(lam))

    def _certificate(self, lam: Scalar) -> Any:
        return self._masked(lam, self._solved.certificate(lam))

    def _knots(self) -> Float[Array, " knots"]:
        return jnp.append(jnp.minimum(self._solved.knots(), self.lambda_max), self.lambda_max)

    @in_own_precision
    def _read(self, reader: Any, lam: ArrayLike) -> Any:
        levels = _inputs.levels("lam", lam)
        if not is_traced(levels, self.lambda_limit):
            highest, limit = np.asarray(levels).max(initial=0), np.asarray(self.lambda_limit)
            if not self._within_limit(highest, limit).any():
                raise ValueError(
                    f"lam = {highest:.6g} is above the path, which starts at {limit.max():.6g}: "
                    "that is the lambda_max that was given, or the largest λ with an optimum found."
                )
        return super()._read(reader, levels)
