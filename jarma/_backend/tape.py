"""Reverse mode for a loop whose count is known only at run time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jarma._backend.arrays import Count, at, put
from jarma._backend.loops import Body, Carry, repeat
from jarma._compat import jaxprs

_NAME = "jarma_taped"
_Step = Callable[[Sequence[Array], Array, list[Array]], list[Array]]
"""From what a body closes over, the index and the carry, to the next carry."""


class Tape(NamedTuple):
    """Room to write a loop down."""

    rows: int
    """Steps that it holds. A longer loop is repeated a stretch at a time on the way back."""
    most: int
    """Steps that the loop may take."""


def taped(x: Array) -> Array:
    """Have `taped_repeat` keep `x`, and so not what it was computed from."""
    return checkpoint_name(x, _NAME)


def taped_repeat(body: Body[Carry], steps: Count, start: Carry, tape: Tape | None) -> Carry:
    """`repeat` for a carry of floats, with reverse in place of forward mode if there is a tape.

    Each step writes down what its derivative reads of the carry, and the way back computes the
    rest of the step again. Forward mode can differentiate that gradient in turn.
    """
    if tape is None:
        return repeat(body, steps, start)
    leaves, structure = jax.tree.flatten(start)
    traced = jax.make_jaxpr(body)(jnp.zeros_like(steps), start)
    # A part of the carry that never changes is closed over, so that it stays off the tape.
    changes = [source != j + 1 for j, source in enumerate(jaxprs.forwarded(traced.jaxpr))]
    constant = [x for x, changing in zip(leaves, changes, strict=True) if not changing]

    def merged(changed: Sequence[Array], constant: Sequence[Array]) -> list[Array]:
        parts = {True: iter(changed), False: iter(constant)}
        return [next(parts[changing]) for changing in changes]

    def changing(carry: Sequence[Array]) -> list[Array]:
        return [x for x, changing in zip(carry, changes, strict=True) if changing]

    def step(closed: Sequence[Array], t: Array, carry: list[Array]) -> list[Array]:
        whole = merged(carry, closed[: len(constant)])
        return changing(jaxprs.run(traced.jaxpr, closed[len(constant) :], t, *whole))

    loop = jax.custom_vjp(lambda closed, carry: repeat(partial(step, closed), steps, carry))
    forwards = partial(_forwards, step, steps, tape)
    loop.defvjp(forwards, lambda backwards, weights: backwards(weights), symbolic_zeros=True)
    end = loop([*constant, *traced.consts], changing(leaves))
    return jax.tree.unflatten(structure, merged(end, constant))


def _forwards(
    step: _Step,
    steps: Count,
    room: Tape,
    closed_over: list[CustomVJPPrimal],
    start: list[CustomVJPPrimal],
) -> tuple[list[Array], Partial]:
    """The last carry, and the function that takes weights on it back to both arguments."""
    closed, carry = ([x.value for x in group] for group in (closed_over, start))
    perturbed = [x.perturbed for x in closed_over]
    policy = jax.checkpoint_policies.save_only_these_names(_NAME)

    def moving(closed: list[Array]) -> list[Array | None]:
        return [x if moves else None for x, moves in zip(closed, perturbed, strict=True)]

    def with_pullback(t: Array, closed: list[Array], carry: list[Array]) -> PyTree:
        def one_step(moved: list[Array | None], carry: list[Array]) -> list[Array]:
            return step(
                [c if m is None else m for c, m in zip(closed, moved, strict=True)], t, carry
            )

        sparing = jax.checkpoint(one_step, prevent_cse=False, policy=policy)
        return jax.vjp(sparing, moving(closed), carry)

    trace = jax.make_jaxpr(with_pullback, return_shape=True)
    traced, (_, pullback) = trace(jnp.zeros_like(steps), closed, carry)
    shapes, structure = jax.tree.flatten(pullback)
    # Of what a step's pullback reads, the index and what is closed over need no tape.
    sources = jaxprs.forwarded(traced.jaxpr)[len(carry) :]
    on_tape = [j for j, source in enumerate(sources) if source is None or source > len(closed)]

    size = min(room)

    def write(first: Count, count: Count, closed: list[Array], state: PyTree) -> PyTree:
        """Take `count` steps from `first`. The state is the carry and the tape."""

        def one(j: Array, state: PyTree) -> PyTree:
            results = jaxprs.run(traced.jaxpr, traced.consts, first + j, *closed, *state[0])
            moved, kept = results[: len(carry)], results[len(carry) :]
            return moved, {k: put(rows, kept[k], j) for k, rows in state[1].items()}

        return repeat(one, count, state)

    def read(first: Count, count: Count, closed: list[Array], tape: PyTree, sums: PyTree) -> PyTree:
        """Go back over those steps. The sums are the weights on `closed` and on the carry."""

        def one(done: Array, sums: PyTree) -> PyTree:
            j = count - 1 - done
            known = dict(enumerate([first + j, *closed]))
            leaves = (at(tape[k], j) if k in tape else known[s] for k, s in enumerate(sources))  # type: ignore[index]
            more, weights = jax.tree.unflatten(structure, leaves)(sums[1])
            return jax.tree.map(jnp.add, sums[0], more), weights

        return repeat(one, count, sums)

    def backwards(
        steps: Count, tape: PyTree, marks: PyTree, closed: PyTree, given: PyTree
    ) -> PyTree:
        weights = [jnp.zeros(w.shape, w.dtype) if type(w) is SymbolicZero else w for w in given]
        sums = jax.tree.map(jnp.zeros_like, moving(closed)), weights
        if marks is None:
            return read(0, steps, closed, tape, sums)

        def stretch_back(done: Array, state: PyTree) -> PyTree:
            number = (steps - 1) // size - done
            first, start = number * size, [at(rows, number) for rows in marks]
            # The last stretch is still on the tape.
            _, tape = write(first, jnp.where(done > 0, size, 0), closed, (start, state[0]))
            return tape, read(first, jnp.minimum(steps - first, size), closed, tape, state[1])

        return repeat(stretch_back, -(-steps // size), (tape, sums))[1]

    def stretch(number: Array, state: PyTree) -> PyTree:
        marks = [put(rows, x, number) for rows, x in zip(state[2], state[0], strict=True)]
        count = jnp.minimum(steps - number * size, size)
        return *write(number * size, count, closed, state[:2]), marks

    tape = {k: jnp.zeros((size, *shapes[k].shape), shapes[k].dtype) for k in on_tape}
    if size == room.most:
        (end, tape), marks = write(0, steps, closed, (carry, tape)), None
    else:  # The carry at the start of each stretch is kept.
        marks = [jnp.zeros((-(-room.most // size), *x.shape), x.dtype) for x in carry]
        end, tape, marks = repeat(stretch, -(-steps // size), (carry, tape, marks))
    return end, Partial(backwards, steps, tape, marks, closed)
