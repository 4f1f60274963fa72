"""Dates written by a format, among them whole numbers such as 202101 and 20210131."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

MONTHS, WEEKS, QUARTERS = "%Y%m", "%G%V", "%Y%q"
EVEN_WEEKS = "52 weeks"
"""YYYYWW where every year has 52 weeks. These are no dates, so their ticks count weeks."""
BY_DIGITS = {
    5: (QUARTERS,),
    6: (MONTHS, WEEKS),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
LAST_SHORT_YEAR = 2049
"""The latest year that two digits stand for."""


def number_of(word: str, names: Sequence[str] = MONTH_NAMES) -> int | None:
    """The place, from 1, of the name that `word` is or abbreviates."""
    places = (j for j, name in enumerate(names, 1) if name.startswith(word.lower()))
    return next(places, None) if len(word) > 2 else None


@lru_cache
def start_of_range(form: str) -> str:
    """A format up to the first field that it repeats, where the end of a range begins."""
    fields = list(re.finditer("%[^%]", form.replace("%%", "  ")))
    names = [field[0] for field in fields]
    end = next((j for j, name in enumerate(names) if name in names[:j]), None)
    if end is None:
        return form
    if not set(names[end:]) <= set(names[:end]):
        raise ValueError(
            f"time_format={form!r} has {names[end]} twice, so it describes a range, but the start "
            "of that range is no whole time. Make a column that holds only the start or the end."
        )
    return form[: fields[end].start()]


def parse(text: str, form: str) -> dt.datetime:
    """`strptime`, which also reads a quarter as %q, a week with no day as its first day, a range
    as its start, and English names under any locale.
    """
    if (start := start_of_range(form)) != form:
        for end in range(len(text) - 1, 0, -1):
            with suppress(ValueError):
                return parse(text[:end], start)
        raise ValueError(f"{text!r} is no range")
    if "%q" in form:
        for quarter in ("1", "2", "3", "4", "01", "02", "03", "04"):
            with suppress(ValueError):
                return parse(text, form.replace("%q", quarter)).replace(month=3 * int(quarter) - 2)
        raise ValueError(f"{text!r} is no quarter")
    if re.search("%[VWU]", form) and not re.search("%[uwaAd]", form):
        text, form = f"{text} {7 if '%U' in form else 1}", f"{form} %u"
    try:
        return dt.datetime.strptime(text, _iso_year(form))
    except (ValueError, re.error):
        if not re.search("%[aAbBp]", form):
            raise ValueError(f"{text!r} does not match {form!r}") from None
    return _parse_english(text, form)


def _parse_english(text: str, form: str) -> dt.datetime:
    """`strptime` knows only the names of the process's locale, so English ones become numbers."""

    def as_number(word: re.Match[str]) -> str:
        month, weekday = number_of(word[0]), number_of(word[0], _WEEKDAY_NAMES)
        return f"{month:02}" if month else str(weekday or word[0])

    half_day = re.search("(?i)[ap](?=m)", text := re.sub("[A-Za-z]+", as_number, text))
    form = re.sub("%[bB]", "%m", re.sub("%[aA]", "%u", form))
    moment = parse(text, form.replace("%p", f"{half_day[0] if half_day else 'a'}m"))
    afternoon = "%I" in form and half_day is not None and half_day[0] in "pP"
    return moment + dt.timedelta(hours=12) if afternoon else moment


def full_years(years: Sequence[int], latest: int) -> list[int]:
    """Give two-digit years the centuries that make the shortest run that ends by `latest`."""
    digits = np.unique(np.array(years) % 100)
    last = int(digits[np.diff(digits, append=digits[0] + 100).argmax()])
    last = latest - (latest - last) % 100
    return [last - (last - year) % 100 for year in years]


def _iso_year(form: str) -> str:
    return form.replace("%Y", "%G") if "%V" in form else form


def _write(moment: dt.datetime, form: str) -> str:
    return moment.strftime(_iso_year(form).replace("%q", str((moment.month + 2) // 3)))


def decode(numbers: np.ndarray, form: str, latest_year: int = LAST_SHORT_YEAR) -> np.ndarray:
    """The moment that each number stands for, or NaT."""
    width = len(_write(dt.datetime(2000, 1, 1), form))
    texts = [str(number).zfill(width) for number in numbers.tolist()]
    spelt, full_form = texts, form
    if "%y" in form and texts:  # The century is put in first, as it decides the day of a week.
        at = len(_write(dt.datetime(2000, 1, 1), form[: form.index("%y")]))
        years = full_years([int(text[at : at + 2]) for text in texts], latest_year)
        spelt = [f"{k[:at]}{year}{k[at + 2 :]}" for k, year in zip(texts, years, strict=True)]
        full_form = form.replace("%y", "%Y", 1)

    def moment(text: str, in_full: str) -> dt.datetime | None:
        try:
            found = parse(in_full, full_form)
        except ValueError:
            return None
        return found if _write(found, form) == text else None  # strptime lets week 53 roll over.

    return np.array(list(map(moment, texts, spelt)), "datetime64[s]")


def encode(ticks: np.ndarray, unit: str, form: str) -> np.ndarray:
    """The inverse of `decode`."""
    if form == EVEN_WEEKS:
        return ticks // 52 * 100 + ticks % 52 + 1
    distinct, back = np.unique(ticks, return_inverse=True)
    moments = distinct.astype(f"datetime64[{unit}]").astype("datetime64[s]")
    if len(moments) and moments[-1] >= np.datetime64("10000"):
        raise ValueError(f"The code {form} ends with the year 9999. Forecast fewer steps.")
    return np.array([int(_write(moment, form)) for moment in moments.tolist()], np.int64)[back]
