"""Each model solved with 150 digits, as a judge for tables whose entries differ hugely in size.

HiGHS's tolerances are blind there, and so is a comparison of objectives, which one entry dominates.
Nothing here uses psm_jax.
"""

import decimal
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

decimal.getcontext().prec = 150
ZERO, ONE, INFINITY, NOISE = Decimal(0), Decimal(1), Decimal("inf"), Decimal("1e-100")
NEAREST = 200


def exact(values) -> np.ndarray:
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(values, float))


def maximise(c, A, row_lower, row_upper, lower, upper) -> tuple[np.ndarray, np.ndarray] | None:
    """max cᵀu with bounds on Au and on u, which u = 0 must meet; or None if that is unbounded.

    It is the textbook simplex method. The result has u, and the price of each row.
    """
    (m, n), table, gains = A.shape, A.copy(), c.copy()
    lower, upper = np.append(lower, row_lower), np.append(upper, row_upper)
    values, nonbasic, basic = np.full(n + m, ZERO), np.arange(n), n + np.arange(m)
    for count in range(100 * (n + m)):
        room = np.where(gains > 0, upper[nonbasic], lower[nonbasic]) - values[nonbasic]
        worth = np.where((abs(gains) > NOISE) & (abs(room) > NOISE), abs(gains), ZERO)
        if not worth.any():
            prices = np.full(n + m, ZERO)
            prices[nonbasic] = gains
            return values[:n], prices[n:]
        candidates = np.flatnonzero(worth)  # Bland's rule ends any cycling
        j = worth.argmax() if count < 5 * (n + m) else candidates[nonbasic[candidates].argmin()]
        sign = ONE.copy_sign(gains[j])
        speeds = sign * table[:, j]
        gaps = np.where(speeds > 0, upper[basic], lower[basic]) - values[basic]
        blockers = [
            (max(gaps[i] / s, ZERO), basic[i], i) for i, s in enumerate(speeds) if abs(s) > NOISE
        ]
        step, _, i = min([(abs(room[j]), -1, None), *blockers])
        if step == INFINITY:
            return None
        values[basic] += step * speeds
        values[nonbasic[j]] += step * sign
        if i is not None:
            column, row = table[:, j].copy(), -table[i] / table[i, j]
            row[j], table[:, j], gain, gains[j] = 1 / column[i], ZERO, gains[j], ZERO
            table, gains = table + np.outer(column, row), gains + gain * row
            table[i], basic[i], nonbasic[j] = row, nonbasic[j], basic[i]
    raise RuntimeError("The judge's simplex method did not end.")


