"""Spacings by name: `freq=` on the way in, words and seasonal periods on the way out."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np

from jarma._data import codes
from jarma._data.calendar import FIRST_WEEKDAY, HALF_MONTHS, LAST_DAY, LAST_WEEKDAY, Calendar
from jarma._data.clock import Clock
from jarma._data.opening import DAY_NAMES, WEEKDAYS

MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_ANCHORS = {"S": 1, "E": LAST_DAY, "BS": FIRST_WEEKDAY, "BE": LAST_WEEKDAY, "B": LAST_WEEKDAY}
_SECONDS = {"h": 3600, "bh": 3600, "min": 60, "t": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_OFFSET_UNITS = {"years": "Y", "months": "M", "weeks": "W", "days": "D", "hours": "h"}
_PERIODS_A_SEASON = {"M": 12, "Q": 4, "W": 52, "D": 7, "B": 5, "h": 24, "min": 60, "s": 60}
_LONGEST_SEASON = 1000
_WORDS = {"month": "monthly", "3 months": "quarterly", "12 months": "yearly", "day": "daily"}
_WORDS |= {"7 days": "weekly", "hour": "hourly"}


class Frequency(NamedTuple):
    """A spacing that the caller gave."""

    rules: tuple[str, ...]
    step: int
    weekdays: bool = False
    anchor: int | None = None
    """Where times that are off the grid go: a day of the month, or a place in `DAY_NAMES`."""


def _alias(freq: Any) -> str:
    """pandas' name of an offset or a duration."""
    if isinstance(freq, np.timedelta64):
        if (unit := np.datetime_data(freq.dtype)[0]) in MONTHS_IN:  # These have no fixed length.
            return f"{freq.astype(int)}{unit}"
        freq = freq.astype("timedelta64[us]").item()
    if isinstance(freq, dt.timedelta):
        days, rest = divmod(freq, dt.timedelta(1))
        return f"{freq // dt.timedelta(microseconds=1)}us" if rest else f"{days}D"
    if type(freq).__name__ == "DateOffset" and len(freq.kwds) == 1:
        ((unit, count),) = freq.kwds.items()
        return f"{count * freq.n}{_OFFSET_UNITS.get(unit, unit[:3])}"
    return str(getattr(freq, "freqstr", freq)).strip()


def read_freq(freq: object, clock: Clock) -> Frequency:
    match = re.fullmatch(r"([1-9]\d*)?([A-Za-z]*)(?:-(\w+))?", _alias(freq))
    times, name, suffix = (int(match[1] or 1), match[2], match[3] or "") if match else (0, "?", "")
    if clock.kind != "datetime":
        own = clock.unit[:1] if clock.kind == "period" else "W" if clock.code else "YA"
        if not match or not (name[:1] in own and (name or match[1])):
            raise ValueError(
                f"These times are {clock}, so freq must be a whole number, not {freq!r}."
            )
        return Frequency(rules=("tick",), step=times)
    if months := re.fullmatch("(B?)([MQYA])([SE]?)", name):
        anchor = _ANCHORS.get(months[1] + months[3])
        return Frequency(rules=("month",), step=times * MONTHS_IN[months[2]], anchor=anchor)
    if name in ("SM", "SME", "SMS"):
        rules = tuple(HALF_MONTHS)
        return Frequency(rules=rules if name == "SMS" else rules[::-1], step=times)
    if name.upper() == "W" and suffix.title() in ("", *DAY_NAMES):
        weekday = DAY_NAMES.index(suffix.title()) if suffix else None
        return Frequency(rules=("day",), step=7 * times, anchor=weekday)
    if name == "WOM":
        return Frequency(rules=("month",), step=times)
    if name.upper() in ("B", "C", "D"):
        return Frequency(rules=("day",), step=times, weekdays=name.upper() == "B")
    if step := round(times * _SECONDS.get(name.lower(), 0) * clock.day / 86_400):
        return Frequency(rules=("tick", "wall"), step=step)
    raise ValueError(
        f"freq must be like 'Y', 'Q', 'M', 'SMS', 'W', 'W-MON', 'D', 'B', 'h' or '15min', and no "
        f"finer than the times, not {freq!r}."
    )


