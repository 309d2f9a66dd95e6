"""Each replicate's model on many weightings of its rows: one batch, in parts that fit in memory."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._families.statistical import RowWeights
from .._simplex import routes
from .._simplex.buffers import Clock
from .._solving.batch import Batch
from .._solving.solver import Solution, solve_batch
from .._solving.stops import Stops
from .._xla.arrays import Tree
from .._xla.batched import lanes_of, one_of
from .._xla.cores import memory_budget
from .._xla.transforms import Shape
from ._study import Study


class Part(NamedTuple):
    """A run of the replicates, counted over all their axes, and a run of their resamples."""

    batch: Shape  # of all the replicates
    replicates: range
    resamples: slice

    @property
    def shape(self) -> Shape:
        return len(self.replicates), self.resamples.stop - self.resamples.start

    @property
    def index(self) -> tuple[slice, slice]:  # type: ignore[override]
        return slice(self.replicates.start, self.replicates.stop), self.resamples

    def of_replicates(self, tree: Tree) -> Tree:
        """From the axes of the replicates to the part's own two."""
        return jax.tree.map(lambda a: a[:, None], lanes_of(tree, self.batch, self.replicates))

    def of_resamples(self, tree: Tree) -> Tree:
        """The same, from arrays that also have an axis for the resamples."""
        some = lanes_of(tree, self.batch, self.replicates)
        return jax.tree.map(lambda a: a[:, self.resamples], some)

    def study(self, whole: Study, weights: RowWeights) -> Study:
        model, scale = self.of_replicates((whole.model, whole.scale))
        return whole._replace(model=model, scale=scale).on(self.of_resamples(weights))

    def batch_of(self, study: Study) -> Batch:
        stacks = routes.stacks_resamples(math.prod(self.batch))
        return Batch(study.scaled(), self.shape, stacks=stacks)

    def solved(self, study: Study, ends: Float[np.ndarray, "#r #k"], capacity: int) -> Solution:
        """The paths of the part's own `study`. None warns or raises.

        Each may take twice the `capacity` of the path on all rows, to be able to get as far.
        """
        batch, clock = self.batch_of(study), Clock()
        stops = Stops(np.asarray(ends, study.model.dtype), max_nonzeros=2 * capacity)
        buffers = batch.buffers(stops)
        if batch.size == 1:  # it has the programs of that path
            buffers = buffers._replace(capacity=min(capacity, buffers.max_capacity))
        solution = solve_batch(batch, stops.end, buffers, clock)
        clock.finish()
        return solution._replace(history=solution.history.trimmed())


def parts(study: Study, batch: Shape, resamples: int) -> Iterator[Part]:
    one, count = one_of(study.model, batch), math.prod(batch)
    most = max(memory_budget() // one.working_bytes, 1)
    across, down = min(most, resamples), max(most // resamples, 1)
    for first, start in itertools.product(range(0, count, down), range(0, resamples, across)):
        yield Part(
            batch, range(count)[first : first + down], slice(start, min(start + across, resamples))
        )
