"""Let an optax transformation take the steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jarma._estimation.newton import Search
from jarma._estimation.objective import Data, Objective

_FLAT_GRADIENT = 1e-7


class _Walk(NamedTuple):
    x: Array
    state: Any
    best_x: Array
    best_value: Array
    taken: Array
    done: Array


def follow(
    optimizer: Any, objective: Objective, search: Search, wanted: Array, data: Data, max_iter: Any
) -> Search:
    """Step from each wanted start until the gradient vanishes, and keep the best point seen."""
    import optax  # It takes long to import, and only this path needs it.

    optimizer = optax.with_extra_args_support(optimizer)

    def walk(x: Array, entered: Array, data: Data) -> _Walk:
        def value_of(x: Array) -> Array:
            value = objective(x, data, len(data.series.counted))[0]
            return jnp.where(jnp.isnan(value), np.inf, value)

        def step(now: _Walk) -> _Walk:
            value, gradient = jax.value_and_grad(value_of)(now.x)
            gradient = jnp.where(data.free, gradient, 0)
            update, state = optimizer.update(
                gradient, now.state, now.x, value=value, grad=gradient, value_fn=value_of
            )
            done = ~(jnp.abs(gradient).max() > _FLAT_GRADIENT) | (now.taken >= max_iter)
            best_x = jnp.where(value <= now.best_value, now.x, now.best_x)
            moved = jnp.where(data.free, now.x + update, now.x)
            return _Walk(
                moved, state, best_x, jnp.minimum(value, now.best_value), now.taken + ~done, done
            )

        start = _Walk(x, optimizer.init(x), x, jnp.asarray(np.inf), jnp.zeros(()), ~entered)
        return lax.while_loop(lambda now: ~now.done, step, start)

    each = len(wanted) // len(data.nobs)
    rows = jax.tree.map(lambda leaf: jnp.repeat(leaf, each, 0), data)
    end = jax.vmap(walk)(search.best.x.T, wanted, rows)
    best = search.best._replace(x=end.best_x.T, value=end.best_value)
    return search._replace(best=best, evaluations=end.taken + 1)