def unfollowed(freq: object, calendar: Calendar) -> str | None:
    """A warning, if `freq` names days or hours that no calendar here can keep to."""
    alias = _alias(freq)
    name = alias.lstrip("0123456789")
    if name.upper() in ("C", "BH"):
        followed = calendar.opening is not None
    else:  # The month of a year or a quarter, and the day of a week, are those of the data.
        followed = (
            re.fullmatch(r"(?i)B?[QYA][SE]?-\w+|W-\w+|SM[SE]?-15|SMS-16|[^-]*", name) is not None
        )
    if followed or calendar.clock.kind != "datetime":
        return None
    return (
        f"freq={alias!r} is read only as {describe(calendar)}, so forecasts may be dated on other "
        "days or hours than it gives. Check the dates, or put in your own."
    )


def _open_slots(calendar: Calendar, row: int) -> np.ndarray | None:
    """(day of the week, slot of the day) of a series that is sometimes closed."""
    if calendar.opening is None:
        return None
    pattern = calendar.opening.patterns[calendar.opening.which[row]]
    return None if pattern.all() else pattern.reshape(7, -1)


def _in_years(calendar: Calendar, row: int) -> bool:
    return calendar.clock == Clock() and 1500 <= calendar.origin[row] <= 2100


def describe(calendar: Calendar, row: int = 0) -> str:
    """The spacing of one series, in words."""
    clock, count, unit = calendar.clock, float(calendar.step), calendar.rule
    if clock.kind == "period":
        return f"periods of {calendar.step if calendar.step > 1 else ''}{clock.unit}"
    if clock.kind != "datetime":
        if calendar.step == 1 and (clock.code == codes.EVEN_WEEKS or _in_years(calendar, row)):
            return "52 weeks a year" if clock.code else "yearly"
        return f"in steps of {calendar.step * clock.scale:.6g}"
    if calendar.rule in HALF_MONTHS:
        return f"twice a month, on the {calendar.rule}"
    if calendar.in_ticks:
        seconds = calendar.step * 86_400 / clock.day
        sizes = {"hour": 3600, "minute": 60}
        unit = next((name for name, size in sizes.items() if seconds % size == 0), "second")
        count = seconds / sizes.get(unit, 1)
    length = unit if count == 1 else f"{count:g} {unit}s"
    words = [_WORDS.get(length, f"every {length}")]
    if (slots := _open_slots(calendar, row)) is not None:
        days = slots.sum(1) > 0
        if not days.all():
            names = [DAY_NAMES[day] for day in np.roll(np.arange(7), 3) if days[day]]
            words.append("on weekdays" if (days == WEEKDAYS).all() else f"on {' '.join(names)}")
        if not slots[days].all():
            words.append(f"in opening hours ({slots.sum(1).max()} steps a day)")
    elif calendar.rule == "wall":
        words.append("by the local clock")
    return " ".join(words)


def season(calendar: Calendar, row: int = 0) -> int | None:
    """Steps in a natural season, such as a day, a week or a year; None if undated."""
    clock, step = calendar.clock, calendar.step
    if clock.kind == "period":
        cycle = _PERIODS_A_SEASON.get(clock.period_unit, 1)
    elif clock.kind == "decimal":
        cycle = round(1 / clock.scale)
    elif clock.kind == "integer":
        return 52 if clock.code else 1 if _in_years(calendar, row) else None
    elif (slots := _open_slots(calendar, row)) is not None:
        per_day = set(slots.sum(1).tolist()) - {0}
        cycle = max(per_day) if len(per_day) == 1 and max(per_day) > 1 else int(slots.sum())
        step = 1 if calendar.in_ticks else step
    elif calendar.in_ticks:
        day_hour_minute = (clock.day // count for count in (1, 24, 1440))
        cycle = next((span for span in day_hour_minute if span <= _LONGEST_SEASON * step), 1)
    else:
        cycle = {"month": 12, "day": 7 if step < 7 else 364}.get(calendar.rule, 24)
    return max(cycle // step, 1) if cycle % step == 0 else 1
