"""A quantile fit that each new row tilts: min Σ ρ(Sᵢ - Φᵢβ) - (1 - λ) uφᵀβ.

At λ = 1 every lane has the plain fit's basis, and at λ = 0 its new row has the dual u.
"""

from dataclasses import field
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._simplex.problem.costs import LaneIndex
from .._simplex.status import RUNNING
from .._simplex.working_set.choosing import WorkingSet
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
    """It keeps only the `near` rows. The others are taken to stay on their sides."""

    near: Int[Array, " r"] = field(kw_only=True)
    directions: Float[Array, "k d"] = field(kw_only=True)  # uφ for each lane

    lanes, rows = "k", ("r",)
    switches: ClassVar[tuple[str, ...]] = ()
    starts_at = 1.0
    never_settles = True
    is_always_solvable = False

    def lane_capacity(self) -> int:
        return self.capacity()

    def fixed_sizes(self) -> Sizes:
        """The most lanes in one call. Each holds a position for every row."""
        return {"k": 512 if self.sizes["r"] <= 2048 else 32}

    def search(self, sizes: Sizes) -> None:  # type: ignore[override]
        return None

    def formulate(self, live: Live) -> ColumnFormulations:  # type: ignore[override]
        whole = super().formulate(Live(live.masks | {"rows": live.masks["n"]}))
        units, costs, count = whole.units, whole.problem.costs, len(self.directions)
        problem = whole.problem.replace(costs=costs.replace(rate=jnp.zeros_like(costs.rate)))
        chosen = WorkingSet(live.where("r", self.near, len(self.y)), None)
        plain = Formulation.of(
            chosen.restricting(problem, whole.start, jnp.zeros_like(units.lam))[0],
            units._replace(dual=units.dual[chosen.rows], lam=jnp.ones_like(units.lam)),
            whole.start[chosen.variables(problem)],
            whole.status == RUNNING,
            live,
        )
        scale = units.solution / units.objective
        return ColumnFormulations(
            jnp.broadcast_to(plain.start, (count, len(plain.start))),
            jnp.broadcast_to(plain.status, (count,)),
            Tilts(plain, self.directions * scale[None, :]),
            plain.units.lam,
        )
