"""The path of a parametric linear program."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from .._docstrings import documented
from .._inputs import Numbers
from .._solving.history import History
from .._solving.model import Model
from . import views
from .path import Path
from .precision import for_users
from .reading import read_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LPPath(Path):
    """The path of a `ParametricLP`.

    Attributes:
        lambda_limit: The largest λ that can be read. If it is finite, it is `lambda_max`.
            If not, `lambda_max` is the first knot, and the first segment goes on for ever.

    Examples:
        >>> import psm_jax
        >>> lp = psm_jax.ParametricLP(A=[[1]], b=[1], c=[1], b_bar=[1])  # max x, with x ≤ 1 + λ
        >>> path = psm_jax.lp_path(lp)
        >>> path.solution(2.0).tolist(), float(path.lambda_limit)
        ([3.0], inf)
    """

    lambda_limit: Float[Array, "*batch"]

    @staticmethod
    def _extent(model: Model, history: History) -> dict[str, Array]:
        return Path._extent(model, history) | {"lambda_limit": history.limit}

    @for_users
    @documented
    def solution(self, lam: Numbers) -> Float[Array, "... n"]:
        """An optimal x at λ.

        Args:

        Returns:
            The n variables for each λ.
        """
        return read_at(self, lam).solution

    def _drawn(self, ax: "Axes | None", labels: int, lam: float | None) -> "Axes":
        return views.curves(self, self.knots, ax, labels, lam, is_program=True)
