"""Calendars of the `holidays` package, written out so that a fit does not need it.

Holidays are told apart by their English names, so that the language does not change the model.
"""

import copy
import datetime as dt
import re
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jarma._data.calendar import month_start
from jarma._data.notices import FitWarning, warn
from jarma._terms.holiday_lists import Listing
from jarma._terms.spans import show_day, years_of

_YEARS_AHEAD = 50
_FARTHEST_OBSERVED = 10
"""Days between a holiday and the day off that is given for it."""
_ENGLISH = "en_US"
_CATCHING = threading.Lock()
"""Python's filters of warnings are global, and Dask writes calendars out in several threads."""
OBSERVED = " (observed)"
_QUALIFIERS = (
    "observed_estimated_label",
    "observed_label",
    "observed_label_before",
    "estimated_label",
)
"""A calendar's attributes that hold a pattern such as "%s (observed)"."""

_Renamings = list[tuple[re.Pattern[str], str]]


class _Row(NamedTuple):
    """One date of a holiday, or of the day off that is given for it."""

    name: str
    is_day_off: bool
    date: dt.date


def is_package_calendar(given: object) -> bool:
    return any(kind.__name__ == "HolidayBase" for kind in _package_classes(given))


def _package_classes(calendar: object) -> list[type]:
    return [kind for kind in type(calendar).__mro__ if kind.__module__.startswith("holidays.")]


def _parts(calendar: Any) -> list[Any]:
    """The calendars in a sum, or else the calendar itself."""
    return getattr(calendar, "holidays", [calendar])


def copied(calendar: Any) -> Any:
    """A deep copy that shares no state with the caller's calendar, and survives pickling."""
    if _parts(calendar)[0] is not calendar:
        # A sum of calendars in one language looks for a translation of its own when it is copied,
        # and fails. Only its parts translate, so it needs no language.
        total = dict.__new__(type(calendar))
        vars(total).update(vars(calendar), language=None)
        dict.update(total, calendar)
        calendar = total
    return copy.deepcopy(calendar)


def write_out(given: Any, days: tuple[int, int], daily: bool) -> tuple[Listing, tuple[int, int]]:
    """The holidays in the order of their names, and the first and last day that they cover."""
    since = max(getattr(part, "start_year", dt.MINYEAR) for part in _parts(given))
    until = min(getattr(part, "end_year", dt.MAXYEAR - 1) for part in _parts(given))
    first, last = years_of(np.array(days)).tolist()
    if first < since or last > until:
        raise ValueError(
            f"This calendar of holidays covers the years {since} to {until}, but the data run "
            f"from {show_day(days[0])} to {show_day(days[1])}. Keep the data within those years, "
            "or list the holidays in a dict or a frame."
        )
    fitted = range(first, last + 1)
    years = range(max(first - 1, since), min(last + _YEARS_AHEAD, until) + 1)
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for part in _parts(given):
            _rows(_unedited(part), fitted)
        # Only the fitted years count here. A holiday warns when a forecast outruns its dates.
        lacks = {str(one.message) for one in caught if one.category is UserWarning}
        rows, lone_removals = _edited_rows(given, years, fitted)
    for one in caught:
        if one.category is FitWarning:  # It came from a fit in another thread.
            warn(str(one.message))
    for lack in sorted(lacks):
        warn(
            f"The data run from {first} to {last}, but the calendar of holidays says: {lack} The "
            "holidays that it lacks count as ordinary days. To include them, list the holidays "
            "in a dict or a frame."
        )
    if lone_removals:
        warn(
            f"The holidays {lone_removals} were removed from the only year that the calendar had "
            "worked out, and still count in the other years. Whether you meant one year or all, "
            f"make the calendar with years=range({first}, {last + 1}) before you remove them."
        )
    start, stop = month_start(12 * (np.array([years.start, years.stop]) - 1970)).tolist()
    return _listing(rows, daily), (start, stop - 1)


def _rows(calendar: Any, years: range | list[int]) -> set[_Row]:
    """The holidays of these years, which the calendar works out if it has not yet."""
    calendar.expand = True
    for year in years:
        calendar.get(dt.date(year, 1, 1))  # Looking a day up fills its year.
    patterns = _renamings(_parts(calendar))
    dates = [date for date in calendar if date.year in years]
    named = [(name, date) for date in dates for name in calendar.get_list(date)]
    plain = {name: _plain_name(name, patterns) for name in dict(named)}
    return {_Row(*plain[name], date) for name, date in named}


def _unedited(part: Any, in_english: bool = False) -> Any:
    """A copy of one calendar without the days that the caller has added or removed."""
    part = copied(part)
    part.clear()
    part.years.clear()
    if in_english and _ENGLISH in part.supported_languages:
        part.tr = _package_classes(part)[0](language=_ENGLISH).tr
    return part


