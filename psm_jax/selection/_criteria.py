"""Information criteria on the knots of a path, and least squares on a support."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _inputs
from .._models.moments import Sample
from .._path.linear import LinearPath
from .._path.path import in_own_precision
from .._xla.arrays import Scalar
from ._choice import Choice, Curve, least, warn_at_ends
from ._losses import gaussian_loss
from ._study import CLASSIFIERS

CHUNK = 64  # knots read at once, so that paths of any length share one compile
MAX_MATRIX_KNOTS = 256
LEAST_SQUARES = ("dantzig", "compressed_sensing")


class Fit(NamedTuple):
    coef: Float[np.ndarray, " d"]
    intercept: float


class Rows(NamedTuple):
    X: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    has_intercept: bool

    @classmethod
    def of(cls, path: Any, X: _inputs.Data, y: _inputs.Data, weights: _inputs.Data) -> "Rows":
        if y is None:
            raise TypeError(f"A {path.model} path needs y as well as X.")
        check = _inputs.classification if path.model in CLASSIFIERS else _inputs.regression
        table = check(X, y, None, weights)[0]
        path._check_columns(X, table.X)
        weights = np.ones(len(table.y)) if weights is None else table.sample_weight
        X, y, weights = (np.asarray(a, float) for a in (table.X, table.y, weights))
        return cls(X, y, weights, path._origin.has_intercept)

    def least_squares(self, support: Bool[np.ndarray, " d"]) -> Fit:
        X, y, root = self.X[:, support], self.y, np.sqrt(self.weights)
        x_mean, y_mean = (
            np.average(a, axis=0, weights=self.weights) * self.has_intercept for a in (X, y)
        )
        X = (X - x_mean) * root[:, None]
        norms = np.linalg.norm(X, axis=0)
        norms[norms == 0] = 1
        coef = np.zeros(len(support))
        coef[support] = np.linalg.lstsq(X / norms, (y - y_mean) * root)[0] / norms
        return Fit(coef, float(y_mean - x_mean @ coef[support]))

    def fitted(self, fit: Fit) -> Float[np.ndarray, " n"]:
        support = fit.coef != 0
        return self.X[:, support] @ fit.coef[support] + fit.intercept

    def squared_error(self, fit: Fit) -> float:
        return float(self.weights @ (self.y - self.fitted(fit)) ** 2)


def _require_single(path: Any, models: tuple[str, ...], what: str) -> None:
    if getattr(path, "model", None) not in models or path.status.ndim:
        raise TypeError(f"{what} needs one path, not a batch, of one of: {', '.join(models)}.")


def refit(
    path: Any, X: _inputs.Data, y: _inputs.Data, lam: float, *, sample_weight: _inputs.Data = None
) -> Fit:
    """Least squares on the support at λ, which undoes the shrinkage: the Gauss-Dantzig selector.

    Returns `coef` and `intercept`. There is an intercept if the path has one.
    """
    _require_single(path, (*LEAST_SQUARES, "lad_lasso", "quantile"), "refit")
    _inputs.scalar("lam", lam)
    return Rows.of(path, X, y, sample_weight).least_squares(np.asarray(path.coef(lam)) != 0)


def bic(
    path: Any,
    X: _inputs.Data,
    y: _inputs.Data = None,
    *,
    gamma: float = 0.0,
    sigma: float | None = None,
    sample_weight: _inputs.Data = None,
) -> Choice:
    """Choose the knot with the least  deviance + k log n + 2γ log C(p, k).

    k counts the nonzeros, out of p. γ = 0 is the BIC; 0 < γ ≤ 1 is the extended BIC, for d > n.

    The deviance is RSS/σ² for the Dantzig selector and compressed sensing, 2n log(mean loss) for
    quantiles, twice the hinge loss for the SVM, the logistic deviance for LPD, and
    n(tr SΩ - log det Ω) for CLIME. There, k counts edges, and of more than 256 knots 256 are
    scored. With d ≥ n/2, vectors with more than n/2 nonzeros are not scored: they nearly
    interpolate.

    Unless `sigma` is given, σ² is RSS/(n - k) of a least-squares fit: on all columns if d < n/2,
    and otherwise on the support along the path with the least n log RSS + k log n + 2 log C(d, k).

    X, y and `sample_weight` must be those that the path was solved on.
    """
    _require_single(path, (*LEAST_SQUARES, "lad_lasso", "quantile", *CLASSIFIERS, "clime"), "bic")
    gamma = float(_inputs.scalar("gamma", gamma))
    if sigma is not None and (
        path.model not in LEAST_SQUARES or not _inputs.scalar("sigma", sigma) > 0
    ):
        raise ValueError("sigma must be positive, and applies only to least-squares models.")
    if path.model == "clime":
        knots, deviance, sizes, n, p = _graph_deviance(path, X, sample_weight)
    else:
        rows = Rows.of(path, X, y, sample_weight)
        n, p = float(rows.weights.sum()), rows.X.shape[1]
        knots, deviance, sizes, sigma = _linear_deviance(path, rows, sigma)
    scores = deviance + np.array([_complexity(k, n, p, gamma) for k in sizes])
    place = least(scores)
    warn_at_ends(knots, scores, place)
    return Choice(
        lam=float(knots[place]),
        coef=np.asarray(path.coef(knots[place])),
        intercept=0.0 if path.model == "clime" else float(path.intercept(knots[place])),
        path=path,
        rule="ebic" if gamma else "bic",
        lambdas=knots,
        scores=scores,
        score_name="extended BIC" if gamma else "BIC",
        sigma=sigma,
    )


def _complexity(k: int, n: float, p: int, gamma: float) -> float:
    log_choose = math.lgamma(p + 1) - math.lgamma(k + 1) - math.lgamma(p - k + 1)
    return k * math.log(n) + 2 * gamma * log_choose


def _fit_and_loss(path: LinearPath, lam: Scalar) -> tuple[Array, Scalar, Scalar]:
    return *path._parameters(lam), path._solved.objective(lam) - lam * path._solved.penalty(lam)


def _along(path: LinearPath, knots: Curve) -> Iterator[tuple[Fit, float]]:
    for start in range(0, len(knots), CHUNK):
        part = knots[start : start + CHUNK]
        read = jax.device_get(path._read(_fit_and_loss, np.resize(part, CHUNK)))
        for _, coef, intercept, loss in zip(part, *read, strict=False):
            yield Fit(np.asarray(coef, float), float(intercept)), float(loss)


def _linear_deviance(
    path: LinearPath, rows: Rows, sigma: float | None
) -> tuple[Curve, Curve, list[int], float | None]:
    n, d, knots = float(rows.weights.sum()), rows.X.shape[1], path.knots
    losses: list[float] = []
    sizes, supports = [], {}
    for fit, loss in _along(path, knots):
        support = fit.coef != 0
        if losses and 2 * support.sum() > n:
            break
        if path.model in LEAST_SQUARES:
            loss = rows.squared_error(fit)
        elif path.model == "lpd":
            prior = np.log(
                np.average(rows.y, weights=rows.weights)
                / np.average(1 - rows.y, weights=rows.weights)
            )
            loss = float(
                rows.weights @ np.logaddexp(0, (1 - 2 * rows.y) * (rows.fitted(fit) + prior))
            )
        losses.append(loss)
        sizes.append(int(support.sum()))
        supports[np.flatnonzero(support).tobytes()] = support

    total = np.array(losses)
    floor = np.finfo(knots.dtype).eps * total.max(initial=0) + np.finfo(float).tiny  # an exact fit
    if path.model in LEAST_SQUARES:
        if sigma is None:
            candidates = [np.ones(d, bool)] if 2 * d < n else list(supports.values())
            sigma = _noise_level(rows, candidates, floor)
        deviance = total / sigma**2
    else:
        deviance = (
            2 * total if path.model in CLASSIFIERS else 2 * n * np.log(np.maximum(total, floor) / n)
        )
    return knots[: len(total)], deviance, sizes, sigma


def _noise_level(rows: Rows, supports: list[Bool[np.ndarray, " d"]], floor: float) -> float:
    n, d = float(rows.weights.sum()), rows.X.shape[1]
    fits = [(max(rows.squared_error(rows.least_squares(s)), floor), int(s.sum())) for s in supports]
    error, k = min(fits, key=lambda fit: n * math.log(fit[0]) + _complexity(fit[1], n, d, 1))
    return math.sqrt(error / max(n - k - rows.has_intercept, 1))


@in_own_precision
def _graph_deviance(
    path: Any, X: _inputs.Data, weights: _inputs.Data
) -> tuple[Curve, Curve, list[int], float, int]:
    sample, names = Sample.checked("X", X, "cov", None, weights)
    (rows, d), knots = sample.values.shape, path.knots
    if (d, d) != path._shape:
        raise ValueError(f"X has {d} columns, but the path was solved with {path._shape[0]}.")
    _inputs.same_columns("the path", path.feature_names, "X", names)
    n = float(rows if sample.weights is None else np.sum(sample.weights))
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, MAX_MATRIX_KNOTS).round().astype(int))]
    covariance, loss = jax.jit(Sample.covariance)(sample)[0], jax.jit(gaussian_loss)
    deviance, sizes = [], []
    for lam in knots:
        precision = path.coef(lam)
        deviance.append(n * float(loss(precision, covariance)))
        sizes.append(int(np.count_nonzero(np.triu(precision, 1))))
    return knots, np.array(deviance), sizes, n, d * (d - 1) // 2
