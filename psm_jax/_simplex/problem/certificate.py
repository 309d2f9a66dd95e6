"""Optimality, checked from the data and a pair of solutions alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla.arrays import Scalar, dot, finite, largest
from ..._xla.host import is_traced
from .basis import EMPTY, first_indices
from .costs import Problem
from .huge import measures
from .operators import Term, Vector


class Certificate(NamedTuple):
    """Three numbers that are zero at an optimum, from `path.certificate(lam)`.

    Each condition is measured against the size of its own terms, so that neither the units of
    the data nor one huge entry can hide a violation. Where the constraints are on a covariance or a
    product of two matrices, its rows and columns are scaled to unit size instead.

    Attributes:
        primal_violation: How far the solution breaks its constraints.
        dual_violation: How far the multipliers break theirs.
        gap: The difference between the primal and the dual objective, or any one variable's part
            of it if that is larger.

    Examples:
        >>> import psm_jax
        >>> path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1])
        >>> bool(max(path.certificate(0.5)) < 1e-6)
        True
    """

    primal_violation: Float[Array, "..."]
    dual_violation: Float[Array, "..."]
    gap: Float[Array, "..."]

    def __repr__(self) -> str:
        def plain(value: object) -> str:
            if is_traced(value) or not hasattr(value, "__array__"):
                return repr(value)
            return np.array2string(np.asarray(value), formatter={"float_kind": "{:.2g}".format})

        fields = (f"{name}={plain(value)}" for name, value in self._asdict().items())
        return f"Certificate({', '.join(fields)})"


def total_cost(problem: Problem, values: Vector, lam: Scalar) -> Scalar:
    """The objective, leaving bounds aside."""
    level, lower, upper = problem.costs.at(lam)
    slope = jnp.where(problem.costs.is_box, level, finite(jnp.where(values > 0, upper, lower)))
    return jnp.sum(slope * values)


def total_penalty(problem: Problem, values: Vector, lambda_unit: Scalar) -> Scalar:
    """Σ wⱼ|vⱼ|, where the weights are the kinks' slopes, or their rates if λ multiplies them."""
    costs = problem.costs
    weights = costs.rate[2] / lambda_unit if problem.dual_moves else finite(costs.base[2])
    return jnp.sum(jnp.where(costs.is_box, 0, weights * jnp.abs(values)))


def certify(problem: Problem, x: Vector, z_rows: Vector, lam: Scalar, capacity: int) -> Certificate:
    """Judge a solution and the duals of the rows. Sparse ones have at most `capacity` entries."""
    operator, is_box = problem.operator, problem.costs.is_box
    level, lower, upper = problem.costs.at(lam)
    values = jnp.concatenate([x, operator.residual(_term(x, problem.is_general, capacity))])
    z_columns = -operator.transposed_times(_term(z_rows, problem.dual_moves, capacity))
    duals = jnp.concatenate([z_columns, z_rows])

    def outside(quantity: Vector) -> Vector:
        return jnp.maximum(jnp.maximum(lower - quantity, quantity - upper), 0)

    # A box's dual pushes against one of its bounds, so that bound must exist.
    push = duals - level
    bound = jnp.where(push > 0, upper, lower)
    is_beyond_wall = jnp.isinf(jnp.where(values > 0, upper, lower))
    primal = jnp.where(is_box, outside(values), jnp.where(is_beyond_wall, values, 0))
    dual = jnp.where(is_box, jnp.where(jnp.isinf(bound), push, 0), outside(duals))

    target = operator.target()
    objective = total_cost(problem, values, lam)
    dual_objective = -jnp.sum(jnp.where(is_box, push * finite(bound), 0)) - dot(z_rows, target)
    primal_size = jnp.maximum(
        largest(values if problem.is_general else target), problem.floors.primal
    )
    objective_size = jnp.maximum(jnp.sum(jnp.abs(values * duals)), jnp.abs(objective))
    dual_size = jnp.maximum(largest(duals), problem.floors.dual)
    gap = _relative(jnp.abs(objective - dual_objective), objective_size + problem.floors.objective)
    own_values, own_duals = measures.of_values(problem, values), measures.of_duals(problem, duals)
    if own_values is not None and own_duals is not None:
        primal_size = jnp.minimum(primal_size, own_values)
        dual_size = jnp.minimum(dual_size, own_duals)
        # One huge term can fill both objectives, so each variable's part of the gap counts too.
        off_value = jnp.where(is_box, values - bound, values)
        off_dual = jnp.where(is_box, push, duals - jnp.where(values > 0, upper, lower))
        parts = _relative(off_value, own_values), _relative(off_dual, own_duals)
        gap = jnp.maximum(gap, jnp.max(jnp.minimum(*parts)))
    return Certificate(
        jnp.max(_relative(primal, primal_size)), jnp.max(_relative(dual, dual_size)), gap
    )


def _term(vector: Vector, is_dense: bool, capacity: int) -> Term:
    if is_dense:
        return jnp.arange(len(vector), dtype=jnp.int32), vector
    indices = first_indices(vector != 0, capacity)
    return indices, jnp.where(indices == EMPTY, 0, vector.at[indices].get(mode="clip"))


def _relative(error: Float[Array, "..."], size: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.abs(error) / jnp.where(size > 0, size, 1)
