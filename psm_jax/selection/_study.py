"""A model with the keywords that it is to be solved with, on all its rows or on many resamples."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from .. import _limits
from .._inputs import Data
from .._models.statistical import Fit, RowWeights, Scale, StatisticalModel
from .._paths.matrix import GraphPath, symmetrized
from .._paths.path import Path
from .._paths.precision import in_own_precision
from .._paths.reading import read_at
from .._simplex import routes
from .._simplex.driver import Clock
from .._solving.batch import Batch
from .._solving.replicates import Replicates, over_replicates
from .._solving.solve import Solution, solve, solve_batch
from .._solving.stops import Stops, checked_call
from .._xla.arrays import Tree
from .._xla.cores import memory_budget
from .._xla.host import Shape, lanes_of, one_of, spread_over
from .._xla.process import working_dtype


class Study(NamedTuple):
    model: StatisticalModel
    stops: Stops
    scale: Scale | None  # what the columns are divided by, if they are to be standardised
    is_limited: bool  # the user has said where the path ends
    weights: RowWeights | None = None  # those of a fold or a subsample, in place of the model's own
    offset: Callable[[StatisticalModel], Float[np.ndarray, "*batch"]] | None = None  # of intercepts

    @classmethod
    def of(
        cls,
        function: Callable[..., Path],
        data: tuple[Data, ...],
        keywords: Mapping[str, object],
        standardize: bool,
    ) -> Self:
        kind = getattr(function, "_model", None)
        if kind is None:
            raise TypeError(
                "The first argument must be a model's path function, such as "
                "psm_jax.dantzig_path. Pass its keywords after the data."
            )
        bound = inspect.signature(function).bind(*data, **keywords)
        limits = "lambda_min", "max_nonzeros", "max_pivots"
        is_limited = any(bound.arguments.get(name) is not None for name in limits)
        bound.apply_defaults()
        model, stops = checked_call(kind, bound.arguments)
        if any(rows is None for rows in model.sample_rows()):
            raise TypeError(f"{function.__name__} needs rows here: cov cannot be resampled.")
        scale = over_replicates("standardize", _deviations, model) if standardize else None
        return cls(model, stops, scale, is_limited)

    def on(self, weights: RowWeights) -> "Study":
        """The study of these rows, standardised on them alone if that was asked for."""
        scale = None if self.scale is None else self.model.reweighted(weights).deviations()
        return self._replace(scale=scale, weights=weights)

    def scaled(self) -> StatisticalModel:
        model = self.model if self.scale is None else self.model.scaled(self.scale)
        return model if self.weights is None else model.reweighted(self.weights)

    def path(self) -> Path:
        return solve(self.scaled(), self.stops)

    def top_of_path(self, max_nonzeros: int | None = None, depth: float | None = None) -> Path:
        """The path as far as these further `Stops` allow, if it is certain to go on to zero.

        Where it might end sooner, that end is part of what a rule has to know.
        """
        if self.is_limited or not self.model.is_always_solvable or working_dtype() != np.float64:
            return self.path()
        path = solve(self.scaled(), self.stops._replace(max_nonzeros=max_nonzeros, depth=depth))
        return path._cut()

    def widened(self) -> "Study | None":
        """The same with room for twice the nonzeros, if only a default has bounded them."""
        model = self.model
        most = self.stops.max_nonzeros or model.nonzeros_by_default()
        limit = min(model.rank(model.sizes), _limits.MAX_NONZEROS)
        if self.is_limited or most is None or most >= limit:
            return None
        return self._replace(stops=self.stops._replace(max_nonzeros=min(2 * most, limit)))

    def shares(self) -> Float[np.ndarray, "*batch"]:
        """What λ is multiplied by to mean the same on its `weights` as on the model's own."""
        assert self.weights is not None
        shares = self.weights[0].sum(axis=-1) / self.model.row_weights()[0].sum(axis=-1)
        return shares if self.model.lambda_is_sum else np.ones_like(shares)

    def unscaled(self, fits: Fit) -> Fit:
        """In the units of the data as they were given. The `fits` may have one more axis."""
        if self.offset is not None:
            model = self.model if self.weights is None else self.model.reweighted(self.weights)
            offset = self.offset(model)
            is_many = np.ndim(fits.intercept) > offset.ndim
            fits = Fit(fits.coef, fits.intercept + (offset[..., None] if is_many else offset))
        if self.scale is None:
            return fits
        is_many = np.ndim(fits.intercept) >= self.scale.ndim
        return self.model.unscaled(fits, self.scale[..., None, :] if is_many else self.scale)

    def fit(self, path: Path, lam: float) -> Fit:
        """That of a single path."""
        reading = in_own_precision(read_at)(path, lam)
        coef = np.asarray(path._model.coef(reading.solution))
        coef = symmetrized(coef) if isinstance(path, GraphPath) else coef  # type: ignore[arg-type,assignment]
        coef, intercept = self.unscaled(Fit(coef, float(reading.intercept)))
        return Fit(coef, float(intercept))


def _deviations(replicates: Replicates, models: StatisticalModel) -> Scale:
    return spread_over(models.deviations(), replicates.shape)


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
