"""Models of a symmetric matrix, and those that have a problem for each column of an inverse."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _inputs
from .._inputs import Data, Names
from .._paths.matrix import GraphPath
from .._simplex import routes
from .._simplex.problem.costs import LaneIndex, Problem
from .._simplex.problem.huge.bulk import span_of
from .._simplex.problem.huge.exact import Covariance, Exact
from .._simplex.problem.operators import Dense, Operator
from .._simplex.problem.scaling import equilibrate
from .._simplex.status import Status
from .._solving.formulation import Formulated, Formulation, Live
from .._solving.model import Model, Sizes
from .._xla.arrays import Flag, Scalar, Struct, dot
from .constrained import constrained
from .statistical import (
    Fit,
    Ridged,
    RowWeights,
    Scale,
    Weights,
    centred,
    host_centred,
    weighted_rows,
)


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
            _inputs.warn_if_blurred(name, X, rows)
            weights = _inputs.sample_weight(weights, len(rows))
            return cls(rows, weights, None), _inputs.column_names(X)
        if weights is not None:
            raise TypeError("sample_weight needs rows of data, so it cannot go with cov.")
        return cls(None, None, _inputs.covariance(cov_name, cov)), _inputs.column_names(cov)

    @property
    def shape(self) -> tuple[int, ...]:
        given: Any = self.cov if self.X is None else self.X
        return given.shape

    @property
    def rows(self) -> Any:
        """The number of rows, or their total weight."""
        return self.shape[0] if self.weights is None else jnp.sum(self.weights)

    def unrounded(self, ridge: Scalar | None = None) -> Covariance:
        assert self.X is not None
        sums = Covariance.of(self.X, self.weights, True)
        return sums._replace(weights=sums.weights / self.rows, ridge=ridge)

    def exact(self, ridge: Scalar | None = None) -> Exact | None:
        """A covariance that is given has no rows that it could have lost."""
        return None if self.X is None else Exact.of(span_of(S := self.unrounded(ridge)), S)

    def covariance(self) -> tuple[Float[Array, "d d"], Flag]:
        """Divided by n, or by the sum of the weights; and whether the input was valid."""
        X, weights, cov = self
        if cov is not None:
            return (cov + cov.T) / 2, _inputs.all_finite(cov) & ~jnp.any(_inputs.asymmetry(cov))
        assert X is not None
        rows = weighted_rows(centred(X, weights)[0], weights)
        result = dot(rows.T, rows) / self.rows
        return result, _inputs.all_finite(result) & _inputs.usable_weights(weights, None)


class GraphModel(Ridged):
    path_type: ClassVar[type[GraphPath]] = GraphPath
    is_matrix: ClassVar[bool] = True

    def covariances(self, weights: RowWeights) -> list[Float[np.ndarray, "d d"]]:
        """That of each sample's rows with these weights, on the host and without a ridge.

        It is taken about the mean of the other rows, if there are any. About their own, a few
        held-out rows would seem to vary too little, which favours the densest fit.
        """

        def covariance(X: np.ndarray, own: np.ndarray, held: np.ndarray) -> np.ndarray:
            others = np.where(held > 0, 0, own)
            rows = host_centred(np.asarray(X), others if others.any() else held)[held > 0]
            root = rows * np.sqrt(held[held > 0] / held.sum())[:, None]
            return root.T @ root

        return list(map(covariance, self.sample_rows(), self.row_weights(), weights))

    def ridged(
        self, samples: tuple[Sample, ...], live: Live
    ) -> tuple[list[Array], Scalar | None, Flag]:
        """The covariance of each, plus one ρI; that ρ; and whether all input was valid."""
        (covariances, valid), rho = (
            zip(*(sample.covariance() for sample in samples), strict=True),
            None,
        )
        if self.has_ridge:
            ones = live.where("d", jnp.ones(len(covariances[0]), self.dtype))
            trace = sum(map(jnp.trace, covariances)) / len(samples)
            rows = sum(sample.rows for sample in samples) / len(samples)
            rho = self.rho(trace, jnp.sum(ones), rows)  # type: ignore[arg-type]
            covariances = tuple(covariance + jnp.diag(rho * ones) for covariance in covariances)
        return list(covariances), rho, jnp.all(jnp.stack(valid)) & self.is_ridge_usable()

    def unscaled(self, fit: Fit, scale: Scale) -> Fit:
        return Fit(fit.coef / (scale[..., :, None] * scale[..., None, :]), fit.intercept)


class EachLane(Struct):
    """What the lanes of one model share, and how each is formulated from that."""

    @abc.abstractmethod
    def formulation(self, index: LaneIndex) -> Formulation: ...

    def lane(self, index: LaneIndex) -> Problem:
        return self.formulation(index).problem


class Columns(EachLane):
    """‖Sβ - eⱼ‖∞ ≤ λ for each j, with the rows and columns of S multiplied by `scale`."""

    covariance: Operator  # its target is zero until a lane sets it
    scale: Float[Array, " d"]
    weights: Float[Array, "d d"] | None
    live: Live
    targets: Int[Array, " lanes"]  # the j of each lane
    exact: Exact | None

    def formulation(self, index: LaneIndex) -> Formulation:
        j = self.targets[index[0]]
        target = jnp.where(jnp.arange(len(self.scale), dtype=jnp.int32) == j, self.scale, 0)
        weights = None if self.weights is None else self.weights[:, j]
        operator = self.covariance.replace(offset=target)
        scales, valid = (self.scale, self.scale), jnp.array(True)
        return constrained(operator, scales, weights, valid, self.live, exact=self.exact)


class ColumnFormulations(Formulated):
    columns: EachLane
    unit: Scalar  # of λ, which is the same for every lane

    @classmethod
    def of(
        cls,
        covariance: Operator,
        scale: Float[Array, " d"],
        targets: Int[Array, " lanes"],
        weights: Float[Array, "d d"] | None,
        valid: Flag,
        live: Live,
        exact: Exact | None,
    ) -> Self:
        own = Live({key: mask for key, mask in live.masks.items() if key in ("rows", "columns")})
        columns = Columns(covariance, scale, weights, own, targets, exact)
        each = jax.vmap(columns.formulation)(jnp.arange(len(targets), dtype=jnp.int32)[:, None])
        status = jnp.where(valid, each.status, Status.INVALID_INPUT.value)
        return cls(each.start, status, columns, jnp.ones((), scale.dtype))

    @property
    def problems(self) -> EachLane:
        return self.columns

    @property
    def lambda_unit(self) -> Scalar:
        return self.unit

    def lane(self, index: LaneIndex) -> Formulation:
        return self.columns.formulation(index)


class InverseModel(Model):
    """Its lanes are columns of the inverse of a d × d covariance."""

    columns: ClassVar[tuple[str, ...]] = ("d",)
    rows: ClassVar[tuple[str, ...]] = ("d",)
    first_capacity: ClassVar[int] = 32
    traced_capacity: ClassVar[int] = 128
    small: ClassVar[int] = 32

    def lane_capacity(self) -> int:
        return routes.slots_of_a_column(self.sizes["d"])

    def work(self, sizes: Sizes, slots: int) -> int:
        """It includes a pivot's share of the rebuilds, since a column's path is short."""
        return 24 * slots * sizes["d"]

    def inverting(
        self,
        covariance: Float[Array, "d d"],
        targets: Int[Array, " lanes"],
        weights: Float[Array, "d d"] | None,
        valid: Flag,
        live: Live,
        exact: Exact | None,
    ) -> ColumnFormulations:
        valid &= jnp.all(live.where("d", jnp.any(covariance != 0, axis=0), True))
        scale = equilibrate(covariance)[0]
        scaled = scale[:, None] * covariance * scale[None, :]
        operator = Dense(jnp.zeros_like(scale), scaled, symmetric=True)
        return ColumnFormulations.of(operator, scale, targets, weights, valid, live, exact)
