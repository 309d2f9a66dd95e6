"""What to tell someone whose path stopped short."""

import numpy as np

from .._inputs import likely_cause
from .._simplex.status import Status
from .._warnings import warn
from .._xla.precision import use_float64
from .history import Extent
from .model import Model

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


def advice(status: Status, dtype: np.dtype) -> str:
    if status in (Status.INFEASIBLE, Status.UNBOUNDED) and dtype == np.float32:
        doubt = "float32 cannot tell a nearly singular matrix from a singular one."
        return f"{_ADVICE[status]} But {doubt} {use_float64()}"
    if status != Status.PRECISION_LIMIT:
        return _ADVICE[status]
    if dtype == np.float32:
        return f"float32 has too few digits to go further. {use_float64()}"
    return (
        "Even float64 has too few digits to go further: rescale, or drop nearly collinear columns."
    )


def advice_for(model: Model, status: Status) -> str:
    """The `advice`, with what can be told from the data of one concrete model."""
    more = model.advice_if_infeasible() if status == Status.INFEASIBLE else ""
    if status == Status.PRECISION_LIMIT:
        more = likely_cause(model.arrays(), model.feature_names)
    return f"{advice(status, model.dtype)} {more}".strip()


def report_ending(model: Model, extent: Extent, is_sparse_on_purpose: bool) -> None:
    """After a plain call, raise or warn if the path is not what was asked for."""
    status, end = Status(int(extent.status)), np.asarray(extent.lambda_min)
    if status == Status.INVALID_INPUT:
        raise ValueError(model.advice_if_invalid())
    if status == Status.INFEASIBLE and model.is_always_solvable:
        raise ValueError(f"The problem is infeasible. {model.advice_if_infeasible()}")
    was_asked_for = status == Status.MAX_NONZEROS and is_sparse_on_purpose
    if np.isinf(end):
        reason = advice_for(model, status)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            reason = f"The problem is {status.name.lower()}."
        warn(f"The {model.name} path is empty ({status.name}). {reason}")
    elif status != Status.COMPLETE and not was_asked_for:
        where = f"at {model.parameter} = {end:.6g} ({status.name})"
        warn(f"The {model.name} path ends early, {where}. {advice_for(model, status)}")
