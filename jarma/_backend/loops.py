"""Loops and branches, which are traced or else run on the host; see `arrays`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from jarma._backend.arrays import Count, Tree, host_device, overwrite, vmap, xp
from jarma._backend.tracing import first_carry

Carry = TypeVar("Carry")
Body: TypeAlias = Callable[[Any, Carry], Carry]
"""Of a counted loop. Its index is an array under a trace, and an int on the host."""

_CHUNK = 32


class Whole(IntEnum):
    """Which loops become single kernels. Each choice includes those before it."""

    NONE = 0
    COUNTED = 1
    """Each `repeat`."""
    OPEN = 2
    """Each `repeat_while` too."""


_whole = ContextVar("whole", default=Whole.NONE)


@contextmanager
def whole_loops(wanted: Whole) -> Iterator[None]:
    """While tracing, ask XLA's CPU back end to compile loops as single kernels.

    The compiler aborts if its own pass for this marks the same loop, so that pass must be
    switched off.
    """
    token = _whole.set(wanted)
    try:
        yield
    finally:
        _whole.reset(token)


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    start: Carry,
    inputs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan`, which under `shard_map` may also start from constants.

    On the host, `inputs` is one array that is not empty.
    """
    if not host_device():
        start = first_carry(lambda now: step(now, jax.tree.map(lambda x: x[0], inputs)), start)
        return lax.scan(step, start, inputs, length, reverse)
    outputs, direction = [], -1 if reverse else 1
    for x in inputs[::direction]:
        start, output = step(start, x)
        outputs.append(output)
    return start, jax.tree.map(lambda *parts: np.array(parts[::direction]), *outputs)


def fori_loop(count: Count, body: Body[Carry], carry: Carry) -> Carry:
    if not host_device():
        return lax.fori_loop(0, count, body, first_carry(lambda now: body(0, now), carry))
    for j in range(count):
        carry = body(j, carry)
    return carry


def while_loop(
    going: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not host_device():
        return lax.while_loop(going, body, first_carry(body, carry))
    while going(carry):
        carry = body(carry)
    return carry


def cond(holds: Array, then: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    if not host_device():
        return lax.cond(holds, then, otherwise)
    return then() if holds else otherwise()


def repeat(body: Body[Carry], steps: Count, start: Carry) -> Carry:
    """Apply `body(t, carry)` for t below `steps`. The body has no scatter, sort or library call.

    A Python integer makes a `lax.scan`. A traced count makes a `while` loop, which serves all
    lengths with one compilation but has no reverse mode.
    """
    if isinstance(steps, int) and steps == 1:
        return body(0, start)
    loop = partial(fori_loop, steps, body)
    return _as_one_kernel(loop, start) if _whole.get() >= Whole.COUNTED else loop(start)


def repeat_while(
    going: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`while_loop`, for a body that `repeat` would take."""
    loop = partial(while_loop, going, body)
    return _as_one_kernel(loop, start) if _whole.get() >= Whole.OPEN else loop(start)


def _as_one_kernel(loop: Callable[[Carry], Carry], start: Carry) -> Carry:
    """XLA aborts the process if such a kernel has an operand that it finds no use for.

    So the kernel also returns all that the loop reads, and barriers keep JAX from pruning that.
    """
    traced = jax.jit(whole_loops(Whole.NONE)(loop))  # The loops inside are part of this one.
    operands = jax.make_jaxpr(traced)(start).consts

    def kernel(carry: Carry) -> tuple[Carry, list[Array]]:
        return traced(carry), lax.optimization_barrier(operands)

    found = set_xla_metadata(jax.jit(kernel)(start), xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(found)[0]


def map_rows(function: Callable[[Carry], Tree], rows: Carry, count: Count) -> Tree:
    """`vmap` over the first `count` rows, a chunk at a time, so that padding costs nothing."""
    if host_device():
        return vmap(function)(rows)
    size = len(jax.tree.leaves(rows)[0])
    mapped = jax.jit(jax.vmap(function))
    if size <= _CHUNK:
        return mapped(rows)

    def chunk(j: Count) -> Carry:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, j * _CHUNK, _CHUNK), rows)

    def fill(j: Array, out: Tree) -> Tree:
        part = mapped(chunk(j))
        return jax.tree.map(lambda x, new: overwrite(x, new, j * _CHUNK), out, part)

    shapes = jax.eval_shape(mapped, chunk(0))
    blank = jax.tree.map(lambda x: xp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return fori_loop(-(-count // _CHUNK), fill, blank)
