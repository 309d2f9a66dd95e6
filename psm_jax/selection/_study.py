"""A model, of one data set or of a batch, with the keywords that it is to be solved with."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .. import _limits
from .._families.statistical import Fit, RowWeights, Scale, StatisticalModel
from .._inputs import Data
from .._paths.matrix import GraphPath, symmetrized
from .._paths.path import Path
from .._paths.precision import in_own_precision
from .._paths.reading import read_at
from .._solving.mapped_rules import Replicates, over_replicates
from .._solving.solve import solve
from .._solving.stops import Stops, checked_call
from .._xla.batched import spread_over
from .._xla.precision import working_dtype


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
