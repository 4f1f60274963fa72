"""What a panel's dates say about its seasonal period."""

from collections.abc import Sequence

import numpy as np

from jarma._data.calendar import Calendar
from jarma._data.frequency import season
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.timeline import clock_change

_WEEKS_TO_TELL = 8


def refuse_fraction(period: object) -> None:
    """Say what to do about a period such as 52.18. Other faults are left to the model."""
    if isinstance(period, float | np.floating) and period > 2 and period % 1 > 0:
        raise ValueError(
            f"A seasonal period must be a whole number, not {period}. Model that season with "
            f"Fourier terms, as in seasons={{{period}: 3}}, or round it."
        )


def periods_of(calendar: Calendar, lengths: np.ndarray | None = None) -> dict[int | None, int]:
    """Each natural period, with a series that has it.

    Given their `lengths`, series that are too short to show when they are open have no say.
    """
    rows = [0]
    if (opening := calendar.opening) is not None:
        telling = np.arange(len(opening.which))
        if lengths is not None:
            weeks = lengths / opening.per_week[opening.which]
            telling = telling[weeks >= min(_WEEKS_TO_TELL, weeks.max())]
        rows = telling[np.unique(opening.which[telling], return_index=True)[1]].tolist()
    return {season(calendar, row): row for row in rows}


def natural_period(labels: Labels, required: bool = True, lengths: np.ndarray | None = None) -> int:
    """What `period="infer"` means."""
    periods = periods_of(labels.calendar, lengths)
    if None in periods or labels.reading.in_row_order:
        if not required:
            return 1
        raise ValueError("period='infer' needs dates, and these data have none. Give a number.")
    if len(periods) > 1:
        some = [f"{k} in {labels.describe(row)}" for k, row in periods.items()][:2]
        raise ValueError(
            f"The dates give a period of {' and of '.join(some)}. Fit each, or give a number."
        )
    return next(iter(periods)) or 1


def warn_of_clock_change(
    labels: Labels,
    period: float | Sequence[float],
    first: np.ndarray,
    count: np.ndarray | int,
    what: str,
) -> None:
    """Warn if clocks change within `count` steps from step `first`, and so shift a season.

    `period` is the length in steps of one season, or of each.
    """
    calendar, clock = labels.calendar, labels.calendar.clock
    if labels.reading.local_clock is not None or calendar.rule != "tick" or clock.zone is None:
        return
    rows = np.arange(len(labels))
    rows = rows[~np.broadcast_to(calendar.is_local(rows), len(rows))]
    spans = np.array([k * calendar.step for k in np.atleast_1d(period) if k >= 2], float)
    daily = (spans % clock.day == 0) | (clock.day % spans == 0)
    if not (daily & (spans > clock.day / 24)).any() or not len(rows):
        return
    start, end = (calendar.ticks(rows, steps[rows]) for steps in (first, first + count - 1))
    ticks = np.append(np.arange(start.min(), end.max(), clock.day), end.max())
    if len(changes := np.flatnonzero(np.diff(clock.to_wall(ticks) - ticks))):
        day = clock.show(ticks[changes[0] + 1])[:10]
        warn(clock_change(f"Clocks in {clock.zone} change around {day}, within {what}"))
