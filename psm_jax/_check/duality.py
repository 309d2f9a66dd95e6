"""Optimality by weak duality, in NumPy and float64. Nothing here comes from the engine.

Each function takes a solution and its multipliers, and gives the largest of their relative
violations and their relative gap. A NaN spreads to the result.
"""

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "rows columns"]
Vector = Float[np.ndarray, " size"]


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
