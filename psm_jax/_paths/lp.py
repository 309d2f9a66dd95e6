"""The path of a parametric linear program."""

from typing import Any

from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._solving.history import History
from .._solving.model import Model
from .._xla.host import numpy_for
from .path import Path
from .precision import for_users
from .reading import read_at


class LPPath(Path):
    """The path of a `ParametricLP`.

    Attributes:
        lambda_limit: The largest λ that can be read. If it is finite, it is `lambda_max`.
            If not, `lambda_max` is the first knot, and the first segment goes on for ever.
    """

    lambda_limit: Float[Array, "*batch"]

    @staticmethod
    def _extent(model: Model, history: History) -> dict[str, Any]:
        extent, limit, xp = Path._extent(model, history), history.limit, numpy_for(history)
        top = xp.where(xp.isinf(limit), extent["lambda_max"], limit)
        return extent | {"lambda_max": top, "lambda_limit": limit}

    @for_users
    def solution(self, lam: ArrayLike) -> Float[Array, "... n"]:
        """An optimal x."""
        return read_at(self, lam).solution
