"""A plain linear program, by the self-dual parametric simplex method."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .. import _inputs, _limits
from .._families.general import General, Terms, general
from .._inputs import Data
from .._paths.precision import exported
from .._paths.result import LinprogResult, Sensitivity
from .._simplex.driver import Clock
from .._simplex.problem.basis import Point
from .._simplex.start.ranging import factored, ranged
from .._simplex.start.search import Search, begin_search, find_optimum
from .._simplex.status import Status
from .._solving.formulation import Formulation, Live
from .._solving.messages import advice, warn
from .._solving.solve import is_recorded, plain_call
from .._solving.solver import Solver
from .._solving.stops import Stops
from .._xla.host import fetched, frozen, is_traced, matmul, nan_unless, numpy_for
from .._xla.lanes import schedule
from .._xla.meshes import automatic, varying

INFINITE = 1e20  # as in SciPy, a bound this large is none
_SCIPY_CODES = {
    Status.COMPLETE: 0,
    Status.MAX_PIVOTS: 1,
    Status.TIME_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
}


class LinearProgram(General):
    """The inequalities, and then the equalities."""

    A: Float[Array, "m n"]
    c: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    row_lower: Float[Array, " m"]
    row_upper: Float[Array, " m"]

    @classmethod
    def checked(
        cls, c: _inputs.Checked, A_ub: Data, b_ub: Data, A_eq: Data, b_eq: Data, bounds: Data
    ) -> tuple[Self, int]:
        """With the number of inequalities."""
        A_ub, b_ub = _inputs.constraints("A_ub", A_ub, "b_ub", b_ub, len(c), allow_inf=True)
        A_eq, b_eq = _inputs.constraints("A_eq", A_eq, "b_eq", b_eq, len(c), allow_inf=False)
        _limits.refuse_tableau(len(b_ub) + len(b_eq), len(c))
        terms = c, A_ub, b_ub, A_eq, b_eq, _inputs.bounds(bounds, len(c))
        return automatic(cls._stacked, *terms), len(b_ub)

    @classmethod
    def _stacked(cls, c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Self:
        xp = numpy_for(A_ub, b_ub, A_eq, b_eq)
        b_eq = xp.where(xp.isinf(b_eq), np.nan, b_eq)  # which only a trace lets through
        row_lower = xp.concatenate([xp.full_like(b_ub, -np.inf), b_eq])
        A, row_upper = xp.concatenate([A_ub, A_eq]), xp.concatenate([b_ub, b_eq])
        return cls(A, c, bounds[0], bounds[1], row_lower, row_upper)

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


def linprog(
    c: Data,
    A_ub: Data = None,
    b_ub: Data = None,
    A_eq: Data = None,
    b_eq: Data = None,
    bounds: Data = (0, None),
    method: str = "highs",
    callback: None = None,
    options: Mapping[str, Any] | None = None,
    x0: Data = None,
    integrality: Data = None,
    *,
    dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinprogResult:
    """Solve, with the arguments of `scipy.optimize.linprog`,

        minimise cᵀx  subject to  A_ub x ≤ b_ub,  A_eq x = b_eq,  lower ≤ x ≤ upper.

    The tableau is dense. The result is differentiable through its optimal basis.

    Args:
        bounds: One (lower, upper) pair or one for each variable, with None, NaN or inf for none.
        method, x0: Checked, but not used: there is one method, and it needs no guess.
        options: "maxiter", the most pivots, and "time_limit". SciPy's others are ignored.
        callback, integrality: Refused, unless they are None or all zero.
        dtype, time_limit, progress: As in `dantzig_path`.
    """
    with _inputs.precision(dtype):
        c = _inputs.cost_vector(c)
        limits = _inputs.Options.checked(len(c), method, callback, options, x0, integrality)
        seconds = limits.time_limit if time_limit is None else time_limit
        stops = Stops.checked(0, None, None, seconds, progress)
        model, inequalities = LinearProgram.checked(c, A_ub, b_ub, A_eq, b_eq, bounds)
        if is_recorded(model, stops):
            return automatic(lambda m: _traced(m, inequalities, limits.maxiter, schedule()), model)
        with plain_call(stops) as clock, np.errstate(all="ignore"):
            solver = Solver(model, stops, clock, is_read=False)
            result, status = _solved(solver, inequalities, limits.maxiter)
        # SciPy is silent when one of its options stops it.
        if result.status == 4:
            warn(f"linprog found no solution. {advice(Status(status), c.dtype)}")
        elif status == Status.TIME_LIMIT and time_limit is not None:
            warn("linprog found no solution. The time limit ran out.")
        # Unlike arrays, these can be the keys of a dict.
        counts: Any = {"status": np.int32(result.status), "nit": np.int32(result.nit)}
        return dataclasses.replace(exported(result, c.dtype.name), **counts)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _traced(
    model: LinearProgram, inequalities: int, maxiter: int | None, schedule: str
) -> LinprogResult:
    model, zero = varying((model, jnp.zeros((), model.dtype)))
    return _solved(Solver(model, Stops(zero), Clock()), inequalities, maxiter)[0]


def _solved(solver: Solver, inequalities: int, maxiter: int | None) -> tuple[LinprogResult, Any]:
    if maxiter is not None:
        solver.buffers = solver.buffers._replace(max_unrecorded=min(maxiter, _limits.MAX_PIVOTS))
    formulation: Any = solver.formulation
    problem, zero = formulation.problem, np.zeros((), solver.model.dtype)
    start, status, zero = fetched((formulation.start, formulation.status, zero))
    variables, search = solver.live.variables(len(start)), begin_search(start, zero, zero, status)  # type: ignore[arg-type]
    search = find_optimum(frozen(problem), variables, search, solver.seek)
    if is_traced(problem):
        point = factored(problem, search.positions).point(problem, search.positions, search.lam)
    else:  # from a program that the search has compiled
        point = ranged(problem, search.positions, search.lam).point
    return _result(solver, search, fetched(point), inequalities), search.status


def _result(solver: Solver, search: Search, point: Point, inequalities: int) -> LinprogResult:
    model: Any = solver.model
    formulation: Any = solver.formulation
    (m, n), d = model.A.shape, formulation.problem.operator.shape[1]
    costs, units = fetched((formulation.problem.costs, formulation.units))
    xp, positions, lower, upper = numpy_for(point), search.positions[:n], model.lower, model.upper

    x, marginals = point.values[:n] * units.solution[:n], point.duals[d : d + m] * units.dual[:m]
    x = x + frozen(xp.clip(x, lower, upper) - x)
    reduced = (costs.base[0, :n] - point.duals[:n]) * (units.objective / units.solution[:n])
    reduced = xp.where(costs.is_box[:n] & (positions != 0), reduced, 0)
    at_lower = xp.where(lower == upper, reduced > 0, positions < 0)
    residuals = model.row_upper - matmul(model.A, x)
    fields = (
        x,
        matmul(model.c, x),
        Sensitivity(residuals[:inequalities], marginals[:inequalities]),
        Sensitivity(residuals[inequalities:], marginals[inequalities:]),
        Sensitivity(x - lower, xp.where(at_lower, reduced, 0)),
        Sensitivity(upper - x, xp.where(at_lower, 0, reduced)),
    )
    code = xp.array([_SCIPY_CODES.get(status, 4) for status in Status], "int32")[search.status]
    return LinprogResult(*nan_unless(code == 0, fields), code, search.pivots)
