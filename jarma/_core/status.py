"""How a fit ended."""

from enum import IntEnum
from typing import Any

from jaxtyping import Array, Int

from jarma._backend.arrays import xp


class Status(IntEnum):
    """The outcome for one series. Batches hold these as integers; `.message` explains each.

    Examples:
        >>> jarma.Status(1).name
        'BOUNDARY'
    """

    CONVERGED = 0
    BOUNDARY = 1
    SINGULAR = 2
    UNIT_ROOT = 3
    FALLBACK = 4
    MAX_ITER = 5
    STALLED = 6
    NON_CAUSAL = 7
    DEGENERATE = 8
    NO_SOLUTION = 9
    TOO_SHORT = 10
    NO_DATA = 11
    INFINITE = 12
    HAS_GAPS = 13
    NOT_POSITIVE = 14
    UNSUITED = 15

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.BOUNDARY: (
        "converged on the boundary (an MA root on the unit circle, or df at its limit); "
        "Wald intervals are unreliable there, and the series may be over-differenced"
    ),
    Status.SINGULAR: (
        "converged, but the Hessian is singular, so there are no standard errors; "
        "AR and MA roots may cancel: lower the order"
    ),
    Status.UNIT_ROOT: (
        "converged at the edge of stationarity, where standard errors are unreliable or absent; "
        "difference the series or lower the order"
    ),
    Status.FALLBACK: "too short to compare models, so the simplest one was fitted",
    Status.MAX_ITER: "stopped at the iteration limit, at the best point so far; raise max_iter",
    Status.STALLED: (
        "stalled: no step improves on the best point so far, yet it is not a maximum; "
        "try a lower order or more differencing"
    ),
    Status.NON_CAUSAL: "the estimate is not causal, or not invertible; try method='ml'",
    Status.DEGENERATE: (
        "degenerate: the series is constant, or exactly its trend and regressors, "
        "so there is no noise to model"
    ),
    Status.NO_SOLUTION: (
        "no causal, invertible model solves the estimating equations or has the fixed values; "
        "try method='ml', or other values"
    ),
    Status.TOO_SHORT: "too short: fewer observations than the model needs; lower the order",
    Status.NO_DATA: "no data: every value is missing (NaN)",
    Status.INFINITE: "a value is infinite; use NaN for missing values",
    Status.HAS_GAPS: "has gaps, which this method cannot handle; use method='ml'",
    Status.NOT_POSITIVE: (
        "Box-Cox needs positive data, or with a given power above 0 none that are negative; "
        "shift the series or leave out boxcox"
    ),
    Status.UNSUITED: "not fitted: this member of an ensemble does not suit the series",
}


def first_that_holds(conditions: dict[Status, Any]) -> Int[Array, ""]:
    """The first status whose condition is true, or CONVERGED."""
    status = xp.asarray(int(Status.CONVERGED))
    for candidate, holds in reversed(conditions.items()):
        status = xp.where(holds, int(candidate), status)
    return status


def is_converged(status: Any) -> Any:
    """True for a local maximum, also one on a boundary."""
    return status <= int(Status.FALLBACK)


def has_estimate(status: Any) -> Any:
    """True when there are parameters to forecast with."""
    return status <= int(Status.DEGENERATE)


def is_bad_data(status: Any) -> Any:
    """True when the series was refused before any search."""
    return (status == int(Status.DEGENERATE)) | (status >= int(Status.TOO_SHORT))
