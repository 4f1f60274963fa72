"""The days of the holidays in a dict, a list or a frame."""

import datetime as dt
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jarma._data import date_text
from jarma._data.clock import MICROSECONDS_A_DAY, Clock
from jarma._data.columns import floats, tidy
from jarma._data.table import Table, collect

Listing = dict[str, list[tuple[int, int, int]]]
"""For each date of a holiday: its day since 1970, and how many days before and after count."""
LONGEST_WINDOW = 366
_UNNAMED = "holiday"
_NAME_COLUMNS = ("holiday", "name")
_JOINER = "; "
"""The `holidays` package puts this between the names of holidays that share a date."""
_FORMS = (
    "Pass a dict such as {'Christmas': ['2023-12-25', '2024-12-25']}, a frame with the columns "
    "'holiday' and 'ds', or a calendar such as holidays.country_holidays('US')."
)
_REMEDY = "Write it in full, as in '2024-12-25', or pass a datetime.date."


def read_listing(given: Any, ids: Sequence[Hashable], zone: str | None) -> Listing:
    """The holidays for data with these id columns and this time zone.

    A name such as "A; B" is two holidays if A or B is also listed otherwise.
    """
    table = collect(given)
    pairs = _from_items(given) if table is None else _from_table(table, ids)
    if not pairs:
        return {}
    for name, date in pairs:
        if _is_missing(name):
            raise ValueError(f"The holiday on {date} has no name. Give it one, or drop that row.")
    names = [str(name).strip() for name, _ in pairs]
    before = _window(table, "lower_window", -1, len(pairs))
    after = _window(table, "upper_window", 1, len(pairs))
    days = _days(names, [date for _, date in pairs], zone).tolist()
    uses = Counter(part for name in set(names) for part in name.split(_JOINER))
    listing: Listing = defaultdict(list)
    for row, name in enumerate(names):
        parts = name.split(_JOINER)
        for part in parts if any(uses[part] > 1 for part in parts) else [name]:
            listing[part].append((days[row], before[row], after[row]))
    return listing


def _items(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        return list(values.ravel())
    if hasattr(values, "to_pylist"):
        return values.to_pylist()
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]


def _from_items(given: Any) -> list[tuple[Any, Any]]:
    """The name and date of each holiday, from dates alone or from a dict in either direction."""
    if not isinstance(given, Mapping):
        if (isinstance(given, str) or not isinstance(given, Iterable)) and not _is_date(given):
            raise TypeError(f"holidays cannot be {given!r}. {_FORMS}")
        return [(_UNNAMED, date) for date in _items(given)]
    pairs = [(key, item) for key, values in given.items() for item in _items(values)]
    keys_are_dates = all(_is_date(key) and isinstance(item, str) for key, item in pairs)
    if keys_are_dates and not any(isinstance(key, str) and _is_day(item) for key, item in pairs):
        return [(name, date) for date, name in pairs]
    return pairs


def _from_table(table: Table, ids: Sequence[Hashable]) -> list[tuple[Any, Any]]:
    """The name and date in each row."""
    if found := [name for name in ids if table.find(name) is not None]:
        raise ValueError(
            f"The holidays have the id column {found[0]!r}, but every holiday applies to all "
            "series. Drop that column if they do. Otherwise give each group's holidays names "
            "of their own, fit each group alone, or pass them as regressors with exog=."
        )
    if not len(table):
        return []
    bounds = [table.find(name) for name in ("lower_window", "upper_window")]
    values = {k: table[k].to_list() for k in (*table.names, *table.index) if k not in bounds}
    first = {
        k: next((v for v in column if not _is_missing(v)), None) for k, column in values.items()
    }

    def only(found: list[Hashable], usual: tuple[str, ...], what: str) -> Hashable:
        """The column that has a usual name, or else the only one that was found."""
        found = [k for k in map(table.find, usual) if k in found][:1] or found
        if len(found) != 1:
            raise ValueError(
                f"Cannot tell which of the columns {list(map(tidy, values))} holds the {what} of "
                f"the holidays. Give it a row for each date of a holiday, with the name in "
                "'holiday' and the date in 'ds'."
            )
        return found[0]

    dated = [k for k in values if _is_day(first[k]) or k == "ds"]
    date = only(dated or [k for k in values if _is_date(first[k])], ("ds", "date"), "dates")
    texts = [k for k in values if k != date and isinstance(first[k], str)]
    # A name may look like a date, as "July 4th" does, but other text is the likelier name.
    named = [k for k in texts if k in map(table.find, _NAME_COLUMNS) or not _is_date(first[k])]
    named = named or [k for k in texts if not _is_day(first[k])]
    if not named and all(k == date or k in bounds for k in table.names):
        return [(_UNNAMED, day) for day in values[date]]
    return list(zip(values[only(named, _NAME_COLUMNS, "names")], values[date], strict=True))


