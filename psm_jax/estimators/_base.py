"""From `alpha` to a fitted model, the same way for every estimator."""

import copy
import dataclasses
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.validation import validate_data

from .. import _inputs
from .._inputs import Data, Seed, WeightType
from .._models.statistical import Fit, Ridged, StatisticalModel
from .._paths.path import Path
from .._simplex.status import Status
from .._solving.history import History
from .._solving.model import Model
from .._solving.optima import Changes, fits_at, goes_straight
from .._solving.stops import Stops
from .._xla.process import where_it_runs
from ..selection._choice import Choice
from ..selection._criteria import bic_of_study
from ..selection._cross_validation import least_held_out_loss
from ..selection._folds import Splits, Splitter, fold_weights, joint_fold_weights
from ..selection._scoring import Scoring
from ..selection._stars import last_stable
from ..selection._study import Study

# A path that holds the data, the changes that make the wanted model of its own, and the λ at which
# the wanted path ends. It is a plain tuple, so that a pickle names nothing private.
Unsolved = tuple[Path, Changes, float]

EBIC_GAMMA = 0.5


class FitAt(NamedTuple):
    fit: Fit
    lam: float  # above the one asked for, if the path has ended there with a warning
    path: Path | Unsolved


def fitted_at(study: Study, lam: float, changes: Changes) -> list[FitAt]:
    """The fit at λ, or one for each entry of the `changes`, which have a leading axis."""
    study, model = study._replace(stops=Stops.checked(lam)), study.scaled()
    changes = {name: np.array(values, model.dtype) for name, values in changes.items()}
    count = len(next(iter(changes.values()), [None]))
    each = [{name: values[i, ...] for name, values in changes.items()} for i in range(count)]
    if not (changes or goes_straight(model)):
        return [_by_path(study, lam)]
    coefs, intercepts, is_found = fits_at(model, np.full(count, lam), changes)
    fits, data = map(study.unscaled, map(Fit, coefs, intercepts.tolist())), _unstarted(model)
    return [
        FitAt(fit, lam, (data, own, lam))
        if found
        else _by_path(study._replace(model=study.model.replace(**own)), lam)
        for fit, own, found in zip(fits, each, is_found, strict=True)
    ]


def _by_path(study: Study, lam: float) -> FitAt:
    path = study.path()
    lam = lam if int(path.status) == Status.COMPLETE else float(path.lambda_min)
    return FitAt(study.fit(path, lam), lam, kept(path))


def _unstarted(model: Model) -> Path:
    """A path that has yet to make its first pivot. It holds a copy of the data."""
    lanes = (model.lane_count(model.sizes),) * bool(model.lanes)
    history = History.blank(lanes, sum(model.shape(model.sizes)), 1, model.dtype)
    history = history._replace(end=history.end + np.inf)
    return kept(cast(Path, model.path_type.of(jax.tree.map(np.array, model), history, 1)))


def kept(path: Path) -> Path:
    """The path with NumPy leaves, which keep their float64 whatever JAX's settings."""
    return jax.device_get(path)


def solved(path: Path | Unsolved) -> Path:
    if isinstance(path, Path):
        return path
    data, changes, lam = path
    from_the_top = {} if data._model.given_top is None else {"lambda_max": None}
    with _inputs.precision(data._dtype), where_it_runs(data._dtype):
        return kept(_unstarted(data._model.replace(**changes, **from_the_top)).extended(lam))


class Fitted(NamedTuple):
    coef: np.ndarray
    intercept: float
    alpha: float
    path: Path | Unsolved
    choice: Choice | None
    ridge: float


class Folds(NamedTuple):
    cv: Splitter
    metadata: dict[str, Any]
    joint: tuple[np.ndarray, np.ndarray] | None = None  # X and each row's sample, to split as one

    def weights(self, model: StatisticalModel, rng: np.random.Generator) -> Splits:
        if self.joint is None:
            return fold_weights(model, self.cv, self.metadata, rng)
        return joint_fold_weights(model, self.cv, self.metadata, *self.joint)


