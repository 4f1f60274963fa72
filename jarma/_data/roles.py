"""Decide by name, place and values what a column is: id, time, value, regressor or row number."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np

from jarma._core.model import LIMITS
from jarma._data import date_text
from jarma._data.columns import (
    Column,
    blanks,
    factorise,
    folded,
    is_dated,
    is_number,
    is_numeric,
    tidy,
)
from jarma._data.notices import warn
from jarma._data.numbered import possible_codes, possible_serials
from jarma._data.reading import INDEX, NO_OPTIONS, FrameOptions, Names, Reading, Regressor, as_names
from jarma._data.table import Table
from jarma._data.times import part_of

_UNNAMED = re.compile(r"unnamed: [\d.]+|_duplicated_\d+|column_?\d+|__index_level_\d__|\.\.\.1|")
_ROW_NAMES = re.compile(r"index|level_0|row[ _.]?(names?|nr|no|num|number|id)?|#")
_DATE_NAMES = re.compile(r"(.*[ _.-])?(date|datetime|timestamp)|date[ _.-].*|ds|yyyy\w+")
_TIME_NAMES = re.compile(r"time|t|step|period|year[ _.-]?(month|mon|week|quarter|qtr)")
_YEARS, _LIKELY_YEARS = range(1000, 2101), range(1500, 2051)


def _given(table: Table, argument: str, names: Names | None) -> tuple[Hashable, ...]:
    found = tuple(table.find(name) for name in as_names(names))
    if None in found:
        _check_separator(table)
        name = as_names(names)[found.index(None)]
        raise ValueError(f"{argument} is {name!r}, but the frame's columns are {table.names}.")
    return found


def assign_roles(
    table: Table,
    options: FrameOptions = NO_OPTIONS,
    fitted: Reading | None = None,
    regressors: Sequence[Hashable] = (),
) -> Table:
    """The table with its roles, and without empty rows. It may go with the `fitted` data.

    The columns named in `regressors` are known to be no times and no row numbers.
    """
    usual = fitted or Reading()
    ids = _given(table, "id_col", options.id_col)
    if not ids and None not in (found := tuple(map(table.find, usual.ids))):
        ids = found
    value = next(iter(_given(table, "value_col", options.value_col)), None)
    # The times are sought among the columns and levels that have no other role yet.
    taken = {*ids, value, *(table.find(name) for name in regressors)}
    free = [name for name in (*table.names, *table.index) if name not in taken]
    if taken == {None} and table.find(usual.value) is None:
        _check_separator(table)
    times = _given(table, "time_col", options.time_col)
    if options.time_col is None:
        times = _find_times(table, free, bool(ids), options, fitted)
    counted = not (times or ids or table.index) and table.backend == "pandas"
    if counted and isinstance(options.freq, int) and options.freq == 1:
        # The index 0, 1, 2, ... is then the time, so that an update can skip steps.
        steps = nw.new_series(INDEX, np.arange(len(table)), backend="pandas")
        table, times = replace(table, index={INDEX: steps}), (INDEX,)
    if not ids and len(table.index) > 1:
        ids = tuple(name for name in table.index if name not in times)
    # Of the remaining columns, those that hold data are the values, series or regressors.
    spare = [name for name in free if name not in times and name not in table.index]
    left_out = _no_data(table, spare)
    if len(left_out) == len(spare) and value is None and not regressors:
        left_out = left_out[:-1]  # A frame's only data can go by any name.
    keys = {*ids, *times, *left_out}
    others = [name for name in table.names if name not in keys]
    if value is None:
        value = _find_value(table, ids, times, others, options, usual)
    if value is None and times and not ids:
        remarks = [name for name in others if name not in regressors and _is_words(table, name)]
        left_out += remarks if len(remarks) < len(others) else []
    others = [name for name in others if name != value and name not in left_out]
    table = replace(table, ids=ids, times=times, value=value, others=others)
    return _without_empty_rows(replace(table, left_out=tuple(map(str, left_out))))


def _find_value(
    table: Table,
    ids: tuple[Hashable, ...],
    times: tuple[Hashable, ...],
    others: list[Hashable],
    options: FrameOptions,
    usual: Reading,
) -> Hashable | None:
    """The value column, if the frame is long: it has ids, or the usual time and value columns."""
    if table.is_series:
        return others[0] if ids and others else None
    named = bool(as_names(options.time_col)) or folded(usual.time) in map(folded, times)
    if not (ids or named or (usual.time_columns and len(times) > 1)):
        return None
    # Beside real dates, "Y" may be one of the series X, Y and Z.
    found = table.find(usual.value, any_case=bool(ids) or not is_dated(table[times[0]]))
    return found if found in others else None


def _without_empty_rows(table: Table) -> Table:
    """Rows with neither time nor value, as a spreadsheet leaves at its end, are no data."""
    empty = np.logical_and.reduce([blanks(table[name]) for name in table.times])
    if not table.times or not empty.any():
        return table
    rows = np.flatnonzero(empty)
    for name in table.others if table.value is None else [table.value]:
        empty[rows] &= blanks(table[name][rows])
    table = table.take(np.flatnonzero(~empty))
    for name in (name for name in table.ids if name in table.names):
        ids = _numbers_in(table[name])
        if table.types[name].is_float() and len(ids) == len(table) and not (ids % 1).any():
            # The blanks made pandas read whole numbers as floats.
            frame = table.frame.with_columns(table[name].cast(nw.Int64))
            table = replace(table, frame=frame, types=frame.schema)
    return table


def names_dates(name: Hashable) -> bool:
    return folded(name) != "ds" and bool(_DATE_NAMES.fullmatch(folded(name)))


def names_rows(name: Hashable) -> bool:
    return name == INDEX or any(k.fullmatch(folded(name)) for k in (_UNNAMED, _ROW_NAMES))


def _holds_dates(column: Column) -> bool:
    if is_dated(column) or is_numeric(column):
        return is_dated(column)
    texts = [text for value in column.drop_nulls().head(9).to_list() if (text := tidy(value))]
    return 2 * sum(map(date_text.looks_dated, texts)) > len(texts)


def _check_separator(table: Table) -> None:
    """Refuse a file that was not split at its separator, which then shows in header and rows alike.

    If the file has decimal commas, it was split at those, and pandas made an index of the parts.
    """
    if not len(table) or not table.names:
        return
    names = [*table.index, *table.names[:3]]
    lone = len(names) == 1
    header = "".join(map(tidy, names))
    for mark in ";\t|," if lone else ";\t|":
        if mark in header and any(mark in tidy(table[name][0]) for name in names):
            decimals = " and ',' as its decimal mark" if mark != "," and not lone else ""
            call = f"sep={mark!r}, decimal=','" if decimals else f"sep={mark!r}"
            raise ValueError(
                f"The columns are {table.names[:3]}, and the rows hold {mark!r} too. Read the file "
                f"with {mark!r} as its separator{decimals}, as in pandas.read_csv(..., {call})."
            )


def _numbers_in(column: Column) -> np.ndarray:
    """The values that are present, if they are numbers or are numbers written as text."""
    if column.dtype in (nw.String, nw.Categorical, nw.Object):
        texts = column.drop_nulls()
        if all(map(is_number, texts.head(9).to_list())):
            with suppress(TypeError, ValueError):
                return np.array(texts.to_list(), float)
    if not column.dtype.is_numeric():
        return np.empty(0)
    values = np.asarray(column.cast(nw.Float64).to_numpy(), float)
    return values[~np.isnan(values)]


def _runs_one_way(values: np.ndarray) -> bool:
    jumps = np.diff(values)
    return len(values) > 1 and bool((jumps > 0).all() or (jumps < 0).all())


def _are_years(values: np.ndarray) -> bool:
    return len(values) > 0 and _YEARS.start <= values.min() and values.max() < _YEARS.stop


def _are_codes(values: np.ndarray) -> bool:
    """Whether whole numbers all spell months, weeks or days, as 202101 and 20210131 do."""
    if len(values) < 5 or values.min() < 10_000 or (values % 1).any():
        return False
    return bool(possible_codes(np.unique(values).astype(np.int64)))


def _count_time(values: np.ndarray) -> bool:
    """Whether numbers under a name that says nothing can only be years or coded dates."""
    if not _runs_one_way(values) or len(values) < 5:
        return False
    jumps = np.abs(np.diff(values))
    years = _are_years(values) and values.min() >= _LIKELY_YEARS.start and jumps.max() < 10
    return (years and (np.abs(jumps / jumps.min() - 1) < 0.15).mean() > 0.8) or _are_codes(values)


def _index_is_time(level: Column, options: FrameOptions, fitted: Reading | None) -> bool:
    """Whether an index holds times, and not the row numbers that a sort or a filter leaves."""
    if not level.dtype.is_integer() or not names_rows(level.name):
        return True
    if options.freq is not None or options.time_format is not None:
        return True
    if fitted is not None and fitted.in_row_order:
        return False
    if fitted is not None and fitted.indexed and fitted.spellings:
        return True
    if not _are_years(values := level.to_numpy()):
        return len(values) > 0 and (values.min() >= 10**8 or _are_codes(values))
    jumps = np.diff(values)
    if not len(jumps) or ((jumps > 0).all() and (jumps == jumps.min()).mean() > 0.85):
        return True
    years = values.min() in _LIKELY_YEARS and values.max() in _LIKELY_YEARS
    taken = "years, which order the values" if years else "row numbers, which mean nothing"
    warn(
        f"The index runs from {values[0]} to {values[-1]}, and is read as {taken}. If it holds "
        "row numbers, call .reset_index(drop=True); if years, name it or pass freq=1."
    )
    return years


def _date_parts(table: Table, names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """A year column with those that refine it, such as Year, Month and Day."""
    parts = {part: name for name in names if isinstance(name, str) and (part := part_of(name))}
    if "year" not in parts or not _are_years(_numbers_in(table[parts["year"]])):
        return ()
    for chain in (("month", "day", "hour", "minute"), ("quarter",), ("week",)):
        if used := [parts[k] for j, k in enumerate(chain) if set(chain[: j + 1]) <= set(parts)]:
            return (parts["year"], *used)
    return (parts["year"],)


def _with_time_of_day(table: Table, date: Hashable, names: list[Hashable]) -> tuple[Hashable, ...]:
    """A column of dates, with any among `names` that holds the time of day."""
    for name in names:
        if name != date and folded(name) in ("time", "hour"):
            first = next(iter(table[name].drop_nulls().head(1)), "")
            if re.match(r"\d\d?:\d\d", tidy(first)):
                return date, name
    return (date,)


def _find_times(
    table: Table, free: list[Hashable], ids: bool, options: FrameOptions, fitted: Reading | None
) -> tuple[Hashable, ...]:
    """The columns or levels that hold the times, among those `free` of any other role."""
    known = [(Reading.time,)] if fitted is None else [fitted.time_columns, (fitted.time,)]
    any_case = fitted is not None and fitted.regressors is not None  # Else it may be a regressor.
    for names in known:
        found = tuple(table.find(name, any_case) for name in names if name != INDEX)
        if found and set(found) <= set(free):
            return found
    levels = [name for name in table.index if name in free]
    columns = [] if table.is_series else [name for name in free if name not in table.index]
    worded = [name for name in columns if not table.types[name].is_numeric()]
    native = [name for name in worded if is_dated(table[name])]
    if len(native) == 1:
        return _with_time_of_day(table, native[0], worded)
    if len(levels) > 1:
        dated = [name for name in levels if _holds_dates(table[name])]
        named = [name for name in levels if _TIME_NAMES.fullmatch(folded(name))]
        if not (found := tuple(dated[:1]) or _date_parts(table, levels) or tuple(named[:1])):
            raise ValueError(
                f"The index has the levels {levels}. Name their roles with id_col= and time_col=."
            )
        return found
    if levels and _holds_dates(table[levels[0]]):
        return _with_time_of_day(table, levels[0], worded)
    dated = native or [name for name in worded if _holds_dates(table[name])]
    if len(dated) > 1:
        raise ValueError(
            f"Both {dated[0]!r} and {dated[1]!r} hold dates. Name the one to go by with time_col=, "
            f"or pass time_col={dated[:2]} if the second is the time of day."
        )
    if dated:
        return _with_time_of_day(table, dated[0], worded)
    if levels and not names_rows(levels[0]) and (not ids or _named_like_time(levels[0])):
        return (levels[0],)
    # Beside a fit, a column of years or months is as likely to be a regressor.
    spare = fitted is None and (len(columns) > 1 or ids or options.value_col is not None)
    if spare and (found := _numbered_times(table, columns, ids, options)):
        return found
    if levels and not ids and _index_is_time(table[levels[0]], options, fitted):
        return (levels[0],)
    if spare and (doubtful := [name for name in columns if _dated_in_name_only(table, name)]):
        if not ids and options.freq is None and options.time_format is None:
            warn(
                f"The column {doubtful[0]!r} is taken for the time, though only its name suggests "
                f"it. Pass time_col={doubtful[0]!r} to confirm that, or time_col=[] if it "
                "is a series."
            )
        return (doubtful[0],)
    return ()


def _dated_in_name_only(table: Table, name: Hashable) -> bool:
    """Whether "date" is one word of a longer name, as in sales_to_date, over plain numbers."""
    key = folded(name)
    if not (names_dates(name) and re.search("[ _.-]", key) and table.types[name].is_numeric()):
        return False
    values = _numbers_in(table[name])
    if not len(values) or _are_codes(values) or _count_time(np.unique(values)):
        return False
    return not possible_serials(values) or re.search(".to.date", key) is not None


def warn_of_unused_times(table: Table, names: list[Hashable]) -> None:
    """Point out a column of years or coded dates among the series of a frame that has no times."""
    for name in names if len(names) <= 20 else ():
        if _count_time(_numbers_in(table[name])):
            warn(
                f"The column {name!r} is read as a series, but looks like times. Pass "
                f"time_col={name!r} if it is the time, or time_col=[] if it is a series."
            )
            return


def _named_like_time(name: Hashable) -> bool:
    key = folded(name)
    return bool(_DATE_NAMES.fullmatch(key) or _TIME_NAMES.fullmatch(key) or part_of(key))


def _numbered_times(
    table: Table, columns: list[Hashable], ids: bool, options: FrameOptions
) -> tuple[Hashable, ...]:
    """Columns whose names, or whose place and numbers, say that they are the time."""
    named = [name for name in columns if isinstance(name, str) and _named_like_time(name)]
    named = [name for name in named if not _dated_in_name_only(table, name)]
    if dates := [name for name in named if _DATE_NAMES.fullmatch(folded(name))]:
        return _with_time_of_day(table, dates[0], columns)
    if parts := _date_parts(table, named):
        return parts
    for name in named:
        values = _numbers_in(table[name])
        could_be_series = not ids and table.types[name].is_numeric() and len(values) > 0
        if not could_be_series or _runs_one_way(values) or _are_codes(values):
            return (name,)
    first = next((k for k in columns if not _is_row_number(table, k)), None)
    if first is not None and (options.time_format or _count_time(_numbers_in(table[first]))):
        return (first,)
    return ()


def _is_row_number(table: Table, name: Hashable) -> bool:
    """Whether a column is an index that was written to a file, by its name and its values."""
    if not names_rows(name) or _count_time(values := _numbers_in(table[name])):
        return False
    if not len(values) or not table.types[name].is_numeric():
        return folded(name) != "index" and not _holds_dates(table[name])
    if (values % 1).any() or values.min() < 0:
        return False
    if not re.fullmatch(r"index|column_?\d+", folded(name)):
        return True
    # Data go by these names too, though seldom by the very one that pandas and polars give.
    distinct, rising = np.unique(values), (np.diff(values, prepend=-1) > 0).mean() > 0.9
    from_start = distinct[0] <= np.diff(distinct).max(initial=1)
    if len(distinct) < len(values):
        return rising and from_start
    dated = any(map(is_dated, table.index.values()))
    return (name == "index" and not dated) or from_start or np.ptp(values) < len(values)


def _no_data(table: Table, names: list[Hashable]) -> list[Hashable]:
    """Row numbers at the left of a frame, and columns with neither name nor values."""
    found = []
    for name in table.names:
        if name not in names or not _is_row_number(table, name):
            break
        found.append(name)
    unnamed = [k for k in names if isinstance(k, str) and _UNNAMED.fullmatch(folded(k))]
    return found + [name for name in unnamed if name not in found and blanks(table[name]).all()]


def _is_words(table: Table, name: Hashable) -> bool:
    """Whether a column is text without a digit in it, and so cannot be a series gone wrong."""
    if table.types[name] not in (nw.String, nw.Categorical, nw.Enum):
        return False
    words = table[name].drop_nulls().unique().to_list()
    return len(words) > 0 and not any(re.search(r"\d", str(word)) for word in words)


def regressor_of(column: Column, name: Hashable) -> Regressor:
    """Whether a column that the caller chose holds numbers or categories, and which levels."""
    if is_numeric(column) or column.dtype.is_temporal():
        return Regressor(str(name))
    present = column[np.flatnonzero(~blanks(column))]
    levels = factorise(present)[0].tolist() if len(present) else []
    numbers = sum(map(is_number, levels))
    declared = column.dtype in (nw.Categorical, nw.Enum)
    if numbers == len(levels) or (2 * numbers > len(levels) and not declared):
        if declared and len(levels) > 2:
            warn(
                f"The categories of {name!r} are numbers, and are fitted as one regressor. For a "
                "dummy each, give them names that are not numbers; else cast the column to float."
            )
        return Regressor(str(name))
    if not 1 < len(levels) <= LIMITS["regressors"]:
        raise ValueError(
            f"The regressor {name!r} has {len(levels)} {'levels' if levels[1:] else 'level'}, "
            f"and dummies need from 2 to {LIMITS['regressors']}. Group them, or leave it out of "
            "exog."
        )
    if column.dtype == nw.Enum or (declared and column.implementation.is_pandas()):
        levels = [level for level in column.cat.get_categories().to_list() if level in levels]
    kept = tuple(level if is_number(level) else str(level) for level in levels)
    return Regressor(str(name), levels=kept)
