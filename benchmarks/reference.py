"""Each model written out in NumPy, and solved by HiGHS. Nothing here uses psm_jax."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse as sp

SHARED = Path(__file__).resolve().parents[2] / "shared"
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def conformal_cutoff(features, scores, row, level: float, u: float) -> float:
    """φᵀβ by HiGHS. A dual a little short of u gives the segment before any knot there."""
    size = np.median(np.abs(scores)) or 1
    dual = {"A_eq": features.T, "b_eq": -u * (1 - 1e-6) * row, "bounds": (level - 1, level)}
    result = highs(-scores / size, **dual)
    return np.copysign(np.inf, u) if result.status == 2 else -size * row @ result.eqlin.marginals


def real_data(name: str) -> tuple[np.ndarray, np.ndarray | None]:
    with np.load(SHARED / "data" / f"{name}.npz") as file:
        return file["X"].astype(float), file["y"].astype(float) if "y" in file else None


def standardised(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def covariance(X: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    centred = _centred(X, weights)
    weights = np.ones(len(X)) if weights is None else weights
    return centred.T @ (centred * weights[:, None]) / weights.sum()


def _centred(X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    shifted = X - X[0 if weights is None else np.argmax(weights)]
    return shifted - np.average(shifted, axis=0, weights=weights)


def highs(*args, **kwargs) -> scipy.optimize.OptimizeResult:
    """At the tightest tolerances that HiGHS can meet."""
    result = scipy.optimize.linprog(*args, **kwargs, options=TIGHT)
    if result.status in (0, 3):
        return result
    # Its presolve does not always tell infeasible from unbounded.
    result = scipy.optimize.linprog(*args, **kwargs, options={"presolve": False})
    if result.status == 4 and "c" in kwargs:  # without costs it can still prove infeasibility
        unpriced = scipy.optimize.linprog(**kwargs | {"c": 0 * kwargs["c"]}, options=TIGHT)
        return unpriced if unpriced.status == 2 else result
    return result


def _optimum(result: scipy.optimize.OptimizeResult) -> float:
    if result.status not in (0, 2):
        raise RuntimeError(f"HiGHS failed: {result.message}")
    return result.fun if result.status == 0 else np.inf


@dataclass
class Constrained:
    """min Σ w|x| subject to ‖Mx - b‖∞ ≤ λ. With `X` and `y`, M = XᵀX and b = Xᵀy."""

    weights: np.ndarray
    M: np.ndarray | None = None
    b: np.ndarray | None = None
    X: np.ndarray | None = None
    y: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.b is None:
            self.b = self.X.T @ self.y

    def objective(self, x: np.ndarray, lam: float) -> float:
        return self.weights @ np.abs(x)

    def violation(self, x: np.ndarray, lam: float, rounding: float = 0.0) -> float:
        """As a share of ‖b‖∞, beyond what a relative error `rounding` in M or x would cause."""
        rows = self.M @ x - self.b if self.X is None else self.X.T @ (self.X @ x - self.y)
        excess = np.abs(rows) - lam - rounding * self.magnitudes(x)
        return max(excess.max(), 0) / (np.abs(self.b).max() or 1)

    def magnitudes(self, x: np.ndarray) -> np.ndarray:
        """|M||x|."""
        if self.X is None:
            return np.abs(self.M) @ np.abs(x)
        return (np.abs(self.X) @ np.abs(x)) @ np.abs(self.X)

    def bound(self, x: np.ndarray, u: np.ndarray, lam: float) -> tuple[float, float]:
        """The dual objective, less what the infeasibility of u is worth at x, and its scale."""
        pull = u @ self.M if self.X is None else (self.X @ u) @ self.X
        worth = lam * np.abs(u).sum()
        if np.any(np.abs(pull) > 1.001 * self.weights + 1e-9 * self._sizes(u)):
            return -np.inf, worth
        return self.b @ u - worth - np.maximum(np.abs(pull) - self.weights, 0) @ np.abs(x), worth

    def _sizes(self, u: np.ndarray) -> np.ndarray:
        if self.X is None:
            return np.abs(self.M).max(axis=0) * np.abs(u).sum()
        norms = np.linalg.norm(self.X, axis=0)
        return norms * (norms @ np.abs(u))

    def program(self, lam: float) -> dict:
        """For the Dantzig selector, the residual form r = y - Xθ, which HiGHS solves fastest."""
        d, cost = len(self.weights), np.tile(self.weights, 2)
        if self.X is None:
            bounds = [(0, None)] * (2 * d) + [(b - lam, b + lam) for b in self.b]
            A = sp.hstack([sp.csr_array(self.M), sp.csr_array(-self.M), -sp.eye(len(self.b))])
            b = np.zeros(len(self.b))
        else:
            X, n = sp.csr_array(self.X), len(self.X)
            bounds = [(0, None)] * (2 * d) + [(None, None)] * n + [(-lam, lam)] * d
            A = sp.block_array([[X, -X, sp.eye(n), None], [None, None, X.T, -sp.eye(d)]])
            b = np.concatenate([self.y, np.zeros(d)])
        return {"c": np.pad(cost, (0, len(bounds) - 2 * d)), "A_eq": A, "b_eq": b, "bounds": bounds}

    def optimum(self, lam: float) -> float:
        """Infinite if infeasible."""
        # On tall data HiGHS is more exact with XᵀX than in the residual form.
        if self.X is not None and len(self.X) > len(self.weights):
            return Constrained(self.weights, self.X.T @ self.X, self.b).optimum(lam)
        return _optimum(highs(**self.program(lam)))


@dataclass
class Penalised:
    """min Σ max(over·r, -under·r) + λ Σ w|x|, with r = y - Mx."""

    weights: np.ndarray
    M: np.ndarray
    y: np.ndarray
    over: np.ndarray
    under: np.ndarray

    def objective(self, x: np.ndarray, lam: float) -> float:
        r = self.y - self.M @ x
        return np.maximum(self.over * r, -self.under * r).sum() + lam * self.weights @ np.abs(x)

    def violation(self, x: np.ndarray, lam: float, rounding: float = 0.0) -> float:
        return 0.0

    def bound(self, x: np.ndarray, u: np.ndarray, lam: float) -> tuple[float, float]:
        u, slopes = np.clip(u, -self.under, self.over), self.over + self.under
        excess = np.maximum(np.abs(u @ self.M) - lam * self.weights, 0)
        scale = 1e-2 * slopes @ np.abs(self.y)
        if np.any(excess > 1e-9 * (slopes @ np.abs(self.M))):
            return -np.inf, scale
        return self.y @ u - excess @ np.abs(x), scale

    def program(self, lam: float) -> dict:
        M, eye = sp.csr_array(self.M), sp.eye(len(self.y))
        cost = np.concatenate([lam * self.weights, lam * self.weights, self.over, self.under])
        return {"c": cost, "A_eq": sp.hstack([M, -M, eye, -eye]), "b_eq": self.y}

    def optimum(self, lam: float) -> float:
        return _optimum(highs(**self.program(lam)))


def linear_model(
    model: str,
    X: np.ndarray,
    y: np.ndarray,
    *,
    quantile: float = 0.5,
    fit_intercept: bool | None = None,
    penalty_weights: np.ndarray | None = None,
    sample_weight: np.ndarray | None = None,
) -> Constrained | Penalised:
    """The problem of `<model>_path`. An intercept that is a variable comes last."""
    n, d = X.shape
    w = np.ones(d) if penalty_weights is None else penalty_weights
    v = np.ones(n) if sample_weight is None else sample_weight
    intercept = model == "svm" if fit_intercept is None else fit_intercept
    if model == "dantzig":
        if intercept:
            X, y = _centred(X, v), _centred(y, v)
        return Constrained(w, X=X * np.sqrt(v)[:, None], y=y * np.sqrt(v))
    if model == "lpd":
        parts = [v * (y == label) for label in (y.max(), y.min())]
        means = [np.average(_centred(X, v), axis=0, weights=part) for part in parts]
        pooled = sum(covariance(X, part) * part.sum() for part in parts) / v.sum()
        return Constrained(w, pooled, means[0] - means[1])
    if intercept:
        X, w = np.column_stack([X, np.ones(n)]), np.append(w, 0)
    if model == "compressed_sensing":
        return Constrained(w, X[v > 0], y[v > 0])
    if model == "svm":
        y = np.where(y == y.max(), 1.0, -1.0)
        return Penalised(w, X, y, v * (y > 0), v * (y < 0))
    over, under = (1, 1) if model == "lad_lasso" else (quantile, 1 - quantile)
    return Penalised(w, X, y, v * over, v * under)


def clime_column(S: np.ndarray, j: int, weights: np.ndarray | None = None) -> Constrained:
    return Constrained(np.ones(len(S)) if weights is None else weights[:, j], S, np.eye(len(S))[j])


def matrix_model(
    X: np.ndarray, Z: np.ndarray, Y: np.ndarray, weights: np.ndarray | None = None
) -> Constrained:
    """On D flattened by rows."""
    M = np.kron(X, Z.T)
    return Constrained(np.ones(M.shape[1]) if weights is None else weights.ravel(), M, Y.ravel())


def matrix_program(X: np.ndarray, Z: np.ndarray, Y: np.ndarray, lam: float) -> dict:
    """The paper's (2.8), with C = XD, in sparse matrices."""
    left, right = sp.kron(X, sp.eye(len(Z))), sp.kron(sp.eye(len(X)), Z.T)
    A = sp.block_array(
        [[left, -left, -sp.eye(left.shape[0]), None], [None, None, right, -sp.eye(Y.size)]]
    )
    bounds = [(0, None)] * (2 * left.shape[1]) + [(None, None)] * left.shape[0]
    bounds += [(y - lam, y + lam) for y in Y.ravel()]
    cost = np.pad(np.ones(2 * left.shape[1]), (0, left.shape[0] + Y.size))
    return {"c": cost, "A_eq": A, "b_eq": np.zeros(A.shape[0]), "bounds": bounds}


def parametric_lp(
    A, b, c, b_bar, c_bar, equality: bool, lam: float
) -> scipy.optimize.OptimizeResult:
    """A minimisation, so its `fun` is minus the optimum."""
    rows = (
        {"A_eq": A, "b_eq": b + lam * b_bar} if equality else {"A_ub": A, "b_ub": b + lam * b_bar}
    )
    return highs(-(c + lam * c_bar), **rows)


def netlib(name: str) -> tuple[dict, float]:
    """The arguments of `linprog` for a Netlib problem, and the constant of its objective."""
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(SHARED / "netlib" / f"{name}.mps"))
    lp = reader.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).toarray()
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    return {
        "c": np.array(lp.col_cost_),
        "A_ub": np.vstack([A[below], -A[above]]),
        "b_ub": np.concatenate([upper[below], -lower[above]]),
        "A_eq": A[equal],
        "b_eq": upper[equal],
        "bounds": np.column_stack([lp.col_lower_, lp.col_upper_]),
    }, lp.offset_
