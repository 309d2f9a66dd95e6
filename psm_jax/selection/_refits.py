"""Unpenalised fits on the supports along a path."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._docstrings import documented
from .._models.linear import LeastSquares, Regression
from .._models.statistical import Fit, complexity
from .._paths.linear import LinearPath
from .._paths.precision import on_host_in_own_precision
from .._programs import where_the_data_are
from .._solving.replicates import Replicates, over_replicates, require_concrete
from .._xla.host import Lane, fetched, is_traced, matmul, numpy_for, spread_over
from .._xla.lanes import with_lapack
from ._fits import is_scored_on_device, is_usable, measured, model_of, on_host

ENTRIES = 2**22  # of the blocks that one lane factors at once
# Normal equations lose digits to a column, or a y, of which the others leave less than this share.
LEAST_PIVOT = 1e-4

Supports = Bool[Array, "*batch count d"] | Bool[np.ndarray, "*batch count d"]

Coefs = Float[Array, "*batch count d"] | Float[np.ndarray, "*batch count d"]


class Refits(NamedTuple):
    """NaN for a support that was not refitted."""

    misfits: Float[np.ndarray, "*batch count"]  # no less than the rounding error of y's own
    nonzeros: Float[np.ndarray, "*batch count"]

    @classmethod
    def of(
        cls, models: LeastSquares, coefs: Coefs, is_wanted: Bool[np.ndarray, "*batch count"]
    ) -> "Refits":
        """On the support of each of the `coefs`, unless it is the same as the one before."""
        supports, *counts = _supports(coefs)
        (nonzeros, is_new, used), is_wanted = fetched(counts), is_wanted.copy()
        sizes = np.where(is_wanted, nonzeros, 0)
        is_wanted[..., 1:] &= is_new | ~is_wanted[..., :-1]
        misfits = np.full(sizes.shape, np.nan)
        count = ENTRIES // (sizes.max(initial=0) + 1) ** 2 + 1
        for first in range(0, sizes.shape[-1], count) if models.positive is None else ():
            some, bounds = np.s_[..., first : first + count], {}
            part = supports[*some, :]
            if is_scored_on_device(models):  # a few shapes serve all chunks
                most = sizes[some].max(), used.max()
                size, union = (min(2 ** int(n).bit_length(), part.shape[-1]) for n in most)
                bounds = {"entries": size**2, "size": size, "union": union}
            (misfits[some],) = measured(_by_cholesky, 1, models, is_wanted[some], part, **bounds)
        result = cls(misfits, np.where(is_wanted, sizes, np.nan))
        result._mend(models, supports, is_wanted & np.isnan(misfits))
        return result

    def _mend(self, models: LeastSquares, supports: Supports, is_left: np.ndarray) -> None:
        """What the normal equations cannot do is done one by one."""
        for lane in map(tuple, np.argwhere(is_left.any(axis=-1))):
            model = on_host(models, lane)
            assert isinstance(model, LeastSquares)
            if not all(np.isfinite(array).all() for array in model.arrays().values()):
                continue
            floor = model.least_misfit()
            for place in np.flatnonzero(is_left[lane]):
                fit = model.least_squares(np.asarray(supports)[lane][place])
                self.misfits[lane][place] = max(model.misfit(fit), floor)
                self.nonzeros[lane][place] = np.count_nonzero(fit.coef)

    def best(self, n: float, d: int) -> int:
        """The place of one lane's least n log RSS + k log n + 2 log C(d, k)."""
        places = np.flatnonzero(~np.isnan(self.misfits)).tolist()

        def criterion(place: int) -> float:
            return n * math.log(self.misfits[place]) + complexity(self.nonzeros[place], n, d, 1)

        return min(places, key=criterion)


@where_the_data_are
def _supports(coefs: Coefs) -> tuple[Supports, Array, Array, Array]:
    """Also their sizes, whether each differs from the last, and how many columns they use."""
    supports = coefs != 0
    is_new = (supports[..., 1:, :] != supports[..., :-1, :]).any(axis=-1)
    return supports, supports.sum(axis=-1), is_new, supports.any(axis=-2).sum(axis=-1)  # type: ignore[return-value]


