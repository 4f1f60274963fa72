"""Dates and times of day, as people spell them."""

import datetime as dt
import re
from functools import cache, partial

import numpy as np

from jarma._data import codes
from jarma._data.clock import Clock, Times, from_microseconds

ORDERS = {"month/day": "%m %d %Y", "day/month": "%d %m %Y", "year/month/day": "%Y %m %d"}
"""The ways to read three numbers, unless the first is a year in full."""
_FORMS = {
    "Y": "%Y",
    "Yn": "%Y %m",
    "nY": "%m %Y",
    "Ynn": "%Y %m %d",
    "D": "%Y%m%d",
    "Yb": "%Y %m",
    "bY": "%m %Y",
    "bn": "%m %y",
    "Ybn": "%Y %m %d",
    "nbY": "%d %m %Y",
    "nbn": "%d %m %y",
    "bnY": "%m %d %Y",
    "bnn": "%m %d %y",
    "Ymn": "%Y m %m",
    "Yqn": "%Y q %q",
    "qnY": "q %q %Y",
    "nqY": "%q q %Y",
    "qnn": "q %q %y",
    "nqn": "%q q %y",
    "Ywn": "%G w %V",
    "Ywnn": "%G w %V %u",
}
"""The format of each shape. A shape has a letter for each word: Y for a year in full, n for a short
number, D for eight digits, b for a month's name, and m, q or w for "month", "quarter" or "week"."""
_FILLER = re.compile(r"st|nd|rd|th|of|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日]")
_LETTERS = {"q": "q", "qtr": "q", "quarter": "q", "m": "m", "w": "w", "wk": "w", "week": "w"}
_WORDS = re.compile(r"\d+|[^\W\d_]+")
_TIME = re.compile(r"(?:(?<=\d)T|[ ,_]+)(\d\d?(?::\d\d.*| ?[AaPp]\.?[Mm]\.?))$")
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d")
_END_OF_DAY = re.compile("[ T]24:00")
_TIME_OF_DAY = re.compile(r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?|z|[+-][\d:]+)?")
_EPOCH, _MICROSECOND = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1)


class Unreadable(ValueError):
    """Raised with the position of the first text that is no time."""


def _words(text: str) -> tuple[str, list[str]]:
    """The shape of a date, and its words without punctuation and weekday."""
    shape, words = "", []
    for word in _WORDS.findall(text.lower()):
        if word.isdigit():
            shape += {1: "n", 2: "n", 4: "Y", 8: "D"}.get(len(word), "?")
        elif month := codes.number_of(word):
            shape, word = shape + "b", str(month)
        elif _FILLER.fullmatch(word):
            continue
        else:
            word = _LETTERS.get(word, "?")
            shape += word
        words.append(word)
    return shape, words


def _split(text: str) -> tuple[str, str]:
    """The date and the time of day."""
    found = _TIME.search(text)
    return (text[: found.start()], found[1]) if found else (text, "")


def _shape(text: str) -> str:
    return "Ynn" if _ISO.match(text) else _words(_split(text)[0])[0]


def looks_dated(text: str) -> bool:
    """Whether this is shaped like a date. A bare number is not, nor is a time of day."""
    if re.fullmatch(r"[\d ]*[.,]?\d*|[-+(].*", text) or _TIME_OF_DAY.fullmatch(text):
        return False
    return _shape(text) in (*_FORMS, "nnY", "nnn") and _shape(text) not in ("Y", "D")


def names_a_day(text: str) -> bool:
    """Whether this is shaped like a date with a year, a month and a day, unlike "July 4th"."""
    shape = _shape(text)
    return shape in ("nnY", "nnn", "Ywnn") or "%d" in _FORMS.get(shape, "")


