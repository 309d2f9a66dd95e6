"""The keywords that end a path, and the buffers that they call for."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from jax.sharding import Mesh

from .. import _inputs, _limits
from .._simplex.driver import Buffers
from .._xla.arrays import Scalar
from .model import Model
from .padding import Padding, pivot_work, slots

Kind = TypeVar("Kind", bound=Model)


class Stops(NamedTuple):
    """The keywords that are about the run, and not about the problem."""

    lambda_min: _inputs.Checked | None
    max_nonzeros: int | None = None
    max_pivots: int | None = None
    time_limit: float | None = None
    progress: bool | None = None
    mesh: Mesh | None = None
    depth: float | None = None  # a rule needs nothing below `lambda_max` divided by this

    @classmethod
    def checked(
        cls,
        lambda_min: _inputs.Data = None,
        max_nonzeros: int | None = None,
        max_pivots: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
        mesh: Mesh | None = None,
    ) -> "Stops":
        if time_limit is not None and mesh is not None and mesh.is_multi_process:
            raise ValueError(
                "Each process has its own clock, so time_limit cannot go with this mesh."
            )
        return cls(
            None if lambda_min is None else _inputs.scalar("lambda_min", lambda_min),
            None if max_nonzeros is None else _inputs.count("max_nonzeros", max_nonzeros),
            None if max_pivots is None else _inputs.count("max_pivots", max_pivots),
            None if time_limit is None else _inputs.seconds("time_limit", time_limit),
            progress,
            mesh,
        )

    @property
    def end(self) -> Scalar:
        """`lambda_min`, once it has been given or `with_defaults` has set it."""
        assert self.lambda_min is not None
        return cast(Scalar, self.lambda_min)

    def with_defaults(self, model: Model) -> "Stops":
        """It also refuses stops that are beyond the limits, before anything large is allocated."""
        end, max_nonzeros = self.lambda_min, self.max_nonzeros
        if end is None:
            end = np.zeros((), model.dtype)
            max_nonzeros = max_nonzeros or model.nonzeros_by_default()
        nonzeros = 0 if model.never_settles else min(max_nonzeros or 0, model.rank(model.sizes))
        _limits.refuse_above(nonzeros, _limits.MAX_NONZEROS, "nonzeros", "Lower max_nonzeros.")
        pivots = (self.max_pivots or 0) * model.lane_count(model.sizes)
        _limits.refuse_above(pivots, _limits.MAX_PIVOTS, "pivots", "Lower max_pivots.")
        return self._replace(lambda_min=end, max_nonzeros=max_nonzeros)

    def buffers(self, model: Model, padding: Padding, *, can_grow: bool) -> Buffers:
        """Unless they `can_grow`, the buffers have from the first the sizes of a trace."""
        sizes, padded = model.sizes, padding.sizes
        rank, most = model.rank(sizes), _limits.MAX_PIVOTS // model.lane_count(sizes)
        if self.max_nonzeros is None or model.never_settles:
            capacity = min(rank, model.capacity(can_grow))
            max_capacity = min(rank, _limits.MAX_NONZEROS) if can_grow else capacity
        else:
            # A column that a switch adds, the intercept, is not one of the nonzeros.
            free = sum(sizes[axis] for axis in model.switches if axis in model.columns)
            capacity = max_capacity = min(rank, self.max_nonzeros + free)
        pivots = self.max_pivots or min(64 + 40 * capacity + model.extra_pivots(sizes), most)
        return Buffers(
            capacity,
            max_capacity,
            rank,
            model.shape(padded)[1],
            pivots,
            (self.max_pivots or most) if can_grow else pivots,
            slots=int if padding.is_exact else functools.partial(slots, model, padded),
            work=lambda count: pivot_work(model, padded, count) + 10**5,
            mesh=self.mesh,
            ends_together=model.lanes_end_together,
            depth=self.depth,
            parameter=model.parameter,
        )


def checked_call(kind: type[Kind], arguments: Mapping[str, Any]) -> tuple[Kind, Stops]:
    """The model and the stops that all the `arguments` of a path function describe."""
    own = {name: value for name, value in arguments.items() if name != "dtype"}  # it is in force
    stops = Stops.checked(**{name: own.pop(name) for name in Stops._fields if name in own})
    return kind.checked(**own), stops  # type: ignore[attr-defined]
