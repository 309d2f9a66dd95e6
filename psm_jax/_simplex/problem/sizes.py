"""The size of the terms that make up each value and each dual, and so of its rounding error.

A norm of the whole solution bounds them all, since no entry of M exceeds 1. But if one entry of
the data is huge, that bound is huge for every variable. Two more bounds then tell them apart: the
same norm in the units of the bulk, and each variable's own terms. The least of the three counts.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Scalar, dot
from ..._xla.kernels import reduced
from ..tolerances import tolerances
from .basis import Basis
from .costs import Problem
from .operators import Dense, Vector

TermSizes = Float[Array, " variables"]


def norm(values: Vector) -> Scalar:
    """The Euclidean norm, or the sum of the magnitudes if the squares overflow."""
    squares, total = reduced([], [values**2, jnp.abs(values)])
    return jnp.minimum(jnp.sqrt(squares), total)


def of_values(problem: Problem, values: Vector, basis: Basis | None = None) -> TermSizes | None:
    """The tighter of those two bounds. With a `basis`, x has the error of solving for it."""
    bulk, operator, d = problem.bulk, problem.operator, problem.operator.shape[1]
    if bulk is None:
        return None
    assert isinstance(operator, Dense)
    x, rest = jnp.abs(values[:d]), jnp.abs(operator.offset) + bulk.floors[d:]
    columns = jnp.full_like(x, jnp.inf)
    if basis is not None:
        tight = _tight_terms(operator, basis, x, rest)
        solved = dot(jnp.abs(basis.inverse), tight)
        columns = columns.at[basis.columns].set(solved, mode="drop")
        x = x.at[basis.columns].max(solved, mode="drop")
    own = jnp.concatenate([columns, row_terms(operator, x) + rest])
    whole = norm(values[:d] / bulk.units[:d]) + bulk.primal
    shares = jnp.maximum(bulk.shares, tolerances(values.dtype).compensation)
    in_bulk = whole * bulk.units * shares
    return jnp.minimum(own, in_bulk + jnp.abs(values) + jnp.pad(bulk.floors[d:], (d, 0)))


def of_duals(problem: Problem, duals: Vector, basis: Basis | None = None) -> TermSizes | None:
    """The same for the duals, where it is those of the tight rows that are solved for."""
    bulk, operator, d = problem.bulk, problem.operator, problem.operator.shape[1]
    if bulk is None:
        return None
    assert isinstance(operator, Dense)
    z = jnp.abs(duals[d:])
    columns, rows = column_terms(operator, z) + bulk.floors[:d], jnp.full_like(z, jnp.inf)
    if basis is not None:
        solved = dot(columns.at[basis.columns].get(mode="clip"), jnp.abs(basis.inverse))
        rows = rows.at[basis.rows].set(solved, mode="drop")
        columns += dot(solved, jnp.abs(jnp.take(operator.matrix, basis.rows, 0, mode="clip")))
    shares = jnp.maximum(bulk.shares[d:], tolerances(duals.dtype).compensation)
    whole = jnp.maximum(norm(z * bulk.units[d:] * shares), bulk.dual)
    in_bulk = whole / bulk.units + jnp.abs(duals) + jnp.pad(bulk.floors[:d], (0, len(z)))
    return jnp.minimum(jnp.concatenate([columns, rows]), in_bulk)


def row_terms(operator: Dense, x: Vector) -> Vector:
    """|M||x|."""
    return jnp.sum(jnp.abs(operator.matrix * x[None, :]), axis=1)


def column_terms(operator: Dense, z: Vector) -> Vector:
    """|M|ᵀ|z|."""
    return jnp.sum(jnp.abs(operator.matrix * z[:, None]), axis=0)


def _tight_terms(operator: Dense, basis: Basis, x: Vector, rest: Vector) -> Vector:
    rows = jnp.take(operator.matrix, basis.rows, 0, mode="clip")
    return dot(jnp.abs(rows), x) + rest.at[basis.rows].get(mode="clip")
