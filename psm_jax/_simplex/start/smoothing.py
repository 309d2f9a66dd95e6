"""Newton's method on kinks that a logarithmic barrier has rounded off, less with each step.

It is Mehrotra's predictor and corrector, as in Portnoy and Koenker (1997). A dozen steps of a few
matrix products come very near the optimum, but give no answer: they only show which basis to try.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arrays import Index, Scalar, dot, select, sum_of_rows
from ..._xla.kernels import reduced
from ..._xla.linalg import solver
from ..problem.costs import Flags
from ..problem.operators import Vector
from ..tolerances import tolerances

MAX_STEPS = 50
BLOCK = 160
TO_BOUNDARY = 0.999  # the share of the longest step that is taken
RIDGE = 64  # roundings that are added to a unit diagonal, so that collinear columns do no harm

PerVariable = Float[Array, " variables"]


class Losses(NamedTuple):
    """The sum of the costs of v = (x, Mx - b). Each has one slope below zero and one above."""

    matrix: Float[Array, "rows columns"]
    target: Vector
    lower: PerVariable
    upper: PerVariable
    columns: Float[Array, "columns rows"]  # Mᵀ, which a loop would otherwise form at each step

    @classmethod
    def of(cls, matrix: Array, target: Vector, lower: PerVariable, upper: PerVariable) -> Self:
        return cls(matrix, target, lower, upper, matrix.T)

    @property
    def has_kink(self) -> Flags:
        return self.upper > self.lower

    def values(self, x: Vector) -> PerVariable:
        return jnp.concatenate([x, dot(self.matrix, x) - self.target])

    def slopes(self, values: PerVariable) -> PerVariable:
        return jnp.where(values > 0, self.upper, self.lower)

    def gradient(self, slopes: PerVariable) -> Vector:
        d = self.matrix.shape[1]
        return slopes[:d] + sum_of_rows(slopes[d:], self.matrix)

    def inverse_hessian(self, curvatures: PerVariable) -> Callable[[Vector], Vector]:
        d, eps = self.matrix.shape[1], tolerances(curvatures.dtype).eps
        hessian = _gram(self.columns * jnp.sqrt(curvatures[d:])[None, :])
        hessian += jnp.diag(curvatures[:d])
        is_used = jnp.diagonal(hessian) > 0
        scale = jnp.where(is_used, 1 / jnp.sqrt(jnp.diagonal(hessian)), 0)
        ridge = jnp.diag(jnp.where(is_used, RIDGE * eps, 1).astype(scale.dtype))
        solve = solver(hessian * jnp.outer(scale, scale) + ridge)
        return lambda vector: scale * solve(scale * vector)


def _gram(columns: Float[Array, "columns rows"]) -> Float[Array, "columns columns"]:
    """XLA has no symmetric product, so a large one is made of blocks, some of them mirrored."""
    if len(columns) <= BLOCK:
        return dot(columns, columns.T)
    first, second = columns[: len(columns) // 2], columns[len(columns) // 2 :]
    across = dot(first, second.T)
    return jnp.block([[_gram(first), across], [across.T, _gram(second)]])


class Smoothed(NamedTuple):
    """x, and a slope for each variable between its two.

    A value is its part `above` zero less its part `below`. Its slope is `over_lower` more than its
    lower one, and `under_upper` less than its upper one. The barrier keeps all four positive, with
    `above * under_upper` and `below * over_lower` near μ.
    """

    x: Vector
    above: PerVariable
    below: PerVariable
    over_lower: PerVariable
    under_upper: PerVariable
    mu: Scalar
    steps: Index
    undecided: Index  # the variables that are still on neither side of their kinks

    @classmethod
    def at(cls, losses: Losses, x: Vector) -> Self:
        """On the central path, with kinks as wide as an ordinary value. Those are below 2."""
        values, widths, has_kink = losses.values(x), losses.upper - losses.lower, losses.has_kink
        sizes = jnp.abs(values)
        costs = jnp.minimum(sizes, 2) * jnp.minimum(widths, 2)
        mu = jnp.sum(costs) / jnp.maximum(jnp.sum(has_kink, dtype=x.dtype), 1)
        width = mu / widths
        small = width + 2 * width * (width / (jnp.hypot(sizes, 2 * width) + sizes))
        above, below = small + jnp.maximum(values, 0), small + jnp.maximum(-values, 0)
        parts = (jnp.where(has_kink, part, 1) for part in (above, below, mu / below, mu / above))
        return cls(x, *parts, mu, jnp.int32(0), jnp.int32(len(values)))  # type: ignore[call-arg,arg-type]

    def curvatures(self, losses: Losses) -> PerVariable:
        flatness = self.above / self.under_upper + self.below / self.over_lower
        return jnp.where(losses.has_kink, 1 / flatness, 0)

    def slopes(self, losses: Losses) -> PerVariable:
        slopes = jnp.where(losses.has_kink, losses.lower + self.over_lower, losses.lower)
        return jnp.where(
            self.under_upper < self.over_lower, losses.upper - self.under_upper, slopes
        )

    def stepped(self, losses: Losses) -> "Smoothed":
        """After one Newton step. If rounding spoils it, the steps are over."""
        (x, p, q, s, r), has_kink = self[:5], losses.has_kink
        curvatures, slopes = self.curvatures(losses), self.slopes(losses)
        inverse, count = losses.inverse_hessian(curvatures), 2 * jnp.sum(has_kink, dtype=x.dtype)

        def towards(pr: PerVariable, qs: PerVariable) -> tuple[Smoothed, PerVariable, PerVariable]:
            """The step that aims at these products, and what its linearisation leaves out."""
            dp, dq = jnp.where(has_kink, pr / r - p, 0), jnp.where(has_kink, qs / s - q, 0)
            dx = inverse(losses.gradient(curvatures * (dp - dq) - slopes))
            dz = curvatures * (jnp.concatenate([dx, dot(losses.matrix, dx)]) - (dp - dq))
            dp, dq = dp + p * dz / r, dq - q * dz / s
            speeds = reduced([jnp.maximum(-dp / p, -dq / q), jnp.maximum(-dz / s, dz / r)])
            primal, dual = (jnp.minimum(TO_BOUNDARY / speed, 1) for speed in speeds)
            parts = p + primal * dp, q + primal * dq, s + dual * dz, r - dual * dz
            products = jnp.where(has_kink, parts[0] * parts[3] + parts[1] * parts[2], 0)
            mu = jnp.sum(products) / count
            return (
                Smoothed(x + primal * dx, *parts, mu, self.steps + 1, self.undecided),
                dp * dz,
                -dq * dz,
            )

        predicted, *left_out = towards(0 * p, 0 * p)
        aim = self.mu * jnp.minimum(predicted.mu / self.mu, 1) ** 3
        new = towards(aim + left_out[0], aim + left_out[1])[0]
        room = tolerances(x.dtype).eps ** 0.25 * jnp.minimum(losses.upper - losses.lower, 1)
        is_at_kink = has_kink & (jnp.minimum(new.over_lower, new.under_upper) > room)
        new = new._replace(undecided=jnp.sum(is_at_kink, dtype=jnp.int32))
        is_sound = (new.mu > 0) & jnp.isfinite(new.mu + jnp.sum(new.x))
        return select(is_sound, new, self._replace(steps=jnp.int32(MAX_STEPS)))
