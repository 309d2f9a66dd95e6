"""Convex piecewise-linear costs, and the problem that sums them.

The graph of a cost's subdifferential is a staircase in the plane of a variable's value v
and its dual z. Every cost here has a staircase of three segments, numbered -1, 0 and 1:

    a kink, such as |v|                  a box, such as lower <= v <= upper

      z       +---- upper                  z            | 1
              | 0    1                     level +------+
    ----------+ lower                         -1 |   0
       -1   level      v                       lower  upper    v

A variable is basic on a flat segment, where v is free and z is pinned, and non-basic on an
upright one. A basis is therefore one segment number, its position, for each variable.
"""

from dataclasses import field
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Int8

from ..._xla.arrays import STATIC, Index, Scalar, Struct, Tree, entry, finite
from .huge.bulk import Bulk
from .huge.exact import Exact
from .operators import Operator

Positions = Int8[Array, " variables"]
Flags = Bool[Array, " variables"]
Table = Float[Array, "3 variables"]  # level, lower, upper

One = TypeVar("One", covariant=True)
LaneIndex = Int[Array, " axes"]  # a lane's place on each of the axes; empty for a single problem


class Middle(NamedTuple):
    """The length of the middle segment, `base + λ rate`."""

    base: Float[Array, "..."]
    rate: Float[Array, "..."]

    @property
    def is_empty(self) -> Bool[Array, "..."]:
        """The staircase is then straight, with no corner: an intercept, say, or an equality."""
        return (self.base == 0) & (self.rate == 0)


class Costs(Struct):
    """One staircase for each variable, with the corners at `base + λ rate`."""

    is_box: Bool[Array, " variables"]
    base: Table
    rate: Table

    @classmethod
    def of(
        cls,
        is_box: ArrayLike,
        base: tuple[ArrayLike, ArrayLike, ArrayLike] = (0, 0, 0),
        rate: tuple[ArrayLike, ArrayLike, ArrayLike] = (0, 0, 0),
    ) -> Self:
        """From (level, lower, upper) and their rates, broadcast against one another."""
        parts, dtype = jnp.broadcast_arrays(*base, *rate), jnp.result_type(*base, *rate)
        # They are stacked apart, so that lanes which differ in one table can share the other.
        tables = jnp.stack(parts[:3], dtype=dtype), jnp.stack(parts[3:], dtype=dtype)
        return cls(jnp.broadcast_to(is_box, parts[0].shape), *tables)

    def __add__(self, other: "Costs") -> "Costs":
        """These variables, followed by the other's."""
        return Costs(
            jnp.concatenate([self.is_box, other.is_box]),
            jnp.concatenate([self.base, other.base], axis=1),
            jnp.concatenate([self.rate, other.rate], axis=1),
        )

    def take(self, variables: Int[Array, "..."] | slice) -> "Costs":
        return Costs(self.is_box[variables], self.base[:, variables], self.rate[:, variables])

    def tilted(self, base: Float[Array, " variables"], rate: Float[Array, " variables"]) -> "Costs":
        """These costs plus the linear cost (base + λ rate) v."""
        base, rate = (jnp.where(self.is_slope(), slope[None, :], 0) for slope in (base, rate))
        return Costs(self.is_box, self.base + base, self.rate + rate)

    def is_slope(self) -> Bool[Array, "3 variables"]:
        """Which entries of a table are slopes: the level of a box, and the two ends of a kink."""
        return jnp.stack([self.is_box, ~self.is_box, ~self.is_box])

    def towards_infinity(self, lam: Scalar, reach: Scalar) -> "Costs":
        """The costs at λ + reach (1 - μ)/μ, times μ. They are affine in μ, and μ = 0 is λ = ∞."""
        limit = reach * self.rate
        base = jnp.where(jnp.isinf(self.base), self.base, limit)
        return Costs(self.is_box, base, finite(self.base + (lam - reach) * self.rate))

    def at(self, lam: Scalar) -> Table:
        return self.base + lam * self.rate

    def is_basic(self, positions: Positions) -> Bool[Array, " variables"]:
        return (positions == 0) == self.is_box

    def sides_of(
        self, values: Float[Array, " variables"], positions: Positions, tolerance: Scalar
    ) -> Positions:
        """`positions`, with each basic variable on the side of its kink where its value lies."""
        is_across = ~self.is_box & (positions.astype(values.dtype) * values < -tolerance)
        return jnp.where(is_across, -positions, positions)

    def corners(self, positions: Positions) -> tuple[Flags, Flags]:
        """Whether each variable's segment has a lower end, and an upper one."""
        is_bent = ~(self.middles().is_empty & (positions != 0))
        return is_bent & (positions >= 0), is_bent & (positions <= 0)

    def middles(self) -> Middle:
        return Middle(self.base[2] - self.base[1], self.rate[2] - self.rate[1])

    def middle(self, variable: Index) -> Middle:
        tables = self.base, self.rate
        return Middle(*(entry(table[2], variable) - entry(table[1], variable) for table in tables))

    def only(self, live: Bool[Array, " variables"], columns: int) -> "Costs":
        """Hold the other columns at zero and leave the other rows free, so that none can pivot."""
        is_row = jnp.arange(len(live), dtype=jnp.int32) >= columns
        unbounded = jnp.array([[0], [-jnp.inf], [jnp.inf]], self.base.dtype)
        return Costs(
            jnp.where(live, self.is_box, is_row),
            jnp.where(live[None, :], self.base, unbounded),
            jnp.where(live[None, :], self.rate, 0),
        )


