"""Give first data a calendar: of the ways to read their times, take the most regular."""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from jarma._data import date_text
from jarma._data.calendar import Calendar, day_of_month, months_of
from jarma._data.clock import MICROSECONDS_A_DAY, Times
from jarma._data.columns import Where, factorise, is_numeric, where_row
from jarma._data.frequency import unfollowed
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.numbered import FISCAL_YEAR, INTEGER
from jarma._data.placement import check_gaps
from jarma._data.reading import FrameOptions, Reading
from jarma._data.roles import names_dates
from jarma._data.spacing import SortedTimes, find_calendar
from jarma._data.table import Table
from jarma._data.times import as_written, readings

_LAST_OF_A_UNIT = (12, 13, 28, 29, 30, 31, 52, 53)


class _Timeline(NamedTuple):
    """One reading of the times, on the calendar that it gives."""

    times: Times
    calendar: Calendar
    order: np.ndarray | slice
    """The order that sorts the rows by series, then time."""
    steps: np.ndarray
    """The step of each sorted row."""
    filled: float
    """The share of steps that have a row."""
    doubts: list[str]


def _warn_of_dropped_rows(row_numbers: list[np.ndarray], period: int) -> None:
    """Rows that were taken out of a series, as by `dropna`, move the season of those after them."""
    for numbers in row_numbers:
        skipped = np.diff(numbers) - 1
        at = np.flatnonzero(skipped % period)
        if not len(at) or skipped.min() < 0 or np.median(skipped) > 0:
            continue
        if len(at) < 3 or np.ptp(at % period):  # Otherwise every season lost the same rows.
            warn(
                f"The index skips from {numbers[at[0]]} to {numbers[at[0] + 1]}. It is taken for "
                "row numbers, so the values close up and the season moves. Pass freq=1 if those "
                "steps are missing, or reset the index if they are not."
            )
            return


def in_row_order(labels: Labels, row_numbers: list[np.ndarray | None], period: int) -> Labels:
    """Labels for rows that are taken as they come. Evenly rising row numbers name the steps."""
    known = [numbers.astype(np.int64) for numbers in row_numbers if numbers is not None]
    _warn_of_dropped_rows(known, period)
    jumps = {int(jump) for numbers in known for jump in np.unique(np.diff(numbers))}
    if len(known) < len(row_numbers) or len(jumps) != 1 or min(jumps) < 1:
        return labels
    origin = np.resize([numbers[0] for numbers in known], len(labels))
    return replace(labels, calendar=replace(labels.calendar, step=jumps.pop(), origin=origin))


def _sort_order(series: np.ndarray, ticks: np.ndarray) -> np.ndarray | slice:
    turn = np.diff(series)
    if ((turn > 0) | ((turn == 0) & (np.diff(ticks) > 0))).all():
        return slice(None)
    elapsed = ticks - ticks.min()
    elapsed //= max(np.gcd.reduce(elapsed), 1)
    if elapsed.min() < 0 or (int(elapsed.max()) + 1) * (int(series.max()) + 1) >= 2**63:
        return np.lexsort((ticks, series))
    return np.argsort(series * (elapsed.max() + 1) + elapsed)  # One key sorts much faster than two.


def first_readings(table: Table, options: FrameOptions, where: Where) -> list[Times]:
    """The ways to read the times of a table that is to be fitted."""
    whole = len(table.times) == 1 and table[table.times[0]].dtype.is_integer()
    counts_steps = whole and isinstance(options.freq, int | np.integer)
    spelling = options.time_format or (INTEGER if counts_steps else None)
    expected = options.time_col is None and names_dates(table.times[0])
    found = readings(table, spelling, where, expected)
    return [as_written(one) if _follows_local_clock(one, options) else one for one in found]


def _changes_offset(times: Times) -> bool:
    return times.wall is not None and bool(np.ptp(times.wall - times.ticks))


def _follows_local_clock(times: Times, options: FrameOptions) -> bool:
    """Whether text whose offset from UTC changes is to be read as it is written."""
    if times.wall is None or not _changes_offset(times):
        return False
    local, utc = (len(np.unique(ticks % MICROSECONDS_A_DAY)) for ticks in (times.wall, times.ticks))
    return bool(options.local_clock) or local < utc


