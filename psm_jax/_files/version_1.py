"""All that is known of release 0.1.0's files and pickles.

Both held that release's private objects. A file has the members `tree`, JSON text, and `array_0`,
`array_1`, …. In `tree` an array is {"array": member}, a tuple is a list, and an object is
{"type": tag, "fields": {...}}. The objects are the scaled problem, and since every scale is a power
of two, the user's problem can be had back from it.
"""

import json
import sys
import types
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._models.clime import CLIME
from .._models.compressed_sensing import CompressedSensing
from .._models.dantzig import Dantzig
from .._models.diffnet import DifferentialNetwork
from .._models.lpd import LPD
from .._models.matrix_dantzig import MatrixDantzig
from .._models.parametric_lp import Parametric
from .._models.quantile import LADLasso, Quantile
from .._models.svm import SVM
from .._notices import PathWarning
from .._paths.matrix import Edge
from .._paths.path import Path
from .._simplex.problem.certificate import Certificate
from .._simplex.problem.huge.bulk import span_of
from .._simplex.problem.huge.exact import Covariance, Exact
from .._solving.formulation import Intercept, Live
from .._solving.history import History
from .._solving.model import Model
from .._xla.arrays import Flag, Scalar
from .saving import Saved


class CentredDantzig(Dantzig):
    """The rows were kept only centred and weighted, with their means beside them."""

    x_mean: Float[Array, " d"] = field(kw_only=True)
    y_mean: Float[Array, ""] = field(kw_only=True)

    kind = "dantzig_centred"

    def centred(self, live: Live) -> tuple[Array, Array, Intercept]:
        return self.X, self.y, Intercept(self.y_mean, -self.x_mean)

    def exact(self, live: Live) -> Exact:
        return Dantzig(self.X, self.y).exact(live)


class PooledLPD(LPD):
    """X is a root of the pooled covariance, and y only names the two classes."""

    mean_difference: Float[Array, " d"] = field(kw_only=True)
    midpoint: Float[Array, " d"] = field(kw_only=True)

    kind = "lpd_pooled"

    def moments(self, live: Live) -> tuple[Array, Array, Array, Flag]:
        return self.X, self.mean_difference, self.midpoint, jnp.array(True)

    def exact(self, live: Live, ridge: Scalar | None) -> Exact:
        return Exact.of(span_of(pooled := Covariance.of(self.X, None, False)), pooled)


class _Old:
    """One of that release's objects."""

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)


class _OldPath(Path):
    def __new__(cls) -> "_OldPath":
        return object.__new__(cls)

    def __setstate__(self, fields: Any) -> None:
        """Become today's path, in place, since the pickle already refers to this object."""
        parts = _converted(_Old(**fields))
        path = parts[0].path_type.of(*parts)
        vars(self).update(vars(path))
        object.__setattr__(self, "__class__", type(path))


def decoded(members: dict[str, Any]) -> Saved:
    def node(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(node, item))
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return members[item["array"]]
        return _Old(**{name: node(value) for name, value in item["fields"].items()})

    return Saved(*_converted(node(json.loads(str(members["tree"])))))


def _mapped(function: Callable[[np.ndarray], Any], node: Any) -> Any:
    if isinstance(node, _Old):
        return _Old(**{name: _mapped(function, value) for name, value in vars(node).items()})
    return function(np.asarray(node)) if hasattr(node, "dtype") else node


def _converted(path: Any) -> tuple[Model, History, int]:
    """Today's model and history. Each lane is converted in float64, where no scale overflows."""
    batch, dtype = np.shape(path.status), np.dtype(path._dtype)
    labels = {"feature_names": getattr(path, "feature_names", None)}
    labels["classes"] = getattr(path, "_labels", None)
    if path.model == "lp":  # a lane of invalid data cannot tell
        n = path._solved.units.solution.shape[-1]
        path.equality = bool(np.isfinite(path._solved.problem.costs.base[..., 1, n:]).any())

    def cast(array: Any, dtype: Any) -> np.ndarray:
        return np.asarray(array, dtype if np.asarray(array).dtype.kind == "f" else None)

    lanes = []
    with np.errstate(all="ignore"):
        for index in np.ndindex(batch):
            lane = _mapped(lambda array, index=index: cast(array[index], float), path)  # type: ignore[misc]
            model = _MODELS[path.model](lane).replace(**labels)
            lanes.append((model, _history(lane, sum(model.shape(model.sizes)))))
        model, history = jax.tree.map(
            lambda *leaves: cast(np.stack(leaves), dtype).reshape(batch + np.shape(leaves[0])),
            *lanes,
        )
    return model, history, path._solved.capacity


