"""What counts as a tie, a zero or an error, in each dtype."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

MAX_RELAXATIONS = 5


class Tolerances(NamedTuple):
    """The tolerances of one dtype. All are relative, so none depends on the data's units."""

    eps: float
    slack: float  # the feasibility tolerance: a slack this small is a tie
    pivot: float  # the pivot tolerance: a tableau entry this small is a zero
    residual_margin: float  # a pivot must exceed its direction's residual by this factor
    small_pivot: float  # a pivot within this factor of a zero waits for a rebuild
    ray: float  # the largest zero with which a ray still counts as a proof
    doubtful_curvature: tuple[float, float]  # zᵀMz / zᵀz of a ray that may only be nearly one
    relaxation: float  # each relaxation multiplies `slack` and `pivot` by this
    violation: float  # the largest violation that a rebuild accepts
    objective: float  # the largest estimated error of the objective that it accepts
    same_knot: float  # knots that are this close are recorded as one
    knot_error: float  # a knot that may be off by this many ties waits for a rebuild
    drop: float  # a knot this far below the last rebuild is lost in older rounding
    least_knot: float  # below this λ, a knot may come from rounding the data to the dtype
    near_end: float  # a path whose digits run out this close to its end has got there
    compensation: float  # the share of its error that a compensated solve keeps
    heavy_row: float  # the share of the usual tolerances that a row with huge entries gets
    harmless_span: float  # huge entries that magnify errors no more than this need no more digits
    extra_solves: int  # in each direction of a pivot on an ill-conditioned operator
    update_limit: int  # pivots between rebuilds; with the step that pauses, whole blocks of steps
    perturbation: float  # the change in the target that breaks ties for long steps


def tolerances(dtype: DTypeLike) -> Tolerances:
    eps = float(np.finfo(dtype).eps)  # type: ignore[arg-type]
    if eps < 1e-10:
        return Tolerances(
            eps=eps,
            slack=32 * eps,
            pivot=1024 * eps,
            residual_margin=64,
            small_pivot=1024,
            ray=1e-8,
            doubtful_curvature=(0, 0),
            relaxation=4,
            violation=2e-11,
            objective=1e-6,
            same_knot=8 * eps,
            knot_error=32,
            drop=1e-5,
            least_knot=0,
            near_end=512 * eps,
            compensation=2**-12,
            heavy_row=2**-7,
            harmless_span=2**26,
            extra_solves=1,
            update_limit=63,
            perturbation=1e-7,
        )
    return Tolerances(
        eps=eps,
        slack=2 * eps,
        pivot=8 * eps,
        residual_margin=4,
        small_pivot=16,
        ray=6e-6,
        doubtful_curvature=(1e-10, 1e-4),
        relaxation=2,
        violation=2e-5,
        objective=2e-4,
        same_knot=2 * eps,
        knot_error=16,
        drop=1e-2,
        least_knot=2e-5,
        near_end=0,  # real knots can lie closer
        compensation=1,  # the rounding of float32 covariances outweighs that of the solve
        heavy_row=1,  # they are only a few roundings as it is
        harmless_span=2**6,
        extra_solves=0,  # the data's own rounding ends a path before one would help
        update_limit=31,
        perturbation=1e-3,
    )
