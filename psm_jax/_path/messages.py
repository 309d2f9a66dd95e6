"""What to tell someone whose path stopped short."""

import os
import sys
import warnings
from types import FrameType

import numpy as np

from .._simplex.status import Status


class PathWarning(UserWarning):
    """A result stops short of what was asked, or rests on the end of a range."""


_ADVICE = {
    Status.COMPLETE: "Solve again with a lower lambda_min.",
    Status.MAX_NONZEROS: "More coefficients would be active: raise max_nonzeros to go further.",
    Status.MAX_PIVOTS: "The breakpoint buffers are full: raise max_pivots to go further.",
    Status.INFEASIBLE: "The problem is infeasible for any smaller λ: use a larger lambda_min.",
    Status.UNBOUNDED: "The problem is unbounded for any smaller λ: use a larger lambda_min.",
    Status.INVALID_INPUT: "An argument was not finite, was out of range, or overflowed.",
}
_USE_FLOAT64 = (
    'For float64, turn on x64 with jax.config.update("jax_enable_x64", True) before the call.'
)


def advice(status: Status, dtype: np.dtype) -> str:
    if status in (Status.INFEASIBLE, Status.UNBOUNDED) and dtype == np.float32:
        doubt = "float32 cannot tell a nearly singular matrix from a singular one."
        return f"{_ADVICE[status]} But {doubt} {_USE_FLOAT64}"
    if status != Status.PRECISION_LIMIT:
        return _ADVICE[status]
    if dtype == np.float32:
        return f"float32 has too few digits to go further. {_USE_FLOAT64}"
    return (
        "Even float64 has too few digits to go further: rescale, or drop nearly collinear columns."
    )


def warn(message: str) -> None:
    """Attributed to the first caller outside the package."""
    package, level = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PathWarning, stacklevel=level)
