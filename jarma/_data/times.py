"""Every way in which a time column can be read: dates, text, codes and plain numbers."""

import datetime as dt
import re
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jarma._data import codes, date_text
from jarma._data.clock import Clock, Times, from_microseconds, zone_name
from jarma._data.columns import (
    Column,
    Where,
    blanks,
    factorise,
    factorise_together,
    folded,
    is_dated,
    is_number,
    is_period,
    nulls,
    pandas_zone,
    where_row,
)
from jarma._data.numbered import FISCAL_YEAR, INTEGER, LEAST_SERIAL, SPELLINGS, read_numbers
from jarma._data.table import Table

_PARTS = {
    "year": "year|yr|yyyy",
    "quarter": "quarter|qtr|q",
    "month": "month|mon|mo|mm",
    "week": "week|wk|ww",
    "day": "day|dd",
    "hour": "hour|hr|hh",
    "minute": "minute|min",
}


def part_of(name: object) -> str | None:
    """The part of a date that a column of this name holds."""
    return next((k for k, v in _PARTS.items() if re.fullmatch(f"({v})s?", folded(name))), None)


def readings(
    table: Table,
    spelling: str | None,
    where: Where,
    dates_expected: bool = False,
    latest_year: int = codes.LAST_SHORT_YEAR,
) -> list[Times]:
    """The readings that fit every value, likeliest first. The calendar decides between them."""
    columns = [table[name] for name in table.times]
    if lacking := [column for column in columns if nulls(column).any()]:
        row = int(blanks(lacking[0]).argmax())
        raise ValueError(
            f"A time is missing in {where(row)}: row {row} has a value, but nothing in "
            f"{lacking[0].name!r}. Give it a time, or drop it if it is no observation."
        )
    column = columns[0]
    if len(columns) > 1:
        distinct, places = _joined(columns)
    elif is_period(column):
        native = column.to_native()
        return [Times(native.array.asi8, Clock("period", str(native.dtype)[7:-1]))]
    elif is_dated(column):
        return [_dates(column)]
    elif column.dtype == nw.Duration:
        raise ValueError(
            "The times are durations. Add them to a start date, or count steps instead."
        )
    elif column.dtype.is_integer() and (
        spelling == INTEGER or (spelling is None and column.max() < LEAST_SERIAL)
    ):
        return [Times(column.to_numpy().astype(np.int64), Clock(), INTEGER)]
    else:
        distinct, places = factorise(column)

    at = where_row(places, where)
    name = " and ".join(repr(column.name) for column in columns)
    if distinct.dtype.kind == "M":
        distinct = distinct.astype("datetime64[us]")
    if distinct.dtype.kind not in "iuf":
        texts = [str(value).strip(" \t\xa0'\"") for value in distinct.tolist()]
        years = all(len(text) == 4 for text in texts) and spelling != INTEGER
        if all(map(is_number, texts)) and not years and "%" not in (spelling or ""):
            distinct = np.array(texts, float)
    if spelling == FISCAL_YEAR:
        found = [_fiscal_years(list(map(_word, distinct.tolist())), name, at)]
    elif distinct.dtype.kind in "iuf":
        found = read_numbers(distinct, spelling, name, at, dates_expected, latest_year)
    else:
        found = _text(texts, spelling, name, at, latest_year)
        found = [one._replace(example=texts[places[0]]) for one in found]
        zone = getattr(distinct[0], "tzinfo", None)
        if zone is not None and zone.utcoffset(None) is None:  # Objects that know more than text.
            clock = Clock("datetime", "us", zone_name(zone))
            found = [found[0]._replace(clock=clock, wall=None)]
    return [
        one._replace(ticks=one.ticks[places], wall=None if one.wall is None else one.wall[places])
        for one in found
    ]


