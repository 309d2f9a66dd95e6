"""What to tell someone whose path stopped short."""

import os
import sys
import warnings
from types import FrameType

import numpy as np

from .._simplex.status import Status
from .._xla.precision import ON_THE_CPU, device_has_float64
from .history import Extent
from .model import Model


class PathWarning(UserWarning):
    """A result stops short of what was asked, or rests on an assumption that looks doubtful.

    Examples:
        >>> import psm_jax
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=psm_jax.PathWarning):
        ...     path = psm_jax.dantzig_path([[1, 0], [0, 1]], [3, 1], max_pivots=1)
        >>> float(path.lambda_min)
        1.0
    """


_ADVICE = {
    Status.COMPLETE: "Solve again with a lower lambda_min.",
    Status.MAX_NONZEROS: "More coefficients would be active: raise max_nonzeros to go further.",
    Status.MAX_PIVOTS: "The breakpoint buffers are full: raise max_pivots to go further.",
    Status.INFEASIBLE: "The problem is infeasible for any smaller λ: use a larger lambda_min.",
    Status.UNBOUNDED: "The problem is unbounded for any smaller λ: use a larger lambda_min.",
    Status.TIME_LIMIT: "The time limit ran out: path.extended() goes further.",
    Status.INTERRUPTED: "It was interrupted: path.extended() goes further.",
    Status.INVALID_INPUT: "An argument was not finite, was out of range, or overflowed.",
}


def _use_float64() -> str:
    if not device_has_float64():
        return f'This device has no float64, so pass dtype="float64" {ON_THE_CPU}.'
    return (
        'Pass dtype="float64"; or under jit or vmap, first call '
        'jax.config.update("jax_enable_x64", True).'
    )


def advice(status: Status, dtype: np.dtype) -> str:
    if status in (Status.INFEASIBLE, Status.UNBOUNDED) and dtype == np.float32:
        doubt = "float32 cannot tell a nearly singular matrix from a singular one."
        return f"{_ADVICE[status]} But {doubt} {_use_float64()}"
    if status != Status.PRECISION_LIMIT:
        return _ADVICE[status]
    if dtype == np.float32:
        return f"float32 has too few digits to go further. {_use_float64()}"
    return (
        "Even float64 has too few digits to go further: rescale, or drop nearly collinear columns."
    )


def report_ending(model: Model, extent: Extent, is_sparse_on_purpose: bool) -> None:
    """After a plain call, raise or warn if the path is not what was asked for."""
    status, end = Status(int(extent.status)), np.asarray(extent.lambda_min)
    if status == Status.INVALID_INPUT:
        raise ValueError(model.advice_if_invalid())
    was_asked_for = status == Status.MAX_NONZEROS and is_sparse_on_purpose
    if np.isinf(end):
        reason = advice(status, end.dtype)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            reason = f"The problem is {status.name.lower()}."
        warn(f"The {model.name} path is empty ({status.name}). {reason}")
    elif status != Status.COMPLETE and not was_asked_for:
        where = f"at {model.parameter} = {end:.6g} ({status.name})"
        more = model.advice_if_infeasible() if status == Status.INFEASIBLE else ""
        warn(
            f"The {model.name} path ends early, {where}. {advice(status, end.dtype)} {more}".strip()
        )


def warn(message: str) -> None:
    """Give a `PathWarning` that is attributed to the first caller outside the package."""
    package, level = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PathWarning, stacklevel=level)
