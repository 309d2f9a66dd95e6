"""A plain linear program, by the self-dual parametric simplex method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._inputs import Data
from .._path.messages import advice, warn
from .._path.path import nan_unless
from .._simplex.costs import Problem
from .._simplex.operators import Vector
from .._simplex.scaling import Units
from .._simplex.start import Search, begin_search, find_optimum, slack_basis
from .._simplex.status import RUNNING, Status
from .._simplex.survey import factored
from .._xla.arrays import dot, is_traced
from .general import Terms, general, general_buffers
from .run import Stops

INFINITE = 1e20  # as in SciPy, a bound this large is none
_SCIPY_CODES = {Status.COMPLETE: 0, Status.MAX_PIVOTS: 1, Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}
_MESSAGES = (
    "An optimal solution was found.",
    "The pivot limit was reached.",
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

    `status` is 0 for optimal, 1 for the pivot limit, 2 for infeasible, 3 for unbounded,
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


class _Program(NamedTuple):
    c: Vector
    A_ub: Float[Array, "m_ub n"]
    b_ub: Vector
    A_eq: Float[Array, "m_eq n"]
    b_eq: Vector
    lower: Vector
    upper: Vector


def linprog(
    c: Data,
    A_ub: Data = None,
    b_ub: Data = None,
    A_eq: Data = None,
    b_eq: Data = None,
    bounds: Data = (0, None),
) -> LinprogResult:
    """Solve, with the arguments of `scipy.optimize.linprog`,

        minimise cᵀx  subject to  A_ub x ≤ b_ub,  A_eq x = b_eq,  lower ≤ x ≤ upper.

    `bounds` is one (lower, upper) pair or one for each variable, with None or inf for no bound.
    The tableau is dense. The result is differentiable through its optimal basis.
    """
    c = _inputs.cost_vector(c)
    program = _Program(
        c,
        *_inputs.constraints("A_ub", A_ub, "b_ub", b_ub, len(c), allow_inf=True),
        *_inputs.constraints("A_eq", A_eq, "b_eq", b_eq, len(c), allow_inf=False),
        *_inputs.bounds(bounds, len(c)),
    )
    rows = len(program.b_ub) + len(program.b_eq)
    buffers = general_buffers(Stops.checked(0, None, 1, False), rows, len(c))
    problem, units, search = _setup(program)
    search = find_optimum(jax.lax.stop_gradient(problem), search, buffers)
    result = _result(program, problem, units, search)
    if not is_traced(result.status) and int(result.status) in (1, 4):
        warn(f"linprog found no solution. {advice(Status(int(search.status)), result.fun.dtype)}")
    return result


@jax.jit
def _setup(program: _Program) -> tuple[Problem, Units, Search]:
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    lower = jnp.concatenate([lower, jnp.full_like(b_ub, -jnp.inf), b_eq])
    upper = jnp.concatenate([upper, b_ub, b_eq])
    lower, upper = (
        jnp.where(lower <= -INFINITE, -jnp.inf, lower),
        jnp.where(upper >= INFINITE, jnp.inf, upper),
    )
    base = Terms(c, lower, upper)
    problem, units = general(
        jnp.concatenate([A_ub, A_eq]), base, jax.tree.map(jnp.zeros_like, base)
    )

    valid = _inputs.all_finite(c, A_ub, A_eq, b_eq) & ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    hopeless = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    status = jnp.where(hopeless, Status.INFEASIBLE.value, RUNNING)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    zero = jnp.zeros((), c.dtype)
    return problem, units, begin_search(slack_basis(problem), zero, zero, status)


@jax.jit
def _result(program: _Program, problem: Problem, units: Units, search: Search) -> LinprogResult:
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    n, positions = len(c), search.positions
    values, duals = factored(problem, positions).point(problem, positions, search.lam)
    x, marginals = values[:n] * units.solution, duals[n:] * units.dual
    x += jax.lax.stop_gradient(jnp.clip(x, lower, upper) - x)
    on_bound = problem.costs.is_box[:n] & (positions[:n] != 0)
    reduced = (problem.costs.base[0, :n] - duals[:n]) * (units.objective / units.solution)
    reduced = jnp.where(on_bound, reduced, 0)
    at_lower = jnp.where(lower == upper, reduced > 0, positions[:n] < 0)
    fields = (
        x,
        dot(c, x),
        Sensitivity(b_ub - dot(A_ub, x), marginals[: len(b_ub)]),
        Sensitivity(b_eq - dot(A_eq, x), marginals[len(b_ub) : len(b_ub) + len(b_eq)]),
        Sensitivity(x - lower, jnp.where(at_lower, reduced, 0)),
        Sensitivity(upper - x, jnp.where(at_lower, 0, reduced)),
    )
    code = jnp.array([_SCIPY_CODES.get(status, 4) for status in Status], jnp.int32)[search.status]
    return LinprogResult(*nan_unless(code == 0, fields), code, search.pivots)
