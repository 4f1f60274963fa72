"""Have the XLA of JAX 0.12.2 and later compile a loop as one function.

Those versions do so unasked, unless two operations of a step touch large arrays and neither waits
for the other. Then they dispatch every operation on its own, to run those two side by side, and a
batch takes up to six times as long. The size of the whole array counts, though a step reads or
writes only one row of its data or of a tape. So each such access is made to wait for the one
before, through its index. No value changes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jarma._compat import jaxprs
from jarma._compat.whole_loops import can_be_whole

_LARGE = 1 << 12
"""Numbers in an array. XLA's limit is 256 KiB, for all the operands and results of an operation."""
_READS = ("dynamic_slice", "gather")
_INDEX_OPERAND = dict.fromkeys([*_READS, "scatter"], 1) | {"dynamic_update_slice": 2}
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def needs_serial_loops(platform: str) -> bool:
    return platform == "cpu" and jax.__version_info__ >= (0, 12, 2)


def with_serial_loops(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, with its innermost loops made serial. It must not be differentiated."""
    return jaxprs.with_loops_replaced(function, _serial)


def _serial(loop: Any) -> Any | None:
    if jaxprs.has_loops(loop) or not can_be_whole(loop):
        return None
    name = "body_jaxpr" if loop.primitive.name == "while" else "jaxpr"
    body = loop.params[name]
    step = jax.jit(lambda *values: _run_in_turn(body, values, []))
    return loop.replace(params=loop.params | {name: jax.make_jaxpr(step)(*body.in_avals)})


def _run_in_turn(held: Any, arguments: Sequence[Array], accessed: list[Array]) -> list[Array]:
    """Run a program and its callees. `accessed` collects the result of each large access."""

    def apply(equation: Any, values: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in _CALLS:
            return _run_in_turn(jaxprs.held_programs(equation)[0], values, accessed)
        if name in _INDEX_OPERAND and _is_large(equation):
            accessed.append(_access_after(accessed[-1] if accessed else None, equation, values))
            return accessed[-1:]
        return jax.tree.leaves(equation.primitive.bind(*values, **equation.params))

    program, closed_over = getattr(held, "jaxpr", held), getattr(held, "consts", ())
    return jaxprs.interpret(program, closed_over, arguments, apply)


def _is_large(access: Any) -> bool:
    return access.invars[0].aval.size >= _LARGE and access.outvars[0].aval.size > 0


def _access_after(earlier: Array | None, access: Any, operands: list[Array]) -> Array:
    name = access.primitive.name
    if earlier is not None:
        # A cap that no index reaches, and that XLA cannot know without the earlier result.
        index = jnp.asarray(operands[_INDEX_OPERAND[name]])
        bit = (earlier[(0,) * earlier.ndim] != 0).astype(index.dtype)
        operands[_INDEX_OPERAND[name]] = jnp.minimum(index, jnp.iinfo(index.dtype).max - bit)
    result = access.primitive.bind(*operands, **access.params)
    # Without a barrier, XLA repeats a read in every operation that uses it.
    return lax.optimization_barrier(result) if name in _READS else result
