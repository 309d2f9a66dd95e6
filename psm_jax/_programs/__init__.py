"""Compile once: a function that a plain call compiles in the background, or finds compiled."""

import collections
import contextlib
import contextvars
import functools
import gc
import inspect
import math
import os
import pathlib
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from .. import _notices
from .._xla.cores import started
from .._xla.host import is_on_device, is_resident, is_traced
from .._xla.lanes import default_device, plans_for_accelerator
from .._xla.process import NOT_ON_TPU, host_settings, x64
from . import disk
from .disk import Signature

Result = TypeVar("Result")

_spans: contextvars.ContextVar[list[tuple[float, float]] | None] = contextvars.ContextVar(
    "spans", default=None
)

Arguments = ParamSpec("Arguments")

MAX_PROGRAMS = 128
MIN_PROGRAMS = 16  # more than any one call needs, so that a crowded process still makes headway
SMALL_ENTRIES = 2**17
CROWDED = 0.7  # the share of Linux's limit on memory maps beyond which programs are dropped


def watched(run: Callable[..., Result], *args: object) -> Result:
    """The run of a program. It is waited for only while a call is being measured."""
    if (spans := _spans.get()) is None:
        return run(*args)
    start, result = time.perf_counter(), jax.block_until_ready(run(*args))
    spans.append((start, time.perf_counter()))
    return result


def share_on_host(call: Callable[[], object]) -> float:
    spans: list[tuple[float, float]] = []
    token, first = _spans.set(spans), time.perf_counter()
    try:
        jax.block_until_ready(call())
    finally:
        _spans.reset(token)
    last, busy, reached = time.perf_counter(), 0.0, first
    for start, end in sorted(spans):  # those of several cores overlap
        busy, reached = busy + max(end - max(start, reached), 0), max(end, reached)
    return 1 - busy / (last - first)


class Program(Generic[Arguments, Result]):
    """`jax.jit`, with the keyword-only arguments static.

    Under a trace or over a mesh it is just that. Otherwise the executable is ours to keep and to
    drop, and the precision is the arguments' or a static `dtype`'s, whatever JAX's setting.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        parameters = inspect.signature(function).parameters.values()
        static = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
        self._function, self.jitted = function, jax.jit(function, static_argnames=static)
        functools.update_wrapper(self, function)  # type: ignore[arg-type]

    def __call__(self, *args: Arguments.args, **static: Arguments.kwargs) -> Result:
        if is_traced(args) or _has_mesh(static):
            return self.jitted(*args, **static)
        return self._job(args, static).run(args)

    def prepare(self, *args: PyTree, **static: Hashable) -> Callable[[], object]:
        """Start compiling, from only the shapes of the arguments. The result waits for it."""
        return (lambda: None) if _has_mesh(static) else self._job(args, static).wait

    def shapes(self, *args: PyTree, **static: Hashable) -> Result:
        """Start compiling, and wait only until the shapes of the result are known."""
        return self._job(args, static).shapes.result()

    def overlapping(
        self, meanwhile: Callable[[Result], None], *args: PyTree, **static: Hashable
    ) -> Result:
        """The call. If it must be compiled or loaded first, `meanwhile` gets the result's shapes.

        They are known early, so the programs that follow can be compiled beside this one.
        """
        job = self._job(args, static)
        if not job.is_used:
            _notices.report(doing="compiling")
            meanwhile(job.shapes.result())
        return job.run(args)

    def _job(self, args: tuple[PyTree, ...], static: Mapping[str, object]) -> "_Job":
        leaves, structure = jax.tree.flatten(args)
        arrays = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        options = tuple(sorted(static.items()))
        signature = Signature(self._function, structure, arrays, options, default_device())
        if signature.device.platform == "tpu" and signature.is_float64:
            raise ValueError(NOT_ON_TPU)
        with _jobs_lock:
            job = _jobs.pop(signature, None)
            if job is None:
                _make_room()
                job = _Job(signature)
            _jobs[signature] = job
            return job


def where_the_data_are(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For bookkeeping that NumPy can do. On an accelerator's arrays it is one stored program.

    JAX would compile each of its operations apart, and again in every process.
    """
    program = Program(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **static: Arguments.kwargs) -> Result:
        is_ours = is_on_device(args) and plans_for_accelerator() and not is_traced(args)
        return (program if is_ours and is_resident(args) else function)(*args, **static)

    return call


