"""A quantile regression under random row weights, as one batch that starts from its own basis."""

import math
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from .._models.quantile import Quantile
from .._paths.linear import LinearPath
from .._simplex.status import Status
from .._solving.formulation import Detail, Formulation, Live
from .._solving.reader import read_on_host
from .._solving.solve import solve_on_host
from .._solving.stops import Stops
from .._warnings import warn
from .._xla.cores import memory_budget
from ._noise import Noise

# A replicate moves the fit past about √(nd) rows, so it is solved on this many times that number.
NEAR_ROWS, MIN_SHRINKAGE = 5, 3

Weights = Float[np.ndarray, "replicates n"]
Coefs = Float[np.ndarray, "replicates d"]


class Restarted(Quantile):
    """Its search begins at a given basis. It has no intercept, so lanes can share a matrix."""

    column_positions: Int8[Array, " d"] = field(kw_only=True)
    row_positions: Int8[Array, " n"] = field(kw_only=True)

    @property
    def takes_long_steps(self) -> bool:
        return True  # nothing else can start from any basis

    def formulate(self, live: Live) -> Formulation:
        start = jnp.concatenate([self.column_positions, self.row_positions])
        return super().formulate(live).replace(start=start)


def replicated(fit: LinearPath, noise: Noise, count: int, rng: np.random.Generator) -> Coefs:
    """The unpenalised `fit` again, with an exponential weight for each observation or cluster."""
    model, history = fit._model, fit._history
    assert isinstance(model, Quantile)
    positions, d = history.positions_above(np.full_like(history.end, -1)), model.sizes["d"]  # type: ignore[arg-type]
    restarted = Restarted(
        **model.arrays(), column_positions=positions[:d], row_positions=positions[d:]
    )
    coef, parts = np.asarray(fit.coef(0.0)), []
    # The weights of so many replicates are held at once, each with a part of the rows.
    most = max(memory_budget() // ((32 + 8 * d) * len(noise.counts)), 2)
    for size in map(len, np.array_split(range(count), -(-count // most))):
        weights = _drawn(noise, size, rng).astype(model.dtype)
        coefs = _solved_on_near_rows(restarted, coef, weights)
        if (is_left := np.isnan(coefs[:, 0])).any():
            coefs[is_left] = _solved(restarted, weights[is_left])
        parts.append(coefs[~np.isnan(coefs[:, 0])])
    solved = np.concatenate(parts)
    if len(solved) < count:
        warn(f"{count - len(solved)} of {count} replicates were lost to rounding error.")
    return solved


def _drawn(noise: Noise, size: int, rng: np.random.Generator) -> Weights:
    if noise.clusters is None:  # a sum of exponential weights has a gamma law
        return rng.standard_gamma(noise.counts, (size, len(noise.counts)))
    return rng.exponential(size=(size, noise.clusters.max() + 1))[:, noise.clusters] * noise.counts


def _solved_on_near_rows(
    model: Restarted, coef: Float[np.ndarray, " d"], weights: Weights
) -> Coefs:
    """Portnoy and Koenker's way: the far rows on each side of the fit count as their one mean.

    That can only lower the loss, and leaves it as it is while no far row changes sides. So a
    result is the optimum if none has, and otherwise it is NaN.
    """
    X, y, sides = map(np.asarray, (model.X, model.y, model.row_positions))
    (n, d), size = X.shape, len(weights)
    count = int(NEAR_ROWS * math.sqrt(n * d))
    if MIN_SHRINKAGE * count > n:
        return np.full((size, d), np.nan, X.dtype)
    # A row of high leverage moves further with the fit, so it counts as nearer.
    reaches = np.sqrt(np.einsum("ij,jk,ik->i", X, np.linalg.pinv(X.T @ X), X))
    order = np.argsort(np.where(sides == 0, -1, np.abs(y - X @ coef) / reaches))
    near, far, data = order[:count], order[count:], np.column_stack([X, y])
    groups = [far[sides[far] == side] for side in (-1, 1)]
    totals = np.stack([weights[:, rows].sum(axis=1) for rows in groups], axis=1)
    sums = np.stack([np.einsum("ri,ij->rj", weights[:, rows], data[rows]) for rows in groups], 1)
    means = sums / np.where(totals > 0, totals, 1)[..., None]
    kept = np.concatenate([np.broadcast_to(data[near], (size, count, d + 1)), means], axis=1)
    smaller = model.replace(row_positions=np.append(sides[near], np.array([-1, 1], np.int8)))
    coefs = _solved(smaller, np.hstack([weights[:, near], totals]), X=kept[..., :d], y=kept[..., d])
    have_stayed = np.all((np.einsum("rj,ij->ri", coefs, X[far]) - y[far]) * sides[far] >= 0, axis=1)
    return np.where(have_stayed[:, None], coefs, np.nan)


def _solved(model: Restarted, weights: Weights, **own: np.ndarray) -> Coefs:
    """One batch, whose lanes may have other arrays of their `own`. A lane that fails is NaN."""
    models = jax.tree.map(lambda a: a[None], model).replace(sample_weight=weights, **own)
    solution = solve_on_host(models, (len(weights),), Stops.checked(0))
    zeros = np.zeros((len(weights), 1), model.dtype)
    coefs = read_on_host(*solution, zeros, Detail.SOLUTION).solution[:, 0]  # type: ignore[arg-type]
    return np.where(solution.history.status[:, None] == Status.COMPLETE, coefs, np.nan)
