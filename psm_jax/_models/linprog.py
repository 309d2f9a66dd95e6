"""A plain linear program, by the self-dual parametric simplex method."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Data, DType
from .._limits import INFINITE
from .._notices import warn
from .._paths.precision import exported, in_best_precision
from .._paths.result import LinprogResult, Sensitivity
from .._simplex.status import Status
from .._solving.formulation import Formulation, Live
from .._solving.optima import Optimum, optimum_of
from .._solving.solve import advice, is_transformed
from .._solving.stops import Stops
from .._xla.arrays import Index
from .._xla.host import fetched, is_traced, matmul, nan_unless, numpy_for, without_gradient
from .._xla.lanes import with_automatic_sharding
from .general import General, Terms, general

_SCIPY_STATUS = {
    Status.COMPLETE: 0,
    Status.MAX_PIVOTS: 1,
    Status.TIME_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
}


class LinearProgram(General):
    """A linear program whose rows are the inequalities, and then the equalities."""

    A: Float[Array, "m n"]
    c: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    row_lower: Float[Array, " m"]
    row_upper: Float[Array, " m"]

    @classmethod
    def checked(
        cls, c: Data, A_ub: Data, b_ub: Data, A_eq: Data, b_eq: Data, bounds: Data
    ) -> tuple[Self, "_Layout"]:
        names, of = _inputs.column_names(A_ub), "A_ub"
        if names is None:
            names, of = _inputs.column_names(A_eq), "A_eq"
        if names is None and (names := _inputs.axis_labels(c, 0)) is not None:
            of = "c"
        for name, value, axis in (("c", c, 0), ("A_eq", A_eq, 1)):
            _inputs.require_column_order(name, value, names, axis, of)
        c = _inputs.cost_vector(c)
        A_ub, b_ub = _inputs.constraints("A_ub", A_ub, "b_ub", b_ub, len(c), allow_inf=True)
        A_eq, b_eq = _inputs.constraints("A_eq", A_eq, "b_eq", b_eq, len(c), allow_inf=False)
        _limits.refuse_tableau(len(b_ub) + len(b_eq), len(c))
        terms = c, A_ub, b_ub, A_eq, b_eq, _inputs.bounds(bounds, len(c), (0, np.inf), names, of)
        model = with_automatic_sharding(cls._stacked, *terms)
        split = np.arange(len(c))
        if not is_traced(model.lower, model.upper):
            split = np.flatnonzero(model._is_far())
        if len(split):
            model = with_automatic_sharding(lambda whole: whole._split(split), model)
        return model, _Layout(len(b_ub), tuple(split.tolist()))

    @classmethod
    def _stacked(
        cls, c: Data, A_ub: Data, b_ub: Data, A_eq: Data, b_eq: Data, bounds: Data
    ) -> Self:
        xp = numpy_for(A_ub, b_ub, A_eq, b_eq)
        b_eq = xp.where(xp.isinf(b_eq), np.nan, b_eq)  # which only a trace lets through
        row_lower = xp.concatenate([xp.full_like(b_ub, -np.inf), b_eq])
        A, row_upper = xp.concatenate([A_ub, A_eq]), xp.concatenate([b_ub, b_eq])
        return cls(A, c, bounds[0], bounds[1], row_lower, row_upper)

    def _is_far(self) -> Bool[Array, " n"]:
        """Whether a variable that started at its nearer bound would swamp the right-hand sides."""
        nearer = numpy_for(self.lower, self.upper).minimum(-self.lower, self.upper)
        entries, least = np.ones(()), 1.0
        if not is_traced(self.A, self.row_upper) and np.any(sides := np.abs(self.row_upper)):
            entries, least = np.abs(self.A).max(axis=0), min(sides[sides > 0].min(), INFINITE)
        far = float(np.finfo(self.dtype).eps ** -0.4)
        with np.errstate(over="ignore", invalid="ignore"):
            return (nearer * entries > far * least) & (nearer < INFINITE)

    def _split(self, columns: Int[np.ndarray, " k"]) -> Self:
        """Each far variable is x⁺ - x⁻, which both start at zero. Those `columns` get an x⁻."""
        is_far, xp = self._is_far(), numpy_for(self.lower, self.upper)
        A, c = (numpy_for(a).concatenate([a, -a[..., columns]], axis=-1) for a in (self.A, self.c))
        below = xp.where(is_far, -self.lower, 0)[columns]
        lower = xp.concatenate([xp.where(is_far, 0, self.lower), xp.zeros_like(below)])
        return self.replace(A=A, c=c, lower=lower, upper=xp.concatenate([self.upper, below]))

    def as_given(self, inequalities: int) -> dict[str, _inputs.Checked]:
        """The costs and constraints, by the names of their arguments."""
        b = np.where(self.row_upper < INFINITE, self.row_upper, 0)
        (A_ub, A_eq), (b_ub, b_eq) = (np.split(a, [inequalities]) for a in (self.A, b))
        return {"c": self.c, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}

    def formulate(self, live: Live) -> Formulation:
        lower = jnp.concatenate([self.lower, self.row_lower])
        upper = jnp.concatenate([self.upper, self.row_upper])
        base = Terms(
            self.c,
            jnp.where(lower <= -INFINITE, -jnp.inf, lower),
            jnp.where(upper >= INFINITE, jnp.inf, upper),
        )
        valid = _inputs.all_finite(self.c, self.A) & ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
        return general(self.A, base, jax.tree.map(jnp.zeros_like, base), valid, live)


@in_best_precision
@documented
def linprog(
    c: Data,
    A_ub: Data = None,
    b_ub: Data = None,
    A_eq: Data = None,
    b_eq: Data = None,
    bounds: Data = (0, None),
    method: str = "highs",
    callback: None = None,
    options: Mapping[str, object] | None = None,
    x0: Data = None,
    integrality: Data = None,
    *,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinprogResult:
    """A linear program, with the arguments of `scipy.optimize.linprog`.

        minimise cᵀx  subject to  A_ub x ≤ b_ub,  A_eq x = b_eq,  lower ≤ x ≤ upper

    The tableau is dense. The result is differentiable through its optimal basis.

    Args:
        c: The n costs.
        A_ub: The matrix of the inequalities.
        b_ub: Their right-hand sides. An entry `inf` turns its row off.
        A_eq: The matrix of the equalities.
        b_eq: Their right-hand sides.
        bounds: One (lower, upper) pair or one for each variable, with None, NaN or inf for none.
        method: Any of SciPy's names. It is checked but not used, since there is one method.
        callback: Must be None, since pivots run on the device.
        options: "maxiter", the most pivots, and "time_limit". SciPy's others are ignored.
        x0: Checked but not used, since the method needs no guess.
        integrality: Must be None or all zero.
        time_limit: Seconds after which the call gives up, with the status 1.

    Returns:
        A `LinprogResult`, with SciPy's fields, such as `x`, `fun` and `status`.

    Examples:
        >>> import psm_jax
        >>> result = psm_jax.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> result.x.tolist(), float(result.fun)
        ([1.0, 3.0], -7.0)
    """
    count = len(_inputs.cost_vector(c))
    limits = _inputs.Options.checked(count, method, callback, options, x0, integrality)
    seconds = limits.time_limit if time_limit is None else time_limit
    stops = Stops.checked(0, None, None, seconds, progress)
    model, layout = LinearProgram.checked(c, A_ub, b_ub, A_eq, b_eq, bounds)

    is_plain = not is_transformed(model, stops)
    result, status = optimum_of(model, stops, limits.maxiter, layout)
    if not is_plain:
        return result
    # SciPy is silent when one of its options stops it.
    if int(result.status) == 4:
        cause = _inputs.likely_cause(model.as_given(layout.inequalities))
        reason = advice(Status(int(status)), model.dtype)
        warn(f"linprog found no solution. {reason} {cause}".strip())
    elif status == Status.TIME_LIMIT and time_limit is not None:
        warn("linprog found no solution. The time limit ran out.")
    # Unlike arrays, these can be the keys of a dict.
    counts: Any = {"status": np.int32(result.status), "nit": np.int32(result.nit)}
    return dataclasses.replace(result, **counts)


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where the user's rows and variables are. It is hashable, so it can name a program."""

    inequalities: int
    split: tuple[int, ...]  # the variables that have a negative part, in the last columns

    def __call__(self, model: LinearProgram, optimum: Optimum) -> tuple[LinprogResult, Index]:
        """SciPy's result, and our status."""
        return exported(_result(model, optimum, self), model.dtype.name), optimum.status

    def joined(self, own: Float[Array, "... all"], parts: Float[Array, "... all"]) -> Array:
        """The first of the `own` values, less the last of the `parts` where there is a split."""
        n, xp = own.shape[-1] - len(self.split), numpy_for(own, parts)
        places = np.zeros(n, np.int32)
        places[list(self.split)] = np.arange(n, own.shape[-1])
        is_split = (places > 0).reshape((1,) * (parts.ndim - 1) + (n,))
        return own[..., :n] - xp.where(is_split, parts[..., places], 0)


