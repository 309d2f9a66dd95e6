"""Conditional conformal cutoffs: one quantile fit, and a short path for each new row."""

import math
from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from .. import _inputs, _notices
from .._docstrings import documented
from .._inputs import Data
from .._models.graph import ColumnFormulations, EachLane
from .._models.quantile import Restarted
from .._notices import warn
from .._simplex import routes
from .._simplex.problem.costs import LaneIndex
from .._simplex.status import RUNNING, Status
from .._simplex.working_set.choosing import WorkingSet, distances, has_crossed, row_reaches
from .._solving.formulation import Detail, Formulation, Live
from .._solving.model import Sizes
from .._solving.reader import read_on_host
from .._solving.solve import plain_call, solve_on_host
from .._solving.stops import Stops
from .._xla.host import is_traced
from ._design import Span
from ._unpenalised import Table, unpenalised_fits

CHECKED_AT_ONCE = 4096  # rows

Matrix = Float[np.ndarray, "rows d"]
Rows = Float[np.ndarray, " rows"]
Integers = Int[np.ndarray, " rows"]


@documented
def conformal_cutoffs(
    features: Data,
    scores: Data,
    new_features: Data,
    level: Data = 0.9,
    *,
    fit_intercept: bool = True,
    randomize: bool = False,
    seed: _inputs.Seed = 0,
    progress: bool | None = None,
) -> Float[np.ndarray, "*levels new"]:
    """For each new row, a cutoff that its score stays within, also in each group of the features.

    For the features φ of a new row it is the least φᵀβ among the β that

        minimise Σ ρ(Sᵢ - Φᵢβ) - uφᵀβ,   ρ(r) = max(τr, (τ - 1)r),

    with u = τ, the level. If the new row is exchangeable with the others, it is covered with a
    chance of at least τ, and so it is within every group whose indicator the features span.

    Args:
        features: Φ, with a row for each score. Redundant columns change nothing.
        scores: The n scores S, such as absolute residuals, of rows that the model has not seen.
        new_features: The same columns, for the new rows.
        level: τ, or a list of them.
        fit_intercept: Whether to add a column of ones to the features.
        randomize: Whether to draw u from (τ - 1, τ) for each new row. Unless scores are tied,
            the chance is then exactly τ.
        seed: For those draws.

    Returns:
        A cutoff for each new row, with a leading axis for a list of levels. It is +∞, with a
        warning, in a group that is too rare or was never seen; or -∞ there, for a negative u.

    Examples:
        >>> import psm_jax
        >>> groups, scores = [[0]] * 4 + [[1]] * 4, [1, 2, 3, 4, 10, 20, 30, 40]
        >>> psm_jax.inference.conformal_cutoffs(groups, scores, [[0], [1]], 0.6).tolist()
        [3.0, 30.0]

    References:
        Gibbs, Cherian and Candès, "Conformal Prediction with Conditional Guarantees" (2025).
    """
    if is_traced(features, scores, new_features, level):
        raise TypeError("conformal_cutoffs runs on the host, so the data cannot be traced.")
    with _inputs.x64(True):  # the host has float64, whatever the device has
        old, new = _checked(features, new_features)
        scores = _inputs.vector("scores", scores, len(old), "row of features")
        levels = _inputs.fractions("level", level)
    draws = _inputs.generator(seed).random(len(new)) if randomize else np.zeros(len(new))
    span, cutoffs = Span.of(old, new, fit_intercept), []
    shown = _notices.shown(progress, "cutoffs", levels.size * int(span.is_within.sum()))
    with _inputs.x64(_inputs.device_has_float64()), shown, plain_call(Stops(None)):
        for tau in levels.ravel().tolist():
            found = np.copysign(np.inf, tau - draws)
            found[span.is_within] = _cutoffs(span, scores, tau, (tau - draws)[span.is_within])
            cutoffs.append(found)
    result = np.reshape(cutoffs, (*levels.shape, len(new)))
    _warn_of_rows_without_cutoffs(np.array(cutoffs), levels.ravel())
    return result


def _checked(features: Data, new_features: Data) -> tuple[Matrix, Matrix]:
    old = _inputs.matrix("features", features, may_be_empty=True)
    new = _inputs.matrix("new_features", new_features, may_be_empty=True)
    if not len(old):
        raise ValueError("features has no rows, so there is nothing to calibrate on.")
    if new.shape[1] != old.shape[1]:
        raise ValueError(f"features has {old.shape[1]} columns, but new_features {new.shape[1]}.")
    names = map(_inputs.column_names, (features, new_features))
    _inputs.same_columns("features", next(names), "new_features", next(names))
    return old, new


