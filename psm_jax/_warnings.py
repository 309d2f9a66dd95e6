"""The package's one warning."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

_is_silent = contextvars.ContextVar("is_silent", default=False)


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


@contextlib.contextmanager
def silenced(is_silent: bool) -> Iterator[None]:
    """Unlike Python's filters, this holds for one thread alone."""
    token = _is_silent.set(is_silent or _is_silent.get())
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str) -> None:
    """Give a `PathWarning` that is attributed to the first caller outside the package."""
    if _is_silent.get():
        return
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PathWarning, stacklevel=level)