def orders_for(texts: list[str]) -> list[str]:
    """The orders of day and month that have to be tried."""
    shapes = {_shape(text) for text in texts[:: len(texts) // 200 + 1]}
    return list(ORDERS)[: 3 if "nnn" in shapes else 2 if "nnY" in shapes else 0]


def as_format(text: str, order: str) -> str:
    """The `time_format` that reads this text in this order."""
    date, time = _split(text)
    fields = iter(ORDERS[order].replace("%Y", "%y" if _shape(text) == "nnn" else "%Y").split())
    clock = iter(["%I" if time[-1:].lower() == "m" else "%H", "%M", "%S", "%f"])
    rest = re.sub(r"(Z|[+-]\d\d(:?\d\d)?)$", "%z", text[len(date) :])
    rest = re.sub("[AaPp][Mm]", "%p", re.sub(r"\d+", lambda m: next(clock, m[0]), rest))
    return re.sub(r"\d+", lambda m: next(fields, m[0]), date) + rest


def _date(text: str, order: str) -> tuple[dt.date, bool]:
    """The date, and whether its century is a guess."""
    shape, words = _words(text)
    by_order = {"nnY": ORDERS[order], "nnn": ORDERS[order].replace("%Y", "%y")}
    if (form := (_FORMS | by_order).get(shape)) is None:
        raise ValueError(text)
    date = codes.parse(" ".join(words), form).date()
    if "%V" in form and date.isocalendar().week != int(words[2]):
        raise ValueError(text)
    return date, "%y" in form


def _time_of_day(text: str) -> dt.time:
    if " - " in text:
        raise ValueError("This is the end of a range, and no offset from UTC.")
    text = re.sub(r" ?(UTC|GMT)(?=$|[+-])", "", re.sub(" ?(UTC|GMT)$", "Z", text).upper())
    if text.rstrip(".").endswith("M"):
        form = ":".join(["%I", "%M", "%S"][: text.count(":") + 1]) + "%p"
        return codes.parse(re.sub("[ .]", "", text), form).time()
    text = re.sub(r"^(?=\d:)", "0", text.replace(" ", ""))
    return dt.time.fromisoformat(text) if text else dt.time()


def read_texts(
    texts: list[str], spellings: list[str], latest_year: int = codes.LAST_SHORT_YEAR
) -> list[Times]:
    """The readings by those `spellings` that fit every text.

    Each is a format for `strptime`, or one of `ORDERS` to go by the look of each text. There need
    be none if the order of day and month cannot matter.
    """
    found, failures = [], []
    for spelling in spellings or [""]:
        try:
            moments = _moments(texts, spelling or "month/day", latest_year)
            found.append(_as_times(moments, spelling or None))
        except Unreadable as error:
            failures.append(error.args[0])
    if not found:
        raise Unreadable(max(failures))
    return found


def _as_times(moments: list[dt.datetime], spelling: str | None) -> Times:
    offsets = [moment.utcoffset() for moment in moments]
    if set(offsets) == {None}:
        return from_microseconds(_microseconds([moment - _EPOCH for moment in moments]), spelling)
    wall = _microseconds([moment.replace(tzinfo=None) - _EPOCH for moment in moments])
    ahead = [offset or dt.timedelta() for offset in offsets]
    zone = dt.timezone(ahead[0]) if len(set(ahead)) == 1 else dt.UTC
    clock = Clock("datetime", "us", str(zone))
    return Times(wall - _microseconds(ahead), clock, spelling, wall=wall)


def _moments(texts: list[str], spelling: str, latest_year: int) -> list[dt.datetime]:
    date_of, time_of = cache(partial(_date, order=spelling)), cache(_time_of_day)
    moments: list[dt.datetime] = []
    short = np.full(len(texts), "%y" in spelling)  # Which years have only two digits.
    try:
        for j, text in enumerate(texts):
            if ends_day := "24:00" in text and _END_OF_DAY.search(text):
                text = text.replace("24:00", "00:00", 1)
            if "%" in spelling:
                moments.append(codes.parse(_full_offset(text, spelling), spelling))
            elif _ISO.match(text):
                moments.append(_iso(text))
            else:
                date, time = _split(text)
                day, short[j] = date_of(date)
                moments.append(dt.datetime.combine(day, time_of(time)))
            if ends_day:
                moments[-1] += dt.timedelta(days=1)
    except ValueError:
        raise Unreadable(len(moments)) from None
    if not short.any():
        return moments
    if "%" not in spelling and _lacks_years(texts):
        raise Unreadable(0)
    years = codes.full_years([moment.year for moment in moments], latest_year)
    return [one.replace(year=years[j]) if short[j] else one for j, one in enumerate(moments)]


def _iso(text: str) -> dt.datetime:
    try:
        return dt.datetime.fromisoformat(text)
    except ValueError:
        date, time = re.split("[T ]", text, maxsplit=1)
        return dt.datetime.combine(dt.date.fromisoformat(date), _time_of_day(time))


def _full_offset(text: str, form: str) -> str:
    return re.sub(r"([+-]\d\d)$", r"\1:00", text) if form.endswith("%z") else text


def _lacks_years(texts: list[str]) -> bool:
    """Whether "Jan 20" and its like run through the days of a month, and so are no years."""
    if _shape(texts[0]) != "bn":
        return False
    numbers = {int(_words(_split(text)[0])[1][-1]) for text in texts}
    return len(numbers) > 27 and min(numbers) > 0 and max(numbers) < 32


def _microseconds(spans: list[dt.timedelta]) -> np.ndarray:
    return np.array([span // _MICROSECOND for span in spans], np.int64)
