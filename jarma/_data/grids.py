"""The calendars that sorted times may lie on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jarma._data.calendar import (
    FIRST_WEEKDAY,
    HALF_MONTHS,
    LAST_DAY,
    LAST_WEEKDAY,
    Calendar,
    day_of_month,
    month_start,
    months_of,
)
from jarma._data.clock import Clock
from jarma._data.frequency import Frequency, read_freq
from jarma._data.opening import DAY_NAMES, Opening, find_opening

_NO_ROWS = np.empty(0, int)


class Spacing(NamedTuple):
    """What the caller said that bears on the calendar."""

    freq: Any = None
    period: int = 1
    local_clock: bool | None = None


class Grid(NamedTuple):
    """A calendar, and how the times lie on it."""

    calendar: Calendar
    steps: np.ndarray
    off: np.ndarray
    strays: np.ndarray = _NO_ROWS
    """Rows on a day or at an hour that is otherwise closed."""
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class SortedTimes:
    """Times sorted by series, then time."""

    ticks: np.ndarray
    series: np.ndarray
    clock: Clock

    @cached_property
    def follows(self) -> np.ndarray:
        return np.append(False, self.series[1:] == self.series[:-1])

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(~self.follows)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.firsts, append=len(self.ticks))

    @cached_property
    def wall(self) -> np.ndarray:
        return self.clock.to_wall(self.ticks)

    @cached_property
    def days(self) -> np.ndarray:
        return self.wall // self.clock.day

    @cached_property
    def _pairs(self) -> np.ndarray:
        later = np.flatnonzero(self.follows)
        later = later[:: len(later) // 100_000 + 1]
        return np.stack([later - 1, later])

    def sampled_jumps(self, rule: str) -> np.ndarray:
        """In units of the rule, between an even sample of consecutive times."""
        units = (self.ticks if rule == "tick" else self.wall)[self._pairs]
        if rule not in ("tick", "wall"):
            units = units // self.clock.day
        return np.diff(months_of(units) if rule == "month" else units, axis=0)[0]

    def commonest(self, values: np.ndarray) -> np.ndarray:
        """For each series; the smallest of those that tie."""
        distinct, places = np.unique(values, return_inverse=True)
        pairs, counts = np.unique(self.series * len(distinct) + places, return_counts=True)
        ranked = pairs[np.lexsort((-counts, pairs // len(distinct)))]
        return distinct[ranked[np.diff(ranked // len(distinct), prepend=-1) > 0] % len(distinct)]

    def alone(self, code: int) -> "SortedTimes":
        ticks = self.ticks[self.firsts[code] :][: self.sizes[code]]
        return SortedTimes(ticks, series=np.zeros(len(ticks), np.int64), clock=self.clock)


def _steps_to_try(rows: SortedTimes, rule: str) -> list[int]:
    """The commonest jump, then one that divides them all, for a week with closed days or hours."""
    if rule in HALF_MONTHS:
        jumps = rows.sampled_jumps("day")
        return [1] if len(jumps) > 1 and 13 <= np.median(jumps) <= 17 else []
    jumps, counts = np.unique(rows.sampled_jumps(rule), return_counts=True)
    if not len(jumps):
        return [1]
    usual, finest = int(jumps[counts.argmax()]), int(np.gcd.reduce(jumps))
    closable = rows.clock.kind == "datetime" and rule in ("day", "tick") and finest < usual
    return [usual, *[finest] * closable] if usual > 0 else []


def _exact(rows: SortedTimes, rule: str, step: int, given: Frequency | None, period: int) -> Grid:
    """The calendar that starts each series at its first time."""
    clock, count, strays = rows.clock, len(rows.firsts), _NO_ROWS
    opening = Opening.weekdays(count) if given and given.weekdays else None
    if opening is None and clock.kind == "datetime" and rule in ("day", "tick", "wall"):
        slot = clock.day * step if rule == "day" else step
        if clock.day % slot == 0 and clock.day // slot <= 86_400:
            opening, strays = find_opening(
                rows.wall // slot, rows.series, clock.day // slot, period, given is not None
            )
    zeros = np.zeros(count, np.int64)
    calendar = Calendar(clock, rule, step, origin=zeros, anchor=zeros, opening=opening)
    if calendar.in_ticks:
        local = calendar.local(rows.series, rows.ticks, rows.wall)
        origin = np.minimum.reduceat(local, rows.firsts)
    elif clock.zone is None:
        origin = rows.ticks[rows.firsts]
    else:  # The first day may be the one whose midnight a clock change skips.
        hour = np.minimum.reduceat(rows.wall % clock.day, rows.firsts)
        origin = rows.days[rows.firsts] * clock.day + hour
    calendar = replace(calendar, origin=origin)
    if rule == "month":
        return _best_anchors(rows, calendar)
    return Grid(calendar, *calendar.locate(rows.series, rows.ticks, rows.wall), strays=strays)


def _best_anchors(rows: SortedTimes, calendar: Calendar) -> Grid:
    """For each series, the day of the month that explains most of its times."""
    day, zeros = day_of_month(rows.days), np.zeros(len(rows.firsts), np.int64)
    first, latest = day[rows.firsts], np.maximum.reduceat(day, rows.firsts)
    anchor = np.where(first < 28, first, LAST_DAY)
    steps, off = replace(calendar, anchor=anchor).locate(rows.series, rows.ticks, rows.wall)
    for choice in (zeros + LAST_DAY, first, latest, zeros + FIRST_WEEKDAY, zeros + LAST_WEEKDAY):
        if off.any():
            _, other = replace(calendar, anchor=choice).locate(rows.series, rows.ticks, rows.wall)
            better = np.add.reduceat(other, rows.firsts) < np.add.reduceat(off, rows.firsts)
            anchor = np.where(better, choice, anchor)
            off = np.where(better[rows.series], other, off)
    return Grid(replace(calendar, anchor=anchor), steps, off)


def _snapped(rows: SortedTimes, calendar: Calendar, given: Frequency) -> Grid:
    """Each time goes to its hour, day, week or month, on the grid that most of them keep."""
    day, step, origin, anchor = rows.clock.day, calendar.step, calendar.origin, calendar.anchor
    if calendar.in_ticks:
        local = calendar.local(rows.series, rows.ticks, rows.wall)
        phases = rows.commonest(local % step)
        agreed = 2 * np.add.reduceat(local % step == phases[rows.series], rows.firsts) > rows.sizes
        origin = _nearest(origin, phases * agreed, step)
    else:
        days = rows.days[rows.firsts]
        if calendar.rule == "month":
            months = months_of(rows.days)
            days = month_start(_nearest(months[rows.firsts], rows.commonest(months % step), step))
            anchor = anchor if given.anchor is None else np.full(len(anchor), given.anchor)
        elif calendar.rule == "day" and calendar.opening is None:
            days = _nearest(days, rows.commonest(rows.days % step), step)
            if given.anchor is not None:
                named = _nearest(days, given.anchor, 7)
                days = np.where(abs(named - days) <= 1, named, days)
        origin = days * day + rows.commonest(rows.wall % day)
    calendar = replace(calendar, origin=origin, anchor=anchor, snaps=True)
    steps, off = calendar.locate(rows.series, rows.ticks, rows.wall)
    return Grid(calendar, steps, off=off | (steps < 0))


def _whole_weeks(rows: SortedTimes, calendar: Calendar, last_day: int) -> Grid:
    """For times on any day of their weeks, which end on `last_day`, as pandas' do."""
    day, late = rows.clock.day, np.full(len(rows.firsts), 3)
    origin = _nearest(rows.days[rows.firsts] + late, last_day, 7) * day + calendar.origin % day
    calendar = replace(calendar, origin=origin, anchor=late, snaps=True)
    return Grid(calendar, *calendar.locate(rows.series, rows.ticks, rows.wall))


