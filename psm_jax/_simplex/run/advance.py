"""The engine's program: one call of the loop, on one problem or on several lanes."""

import abc
import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from ..._programs import Program, hot
from ..._xla.arrays import Index
from ..._xla.lanes import group_size, map_over_devices, scheduled
from ..._xla.struct import Struct
from ..pivot.record import Cursor, Record
from ..problem.costs import Problem
from .loop import Goal, run


class Lanes(Struct):
    """Problems on the same data. Each is built when it is needed, so the data are held once."""

    @abc.abstractmethod
    def problem(self, lane: Index) -> Problem: ...

    def for_pivoting(self) -> "Lanes":
        return self


# A tuple is a batch that runs in step, with a `lambda_min` for each.
Problems = Problem | Lanes | tuple[Problem | Lanes, ...]


@Program
@hot
def advance(
    problems: Problems,
    cursor: Cursor,
    goal: Goal,
    *,
    slots: int,
    size: int,
    schedule: str,
    mesh: Mesh | None = None,
) -> Record:
    """`loop.run` for each of the `problems`. The cursor and the record have an axis for them."""

    def one(problem: Problem, cursor: Cursor, goal: Goal) -> Record:
        loop = functools.partial(run, slots=slots, size=size, schedule=schedule)
        return scheduled(loop, schedule)(problem, cursor, goal)[0]

    def each(problems: Problem | Lanes, cursor: Cursor, goal: Goal) -> Record:
        if isinstance(problems, Problem):
            return one(problems, cursor, goal)
        count, variables = cursor.positions.shape
        return map_over_devices(
            lambda shared, lane: one(shared[0].problem(lane[0]), lane[1], shared[1]),
            (problems, goal),
            (jnp.arange(count, dtype=jnp.int32), cursor),
            group_size(count, lane_bytes(variables, slots, size)),
            mesh,
        )

    problems, cursor, goal = jax.lax.stop_gradient((problems, cursor, goal))
    if not isinstance(problems, tuple):
        return each(problems, cursor, goal)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    return jax.vmap(each, (0, 0, Goal(0, None, None, None, None)))(batch, cursor, goal)  # type: ignore[arg-type]


def lane_bytes(variables: int, slots: int, pivots: int = 0) -> int:
    """Roughly the memory that a lane takes while it runs or is read."""
    return 64 * (slots**2 + pivots + 2 * variables) + 8 * slots * variables
