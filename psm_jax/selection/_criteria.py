"""Information criteria on the knots of a path, and least squares on a support."""

import math
from typing import Literal, TypeVar

import numpy as np

from .. import _inputs
from .._docstrings import documented
from .._families.linear import Regression
from .._families.statistical import Fit, StatisticalModel, complexity
from .._inputs import DType
from .._paths.extending import uncut
from .._paths.linear import LinearPath
from .._paths.path import Path
from .._paths.precision import in_own_precision
from ._choice import Choice, least, warn_at_ends
from ._study import Study, fits

Kind = TypeVar("Kind", bound=StatisticalModel)


def _model_of(path: Path, kind: type[Kind], what: str, needs: str) -> Kind:
    if not isinstance(model := getattr(path, "_model", None), kind) or path.status.ndim:
        raise TypeError(f"{what} needs one path, not a batch, of {needs}.")
    return model


@in_own_precision
@documented
def refit(
    path: LinearPath,
    X: _inputs.Data,
    y: _inputs.Data,
    lam: float,
    *,
    sample_weight: _inputs.Data = None,
) -> Fit:
    """Least squares on the support at λ, which undoes the shrinkage: the Gauss-Dantzig selector.

    Args:
        path: The path of one regression, not a batch.
        lam: One value of λ.

    Returns:
        A named tuple of `coef` and `intercept`. There is an intercept if the path has one.

    Examples:
        >>> import psm_jax
        >>> X, y = [[1, 0], [0, 1]], [3, 1]
        >>> psm_jax.selection.refit(psm_jax.dantzig_path(X, y), X, y, 2.0).coef.tolist()
        [3.0, 0.0]
    """
    model = _model_of(path, Regression, "refit", "a regression")  # type: ignore[type-abstract]
    _inputs.scalar("lam", lam)
    return model.on(X, y, sample_weight).least_squares(np.asarray(path.coef(lam)) != 0)


@in_own_precision
@documented
def bic(
    path: Path,
    X: _inputs.Data,
    y: _inputs.Data = None,
    *,
    gamma: float = 0.0,
    sigma: float | None = None,
    sample_weight: _inputs.Data = None,
    weight_type: Literal["frequency", "precision"] | None = None,
    dtype: DType | None = None,
) -> Choice:
    """Choose the knot with the least Bayesian information criterion (BIC).

        deviance + k log n + 2γ log C(p, k)

    k counts the nonzeros, out of p. γ = 0 is the BIC; 0 < γ ≤ 1 is the extended BIC, for d > n.

    The deviance is RSS/σ² for the Dantzig selector and compressed sensing, 2n log(mean loss) for
    quantiles, twice the hinge loss for the SVM, the logistic deviance for LPD, and
    n(tr SΩ - log det Ω) for CLIME. There, k counts edges, and of more than 256 knots 256 are
    scored. With d ≥ n/2, vectors with more than n/2 nonzeros are not scored: they nearly
    interpolate.

    Unless `sigma` is given, σ² is RSS/(n - k) of a least-squares fit: on all columns if d < n/2,
    and otherwise on the support along the path with the least n log RSS + k log n + 2 log C(d, k).

    Args:
        path: One path, not a batch.
        X: The data that the path was solved on.
        y: Its responses or labels. CLIME has none.
        gamma: γ, from 0 to 1.
        sigma: The noise level of a least-squares model, for a row of weight 1, if it is known.
        sample_weight: The row weights that the path was solved with.
        dtype: That in which the data are read. By default it is the path's or JAX's, whichever has
            more digits.

    Returns:
        A `Choice`, with the chosen `lam`, the `coef` there, the `scores` and the `path`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> choice = psm_jax.selection.bic(psm_jax.dantzig_path(X, y), X, y, gamma=1)
        >>> np.flatnonzero(choice.coef).tolist()
        [1]
    """
    model = _model_of(path, StatisticalModel, "bic", "a model with a likelihood")  # type: ignore[type-abstract]
    gamma = float(_inputs.scalar("gamma", gamma))
    if sigma is not None and (not model.has_noise_level or not _inputs.scalar("sigma", sigma) > 0):
        raise ValueError("sigma must be positive, and applies only to least-squares models.")
    with _inputs.precision(dtype):
        model = model.on(X, y, sample_weight)
    return least_bic(uncut(path), model, gamma, sigma, weight_type)


def path_for_bic(study: Study) -> Path:
    """The path as far as the first fit that has too many degrees of freedom to be scored."""
    model, _ = study.model.counted()
    most = model.max_scored_nonzeros()
    if most is None or most + 1 >= model.rank(model.sizes):
        return study.path()
    path = study.top_of_path(max_nonzeros=most + 2)
    # Active coefficients that are degenerate zeros do not count, so it may have stopped too soon.
    is_enough = not path._is_cut or np.count_nonzero(study.fit(path, path.knots[-1]).coef) > most
    return path if is_enough else uncut(path)


def least_bic(
    path: Path,
    model: StatisticalModel,
    gamma: float,
    sigma: float | None = None,
    weight_type: str | None = None,
) -> Choice:
    (model, mean_weight), knots = model.counted(weight_type), path.knots
    sigma = sigma and sigma / math.sqrt(mean_weight)
    if not len(knots):
        raise ValueError(f"This path is empty, so no λ can be chosen: {path!r}")
    most = model.max_scored_knots or len(knots)
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, most).round().astype(int))]
    found, n = model.deviances(fits(path, knots), sigma), float(model.row_weights()[0].sum())
    scores = found.values + [complexity(k, n, found.parameters, gamma) for k in found.nonzeros]
    knots, place = knots[: len(scores)], least(scores)
    warn_at_ends(knots, scores, place)
    (fit,) = fits(path, knots[place : place + 1])
    return Choice(
        lam=float(knots[place]),
        coef=fit.coef,
        intercept=fit.intercept,
        path=path,
        rule="ebic" if gamma else "bic",
        lambdas=knots,
        scores=scores,
        score_name="extended BIC" if gamma else "BIC",
        sigma=found.sigma and found.sigma * math.sqrt(mean_weight),
    )
