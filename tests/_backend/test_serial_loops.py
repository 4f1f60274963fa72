"""Making the large reads and writes of a step wait for each other changes no value."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jarma._backend.arrays import at, put
from jarma._compat import jaxprs
from jarma._compat.serial_loops import with_serial_loops

ACCESSES = ("dynamic_slice", "dynamic_update_slice", "gather", "scatter")
X = np.random.default_rng(0).integers(-2, 3, (2, 2, 600, 8)).astype(np.float32)
X[..., 5, 0], X[..., 7, 0] = np.nan, np.inf  # The first number of a row is what the next waits for.


def sums_and_maxima(steps, x, y):
    def step(t, tapes):
        a, b = jax.checkpoint(at)(x, t), at(y, t)
        return put(tapes[0], a + b, t), put(tapes[1], jnp.maximum(a, b), t)

    return lax.fori_loop(0, steps, step, (jnp.zeros_like(x), jnp.zeros_like(x)))


def innermost(program):
    """The program that holds the accesses."""
    if any(equation.primitive.name in ACCESSES for equation in program.eqns):
        return program
    inner = (innermost(one) for step in program.eqns for one in jaxprs.inner_programs(step))
    return next(filter(None, inner), None)


@pytest.mark.parametrize("count", [int, jnp.asarray], ids=["scan", "while"])
@pytest.mark.parametrize("mapped", [False, True])
def test_each_access_waits_for_the_one_before(count, mapped):
    x, y = X if mapped else X[:, 0]
    function = partial(sums_and_maxima, count(600))
    serial = with_serial_loops(jax.vmap(function) if mapped else function)
    np.testing.assert_array_equal(serial(x, y), [x + y, np.maximum(x, y)])

    waits_for, seen = {}, 0
    for equation in innermost(jax.make_jaxpr(serial)(x, y).jaxpr).eqns:
        inputs = [atom for atom in equation.invars if not jaxprs.is_literal(atom)]
        earlier = set().union(*(waits_for.get(atom, ()) for atom in inputs))
        if equation.primitive.name in ACCESSES:
            assert earlier == set(range(seen))
            earlier, seen = earlier | {seen}, seen + 1
        waits_for |= dict.fromkeys(equation.outvars, earlier)
    assert seen == 4
