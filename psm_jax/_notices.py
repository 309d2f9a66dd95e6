"""What a call tells its user on the way: its progress, and the package's one warning."""

import contextlib
import contextvars
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from types import FrameType

DELAY = 2.0  # seconds before a call that did not ask for progress shows any
INTERVAL = 0.25

_is_silent = contextvars.ContextVar("is_silent", default=False)


class Progress:
    """What a call has done, and what it is doing now."""

    def __init__(self) -> None:
        self.count, self.doing = 0, ""
        self._lock = threading.Lock()

    def add(self, count: int, doing: str = "") -> None:
        with self._lock:
            self.count, self.doing = self.count + count, doing


_current: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


def report(count: int = 0, doing: str = "") -> None:
    """Tell the call that is under way, if there is one."""
    if (progress := _current.get()) is not None:
        progress.add(count, doing)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """The reports made inside count for nothing."""
    token = _current.set(Progress())
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def shown(wanted: bool | None, unit: str = "pivots", total: int | None = None) -> Iterator[None]:
    """Show the reports made inside: at once, never, or (None) to a person who is kept waiting.

    Of nested calls, such as the folds of a cross-validation, the outermost decides.
    """
    if _current.get() is not None:
        yield
        return
    progress, done, drawer = Progress(), threading.Event(), None
    if wanted or (wanted is None and _is_watched()):
        options = {"unit": f" {unit}", "total": total, "leave": bool(wanted)}
        drawer = threading.Thread(target=_draw, args=(progress, done, options), daemon=True)
        try:
            drawer.start()
        except RuntimeError:  # the interpreter is exiting
            drawer = None
    token = _current.set(progress)
    try:
        yield
    finally:
        _current.reset(token)
        done.set()
        if drawer is not None:
            drawer.join()


def _is_watched() -> bool:
    """Whether a person sees stderr: in a terminal or a notebook, and not in a worker process."""
    if multiprocessing.parent_process() is not None:
        return False
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def _draw(progress: Progress, done: threading.Event, options: dict[str, object]) -> None:
    """In a thread of its own, since the caller's waits for the compiler or the device."""
    start = time.time()
    if not options["leave"] and done.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(desc="psm_jax", postfix=progress.doing, **options) as bar:
        bar.start_t, is_last = start, False
        while not is_last:
            is_last = done.wait(INTERVAL)
            bar.n = progress.count
            bar.set_postfix_str(progress.doing)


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