def _history(path: Any, variables: int) -> History:
    record = path._solved.record
    cursor = path._solved.record.cursor
    is_columns = path.model == "clime"
    unit = np.where(np.isinf(cursor.lam), 1, 1 if is_columns else path._solved.units.lam)
    rows: Any = record.pivots[..., :-1, :]
    rows = np.where((np.arange(rows.shape[-2]) < cursor.count[..., None])[..., None], rows, 0)
    return History(
        record.start[..., :variables],  # an LP without rows was given one
        rows[..., 0] * unit[..., None],
        rows[..., 1:].astype(np.int32),
        cursor.count,
        cursor.status if is_columns else path.status,
        cursor.lam * unit,
        np.maximum(cursor.onset, 0) * unit,
        cursor.bottom * unit,
        np.full_like(cursor.lam, getattr(path, "lambda_limit", np.inf)),  # type: ignore[arg-type]
    )


class _Unscaled:
    """The parts of one scaled problem, and the factors that undo its scaling."""

    def __init__(self, path: Any) -> None:
        problem, units = path._solved.problem, path._solved.units
        self.operator, self.units, d = problem.operator, units, len(units.solution)
        self.per_column = units.objective / units.solution
        self.per_row = -units.objective / units.dual
        self.is_penalised = problem.dual_moves
        self.column_base, self.row_base = np.split(problem.costs.base, [d], axis=1)
        self.column_rate, self.row_rate = np.split(problem.costs.rate / units.lam, [d], axis=1)

    def matrix(self) -> np.ndarray:
        return self.operator.matrix * self.per_row[:, None] / self.units.solution

    def target(self) -> np.ndarray:
        return self.operator.offset * self.per_row

    def weights(self) -> np.ndarray:
        return (self.column_rate if self.is_penalised else self.column_base)[2] * self.per_column

    def gram(self) -> tuple[np.ndarray, np.ndarray]:
        scale = np.sqrt(self.units.solution / self.per_row)
        size = self.units.solution[0] / scale[0]
        return self.operator.features.T / scale, self.operator.response * size

    def table(self, origin: Any) -> tuple[Any, Any, Any]:
        d = len(origin.x)
        return self.matrix()[:, :d] + origin.x, self.target() + origin.y, self.weights()[:d]

    def sandwich(self) -> tuple[Any, Any, Any, Any]:
        """X and Z are known only up to a factor that passes from one to the other."""
        left, right = self.operator.left, self.operator.right
        rows = self.per_row.reshape(len(left), -1)
        columns = self.units.solution.reshape(-1, len(right))
        X = left * np.outer(rows[:, 0], 1 / columns[:, 0])
        Z = right * np.outer(columns[0, 0] / columns[0], rows[0] / rows[0, 0])
        return X, Z, self.target().reshape(rows.shape), self.weights().reshape(columns.shape)


def _dantzig(path: Any) -> Model:
    problem, origin = _Unscaled(path), path._origin
    data: Any = *problem.gram(), problem.weights()
    if not origin.has_intercept:
        return Dantzig(*data)
    return CentredDantzig(*data, fit_intercept=True, x_mean=origin.x, y_mean=origin.y)  # type: ignore[misc]


def _lpd(path: Any) -> Model:
    problem = _Unscaled(path)
    root: Any = problem.gram()[0]
    data: Any = root, np.resize(path._codes, len(root)), problem.weights()
    moments: Any = {"mean_difference": problem.target(), "midpoint": path._origin.x}
    return PooledLPD(*data, fit_intercept=True, **moments)  # type: ignore[misc]


