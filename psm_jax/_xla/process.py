"""The state of the process and of JAX: threads, forks, settings and the dtype."""

# SciPy imports this module when JAX first needs LAPACK, which fails once the main thread has ended.
import concurrent.futures.thread  # noqa: F401
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import jax
import jax.experimental
import jax.extend.core
import numpy as np

# JAX has no public way to list its contexts, or to ask whether it has started.
from jax._src import config, xla_bridge
from jax.interpreters import batching, mlir
from jax.typing import DTypeLike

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


ON_THE_CPU = 'inside `with jax.default_device(jax.devices("cpu")[0]):`'
NOT_ON_TPU = (
    "A TPU has no float64. Use float32, with jax_enable_x64 off, "
    f'or pass dtype="float64" to a call outside jit and vmap {ON_THE_CPU}.'
)
_users_dtype: contextvars.ContextVar[np.dtype | None] = contextvars.ContextVar(
    "dtype", default=None
)
_rounds_results = contextvars.ContextVar("rounds_results", default=False)
_may_widen = contextvars.ContextVar("may_widen", default=True)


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


def working_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def users_dtype() -> np.dtype:
    """JAX's dtype outside the call that is under way."""
    return _users_dtype.get() or working_dtype()


def rounds_results() -> bool:
    """Whether the call that is under way works in float64, and gives its results in float32."""
    return _rounds_results.get()


def x64(enabled: bool) -> AbstractContextManager[object]:
    """JAX's switch as a context. It is only safe around code that takes and returns NumPy."""
    if jax.config.jax_enable_x64 == enabled:  # type: ignore[attr-defined]
        return nullcontext()
    switch: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return switch.enable_x64(enabled)


@contextlib.contextmanager
def solving_in(dtype: DTypeLike) -> Iterator[None]:
    """For checks of the engine: this is JAX's dtype, and calls are solved in no other."""
    token = _may_widen.set(False)
    try:
        with x64(_is_float64(dtype)):
            yield
    finally:
        _may_widen.reset(token)


def has_more_digits() -> bool:
    """Whether the host can solve with more digits than JAX's dtype has."""
    return users_dtype() == np.float32 and _may_widen.get() and device_has_float64()


@contextlib.contextmanager
def precision(dtype: DTypeLike | None, *, rounds_results: bool = False) -> Iterator[None]:
    """The body of a public call, in that `dtype` if there is one."""
    tokens = _users_dtype.set(users_dtype()), _rounds_results.set(rounds_results)
    try:
        with host_settings(), nullcontext() if dtype is None else x64(_is_float64(dtype)):
            yield
    finally:
        _users_dtype.reset(tokens[0])
        _rounds_results.reset(tokens[1])


def _is_float64(dtype: DTypeLike) -> bool:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return bool(np.dtype(dtype) == np.float64)
    raise ValueError(f'dtype must be "float64", "float32" or None, not {dtype!r}.')


def refuse_own_dtype_in_a_trace() -> None:
    if users_dtype() != working_dtype() and not rounds_results():
        raise TypeError(
            f"Under jit, vmap or grad the dtype is JAX's, {users_dtype()}, so dtype= cannot "
            'change it. Call jax.config.update("jax_enable_x64", ...) first.'
        )


def device_has_float64() -> bool:
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) in ("cpu", "gpu", "cuda", "rocm")


def use_float64() -> str:
    """How to get it, as a sentence of a message."""
    if not device_has_float64():
        return f'This device has no float64, so pass dtype="float64" {ON_THE_CPU}.'
    return (
        "Leave dtype= unset; or under jit or grad, first call "
        'jax.config.update("jax_enable_x64", True).'
    )


def where_it_runs(dtype: DTypeLike) -> AbstractContextManager[object]:
    """Work on a float64 result goes to the CPU if the default device has no float64."""
    if np.dtype(dtype) != np.float64 or device_has_float64():
        return nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def unless_on_tpu(indices: jax.Array) -> jax.Array:
    """Marks a float64 program. A trace does not know its platform, so lowering has to refuse."""
    return _float64_p.bind(indices)


def _refuse(*_: object) -> NoReturn:
    raise ValueError(NOT_ON_TPU)


_float64_p = jax.extend.core.Primitive("psm_jax_needs_float64")
_float64_p.def_impl(lambda indices: indices)
_float64_p.def_abstract_eval(lambda kind: kind)
batching.primitive_batchers[_float64_p] = lambda args, axes: (unless_on_tpu(*args), axes[0])
mlir.register_lowering(_float64_p, lambda _, indices: [indices])
mlir.register_lowering(_float64_p, _refuse, platform="tpu")
