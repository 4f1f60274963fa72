"""Read a traced program: run it without `shard_map`'s casts, and tell it from any other."""

import hashlib
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array, ArrayLike


def on_one_device(program: ClosedJaxpr, *arguments: ArrayLike) -> list[Array]:
    """Evaluate without the casts that `shard_map` put in: a search knows of no other device."""
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atoms: Iterable[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        values, primitive = read(step.invars), step.primitive
        if primitive.name == "jit":
            values = on_one_device(step.params["jaxpr"], *values)
        elif list(jaxprs_in_params(step.params)):
            raise ValueError(
                f"This penalty uses {primitive.name} and closes over sharded values, which needs "
                "jax.shard_map(..., check_vma=False)."
            )
        elif primitive.name != "pvary":
            values = jax.tree.leaves(primitive.bind(*values, **step.params))
        known.update(zip(step.outvars, values, strict=True))
    return read(jaxpr.outvars)


def constants(program: Jaxpr) -> Iterator[ArrayLike]:
    """The constants inside a program, which its text rounds or leaves out."""
    atoms = [*program.outvars, *(atom for step in program.eqns for atom in step.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for inner in jax.tree.leaves([dict(step.params) for step in program.eqns]):
        if isinstance(inner, ClosedJaxpr):
            yield from inner.consts
            yield from constants(inner.jaxpr)
        elif isinstance(inner, Jaxpr):
            yield from constants(inner)


def digest_of(text: str, numbers: Iterable[ArrayLike]) -> str:
    """Of a program's text and its constants."""
    digest = hashlib.sha256(text.encode())
    for x in numbers:
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x = jax.random.key_data(x)
        digest.update(np.asarray(jax.device_get(x)).tobytes())
    return digest.hexdigest()
