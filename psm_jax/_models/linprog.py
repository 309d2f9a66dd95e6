"""A plain linear program, by the self-dual parametric simplex method."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs, _limits
from .._families.general import General, Terms, general
from .._inputs import Data
from .._simplex.driver import Clock
from .._simplex.problem.basis import Point
from .._simplex.problem.operators import Vector
from .._simplex.start.ranging import factored, ranged
from .._simplex.start.search import Search, begin_search, find_optimum
from .._simplex.status import Status
from .._solving.formulation import Formulation, Live
from .._solving.messages import advice, warn
from .._solving.solve import is_recorded, plain_call
from .._solving.solver import Solver
from .._solving.stops import Stops
from .._xla.host import fetched, frozen, is_traced, matmul, nan_unless, numpy_for, on_device
from .._xla.lanes import schedule

INFINITE = 1e20  # as in SciPy, a bound this large is none
_SCIPY_CODES = {
    Status.COMPLETE: 0,
    Status.MAX_PIVOTS: 1,
    Status.TIME_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
}
_MESSAGES = (
    "An optimal solution was found.",
    "The pivot or time limit was reached.",
    "The problem is infeasible.",
    "The problem is unbounded.",
    "Rounding error or invalid input stopped the solver.",
)


class Sensitivity(NamedTuple):
    """The slack of each constraint, and the derivative of `fun` in its right-hand side."""

    residual: Vector
    marginals: Vector


class LinprogResult(eqx.Module):
    """The fields of SciPy's result. Without an optimum, the arrays hold NaN.

    `status` is 0 for optimal, 1 for the pivot or time limit, 2 for infeasible, 3 for unbounded,
    and 4 for rounding error or for traced input that is invalid.
    """

    x: Float[Array, "*batch n"]
    fun: Float[Array, "*batch"]
    ineqlin: Sensitivity
    eqlin: Sensitivity
    lower: Sensitivity
    upper: Sensitivity
    status: Int[Array, "*batch"]
    nit: Int[Array, "*batch"]

    @property
    def slack(self) -> Vector:
        return self.ineqlin.residual

    @property
    def con(self) -> Vector:
        return self.eqlin.residual

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == 0

    @property
    def message(self) -> Any:
        """A string, or an array of them for a batch."""
        messages = np.array(_MESSAGES)[np.asarray(self.status)]
        return messages if messages.ndim else str(messages)

    def __getitem__(self, field: str) -> Any:
        return getattr(self, field)


class LinearProgram(General):
    """The inequalities, and then the equalities."""

    A: Float[Array, "m n"]
    c: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    row_lower: Float[Array, " m"]
    row_upper: Float[Array, " m"]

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
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinprogResult:
    """Solve, with the arguments of `scipy.optimize.linprog`,

        minimise cᵀx  subject to  A_ub x ≤ b_ub,  A_eq x = b_eq,  lower ≤ x ≤ upper.

    `bounds` is one (lower, upper) pair or one for each variable, with None or inf for no bound.
    The tableau is dense. The result is differentiable through its optimal basis.
    `time_limit` and `progress` are as in `dantzig_path`.
    """
    stops, c = Stops.checked(0, None, None, time_limit, progress), _inputs.cost_vector(c)
    A_ub, b_ub = _inputs.constraints("A_ub", A_ub, "b_ub", b_ub, len(c), allow_inf=True)
    A_eq, b_eq = _inputs.constraints("A_eq", A_eq, "b_eq", b_eq, len(c), allow_inf=False)
    advised = "Use a model's own path function, or a sparse solver."
    _limits.refuse_tableau(len(b_ub) + len(b_eq), len(c), advised)
    xp = numpy_for(A_ub, b_ub, A_eq, b_eq)
    b_eq = xp.where(xp.isinf(b_eq), np.nan, b_eq)  # which only a trace lets through
    model = LinearProgram(
        xp.concatenate([A_ub, A_eq]),
        c,
        *_inputs.bounds(bounds, len(c)),
        xp.concatenate([xp.full_like(b_ub, -np.inf), b_eq]),
        xp.concatenate([b_ub, b_eq]),
    )
    if is_recorded(model, stops):
        return _traced(model, len(b_ub), schedule())
    with plain_call(stops) as clock, np.errstate(all="ignore"):
        result, status = _solved(Solver(model, stops, clock, is_read=False), len(b_ub))
    if result.status in (1, 4):
        reason = (
            "The time limit ran out."
            if status == Status.TIME_LIMIT
            else advice(Status(status), c.dtype)
        )
        warn(f"linprog found no solution. {reason}")
    return on_device(result)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _traced(model: LinearProgram, inequalities: int, schedule: str) -> LinprogResult:
    return _solved(Solver(model, Stops(jnp.zeros((), model.dtype)), Clock()), inequalities)[0]


def _solved(solver: Solver, inequalities: int) -> tuple[LinprogResult, Any]:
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
