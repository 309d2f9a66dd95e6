"""One model on one data set, with the keywords that it is to be solved with."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._families.statistical import Fit, RowWeights, Scale, StatisticalModel
from .._inputs import Data
from .._paths.matrix import GraphPath, symmetrized
from .._paths.path import Path
from .._paths.precision import in_own_precision
from .._paths.reading import read_at
from .._simplex.status import Status
from .._solving.solve import solve
from .._solving.stops import Stops
from .._xla.host import is_traced

CHUNK, CHUNK_ENTRIES = 32, 2**22  # λs that are read at once


class Study(NamedTuple):
    model: StatisticalModel
    stops: Stops
    scale: Scale | None  # what the columns are divided by, if they are to be standardised
    is_limited: bool  # the user has said where the path ends
    weights: RowWeights | None = None  # those of a fold or a subsample, in place of the model's own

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
        if is_traced(data, keywords):
            raise TypeError("λ is chosen on the host, so the data cannot be traced.")
        bound = inspect.signature(function).bind(*data, **keywords)
        limits = "lambda_min", "max_nonzeros", "max_pivots"
        is_limited = any(bound.arguments.get(name) is not None for name in limits)
        bound.apply_defaults()
        arguments = bound.arguments
        arguments.pop("dtype", None)  # the rule has applied it already
        stops = Stops.checked(**{k: arguments.pop(k) for k in Stops._fields if k in arguments})
        model = kind.checked(**arguments)
        if any(rows is None for rows in model.sample_rows()):
            raise TypeError(f"{function.__name__} needs rows here: cov cannot be resampled.")
        scale = model.deviations() if standardize else None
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
        if self.is_limited or not self.model.is_always_solvable or self.model.dtype != np.float64:
            return self.path()
        path = solve(self.scaled(), self.stops._replace(max_nonzeros=max_nonzeros, depth=depth))
        goes_on = int(path.status) in (Status.COMPLETE, Status.MAX_NONZEROS)
        return path._cut() if goes_on and np.asarray(path.lambda_min) > 0 else path

    def share(self, weights: RowWeights) -> float:
        """What λ is multiplied by to mean the same on these rows as on all of them."""
        if not self.model.lambda_is_sum:
            return 1.0
        return float(weights[0].sum() / self.model.row_weights()[0].sum())

    def unscaled(self, fits: Iterable[Fit]) -> Iterator[Fit]:
        """The `fits`, in the units of the data as they were given."""
        return (fit if self.scale is None else self.model.unscaled(fit, self.scale) for fit in fits)

    def fit(self, path: Path, lam: float) -> Fit:
        return next(self.unscaled(fits(path, [lam])))


def fits(path: Path, lams: Float[np.ndarray, " lambdas"] | list[float]) -> Iterator[Fit]:
    """The fit at each λ. They are read a few at a time, to save memory and allow an early stop."""
    model = path._model
    entries = model.shape(model.sizes)[1] * model.lane_count(model.sizes)
    count = int(np.clip(CHUNK_ENTRIES // entries, 1, CHUNK))
    for start in range(0, len(lams), count):
        reading = in_own_precision(read_at)(path, np.asarray(lams[start : start + count]))
        coefs = model.coef(reading.solution)
        coefs = symmetrized(coefs) if isinstance(path, GraphPath) else coefs
        yield from map(Fit, np.asarray(coefs), reading.intercept.tolist())
