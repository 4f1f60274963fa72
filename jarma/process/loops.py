"""The loop that the filters run in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Carry = TypeVar("Carry")

_whole = ContextVar("whole", default=False)


@contextmanager
def whole_loops() -> Iterator[None]:
    """While tracing, ask XLA's CPU back end to compile each `repeat` as a single kernel.

    The compiler aborts if its own pass for this marks the same loop, so that pass must be
    switched off, and if a loop is handed an array that cannot affect any result in use.
    """
    token = _whole.set(True)
    try:
        yield
    finally:
        _whole.reset(token)


def repeat(body: Callable[[Any, Carry], Carry], steps: Any, start: Carry) -> Carry:
    """Apply `body(t, carry)` for t below `steps`. The body must be elementwise work and slices.

    A Python integer makes a `lax.scan`. A traced count makes a `while` loop, which serves all
    lengths with one compilation but has no reverse mode.
    """

    def loop(carry: Carry) -> Carry:
        return lax.fori_loop(0, steps, body, carry)

    if isinstance(steps, int) and steps == 1:
        return body(0, start)
    if not _whole.get():
        return loop(start)
    return set_xla_metadata(jax.jit(loop)(start), xla_cpu_small_call="true", inlineable="false")
