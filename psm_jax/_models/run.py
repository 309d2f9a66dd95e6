"""What all models share around the loop: sizing its buffers and reporting how it ended."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import _inputs, _limits
from .._path.messages import advice, warn
from .._path.path import Path
from .._path.solved import Extent, Readable, Solved
from .._simplex.costs import Positions, Problem
from .._simplex.driver import Buffers, follow
from .._simplex.record import Record
from .._simplex.scaling import Units
from .._simplex.status import Status
from .._xla.arrays import Scalar, is_traced

AnyPath = TypeVar("AnyPath", bound=Path)


@jax.jit
def _any_result() -> bool:
    return True


class Stops(NamedTuple):
    """The user's keywords that end a path."""

    lambda_min: _inputs.Checked
    max_nonzeros: int | None
    max_pivots: int | None
    progress: bool

    @classmethod
    def checked(
        cls,
        lambda_min: _inputs.Data,
        max_nonzeros: int | None,
        max_pivots: int | None,
        progress: bool,
        default_nonzeros: int | None = None,
    ) -> "Stops":
        if lambda_min is None and max_nonzeros is None:
            max_nonzeros = default_nonzeros
        return cls(
            _inputs.scalar("lambda_min", 0 if lambda_min is None else lambda_min),
            None if max_nonzeros is None else _inputs.count("max_nonzeros", max_nonzeros),
            None if max_pivots is None else _inputs.count("max_pivots", max_pivots),
            progress,
        )

    def buffers(
        self,
        *data: object,
        shape: tuple[int, int],
        rank: int | None = None,
        first: int = 256,
        traced: int = 1024,
        intercept: bool = False,
        extra_pivots: int = 0,
        lanes: int = 1,
    ) -> Buffers:
        """Sizes for an operator of this `shape`.

        Left to themselves, plain calls start with `first` slots and grow; traced ones cannot
        grow, so they take `traced`. Neither exceeds the `rank`.
        """
        _limits.refuse_above(
            sum(shape), _limits.MAX_VARIABLES, "coefficients and constraints", "Use fewer columns."
        )
        rank = rank or min(shape)
        # Inside `jit` even constant data are traced as soon as they are used.
        can_grow = not is_traced(data, self.lambda_min, _any_result())
        if self.max_nonzeros is None:
            capacity = min(rank, first if can_grow else traced)
            max_capacity = min(rank, _limits.MAX_NONZEROS)
        else:
            capacity = max_capacity = min(rank, self.max_nonzeros + intercept)
            _limits.refuse_above(
                capacity - intercept, _limits.MAX_NONZEROS, "nonzeros", "Lower max_nonzeros."
            )
        most = _limits.MAX_PIVOTS // lanes
        pivots = self.max_pivots or min(64 + 40 * capacity + extra_pivots, most)
        _limits.refuse_above(pivots * lanes, _limits.MAX_PIVOTS, "pivots", "Lower max_pivots.")
        return Buffers(capacity, pivots, max_capacity, self.max_pivots or most, self.progress)


class Setup(NamedTuple):
    """A scaled problem, ready for the loop."""

    problem: Problem
    units: Units
    record: Record
    lambda_min: Scalar

    @classmethod
    def begin(
        cls,
        problem: Problem,
        units: Units,
        start: Positions,
        valid: Bool[Array, ""],
        lambda_min: Scalar,
        pivots: int,
    ) -> "Setup":
        """From a basis that is optimal for all large λ."""
        valid &= _inputs.all_finite(lambda_min, units.lam, units.objective) & (lambda_min >= 0)
        record = Record.begin(start, jnp.full_like(lambda_min, jnp.inf), pivots, valid)
        return cls(problem, units, record, jax.lax.stop_gradient(lambda_min) / units.lam)

    def solve(self, buffers: Buffers) -> Solved:
        record, capacity = follow(self.problem, self.record, self.lambda_min, buffers)
        return Solved(self.problem, self.units, record, capacity)


@functools.partial(jax.jit, static_argnums=1)
def _extent(solved: Readable, always_solvable: bool) -> Extent:
    extent = jax.lax.stop_gradient(solved.extent())
    if not always_solvable:
        return extent
    is_ray = (extent.status == Status.INFEASIBLE.value) | (extent.status == Status.UNBOUNDED.value)
    return extent._replace(status=jnp.where(is_ray, Status.PRECISION_LIMIT.value, extent.status))


def finish(
    kind: type[AnyPath],
    model: str,
    solved: Readable,
    stops: Stops,
    *,
    always_solvable: bool = False,
    **fields: Any,
) -> AnyPath:
    """The path. In a model that is `always_solvable`, a ray can only be rounding error."""
    fields |= _extent(solved, always_solvable)._asdict()
    return reported(
        kind(_solved=solved, model=model, _dtype=_inputs.working_dtype().name, **fields), stops
    )


def reported(path: AnyPath, stops: Stops) -> AnyPath:
    """On a plain call, raise or warn if the path is not what was asked for."""
    if is_traced(path.status, path.lambda_min):
        return path
    status, end = Status(int(path.status)), np.asarray(path.lambda_min)
    if status == Status.INVALID_INPUT:
        raise ValueError(f"The data overflow {end.dtype} when multiplied. Rescale them.")
    asked = status == Status.MAX_NONZEROS and stops.max_nonzeros is not None
    if np.isinf(end):
        reason = advice(status, end.dtype)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            reason = f"The problem is {status.name.lower()}."
        warn(f"The {path.model} path is empty ({status.name}). {reason}")
    elif status != Status.COMPLETE and not asked:
        where = f"at λ = {end:.6g} ({status.name})"
        warn(f"The {path.model} path ends early, {where}. {advice(status, end.dtype)}")
    return path
