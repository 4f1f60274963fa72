"""A block of series as the estimators receive it, and the check of each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jarma._backend.arrays import xp
from jarma._core.status import Status, first_that_holds
from jarma._likelihood.series import observed, span
from jarma._likelihood.state import has_gap
from jarma._objectives.objective import Data, Objective


class Problem(NamedTuple):
    """A block of aligned series, a row each."""

    y: Float[Array, "series time"]
    exog: Float[Array, "series time k"]
    held: Float[Array, "series parameter"]
    start: Float[Array, "series given arma"]
    """Starting values from the caller; NaN where there is none."""


class CheckedData(NamedTuple):
    """What an objective reads of a series, and whether it can be fitted."""

    data: Data
    fault: Int[Array, " *series"]
    """The status of a series that cannot be searched, and CONVERGED for the others."""
    steps: Int[Array, " *series"]
    """How many steps of the filter reach the last observation."""


def check_series(objective: Objective, row: Problem) -> tuple[CheckedData, Float[Array, " time"]]:
    """`objective.prepare` for one series, and what is wrong with it, if anything."""
    seen = observed(row.y, row.exog)
    infinite = xp.isinf(row.y).any(0) | (xp.isinf(row.exog) & seen[:, None]).any((0, 1))
    y = xp.where(infinite, np.nan, row.y)
    data, residual = objective.prepare(y, row.exog, row.held)
    faults = {
        Status.INFINITE: infinite,
        Status.NO_DATA: ~seen.any(0),
        Status.HAS_GAPS: has_gap(seen) & (not objective.gaps),
        Status.TOO_SHORT: data.nobs < xp.maximum(xp.isnan(row.held).sum(0) - objective.impulses, 1),
        Status.DEGENERATE: data.units.degenerate,
    }
    steps = span(seen) - (0 if objective.gaps else objective.model.lost)
    return CheckedData(data=data, fault=first_that_holds(faults), steps=steps), residual
