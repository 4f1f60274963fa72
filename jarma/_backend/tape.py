"""Reverse mode for a loop whose count is known only at run time."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jarma._backend.arrays import Count, at, put
from jarma._backend.loops import Body, Carry, repeat

_NAME = "jarma_taped"
_STAGGER = 3
"""Spare rows. Tapes that lie a power of two apart would compete for one place in the cache."""
_Step = Callable[[Sequence[Array], Array, list[Array]], list[Array]]
"""From what a body closes over, the index and the carry, to the next carry."""


def taped(x: Array) -> Array:
    """Have `taped_repeat` keep `x`, and so not what it was computed from."""
    return checkpoint_name(x, _NAME)


def taped_repeat(body: Body[Carry], steps: Count, most: int, start: Carry) -> Carry:
    """`repeat` for up to `most` steps and a carry of floats, with reverse in place of forward mode.

    Each step writes down what its derivative reads of the carry, and the way back computes the
    rest of the step again. Forward mode can differentiate that gradient in turn.
    """
    leaves, structure = jax.tree.flatten(start)
    traced = jax.make_jaxpr(body)(jnp.zeros_like(steps), start)

    def step(closed: Sequence[Array], t: Array, carry: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, closed))(t, *carry)

    loop = jax.custom_vjp(lambda closed, carry: repeat(partial(step, closed), steps, carry))
    forwards = partial(_forwards, step, steps, most)
    loop.defvjp(forwards, lambda backwards, weights: backwards(weights), symbolic_zeros=True)
    return jax.tree.unflatten(structure, loop(list(traced.consts), leaves))


def _forwards(
    step: _Step,
    steps: Count,
    most: int,
    closed_over: list[CustomVJPPrimal],
    start: list[CustomVJPPrimal],
) -> tuple[list[Array], Partial]:
    """The last carry, and the function that takes weights on it back to both arguments."""
    closed, carry = ([x.value for x in group] for group in (closed_over, start))
    moving = [x.value if x.perturbed else None for x in closed_over]

    def one_step(t: Array, moving: PyTree, carry: list[Array]) -> list[Array]:
        return step([c if m is None else m for c, m in zip(closed, moving, strict=True)], t, carry)

    policy = jax.checkpoint_policies.save_only_these_names(_NAME)
    sparing = jax.checkpoint(one_step, prevent_cse=False, policy=policy)

    @jax.jit
    def record(t: Array, carry: list[Array]) -> tuple[list[Array], Partial]:
        """A step and its pullback, less the index and what is the same at every step."""
        moved, pull = jax.vjp(partial(sparing, t), moving, carry)
        read, structure = jax.tree.flatten(pull)
        places = {id(x): j for j, x in enumerate([t, *closed])}
        sources = [places.get(id(x)) for x in read]

        def pull_back(own: list[Array], known: list[Array], weights: list[Array]) -> PyTree:
            rest = iter(own)
            leaves = (next(rest) if j is None else known[j] for j in sources)
            return jax.tree.unflatten(structure, leaves)(weights)

        return moved, Partial(pull_back, [x for x in read if id(x) not in places])

    def write(t: Array, state: PyTree) -> PyTree:
        moved, pull = record(t, state[0])
        pairs = zip(state[1], jax.tree.leaves(pull), strict=True)
        return moved, [put(rows, x, t) for rows, x in pairs]

    shapes, structure = jax.tree.flatten(record.eval_shape(jnp.zeros_like(steps), carry)[1])
    blank = [jnp.zeros((most + _STAGGER, *x.shape), x.dtype) for x in shapes]
    carry, tape = repeat(write, steps, (carry, blank))
    return carry, Partial(_backwards, steps, jax.tree.unflatten(structure, tape), closed, moving)


def _backwards(
    steps: Count, tape: Partial, closed: list[Array], moving: PyTree, weights: list[Array]
) -> PyTree:
    def read(j: Array, state: PyTree) -> PyTree:
        t = steps - 1 - j
        more, weights = jax.tree.map(lambda rows: at(rows, t), tape)([t, *closed], state[1])
        return jax.tree.map(jnp.add, state[0], more), weights

    weights = [jnp.zeros(w.shape, w.dtype) if type(w) is SymbolicZero else w for w in weights]
    return repeat(read, steps, (jax.tree.map(jnp.zeros_like, moving), weights))
