"""Any parametric linear program."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .. import _inputs
from .._inputs import Data
from .._path.lp import LPPath
from .._path.solved import Extent, Solved
from .._simplex.costs import Problem
from .._simplex.record import Record
from .._simplex.scaling import Units
from .._simplex.start import Search, begin_search, climb, find_optimum, slack_basis
from .._simplex.status import RUNNING, Status
from .._simplex.survey import is_invertible, survey
from .._xla.arrays import Scalar, is_traced
from .general import Terms, general, general_buffers
from .run import Setup, Stops, reported


class ParametricLP(eqx.Module):
    """The paper's (1.3), or (1.2) with `equality=True`:

        maximise (c + λ c_bar)ᵀx  subject to  Ax ≤ b + λ b_bar,  x ≥ 0.

    `b_bar` and `c_bar` default to zero. An entry `inf` of `b` turns its inequality off.
    """

    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    c: Float[Array, " n"]
    b_bar: Float[Array, " m"]
    c_bar: Float[Array, " n"]
    equality: bool = eqx.field(static=True)
    feature_names: _inputs.Names = eqx.field(static=True)

    def __init__(
        self,
        A: Data,
        b: Data,
        c: Data,
        b_bar: Data = None,
        c_bar: Data = None,
        equality: bool = False,
    ) -> None:
        self.feature_names, self.equality = _inputs.column_names(A), bool(equality)
        c = _inputs.cost_vector(c)
        A, b = _inputs.constraints("A", A, "b", b, len(c), allow_inf=not equality)
        m, n = A.shape
        b_bar = (
            np.zeros(m, b.dtype) if b_bar is None else _inputs.vector("b_bar", b_bar, m, "row of A")
        )
        c_bar = (
            np.zeros(n, c.dtype)
            if c_bar is None
            else _inputs.vector("c_bar", c_bar, n, "column of A")
        )
        self.A, self.b, self.c, self.b_bar, self.c_bar = map(jnp.array, (A, b, c, b_bar, c_bar))


def lp_path(
    lp: ParametricLP,
    *,
    lambda_min: ArrayLike = 0.0,
    lambda_max: ArrayLike | None = None,
    basis: Data = None,
    max_pivots: int | None = None,
    progress: bool = False,
) -> LPPath:
    """Solve a `ParametricLP` for every λ from `lambda_max` down to `lambda_min`.

    The values of λ that have an optimum form an interval. If it ends above `lambda_min`, so
    does the path, `INFEASIBLE` or `UNBOUNDED`. If it is empty, or misses a `lambda_max` that
    was given, the path is empty and has that status.

    Args:
        lp: The problem.
        lambda_min: Where the path ends. It may be traced.
        lambda_max: Where it starts. By default, at the top of that interval, which may be infinite.
        basis: m basic variables to start from: j for xⱼ, and n + i for the slack of row i.
            It must be invertible. If it is not optimal, it is repaired.
        max_pivots: The size of the breakpoint buffers. Static.
        progress: Show a tqdm bar during a plain call.
    """
    if not isinstance(lp, ParametricLP):
        raise TypeError(f"lp must be a ParametricLP, not {type(lp).__name__}.")
    stops = Stops.checked(lambda_min, None, max_pivots, progress)
    if lambda_max is not None and not is_traced(lambda_max) and np.array_equal(lambda_max, np.inf):
        lambda_max = None
    top = None if lambda_max is None else _inputs.scalar("lambda_max", lambda_max)
    if top is not None and not is_traced(top, stops.lambda_min) and np.less(top, stops.lambda_min):
        raise ValueError(f"lambda_max = {lambda_max} is below lambda_min = {lambda_min}.")
    m, n = lp.A.shape
    basic = None if basis is None else _inputs.basis(basis, m, n)
    buffers = general_buffers(stops, m, n)

    problem, units, search = _setup(lp, basic, stops.lambda_min, top)
    if basic is not None and not is_traced(search) and search.status == Status.INVALID_INPUT:
        raise ValueError("basis is singular: its columns are linearly dependent.")
    frozen = jax.lax.stop_gradient(problem)
    if top is None:
        # In the paper's problems the first basis is optimal beyond its own knot, so try there.
        search = search._replace(lam=2 * survey(frozen, search.positions, search.lam).lowest + 1)
        search = climb(frozen, find_optimum(frozen, search, buffers), buffers)
        highest = survey(frozen, search.positions, search.lam).highest
    else:
        search, highest = find_optimum(frozen, search, buffers), search.high
    record, end, limit = _descent(units, search, stops.lambda_min, highest, buffers.pivots)
    solved = Setup(problem, units, record, end).solve(buffers)
    fields = {"lambda_limit": limit, "_rows": m, "feature_names": lp.feature_names}
    fields |= _extent(solved, limit)._asdict()
    return reported(LPPath(_solved=solved, model="lp", _dtype=limit.dtype.name, **fields), stops)


@jax.jit
def _setup(
    lp: ParametricLP, basic: Int[Array, " m"] | None, lambda_min: Scalar, top: Scalar | None
) -> tuple[Problem, Units, Search]:
    lp = jax.tree.map(lambda leaf: leaf.astype(lambda_min.dtype), lp)
    zeros = jnp.zeros_like(lp.c)
    hopeless = jnp.any(lp.b == -jnp.inf)
    lower, lower_rate = (
        (lp.b, lp.b_bar) if lp.equality else (jnp.full_like(lp.b, -jnp.inf), 0 * lp.b_bar)
    )
    base = Terms(-lp.c, jnp.append(zeros, lower), jnp.append(zeros + jnp.inf, lp.b))
    rate = Terms(-lp.c_bar, jnp.append(zeros, lower_rate), jnp.append(zeros, lp.b_bar))
    problem, units = general(lp.A, base, rate)
    units = dataclasses.replace(units, dual=-units.dual, objective=-units.objective)  # to maximise

    frozen, low = jax.lax.stop_gradient((problem, lambda_min / units.lam))
    valid = _inputs.all_finite(lp.A, lp.c, lp.b_bar, lp.c_bar, low, top) & (low >= 0)
    valid &= _inputs.all_finite(lp.b) if lp.equality else ~jnp.any(jnp.isnan(lp.b))
    positions = slack_basis(frozen)
    if basic is not None and len(basic):
        is_basic = jnp.zeros(len(positions), bool).at[basic].set(True, mode="drop")
        positions = jnp.where(is_basic, 0, jnp.where(positions == 0, 1, positions))
        valid &= (
            jnp.all(basic >= 0)
            & (jnp.sum(is_basic) == len(basic))
            & is_invertible(frozen, positions)
        )
    if top is None:
        high = jnp.full_like(low, jnp.inf)
    else:
        valid &= top >= lambda_min
        low = high = jax.lax.stop_gradient(top) / units.lam
    status = jnp.where(hopeless, Status.INFEASIBLE.value, RUNNING)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    return problem, units, begin_search(positions, low, high, status)


@functools.partial(jax.jit, static_argnums=4)
def _descent(
    units: Units, search: Search, lambda_min: Scalar, highest: Scalar, pivots: int
) -> tuple[Record, Scalar, Scalar]:
    found = search.status == Status.COMPLETE.value
    record = Record.begin(search.positions, search.lam, pivots, found)
    cursor = record.cursor.with_status(jnp.where(found, RUNNING, search.status))
    limit = jnp.where(found, highest * units.lam, jnp.inf)
    ends = jax.lax.stop_gradient((lambda_min / units.lam, limit))
    return dataclasses.replace(record, cursor=cursor), *ends


@jax.jit
def _extent(solved: Solved, limit: Scalar) -> Extent:
    extent = jax.lax.stop_gradient(solved.extent())
    return extent._replace(lambda_max=jnp.where(jnp.isinf(limit), extent.lambda_max, limit))
