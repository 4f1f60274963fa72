"""Where the rows of a table fall in a panel, and on the calendar of a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import runs
from jarma._data import codes, date_text
from jarma._data.calendar import Calendar
from jarma._data.columns import Where, floats, where_row
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.numbered import DECIMAL, INTEGER
from jarma._data.table import Table
from jarma._data.times import as_written, readings

MOST_MISSING = 10_000_000
"""The most steps with no row that one series may have; a batch may have twenty times as many."""
_AS_FITTED = "Write the times as the fitted ones were."


class OffCalendar(ValueError):
    """A later time that is no step."""

    closed: np.ndarray
    """The series that have a row at a time when they are closed."""


class Placement(NamedTuple):
    """Row `rows[j]` of a table belongs at step `steps[j]` of series `series[j]`."""

    rows: np.ndarray
    series: np.ndarray
    steps: np.ndarray

    @classmethod
    def long(cls, series: np.ndarray) -> "Placement":
        """Row j belongs to `series[j]`, at a step that `dated` has yet to find."""
        return cls(np.arange(len(series)), series, steps=np.zeros_like(series))

    @classmethod
    def following(cls, first: np.ndarray, lengths: np.ndarray) -> "Placement":
        """Each series in turn has `lengths` rows, at its steps from `first` on."""
        series = np.repeat(np.arange(len(lengths)), lengths)
        return cls(np.arange(len(series)), series, steps=runs(first, lengths))

    @classmethod
    def shared(cls, series: np.ndarray, steps: np.ndarray) -> "Placement":
        """Every row applies to each of `series`."""
        rows = np.tile(np.arange(len(steps)), len(series))
        return cls(rows=rows, series=np.repeat(series, len(steps)), steps=steps[rows])

    def take(self, kept: np.ndarray) -> "Placement":
        return Placement._make(x[kept] for x in self)

    def lengths(self, count: int) -> np.ndarray:
        lengths = np.zeros(count, np.int64)
        np.maximum.at(lengths, self.series, self.steps + 1)
        return lengths


def spread(place: Placement, lengths: np.ndarray, rows: np.ndarray, labels: Labels) -> np.ndarray:
    """Rows put at their steps in a flat panel, with NaN at the steps that have none.

    The two rows of an hour that the local clock repeats are averaged.
    """
    flat = np.full((lengths.sum(), *rows.shape[1:]), np.nan)
    if not flat.size:
        return flat
    at = (np.cumsum(lengths) - lengths)[place.series] + place.steps
    flat[at] = rows
    if labels.repeats_an_hour:
        twice = np.bincount(at)[at] > 1
        total, count = np.zeros((2, *flat.shape))
        np.add.at(total, at[twice], np.where(np.isnan(rows[twice]), 0, rows[twice]))
        np.add.at(count, at[twice], ~np.isnan(rows[twice]))
        np.divide(total, count, out=flat, where=count > 0)
    return flat


def dated(place: Placement, table: Table, labels: Labels, skip_closed: bool = False) -> Placement:
    """Rows whose series is known, sorted and at the steps of their times on a fit's calendar."""
    if not table.times:
        raise ValueError(
            f"A frame with ids needs times too, in the column {labels.reading.time!r}."
        )
    if not len(place.rows):
        return place
    steps, is_open = _steps(place, table, labels, skip_closed)
    order = np.lexsort((steps, place.series))
    place = place._replace(steps=steps).take(order[is_open[order]])
    twice = place.take(np.flatnonzero((np.diff(place.series) == 0) & (np.diff(place.steps) == 0)))
    _, series, steps = twice.take(~labels.may_repeat(twice.series, twice.steps))
    if len(series):
        raise ValueError(
            f"The time {labels.calendar.show(series[0], steps[0])} appears twice in "
            f"{labels.describe(series[0])}. Merge the rows that fall on it."
        )
    return place