def _nearest(values: np.ndarray, residue: np.ndarray | int, step: int) -> np.ndarray:
    return (values - residue + step // 2) // step * step + residue


def candidate_grids(rows: SortedTimes, spacing: Spacing) -> Iterator[Grid]:
    """Calendars that may fit, in the order of preference."""
    given = None if spacing.freq is None else read_freq(spacing.freq, rows.clock)
    dated = rows.clock.kind == "datetime"
    rules = ("month", "day", *HALF_MONTHS, "tick", "wall") if dated else ("tick",)
    rules = given.rules if given else rules
    if dated and (spacing.local_clock or rows.clock.zone is None):
        rules = tuple(k for k in rules if k != ("tick" if spacing.local_clock else "wall"))
    tried = []
    for rule in rules:
        for step in [given.step] if given else _steps_to_try(rows, rule):
            grid = _exact(rows, rule, step, given, spacing.period)
            tried.append(grid.calendar)
            yield grid._replace(calendar=replace(grid.calendar, snaps=dated and given is not None))
    if given and dated:
        yield _snapped(rows, tried[0], given)
        if given.rules == ("day",) and given.step == 7 and not given.weekdays:
            last_day = DAY_NAMES.index("Sun") if given.anchor is None else given.anchor
            yield _whole_weeks(rows, tried[0], last_day)
