"""S + ρI in place of a covariance S, which is singular when there are fewer rows than columns."""

from dataclasses import field
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data
from .._xla.arrays import Flag, Scalar
from .._xla.host import is_traced, numpy_for
from .._xla.struct import STATIC
from .statistical import StatisticalModel, host_centred


class Ridged(StatisticalModel):
    ridge: Float[Array, ""] | None = field(default=None, kw_only=True)
    ridge_is_auto: bool = field(metadata=STATIC, default=False, kw_only=True)

    @staticmethod
    def checked_ridge(ridge: Data, has_rows: bool = True) -> dict[str, Any]:
        """The checked keyword, as values for the model's two fields."""
        if not isinstance(ridge, str):
            value = _inputs.scalar("ridge", ridge)
            return {"ridge": value if is_traced(value) or value > 0 else None}
        if ridge != "auto":
            raise ValueError(f'ridge must be a non-negative number or "auto", not {ridge!r}.')
        if not has_rows:
            raise TypeError('ridge="auto" needs the number of rows, so with cov give a number.')
        return {"ridge_is_auto": True}

    @property
    def has_ridge(self) -> bool:
        return self.ridge_is_auto or self.ridge is not None

    def rho(self, trace: Scalar, d: Scalar | int, n: Scalar) -> Scalar:
        """The ridge ρ. The automatic one is about the largest sampling error of an entry of S."""
        if self.ridge is not None:
            return self.ridge
        xp = numpy_for(trace, d, n)
        return trace / d * xp.sqrt(xp.log(xp.maximum(d, 2)) / n)

    def is_ridge_usable(self) -> Flag | bool:
        return self.ridge is None or (self.ridge >= 0) & (self.ridge < np.inf)

    def advice_if_infeasible(self) -> str:
        return "" if self.has_ridge else 'If the covariance is singular, ridge="auto" goes further.'

    def roots(self) -> list[Float[np.ndarray, "n d"]]:
        """On the host, an R with S = RᵀR for each covariance."""
        return list(map(root_of_covariance, self.sample_rows(), self.row_weights()))

    def is_singular(self) -> bool:
        roots = self.roots()
        unit = (root / np.maximum(np.abs(root).max(axis=0), np.finfo(float).tiny) for root in roots)
        return any(len(r) <= r.shape[1] or np.linalg.matrix_rank(r) < r.shape[1] for r in unit)

    def host_rho(self) -> float:
        if not self.ridge_is_auto:
            return 0.0 if self.ridge is None else float(self.ridge)
        roots = self.roots()
        trace = np.mean([np.sum(root**2) for root in roots])
        return float(
            self.rho(trace, self.sizes["d"], np.mean([w.sum() for w in self.row_weights()]))
        )  # type: ignore[arg-type]


def root_of_covariance(
    X: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n d"]:
    X, weights = X[weights > 0], weights[weights > 0]
    return host_centred(X, weights) * np.sqrt(weights / weights.sum())[:, None]
