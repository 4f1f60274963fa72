"""A JAX primitive that hands the axes of `vmap` to a program written for blocks of series.

Its operands start with one axis for each `vmap` around it, of length one where an operand is not
mapped. The program is traced only when the primitive is lowered. By then the number of series and
the platform are known, and derivatives that nobody asked for have been dropped.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jarma._compat.serial_loops import needs_serial_loops, with_serial_loops
from jarma._compat.tracing import standard_rules, varying_alike


class BlockSpec(NamedTuple):
    """Where a program runs, and on how many series at once."""

    platform: str
    size: int


class Program(ABC):
    """A hashable function of a block. Each array has a row a series, or one row for all."""

    @abstractmethod
    def __call__(self, block: BlockSpec, operands: PyTree) -> PyTree: ...

    @abstractmethod
    def most_series(self, platform: str) -> int:
        """The largest block that it should be given."""

    def tangents(self, operands: PyTree, results: PyTree, moves: PyTree, depth: int) -> PyTree:
        """The derivative of `results` along `moves`. In both, None stands for zero."""
        return Derivative(self).apply(operands, moves, results, depth)


@dataclass(frozen=True)
class Derivative:
    """Of a program, by automatic differentiation. A subclass may know a better way."""

    of: Program

    def apply(self, point: PyTree, moves: PyTree, like: PyTree, depth: int) -> PyTree:
        """`push`, under `depth` mapped axes, which the arrays in `like` have too."""
        linear = _Linear(self, backwards=False, wanted=jax.tree.structure(like))
        return rowwise(linear, (point, moves), _one_row(like, depth), depth)

    def push(self, block: BlockSpec, point: PyTree, moves: PyTree) -> PyTree:
        """Forward mode."""
        function, start = varied(partial(self.of, block), point, moves, block.size)
        return jax.jvp(function, (start,), (moves,))[1]

    def pull(self, block: BlockSpec, point: PyTree, like: PyTree, weights: PyTree) -> PyTree:
        """Reverse mode: the transpose of `push`, for moves shaped `like`."""
        function, start = varied(partial(self.of, block), point, like, block.size)
        return jax.vjp(lambda start: _pick(function(start), weights), start)[1](weights)[0]


@dataclass(frozen=True)
class _Linear(Program):
    """Maps a point and moves to the moves of the results, or weights on those back again."""

    derivative: Derivative
    backwards: bool
    wanted: PyTreeDef
    """The parts to return."""

    def most_series(self, platform: str) -> int:
        return self.derivative.of.most_series(platform)

    def __call__(self, block: BlockSpec, operands: PyTree) -> PyTree:
        point, given = operands
        like = self.wanted.unflatten([True] * self.wanted.num_leaves)
        rows = to_rows(given, block.size)
        if self.backwards:
            return _contained(self.derivative.pull(block, point, like, rows), given)
        return _contained(_pick(self.derivative.push(block, point, rows), like), given)


def to_rows(tree: PyTree, size: int) -> PyTree:
    """Give each series its own row of what all share."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), tree)


def _pick(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, mark: None if mark is None else x, tree, like)


def varied(
    function: Callable[[PyTree], PyTree], point: PyTree, like: PyTree, size: int
) -> tuple[Callable[[PyTree], PyTree], PyTree]:
    """`function` of only those leaves of `point` that are not None in `like`, and those leaves."""

    def of_some(some: PyTree) -> PyTree:
        return function(jax.tree.map(lambda old, new: old if new is None else new, point, some))

    return of_some, to_rows(_pick(point, like), size)


def _contained(images: PyTree, sources: PyTree) -> PyTree:
    """Zero times NaN is zero here, so a failed series that a loss leaves out spoils no sum."""
    zeros = [(x == 0).all(tuple(range(1, x.ndim))) for x in jax.tree.leaves(sources)]
    idle = reduce(jnp.logical_and, zeros)
    return jax.tree.map(lambda x: jnp.where(idle & ~jnp.isfinite(x.T), 0, x.T).T, images)


@dataclass(frozen=True)
class _Call:
    program: Program
    takes: PyTreeDef
    gives: PyTreeDef
    rows: tuple[jax.ShapeDtypeStruct, ...]
    """The results for one series."""
    depth: int
    """How many axes are mapped."""

    def batch(self, operands: Sequence[Array | ShapedArray]) -> tuple[int, ...]:
        return np.broadcast_shapes(*(x.shape[: self.depth] for x in operands))


def rowwise(program: Program, operands: PyTree, like: PyTree, depth: int = 0) -> PyTree:
    """Run `program`. For one series its results have the shapes and types in `like`."""
    leaves, takes = jax.tree.flatten(varying_alike(operands))
    rows, gives = jax.tree.flatten(_one_row(like, 0))
    call = _Call(program=program, takes=takes, gives=gives, rows=tuple(rows), depth=depth)
    return jax.tree.unflatten(gives, _primitive.bind(*leaves, call=call))


def _one_row(tree: PyTree, depth: int) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[depth:], x.dtype), tree)


