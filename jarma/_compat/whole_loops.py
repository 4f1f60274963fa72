"""Have the XLA of JAX 0.10 compile a loop as one function.

Left alone, that version dispatches each operation of a loop on its own, which triples the time of
a filter. It compiles a call whole if the call is marked `xla_cpu_small_call`. But it ends the
process if such a call has an operand that nothing in it reads, or an operation that needs the
runtime. The mark is therefore added last, when JAX has done all its transformations, and only to
calls that are built so that neither can happen:

- A loop is marked only if all its operations are in `_SELF_CONTAINED`.
- XLA copies a constant operand into the call, which leaves that operand unread. A barrier in front
  of the call hides which operands are constant, until the last pass that folds constants is over.
- XLA drops from a loop what no result depends on. So some result depends on every operand, and a
  barrier behind the call keeps all results.

`tests/sweep.py` reads the compiled text of many kernels, and checks that no operand is unread.
"""

from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, PyTree

from jarma._compat.jaxprs import has_loops, inner_programs, is_literal, with_loops_replaced
from jarma._compat.optional import experimental, setting

_set_metadata = experimental("xla_metadata", "set_xla_metadata")

_SELF_CONTAINED = frozenset(
    """
    abs add add_any and argmax argmin broadcast_in_dim checkpoint clamp closed_call complex
    concatenate cond conj convert_element_type copy copy_p cos custom_jvp_call custom_vjp_call
    digamma div dynamic_slice dynamic_update_slice empty2 eq exp expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le lgamma log log1p lt max min mul name ne neg not
    optimization_barrier or pad platform_index polygamma pow real reduce_and reduce_max reduce_min
    reduce_or reduce_precision reduce_prod reduce_sum rem remat2 reshape rev rsqrt scan select_n
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    while xor
    """.split()  # noqa: SIM905
)
"""JAX's operations for which XLA emits plain code, with no call to its runtime or to a library."""


class Whole(Enum):
    """Which loops of a kernel to compile whole."""

    NONE = "leave it to XLA"
    INNERMOST = "those with no loop inside: quicker to compile, and enough if the rest runs seldom"
    OUTERMOST = "the largest that can be"


def can_mark(platform: str) -> bool:
    """Whether the mark is needed here, and known to be safe. Later versions set it themselves."""
    # With that option JAX adds operands of its own to a call.
    hoists_constants = setting("jax_use_simplified_jaxpr_constants")
    known = platform == "cpu" and jax.__version_info__[:2] == (0, 10)
    return known and _set_metadata is not None and not hoists_constants


def with_whole_loops(function: Callable[..., PyTree], which: Whole) -> Callable[..., PyTree]:
    """`function`, with its loops marked. It must be compiled as it is, under no transformation."""

    def marked(loop: Any) -> Any | None:
        chosen = which is Whole.OUTERMOST or not has_loops(loop)
        return _as_marked_call(loop) if chosen and can_be_whole(loop) else None

    return with_loops_replaced(function, marked)


def can_be_whole(loop: Any) -> bool:
    return _SELF_CONTAINED.issuperset(_operations(loop))


def _operations(equation: Any) -> Iterator[str]:
    """The names of all operations inside an equation, at any depth."""
    for program in inner_programs(equation):
        for inner in program.eqns:
            # `vmap` turns an update of one window into a scatter, and XLA turns it back.
            is_update = inner.primitive.name == "scatter" and inner.invars[1].aval.ndim == 1
            yield "dynamic_update_slice" if is_update else inner.primitive.name
            yield from _operations(inner)


def _as_marked_call(loop: Any) -> Any:
    """An equation that does what `loop` does, in a marked call."""
    # A `while` loop may take no step, so each result depends on its own starting value. Reading
    # such a value once more would make XLA copy it, and it may be a long tape.
    carried = len(loop.outvars) if loop.primitive.name == "while" else 0
    first_carried = len(loop.invars) - carried

    def call(*values: Array) -> list[Array]:
        passed = [j for j, value in enumerate(values) if value.size]
        empty = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]

        def whole(operands: list[Array]) -> tuple[list[Array], list[Array]]:
            given = dict(zip(passed, operands, strict=True))
            inputs = (
                given[j] if j in given else lax.full(like.shape, 0, like.dtype)
                for j, like in enumerate(empty)
            )
            read = [x for j, x in given.items() if j < first_carried]
            corners = [lax.slice(x, [0] * x.ndim, [1] * x.ndim) for x in read]
            return loop.primitive.bind(*inputs, **loop.params), corners

        found = jax.jit(whole)(lax.optimization_barrier([values[j] for j in passed]))
        found = _set_metadata(found, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(found)[0]

    like = [
        atom.val
        if is_literal(atom)
        else jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)
        for atom in loop.invars
    ]
    (equation,) = jax.make_jaxpr(jax.jit(call))(*like).eqns
    return equation.replace(invars=loop.invars, outvars=loop.outvars)
