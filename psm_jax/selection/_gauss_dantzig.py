"""An unpenalised fit on the support that a path selects."""

import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._docstrings import documented
from .._families.linear import Regression
from .._families.statistical import Fit
from .._paths.linear import LinearPath
from .._paths.precision import on_host_in_own_precision
from .._solving.mapped_rules import Replicates, over_replicates, require_concrete
from .._xla.batched import Lane, spread_over
from .._xla.host import fetched, is_traced
from ._fits import is_usable, model_of, on_host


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
