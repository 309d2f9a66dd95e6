"""Models of a symmetric matrix, from covariances or from the samples behind them."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data, Names
from .._paths.matrix import GraphPath
from .._xla.arrays import Flag, dot
from .moments import Weights, centred, weighted_rows
from .statistical import Fit, RowWeights, Scale, StatisticalModel, host_centred


class Sample(NamedTuple):
    """Rows of data with their weights, or a covariance in their place."""

    X: Float[Array, "n d"] | None
    weights: Weights
    cov: Float[Array, "d d"] | None

    @classmethod
    def checked(
        cls, name: str, X: Data, cov_name: str, cov: Data, weights: Data
    ) -> tuple["Sample", Names]:
        if cov is None:
            rows = _inputs.matrix(name, X)
            weights = _inputs.sample_weight(weights, len(rows))
            return cls(rows, weights, None), _inputs.column_names(X)
        if weights is not None:
            raise TypeError("sample_weight needs rows of data, so it cannot go with cov.")
        return cls(None, None, _inputs.covariance(cov_name, cov)), _inputs.column_names(cov)

    @property
    def shape(self) -> tuple[int, ...]:
        given: Any = self.cov if self.X is None else self.X
        return given.shape

    def covariance(self) -> tuple[Float[Array, "d d"], Flag]:
        """Divided by n, or by the sum of the weights; and whether the input was valid."""
        X, weights, cov = self
        if cov is not None:
            return (cov + cov.T) / 2, _inputs.all_finite(cov) & ~jnp.any(_inputs.asymmetry(cov))
        assert X is not None
        rows = weighted_rows(centred(X, weights)[0], weights)
        result = dot(rows.T, rows) / (len(X) if weights is None else jnp.sum(weights))
        return result, _inputs.all_finite(result) & _inputs.usable_weights(weights, None)


class GraphModel(StatisticalModel):
    path_type: ClassVar[Any] = GraphPath
    is_matrix: ClassVar[bool] = True

    def covariances(self, weights: RowWeights) -> list[Float[np.ndarray, "d d"]]:
        """Of each sample, on the host."""
        pairs = zip(self.sample_rows(), weights, strict=True)
        roots = (
            host_centred(X[w > 0], w[w > 0]) * np.sqrt(w[w > 0] / w.sum())[:, None]
            for X, w in pairs
        )
        return [root.T @ root for root in roots]

    def unscaled(self, fit: Fit, scale: Scale) -> Fit:
        return Fit(fit.coef / np.outer(scale, scale), fit.intercept)
