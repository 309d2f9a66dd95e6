"""What debiasing needs of each replicate: a first fit, and a direction for each chosen column."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._families.ridge import root_of_covariance
from .._families.statistical import Fit
from .._models.dantzig import Dantzig
from .._paths.linear import LinearPath
from .._paths.reading import distinct_knots
from .._solving.fits import for_the_device
from .._solving.mapped_rules import Replicates
from .._solving.messages import report_ending
from .._solving.solve import solve_on_host
from .._solving.stops import Stops
from .._xla.batched import Lane, lane_of, stacked
from ..selection._fits import fits_at_levels
from ..selection._refits import Refits
from ._design import least_squares_influence
from ._identification import identified, warn_nearly_unidentified, warn_unidentified
from ._inverse import ChosenColumns, Columns, Inverse

MAX_INFLATION = 1e12  # of a variance by the other columns, beyond which rounding has a say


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
    wide = sorted(models.keys() - narrow)
    sizes = {lane: (_most_nonzeros(models[lane]), models[lane].sizes["d"]) for lane in wide}
    for most, d in set(sizes.values()):
        lanes = [lane for lane in wide if sizes[lane] == (most, d)]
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
    warn_nearly_unidentified(chosen[directions**2 @ shares > MAX_INFLATION], names)
    return Correction(model.least_squares(np.ones(X.shape[1], bool)), kept, chosen, directions)


def _sparse(
    replicates: Replicates, models: dict[Lane, Dantzig], chosen: dict[Lane, Columns], most: int
) -> dict[Lane, Correction]:
    # All solves come before NumPy's products, whose idle threads spin on the cores for a while.
    batch, shape = stacked(list(models.values()))
    count = max(len(chosen[lane]) for lane in models)
    targets = np.reshape([np.resize(chosen[lane], count) for lane in models], (*shape, count))
    rows = np.broadcast_to(np.sum(np.asarray(batch.sample_weight), axis=-1), shape)
    lams = np.sqrt(math.log(batch.sizes["d"]) / rows)
    inverses = Inverse.of(ChosenColumns(batch.X, batch.sample_weight, targets), lams)  # type: ignore[arg-type]
    supports, refits = _refits(batch, shape, most)
    places = dict(zip(models, np.ndindex(shape), strict=True))

    def correction(lane: Lane) -> Correction:
        model, place, n = models[lane], places[lane], float(models[lane].row_weights()[0].sum())
        inverse = Inverse(*(a[: len(chosen[lane])] for a in lane_of(inverses, place)))
        X, (weights,) = np.asarray(model.X), model.row_weights()
        is_lost = inverse.is_lost(X, weights, chosen[lane], model.feature_names)
        columns, directions = chosen[lane][~is_lost], inverse.columns[~is_lost] @ X.T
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