def pinned(table: Table, positions: Positions) -> Float[Array, " variables"]:
    """What each position fixes: z if the variable is basic, v if not."""
    level, lower, upper = table
    return jnp.where(positions == 0, level, jnp.where(positions > 0, upper, lower))


def slacks(
    table: Float[Array, "3 ..."], positions: Int8[Array, "..."], free: Float[Array, "..."]
) -> Float[Array, "2 ..."]:
    """How far the coordinate that is not pinned lies from each end of its segment."""
    level, lower, upper = table
    middle = positions == 0
    return jnp.stack(
        [free - jnp.where(middle, lower, level), jnp.where(middle, upper, level) - free]
    )


class Floors(NamedTuple):
    """Sizes below which tolerances stop shrinking with the solution."""

    primal: Scalar
    dual: Scalar
    objective: Scalar
    bound: Scalar  # the width of the narrowest constraint at the top of the path, or 0
    summands: Scalar  # the size of the terms that b was computed from, or 0 if it is exact


class Problem(Struct):
    """Minimise the sum of the costs of v = (x, Mx - b): first the columns, then the rows.

    The duals obey z_columns = -Mᵀ z_rows. If only one side moves with λ, the costs must pin
    non-basic columns at zero; if that side is the primal, basic rows must cost nothing.
    """

    operator: Operator
    costs: Costs
    floors: Floors
    primal_moves: bool = field(metadata=STATIC)  # the paper's b̄ ≠ 0
    dual_moves: bool = field(metadata=STATIC)  # the paper's c̄ ≠ 0
    # Kinks whose rates are zero. It is solved at its one λ, by long steps, from any basis.
    is_fixed: bool = field(metadata=STATIC, default=False)
    bulk: Bulk | None = None  # only for a `Dense` operator
    exact: Exact | None = None  # if there may be huge entries

    def lane(self, index: LaneIndex) -> Self:
        return self

    def for_pivoting(self, slots: int) -> "Problem":
        return self.replace(operator=self.operator.for_pivoting(slots))

    @property
    def is_general(self) -> bool:
        return self.primal_moves and self.dual_moves

    @property
    def is_compensated(self) -> bool:
        """Whether solves from the data take the slower, compensated residuals.

        A general problem needs them at the ends of its range, where bases are nearly singular.
        """
        return self.is_general or self.operator.is_ill_conditioned


class Lanes(Protocol[One]):
    """A single problem, the columns of an inverse, or a `Stack` of either."""

    def lane(self, index: LaneIndex) -> One: ...


class Stack(Struct, Generic[One]):
    """Several `Lanes` along one more axis. A leaf that they share has the length 1 there."""

    stacked: Lanes[One]

    def lane(self, index: LaneIndex) -> One:
        return member(self.stacked, index[0]).lane(index[1:])


def member(stacked: Tree, place: Int[Array, ""]) -> Tree:
    """One member of a stack. Under `vmap` a shared leaf stays unmapped."""

    def taken(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf[0]
        return jax.lax.dynamic_index_in_dim(leaf, place, 0, False, allow_negative_indices=False)

    return jax.tree.map(taken, stacked)