def _steps(
    place: Placement, table: Table, labels: Labels, skip_closed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The step of each row, and whether its series is open then. No time may be off the grid."""
    (rows, series, _), calendar = place, labels.calendar
    found, errors = [], []
    for ticks in later_ticks(table, labels, where_row(rows, lambda j: labels.describe(series[j]))):
        steps, off = calendar.locate(series, ticks[rows])
        closed = calendar.is_closed(series, calendar.local(series, ticks[rows]))
        if (wrong := off & ~(closed & skip_closed)).any():
            j = int(wrong.argmax())
            remedy = "Correct it, or fit again with freq=."
            if closed[j]:
                remedy = "The series was always closed then; fit again on all the data, with freq=."
            time = f"{calendar.clock.show(ticks[rows[j]])} in {labels.describe(series[j])}"
            error = OffCalendar(f"The time {time} is not on the fitted calendar. {remedy}")
            error.closed = np.unique(series[wrong & closed])
            errors.append(error)
        else:
            found.append((steps, ~closed))
            if calendar.clock.zone is not None:
                break
    if not found:
        raise errors[0]
    if any(not np.array_equal(steps, found[0][0]) for steps, _ in found):
        raise ValueError(
            f"The dates in {table.times[0]!r} could be day/month or month/day, and the fitted data "
            "do not say which. Convert the column to dates, or write it as YYYY-MM-DD."
        )
    return found[0]


def later_ticks(table: Table, labels: Labels, where: Where) -> list[np.ndarray]:
    """Each way to read later times as those of the fit were read, on the fit's clock."""
    calendar, reading = labels.calendar, labels.reading
    clock, candidates, errors = calendar.clock, [], []
    if clock.kind == DECIMAL:
        steps = (floats(table[table.times[0]], where, _AS_FITTED) - clock.start) / clock.scale
        if (off := ~(np.abs(steps - steps.round()) < 0.25)).any():
            raise ValueError(f"A time in {where(int(off.argmax()))} is not on the fitted calendar.")
        return [steps.round().astype(np.int64)]
    own = reading.spellings or ((INTEGER,) if clock.kind == "integer" else ())
    latest_year = codes.LAST_SHORT_YEAR
    if clock.kind == "datetime":  # Two-digit years go on in the fit's century.
        begun = 1970 + int(calendar.origin.max() // clock.day / 365.25)
        latest_year = max(latest_year, begun + 49)
    for spelling in own:
        try:
            candidates += readings(table, spelling, where, latest_year=latest_year)
        except ValueError as error:
            errors.append(error)
    if not candidates:
        try:
            candidates = readings(table, None, where, latest_year=latest_year)
        except ValueError as error:
            cause = str((errors or [error])[0]).split(". ")[0]  # No argument applies here.
            raise ValueError(f"{cause}. {_AS_FITTED}") from None
        if own and any(times.spelling in date_text.ORDERS for times in candidates):
            raise errors[0]
    found = []
    for times in candidates:
        local = times.wall is not None and clock.kind == "datetime"
        try:
            found.append(clock.convert(times.ticks, times.clock))
        except ValueError as error:
            errors.insert(0, error)
        if local and (calendar.rule != "tick" or calendar.opening is not None):
            # The offset of text follows the seasons, where the fit's clock has none or a fixed one.
            wall = as_written(times)
            ticks = replace(clock, zone=None).convert(wall.ticks, wall.clock)
            found.append(clock.from_wall(ticks))
    if not found:
        raise errors[0]
    return found


def check_gaps(
    calendar: Calendar, series: np.ndarray, steps: np.ndarray, name: Where, last: Any = None
) -> None:
    """Name a time that lies far from the rest. Rows are sorted, and follow step `last` if given."""
    if not len(steps):
        return
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    gaps = np.diff(steps, prepend=0) - 1
    gaps[firsts] = 0 if last is None else steps[firsts] - last[series[firsts]] - 1
    missing = np.add.reduceat(np.maximum(gaps, 0), firsts)
    row = int(gaps.argmax())
    at = int(np.searchsorted(firsts, row, "right")) - 1
    size = np.diff(firsts, append=len(steps))[at]
    others = steps[firsts[at] + size - 1] - gaps[row]
    over = missing.max() > MOST_MISSING or missing.sum() > 20 * MOST_MISSING + 10 * len(steps)
    if not over and not (gaps[row] > 10 * others and others > 20):
        return
    far = row - 1 if last is None and 2 * (row - firsts[at]) < size else row
    cause = (
        f"The time {calendar.show(series[far], steps[far])} in {name(series[far])} lies "
        f"{gaps[row] + 1:,} steps from the rest"
    )
    if over:
        raise ValueError(
            f"{cause}, and {missing.sum():,} steps are missing in all: over the limit of "
            f"{MOST_MISSING:,} for a series, or {20 * MOST_MISSING:,} for a batch. Correct it if "
            "it is mistyped, or aggregate the data to a longer step."
        )
    warn(f"{cause}, and the steps between are taken as missing. Correct it if it is mistyped.")
