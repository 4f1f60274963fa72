"""Errors and warnings about a fit and its forecasts. One warning speaks for a whole batch."""

import numpy as np

from jarma._core.status import Status, has_estimate, is_converged
from jarma._data.arrays import AXES
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._procedures.record import Record

Doubts = dict[str, np.ndarray]
"""Each cause for a warning, with a mask of the series that it concerns."""

_MOST_NAMED = 4
_ROUNDING = 1e-10


def subject(labels: Labels) -> str:
    """How a heading names one series or a batch."""
    return labels.describe(0) if labels.single else f"{len(labels)} series"


def _those(labels: Labels, mask: np.ndarray) -> str:
    first, count = labels.describe(int(mask.argmax())), np.count_nonzero(mask)
    if count == 1:
        return first[0].upper() + first[1:]
    return f"{count} of {len(labels)} series (the first is {first})"


def _cause(record: Record, row: int) -> str:
    outcome, procedure = record.outcome, record.procedure
    status, objective = Status(outcome.status[row]), procedure.objective
    if status == Status.HAS_GAPS:
        normal = record.noise == "normal"
        asked = f"method={objective.family.method!r}" if normal else f"noise={record.noise!r}"
        return f"it has gaps, which {asked} cannot serve; use method='ml' with normal noise"
    if status != Status.TOO_SHORT:
        return status.message
    tuning = getattr(procedure, "m", None) or getattr(procedure, "long_order", None) or 0
    lost = outcome.lost(record.model)[row] + objective.skipped
    needed = max(np.isnan(outcome.held[row]).sum() - len(record.shared), tuning + 1) + lost
    present = np.count_nonzero(~np.isnan(record.base.select(np.array([row])).values))
    return (
        f"too short: it has {present} observations, and the model needs at least {needed}; "
        "lower the order"
    )


def announced(record: Record) -> Record:
    """Raise for a lone series whose data cannot be fitted; warn once about anything else."""
    status, dropped, labels = record.outcome.status, record.outcome.dropped, record.labels
    if not (status.any() or dropped.any()):
        return record
    if labels.single and status[0] > Status.NO_SOLUTION:
        raise ValueError(f"Cannot fit {labels.describe(0)}: {_cause(record, 0)}.")
    problems = [
        f"{_those(labels, status == code)}: {_cause(record, (status == code).argmax())}"
        for code in np.unique(status[~is_converged(status) | (status == Status.FALLBACK)])
    ]
    columns = np.flatnonzero(dropped.any(0))
    too_many = ", more than so short a series can support" if record.search else ""
    problems += [
        f"{_those(labels, dropped[:, at])}: {record.names[at]!r} is zero, collinear with earlier "
        f"columns{too_many} or removed by differencing, and was left out"
        for at in columns[:_MOST_NAMED]
    ]
    if len(columns) > _MOST_NAMED:
        problems.append(f"So were {len(columns) - _MOST_NAMED} more columns")
    if labels.layout == "array" and Status.TOO_SHORT in status and not has_estimate(status).any():
        problems.append(AXES[:-1])
    if problems:
        warn(". ".join(problems) + ". See .status and .dropped.")
    return record


def lacking_regressors(future: np.ndarray) -> Doubts:
    """The series whose (series, horizon, k) future regressors are not all there."""
    cause = (
        "exog lacks a row or a value for some step after its last, so its forecast is NaN; if it "
        "has ended, leave it out with fit[ids]"
    )
    return {cause: np.isnan(future).any((1, 2))}


def warn_of(labels: Labels, doubts: Doubts) -> None:
    if found := [f"{_those(labels, at)}: {cause}." for cause, at in doubts.items() if at.any()]:
        warn(" ".join(found[:_MOST_NAMED]))


def warn_of_negative(record: Record, mean: np.ndarray) -> None:
    """Warn of negative point forecasts for series that were never negative."""
    lowest = np.fmin.reduce(np.atleast_2d(mean), 1)
    if (lowest < 0).any():
        low, high = record.panel.extremes
        cause = "some forecasts are negative, though none of the data are; pass floor=True"
        warn_of(record.labels, {cause: (low >= 0) & (lowest < -_ROUNDING * high)})
