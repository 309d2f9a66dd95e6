"""Columns of a sparse inverse of the covariance, along which an estimate is debiased."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._models.constrained import normalised_gram
from .._models.graph import ColumnFormulations, InverseModel, Sample
from .._models.statistical import centred, root_of_covariance, weighted_rows
from .._simplex import routes
from .._solving.formulation import Detail, Live
from .._solving.model import Sizes
from .._solving.optima import for_the_device
from .._solving.reader import read_on_host
from .._solving.solve import solve_on_host
from .._solving.stops import Stops
from ._design import unidentified, warn_nearly_unidentified, warn_unidentified
from ._noise import Rows

ROOM = 1.2  # above a column's least feasible λ, where its variance is at its largest

Columns = Int[np.ndarray, " chosen"]


class ChosenColumns(InverseModel):
    """CLIME's problems for some columns only."""

    X: Float[Array, "n d"]
    sample_weight: Float[Array, " n"]
    chosen: Int[Array, " k"]

    lanes = "k"

    def rank(self, sizes: Sizes) -> int:
        return min(sizes["n"], sizes["d"])

    def lane_capacity(self) -> int:
        return routes.slots_of_a_column(self.sizes["d"], self.sizes["n"])

    def capacity(self, can_grow: bool = True) -> int:
        return max(super().capacity(can_grow), self.lane_capacity())

    def formulate(self, live: Live) -> ColumnFormulations:
        """A pivot on the rows of very wide data reads less than one on their covariance."""
        (n, d), weights = self.X.shape, self.sample_weight
        sample = Sample(self.X, weights, None)
        if d <= 3 * n:
            covariance, valid = sample.covariance()
            return self.inverting(covariance, self.chosen, None, valid, live, sample.exact())
        root = weighted_rows(centred(self.X, weights)[0], weights / jnp.sum(weights))
        gram, (scale, _) = normalised_gram(root, 0 * weights, jnp.zeros_like(root[0]))
        return ColumnFormulations.of(
            gram, scale, self.chosen, None, jnp.array(True), live, sample.exact()
        )


class Inverse(NamedTuple):
    """m is taken at λ, or for a column that cannot get there, a little above where it stopped."""

    columns: Float[np.ndarray, "*batch chosen d"]
    ends: Float[np.ndarray, "*batch chosen"]  # NaN for a column that got there
    at_ends: Float[np.ndarray, "*batch chosen d"]

    @classmethod
    def of(cls, models: ChosenColumns, lams: Float[np.ndarray, "*batch"]) -> Self:
        shape, lams = lams.shape, np.minimum(lams, 0.5)[..., None].astype(_inputs.working_dtype())
        batch, history, capacity = solve_on_host(for_the_device(models), shape, Stops(lams[..., 0]))

        def held_below(held: Any) -> np.ndarray:
            at = history._replace(bottom=held)
            reading = read_on_host(batch, at, capacity, lams, Detail.SOLUTION)
            return np.asarray(reading.solution[..., 0, :, :])

        is_short, end = np.asarray(history.end > lams), history.end
        a_little_above = np.minimum(ROOM * end, (1 + end) / 2)
        found = held_below(np.where(is_short, a_little_above, np.asarray(history.bottom)))
        at_ends = held_below(end) if is_short.any() else found
        return cls(found, np.where(is_short, end, np.nan), at_ends)

    def is_lost(
        self, X: Float[np.ndarray, "n d"], weights: Rows, chosen: Columns, names: _inputs.Names
    ) -> Bool[np.ndarray, " chosen"]:
        """Which of one model's columns are not identified. It warns of those."""
        is_short, is_lost = ~np.isnan(self.ends), np.zeros(len(chosen), bool)
        if is_short.any() or X.shape[1] < np.count_nonzero(weights):
            # The constraints that are tight where a column stops are in conflict.
            root = root_of_covariance(X, weights)
            gaps = self.at_ends[is_short] @ root.T @ root
            gaps[np.arange(len(gaps)), chosen[is_short]] -= 1
            is_tight = np.abs(gaps) > (1 - 1e-4) * self.ends[is_short, None]
            is_lost = unidentified(root, list(map(np.flatnonzero, is_tight)))[chosen]
        warn_unidentified(chosen[is_lost], names)
        warn_nearly_unidentified(chosen[is_short & ~is_lost], names)
        return is_lost
