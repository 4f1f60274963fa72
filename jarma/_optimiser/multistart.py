"""Searches from several starts, on gradients alone: one first, then its challengers."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jarma._backend.arrays import xp
from jarma._backend.loops import fori_loop
from jarma._optimiser.newton import Search, Secant, is_running
from jarma._optimiser.protocols import DataLike, ObjectiveLike
from jarma._optimiser.queue import run_queue

# In units of log-likelihood.
_LOSER_TOLERANCE = 1e-3
_WINNER_TOLERANCE = 2e-8
"""With the step that is then planned, close enough for one Hessian to confirm the maximum."""
_SHORT_STEP = 1e-3
_BOWL = 0.2
"""How closely, as a share, a slope must fit the parabola."""


def winners(search: Search, series: int) -> Int[Array, " series"]:
    """The best search of each series. Rounding should not choose, so the earliest wins a tie."""
    value = search.best.value.reshape(series, -1)
    each = value.shape[1]
    return each * xp.arange(series) + xp.argmin(value + 1e-10 * np.arange(each), 1)


def in_rivals_bowl(search: Search) -> Bool[Array, " *lanes"]:
    """Whether the height above the rival's minimum, and the slope, fit a parabola through it.

    Such a search would nearly always end where the rival did.
    """
    assert search.rival is not None
    place, value = search.rival
    rise = 2 * (search.best.value - value)
    slope = (search.best.gradient * (search.best.x - place)).sum(0)
    return xp.abs(slope - rise) < _BOWL * rise


class Multistart(NamedTuple):
    """The rules of the searches."""

    objective: ObjectiveLike
    lanes: int
    prune: bool
    """Stop a challenger once it is in the bowl of the first search's minimum."""
    evaluations: Any

    def _running(self, search: Search, nobs: Array) -> Array:
        if search.rival is None:
            return is_running(search, nobs, _WINNER_TOLERANCE, self.evaluations)
        leading = search.best.value < search.rival[1]
        tolerance = xp.where(leading, _WINNER_TOLERANCE, _LOSER_TOLERANCE)
        running = is_running(search, nobs, tolerance, self.evaluations)
        return running & ~in_rivals_bowl(search) if self.prune else running

    def run(
        self, search: Search, wanted: Bool[Array, " search"], data: DataLike, steps: Any
    ) -> Search:
        """Finish the wanted searches, as closely as it takes to know each winner's minimum."""
        each = len(wanted) // len(data.nobs)
        first = np.arange(len(wanted)) % each == 0
        effort = xp.trace(search.plan.inverse)  # A search with little curvature takes longest.

        def finish(search: Search, entered: Array) -> Search:
            return run_queue(
                self.objective,
                Secant,
                search,
                entered,
                data,
                steps,
                self._running,
                self.lanes,
                effort,
            )

        def heat(number: Array, search: Search) -> Search:
            place, value = (xp.repeat(a[..., ::each], each, -1) for a in search.best[:2])
            search = search._replace(rival=(place, value))
            return finish(search, wanted & (first == (number == 0)))._replace(rival=None)

        search = finish(search, wanted) if each == 1 else fori_loop(2, heat, search)
        return _take_last_step(search, xp.repeat(data.free.T, each, 1))


def _take_last_step(search: Search, free: Array) -> Search:
    """A search that has arrived takes its planned step unchecked: the exact stage checks it."""
    best, plan = search.best, search.plan
    arrived = (plan.remaining < _WINNER_TOLERANCE) & (xp.abs(plan.step).max(0) < _SHORT_STEP)
    return search._replace(best=best._replace(x=best.x + xp.where(arrived & free, plan.step, 0)))