def on_new_calendar(
    table: Table,
    series: np.ndarray,
    labels: Labels,
    options: FrameOptions,
    period: int,
    where: Where,
) -> tuple[Labels, np.ndarray]:
    """The labels with the calendar that the table's times give, and the step of each row."""
    if not table.times:
        return in_row_order(labels, [table.row_numbers], period), np.arange(len(table))
    # A series with no rows of its own, as in a wide table, takes the calendar of the one before.
    has_rows = np.bincount(series, minlength=len(labels)) > 0
    rank = np.maximum(np.cumsum(has_rows) - 1, 0)
    series = series if has_rows.all() else rank[series]
    candidates, time = first_readings(table, options, where), table.times[0]
    name, placed, errors = where_row(series, where), [], []
    for times in candidates:
        order = _sort_order(series, times.ticks)
        ticks, clock = times.ticks[order], times.clock
        rows = SortedTimes(ticks, series[order], clock, options.freq, period, options.local_clock)
        if (repeated := rows.repeated).any():
            row = int(repeated.argmax())
            raise ValueError(
                f"The time {clock.show(ticks[row])} appears twice in {name(rows.series[row])}. "
                f"{_cause_of_repeats(table, series, times)}"
            )
        try:
            grid, doubts = find_calendar(rows, name)
        except ValueError as error:
            errors.append(error)
            continue
        filled = len(series) / (grid.steps[rows.firsts + rows.sizes - 1] + 1.0).sum()
        placed.append(_Timeline(times, grid.calendar, order, grid.steps, filled, doubts))
    if not placed:
        guessed = options.time_col is None and time != Reading.time and time in table.names
        hint = f" The column {time!r} was taken for the time; time_col= names another, or [] none."
        raise ValueError(f"{errors[0]}{hint if guessed else ''}")
    # The reading with the fewest gaps wins. Others that give the same times serve later data too.
    best = max(placed, key=lambda one: one.filled)
    alike = [one for one in candidates if np.array_equal(one.ticks, best.times.ticks)]
    if best.times.spelling in date_text.ORDERS and len(alike) < len(candidates):
        _check_order(best, placed, candidates, time, where)
    elif options.freq is None and options.time_format is None:
        _check_fiscal_years(best, time)
        if best.filled < 1:
            _check_spelling(best, time)
    steps = np.empty(len(series), np.int64)
    steps[best.order] = best.steps
    check_gaps(best.calendar, series[best.order], best.steps, name)
    ignored = None if options.freq is None else unfollowed(options.freq, best.calendar)
    for doubt in filter(None, (best.times.doubt, *best.doubts, ignored)):
        warn(doubt)
    if options.local_clock is None and _changes_offset(best.times):
        _warn_of_offsets(options, period)
    spellings = (one.spelling for one in alike if one.spelling and one.clock == best.times.clock)
    labels = replace(labels, calendar=best.calendar.take(rank))
    return labels.with_reading(spellings=tuple(spellings)), steps


def _warn_of_offsets(options: FrameOptions, period: int) -> None:
    if options.counts_days:
        warn(
            "The offset from UTC changes within the data, so the times are read in UTC, and "
            "holidays fall on its days. Fit with local_clock=True to use the times as written."
        )
    elif period > 1:
        warn(clock_change("The offset from UTC changes within the data"))


def _check_order(
    best: _Timeline, placed: list[_Timeline], candidates: list[Times], name: Hashable, where: Where
) -> None:
    """Day and month are told apart only if one order makes the times much more regular."""

    def differs(times: Times) -> bool:
        return not np.array_equal(times.ticks, best.times.ticks)

    rivals = [one.times for one in placed if one.filled > best.filled / 2 and differs(one.times)]
    if rivals or best.filled < 0.5:
        rival = (rivals or list(filter(differs, candidates)))[0]
        orders, text = sorted(str(one.spelling) for one in (best.times, rival)), rival.example
        forms = " or ".join(repr(date_text.as_format(text, order)) for order in orders)
        raise ValueError(
            f"The date {text!r} in {where(0)} could be {' or '.join(orders)}. Say which {name!r} "
            f"holds, with time_format={forms}."
        )