def _result(model: LinearProgram, optimum: Optimum, layout: _Layout) -> LinprogResult:
    (m, n), xp, inequalities = model.A.shape[-2:], numpy_for(optimum), layout.inequalities
    c, lower, upper, row_upper = fetched((model.c, model.lower, model.upper, model.row_upper))
    x, reduced, positions = (leaf[..., :n] for leaf in optimum[:3])
    x = x + without_gradient(xp.clip(x, lower, upper) - x)
    at_lower = xp.where(lower == upper, reduced > 0, positions < 0)
    rows = row_upper - fetched(matmul(model.A, x[..., None]))[..., 0], optimum.marginals[..., :m]
    fun = matmul(c[..., None, :], x[..., None])[..., 0, 0]
    if layout.split:
        x, lower = layout.joined(x, x), layout.joined(lower, upper)
        upper, reduced, at_lower = (a[..., : x.shape[-1]] for a in (upper, reduced, at_lower))
        reduced = xp.where(at_lower & (x > lower), 0, reduced)  # x⁺ is at zero, which is no bound
    fields = (
        x,
        fun,
        Sensitivity(*(part[..., :inequalities] for part in rows)),
        Sensitivity(*(part[..., inequalities:] for part in rows)),
        Sensitivity(x - lower, xp.where(at_lower, reduced, 0)),
        Sensitivity(upper - x, xp.where(at_lower, 0, reduced)),
    )
    status = xp.array([_SCIPY_STATUS.get(each, 4) for each in Status], "int32")[optimum.status]
    return LinprogResult(
        *nan_unless(status == 0, fields, c.sum(axis=-1), model), status, optimum.pivots
    )