class PathEstimator(BaseEstimator):
    _rules: ClassVar[tuple[str, ...]] = ("cv", "cv_1se", "bic", "ebic")

    alpha: float | str
    standardize: bool
    cv: Splitter
    random_state: Seed
    # Defaults for what was pickled before these were parameters.
    positive: Data = False
    constraints: Data = None
    bounds: Data = None
    penalty_matrix: Data = None
    penalty_weights: Data = None
    scoring: Scoring = None
    ridge: float | str | None = None
    weight_type: WeightType | None = None
    alpha_: Any
    choice_: Any

    def get_metadata_routing(self) -> Any:
        """As in `LassoCV`: `fit` takes what the splitter asks for."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else KFold()
        return router.add(
            splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )

    def _folds(self, params: dict[str, Any], sample_weight: Data = None) -> Folds:
        """The folds, with the metadata that `fit` was given for the splitter."""
        if sklearn.get_config()["enable_metadata_routing"]:
            if sample_weight is not None and get_routing_for_object(self.cv).consumes(
                "split", ["sample_weight"]
            ):
                params = params | {"sample_weight": sample_weight}
            params = dict(process_routing(self, "fit", **params).splitter.split)
        elif unknown := params.keys() - {"groups"}:
            raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}.")
        params = {name: value for name, value in params.items() if value is not None}
        if params and self.alpha == "stars":
            raise TypeError('StARS draws single rows, so it takes no groups. Use alpha="cv".')
        # Each class of a classifier needs the pairs again.
        return Folds(list(self.cv) if isinstance(self.cv, Iterator) else self.cv, params)

    def _solve(
        self,
        function: Callable[..., Path],
        *data: np.ndarray,
        columns: _inputs.Names,
        folds: Folds,
        changes: Changes | None = None,
        offset: Callable[..., np.ndarray] | None = None,
        **keywords: object,
    ) -> list[Fitted]:
        """One fit, or one for each entry of the `changes`, such as responses or quantiles.

        The function gets the `keywords`, and any other parameter that it shares with the estimator.
        The `columns` are the names that X had, against which the other arguments are checked.
        The `offset` of the model of some rows is added to the intercepts that are fitted on them.
        """
        names = getattr(self, "feature_names_in_", None)
        named = _inputs.Named(data[0], columns), *data[1:]
        with _inputs.precision("float64" if _inputs.device_has_float64() else "float32"):
            own = inspect.signature(function).parameters.keys() & self.get_params(deep=False).keys()
            keywords = {name: getattr(self, name) for name in own} | keywords
            study = self._study(function, named, keywords)
            model = study.model.replace(
                feature_names=None if names is None else tuple(map(str, names))
            )
            study = study._replace(model=model, offset=offset)
            per_sample = float(model.row_weights()[0].sum()) if model.lambda_is_sum else 1.0
            if isinstance(self.alpha, numbers.Real):
                lam = float(_inputs.scalar("alpha", self.alpha)) * per_sample
                fits = fitted_at(study, lam, changes or {})
                found: list[tuple[FitAt, Choice | None]] = [(fit, None) for fit in fits]
            else:
                found = [*self._by_rule(study, folds, changes or {})]
            scaled = study.scaled() if isinstance(model, Ridged) else None
            ridge = scaled.host_rho() if isinstance(scaled, Ridged) else 0.0
        return [
            Fitted(np.array(fit.coef), fit.intercept, lam / per_sample, path, choice, ridge)
            for (fit, lam, path), choice in found
        ]

    def _by_rule(
        self, study: Study, folds: Folds, changes: Changes
    ) -> Iterator[tuple[FitAt, Choice]]:
        """The fit and the rule's choice, for each entry of the `changes`."""
        for values in zip(*changes.values(), strict=True) if changes else [()]:
            arrays = (np.asarray(value, study.model.dtype) for value in values)
            own = study._replace(
                model=study.model.replace(**dict(zip(changes, arrays, strict=True)))
            )
            choice = self._choose(own, folds)
            fit, path = own.fit(choice.path, choice.lam), kept(choice.path)
            yield (
                FitAt(fit, choice.lam, path),
                dataclasses.replace(
                    choice, path=path, coef=np.array(fit.coef), intercept=fit.intercept
                ),
            )

    def _study(
        self,
        function: Callable[..., Path],
        data: tuple[Data, ...],
        keywords: dict[str, object],
    ) -> Study:
        """The study of these data. With no `ridge` given, it gets one if S is singular."""
        if keywords.get("ridge", 0) is not None:
            return Study.of(function, data, keywords, self.standardize)
        ridged = Study.of(function, data, keywords | {"ridge": "auto"}, self.standardize)
        if isinstance(ridged.model, Ridged) and ridged.model.is_singular():
            return ridged
        return ridged._replace(model=ridged.model.replace(ridge_is_auto=False))

    def _choose(self, study: Study, folds: Folds) -> Choice:
        if self.alpha not in self._rules:
            raise ValueError(
                f"alpha must be a non-negative number or one of {self._rules}, not {self.alpha!r}."
            )
        rng = _inputs.generator(self.random_state)
        if self.alpha == "stars":
            return last_stable(study, rng)
        if self.alpha in ("cv", "cv_1se"):
            splits = folds.weights(study.model, rng)
            rule = "min" if self.alpha == "cv" else "1se"
            return least_held_out_loss(study, lambda *_: splits, rule, scoring=self.scoring)
        gamma = EBIC_GAMMA if self.alpha == "ebic" else None
        return bic_of_study(study, gamma, _inputs.weight_type(self.weight_type))

    def _keep(self, fits: list[Fitted], is_one: bool = True) -> None:
        """Set the attributes that all estimators have, with an entry for each of several fits."""
        self.alpha_ = fits[0].alpha if is_one else np.array([fit.alpha for fit in fits])
        self.choice_ = fits[0].choice if is_one else [fit.choice for fit in fits]
        paths = [fit.path for fit in fits]
        for name in ("path_", "_unsolved"):
            self.__dict__.pop(name, None)
        is_solved = all(isinstance(path, Path) for path in paths)
        setattr(self, "path_" if is_solved else "_unsolved", paths[0] if is_one else paths)

    @functools.cached_property
    def path_(self) -> Any:
        """If `fit` did without the path down to `alpha`, it is solved on first use."""
        if "_unsolved" not in vars(self) and "alpha_" in vars(self):
            raise AttributeError(
                f"This {type(self).__name__} was loaded from a pickle, which leaves out path_ "
                "since a path holds the training rows. Save the path itself, with path_.save(file)."
            )
        if "_unsolved" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} has no path_ until it is fitted.")
        paths = vars(self)["_unsolved"]
        return list(map(solved, paths)) if isinstance(paths, list) else solved(paths)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is passed around, so it must not hold the training rows, as a path does."""

        def bare(choice: Any) -> Any:
            if choice is None or choice.path is None:
                return choice
            return dataclasses.replace(choice, path=None, _names=choice.path.feature_names)

        state = {k: v for k, v in super().__getstate__().items() if k not in ("path_", "_unsolved")}
        if (choices := state.get("choice_")) is not None:
            state["choice_"] = [*map(bare, choices)] if isinstance(choices, list) else bare(choices)
        return state

    def __copy__(self) -> Self:
        result = object.__new__(type(self))
        result.__dict__.update(vars(self))
        return result

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        memo[id(self)] = result = object.__new__(type(self))
        result.__dict__.update(copy.deepcopy(vars(self), memo))
        return result

    def __dir__(self) -> list[str]:
        """scikit-learn and its display read every name here, so none may start a solve."""
        names = (name for name in object.__dir__(self) if name != "path_" or name in vars(self))
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [name for name in names if hasattr(self, name)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def validated(estimator: BaseEstimator, X: Data, *y: Data, **options: Any) -> Any:
    """`validate_data`, which alone would take dates, text and masked entries for numbers."""
    numeric = {"X": X} | ({"y": y[0]} if options.get("y_numeric") else {})
    with _inputs.x64(True):
        for name, value in numeric.items():
            if not scipy.sparse.issparse(value):  # `predict` leaves that sparse
                _inputs.refuse_oversize(name, value)
            # scikit-learn's own tests expect its wording for these, and it refuses all we do.
            is_plain = type(value) is np.ndarray and value.dtype.kind in "biufc"
            if value is None or is_plain or scipy.sparse.issparse(value):
                continue
            try:
                _inputs.array(name, value)
            except ValueError:
                if type(value) is np.ndarray and value.dtype == object:
                    validate_data(estimator, X, *y, **options, **CHECKS)
                raise
        for labels in y:
            _inputs.on_host("y", labels)
    return validate_data(estimator, X, *y, **options, **CHECKS)


def dense(X: Data) -> np.ndarray:
    return _inputs.on_host("X", X)


CHECKS: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
