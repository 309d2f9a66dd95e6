"""The state of the process and of JAX that work on the host must not depend on, or must refuse."""

# SciPy imports this module when JAX first needs LAPACK, which fails once the main thread has ended.
import concurrent.futures.thread  # noqa: F401
import contextlib
import os
from collections.abc import Callable, Iterator

import jax

# JAX has no public way to list its contexts, or to ask whether it has started.
from jax._src import config, xla_bridge

FORKED = (
    "This process was forked after JAX had started, and JAX would hang in it. Start workers with "
    'multiprocessing.get_context("spawn") or with joblib, or solve the batch with jax.vmap.'
)
_OVERRIDDEN = (
    "jax_disable_jit",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_host",
    "jax_transfer_guard_device_to_device",
)


def has_started() -> bool:
    return bool(getattr(xla_bridge, "_backends", None))


def _has_lost_its_threads() -> bool:
    """A backend that has started has threads, and a fork keeps only the one that called it."""
    with contextlib.suppress(OSError):  # only Linux lists them
        return has_started() and len(os.listdir("/proc/self/task")) == 1
    return False


def _note_fork() -> None:
    global _is_forked
    _is_forked = has_started()


_is_forked = _has_lost_its_threads()  # the fork may have come before this package was imported
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_process() -> None:
    if _is_forked:
        raise RuntimeError(FORKED)


def callers_settings() -> Callable[[], contextlib.AbstractContextManager[object]]:
    """JAX's contexts belong to a thread. The result makes this thread's the contexts of another."""
    values = {state: state.value for state in config.config_states.values()}

    @contextlib.contextmanager
    def taken_over() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for state, value in values.items():
                if state.value != value:
                    stack.enter_context(state(value))
            yield

    return taken_over


def host_settings() -> contextlib.AbstractContextManager[None]:
    """Moving data is the host's job, and our programs stay compiled while users debug theirs."""
    refuse_forked_process()
    # Setting them costs a tenth of a tiny call, so it is done only if the user has set one.
    is_set = any(getattr(jax.config, name) not in (None, False, "allow") for name in _OVERRIDDEN)
    return _unguarded_and_compiled() if is_set else contextlib.nullcontext()


@contextlib.contextmanager
def _unguarded_and_compiled() -> Iterator[None]:
    with jax.transfer_guard("allow"), jax.disable_jit(False):
        yield