def _dates(column: Column) -> Times:
    native, dtype = column.to_native(), column.dtype
    if dtype == nw.Date:
        days = column.cast(nw.Datetime("ms")).to_numpy().astype("datetime64[D]")
        return Times(days.astype(np.int64), Clock("datetime", "D"))
    zone = pandas_zone(column) or getattr(dtype, "time_zone", None)
    if pandas_zone(column):
        native = native.dt.tz_convert(None)
    elif hasattr(getattr(native, "array", None), "__arrow_array__"):
        native = native.array.__arrow_array__()
    moments = np.asarray(native.to_numpy())  # In UTC.
    ticks, unit = moments.view(np.int64), np.datetime_data(moments.dtype)[0]
    name = None if zone is None else zone_name(zone)
    if unit == "ns" and not (ticks % 1000).any():
        return Times(ticks // 1000, Clock("datetime", "us", name, nanoseconds=True))
    return Times(ticks, Clock("datetime", unit, name))


def _joined(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Parts of a time in several columns as one text each, or as one code for weeks."""
    parts, places = factorise_together(columns)
    words = [[_word(value) for value in part.tolist()] for part in parts]
    names = [part_of(column.name) for column in columns]
    if date_text.looks_dated(words[0][0]) or re.fullmatch(r"\d{8}", words[0][0]):
        names = ["date", "hour", "minute"]
    elif None in names or len(set(names)) < len(names):
        usual = ["year", "month", "day", "hour", "minute"]
        names = [k if k in ("quarter", "week") else v for k, v in zip(names, usual, strict=False)]
    if set(names) == {"year", "week"} and all(map(str.isdigit, words[names.index("year")])):
        years, weeks = (words[names.index(name)] for name in ("year", "week"))
        numbers = [int(re.sub(r"\D", "", week) or 0) for week in weeks]
        return np.array(years, np.int64) * 100 + numbers, places
    texts = []
    for row in zip(*words, strict=True):
        given = dict(zip(names, row, strict=False))
        if "quarter" in given:
            given["quarter"] = "Q" + re.sub(r"\D", "", given["quarter"])
        if "week" in given:
            given["week"] = "W" + given["week"]
        keys = ("date", "year", "month" if "month" in given else "quarter", "week", "day")
        text, hour = "-".join(given[key] for key in keys if key in given), given.get("hour", "")
        time = f"{hour}:{given.get('minute', '').zfill(2)}" if hour.isdigit() else hour
        texts.append(f"{text} {time}".strip())
    return np.array(texts, object), places


def _word(value: object) -> str:
    if isinstance(value, int) and abs(value) > 10**15:  # NumPy lists nanoseconds as integers.
        value = np.datetime64(value // 1000, "us").item()
    if isinstance(value, dt.datetime):
        return str(value.date())
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _text(texts: list[str], spelling: str | None, name: str, at: Where, latest: int) -> list[Times]:
    orders = [spelling] if spelling and spelling not in SPELLINGS else date_text.orders_for(texts)
    try:
        return date_text.read_texts(texts, orders, latest)
    except date_text.Unreadable as error:
        text = texts[j := error.args[0]]
        raise ValueError(
            f"Cannot read the time {text!r} in {at(j)}, column {name}. {_remedy(text, spelling)}"
        ) from None


def _remedy(text: str, spelling: str | None) -> str:
    """What to do about a text that is no time."""
    if not re.search(r"\d", text):
        return "If that row is a header or a total, skip it when you read the file."
    if spelling:
        return f"It does not match {spelling!r}; correct the one or the other."
    if re.fullmatch(r"(?i)\D*\d{4}\D+(\d\d){1,2}|FY ?\d{4}", text) and "M" not in text:
        return f"If it is a fiscal year, pass time_format={FISCAL_YEAR!r}. Otherwise correct it."
    if re.search(r" - | to |\u2013|\b\d{4}\b.*\b\d{4}\b", text):
        return (
            "If it is a range, spell out both ends, as in time_format='%d.%m.%Y %H:%M - %H:%M', "
            "and its start is taken."
        )
    return "Correct it, or say how the times are written, as in time_format='%d/%m/%Y'."


def _fiscal_years(texts: list[str], name: str, at: Where) -> Times:
    """The first year that each text names in full, such as 2000 in "2000-01" or "FY2000/2001"."""
    years = []
    for j, text in enumerate(texts):
        if not (year := re.search(r"\d{4}", text)):
            raise ValueError(
                f"The time {text!r} in {at(j)}, column {name}, has no year of four digits."
            )
        years.append(int(year[0]))
    return Times(np.array(years, np.int64), Clock(), FISCAL_YEAR)


def as_written(times: Times) -> Times:
    """Text with offsets as readings of a local clock with no zone."""
    assert times.wall is not None
    return from_microseconds(times.wall, times.spelling)._replace(example=times.example)
