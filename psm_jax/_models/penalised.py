"""The family min Σ lossᵢ(θ₀ + xᵢᵀθ - yᵢ) + λΣ wⱼ|θⱼ|, where only the dual moves.

Each loss is piecewise linear with one kink, at zero. A penalty λ‖Dθ‖₁ is more rows of that kind.

So is each side of a restriction lower ≤ Aθ ≤ upper: its kink has no slope on one side and an
infinite one on the other. A sign is the same thing, at the coefficient's own kink.
"""

import abc
import functools
from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .. import _inputs, _limits
from .._inputs import Data
from .._limits import INFINITE
from .._simplex.problem.costs import Costs, Floors, Positions, Problem
from .._simplex.problem.huge.bulk import (
    Bulk,
    central_point,
    harmless_origin,
    largest_ordinary,
    ordinary_shares,
)
from .._simplex.problem.operators import Dense
from .._simplex.problem.scaling import Units, column_scales
from .._simplex.start.kinks import Kinks
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes
from .._xla.arrays import Flag, Index, largest, power_of_two
from .._xla.host import is_traced, numpy_for
from .linear import LinearModel
from .statistical import PerFit, Scale

Matrix = Float[np.ndarray, "rows columns"]
Vector = Float[np.ndarray, " size"]


class Walls(NamedTuple):
    """A row for each lower limit, and then one for each upper limit. An absent one is free."""

    matrix: Float[Array, "walls d"]
    limits: Float[Array, " walls"]
    below: Float[Array, " walls"]
    above: Float[Array, " walls"]
    valid: Flag


class Restricted(LinearModel):
    constraint_matrix: Float[Array, "c d"] | None = field(default=None, kw_only=True)
    constraint_lower: Float[Array, " c"] | None = field(default=None, kw_only=True)
    constraint_upper: Float[Array, " c"] | None = field(default=None, kw_only=True)

    @classmethod
    def checked(
        cls, X: Data, y: Data, *, constraints: Data = None, bounds: Data = None, **keywords: Data
    ) -> Self:
        model = super().checked(X, y, **keywords)
        d, given = model.sizes["d"], model.positive
        rows, signs = _inputs.restrictions(constraints, bounds, d, model.feature_names)
        if signs is not None and signs.any():
            model = model.replace(positive=signs if given is None else given | signs)
        if rows is None:
            return model
        A, lower, upper = rows
        return model.replace(constraint_matrix=A, constraint_lower=lower, constraint_upper=upper)

    @property
    def is_restricted(self) -> bool:
        return self.constraint_matrix is not None

    @property
    def penalty_vanishes(self) -> bool:
        return super().penalty_vanishes and not self.is_restricted

    def walls(self) -> Walls:
        A, lower, upper = self.constraint_matrix, self.constraint_lower, self.constraint_upper
        assert A is not None and lower is not None and upper is not None
        has_lower, has_upper, zeros = lower > -INFINITE, upper < INFINITE, jnp.zeros_like(lower)
        is_set = jnp.concatenate([has_lower, has_upper])
        return Walls(
            jnp.where(is_set[:, None], jnp.concatenate([A, A]), 0),
            jnp.where(is_set, jnp.concatenate([lower, upper]), 0),
            jnp.concatenate([jnp.where(has_lower, -jnp.inf, zeros), zeros]),
            jnp.concatenate([zeros, jnp.where(has_upper, jnp.inf, zeros)]),
            _inputs.all_finite(A) & jnp.all((lower < jnp.inf) & (upper > -jnp.inf)),
        )

    def advice_if_infeasible(self) -> str:
        return "The constraints, bounds and signs contradict one another: no θ meets them all."

    def scaled(self, scale: Scale) -> Self:
        model, A = super().scaled(scale), self.constraint_matrix
        return model if A is None else model.replace(constraint_matrix=A / scale[..., None, :])

    def inequalities(self) -> tuple[Matrix, Vector]:
        """On the host, G and h such that the restrictions are Gθ ≥ h."""
        if not self.is_restricted:
            return np.zeros((0, self.sizes["d"])), np.zeros(0)
        parts = self.constraint_matrix, self.constraint_lower, self.constraint_upper
        A, lower, upper = (np.asarray(part, float) for part in parts)
        G, h = np.vstack([A, -A]), np.append(lower, -upper)
        return G[h > -INFINITE], h[h > -INFINITE]


def is_tight(G: Matrix, h: Vector, x: Vector) -> Bool[np.ndarray, " rows"]:
    rounding = np.finfo(x.dtype).eps ** 0.6 * (np.abs(G) @ np.abs(x) + np.abs(h))
    return np.abs(G @ x - h) <= rounding


class Loss(NamedTuple):
    """Where each row's kink is, and its slopes below and above that prediction."""

    kink: Float[Array, " n"]
    below: Float[Array, " n"]
    above: Float[Array, " n"]
    valid: Flag
    width: float | None = None  # above - below, if lanes that differ in both can share it


