"""From a block of series to their estimates: the pipeline behind both `fit` and `mle`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jarma._backend.arrays import Count, as_rows, row_index, vmap, xp
from jarma._backend.loops import map_rows
from jarma._core.status import Status, first_that_holds
from jarma._estimation.solution import Solution, conclude
from jarma._objectives.objective import Objective, concentrated_loglik
from jarma._objectives.problem import CheckedData, Problem, check_series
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

    checked: CheckedData
    x: Float[Array, "series start k"]
    inverse: Float[Array, "series start k k"]
    """A first estimate of the inverse Hessian."""
    wanted: Bool[Array, "series start"]


def set_up(recipe: Recipe, row: Problem, table: CandidateTable | None) -> Setup:
    """Check and standardise one series, and find its starts."""
    objective = recipe.objective
    checked, residual = check_series(objective, row)
    model, given = objective.model, len(row.start)
    lanes = checked.fault.shape
    starts, wanted = row.start, xp.ones((given, *lanes), bool)
    if recipe.starts and model.n_arma:
        proposed, promising = propose(model, residual, checked.steps, recipe.starts, table)
        starts = xp.concatenate([starts, proposed])
        wanted = xp.concatenate([wanted, promising | (not recipe.prune)])
    elif not given:
        starts, wanted = xp.zeros((1, 0, *lanes)), xp.ones((1, *lanes), bool)
    held, trusted = row.held[:, None], xp.asarray(row_index(len(starts), wanted) < given)
    x = resize(objective.coordinates.locate(starts.swapaxes(0, 1), held, trusted), objective.size)
    inverse = inverse_information(objective, x, held)
    return Setup(checked, x=x.swapaxes(0, 1), inverse=xp.moveaxis(inverse, 2, 0), wanted=wanted)


def set_up_block(
    recipe: Recipe, block: Problem, table: CandidateTable | None, limits: Limits
) -> Setup:
    """The first stage."""
    return map_rows(lambda row: set_up(recipe, row, table), block, limits.series)


class Descent(NamedTuple):
    """The best that gradients alone have found for each series."""

    x: Float[Array, "k series"]
    value: Float[Array, " series"]
    spent: Float[Array, " series"]
    """Iterations."""


def _active(checked: CheckedData, count: Count) -> tuple[Array, Array]:
    """Which series to search, and how many steps reach the end of the longest."""
    active = (checked.fault == 0) & (np.arange(len(checked.fault)) < count)
    return active, xp.where(active, checked.steps, 0).max()


def search_block(recipe: Recipe, setup: Setup, limits: Limits) -> Descent:
    """The second stage: descend from every start on gradients alone."""
    objective, data = recipe.objective, setup.checked.data
    active, steps = _active(setup.checked, limits.series)
    series, each, size = setup.x.shape
    if not size:
        x, tile = xp.zeros((0, series)), to_lanes(data, xp.arange(series))
        return Descent(x, Secant.evaluate(objective, x, tile, steps).value, spent=xp.zeros(series))

    def by_search(a: Array) -> Array:
        return xp.moveaxis(a.reshape(series * each, *a.shape[2:]), 0, -1)

    wanted = by_search(active[:, None] & setup.wanted)
    search = begin(objective, Secant, by_search(setup.x))
    search = search._replace(plan=search.plan._replace(inverse=by_search(setup.inverse)))
    if recipe.optimizer is None:
        advance, most = partial(iterate, objective, Secant, steps=steps), 1 + limits.max_iter // 2
        search = multistart(advance, search, wanted, data, recipe.lanes, recipe.prune, most)
    else:
        search = follow(recipe.optimizer, objective, search, wanted, data, limits.max_iter)
    spent = xp.maximum(search.evaluations - 1, 0)
    ends = xp.vstack([search.best.x, search.best.value, spent])
    ends = ends if each == 1 else ends[:, winners(search, series)]
    return Descent(x=ends[:-2], value=ends[-2], spent=ends[-1])


def polish(
    objective: Objective, lanes: int, checked: CheckedData, found: Descent, limits: Limits
) -> Search:
    """Exact Newton steps, which end on the Hessian that gives the standard errors."""
    anything = np.finfo(float).max  # A search that has made no evaluation has more than this left.
    tolerance = xp.where(limits.final, anything, TOLERANCE)
    running = partial(is_running, tolerance=tolerance, evaluations=limits.max_iter + 1)
    search = begin(objective, Exact, found.x, found.spent)
    active, steps = _active(checked, limits.series)
    effort = found.spent  # A long search on gradients is on a ridge, and will be long here too.
    advance = partial(iterate, objective, Exact, steps=steps)
    return run_queue(advance, running, search, active, checked.data, lanes, effort)


def finish_block(
    objective: Objective, lanes: int, checked: CheckedData, found: Descent, limits: Limits
) -> Solution:
    """The third stage."""
    search = polish(objective, lanes, checked, found, limits)
    each = vmap(partial(conclude, objective, max_iter=limits.max_iter))
    return each(as_rows(search), checked.data, checked.fault)


class Score(NamedTuple):
    """What the search on gradients says about an exact likelihood: enough to compare models."""

    arma: Float[Array, "series arma"]
    loglik: Float[Array, " series"]
    status: Int[Array, " series"]
    nobs: Float[Array, " series"]
    n_estimated: Int[Array, " series"]


def score_block(
    objective: Objective, checked: CheckedData, found: Descent, limits: Limits
) -> Score:
    """A stand-in for the third stage."""
    data, fault, _ = checked
    outcomes = {
        Status.NO_SOLUTION: ~xp.isfinite(found.value),
        Status.MAX_ITER: found.spent >= limits.max_iter // 2,
    }
    return Score(
        arma=objective.coordinates.coefficients(found.x, data.held.T).T,
        loglik=concentrated_loglik(found.value * data.nobs, data),
        status=xp.where(fault != 0, fault, first_that_holds(outcomes)),
        nobs=data.nobs,
        n_estimated=data.free.sum(1) + data.units.kept[:, objective.impulses :].sum(1) + 1,
    )
