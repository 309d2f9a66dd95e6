"""What debiasing needs of each replicate: a first fit, and a direction for each chosen column."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _inputs
from .._families.columns import ColumnFormulations, InverseModel
from .._families.gram import normalised_gram
from .._families.graph import Sample
from .._families.moments import centred, weighted_rows
from .._families.ridge import root_of_covariance
from .._families.statistical import Fit
from .._models.dantzig import Dantzig
from .._paths.linear import LinearPath
from .._paths.reading import distinct_knots
from .._solving.fits import for_the_device
from .._solving.formulation import Detail, Live
from .._solving.mapped_rules import Replicates
from .._solving.messages import report_ending
from .._solving.model import Sizes
from .._solving.reader import read_on_host
from .._solving.solve import solve_on_host
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.batched import Lane, lane_of, stacked
from ..selection._fits import fits_at_levels
from ..selection._refits import Refits
from ._design import least_squares_influence
from ._identification import identified, listed, unidentified, warn_unidentified

ROOM = 1.2  # above a column's least feasible λ, where its variance is at its largest
MAX_INFLATION = 1e12  # of a variance by the other columns, beyond which rounding has a say

Columns = Int[np.ndarray, " chosen"]


class ChosenColumns(InverseModel):
    """CLIME's problems for some columns only."""

    X: Float[Array, "n d"]
    sample_weight: Float[Array, " n"]
    chosen: Int[Array, " k"]

    lanes = "k"

    def rank(self, sizes: Sizes) -> int:
        return min(sizes["n"], sizes["d"])

    def formulate(self, live: Live) -> ColumnFormulations:
        """A pivot on the rows of very wide data reads less than one on their covariance."""
        (n, d), weights = self.X.shape, self.sample_weight
        sample = Sample(self.X, weights, None)
        if d <= 3 * n:
            covariance, valid = sample.covariance()
            return self.inverting(covariance, self.chosen, None, valid, live, sample.contrast())
        root = weighted_rows(centred(self.X, weights)[0], weights / jnp.sum(weights))
        gram, (scale, _) = normalised_gram(root, 0 * weights, jnp.zeros_like(root[0]))
        return ColumnFormulations.of(
            gram, scale, self.chosen, None, jnp.array(True), live, sample.contrast()
        )


class Correction(NamedTuple):
    start: Fit
    fitted: Int[np.ndarray, " some"]  # independent columns, on which that is least squares
    columns: Columns  # the chosen ones that are identified
    directions: Float[np.ndarray, "chosen n"]  # orthogonal to the other fitted columns


def corrections(
    replicates: Replicates,
    models: dict[Lane, Dantzig],
    chosen: dict[Lane, Columns],
    narrow: list[Lane],
) -> dict[Lane, Correction]:
    """The models are standardised. All but the `narrow` make a batch for each size of support."""
    found = replicates.each(lambda lane: _exact(models[lane], chosen[lane]), narrow)
    limits = {lane: _most_nonzeros(models[lane]) for lane in sorted(models.keys() - narrow)}
    for most in set(limits.values()):
        lanes = [lane for lane in limits if limits[lane] == most]
        found |= _sparse(replicates, {lane: models[lane] for lane in lanes}, chosen, most)
    return found


def _most_nonzeros(model: Dantzig) -> int:
    """Inference fails beyond n / log d nonzeros."""
    return max(1, int(model.row_weights()[0].sum() / max(math.log(model.sizes["d"]), 2)))


def _exact(model: Dantzig, chosen: Columns) -> Correction:
    """At λ = 0, CLIME's columns are those of S⁻¹."""
    X, (weights,), names = np.asarray(model.X), model.row_weights(), model.feature_names
    kept, is_lost = identified(root_of_covariance(X, weights))
    warn_unidentified(chosen[is_lost[chosen]], names)
    chosen, shares = chosen[~is_lost[chosen]], weights / weights.sum()
    directions = least_squares_influence(X[:, kept], shares)[:, np.searchsorted(kept, chosen)].T
    _warn_nearly_unidentified(chosen[directions**2 @ shares > MAX_INFLATION], names)
    return Correction(model.least_squares(np.ones(X.shape[1], bool)), kept, chosen, directions)