class Penalised(Restricted):
    penalty_matrix: Float[Array, "m d"] | None = field(default=None, kw_only=True)
    lambda_max: Float[Array, ""] | None = field(default=None, kw_only=True)

    rows: ClassVar[tuple[str, ...]] = ("n", "c", "c", "m")
    is_always_solvable: ClassVar[bool] = True
    solution_jumps: ClassVar[bool] = True
    lambda_is_sum: ClassVar[bool] = True

    @abc.abstractmethod
    def loss(self, live: Live) -> Loss: ...

    @classmethod
    def checked(
        cls,
        X: Data,
        y: Data,
        *,
        penalty_matrix: Data = None,
        lambda_max: Data = None,
        **keywords: Data,
    ) -> Self:  # type: ignore[override]
        model = super().checked(X, y, lambda_max=_inputs.lambda_max(lambda_max), **keywords)
        if penalty_matrix is None:
            return model
        if model.penalty_weights is not None:
            raise TypeError(
                "penalty_weights cannot go with penalty_matrix: scale its rows instead."
            )
        D = _inputs.penalty_matrix(penalty_matrix, model.sizes["d"], model.feature_names)
        return model.replace(penalty_matrix=D)

    def capacity(self, can_grow: bool = True) -> int:
        """Under a penalty matrix it is Dθ that is sparse, and not θ."""
        return super().capacity(can_grow) if self.penalty_matrix is None else _limits.MAX_NONZEROS

    def extra_pivots(self, sizes: Sizes) -> int:
        return 16 * self.shape(sizes)[0]

    def formulate(self, live: Live) -> Formulation:
        kink, below, above, valid, width = self.loss(live)
        kink = live.where("n", kink)
        widths = above - below if width is None else jnp.full(kink.shape, width, kink.dtype)
        if self.sample_weight is not None:
            below, above, widths = (a * self.sample_weight for a in (below, above, widths))
        columns, rows = jnp.zeros(self.X.shape[1], jnp.int8), jnp.where(kink > 0, -1, 1)
        x0, y0 = self.X[0], kink[0]
        if self.fit_intercept:
            tight, sides = _best_constant(*jax.lax.stop_gradient((kink, below, above)))
            # The origin of X does not depend on y, so that many responses can share one matrix.
            x0 = central_point(self.X, self.sample_weight)
            (y0,) = harmless_origin(kink[:, None], self.sample_weight, kink[tight][None])
            columns = jnp.pad(columns, (0, 1), constant_values=1)
            rows = live.where("fit_intercept", sides, rows.astype(jnp.int8))
        X, y, weights, intercept = self.design(kink, x0, y0, live)

        # One huge response or weight must not make all the others look like rounding error.
        size = power_of_two(largest_ordinary(y))
        price = power_of_two(largest_ordinary(widths))
        scale, below, above, y = column_scales(X), below / price, above / price, y / size
        widths, zero, one = widths / price, jnp.zeros_like(size), jnp.ones_like(size)
        misses = jnp.abs(y)  # of the fit that is nearest to θ = 0
        operator, row_scale, shares = Dense(y, X * scale[None, :]), *jnp.ones((2, len(y)), y.dtype)
        weights = jnp.pad(weights * scale, (0, len(y)))  # each variable's weight in the penalty
        start = jnp.concatenate([columns, rows.astype(jnp.int8)])
        if self.is_restricted:
            walls = self.walls()
            operator, own_scale = _stacked(operator, walls.matrix, walls.limits / size, scale)
            row_scale = jnp.append(row_scale, own_scale)
            shares = jnp.append(shares, ordinary_shares(walls.matrix))
            weights = jnp.pad(weights, (0, len(own_scale)))
            below, above = jnp.append(below, walls.below), jnp.append(above, walls.above)
            start = jnp.append(start, jnp.where(walls.above > 0, -1, 1).astype(jnp.int8))
            pushes = operator.offset[len(y) :] * start[-len(own_scale) :].astype(y.dtype)
            misses, valid = jnp.maximum(misses, jnp.max(pushes)), valid & walls.valid
        if self.penalty_matrix is not None:
            operator, own_scale = _stacked(operator, self.penalty_matrix, 0, scale)
            row_scale = jnp.concatenate([row_scale, own_scale])
            shares = jnp.append(shares, ordinary_shares(self.penalty_matrix))
            weights = jnp.concatenate([jnp.zeros_like(weights), 1 / own_scale])
            start = jnp.pad(start, (0, len(own_scale)), constant_values=1)
            valid &= _inputs.all_finite(self.penalty_matrix)

        null_loss = jnp.sum(jnp.minimum(misses, 2) * jnp.minimum(widths, 2))
        floors = Floors(zero, one, jax.lax.stop_gradient(null_loss) / 100, zero, zero)
        lam = price / power_of_two(largest(weights))
        slopes, around = weights * (lam / price), (len(scale), len(row_scale) - len(below))
        below, above = jnp.pad(below, around), jnp.pad(above, around)
        if (positive := self.positive_columns()) is not None:
            below = jnp.where(jnp.pad(positive, (0, len(row_scale))), -jnp.inf, below)
        costs = Costs.of(is_box=False, base=(0, below, above), rate=(0, -slopes, slopes))
        bulk = Bulk.of_loss(operator, largest_ordinary(X, 0) * scale, widths, shares)
        problem = Problem(operator, costs, floors, primal_moves=False, dual_moves=True)
        problem = problem.replace(bulk=bulk, exact=bulk.exact())
        units = Units(scale * size, -price * row_scale, lam, size * price)
        return Formulation.of(problem, units, start, valid & self.is_usable(), live, intercept)

    def search(self, sizes: Sizes) -> Kinks | None:
        kinks = self.kinks(sizes)
        return kinks if kinks.has_free_part or not self.penalty_vanishes else None

    def kinks(self, sizes: Sizes) -> Kinks:
        weights, rows = self.penalty_weights, sizes.get("m", 0)
        has_free_columns = weights is not None and (is_traced(weights) or not np.all(weights))
        has_free_part = has_free_columns or self.penalty_matrix is not None
        return Kinks(rows, has_free_part, self.positive is not None, self.is_restricted)

    def dual(self, multipliers: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """Those of the loss, of the penalty matrix, and last one for each restriction."""
        if not self.is_restricted:
            return multipliers
        xp, ends = numpy_for(multipliers), self.sizes["n"] + self.sizes["c"] * np.arange(3)
        loss, lower, upper, penalty = xp.split(multipliers, ends.tolist(), axis=-1)
        return xp.concatenate([loss, penalty, lower + upper], axis=-1)

    def sparse_variables(self) -> tuple[int, int]:
        if self.penalty_matrix is None:
            return super().sparse_variables()
        return sum(self.shape(self.sizes)) - self.sizes["m"], self.sizes["m"]

    def label_of(self, number: int) -> object:
        return super().label_of(number) if self.penalty_matrix is None else f"D[{number}]"

    def max_scored_nonzeros(self) -> int | None:
        return super().max_scored_nonzeros() if self.has_array_scores else None

    @property
    def has_array_scores(self) -> bool:
        """The degrees of freedom are then the nonzeros, and no rank is needed."""
        return self.penalty_matrix is None and not self.is_restricted

    def degrees_of_freedom(self, coefs: Float[Array, "fits d"]) -> PerFit:
        if self.has_array_scores:
            return super().degrees_of_freedom(coefs)
        return np.array([self._dimension(coef) for coef in np.asarray(coefs)])

    def _dimension(self, coef: Float[np.ndarray, " d"]) -> int:
        """What the zeros of the penalty and the tight restrictions leave free."""
        G, h = self.inequalities()
        tight = G[is_tight(G, h, coef)]
        if self.penalty_matrix is None:
            return int(np.count_nonzero(coef)) - _rank(tight[:, coef != 0])
        D = np.asarray(self.penalty_matrix)
        is_zero = is_tight(D, np.zeros(len(D)), coef)
        is_held = (coef == 0) & (False if self.positive is None else np.asarray(self.positive))
        if self._has_independent_rows and not (is_held.any() or len(tight)):
            return len(coef) - int(is_zero.sum())
        return len(coef) - _rank(np.vstack([D[is_zero], np.eye(len(coef))[is_held], tight]))

    @functools.cached_property
    def _has_independent_rows(self) -> bool:
        D = np.asarray(self.penalty_matrix)
        return bool(np.linalg.matrix_rank(D) == len(D))


def _rank(rows: Float[np.ndarray, "rows d"]) -> int:
    sizes = np.abs(rows).max(axis=1, initial=0, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1))) if rows.size else 0


