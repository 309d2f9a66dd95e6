"""Which rows and columns make a working set, and the smaller problem that they pose.

Paths, smoothed fits and conformal cutoffs all take their subsets here. While a solution moves a
little, the rows that are far from their kinks stay on their sides. Their loss is then linear, so it
moves into the slopes of the columns (Portnoy and Koenker, 1997).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float32, Int

from ..._xla.arrays import Index, Scalar, finite, sum_of_rows
from ..._xla.host import is_traced, matmul, numpy_for
from .. import routes
from ..pivot.record import Cursor
from ..problem.basis import Point
from ..problem.costs import Positions, Problem, pinned
from ..problem.huge.measures import column_terms, norm
from ..problem.margins import margins
from ..problem.operators import Dense, Indices, Vector, taken
from ..routes import SetSize
from ..tolerances import tolerances

SAMPLED = 16  # one in so many of a working set's variables is drawn at random
FIRST = np.finfo(np.float32).min  # the best score outside the basis

Matrix = Float[Array | np.ndarray, "rows columns"]
Rows = Float[Array | np.ndarray, " rows"]
Flags = Bool[Array | np.ndarray, " rows"]
Scores = Float32[Array, " variables"]  # the lowest make the next working set
Pull = Float[Array, "2 columns"]  # Mᵀz over the rows that are left out, and its rate in λ


def set_size(problem: object, slots: int) -> SetSize | None:
    """The size of this problem's working sets, or None if they would not be worthwhile."""
    if not isinstance(problem, Problem) or problem.is_general or problem.is_fixed:
        return None
    if problem.exact is not None and problem.exact.factors:  # pricing would not have the digits
        return None
    return routes.working_set(*problem.operator.shape, problem.operator.entries, slots)


class WorkingSet(NamedTuple):
    """It holds the whole basis. The other columns stay at zero, and the other rows stay basic."""

    rows: Indices | None
    columns: Indices | None

    @classmethod
    def chosen(cls, problem: Problem, cursor: Cursor, scores: Scores, shape: SetSize) -> Self:
        operator, costs, d = problem.operator, problem.costs, problem.operator.shape[1]
        is_basic = costs.is_basic(cursor.positions)
        # Nothing may come before the basis. Next come the unpenalised, always at their corners.
        is_free = costs.middles().is_empty & (cursor.positions == 0)
        scores = jnp.where((scores > FIRST) & ~is_free, scores, FIRST)
        columns = jnp.where(is_basic[:d], -jnp.inf, scores[:d])
        rows = jnp.where(is_basic[d:], scores[d:], -jnp.inf)
        if operator.is_symmetric:
            features = _sorted(_lowest(jnp.minimum(rows, columns), shape.columns))
            return cls(features, features)
        ranked = _lowest(_varied(rows, shape.rows, cursor.pivots), shape.rows)
        if ranked is not None and shape.columns:
            partners = operator.partners(ranked, finite(1 / costs.middles().base[:d]))
            if partners is not None:  # far from their corners now, they get there in one pivot
                is_open = rows[ranked] > -jnp.inf
                by_rank = (jnp.cumsum(is_open, dtype="float32") / len(ranked)) ** 2 / 2
                columns = columns.at[partners].min(jnp.where(is_open, by_rank, 0.5))
        columns = _varied(columns, shape.columns, cursor.pivots)
        return cls(_sorted(ranked), _sorted(_lowest(columns, shape.columns)))

    def variables(self, problem: Problem) -> Int[Array, " variables"]:
        rows, columns = (
            jnp.arange(size, dtype=jnp.int32) if chosen is None else chosen
            for chosen, size in zip(self, problem.operator.shape, strict=True)
        )
        return jnp.concatenate([columns, problem.operator.shape[1] + rows])

    def restricting(
        self, problem: Problem, positions: Positions, lam: Scalar
    ) -> tuple[Problem, Pull | None]:
        """The smaller problem, whose columns bear the linear costs of the other rows."""
        d, floors = problem.operator.shape[1], problem.floors
        costs, pull = problem.costs.take(self.variables(problem)), None
        bulk = problem.bulk and problem.bulk.take(self.variables(problem))
        if self.rows is not None and problem.dual_moves:
            assert isinstance(problem.operator, Dense)
            tables = problem.costs.base[:, d:], problem.costs.rate[:, d:]
            z = [pinned(table, positions[d:]).at[self.rows].set(0) for table in tables]
            pull = jnp.stack([sum_of_rows(each, problem.operator.matrix) for each in z])
            own = pull if self.columns is None else pull[:, self.columns]
            costs = costs.tilted(*jnp.pad(own, ((0, 0), (0, len(self.rows)))))
            # It is a sum over those rows, and keeps the rounding error of all of them.
            now = z[0] + finite(lam) * z[1]
            floors = floors._replace(dual=jnp.maximum(floors.dual, norm(now)))
            if bulk is not None and problem.bulk is not None:
                terms = taken(column_terms(problem.operator, now), self.columns)
                ordinary = now * (problem.bulk.units * problem.bulk.shares)[d:]
                bulk = bulk._replace(
                    floors=bulk.floors + jnp.pad(terms, (0, len(self.rows))),
                    dual=jnp.maximum(bulk.dual, norm(ordinary)),
                )
        operator = problem.operator.restricted(*self)
        return problem.replace(operator=operator, costs=costs, floors=floors, bulk=bulk), pull