def _by_cholesky(
    model: LeastSquares,
    supports: Bool[Array, "fits d"],
    size: int | None = None,
    union: int | None = None,
) -> tuple[Float[Array, " fits"]]:
    """The RSS is the last pivot of the Gram matrix of a support and y. It is NaN if in doubt.

    No support has more than `size` columns, and no more than `union` are in any of them.
    """
    xp, (weights,), is_used = numpy_for(model, supports), model.row_weights(), supports.any(axis=0)
    size = int(supports.sum(axis=1).max()) if size is None else size
    columns = xp.argsort(~is_used, stable=True)[: int(is_used.sum()) if union is None else union]
    table = xp.concatenate([model.X[:, columns], model.y[:, None]], axis=1)
    if model.fit_intercept:
        table -= table[xp.argmax(weights)][None, :]
        table -= matmul(weights, table)[None, :] / weights.sum()
    table *= xp.sqrt(weights)[:, None]
    gram = matmul(table.T, table)
    norms = xp.sqrt(xp.where(gram.diagonal() > 0, gram.diagonal(), 1))
    # A support that has fewer columns is filled up with those of an identity.
    spare = len(gram) + xp.arange(size)
    gram = xp.pad(gram / xp.outer(norms, norms), (0, size))
    gram += xp.diag(1.0 * (xp.arange(len(gram)) >= len(norms)))
    chosen = xp.argsort(~supports[:, columns], axis=1, stable=True)[:, :size]
    chosen = xp.where(xp.take_along_axis(supports[:, columns], chosen, 1), chosen, spare[None, :])
    chosen = xp.concatenate([chosen, xp.full((len(chosen), 1), len(columns))], axis=1)
    pivots = _pivots(gram.ravel().take(chosen[:, :, None] * len(gram) + chosen[:, None, :]))
    return (xp.where(pivots.min(axis=1) > LEAST_PIVOT, pivots[:, -1] * norms[-1] ** 2, xp.nan),)


def _pivots(blocks: Float[Array, "fits k k"]) -> Float[Array, "fits k"]:
    if numpy_for(blocks) is jnp:
        factor = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
        return jnp.diagonal(jax.vmap(with_lapack(factor))(blocks), axis1=1, axis2=2) ** 2
    try:
        return np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2) ** 2  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return np.nan * blocks[:, 0]


@on_host_in_own_precision
@documented
def refit(
    path: LinearPath,
    X: _inputs.Data,
    y: _inputs.Data,
    lam: float,
    *,
    sample_weight: _inputs.Data = None,
) -> Fit:
    """The path's own loss, with no penalty, on the support at λ. That undoes the shrinkage.

    For the Dantzig selector it is least squares: the Gauss-Dantzig selector. For a quantile path it
    is the regression at that quantile. Signs and constraints still hold, and so do the zeros of Dθ
    under a penalty matrix.

    Args:
        path: The path of one regression. For many, call this under `jax.vmap`.
        lam: One value of λ.

    Returns:
        A named tuple of `coef` and `intercept`. There is an intercept if the path has one. Under
        `jax.vmap` both have the axes of the batch, and a lane that cannot be fitted is NaN.

    Examples:
        >>> import psm_jax
        >>> X, y = [[1, 0], [0, 1]], [3, 1]
        >>> psm_jax.selection.refit(psm_jax.dantzig_path(X, y), X, y, 2.0).coef.tolist()
        [3.0, 0.0]
    """
    model = model_of(path, Regression, "refit", "a regression")  # type: ignore[type-abstract]
    _inputs.scalar("lam", lam)
    require_concrete("refit", path, X, y, lam, sample_weight)
    fit = over_replicates("refit", _refitted, model.on(X, y, sample_weight), path.coef(lam))
    return fit if is_traced(fit) else Fit(fit.coef, float(fit.intercept))


def _refitted(replicates: Replicates, models: Regression, coefs: Float[Array, "*#batch d"]) -> Fit:
    models, shrunk = fetched(models), np.asarray(spread_over(coefs, replicates.shape))
    if replicates.shape:
        replicates.is_lost |= np.isnan(shrunk).any(axis=-1) | ~is_usable(models)
    refitted, intercepts = np.zeros(shrunk.shape), np.zeros(replicates.shape)

    def fit(lane: Lane) -> None:
        refitted[lane], intercepts[lane] = on_host(models, lane).refitted(shrunk[lane])

    replicates.each(fit)
    return Fit(refitted, intercepts)  # type: ignore[arg-type]
