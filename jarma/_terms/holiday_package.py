"""Calendars of the `holidays` package, written out so that a fit does not need it."""

import copy
import datetime as dt
import re
import warnings
from typing import Any

import numpy as np

from jarma._data.calendar import month_start
from jarma._terms.holiday_lists import HolidayList
from jarma._terms.spans import show_day, years_of

OBSERVED = " (observed)"
_YEARS_AHEAD = 50
_FARTHEST_OBSERVED = 10
"""Days between a holiday and the day off that is given for it."""
_QUALIFIERS = (
    "observed_estimated_label",
    "observed_label",
    "observed_label_before",
    "estimated_label",
)


def is_package_calendar(given: object) -> bool:
    return any(
        kind.__name__ == "HolidayBase" and kind.__module__.startswith("holidays.")
        for kind in type(given).__mro__
    )


def _renamings(parts: list[Any]) -> list[tuple[re.Pattern[str], str]]:
    """What takes "(estimated)" off a name, and puts "(observed)" into English."""
    found = []
    for part in parts:
        translate = getattr(part, "tr", str)
        for attribute in (*_QUALIFIERS, "substituted_label"):
            if not (label := getattr(part, attribute, None)):
                continue
            label = translate(label)
            # A day off in exchange for another is named by that date, so would never recur.
            plain = r"\1" if attribute in _QUALIFIERS else re.sub(r"[(（].*|%s", "", label).strip()  # noqa: RUF001
            plain += OBSERVED * attribute.startswith("observed")
            if label.count("%s") == 1 and label != "%s" and plain:
                found.append((re.compile("(.+)".join(map(re.escape, label.split("%s")))), plain))
    english = {"estimated": "", "observed, estimated": OBSERVED}
    return found + [(re.compile(rf"(.+) \({k}\)"), rf"\1{kept}") for k, kept in english.items()]


def _own_name(name: str, renamings: list[tuple[re.Pattern[str], str]]) -> str:
    observed = False
    for pattern, plain in renamings:
        if match := pattern.fullmatch(name):
            name = match.expand(plain)
        observed |= name.endswith(OBSERVED)
        name = name.removesuffix(OBSERVED)
    return name + OBSERVED * observed


def _settle_observed(rows: set[tuple[str, dt.date]], daily: bool) -> set[tuple[str, dt.date]]:
    """A day off beside its holiday is an event of its own in daily data, and none in coarser.

    Where the calendar lists only the day off, as an exchange's does, that is the holiday.
    """
    around = [dt.timedelta(k) for k in range(-_FARTHEST_OBSERVED, _FARTHEST_OBSERVED + 1)]
    settled = set()
    for name, date in rows:
        own = name.removesuffix(OBSERVED)
        if own == name or not any((own, date + move) in rows for move in around):
            settled.add((own, date))
        elif daily and (own, date) not in rows:
            settled.add((name, date))
    return settled


def write_out(
    given: Any, days: tuple[int, int], daily: bool
) -> tuple[HolidayList, tuple[int, int]]:
    """The holidays in the order of their names, and the first and last day that they cover."""
    calendar = copy.deepcopy(given)
    calendar.expand = True
    parts = getattr(calendar, "holidays", [calendar])  # A sum of calendars keeps its terms.
    since = max(getattr(part, "start_year", dt.MINYEAR) for part in parts)
    until = min(getattr(part, "end_year", dt.MAXYEAR - 1) for part in parts)
    first, last = years_of(np.array(days)).tolist()
    if first < since or last > until:
        raise ValueError(
            f"This calendar of holidays covers the years {since} to {until}, but the data run "
            f"from {show_day(days[0])} to {show_day(days[1])}. Keep the data within those years, "
            "or list the holidays in a dict or a frame."
        )
    first, last = max(first - 1, since), min(last + _YEARS_AHEAD, until)
    with warnings.catch_warnings():
        # Some tables of lunar dates end early. A holiday warns when a step gets that far.
        warnings.filterwarnings("ignore", "Requested Holidays are available only")
        for year in range(first, last + 1):
            calendar.get(dt.date(year, 1, 1))  # Looking a day up fills its year.
    renamings = _renamings(parts)
    dates = [date for date in calendar if first <= date.year <= last]
    rows = {
        (_own_name(name, renamings), date) for date in dates for name in calendar.get_list(date)
    }
    ordered = sorted(_settle_observed(rows, daily))
    start, stop = month_start(12 * (np.array([first, last + 1]) - 1970)).tolist()
    return HolidayList([name for name, _ in ordered], [date for _, date in ordered]), (
        start,
        stop - 1,
    )