def _cutoffs(span: Span, scores: Rows, tau: float, duals: Rows) -> Rows:
    if not span.new.size:
        return np.zeros(len(duals))
    origin = np.median(scores) * span.has_intercept
    _notices.report(doing="fitting the quantile")
    with _notices.muted():
        fit = _Fit.of(span.matrix, scores - origin, tau)
    directions, lanes = np.unique(duals[:, None] * span.new, axis=0, return_inverse=True)
    coefs, status = (a[lanes.ravel()] for a in fit.tilted(directions, np.bincount(lanes.ravel())))
    cutoffs = origin + np.sum(span.new * coefs, axis=1)
    terms = abs(origin) + np.sum(np.abs(span.new * coefs), axis=1)
    cutoffs = _rounded_up(cutoffs, 64 * np.finfo(_inputs.working_dtype()).eps * terms, scores)
    others = np.where(status == Status.UNBOUNDED, np.copysign(np.inf, duals), np.nan)
    return np.where(status == Status.COMPLETE, cutoffs, others)


def _rounded_up(cutoffs: Rows, errors: Rows, scores: Rows) -> Rows:
    """A new score that ties with its cutoff is covered, so rounding must not put that lower."""
    scores = np.append(np.sort(scores), np.inf)
    tie = scores[np.searchsorted(scores[:-1], cutoffs - errors)]
    return np.where(tie <= cutoffs + errors, tie, cutoffs + errors)


class Tilts(EachLane):
    plain: Formulation
    tilts: Float[Array, "lanes columns"]

    def formulation(self, index: LaneIndex) -> Formulation:
        problem = self.plain.problem
        tilt = jnp.pad(self.tilts[index[0]], (0, problem.operator.shape[0]))
        return self.plain.replace(problem=problem.replace(costs=problem.costs.tilted(-tilt, tilt)))


class Tilted(Restarted):
    """A quantile fit that each new row tilts: min Σ ρ(Sᵢ - Φᵢβ) - (1 - λ) uφᵀβ.

    At λ = 1 every lane has the plain fit's basis, and at λ = 0 its new row has the dual u. It keeps
    only the `near` rows. The others are taken to stay on their sides.
    """

    near: Int[Array, " r"] = field(kw_only=True)
    directions: Float[Array, "k d"] = field(kw_only=True)  # uφ for each lane

    lanes, rows = "k", ("r",)
    switches: ClassVar[tuple[str, ...]] = ()
    starts_at = 1.0
    never_settles = True
    is_always_solvable = False

    def lane_capacity(self) -> int:
        return self.capacity()

    def fixed_sizes(self) -> Sizes:
        """The most lanes in one call. Each holds a position for every row."""
        return {"k": 512 if self.sizes["r"] <= 2048 else 32}

    def search(self, sizes: Sizes) -> None:  # type: ignore[override]
        return None

    def formulate(self, live: Live) -> ColumnFormulations:  # type: ignore[override]
        whole = super().formulate(Live(live.masks | {"rows": live.masks["n"]}))
        units, costs, count = whole.units, whole.problem.costs, len(self.directions)
        problem = whole.problem.replace(costs=costs.replace(rate=jnp.zeros_like(costs.rate)))
        chosen = WorkingSet(live.where("r", self.near, len(self.y)), None)
        plain = Formulation.of(
            chosen.restricting(problem, whole.start, jnp.zeros_like(units.lam))[0],
            units._replace(dual=units.dual[chosen.rows], lam=jnp.ones_like(units.lam)),
            whole.start[chosen.variables(problem)],
            whole.status == RUNNING,
            live,
        )
        scale = units.solution / units.objective
        return ColumnFormulations(
            jnp.broadcast_to(plain.start, (count, len(plain.start))),
            jnp.broadcast_to(plain.status, (count,)),
            Tilts(plain, self.directions * scale[None, :]),
            plain.units.lam,
        )


