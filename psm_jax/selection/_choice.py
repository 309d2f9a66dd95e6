"""The result of a rule."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from .. import _display
from .._docstrings import documented
from .._notices import warn
from .._paths.matrix import Edge, GraphPath, edges_of
from .._paths.path import Path
from .._solving.replicates import Mappable
from .._xla.host import Lane, Shape, is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Curve = Float[np.ndarray, " lambdas"]


class Choice(Mappable):
    """A chosen λ, the scores that led to it, and the model there.

    Under `jax.vmap` every array has the axes of the batch first, and the curves are padded with
    NaN. A lane that cannot be fitted is NaN. `choices[i]` is what a single call gives.

    Attributes:
        lam: The choice.
        coef: The coefficients at `lam`, in the units of the data as given.
        intercept: The intercept there, or 0.
        path: The path on all rows; on the scaled columns if they were standardised. In an
            estimator that was loaded from a pickle it is None.
        is_at_end: Whether `lam` is at an end of what was scored, so that a wider range might give
            another. A single call also warns of that.
        rule: "min", "1se", "bic", "ebic" or "stars".
        lambdas: The values that were scored, decreasing.
        scores: One for each. Lower is better. A model that has no score gets inf, never NaN.
        score_name: What the scores measure.
        fold_scores: For cross-validation, the scores of each fold.
        standard_errors: For cross-validation, those of `scores`.
        lambda_best: For cross-validation, the λ of the least score.
        lambda_1se: For cross-validation, the largest λ within one standard error of it.
        sigma: For the BIC of a least-squares model, the noise level.
        gamma: For the BIC, γ.
        threshold: For StARS, the instability allowed.
        frequencies: For StARS, the share of the subsamples that have each edge at `lam`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 1] + rng.standard_normal(60)
        >>> choice = psm_jax.selection.bic(psm_jax.dantzig_path(X, y), X, y)
        >>> choice.rule, bool(choice.lam == choice.lambdas[choice.scores.argmin()])
        ('bic', True)
    """

    _: dataclasses.KW_ONLY
    lam: float
    coef: Float[np.ndarray, "..."]
    intercept: float
    path: Path
    rule: str = eqx.field(static=True)
    lambdas: Curve
    scores: Curve
    score_name: str = eqx.field(static=True)
    fold_scores: Float[np.ndarray, "folds lambdas"] | None = None
    standard_errors: Curve | None = None
    lambda_best: float | None = None
    lambda_1se: float | None = None
    sigma: float | None = None
    threshold: float | None = eqx.field(static=True, default=None)
    gamma: float | None = None
    is_at_end: bool | None = None
    frequencies: Float[np.ndarray, "d d"] | None = None
    # Those of the columns, if it has no path.
    _names: tuple[str | int, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def _without_path(cls, **fields: Any) -> Self:
        return cls(**{"path": None} | fields)  # type: ignore[arg-type]

    def _on(self, path: Path) -> Self:
        """What a rule has found for its replicates, as the choice on their path."""
        choice = dataclasses.replace(self, path=path)
        return choice if is_traced(choice) else choice._as_one()

    @property
    def _batch_shape(self) -> Shape:
        return np.shape(self.lam)

    def _as_one(self) -> Self:
        count, changes = np.count_nonzero(~np.isnan(self.lambdas)), dict[str, Any]()
        for name in ("lam", "intercept", "lambda_best", "lambda_1se", "sigma", "gamma"):
            changes[name] = None if (value := getattr(self, name)) is None else float(value)
        for name in ("lambdas", "scores", "fold_scores", "standard_errors"):
            changes[name] = None if (value := getattr(self, name)) is None else value[..., :count]
        changes |= {} if self.is_at_end is None else {"is_at_end": bool(self.is_at_end)}
        changes |= {} if self.gamma is None else names_of_bic(bool(self.gamma))
        return dataclasses.replace(self, **changes)

    def _rounded(self) -> Self:
        return dataclasses.replace(self, path=self.path._rounded())

    def edges(self) -> list[Edge]:
        """The chosen graph, in the units of the data as given.

        Returns:
            Named tuples of `source`, `target` and a signed `weight`, with the largest first.
        """
        self._require_one()
        if np.ndim(self.coef) != 2 or not isinstance(self.path, GraphPath | None):
            raise TypeError("Only the choice of a graph has edges. See its coef.")
        names = self._names if self.path is None else self.path.feature_names
        return edges_of(np.asarray(self.coef), names)

    @documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the scores against λ, with the choice marked. It needs matplotlib.

        Args:

        Returns:
            The `Axes`.
        """
        from .._display import drawing

        self._require_one()
        curve, choice = (self.lambdas, self.scores, self.standard_errors), (self.lam, self.rule)
        return drawing.scores(
            ax, *curve, name=self.score_name, threshold=self.threshold, choice=choice
        )

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each λ that was scored.

        Returns:
            The columns `lambda`, `score`, for cross-validation `standard_error`, and `chosen`.
        """
        return _display.frame(self._columns())

    def _columns(self) -> _display.Columns:
        self._require_one()
        errors = {} if self.standard_errors is None else {"standard_error": self.standard_errors}
        is_chosen = np.arange(len(self.lambdas)) == np.argmin(np.abs(self.lambdas - self.lam))
        return {"lambda": self.lambdas, "score": self.scores, **errors, "chosen": is_chosen}

    def _repr_html_(self) -> str:
        if self._summary() or not len(self.lambdas):
            return _display.html_table(repr(self), {})
        columns, count = self._columns(), len(self.lambdas)
        chosen = int(np.argmax(columns["chosen"]))
        first = min(chosen - _display.SHOWN_ROWS // 2, count - _display.SHOWN_ROWS)
        shown = {**columns, "chosen": np.where(columns["chosen"], "←", "")}
        caption = f"{self!r}. Score: {self.score_name}."
        return _display.html_table(caption, shown, range(max(first, 0), count))

    def __repr__(self) -> str:
        if summary := self._summary():
            return summary
        model = "" if self.path is None else f"{self.path.model}, "
        return (
            f"Choice({model}λ = {self.lam:.6g} by {self.rule}, "
            f"{np.count_nonzero(self.coef)} nonzeros, {len(self.lambdas)} values scored)"
        )


def gathered(
    lanes: dict[Lane, dict[str, Any]],
    shape: Shape,
    axes: Mapping[str, Shape],
    dtype: DTypeLike = float,
) -> dict[str, Any]:
    """The fields that have these `axes`, and `is_at_end`. What no lane has filled is NaN."""
    fields = {name: np.full(shape + own, np.nan, dtype) for name, own in axes.items()}
    fields["is_at_end"] = np.zeros(shape, bool)
    for lane, found in lanes.items():
        for name, whole in fields.items():
            corner: tuple = (*lane, *map(slice, np.shape(found[name])))
            whole[corner] = found[name]
    return fields


def least(scores: Curve) -> int:
    """The place of the least score. Of scores that differ only by rounding, the largest λ's."""
    if not np.isfinite(scores).any():
        raise ValueError(
            "No λ has a finite score. For CLIME, that means that no estimate in the range is "
            "positive definite: lower lambda_min, or choose by StARS."
        )
    return int(np.argmax(scores <= scores.min() + 1e-12 * abs(scores.min())))


def has_turned(scores: Curve) -> bool:
    """Whether the least score comes before the last tenth of the curve."""
    return bool(np.isfinite(scores).any()) and least(scores) < 0.9 * (len(scores) - 1)


def names_of_bic(is_extended: bool) -> dict[str, Any]:
    rule, name = ("ebic", "extended BIC") if is_extended else ("bic", "BIC")
    return {"rule": rule, "score_name": name}


def is_at_end(lambdas: Curve, scores: Curve, place: int, is_exhausted: bool = False) -> bool:
    """It warns if so. No smaller λ can do better if the path `is_exhausted`."""
    has_more = lambdas[place] > 0 and not is_exhausted
    if len(lambdas) == 1:
        return False
    if place == 0:
        where = "upper end of the range: the sparsest model tried scored best"
    elif place == len(lambdas) - 1 and has_more:
        where = "lower end of the range. A smaller λ may be better"
    elif place == np.flatnonzero(np.isfinite(scores))[-1] and has_more:
        where = "lower end of the range that has a score, such as a likelihood"
    else:
        return False
    warn(f"The chosen λ = {lambdas[place]:.6g} is at the {where}.")
    return True
