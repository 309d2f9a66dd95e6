"""The linear programming discriminant."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .. import _inputs
from .._inputs import Data
from .._path.linear import ClassifierPath, Origin
from .._xla.arrays import Scalar
from .._xla.transfer import aligned
from .constrained import constrained, normalised_gram
from .moments import centred, weighted_rows
from .run import Setup, Stops, finish


def lpd_path(
    X: Data,
    y: Data,
    *,
    lambda_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    max_pivots: int | None = None,
    penalty_weights: Data = None,
    sample_weight: Data = None,
    progress: bool = False,
) -> ClassifierPath:
    """Solve, for every λ ≥ `lambda_min`,

        minimise Σ wⱼ|βⱼ|  subject to  ‖Sβ - (μ₊ - μ₋)‖∞ ≤ λ,

    where μ₊ is the mean of the class with the greater label, and S the pooled within-class
    covariance, divided by n. The intercept is -βᵀ(μ₊ + μ₋)/2. If S is singular, the path may
    end `INFEASIBLE`. The other arguments are those of `dantzig_path`.
    """
    stops = Stops.checked(lambda_min, max_nonzeros, max_pivots, progress)
    data, names, labels = _inputs.classification(X, y, penalty_weights, sample_weight)
    n, d = data.X.shape
    buffers = stops.buffers(data, shape=(d, d), rank=min(n, d))
    setup, origin, codes = _setup(aligned(data), stops.lambda_min, buffers.pivots)
    fields = {"_origin": origin, "feature_names": names, "_codes": codes, "_labels": labels}
    return finish(ClassifierPath, "lpd", setup.solve(buffers), stops, **fields)


@functools.partial(jax.jit, static_argnums=2)
def _setup(
    data: _inputs.Table, lambda_min: Scalar, pivots: int
) -> tuple[Setup, Origin, Float[Array, " 2"]]:
    signs, codes, valid = _inputs.class_signs(data.y, data.sample_weight)
    weights = jnp.ones_like(signs) if data.sample_weight is None else data.sample_weight
    # Class means that are close and large would cancel, so they are taken about the grand mean.
    X, mean = centred(data.X, weights)
    positive, positive_mean = centred(X, jnp.where(signs > 0, weights, 0))
    negative, negative_mean = centred(X, jnp.where(signs < 0, weights, 0))
    within = weighted_rows(
        jnp.where(signs[:, None] > 0, positive, negative), weights / jnp.sum(weights)
    )
    gram, scales = normalised_gram(within, jnp.zeros_like(signs), positive_mean - negative_mean)
    parts = constrained(gram, scales, data.penalty_weights, summands=0.5)
    origin = Origin(mean + (positive_mean + negative_mean) / 2, jnp.zeros_like(signs[0]), True)
    return Setup.begin(*parts, valid & data.is_usable(), lambda_min, pivots), origin, codes
