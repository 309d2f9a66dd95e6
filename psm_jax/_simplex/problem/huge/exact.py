"""A basis solved with twice the digits, and the error that is left, as in LAPACK's `dgerfsx`.

Products such as XᵀX have lost their small entries before the engine sees them. So the residuals
are taken from the data as they were given, and the engine's W only has to point the way.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._xla.arrays import Flag, Index, Scalar, Struct, dot, largest
from ...._xla.lanes import any_lane, varying, when
from ...._xla.linalg import Split
from ...tolerances import tolerances
from ..operators import Dense, Indices, Operator, Vector, taken
from ..scaling import Scales

MAX_REFINEMENTS = 12
CENTRINGS = 3  # Each subtracts a rounded mean, and so gains the digits of the dtype.


class Covariance(NamedTuple):
    """Σ vᵢ(xᵢ - m)(xᵢ - m)ᵀ + ρI, where m is the mean of the row's group, or 0 if it has none."""

    X: Float[Array, "n d"]
    weights: Float[Array, " n"]
    groups: Bool[Array, "groups n"]
    ridge: Scalar | None = None

    @classmethod
    def of(cls, X: Float[Array, "n d"], weights: Vector | None, is_centred: Flag | bool) -> Self:
        weights = jnp.ones_like(X[:, 0]) if weights is None else weights
        return cls(X, weights, jnp.full((1, len(X)), is_centred))

    def _dot(self, vector: Split, axis: int) -> Split:
        """An offset would use up digits, so rows that will be centred begin from the heaviest."""
        origin = jnp.where(self.groups.any(), self.X[jnp.argmax(self.weights)], 0)
        head, tail = Split.of(self.X).less(Split.of(origin[None, :]))
        rest = jnp.sum(tail * jnp.expand_dims(vector.value, 1 - axis), axis)
        return vector.dot(head, axis).plus(Split.of(rest))

    def times(self, x: Split) -> Split:
        product = self.against(self._dot(x, axis=1))
        return product if self.ridge is None else product.plus(x.times(self.ridge))

    def against(self, column: Split) -> Split:
        """The covariance of each column of X with another `column`."""
        weights = jnp.where(self.groups, self.weights[None, :], 0)

        def centred(_: Index, column: Split) -> Split:
            means = column.dot(weights, axis=1).value / jnp.sum(weights, axis=1)
            return column.less(Split.of(jnp.sum(jnp.where(self.groups, means[:, None], 0), axis=0)))

        column = jax.lax.fori_loop(0, CENTRINGS, centred, varying(column, self))
        return self._dot(column.times(self.weights), axis=0)

    def matrix(self) -> Split:
        units = jnp.eye(self.X.shape[1], dtype=self.X.dtype)
        return jax.lax.map(self.times, Split.of(units))


Factor = Covariance | Float[Array, "rows columns"]


class Estimate(NamedTuple):
    """The values of all variables, or their duals. The errors are zeros if they are not known."""

    value: Vector
    error: Vector


class Exact(Struct):
    """M and b before they were rounded. What is not here is exact in the operator."""

    is_needed: Flag  # if not, the dtype has digits to spare
    span: Scalar  # the most that huge entries can magnify an error
    factors: tuple[Factor, ...] = ()  # M, or the L and R of L ⊗ R, before the `scales`
    scales: Scales | None = None
    target: Split | None = None

    @classmethod
    def of(cls, span: Scalar, *factors: Factor, target: Callable[[], Split] | None = None) -> Self:
        """In the user's units. Only huge entries need the `target`, so only then is it made."""
        is_needed = span > tolerances(span.dtype).harmless_span
        made = target and when(any_lane(is_needed), target)
        return jax.lax.stop_gradient(cls(is_needed, span, factors, target=made))

    def scaled(self, scales: Scales, size: Scalar) -> Self:
        """With the rows and columns multiplied by the `scales`, and b in units of this `size`."""
        target = self.target and self.target.map(lambda part: part * scales[0] / size)
        return self.replace(scales=scales, target=target)

    def times(self, operator: Operator, x: Split, side: int) -> Split:
        """Mx if the `side` is 1, and Mᵀx if it is 0."""
        if self.scales is None:
            assert isinstance(operator, Dense)
            return x.dot(operator.matrix, side)
        before, after = self.scales[side], self.scales[1 - side]
        x = x.map(lambda part: part * before)
        for factor in self.factors:  # each takes the first axis, and leaves its own last
            size = factor.X.shape[1] if isinstance(factor, Covariance) else factor.shape[side]
            columns = Split(*(part.reshape(size, -1).T for part in x))
            x = jax.lax.map(functools.partial(_times, factor, side), columns)
        return x.map(lambda part: part.ravel() * after)


def _times(factor: Factor, side: int, x: Split) -> Split:
    return factor.times(x) if isinstance(factor, Covariance) else x.dot(factor, side)


class System(NamedTuple):
    """The equations of a basis: x with Mx - b given at the tight rows, or the like for Mᵀ."""

    operator: Operator
    side: int  # as in `Exact.times`
    solved_at: Indices
    given_at: Indices
    inverse: Float[Array, "slots slots"]
    has_target: bool

    def refined(self, exact: Exact, x: Split, wanted: Split) -> tuple[Estimate, Estimate]:
        """From a first `x`, the solution and its image. The last correction is their error."""
        parts = self.operator, self.inverse, x, wanted
        operator, inverse, x, wanted = jax.lax.stop_gradient(parts)
        eps = tolerances(x.head.dtype).eps
        target = Split.of(jnp.zeros_like(wanted.head))
        if self.has_target:
            target = exact.target or Split.of(operator.target())
        State = tuple[Split, Split, Vector, Flag, Index]

        def corrected(state: State) -> State:
            x, _, last, _, count = state
            x = x.plus(Split.of(last))
            image = exact.times(operator, x, self.side).less(target)
            step = dot(inverse, taken(wanted.less(image).value, self.given_at))
            step = jnp.zeros_like(last).at[self.solved_at].set(step, mode="drop")
            gains = (count == 0) | (2 * largest(step) < largest(last))
            gains &= (largest(step) > eps**2 * largest(x.head)) & (count < MAX_REFINEMENTS)
            return x, image, step, gains, count + 1

        first = x, target, jnp.zeros_like(x.head), jnp.array(True), jnp.int32(0)
        first = varying(first, exact, operator, inverse, wanted)
        x, image, step, *_ = jax.lax.while_loop(lambda state: state[3], corrected, first)
        times = operator.times if self.side else operator.transposed_times
        change = times((self.solved_at, jnp.take(step, self.solved_at, fill_value=0)))
        return Estimate(x.value + step, abs(step)), Estimate(image.value + change, abs(change))