def _compressed_sensing(path: Any) -> Model:
    problem = _Unscaled(path)
    counts = np.isfinite(problem.row_base[2])
    # The row that was the origin must be so again, and the heaviest row is taken for that.
    is_origin = ~problem.matrix()[:, : len(path._origin.x)].any(axis=1) & (problem.target() == 0)
    weights: Any = counts * (1.0 + is_origin)
    return CompressedSensing(*problem.table(path._origin), weights, path._origin.has_intercept)


def _penalised(path: Any) -> Model:
    problem, has_intercept = _Unscaled(path), path._origin.has_intercept
    (X, y, penalty) = problem.table(path._origin)
    (_, below, above) = problem.row_base * -problem.units.dual
    if path.model == "lad_lasso":
        return LADLasso(X, y, penalty, above, has_intercept)
    weights = above - below
    if path.model == "svm":
        return SVM(X, path._codes[(y > 0).astype(int)], penalty, weights, has_intercept)
    row = np.argmax(weights)
    return Quantile(X, y, penalty, weights, has_intercept, quantile=-below[row] / weights[row])


def _clime(path: Any) -> Model:
    columns = path._solved.columns
    cov = columns.covariance / np.outer(columns.scale, columns.scale)
    return CLIME(None, None, cov, columns.weights)


def _matrix_dantzig(path: Any) -> Model:
    X, Z, Y, weights = _Unscaled(path).sandwich()
    factor = 2.0 ** ((np.frexp(np.abs(Z).max())[1] - np.frexp(np.abs(X).max())[1]) // 2)
    return MatrixDantzig(X * factor, Z / factor, Y, weights)


def _diffnet(path: Any) -> Model:
    """The covariances are X and Z, up to the power of two that makes Y their difference."""
    X, Z, Y, weights = _Unscaled(path).sandwich()
    factors, places = 2.0 ** np.arange(-1000, 1001)[:, None], [abs(a).argmax() for a in (X, Z, Y)]
    errors = np.abs(X.flat[places] * factors - Z.flat[places] / factors - Y.flat[places])
    factor = factors[np.argmin(np.nan_to_num(errors.max(axis=1), nan=np.inf)), 0]
    return DifferentialNetwork(None, None, X * factor, None, None, Z / factor, weights)


def _lp(path: Any) -> Model:
    problem, m = _Unscaled(path), path._rows
    b, b_bar = (
        table[2, :m] * problem.per_row[:m] for table in (problem.row_base, problem.row_rate)
    )
    c, c_bar = (
        table[0] * problem.per_column for table in (problem.column_base, problem.column_rate)
    )
    A: Any = problem.matrix()[:m]
    return Parametric(A, b, c, b_bar, c_bar, path.equality)


_MODELS: dict[str, Callable[[Any], Model]] = {
    "dantzig": _dantzig,
    "lpd": _lpd,
    "compressed_sensing": _compressed_sensing,
    "quantile": _penalised,
    "lad_lasso": _penalised,
    "svm": _penalised,
    "clime": _clime,
    "matrix_dantzig": _matrix_dantzig,
    "diffnet": _diffnet,
    "lp": _lp,
}

# The modules that pickles name and that are gone, with what stands for their classes.
_MODULES: dict[str, dict[str, type]] = {
    "_path": {},
    "_path.linear": {"LinearPath": _OldPath, "ClassifierPath": _OldPath, "Origin": _Old},
    "_path.matrix": {"Edge": Edge}
    | dict.fromkeys(("MatrixPath", "GraphPath", "PrecisionPath"), _OldPath),
    "_path.lp": {"LPPath": _OldPath},
    "_path.solved": {"Solved": _Old},
    "_path.certificate": {"Certificate": Certificate},
    "_path.messages": {"PathWarning": PathWarning},
    "_models.columns": dict.fromkeys(("Columns", "SolvedColumns"), _Old),
    "_simplex.costs": dict.fromkeys(("Costs", "Floors", "Problem"), _Old),
    "_simplex.operators": dict.fromkeys(("Dense", "Gram", "Kronecker"), _Old),
    "_simplex.record": dict.fromkeys(("Cursor", "Record"), _Old),
    "_simplex.scaling": {"Units": _Old},
}
for _name, _classes in _MODULES.items():
    _module = sys.modules[f"psm_jax.{_name}"] = types.ModuleType(f"psm_jax.{_name}")
    vars(_module).update(_classes, __path__=[])
