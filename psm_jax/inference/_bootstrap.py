"""A quantile regression under random row weights, as one batch that starts from its own basis."""

import numpy as np
from jaxtyping import Float

from .._models.quantile import Restarted
from .._solving.fits import fits_at
from .._warnings import warn
from .._xla.cores import memory_budget
from ._noise import Noise
from ._unpenalised import Table, Unpenalised

Weights = Float[np.ndarray, "replicates n"]
Coefs = Float[np.ndarray, "replicates d"]


def replicated(
    table: Table, fit: Unpenalised, noise: Noise, count: int, rng: np.random.Generator
) -> Coefs:
    """The `fit` again, with an exponential weight for each observation or cluster; or NaN."""
    X, y, tau = (np.asarray(a, fit.duals.dtype) for a in (table.X, table.y, fit.tau))
    restarted = Restarted(X, y, quantile=tau, column_positions=fit.columns, row_positions=fit.sides)  # type: ignore[arg-type]
    # The weights of so many replicates are held at once.
    most, parts = max(memory_budget() // (32 * len(noise.counts)), 2), []
    for size in map(len, np.array_split(range(count), -(-count // most))):
        weights = _drawn(noise, size, rng).astype(restarted.dtype)
        fits = fits_at(restarted, np.zeros(size), {"sample_weight": weights})
        parts.append(np.where(fits.is_found[:, None], fits.coefs, np.nan))
    solved = np.concatenate(parts)
    if lost := np.isnan(solved[:, 0]).sum():
        warn(f"{lost} of {count} replicates were lost to rounding error.")
    return solved


def _drawn(noise: Noise, size: int, rng: np.random.Generator) -> Weights:
    if noise.clusters is None:  # a sum of exponential weights has a gamma law
        return rng.standard_gamma(noise.counts, (size, len(noise.counts)))
    return rng.exponential(size=(size, noise.clusters.max() + 1))[:, noise.clusters] * noise.counts