def _check_fiscal_years(best: _Timeline, name: Hashable) -> None:
    """Refuse 2000-01, 2001-02 and so on, which would be read as a value every 13 months."""
    calendar = best.calendar
    if (calendar.rule, calendar.step) != ("month", 13):
        return
    years, months = np.divmod(months_of(calendar.origin // calendar.clock.day), 12)
    if ((years + 1970) % 100 == months).all():
        raise ValueError(
            f"The times in {name!r} could be fiscal years, or months that lie 13 apart. Pass "
            f"time_format={FISCAL_YEAR!r}, or freq='13MS' if they are months."
        )


def _has_months_as_days(times: Times) -> bool:
    """Whether these could be monthly dates, parsed with day and month the wrong way round."""
    if times.clock.kind != "datetime":
        return False
    days = times.clock.to_wall(times.ticks) // times.clock.day
    return bool(day_of_month(days).max() <= 12 and not np.ptp(months_of(days) % 12))


def _check_spelling(best: _Timeline, name: Hashable) -> None:
    """Point out gaps that more likely come from the spelling of times than from missing data."""
    if best.times.spelling in date_text.ORDERS and best.filled < 0.5:
        warn(
            f"Read as {best.times.spelling}, the dates in {name!r} leave most steps missing. If "
            "some have day and month the other way round, correct them; else pass freq=."
        )
    elif best.filled < 0.5 and _has_months_as_days(best.times):
        warn(
            f"The dates in {name!r} all lie in the first twelve days of one month of the year, so "
            "most steps are missing. If day and month were swapped when they were parsed, read "
            "the column as text; else pass freq=."
        )
    if best.times.spelling != INTEGER or best.calendar.step > 1:
        return
    ticks = best.times.ticks[best.order]
    leaps = np.flatnonzero(np.diff(best.steps) > 40)
    before, after = ticks[leaps], ticks[leaps + 1]
    if len(leaps) and (np.isin(before % 100, _LAST_OF_A_UNIT) & (after % 100 <= 1)).all():
        raise ValueError(
            f"In {name!r}, {before[0]} is followed by {after[0]}, as in a code for weeks, months "
            f"or days. Name the code, as in time_format='%y%m' or '%y%W', or pass "
            f"time_format={INTEGER!r} if the steps between are missing."
        )


def _refined(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Groups of rows, split by their values and numbered afresh."""
    places = np.unique(values, return_inverse=True)[1]
    return np.unique(groups * (places.max() + 1) + places, return_inverse=True)[1]


def _cause_of_repeats(table: Table, series: np.ndarray, times: Times) -> str:
    """The remedy for a repeated time. It names any columns that tell those rows apart."""
    keys = _refined(series, times.ticks)
    count, taken = keys.max() + 1, (*table.ids, *table.times, table.value)
    columns = [table[name] for name in table.names[:20] if name not in taken]
    columns = [one for one in columns if count < 0.9 * len(table) and not one.dtype.is_float()]
    columns = [one for one in columns if 2 * one.n_unique() <= len(table)]
    labels = {column.name: factorise(column)[1] for column in sorted(columns, key=is_numeric)}
    for found in islice(chain(*(combinations(labels, size) for size in (1, 2, 3))), 30):
        if reduce(_refined, map(labels.__getitem__, found), keys).max() + 1 == len(table):
            ids = [*table.ids, *found]
            return (
                f"The rows differ in {' and '.join(map(repr, found))}. If they are different "
                f"series, pass id_col={ids if len(ids) > 1 else ids[0]!r}. If that is part of "
                f"the time, such as its month or hour, pass time_col={[*table.times, *found]}."
            )
    naive = times.clock.kind == "datetime" and times.clock.unit != "D" and not times.clock.zone
    if naive and count > 0.99 * len(keys):
        return "If clocks went back then, pass local_clock=True. Otherwise merge the two rows."
    return (
        "If the rows are different series, name the column that says so with id_col=. Otherwise "
        "merge the duplicates, or name the columns of a finer time with time_col=[...]."
    )


def clock_change(what: str) -> str:
    return (
        f"{what}. Steps count elapsed time, so after a clock change a daily pattern lies an hour "
        "off. Fit with local_clock=True to make seasons follow the local clock, or with "
        "local_clock=False to keep elapsed time."
    )
