"""From a block of series to their estimates: the pipeline behind both `fit` and `mle`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jarma._estimation.candidates import Table
from jarma._estimation.external import follow
from jarma._estimation.information import inverse_information
from jarma._estimation.newton import Exact, Search, Secant, Stop, begin
from jarma._estimation.objective import Data, Objective, concentrated_loglik
from jarma._estimation.queue import run_queue, to_lanes
from jarma._estimation.solution import Solution, conclude, first_that_holds
from jarma._estimation.starts import MOST_STARTS, propose
from jarma._estimation.status import Status
from jarma._likelihood.series import observed, span
from jarma._likelihood.state import has_gap

# In units of log-likelihood: enough to rank the starts, then enough that one Hessian confirms.
_RANKING_TOLERANCE = 1e-3
_WINNER_TOLERANCE = 1e-10
TOLERANCE = 1e-9
_CHUNK = 16


@dataclass(frozen=True)
class Recipe:
    """Everything about an estimation that is fixed at compile time."""

    objective: Objective
    starts: int = 1
    """How many starts are proposed, besides those given."""
    prune: bool = False
    """Skip the starts that the screen finds hopeless."""
    lanes: int = MOST_STARTS + 1
    """Searches that run side by side."""
    optimizer: Any = None


class Problem(NamedTuple):
    """A block of aligned series, a row each."""

    y: Float[Array, "series time"]
    exog: Float[Array, "series time k"]
    held: Float[Array, "series parameter"]
    start: Float[Array, "series given arma"]
    """Starting values from the caller; NaN where there is none."""


class Setup(NamedTuple):
    data: Data
    fault: Int[Array, " series"]
    """The status of a series that cannot be searched, and CONVERGED for the others."""
    x: Float[Array, "series start k"]
    inverse: Float[Array, "series start k k"]
    """A first estimate of the inverse Hessian."""
    wanted: Bool[Array, "series start"]


def examine(
    objective: Objective, row: Problem
) -> tuple[Data, Float[Array, " time"], Int[Array, ""]]:
    """`objective.prepare` for one series, and what is wrong with it, if anything."""
    seen = observed(row.y, row.exog)
    infinite = jnp.isinf(row.y).any() | (jnp.isinf(row.exog) & seen[:, None]).any()
    y = jnp.where(infinite, np.nan, row.y)
    data, residual = objective.prepare(y, row.exog, row.held)
    faults = {
        Status.INFINITE: infinite,
        Status.NO_DATA: ~seen.any(),
        Status.HAS_GAPS: has_gap(seen) & (not objective.gaps),
        Status.TOO_SHORT: data.nobs < jnp.maximum(jnp.isnan(row.held).sum(), 1),
        Status.DEGENERATE: data.units.degenerate,
    }
    return data, residual, first_that_holds(faults)


def set_up(recipe: Recipe, row: Problem, table: Table | None) -> Setup:
    """Check and standardise one series, and find its starts."""
    objective = recipe.objective
    data, residual, fault = examine(objective, row)
    model, given = objective.model, len(row.start)
    starts, wanted = row.start, jnp.ones(given, bool)
    if recipe.starts and model.n_arma:
        steps = span(observed(row.y, row.exog)) - (0 if objective.gaps else model.lost)
        proposed, promising = propose(model, residual, steps, recipe.starts, table)
        starts = jnp.concatenate([starts, proposed])
        wanted = jnp.append(wanted, promising | (not recipe.prune))
    elif not given:
        starts, wanted = jnp.zeros((1, 0)), jnp.ones(1, bool)
    x = objective.coordinates.locate(starts.T, row.held[:, None], jnp.arange(len(starts)) < given).T
    x = jnp.pad(x, ((0, 0), (0, objective.size - model.n_arma)))
    inverse = jax.vmap(lambda x: inverse_information(objective, x, row.held))(x)
    return Setup(data, fault, x, inverse, wanted)


def map_rows(function: Callable[[Any], Any], rows: Any, count: Any) -> Any:
    """`vmap` over the first `count` rows, a chunk at a time, so that padding costs nothing."""
    size = len(jax.tree.leaves(rows)[0])
    mapped = jax.jit(jax.vmap(function))
    if size <= _CHUNK:
        return mapped(rows)

    def chunk(j: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, j * _CHUNK, _CHUNK), rows)

    def fill(j: Array, out: Any) -> Any:
        part = mapped(chunk(j))
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_slice_in_dim(x, new, j * _CHUNK, 0), out, part
        )

    shapes = jax.eval_shape(mapped, chunk(0))
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // _CHUNK), fill, blank)


def explore(
    recipe: Recipe, setup: Setup, active: Array, steps: Any, max_iter: Any
) -> tuple[Array, Array, Array]:
    """Descend from every start on gradients alone. Returns the winners, their values and steps."""
    objective, data = recipe.objective, setup.data
    series, each, size = setup.x.shape
    if not size:
        x, tile = jnp.zeros((0, series)), to_lanes(data, jnp.arange(series))
        return x, Secant.evaluate(objective, x, tile, steps).value, jnp.zeros(series)
    wanted = (active[:, None] & setup.wanted).ravel()
    x, inverse = (
        jnp.moveaxis(a.reshape(-1, *a.shape[2:]), 0, -1) for a in (setup.x, setup.inverse)
    )

    def winners(search: Search) -> Array:
        # Among starts that reach one maximum, rounding should not choose: the earliest wins.
        value = search.best.value.reshape(series, each)
        return each * jnp.arange(series) + jnp.argmin(value + 1e-10 * np.arange(each), 1)

    def heat(number: Array, search: Search) -> Search:
        final = number == 1
        stop = Stop(jnp.where(final, _WINNER_TOLERANCE, _RANKING_TOLERANCE), 1 + max_iter // 2)
        entered = wanted & (~final | (jnp.repeat(winners(search), each) == np.arange(len(wanted))))
        return run_queue(objective, Secant, search, entered, data, steps, stop, recipe.lanes)

    search = begin(objective, Secant, x)
    search = search._replace(plan=search.plan._replace(inverse=inverse))
    if recipe.optimizer is None:
        search = lax.fori_loop(int(each == 1), 2, heat, search)
    else:
        search = follow(recipe.optimizer, objective, search, wanted, data, max_iter)
    best = winners(search)
    spent = jnp.maximum(search.evaluations[best] - 1, 0)
    return search.best.x[:, best], search.best.value[best], spent


class Found(NamedTuple):
    """Where the first stage leaves a block."""

    data: Data
    fault: Int[Array, " series"]
    x: Float[Array, "k series"]
    value: Float[Array, " series"]
    spent: Float[Array, " series"]
    final: Bool[Array, ""]
    """True when the caller's optimiser has had its say: the point is judged, not improved."""


