"""A small random problem for each model: how to solve it, and how to judge the answer.

Each judge takes a solution and its multipliers, and gives the largest of their relative
violations and their relative gap. A NaN spreads to the result.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._models.clime import clime_path
from .._models.compressed_sensing import compressed_sensing_path
from .._models.dantzig import dantzig_path
from .._models.diffnet import diffnet_path
from .._models.linprog import linprog
from .._models.lpd import lpd_path
from .._models.matrix_dantzig import matrix_dantzig_path
from .._models.parametric_lp import ParametricLP, lp_path
from .._models.quantile import lad_lasso_path, quantile_path
from .._models.quantile_process import quantile_process
from .._models.svm import svm_path
from ..selection import bic, refit

Matrix = Float[np.ndarray, "rows columns"]
Vector = Float[np.ndarray, " size"]

Data = tuple[np.ndarray, ...]


def _gap(objective: float, bound: float) -> float:
    return abs(objective - bound) / max(abs(objective), 1)


def constrained(M: Matrix, b: Vector, lam: float, x: Vector, u: Vector) -> float:
    """min ‖x‖₁ subject to ‖Mx - b‖∞ ≤ λ."""
    primal, dual = np.abs(M @ x - b).max() / lam - 1, np.abs(u @ M).max() - 1
    return float(np.max([primal, dual, _gap(np.abs(x).sum(), abs(b @ u) - lam * np.abs(u).sum())]))


def penalised(
    X: Matrix,
    y: Vector,
    slopes: tuple[Vector | float, Vector | float],
    lam: float,
    x: Vector,
    u: Vector,
) -> float:
    """min Σ max(low rᵢ, high rᵢ) + λ‖x‖₁, for the residuals r = y - Xx."""
    (low, high), r = slopes, y - X @ x
    objective = np.maximum(low * r, high * r).sum() + lam * np.abs(x).sum()
    dual = np.max([np.max(low - u), np.max(u - high), np.abs(u @ X).max() / lam - 1])
    return float(np.max([dual, _gap(objective, y @ u)]))


def packing(A: Matrix, b: Vector, c: Vector, x: Vector, u: Vector) -> float:
    """max cᵀx subject to Ax ≤ b and x ≥ 0, with data of about unit size."""
    violations = np.concatenate([A @ x - b, -x, c - u @ A, -u])
    return float(np.max([violations.max(), _gap(c @ x, b @ u)]))


SINGLE, VMAP, JIT = WAYS = "single", "vmap", "jit(vmap)"
Answer = tuple[tuple[Any, ...], Any]  # what is judged, such as a solution and its dual; and pivots


class Case(NamedTuple):
    draw: Callable[[np.random.Generator], Data]
    solve: Callable[..., Answer]  # takes the data, alone or under `vmap`
    error: Callable[..., float]  # takes the data, and what is judged
    ways: tuple[str, ...] = WAYS

    def replicates(self, count: int, dtype: str) -> list[Data]:
        rng = np.random.default_rng(0)
        return [tuple(array.astype(dtype) for array in self.draw(rng)) for _ in range(count)]

    def judged(self, data: Data, found: Iterable[Any]) -> float:
        return self.error(*(np.asarray(array, float) for array in (*data, *found)))


def _regression(rng: np.random.Generator) -> Data:
    X = rng.standard_normal((30, 40))
    return X, 3 * X[:, :4].sum(axis=1) + rng.standard_normal(30)


def _classes(rng: np.random.Generator) -> Data:
    y = np.resize([-1.0, 1.0], 40)
    return rng.standard_normal((40, 20)) + np.outer(y, np.arange(20) < 3), y


def _samples(count: int, d: int) -> Callable[[np.random.Generator], Data]:
    return lambda rng: tuple(rng.standard_normal((count, 40, d)))


def _sandwich(rng: np.random.Generator) -> Data:
    return rng.standard_normal((3, 6)), rng.standard_normal((6, 3)), rng.standard_normal((3, 3))


def _program(rng: np.random.Generator) -> Data:
    return rng.uniform(0.1, 1, (12, 18)), *(rng.uniform(1, 2, size) for size in (12, 18))


def _covariance(X: Matrix) -> Matrix:
    return np.cov(X.T, bias=True)


def _at(
    function: Callable[..., Any], lam: float, *read: Any, **keywords: Any
) -> Callable[..., Answer]:
    def solve(*data: Any) -> Answer:
        path = function(*data, lambda_min=lam, **keywords)
        return (path.coef(lam, *read), path.dual(lam)), path.num_pivots

    return solve


def _process(X: Any, y: Any) -> Answer:
    path = quantile_process(X, y, lam=3.0)
    return (path.coef(0.25), path.dual(0.25)), path.num_pivots


def _parametric(A: Any, b: Any, c: Any) -> Answer:
    path = lp_path(ParametricLP(A, b, c, np.ones(len(b)), -np.ones(len(c))), lambda_min=0.25)
    return (path.solution(0.25), path.dual(0.25)), path.num_pivots


def _plain(A: Any, b: Any, c: Any) -> Answer:
    result = linprog(-c, A, b)
    return (result.x, -result.ineqlin.marginals), result.nit


def _discriminant(X: Matrix, y: Vector, x: Vector, u: Vector) -> float:
    low, high = X[y < 0], X[y > 0]
    pooled = (_covariance(low) + _covariance(high)) / 2
    return constrained(pooled, high.mean(axis=0) - low.mean(axis=0), 0.5, x, u)


def _precision(X: Matrix, x: Matrix, u: Matrix) -> float:
    S, columns = _covariance(X), zip(np.eye(len(x)), x.T, u.T, strict=True)
    return float(np.max([constrained(S, unit, 0.125, *pair) for unit, *pair in columns]))


def _matrix(X: Matrix, Z: Matrix, Y: Matrix, x: Matrix, u: Matrix) -> float:
    return constrained(np.kron(X, Z.T), Y.ravel(), 0.125, x.ravel(), u.ravel())


def _network(X: Matrix, Y: Matrix, x: Matrix, u: Matrix) -> float:
    Sx, Sy = _covariance(X), _covariance(Y)
    return _matrix(Sx, Sy, Sx - Sy, x, u)


def _tuned(X: Any, y: Any) -> Answer:
    """A path, the λ that the BIC chooses, and a refit."""
    choice = bic(dantzig_path(X, y, lambda_min=4.0), X, y, gamma=1)
    refitted = refit(choice.path, X, y, choice.lam).coef  # type: ignore[arg-type]
    return (choice.lam, choice.coef, choice.path.dual(choice.lam), refitted), choice.path.num_pivots


def _study(X: Matrix, y: Vector, lam: float, x: Vector, u: Vector, refitted: Vector) -> float:
    """The fit is optimal at the chosen λ, and its refit meets the normal equations."""
    normal = np.abs((y - X @ refitted) @ X[:, x != 0]).max(initial=0) / lam
    return float(np.max([constrained(X.T @ X, X.T @ y, lam, x, u), normal]))


MAIN = "dantzig", "study"  # the first brings the other along
CASES = {
    "dantzig": Case(
        _regression,
        _at(dantzig_path, 4.0),
        lambda X, y, x, u: constrained(X.T @ X, X.T @ y, 4.0, x, u),
    ),
    "study": Case(_regression, _tuned, _study, (SINGLE, VMAP)),
    "compressed_sensing": Case(
        _regression,
        _at(compressed_sensing_path, 1.0),
        lambda X, y, x, u: constrained(X, y, 1.0, x, u),
    ),
    "lad_lasso": Case(
        _regression,
        _at(lad_lasso_path, 4.0),
        lambda X, y, x, u: penalised(X, y, (-1, 1), 4.0, x, u),
    ),
    "quantile": Case(
        _regression,
        _at(quantile_path, 2.0, quantile=0.75),
        lambda X, y, x, u: penalised(X, y, (-0.25, 0.75), 2.0, x, u),
    ),
    "quantile_process": Case(
        _regression, _process, lambda X, y, x, u: penalised(X, y, (-0.75, 0.25), 3.0, x, u)
    ),
    "svm": Case(
        _classes,
        _at(svm_path, 2.0, fit_intercept=False),
        lambda X, y, x, u: penalised(y[:, None] * X, y * y, (0, 1), 2.0, x, u),
    ),
    "lpd": Case(_classes, _at(lpd_path, 0.5), _discriminant),
    "clime": Case(_samples(1, 8), _at(clime_path, 0.125, False), _precision),
    "diffnet": Case(_samples(2, 5), _at(diffnet_path, 0.125, False), _network),
    "matrix_dantzig": Case(_sandwich, _at(matrix_dantzig_path, 0.125), _matrix),
    "lp": Case(_program, _parametric, lambda A, b, c, x, u: packing(A, b + 0.25, c - 0.25, x, u)),
    "linprog": Case(_program, _plain, packing),
}