def _beyond(values: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """What is left of each value once it has moved towards zero by its allowance."""
    return np.maximum(values - allowance, ZERO) + np.minimum(values + allowance, ZERO)


@dataclass
class Penalised:
    """min Σ max(over·r, -under·r) + λ Σ w|x|, with r = y - Mx."""

    weights: np.ndarray
    M: np.ndarray
    y: np.ndarray
    over: np.ndarray
    under: np.ndarray

    def optimum(self, lam: float, guess: tuple | None = None) -> tuple[np.ndarray, np.ndarray]:
        """x and the duals. To save time, rows far from a `guess` at those are summed into one.

        The duals are feasible even so, and so a wrong guess only makes its own error look larger.
        """
        bounds, near, u = Decimal(lam) * self.weights, slice(None), np.full(len(self.y), ZERO)
        if guess is not None:
            u = np.minimum(np.maximum(exact(guess[1]), -self.under), self.over)
            (M, y), widths = (a.astype(float) for a in (self.M, self.y)), self.over + self.under
            sizes = abs(M).max(axis=1) * widths.astype(float)
            is_inside = np.minimum(self.over - u, u + self.under) > widths / 1000
            is_kept = is_inside | (sizes > 1000 * np.median(sizes))
            near = np.argsort(np.where(is_kept, -1, abs(y - M @ guess[0])))[:NEAREST]
            u[near] = ZERO
        M, y = np.vstack([self.M[near], u @ self.M]), np.append(self.y[near], u @ self.y)
        limits = np.append(-self.under[near], ZERO), np.append(self.over[near], ONE)
        found, x = maximise(y, M.T, -bounds, bounds, *limits)
        u = u * found[-1]
        u[near] = found[:-1]
        return x, u

    def error(self, x: np.ndarray, lam: float, rounding: float, duals=None) -> float:
        """The excess over the optimum, beside what the ordinary rows and the penalty cost.

        It is summed term by term against the optimal duals, so no huge loss that every fit must
        bear takes part. A residual may be off by `rounding` times the size of its own terms.
        """
        best, u = self.optimum(lam, None if duals is None else (x, duals))
        x, slopes = exact(x), Decimal(lam) * self.weights
        terms = abs(self.M) @ abs(x) + abs(self.y)
        r = _beyond(self.y - self.M @ x, Decimal(rounding) * terms)
        rows = np.maximum(self.over * r, -self.under * r) - u * r
        excess = rows.sum() + slopes @ abs(x) - (u @ self.M) @ x
        widths, heights = (a[a > 0] for a in (self.over + self.under, abs(self.y)))
        ordinary = len(widths) * np.median(widths) * (np.median(heights) if len(heights) else ONE)
        return float(excess / (ordinary / 10 + slopes @ abs(best)))


@dataclass
class Constrained:
    """min Σ w|x| subject to ‖Mx - b‖∞ ≤ λ. M and b are sums of terms of the sizes given."""

    weights: np.ndarray
    M: np.ndarray
    b: np.ndarray
    M_terms: np.ndarray
    b_terms: np.ndarray

    def optimum(self, lam: float) -> tuple[np.ndarray, np.ndarray] | None:
        """None if infeasible."""
        m, gains = len(self.b), np.append(self.b, -self.b) - Decimal(lam)
        A = np.hstack([self.M.T, -self.M.T])
        limits = (np.full(2 * m, ZERO), np.full(2 * m, INFINITY))
        found = maximise(gains, A, -self.weights, self.weights, *limits)
        return found and (found[1], found[0][:m] - found[0][m:])

    def error(self, x: np.ndarray, lam: float, rounding: float) -> float:
        """The relative error of the objective, or of a row beyond the `rounding` of its terms."""
        x, found = exact(x), self.optimum(lam)
        terms, objective = self.M_terms @ abs(x) + self.b_terms, self.weights @ abs(x)
        excess = abs(self.M @ x - self.b) - Decimal(lam) - Decimal(rounding) * terms
        violation = max(excess / np.maximum(terms + Decimal(lam), NOISE))
        if found is None:  # where feasibility ends, λ may be rounded past the end
            found = self.optimum(lam * (1 + 1e-9 + 64 * rounding))
            if found is None:
                return np.inf
            objective = min(objective, self.weights @ abs(found[0]))
        best, u = abs(found[0]), abs(found[1])
        scale = self.weights @ best + Decimal(lam) * u.sum() + Decimal(rounding) * best.sum()
        return float(max(abs(objective - self.weights @ best) / (scale or ONE), violation))


def _centred(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return X - weights @ X / weights.sum()


def _products(A: np.ndarray, B: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """AᵀVB, and the size of its terms."""
    return (A.T * weights) @ B, (abs(A).T * weights) @ abs(B)


def _covariance(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = np.full(len(X), ONE / len(X))
    return _products(*[_centred(X, weights)] * 2, weights)


def problems(
    model: str,
    *data: np.ndarray,
    quantile: float = 0.5,
    fit_intercept: bool = False,
    sample_weight: np.ndarray | None = None,
) -> list[Constrained | Penalised]:
    """Those of `<model>_path`: one, or one for each column of CLIME. An intercept comes last."""
    X, *others = map(exact, data)
    (n, d), w = X.shape, np.full(X.shape[1], ONE)
    if model == "clime":
        S, terms = _covariance(X)
        return [Constrained(w, S, unit, terms, unit) for unit in exact(np.eye(d))]
    if model == "diffnet":
        (Sx, Tx), (Sy, Ty) = _covariance(X), _covariance(others[0])
        parts = np.kron(Sx, Sy), (Sx - Sy).ravel(), np.kron(Tx, Ty), (Tx + Ty).ravel()
        return [Constrained(np.tile(w, d), *parts)]
    if model == "matrix_dantzig":
        M, b = np.kron(X, others[0].T), others[1].ravel()
        return [Constrained(np.full(M.shape[1], ONE), M, b, abs(M), abs(b))]
    (y,), v = others, exact(np.ones(n) if sample_weight is None else sample_weight)
    if model == "dantzig":
        X, y = (_centred(X, v), _centred(y, v)) if fit_intercept else (X, y)
        (M, M_terms), (b, b_terms) = _products(X, X, v), _products(X, y, v)
        return [Constrained(w, M, b, M_terms, b_terms)]
    if model == "lpd":
        X, parts = _centred(X, v), [np.where(y == label, v, ZERO) for label in (y.max(), y.min())]
        means = [part @ X / part.sum() for part in parts]
        within = X - np.where((y == y.max())[:, None], *means)
        S, terms = _products(within, within, v / v.sum())
        return [Constrained(w, S, means[0] - means[1], terms, v @ abs(X) / v.sum())]
    if fit_intercept:
        X, w = np.column_stack([X, np.full(n, ONE)]), np.append(w, ZERO)
    if model == "compressed_sensing":
        return [Constrained(w, X[v > 0], y[v > 0], abs(X[v > 0]), abs(y[v > 0]))]
    if model == "svm":
        y = np.where(y == y.max(), ONE, -ONE)
        return [Penalised(w, X, y, np.where(y > 0, v, ZERO), np.where(y < 0, v, ZERO))]
    over, under = (ONE, ONE) if model == "lad_lasso" else (Decimal(quantile), 1 - Decimal(quantile))
    return [Penalised(w, X, y, v * over, v * under)]


def program_error(A, b, c, b_bar, c_bar, x: np.ndarray, lam: float, rounding: float) -> float:
    """As above, for a `ParametricLP` that x = 0 meets and that is bounded."""
    (A, b, c, b_bar, c_bar, x) = map(exact, (A, b, c, b_bar, c_bar, x))
    lam = Decimal(lam)
    share = Decimal(rounding)
    b, costs, (m, n) = b + lam * b_bar, c + lam * c_bar, A.shape
    best, prices = maximise(
        costs, A, np.full(m, -INFINITY), b, np.full(n, ZERO), np.full(n, INFINITY)
    )
    terms = abs(A) @ abs(x) + abs(b)
    slack = _beyond(b - A @ x, share * terms)
    reduced = _beyond(costs - prices @ A, share * (abs(c) + lam * abs(c_bar) + prices @ abs(A)))
    # The optimum's own terms give the scale. The largest are left out, as they may be huge.
    sizes = np.sort(((abs(c) + lam * abs(c_bar)) * best)[best > NOISE])
    scale = max(n * sizes[(len(sizes) - 1) // 3] if len(sizes) else ZERO, ONE)
    excess = (prices @ abs(slack) + abs(reduced) @ abs(x)) / scale
    return float(max(excess, *(-slack / np.maximum(terms, NOISE))))