class _Fit(NamedTuple):
    """The plain quantile fit, on the distinct rows."""

    X: Matrix
    y: Rows
    counts: Rows
    tau: float
    coef: Float[np.ndarray, " d"]
    columns: Int8[np.ndarray, " d"]  # their positions in its basis
    sides: Int8[np.ndarray, " rows"]  # and those of the rows

    @classmethod
    def of(cls, X: Matrix, y: Rows, tau: float) -> Self:
        table = np.column_stack([X, y])
        counts: Rows = np.ones(len(y))
        if len(np.unique(y)) < len(y):
            table, counts = np.unique(table, axis=0, return_counts=True)
        X, y = table[:, :-1], table[:, -1]
        ((fit,),) = unpenalised_fits([Table(X, y, counts)], np.array([[tau]]))
        fit.require_found()
        return cls(X, y, counts, tau, fit.coef, fit.columns, fit.sides)

    def tilted(self, directions: Matrix, repeats: Integers) -> tuple[Matrix, Integers]:
        """The coefficients under each tilt, and the status. Most need only the near rows.

        Each tilt serves so many `repeats` of a new row.
        """
        coefs, status = np.zeros_like(directions), np.zeros(len(directions), int)
        left, everything = np.arange(len(directions)), np.ones(len(self.y), bool)
        for is_kept in (*self._near_rows(), everything):
            model = self._on(is_kept)
            size = model.fixed_sizes()["k"]
            for first in range(0, len(left), size):
                lanes = left[first : first + size]
                with _notices.muted():
                    coefs[lanes], status[lanes] = _ends(model, directions[lanes])
                status[lanes[self._crosses(coefs[lanes], ~is_kept)]] = Status.PRECISION_LIMIT
                is_done = (status[lanes] == Status.COMPLETE) | is_kept.all()
                _notices.report(int(repeats[lanes][is_done].sum()))
            left = left[status[left] != Status.COMPLETE]
        return coefs, status

    def _near_rows(self) -> list[Bool[np.ndarray, " rows"]]:
        count = routes.rows_near_a_fit(*self.X.shape)
        if count is None:
            return []
        residuals, every = self.X @ self.coef - self.y, np.ones(len(self.y), bool)
        scores = distances(residuals, row_reaches(self.X, every), every)
        return [np.argsort(np.argsort(np.where(self.sides == 0, -1, scores))) < count]

    def _on(self, is_kept: Bool[np.ndarray, " rows"]) -> Tilted:
        arrays = {"X": self.X, "y": self.y, "sample_weight": self.counts}
        arrays |= {"quantile": np.array(self.tau), "directions": self.X[:1]}
        return Tilted(
            **{name: array.astype(_inputs.working_dtype()) for name, array in arrays.items()},  # type: ignore[arg-type]
            column_positions=self.columns,  # type: ignore[arg-type]
            row_positions=self.sides,  # type: ignore[arg-type]
            near=np.flatnonzero(is_kept).astype(np.int32),  # type: ignore[arg-type]
        )

    def _crosses(self, coefs: Matrix, is_far: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " rows"]:
        far, result = np.flatnonzero(is_far), np.zeros(len(coefs), bool)
        for first in range(0, len(far), CHECKED_AT_ONCE):
            rows = far[first : first + CHECKED_AT_ONCE]
            result |= has_crossed(self.sides[rows], coefs @ self.X[rows].T - self.y[rows])
        return result


def _ends(model: Tilted, directions: Matrix) -> tuple[Matrix, Integers]:
    """Paths stop just short of λ = 0, so that a knot there is read from the segment before it."""
    stops = Stops.checked(np.finfo(model.dtype).eps ** 0.55)
    solution = solve_on_host(model.replace(directions=directions.astype(model.dtype)), (), stops)
    reading = read_on_host(*solution, stops.end[None], Detail.SOLUTION)
    return np.asarray(reading.solution[0]), np.asarray(solution.history.status)


def _warn_of_rows_without_cutoffs(cutoffs: Float[np.ndarray, "levels new"], levels: Rows) -> None:
    if (is_infinite := np.isinf(cutoffs)).any():
        tau, rows = levels[is_infinite.any(axis=1)].max(), np.flatnonzero(is_infinite.any(axis=0))
        warn(
            f"{len(rows)} of {cutoffs.shape[1]} new rows, the first being row {rows[0]}, have an "
            f"infinite cutoff: too few calibration rows are like them. At the level {tau:g}, a "
            f"group needs at least {math.ceil(round(tau / (1 - tau), 9))} rows. Merge rare groups, "
            "use fewer features, or lower the level."
        )
    if lost := int(np.isnan(cutoffs).sum()):
        warn(f"{lost} cutoffs were lost to rounding error, and are NaN. Rescale the features.")
