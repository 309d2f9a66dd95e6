"""A quantile fit that each new row tilts: min Σ ρ(Sᵢ - Φᵢβ) + pullᵀβ - (1 - λ) uφᵀβ.

At λ = 1 every lane has the plain fit's basis, and at λ = 0 its new row has the dual u.
"""

from dataclasses import field
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._simplex.problem.costs import Costs, LaneIndex
from .._solving.formulation import Formulation, Live
from .._solving.model import Sizes
from .graph import ColumnFormulations, EachLane
from .quantile import Restarted


class Tilts(EachLane):
    plain: Formulation
    tilts: Float[Array, "lanes columns"]

    def formulation(self, index: LaneIndex) -> Formulation:
        problem = self.plain.problem
        tilt = jnp.pad(self.tilts[index[0]], (0, problem.operator.shape[0]))
        return self.plain.replace(problem=problem.replace(costs=problem.costs.tilted(-tilt, tilt)))


class Tilted(Restarted):
    """The `pull` is the slope of the loss of any rows that are left out."""

    pull: Float[Array, " d"] = field(kw_only=True)
    directions: Float[Array, "k d"] = field(kw_only=True)  # uφ for each lane

    lanes = "k"
    switches: ClassVar[tuple[str, ...]] = ()
    starts_at = 1.0
    never_settles = True
    is_always_solvable = False

    def lane_capacity(self) -> int:
        return self.capacity()

    def fixed_sizes(self) -> Sizes:
        """The most lanes in one call. Each holds a position for every row."""
        return {"k": 512 if self.sizes["n"] <= 2048 else 32}

    def search(self, sizes: Sizes) -> None:  # type: ignore[override]
        return None

    def formulate(self, live: Live) -> ColumnFormulations:  # type: ignore[override]
        plain, count = super().formulate(live), len(self.directions)
        units, costs = plain.units, plain.problem.costs
        scale, zeros = units.solution / units.objective, jnp.zeros_like(costs.rate)
        pull = jnp.pad(self.pull * scale, (0, len(self.y)))
        costs = Costs(costs.is_box, costs.base, zeros).tilted(pull, zeros[0])
        plain = plain.replace(
            problem=plain.problem.replace(costs=costs),
            units=units._replace(lam=jnp.ones_like(units.lam)),
        )
        return ColumnFormulations(
            jnp.broadcast_to(plain.start, (count, len(plain.start))),
            jnp.broadcast_to(plain.status, (count,)),
            Tilts(plain, self.directions * scale[None, :]),
            plain.units.lam,
        )
