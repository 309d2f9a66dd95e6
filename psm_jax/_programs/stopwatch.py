"""How much of a call is spent on the host, with no program running."""

import contextvars
import time
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

_spans: contextvars.ContextVar[list[tuple[float, float]] | None] = contextvars.ContextVar(
    "spans", default=None
)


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