def _stacked(
    operator: Dense, D: Float[Array, "m d"], target: ArrayLike, scale: Float[Array, " columns"]
) -> tuple[Dense, Float[Array, " m"]]:
    """The operator with the rows of D below it, each scaled to unit size; and their scales."""
    D = jnp.pad(D, ((0, 0), (0, len(scale) - D.shape[1]))) * scale[None, :]
    rows = column_scales(D.T)
    matrix = jnp.concatenate([operator.matrix, rows[:, None] * D])
    return Dense(jnp.append(operator.offset, rows * target), matrix), rows


def _best_constant(
    kink: Float[Array, " n"], below: Float[Array, " n"], above: Float[Array, " n"]
) -> tuple[Index, Positions]:
    """The row at whose kink the slope of the total loss changes sign, and each row's side."""
    order = jnp.argsort(kink)
    jumps = (above - below)[order]
    climbed = jnp.cumsum(jumps)
    needed = jnp.minimum(-jnp.sum(below), largest(jnp.where(jumps > 0, climbed, 0)))
    place = jnp.argmax((climbed >= needed) & (jumps > 0))
    sides = jnp.sign(place - jnp.arange(len(kink), dtype=place.dtype)).astype(jnp.int8)
    return order[place], jnp.zeros_like(sides).at[order].set(sides)
