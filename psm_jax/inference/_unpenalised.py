"""The plain quantile fit from which intervals and cutoffs both start."""

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._models.quantile import Quantile
from .._paths.linear import LinearPath
from .._simplex.status import Status
from .._solving.solve import solve
from .._solving.stops import Stops
from ._noise import Rows


def unpenalised_fit(
    X: Float[np.ndarray, "n d"], y: Rows, tau: float, counts: Rows | None
) -> LinearPath:
    """A path that holds only λ = 0. It raises an error if the fit is not found."""
    # The cast comes first, since these columns are ours and a warning could not name them.
    rows, targets = (a.astype(_inputs.working_dtype()) for a in (X, y))
    model = Quantile.checked(rows, targets, tau, lambda_max=0, sample_weight=counts)
    path = solve(model, Stops.checked(0))
    if int(path.status) != Status.COMPLETE:
        raise ValueError(f"The fit at τ = {tau:g} was not found: {path!r}")
    return path
