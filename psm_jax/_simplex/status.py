"""Why a path ended."""

import enum


class Status(enum.IntEnum):
    """Why a path ended. Whatever the reason, the part that is returned is optimal."""

    COMPLETE = 0
    """The path reached `lambda_min`."""
    MAX_NONZEROS = 1
    """One more coefficient would have entered."""
    MAX_PIVOTS = 2
    """The breakpoint buffers are full."""
    INFEASIBLE = 3
    """No point meets the constraints below the path's end."""
    UNBOUNDED = 4
    """The objective has no bound below the path's end."""
    PRECISION_LIMIT = 5
    """Rounding error would have spoiled the rest of the path."""
    INVALID_INPUT = 6
    """A traced argument was not finite or was out of range. The path is empty."""


# Only the loop sees these two.
RUNNING = -1
PAUSED = -2
