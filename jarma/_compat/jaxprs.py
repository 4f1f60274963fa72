"""Read, run and rewrite a traced program, whichever classes a version of JAX keeps it in."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

_LOOPS = frozenset({"while", "scan"})


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def run(program: Any, closed_over: Sequence[ArrayLike], *arguments: ArrayLike) -> list[Array]:
    """Evaluate the `.jaxpr` of a traced program, with `closed_over` in place of its `.consts`."""
    return jax.core.eval_jaxpr(program, closed_over, *arguments)


def held_programs(equation: Any) -> list[Any]:
    """The programs among an equation's parameters, with any constants that they close over."""
    values = jax.tree.leaves(dict(equation.params))
    return [value for value in values if hasattr(value, "eqns")]


def inner_programs(equation: Any) -> list[Any]:
    """The bodies, branches and callees of an equation."""
    return [getattr(held, "jaxpr", held) for held in held_programs(equation)]


def operations(program: Any) -> Iterator[str]:
    """The name of every primitive in a program and in those that it holds."""
    for step in program.eqns:
        yield step.primitive.name
        for inner in inner_programs(step):
            yield from operations(inner)


def interpret(
    program: Any,
    closed_over: Sequence[ArrayLike],
    arguments: Sequence[ArrayLike],
    apply: Callable[[Any, list[Array]], list[Array]],
) -> list[Array]:
    """`run`, with `apply(equation, operands)` giving the results of each equation."""
    inputs = [*program.constvars, *program.invars]
    known = dict(zip(inputs, [*closed_over, *arguments], strict=True))

    def read(atoms: Iterable[Any]) -> list[Any]:
        return [atom.val if is_literal(atom) else known[atom] for atom in atoms]

    for step in program.eqns:
        known.update(zip(step.outvars, apply(step, read(step.invars)), strict=True))
    return read(program.outvars)


def on_one_device(
    program: Any, closed_over: Sequence[ArrayLike], *arguments: ArrayLike
) -> list[Array]:
    """`run`, without the casts that `shard_map` put in: a search knows of no other device."""

    def apply(step: Any, values: list[Array]) -> list[Array]:
        primitive = step.primitive
        if primitive.name == "jit":
            callee = step.params["jaxpr"]
            return on_one_device(callee.jaxpr, callee.consts, *values)
        if inner_programs(step):
            raise ValueError(
                f"This penalty uses {primitive.name} and closes over sharded values, which needs "
                "jax.shard_map(..., check_vma=False)."
            )
        if primitive.name == "pvary":
            return values
        return jax.tree.leaves(primitive.bind(*values, **step.params))

    return interpret(program, closed_over, arguments, apply)


def forwarded(program: Any) -> list[int | None]:
    """For each result of a program, which argument it is, or None if it is computed."""
    places = {atom: j for j, atom in enumerate(program.invars)}
    return [None if is_literal(atom) else places.get(atom) for atom in program.outvars]


def constants(program: Any) -> Iterator[ArrayLike]:
    """The constants inside a program, which its text rounds or leaves out."""
    atoms = [*program.outvars, *(atom for step in program.eqns for atom in step.invars)]
    yield from (atom.val for atom in atoms if is_literal(atom))
    for step in program.eqns:
        for held in held_programs(step):
            yield from getattr(held, "consts", ())
            yield from constants(getattr(held, "jaxpr", held))


def digest_of(text: str, numbers: Iterable[ArrayLike]) -> str:
    """Of a program's text and its constants."""
    digest = hashlib.sha256(text.encode())
    for x in numbers:
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x = jax.random.key_data(x)
        digest.update(np.asarray(jax.device_get(x)).tobytes())
    return digest.hexdigest()


def has_loops(equation: Any) -> bool:
    """Whether there is a loop inside an equation, at any depth."""
    return any(not _LOOPS.isdisjoint(operations(inner)) for inner in inner_programs(equation))


def with_loops_replaced(
    function: Callable[..., PyTree], replacement: Callable[[Any], Any | None]
) -> Callable[..., PyTree]:
    """`function`, with each loop replaced. If `replacement` gives None, it gets the inner loops."""

    def rewritten(value: Any) -> Any:
        """A program, or any other parameter of an equation."""
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        if not hasattr(value, "eqns"):
            return value
        if getattr(value, "jaxpr", value) is not value:
            return value.map_jaxpr(rewritten)
        return value.replace(eqns=list(map(replaced, value.eqns)))

    def replaced(equation: Any) -> Any:
        if equation.primitive.name in _LOOPS and (other := replacement(equation)) is not None:
            return other
        if not has_loops(equation):
            return equation
        return equation.replace(params={k: rewritten(v) for k, v in equation.params.items()})

    def changed(*arguments: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)
        results = run(rewritten(traced.jaxpr), traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return changed
