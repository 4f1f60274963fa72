"""Find the calendar that sorted times lie on, or say why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jarma._data import codes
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
from jarma._data.columns import Where
from jarma._data.frequency import Frequency, describe, read_freq
from jarma._data.opening import DAY_NAMES, Opening, find_opening

_LEAST_SHARE = 0.4
"""At least this share of consecutive times must be one step apart."""
_ENOUGH_JUMPS = 6
"""A series with more jumps than this is sure to have a spacing of its own."""
_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_NO_ROWS = np.empty(0, int)


class Grid(NamedTuple):
    """A calendar, and how the times lie on it."""

    calendar: Calendar
    steps: np.ndarray
    off: np.ndarray
    """Which rows are on no step."""
    strays: np.ndarray = _NO_ROWS
    """Rows on a day or at an hour that is otherwise closed."""


@dataclass(frozen=True)
class SortedTimes:
    """Times sorted by series, then time, and what the caller said that bears on their calendar."""

    ticks: np.ndarray
    series: np.ndarray
    clock: Clock
    freq: Any
    period: int
    local_clock: bool | None

    @property
    def is_dated(self) -> bool:
        return self.clock.kind == "datetime"

    @property
    def repeated(self) -> np.ndarray:
        """Which rows have the time of the one before, but for an hour that the clock repeats."""
        repeated = self.follows & (self.ticks == np.roll(self.ticks, 1))
        if repeated.any() and self.local_clock and self.is_dated and self.clock.unit != "D":
            too_often = np.roll(repeated, 1) | (repeated.mean() > 0.1)
            return repeated & (too_often | ~self.clock.at_night(self.wall))
        return repeated

    @cached_property
    def follows(self) -> np.ndarray:
        """Which rows are not the first of their series."""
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
        """The jumps between an even sample of consecutive times, in units of the rule."""
        units = (self.ticks if rule == "tick" else self.wall)[self._pairs]
        if rule not in ("tick", "wall"):
            units = units // self.clock.day
        return np.diff(months_of(units) if rule == "month" else units, axis=0)[0]

    def commonest(self, values: np.ndarray) -> np.ndarray:
        """The commonest of each series' values, or the smallest of those that tie."""
        distinct, places = np.unique(values, return_inverse=True)
        pairs, counts = np.unique(self.series * len(distinct) + places, return_counts=True)
        ranked = pairs[np.lexsort((-counts, pairs // len(distinct)))]
        return distinct[ranked[np.diff(ranked // len(distinct), prepend=-1) > 0] % len(distinct)]

    def locate(self, calendar: Calendar) -> Grid:
        return Grid(calendar, *calendar.locate(self.series, self.ticks, self.wall))

    def alone(self, code: int) -> "SortedTimes":
        ticks = self.ticks[self.firsts[code] :][: self.sizes[code]]
        return replace(self, ticks=ticks, series=np.zeros(len(ticks), np.int64))


def _steps_to_try(rows: SortedTimes, rule: str) -> list[int]:
    """The commonest jump, then one that divides them all, for a week with closed days or hours."""
    if rule in HALF_MONTHS:
        jumps = rows.sampled_jumps("day")
        return [1] if len(jumps) > 1 and 13 <= np.median(jumps) <= 17 else []
    jumps, counts = np.unique(rows.sampled_jumps(rule), return_counts=True)
    if not len(jumps):
        return [1]
    usual, finest = int(jumps[counts.argmax()]), int(np.gcd.reduce(jumps))
    closable = rows.is_dated and rule in ("day", "tick") and finest < usual
    if usual <= 0:
        return []
    return [usual, finest] if closable else [usual]


def _exact(rows: SortedTimes, rule: str, step: int, given: Frequency | None) -> Grid:
    """The calendar that starts each series at its first time."""
    clock, count, strays = rows.clock, len(rows.firsts), _NO_ROWS
    opening = Opening.weekdays(count) if given and given.weekdays else None
    if opening is None and rows.is_dated and rule in ("day", "tick", "wall"):
        slot = clock.day * step if rule == "day" else step
        if clock.day % slot == 0 and clock.day // slot <= 86_400:
            opening, strays = find_opening(
                rows.wall // slot, rows.series, clock.day // slot, rows.period, given is not None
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
    return rows.locate(calendar)._replace(strays=strays)


def _best_anchors(rows: SortedTimes, calendar: Calendar) -> Grid:
    """The monthly grid on which each series has the day that explains most of its times."""
    day, zeros = day_of_month(rows.days), np.zeros(len(rows.firsts), np.int64)
    first, latest = day[rows.firsts], np.maximum.reduceat(day, rows.firsts)
    anchor = np.where(first < 28, first, LAST_DAY)
    _, steps, off, _ = rows.locate(replace(calendar, anchor=anchor))
    for choice in (zeros + LAST_DAY, first, latest, zeros + FIRST_WEEKDAY, zeros + LAST_WEEKDAY):
        if off.any():
            other = rows.locate(replace(calendar, anchor=choice)).off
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
        origin = _nearest(origin, np.where(agreed, phases, 0), step)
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
    grid = rows.locate(replace(calendar, origin=origin, anchor=anchor, snaps=True))
    return grid._replace(off=grid.off | (grid.steps < 0))


def _whole_weeks(rows: SortedTimes, calendar: Calendar, last_day: int) -> Grid:
    """The weekly grid for times on any day of their weeks, which end on `last_day`."""
    day, late = rows.clock.day, np.full(len(rows.firsts), 3)
    origin = _nearest(rows.days[rows.firsts] + late, last_day, 7) * day + calendar.origin % day
    return rows.locate(replace(calendar, origin=origin, anchor=late, snaps=True))


def _nearest(values: np.ndarray, residue: np.ndarray | int, step: int) -> np.ndarray:
    return (values - residue + step // 2) // step * step + residue


def _candidates(rows: SortedTimes) -> Iterator[Grid]:
    """Calendars that may fit, in the order of preference."""
    given = None if rows.freq is None else read_freq(rows.freq, rows.clock)
    dated = rows.is_dated
    rules = ("month", "day", *HALF_MONTHS, "tick", "wall") if dated else ("tick",)
    rules = given.rules if given else rules
    if dated and (rows.local_clock or rows.clock.zone is None):
        rules = tuple(k for k in rules if k != ("tick" if rows.local_clock else "wall"))
    tried = []
    for rule in rules:
        for step in [given.step] if given else _steps_to_try(rows, rule):
            grid = _exact(rows, rule, step, given)
            tried.append(grid.calendar)
            yield grid._replace(calendar=replace(grid.calendar, snaps=dated and given is not None))
    if given and dated:
        yield _snapped(rows, tried[0], given)
        if given.rules == ("day",) and given.step == 7 and not given.weekdays:
            last_day = DAY_NAMES.index("Sun") if given.anchor is None else given.anchor
            yield _whole_weeks(rows, tried[0], last_day)


def _is_too_sparse(rows: SortedTimes, jumps: np.ndarray) -> bool:
    """Whether a grid has too many gaps to be inferred. Numbers must fill half of theirs."""
    are_numbers = not rows.is_dated or rows.clock.code in (codes.MONTHS, codes.WEEKS)
    if are_numbers and jumps.sum() > 2 * len(jumps) + len(rows.firsts):
        return True
    return (jumps > 1).sum() > (1 - _LEAST_SHARE) * rows.follows.sum()


def _search(rows: SortedTimes) -> Grid:
    """The first grid that fits, or else the one that fits most rows."""
    closest = None
    for grid in _candidates(rows):
        jumps = np.where(rows.follows, np.diff(grid.steps, prepend=0), 1)
        off = jumps < 1
        if rows.local_clock and grid.calendar.rule == "wall":  # An hour may then come twice.
            off &= ~rows.clock.at_night(rows.wall)
        off |= grid.off
        if not off.any() and rows.freq is None and _is_too_sparse(rows, jumps):
            off = jumps > 1
        if not off.any():
            return grid
        if closest is None or rows.freq is not None or off.sum() < closest.off.sum():
            closest = grid._replace(off=off)
    assert closest is not None
    return closest


def _own_spacing(rows: SortedTimes, code: int) -> str:
    """The spacing of one series in words, if it is regular on its own."""
    own = _search(rows.alone(code))
    return "" if own.off.any() else describe(replace(own.calendar, opening=None))


def _check_frequencies(rows: SortedTimes, grid: Grid, name: Where) -> str | None:
    """Refuse series of different frequencies. Where one is too short to tell, return a doubt."""
    failed, enough = grid.off.any(), rows.sizes > 2
    if rows.freq is not None or enough.sum() < 2:
        return None
    jumps = np.diff(rows.ticks if failed else grid.steps, prepend=0)
    least = np.minimum.reduceat(np.where(rows.follows, jumps, np.iinfo(np.int64).max), rows.firsts)
    finest = int(np.flatnonzero(enough)[least[enough].argmin()])
    coarse = np.flatnonzero(enough & (least > 1.5 * least[finest]))
    coarse = coarse[np.argsort(-rows.sizes[coarse], kind="stable")]
    if not len(coarse):
        return None
    usual = _own_spacing(rows, finest) if failed else describe(replace(grid.calendar, opening=None))
    for code in coarse[:20].tolist():
        if usual and (own := _own_spacing(rows, code)) not in ("", usual):
            mixed = f"the times in {name(code)} are {own}, and those in {name(finest)} {usual}"
            if rows.sizes[code] > _ENOUGH_JUMPS or failed:
                raise ValueError(
                    f"The series have mixed frequencies, and so no regular spacing: {mixed}. Fit "
                    "each frequency on its own, or pass freq= if the steps between are missing."
                )
            return (
                f"The series may have mixed frequencies: {mixed}. The steps between are taken as "
                "missing; pass freq= to confirm that, or fit each frequency on its own."
            )
    if rows.sizes[coarse[0]] > _ENOUGH_JUMPS:
        return (
            f"No two times in {name(coarse[0])} are one step apart, where the other series are "
            f"{usual}. The steps between are taken as missing; pass freq= to confirm that."
        )
    return None


def _why_irregular(rows: SortedTimes, grid: Grid, name: Where) -> str:
    row, show = int(grid.off.argmax()), rows.clock.show
    time = f"{show(rows.ticks[row])} in {name(rows.series[row])}"
    if rows.freq is not None:
        if rows.follows[row] and grid.steps[row] == grid.steps[row - 1] and grid.calendar.snaps:
            return (
                f"With freq={rows.freq!r}, {show(rows.ticks[row - 1])} and {time} fall on one "
                "step. Aggregate the data to that spacing, or give a finer one."
            )
        return (
            f"The times have no regular spacing: {time} does not fit freq={rows.freq!r}. "
            "Correct that time, or give a finer spacing."
        )
    remedy = "Correct it, resample the data, or pass freq= if many steps are missing."
    own = rows.alone(rows.series[row])
    for freq, unit in _UNITS.items() if rows.is_dated and not rows.clock.code else ():
        moved = _search(replace(own, freq=freq))
        if not moved.off.any() and moved.steps[-1] < 1.5 * len(moved.steps):
            remedy = f"Correct it, or pass freq={freq!r} to take each time as its {unit}."
            break
    if rows.clock == Clock():
        remedy += " If the numbers are a code for dates, name it with time_format=."
    if rows.clock.code:
        remedy += f" They were read as {rows.clock}; time_format= gives another code."
    return f"The times have no regular spacing: {time} is the first that does not fit. {remedy}"


def find_calendar(rows: SortedTimes, name: Where) -> tuple[Grid, list[str]]:
    """The grid that the times lie on, and the warnings to give if it is used."""
    grid = _search(rows)
    doubts = [_check_frequencies(rows, grid, name)]
    if grid.off.any():
        raise ValueError(_why_irregular(rows, grid, name))
    if len(grid.strays):
        row = grid.strays[0]
        doubts.append(
            f"The time {rows.clock.show(rows.ticks[row])} in {name(rows.series[row])} is on a day "
            f"or at an hour that is nearly always closed, so a season no longer has {rows.period} "
            "steps. Move its value to an open time, or use the period of a whole day or week."
        )
        if len(rows.firsts) == 1:
            raise ValueError(doubts[-1])
    return grid, [doubt for doubt in doubts if doubt]