def _sparse(
    replicates: Replicates, models: dict[Lane, Dantzig], chosen: dict[Lane, Columns], most: int
) -> dict[Lane, Correction]:
    # All solves come before NumPy's products, whose idle threads spin on the cores for a while.
    batch, shape = stacked(list(models.values()))
    count = max(len(chosen[lane]) for lane in models)
    targets = np.reshape([np.resize(chosen[lane], count) for lane in models], (*shape, count))
    inverses = _Inverse.of(ChosenColumns(batch.X, batch.sample_weight, targets), shape)  # type: ignore[arg-type]
    supports, refits = _refits(batch, shape, most)
    places = dict(zip(models, np.ndindex(shape), strict=True))

    def correction(lane: Lane) -> Correction:
        model, place, n = models[lane], places[lane], float(models[lane].row_weights()[0].sum())
        inverse = _Inverse(*(a[: len(chosen[lane])] for a in lane_of(inverses, place)))
        columns, directions = inverse.directions(model, chosen[lane])
        support = supports[place][lane_of(refits, place).best(n, model.sizes["d"])]
        fitted = np.flatnonzero(support)
        directions = _orthogonal(model, fitted, columns, directions)
        return Correction(model.least_squares(support), fitted, columns, directions)

    return replicates.each(correction, models)


def _orthogonal(
    model: Dantzig, fitted: np.ndarray, chosen: Columns, directions: Float[np.ndarray, "chosen n"]
) -> Float[np.ndarray, "chosen n"]:
    """Each direction less its fit on the `fitted` columns other than its own.

    A column that was picked in place of a correlated signal then takes no part of that signal.
    """
    X, (weights,) = np.asarray(model.X)[:, fitted], model.row_weights()
    influence = least_squares_influence(X, weights)
    coefs = directions * weights @ influence
    result, is_fitted = directions - coefs @ X.T, np.isin(chosen, fitted)
    places = np.searchsorted(fitted, chosen[is_fitted])
    own = influence[:, places]
    result[is_fitted] += (own * coefs[is_fitted, places] / (weights @ own**2)).T
    return result


def _refits(models: Dantzig, shape: tuple[int, ...], most: int) -> tuple[np.ndarray, Refits]:
    """The supports along each Dantzig path, and least squares on them."""
    solved = for_the_device(models)
    solution = solve_on_host(solved, shape, Stops(None, most).with_defaults(solved))
    paths = LinearPath.of(solved, *solution[1:])
    if not shape:
        report_ending(solved, solution.history.extent(solved), is_sparse_on_purpose=True)
    knots, counts = map(np.asarray, distinct_knots(paths, trimmed=True))
    is_knot = np.arange(knots.shape[-1]) < counts[..., None]
    supports = fits_at_levels(solution, np.where(is_knot, knots, np.nan)).coef != 0
    return supports, Refits.of(models, supports, is_knot)  # type: ignore[arg-type]


class _Inverse(NamedTuple):
    """m is taken at λ, or for a column that cannot get there, a little above where it stopped."""

    columns: Float[np.ndarray, "*batch chosen d"]
    ends: Float[np.ndarray, "*batch chosen"]  # NaN for a column that got there
    at_ends: Float[np.ndarray, "*batch chosen d"]

    @classmethod
    def of(cls, models: ChosenColumns, shape: tuple[int, ...]) -> "_Inverse":
        n = np.broadcast_to(np.sum(np.asarray(models.sample_weight), axis=-1), shape)
        lams = np.minimum(np.sqrt(math.log(models.sizes["d"]) / n), 0.5)[..., None]
        lams = lams.astype(_inputs.working_dtype())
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

    def directions(self, model: Dantzig, chosen: Columns) -> tuple[Columns, np.ndarray]:
        X, is_short, names = np.asarray(model.X), ~np.isnan(self.ends), model.feature_names
        (weights,), is_lost = model.row_weights(), np.zeros(len(chosen), bool)
        if is_short.any() or X.shape[1] < np.count_nonzero(weights):
            # The constraints that are tight where a column stops are in conflict.
            root = root_of_covariance(X, weights)
            gaps = self.at_ends[is_short] @ root.T @ root
            gaps[np.arange(len(gaps)), chosen[is_short]] -= 1
            is_tight = np.abs(gaps) > (1 - 1e-4) * self.ends[is_short, None]
            is_lost = unidentified(root, list(map(np.flatnonzero, is_tight)))[chosen]
        warn_unidentified(chosen[is_lost], names)
        _warn_nearly_unidentified(chosen[is_short & ~is_lost], names)
        return chosen[~is_lost], self.columns[~is_lost] @ X.T


def _warn_nearly_unidentified(columns: Int[np.ndarray, " some"], names: _inputs.Names) -> None:
    if len(columns):
        warn(
            f"{listed(columns, names)} are nearly combinations of others, so their intervals may "
            "be biased."
        )