def _edited_rows(given: Any, years: range, fitted: range) -> tuple[set[_Row], list[str]]:
    """The calendar's holidays, and those whose removal could mean one year or all.

    The package forgets a removal in each year that it works out later. Here a holiday that was
    removed from all the years worked out so far stays out.
    """
    filled = [year for year in years if year in given.years]
    # The filled years are read from a copy of their own, since filling another year restores
    # what was taken from a sum.
    edited = _rows(copied(given), filled)
    later = _rows(copied(given), [year for year in years if year not in filled])
    usual, translated = set[_Row](), []
    for part in _parts(given):
        local = _rows(_unedited(part), years)
        usual |= local
        translated += _translations(_rows(_unedited(part, in_english=True), years), local)
    listed = _dates_by_name(row for row in usual if row.date.year in filled)
    gone = listed.keys() - {row.name for row in edited}
    returning = {row.name for row in later if row.date.year in fitted}
    lone = {name for name in gone & returning if len({date.year for date in listed[name]}) == 1}
    rows = edited | {row for row in later if row.name not in gone or row.name in lone}
    translated = [(english, local) for english, local in translated if local in rows]
    # Holidays are told apart in English, and each is called by its commonest local name.
    labels: dict[str, str] = {}
    for (key, name), _ in Counter((one.name, own.name) for one, own in translated).most_common():
        labels.setdefault(key, f"{name} ({key})" if name in labels.values() else name)
    official = {english._replace(name=labels[english.name]) for english, _ in translated}
    return official | (rows - usual), sorted(lone)


def _listing(rows: set[_Row], daily: bool) -> Listing:
    """A day off beside its holiday is an event of its own in daily data, and none in coarser.

    Where the calendar lists only the day off, as an exchange's does, that is the holiday.
    """
    around = [dt.timedelta(k) for k in range(-_FARTHEST_OBSERVED, _FARTHEST_OBSERVED + 1)]
    listing: Listing = defaultdict(list)
    for name, is_day_off, date in rows:
        if is_day_off and any((name, False, date + move) in rows for move in around):
            if not daily or (name, False, date) in rows:
                continue
            name += OBSERVED
        listing[name].append(((date - dt.date(1970, 1, 1)).days, 0, 0))
    return dict(sorted(listing.items()))


def _renamings(calendars: Iterable[Any]) -> _Renamings:
    """Patterns that take "(estimated)" off a name, and put "(observed)" into English."""
    found = []
    for calendar in calendars:
        translate = getattr(calendar, "tr", str)
        for attribute in (*_QUALIFIERS, "substituted_label"):
            if not (label := getattr(calendar, attribute, None)):
                continue
            label = translate(label)
            # A day off in exchange for another is named by that date, so would never recur.
            plain = r"\1" if attribute in _QUALIFIERS else re.sub(r"[(（].*|%s", "", label).strip()  # noqa: RUF001
            if attribute.startswith("observed"):
                plain += OBSERVED
            if label.count("%s") == 1 and label != "%s" and plain:
                found.append((re.compile("(.+)".join(map(re.escape, label.split("%s")))), plain))
    english = {"estimated": "", "observed, estimated": OBSERVED}
    return found + [(re.compile(rf"(.+) \({k}\)"), rf"\1{kept}") for k, kept in english.items()]


def _plain_name(name: str, patterns: _Renamings) -> tuple[str, bool]:
    """The name with no qualifier, and whether it was that of a day off."""
    is_day_off = False
    for pattern, plain in patterns:
        if match := pattern.fullmatch(name):
            name = match.expand(plain)
        if name.endswith(OBSERVED):
            name, is_day_off = name.removesuffix(OBSERVED), True
    return name, is_day_off


def _dates_by_name(rows: Iterable[_Row]) -> dict[str, set[dt.date]]:
    """The dates of each holiday, with the days off that are given for it."""
    dates = defaultdict(set)
    for row in rows:
        dates[row.name].add(row.date)
    return dates


def _translations(english: set[_Row], local: set[_Row]) -> list[tuple[_Row, _Row]]:
    """Pair the rows of one calendar in two languages.

    Where holidays share a date, a name goes with the one whose other dates are most like its own.
    """
    english_dates, local_dates = _dates_by_name(english), _dates_by_name(local)
    rows_on = defaultdict(list)
    for row in sorted(local):
        rows_on[row.date].append(row)

    def likeness(row: _Row, other: _Row) -> tuple[bool, float, bool]:
        own, others = english_dates[row.name], local_dates[other.name]
        overlap = len(own & others) / len(own | others)
        return row == other, overlap, row.is_day_off == other.is_day_off

    pairs = []
    for row in sorted(english):
        if candidates := rows_on[row.date]:
            best = max(candidates, key=lambda other: likeness(row, other))
            pairs.append((row, best))
            if len(candidates) > 1:  # Of two holidays that always coincide, each gets its own name.
                candidates.remove(best)
    return pairs