@partial(jax.jit, static_argnums=(0, 1))
def _in_blocks(call: _Call, platform: str, *operands: Array) -> list[Array]:
    """One block after another, so that working memory does not grow with the batch."""
    batch = call.batch(operands)
    total = math.prod(batch)
    blocks = -(-total // call.program.most_series(platform))

    def run(number: Array | int, results: list[Array]) -> list[Array]:
        size = -(-total // blocks)
        first = jnp.minimum(number * size, total - size)  # The last block overlaps, and is full.
        place = jnp.unravel_index(first + np.arange(size), batch)

        def cut(x: Array) -> Array:
            axes, row = x.shape[: call.depth], x.shape[call.depth :]
            if math.prod(axes) == 1 or (blocks == 1 and axes == batch):
                return x.reshape(math.prod(axes), *row)
            return x[tuple(at if n > 1 else 0 for at, n in zip(place, axes, strict=True))]

        found = call.program(BlockSpec(platform, size), call.takes.unflatten(map(cut, operands)))
        pairs = zip(results, jax.tree.leaves(found), strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, part, first, 0) for whole, part in pairs]

    results = [jnp.zeros((total, *row.shape), row.dtype) for row in call.rows]
    if blocks:
        results = run(0, results) if blocks == 1 else lax.fori_loop(0, blocks, run, results)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _whole(like: ShapedArray) -> jax.NamedSharding:
    """Not split along any explicit axis of the mesh: a queue needs all its series in one place."""
    return jax.NamedSharding(like.sharding.mesh, jax.P())


def _shapes(*operands: ShapedArray, call: _Call) -> list[ShapedArray]:
    batch, place, varying = call.batch(operands), _whole(operands[0]), operands[0].manual_axis_type
    return [
        ShapedArray((*batch, *row.shape), row.dtype, sharding=place, manual_axis_type=varying)
        for row in call.rows
    ]


def _lower(platform: str, context: mlir.LoweringRuleContext, *operands: Any, call: _Call) -> Any:
    def local(avals: Sequence[Any]) -> list[ShapedArray]:
        # Under shard_map a device works alone, so the program need not know what varies.
        alone = jax.sharding.ManualAxisType()
        return [x.update(sharding=_whole(x), manual_axis_type=alone) for x in avals]

    context = replace(context, avals_in=local(context.avals_in), avals_out=local(context.avals_out))
    function: Callable[..., PyTree] = partial(_in_blocks, call, platform)
    if needs_serial_loops(platform):
        function = with_serial_loops(function)
    with jax.enable_x64(True), jax.disable_jit(False), standard_rules():
        return mlir.lower_fun(function)(context, *operands)


@partial(jax.jit, static_argnames="call")
def _compiled(*operands: Array, call: _Call) -> list[Array]:
    return _primitive.bind(*operands, call=call)


def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(*operands, call=call)


def _map(
    _axis: object, operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], Sequence[int | None]]:
    if all(at is None for at in axes):
        return _primitive.bind(*operands, call=call), [None] * len(call.rows)
    pairs = zip(operands, axes, strict=True)
    moved = [lax.expand_dims(x, [0]) if at is None else jnp.moveaxis(x, at, 0) for x, at in pairs]
    results = _primitive.bind(*moved, call=replace(call, depth=call.depth + 1))
    return results, [0] * len(results)


def _differentiate(
    operands: Sequence[Array], moves: Sequence[Array | ad.Zero], *, call: _Call
) -> tuple[list[Array], list[Array | ad.Zero]]:
    results = _primitive.bind(*operands, call=call)
    tangents = call.program.tangents(
        call.takes.unflatten(operands),
        call.gives.unflatten(results),
        call.takes.unflatten(map(_unless_zero, moves)),
        call.depth,
    )
    pairs = zip(results, call.gives.flatten_up_to(tangents), strict=True)
    return results, [_zero_like(x) if dx is None else dx for x, dx in pairs]


def _zero_like(x: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _unless_zero(x: Array | ad.Zero) -> Array | None:
    return None if isinstance(x, ad.Zero) else x


def _transpose(
    weights: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, call: _Call
) -> list[Array | None]:
    linear = call.program
    assert isinstance(linear, _Linear)  # No other program is given tangents.
    given = call.gives.unflatten(map(_unless_zero, weights))
    if not jax.tree.leaves(given):
        return [None] * len(operands)
    point, _ = call.takes.unflatten(operands)
    _, like = call.takes.unflatten(x.aval if ad.is_undefined_primal(x) else None for x in operands)
    program = replace(linear, backwards=not linear.backwards, wanted=jax.tree.structure(like))
    pulled = rowwise(program, (point, given), _one_row(like, call.depth), call.depth)

    def total(x: Array, move: ShapedArray) -> Array:
        shared = tuple(j for j in range(call.depth) if move.shape[j] != x.shape[j])
        x = x.sum(shared, keepdims=True)
        return jax.sharding.reshard(x, move.sharding) if any(move.sharding.spec) else x

    totals = iter(jax.tree.leaves(jax.tree.map(total, pulled, like)))
    return [next(totals) if ad.is_undefined_primal(x) else None for x in operands]


_primitive = Primitive("jarma_rowwise")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
if hasattr(batching, "fancy_primitive_batchers"):
    batching.fancy_primitive_batchers[_primitive] = _map
elif hasattr(batching, "primitive_batchers"):
    batching.primitive_batchers[_primitive] = partial(_map, None)
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, "accelerator"))
