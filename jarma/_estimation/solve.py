"""From a block of series to their estimates: the pipeline behind both `fit` and `mle`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jarma._backend.arrays import Count, as_rows, row_index, vmap, xp
from jarma._backend.loops import map_rows
from jarma._estimation.impulses import as_with_gaps
from jarma._estimation.solution import Solution, conclude
from jarma._objectives.objective import Data, Objective
from jarma._objectives.problem import Problem, check_series
from jarma._optimiser.external import follow
from jarma._optimiser.multistart import multistart, winners
from jarma._optimiser.newton import Exact, Search, Secant, begin, is_running, iterate
from jarma._optimiser.queue import run_queue, to_lanes
from jarma._starts.candidates import CandidateTable
from jarma._starts.information import inverse_information
from jarma._starts.proposals import MOST_STARTS, propose
from jarma.process.polynomial import resize

if TYPE_CHECKING:
    import optax

TOLERANCE = 1e-9
"""Log-likelihood left to gain when a fit ends."""


@dataclass(frozen=True)
class Recipe:
    """Everything about an estimation that is fixed at compile time."""

    objective: Objective
    starts: int = 1
    """How many starts are proposed, besides those given."""
    prune: bool = False
    """Skip the starts that the screen finds hopeless, and drop searches that repeat the first."""
    lanes: int = MOST_STARTS + 1
    """Searches that run side by side."""
    optimizer: "optax.GradientTransformation | None" = None


class Limits(NamedTuple):
    """What may change from call to call without a new compilation."""

    series: Count
    """How many of a block's series are real."""
    max_iter: Count
    final: ArrayLike
    """True when the caller's optimiser has had its say: its point is judged, not improved."""


class Setup(NamedTuple):
    """Series with their starts."""

    data: Data
    x: Float[Array, "series start k"]
    inverse: Float[Array, "series start k k"]
    """A first estimate of the inverse Hessian."""
    wanted: Bool[Array, "series start"]


def set_up(recipe: Recipe, row: Problem, table: CandidateTable | None) -> Setup:
    """Check and standardise one series, and find its starts."""
    objective = recipe.objective
    data, residual = check_series(objective, row)
    model, given = objective.model, len(row.start)
    lanes = data.fault.shape
    starts, wanted = row.start, xp.ones((given, *lanes), bool)
    if recipe.starts and model.n_arma:
        unfilled = as_with_gaps(objective, row)
        sample, residual = check_series(*unfilled) if unfilled else (data, residual)
        proposed, promising = propose(model, residual, sample.steps, recipe.starts, table)
        starts = xp.concatenate([starts, proposed])
        wanted = xp.concatenate([wanted, promising | (not recipe.prune)])
    elif not given:
        starts, wanted = xp.zeros((1, 0, *lanes)), xp.ones((1, *lanes), bool)
    held, trusted = row.held[:, None], xp.asarray(row_index(len(starts), wanted) < given)
    x = resize(objective.coordinates.locate(starts.swapaxes(0, 1), held, trusted), objective.size)
    inverse = inverse_information(objective, x, held)
    return Setup(data, x=x.swapaxes(0, 1), inverse=xp.moveaxis(inverse, 2, 0), wanted=wanted)


def set_up_block(
    recipe: Recipe, block: Problem, table: CandidateTable | None, limits: Limits
) -> Setup:
    """The first stage."""
    return map_rows(lambda row: set_up(recipe, row, table), block, limits.series)


def _active(data: Data, count: Count) -> Bool[Array, " series"]:
    return (data.fault == 0) & (np.arange(len(data.fault)) < count)


def search_block(recipe: Recipe, setup: Setup, limits: Limits) -> Search:
    """The second stage: descend from every start on gradients alone, and keep each series' best."""
    objective, data = recipe.objective, setup.data
    series, each, size = setup.x.shape
    if not size:
        search = begin(objective, Secant, xp.zeros((0, series)))
        tile = to_lanes(data, xp.arange(series))
        best = Secant.evaluate(objective, search.best.x, tile, tile.steps.max())
        return search._replace(best=best)

    def by_search(a: Array) -> Array:
        return xp.moveaxis(a.reshape(series * each, *a.shape[2:]), 0, -1)

    wanted = by_search(_active(data, limits.series)[:, None] & setup.wanted)
    search = begin(objective, Secant, by_search(setup.x))
    search = search._replace(plan=search.plan._replace(inverse=by_search(setup.inverse)))
    if recipe.optimizer is None:
        advance, most = partial(iterate, objective, Secant), 1 + limits.max_iter // 2
        search = multistart(advance, search, wanted, data, recipe.lanes, recipe.prune, most)
    else:
        search = follow(recipe.optimizer, objective, search, wanted, data, limits.max_iter)
    if each == 1:
        return search
    chosen = winners(search, series)
    return jax.tree.map(lambda x: x[..., chosen], search)


def polish(objective: Objective, lanes: int, data: Data, found: Search, limits: Limits) -> Search:
    """Exact Newton steps, which end on the Hessian that gives the standard errors."""
    anything = np.finfo(float).max  # A search that has made no evaluation has more than this left.
    tolerance = xp.where(limits.final, anything, TOLERANCE)
    running = partial(is_running, tolerance=tolerance, evaluations=limits.max_iter + 1)
    search = begin(objective, Exact, found.best.x, spent=found.iterations)
    effort = found.iterations  # A long search on gradients is on a ridge, and will be here too.
    advance = partial(iterate, objective, Exact)
    return run_queue(advance, running, search, _active(data, limits.series), data, lanes, effort)


def finish_block(
    objective: Objective, lanes: int, data: Data, found: Search, limits: Limits
) -> Solution:
    """The third stage."""
    search = polish(objective, lanes, data, found, limits)
    return vmap(partial(conclude, objective, max_iter=limits.max_iter))(as_rows(search), data)