def _window(table: Table | None, column: str, sign: int, count: int) -> list[int]:
    """Prophet's `lower_window` or `upper_window` of each of `count` rows, as a number of days."""
    if table is None or (name := table.find(column)) is None:
        return [0] * count
    days = sign * floats(table[name], lambda row: f"row {row} of the holidays")
    days = np.where(np.isnan(days), 0, days)
    if (wrong := (days < 0) | (days > LONGEST_WINDOW) | (days != days.round())).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{name} must be a whole number of days from 0 to {sign * LONGEST_WINDOW}, but row "
            f"{row} of the holidays has {sign * days[row]:g}."
        )
    return days.astype(int).tolist()


def _is_missing(value: object) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, str):
        return not value.strip()
    return isinstance(value, float | np.floating | np.datetime64) and bool(np.isnan(value))


def _as_text(value: Any) -> str:
    if isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] not in ("Y", "M"):
        return str(value.astype("datetime64[s]"))
    return value.isoformat() if isinstance(value, dt.date) else tidy(value)


def _is_date(value: object) -> bool:
    """Whether this is a date, or is written like one."""
    text = _as_text(value)
    return date_text.looks_dated(text) or bool(re.fullmatch(r"[12]\d{7}", text))


def _is_day(value: object) -> bool:
    return _is_date(value) and date_text.names_a_day(_as_text(value))


def _days(names: list[str], dates: list[Any], zone: str | None) -> np.ndarray:
    """The dates as days since 1970, if only one order of day and month fits them all.

    A midnight is the day that it begins, in whatever zone. Another zoned time is an instant, and
    falls on the day that the clock of the data's `zone` then shows.
    """
    for name, date in zip(names, dates, strict=True):
        if _is_missing(date):
            raise ValueError(
                f"A date of the holiday {name!r} is missing. Give it, or drop that row."
            )
        if not _is_day(date):
            raise ValueError(
                f"The holiday {name!r} has {date!r}, which is not a day of a given year. {_REMEDY}"
            )
    texts = list(map(_as_text, dates))
    orders = max((date_text.orders_for([text]) for text in texts), key=len)
    try:
        times, *rivals = date_text.read_texts(texts, orders)
    except date_text.Unreadable as error:
        j = error.args[0]
        raise ValueError(f"Cannot read the date {texts[j]!r} of {names[j]!r}. {_REMEDY}") from None
    for rival in rivals:
        if (differs := rival.ticks != times.ticks).any():
            j = differs.argmax()
            raise ValueError(
                f"The date {texts[j]!r} of {names[j]!r} could be {times.spelling} or "
                f"{rival.spelling}. Write the year first, as in '2024-12-25', or convert the text "
                "to dates."
            )
    if (wall := times.wall) is None:
        return times.ticks // times.clock.day
    if zone is not None:
        zoned = np.array([bool(re.search(r":\d\d.*([-+Z]|UTC|GMT)", text)) for text in texts])
        local = Clock("datetime", "us", zone).to_wall(times.ticks)
        wall = np.where(zoned & (wall % MICROSECONDS_A_DAY > 0), local, wall)
    return wall // MICROSECONDS_A_DAY
