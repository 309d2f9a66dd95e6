"""What counts as a tie, a zero or an error, in each dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

MAX_CAUTION = 5


class Tolerances(NamedTuple):
    """All are relative, so none depends on the units of the data."""

    eps: float
    slack: float  # a slack this small is a tie
    pivot: float  # a tableau entry this small is a zero
    noise_margin: float  # a pivot must exceed the measured noise by this factor
    doubt: float  # a pivot within this factor of a zero waits for a refresh
    ray: float  # the largest zero with which a ray still counts as a proof
    growth: float  # each level of caution multiplies `slack` and `pivot` by this
    violation: float  # the largest violation that a refresh accepts
    objective: float  # the largest estimated error of the objective that it accepts
    blur: float  # a knot that may be off by this many ties waits for a refresh
    drop: float  # a knot this far below the last refresh is lost in older rounding
    haze: float  # below this λ, a knot may come from rounding the data to the dtype
    sharpness: float  # the share of its doubt that a compensated solve keeps
    extra_solves: int  # in each direction of a pivot on a delicate operator
    stride: int  # pivots between refreshes


def tolerances(dtype: DTypeLike) -> Tolerances:
    eps = float(jnp.finfo(dtype).eps)
    if eps < 1e-10:
        return Tolerances(
            eps=eps,
            slack=32 * eps,
            pivot=1024 * eps,
            noise_margin=64,
            doubt=1024,
            ray=1e-8,
            growth=4,
            violation=2e-11,
            objective=1e-6,
            blur=32,
            drop=1e-5,
            haze=0,
            sharpness=2**-12,
            extra_solves=1,
            stride=64,
        )
    return Tolerances(
        eps=eps,
        slack=2 * eps,
        pivot=8 * eps,
        noise_margin=4,
        doubt=16,
        ray=6e-6,
        growth=2,
        violation=2e-5,
        objective=2e-4,
        blur=16,
        drop=1e-2,
        haze=2e-5,
        sharpness=1,  # the rounding of float32 covariances outweighs that of the solve
        extra_solves=0,  # the data's own rounding ends a path before one would help
        stride=32,
    )