def first_scores(problem: Problem, positions: Positions) -> Scores:
    """At x = 0: how far λ must fall for each slack to close, or the slack if λ leaves it alone."""
    operator, (m, d) = problem.operator, problem.operator.shape
    zero, zeros = jnp.zeros((), operator.offset.dtype), jnp.zeros(d + m, operator.offset.dtype)
    duals = zeros
    if problem.dual_moves:
        z = jnp.where(problem.costs.is_basic(positions), pinned(problem.costs.base, positions), 0)
        duals = z.at[:d].set(-operator.transposed_times((jnp.arange(m, dtype=jnp.int32), z[d:])))
    point = Point(zeros.at[d:].set(-operator.target()), duals)
    slack, rate = margins(problem, positions, zero, point, Point(zeros, zeros))
    scores = jnp.minimum(*(slack / jnp.where(rate > 0, rate, 1)))
    return (scores - jnp.min(scores, initial=0)).astype(jnp.float32)


def column_squares(matrix: Matrix, has_kink: Flags) -> Float[Array, " columns"]:
    weights = has_kink.astype(matrix.dtype)
    return (sum_of_rows if is_traced(matrix) else matmul)(weights, matrix**2)  # type: ignore[arg-type]


def row_reaches(matrix: Matrix, has_kink: Flags) -> Vector:
    """Roughly how far each row moves with a fit. One of high leverage moves further."""
    xp, totals = numpy_for(matrix), column_squares(matrix, has_kink)
    leverages = matmul(matrix**2, 1 / xp.where(totals > 0, totals, xp.inf))
    return xp.maximum(xp.sqrt(leverages), tolerances(matrix.dtype).eps)


def distances(residuals: Rows, reaches: Rows, has_kink: Flags) -> Vector:
    """The scores of the rows near a fit: how far it must move to bring each to its kink."""
    xp = numpy_for(residuals)
    return xp.where(has_kink, xp.abs(residuals) / reaches, xp.inf)


def has_crossed(sides: Positions | np.ndarray, residuals: Rows) -> Bool[Array, "*fits"]:
    """Whether a fit on a set is wrong for the whole problem. Rows of the set have the side 0."""
    return (sides.astype(residuals.dtype) * residuals < 0).any(axis=-1)  # type: ignore[return-value]


def _varied(scores: Scores, count: int | None, salt: Index) -> Scores:
    """Where many variables are tied, the first few would all be of one kind, and soon used up.

    So violators beyond the worst count as ties, which are drawn by lot. A few variables are taken
    whatever their scores, so that something blocks every step: one that is too long shows which
    are missing, and a ray would show nothing.
    """
    if count is None:
        return scores
    mildest = jnp.max(scores[jax.lax.top_k(-scores, count // 2)[1]])
    numbers = jnp.arange(len(scores), dtype=jnp.uint32) + salt.astype(jnp.uint32)
    lots = (numbers * np.uint32(0x9E3779B1)).astype(jnp.float32) * 2.0**-52  # Fibonacci hashing
    scores = jnp.where(scores <= jnp.minimum(mildest, -0.25), scores, jnp.maximum(scores, lots))
    sample = np.random.default_rng(0).integers(len(scores), size=count // SAMPLED, dtype=np.int32)
    return scores.at[sample].min(FIRST)


def _lowest(scores: Vector, count: int | None) -> Indices | None:
    return None if count is None else jax.lax.top_k(-scores, count)[1]


def _sorted(indices: Indices | None) -> Indices | None:
    """In order, so that the least-index rule breaks ties as it does on the whole problem."""
    return None if indices is None else jnp.sort(indices)
