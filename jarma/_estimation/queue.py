"""Many searches on a few lanes: a finished search hands its lane to the next in line."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jarma._estimation.newton import Curvature, Search, Stop, descend, is_running
from jarma._estimation.objective import Data, Objective


def to_lanes(tree: Any, rows: Array) -> Any:
    """Pick rows from the first axis of each leaf, and put them last."""
    return jax.tree.map(lambda x: jnp.moveaxis(jnp.take(x, rows, 0, mode="clip"), 0, -1), tree)


def _pack(search: Search) -> Array:
    # One matrix needs one gather and one scatter, which compile faster than a dozen.
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(search)]).T


def _unpack(packed: Array, like: Search) -> Search:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([np.prod(x.shape[:-1], dtype=int) for x in leaves])
    parts = zip(jnp.split(packed.T, ends[:-1]), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(*x.shape[:-1], len(packed)) for part, x in parts]
    )


def run_queue(
    objective: Objective,
    curvature: Curvature,
    searches: Search,
    wanted: Bool[Array, " search"],
    data: Data,
    steps: Any,
    stop: Stop,
    lanes: int,
) -> Search:
    """Finish the wanted searches. Those of one series are adjacent; `data` has a row a series.

    Lanes never interact, so a search ends at the same point wherever it waits in line.
    """
    total = len(wanted)
    each = total // len(data.nobs)
    if total <= lanes:
        tile = to_lanes(data, jnp.arange(total) // each)
        return descend(objective, curvature, searches, tile, steps, stop, wanted)

    wanted = wanted & is_running(searches, jnp.repeat(data.nobs, each), stop)
    line = jnp.argsort(~wanted, stable=True)
    waiting = wanted.sum()

    def turn(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        packed, rows, busy, served = carry
        place = served + (np.tri(lanes, k=-1, dtype=bool) & ~busy).sum(1)
        newcomer = jnp.where(place < waiting, jnp.take(line, place, mode="clip"), total)
        rows, served = jnp.where(busy, rows, newcomer), served + (~busy).sum()
        active, tile = rows < total, to_lanes(data, rows // each)
        search = _unpack(jnp.take(packed, rows, 0, mode="clip"), searches)
        # Refilling costs a gather of the data, so it waits for a few lanes to come free.
        leave = jnp.where(served < waiting, lanes - max(lanes // 8, 1), 0)
        search = descend(objective, curvature, search, tile, steps, stop, active, leave)
        packed = packed.at[rows].set(_pack(search), mode="drop")
        return packed, rows, active & is_running(search, tile.nobs, stop), served

    start = (_pack(searches), jnp.zeros(lanes, int), jnp.zeros(lanes, bool), jnp.asarray(0))
    packed = lax.while_loop(lambda c: c[2].any() | (c[3] < waiting), turn, start)[0]
    return _unpack(packed, searches)
