"""A block of series as the estimators receive it, and the check of each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jarma._backend.arrays import xp
from jarma._core.status import Status, first_that_holds
from jarma._likelihood.series import observed
from jarma._likelihood.state import has_gap
from jarma._objectives.objective import Data, Objective


class Problem(NamedTuple):
    """A block of aligned series, a row each."""

    y: Float[Array, "series time"]
    exog: Float[Array, "series time k"]
    held: Float[Array, "series parameter"]
    start: Float[Array, "series given arma"]
    """Starting values from the caller; NaN where there is none."""


def check_series(objective: Objective, row: Problem) -> tuple[Data, Float[Array, " time"]]:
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
    return data._replace(fault=first_that_holds(faults)), residual