def hot(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function whose speed is worth a longer compile."""
    function.is_hot = True  # type: ignore[attr-defined]
    return function


def cold(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark one whose time goes to products and to memory, and so gains nothing by one."""
    function.is_hot = False  # type: ignore[attr-defined]
    return function


def compiles() -> int:
    """How many programs this process has compiled, because it could not load them."""
    return _Job.compiles


def _has_mesh(static: Mapping[str, object]) -> bool:
    return any(isinstance(value, Mesh) for value in static.values())


class _Job:
    """One executable, loaded or compiled by a thread of its own."""

    compiles = 0
    _latest_shapes: Future[Any] | None = None

    def __init__(self, signature: Signature, may_load: bool = True) -> None:
        self.signature, self.may_load = signature, may_load
        self.is_used = self.is_loaded = False
        self.shapes: Future[Any] = Future()
        self.executable: Future[jax.stages.Compiled] = Future()
        self._earlier_shapes = _Job._latest_shapes
        if started(self._work, "psm_jax compiler") is None:
            with jax.core.eval_context():
                self._work()
        # Only now, or a Ctrl-C before the thread has started would hold up all later jobs for ever.
        _Job._latest_shapes = self.shapes

    def run(self, args: tuple[PyTree, ...]) -> Any:
        executable = self.wait()
        with x64(self.signature.is_float64), host_settings():
            if self.is_used or not self.is_loaded:
                self.is_used = True
                return watched(executable, *args)
            try:  # only a run shows whether a program from the disk is whole
                result = jax.block_until_ready(executable(*args))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" in str(error):  # that is no fault of the program's
                    raise
                return self._replacement().run(args)
        self.is_used = True
        return result

    def _replacement(self) -> "_Job":
        with _jobs_lock:
            if _jobs.get(self.signature, self) is self:  # another thread may have been first
                disk.drop(self.signature)
                _jobs[self.signature] = _Job(self.signature, may_load=False)
            return _jobs[self.signature]

    def wait(self) -> jax.stages.Compiled:
        if not self.executable.done():
            _notices.report(doing="compiling")
            self.executable.exception()
            _notices.report()
        return self.executable.result()

    def _work(self) -> None:
        signature = self.signature
        try:
            with x64(signature.is_float64), jax.default_device(signature.device), host_settings():
                self.executable.set_result(self._loaded() or self._compiled())
        except BaseException as error:
            with _jobs_lock:
                _jobs.pop(signature, None)
            for future in (self.shapes, self.executable):
                if not future.done():
                    future.set_exception(error)

    def _loaded(self) -> jax.stages.Compiled | None:
        executable = disk.load(self.signature) if self.may_load else None
        if executable is not None:
            self.is_loaded = True
            self.shapes.set_result(executable.out_info)
        return executable

    def _compiled(self) -> jax.stages.Compiled:
        function, structure, arrays, static, _ = self.signature
        arguments = structure.unflatten([jax.ShapeDtypeStruct(*array) for array in arrays])
        # A new function each time, or JAX's own caches would keep the executable alive.
        bound: Any = functools.partial(function, **dict(static))
        bound.__name__ = function.__name__
        if is_stored := disk.can_store(self.signature):
            # What comes from JAX's cache is serialised again without its code, so make that miss.
            # That cache stays in use after its setting is unset, so the setting cannot be asked.
            bound.__name__ += f"_{uuid.uuid4().hex}"
        # Tracing holds the GIL, so jobs take turns. They keep the order in which they were asked
        # for, since the engine comes early and takes longest to compile.
        if self._earlier_shapes is not None:
            self._earlier_shapes.exception()
        with _tracing_lock, _collector_paused():
            _Job.compiles += 1
            lowered = jax.jit(bound).lower(*arguments)
        self.shapes.set_result(lowered.out_info)
        executable = lowered.compile(_compiler_options(self.signature))
        if is_stored:
            disk.store(self.signature, executable)
        return executable


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A trace makes millions of objects and little garbage, so collections only slow it down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compiler_options(signature: Signature) -> dict[str, Any]:
    """Code that XLA makes in half the time for a CPU is a third slower in a hot loop."""
    is_small = sum(math.prod(shape) for shape, _ in signature.arrays) < SMALL_ENTRIES
    if signature.device.platform != "cpu" or getattr(signature.function, "is_hot", not is_small):
        return {}
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    if jax.__version_info__ <= (0, 10, 2):  # later ones have no other emitters
        options["xla_cpu_use_fusion_emitters"] = False
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in users_flags}


_jobs: collections.OrderedDict[Signature, _Job] = collections.OrderedDict()  # the stalest first
_jobs_lock, _tracing_lock = threading.RLock(), threading.Lock()


def _make_room() -> None:
    """Drop the programs that have gone unused for longest. The disk still has them."""
    is_crowded = len(_jobs) > MIN_PROGRAMS and _share_of_maps_used() > CROWDED
    kept = max(MIN_PROGRAMS, len(_jobs) // 2) if is_crowded else MAX_PROGRAMS - 1
    while len(_jobs) > kept:
        _jobs.popitem(last=False)
    if is_crowded:
        gc.collect()


def _share_of_maps_used() -> float:
    """A CPU program holds hundreds of memory maps, and at Linux's limit the process crashes."""
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # not Linux
        return 0.0
