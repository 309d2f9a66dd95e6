"""The small system of a basis, solved afresh from the data.

With E the tight rows and A the active columns, all of a basis follows from W = M[E, A]⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .costs import Positions, Problem, pinned
from .lanes import any_lane
from .numerics import Scalar, dot
from .operators import Indices, Term, Vector

EMPTY = 2**30  # the index held by a free slot
REFINEMENTS = 3
FEW = 32


class Point(NamedTuple):
    """Values and duals of all variables: columns, then rows."""

    values: Float[Array, " variables"]
    duals: Float[Array, " variables"]


def first_indices(mask: Bool[Array, " size"], count: int) -> Indices:
    """The first `count` places where `mask` holds, padded with EMPTY."""
    found, indices = jax.lax.top_k(mask.astype(jnp.float32), count)
    return jnp.where(found > 0, indices, EMPTY)


class Basis(eqx.Module):
    """W in a fixed square buffer, indexed by column slot and row slot. Free slots hold zeros."""

    slots: Int[Array, "2 slots"]  # the active columns and the tight rows
    inverse: Float[Array, "slots slots"]

    @property
    def columns(self) -> Indices:
        return self.slots[0]

    @property
    def rows(self) -> Indices:
        return self.slots[1]

    @classmethod
    def empty(cls, capacity: int, dtype: DTypeLike) -> Self:
        return cls(
            jnp.full((2, capacity), EMPTY, jnp.int32), jnp.zeros((capacity, capacity), dtype)
        )

    @classmethod
    def factored(
        cls, problem: Problem, positions: Positions, capacity: int, *, sparse: bool = False
    ) -> Self:
        """Derivatives come from the refinement of each solve, so W carries none.

        With `sparse`, a basis of few columns is inverted at its own size, for a longer compile.
        """
        operator, d = jax.lax.stop_gradient(problem.operator), problem.operator.shape[1]
        basic = problem.costs.is_basic(positions)
        columns, rows = first_indices(basic[:d], capacity), first_indices(~basic[d:], capacity)

        def inverse(size: int) -> Float[Array, "slots slots"]:
            used = (rows[:size] != EMPTY)[:, None] & (columns[:size] != EMPTY)[None, :]
            block = operator.block(rows[:size], columns[:size])
            with jax.default_matmul_precision("highest"):
                result = jnp.linalg.inv(jnp.where(used, block, jnp.eye(size, dtype=block.dtype)))
            return jnp.pad(jnp.where(used.T, result, 0), (0, capacity - size))

        slots = jnp.stack([columns, rows])
        if not sparse or capacity <= 2 * FEW:
            return cls(slots, inverse(capacity))
        is_large = any_lane(columns[FEW] != EMPTY)
        return cls(slots, jax.lax.cond(is_large, lambda: inverse(capacity), lambda: inverse(FEW)))

    def values(
        self, problem: Problem, positions: Positions, pins: Vector, *, rates: bool = False
    ) -> Vector:
        """v, given its non-basic entries in `pins`; with `rates`, their derivatives in λ."""
        operator, d = problem.operator, problem.operator.shape[1]
        rows_of = operator.times if rates else operator.residual
        fixed = jnp.where(problem.costs.is_basic(positions), 0, pins)
        rest = [_whole(fixed[:d])] if problem.is_general else []
        wanted = fixed[d:].at[self.rows].get(mode="clip")
        x = _refine(
            lambda x: dot(self.inverse, wanted - rows_of((self.columns, x), *rest, at=self.rows)),
            wanted,
        )
        columns = fixed[:d].at[self.columns].set(x, mode="drop")
        return jnp.concatenate([columns, rows_of((self.columns, x), *rest)])

    def duals(self, problem: Problem, positions: Positions, pins: Vector) -> Vector:
        """z, given its basic entries in `pins`."""
        times, d = problem.operator.transposed_times, problem.operator.shape[1]
        fixed = jnp.where(problem.costs.is_basic(positions), pins, 0)
        rest = [_whole(fixed[d:])] if problem.dual_moves else []
        wanted = fixed[:d].at[self.columns].get(mode="clip")
        z = _refine(
            lambda z: -dot(wanted + times((self.rows, z), *rest, at=self.columns), self.inverse),
            wanted,
        )
        rows = fixed[d:].at[self.rows].set(z, mode="drop")
        return jnp.concatenate([-times((self.rows, z), *rest), rows])

    def point(self, problem: Problem, positions: Positions, lam: Scalar) -> Point:
        pins = pinned(problem.costs.at(lam), positions)
        return Point(self.values(problem, positions, pins), self.duals(problem, positions, pins))


def _whole(vector: Vector) -> Term:
    return jnp.arange(len(vector), dtype=jnp.int32), vector


def _refine(correction: Callable[[Vector], Vector], like: Vector) -> Vector:
    """Iterative refinement from zero, which also makes the derivatives exact."""
    return jax.lax.fori_loop(0, REFINEMENTS, lambda _, x: x + correction(x), jnp.zeros_like(like))