def _active(data: Data, fault: Array, count: Any) -> tuple[Array, Any]:
    """Which series to search, and how many steps reach the end of the longest."""
    if count is None:
        return fault == 0, data.series.counted.shape[1]
    active = (fault == 0) & (np.arange(len(fault)) < count)
    return active, span((data.series.counted & active[:, None]).any(0))


def search_block(
    recipe: Recipe, block: Problem, table: Table | None, count: Any, max_iter: Any
) -> Found:
    """The first stage, for the first `count` series of a block (None for all)."""
    setup = map_rows(lambda row: set_up(recipe, row, table), block, count)
    active, steps = _active(setup.data, setup.fault, count)
    winners = explore(recipe, setup, active, steps, max_iter)
    return Found(setup.data, setup.fault, *winners, jnp.asarray(recipe.optimizer is not None))


def polish(objective: Objective, lanes: int, found: Found, count: Any, max_iter: Any) -> Search:
    """Exact Newton steps, which end on the Hessian that gives the standard errors."""
    anything = np.finfo(float).max  # A search that has made no evaluation has more than this left.
    stop = Stop(jnp.where(found.final, anything, TOLERANCE), max_iter + 1)
    search = begin(objective, Exact, found.x, found.spent)
    active, steps = _active(found.data, found.fault, count)
    return run_queue(objective, Exact, search, active, found.data, steps, stop, lanes)


def finish_block(
    objective: Objective, lanes: int, found: Found, count: Any, max_iter: Any
) -> Solution:
    """The second stage."""
    search = polish(objective, lanes, found, count, max_iter)
    each = jax.vmap(partial(conclude, objective, max_iter=max_iter), (-1, 0, 0))
    return each(search, found.data, found.fault)


class Score(NamedTuple):
    """What the first stage alone says about an exact likelihood: enough to compare models."""

    arma: Float[Array, "series arma"]
    loglik: Float[Array, " series"]
    status: Int[Array, " series"]
    nobs: Float[Array, " series"]
    n_estimated: Int[Array, " series"]


def score_block(objective: Objective, found: Found, _count: Any, max_iter: Any) -> Score:
    """A stand-in for the second stage."""
    data = found.data
    outcomes = {
        Status.NO_SOLUTION: ~jnp.isfinite(found.value),
        Status.MAX_ITER: found.spent >= max_iter // 2,
    }
    return Score(
        arma=objective.coordinates.coefficients(found.x, data.held.T).T,
        loglik=concentrated_loglik(found.value * data.nobs, data),
        status=jnp.where(found.fault != 0, found.fault, first_that_holds(outcomes)),
        nobs=data.nobs,
        n_estimated=data.free.sum(1) + data.units.kept.sum(1) + 1,
    )
