"""Unpack any container into its series: an array, a frame, or a dict or list of series."""

import datetime as dt
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jarma._core.panel import Panel
from jarma._data import arrays, codes, date_text
from jarma._data.calendar import Calendar
from jarma._data.columns import Column, blanks, floats, is_numeric, side_by_side, tidy
from jarma._data.labels import Labels, as_ids, read_ids
from jarma._data.notices import warn
from jarma._data.reading import NO_OPTIONS, FrameOptions, Names, Reading, Regressor, as_names
from jarma._data.roles import assign_roles, names_rows, regressor_of, warn_of_unused_times
from jarma._data.table import Table, collect

_Joined = tuple[Table | None, Sequence[Any], list[np.ndarray | None]]
"""The entries end to end as a long table if they have times; their values; their row numbers."""


class Source(NamedTuple):
    """The series in any container, before their values have steps on a calendar."""

    labels: Labels
    """The fit's own labels, if these are all its series in their order."""
    data: Panel | Table
    """A panel if the values came in order, and a table if they came with labels."""
    exog: Any = None
    """Regressors that came apart from the values."""
    exog_by_series: bool = False
    """Whether `exog` is a list with an entry for each series."""
    series: Any = None
    """The series of each row of a table. It is zero in a wide one, whose rows serve them all."""
    row_numbers: list[np.ndarray | None] | None = None
    """The row numbers of each entry, if the container is a list or a dict of labelled series."""

    @property
    def frame(self) -> Table | None:
        """The table, if the container was one, and not a list or dict."""
        return self.data if isinstance(self.data, Table) and self.row_numbers is None else None

    @property
    def is_wide(self) -> bool:
        return self.frame is not None and self.frame.value is None

    def where(self, row: int) -> str:
        """How a message names the series that a row of the table is in."""
        several = self.is_wide and len(self.labels) > 1
        return "the frame" if several else self.labels.describe(self.series[row])

    def values(self, remedy: str = "") -> np.ndarray:
        """A number for each row of a long table, or (row, series) numbers of a wide one."""
        table = self.data
        assert isinstance(table, Table)
        if self.is_wide:
            return table.values(table.others, "" if table.is_series else remedy)
        return floats(table[table.value], self.where)


def unpack(
    y: Any, exog: Any, options: FrameOptions, fitted: Labels | None = None, new_series: bool = False
) -> Source:
    """Series that are to be fitted, or that continue the `fitted` ones and perhaps `new_series`."""
    if not isinstance(y, np.ndarray):
        if (table := collect(y)) is not None and fitted is None:
            return _first_frame(table, exog, options)
        if table is not None and fitted is not None:
            return _later_frame(table, exog, fitted)
        if isinstance(y, Mapping) or arrays.holds_labels(y):
            return _entries(y, exog, options, fitted, new_series)
    panel, layout = arrays.read_values(y, fitted)
    return Source(fitted or Labels(layout, Calendar.counting(len(panel))), panel, exog)


def source_of(table: Table, reading: Reading, exog: Any = None) -> Source:
    """The series of a table whose columns have their roles."""
    ids, id_types, series, layout = None, None, np.zeros(len(table), np.int64), "single"
    if table.ids:
        (ids, id_types, series), layout = read_ids(table), "list"
    elif table.value is None:
        taken = () if table.is_series else set(map(table.find, reading.regressor_names))
        table = replace(table, others=[name for name in table.others if name not in taken])
        ids, layout = as_ids(table.others), "single" if table.is_series else "array"
    calendar = Calendar.counting(1 if ids is None else len(ids))
    labels = Labels(layout, calendar, ids, id_types, reading, table.backend)
    return Source(labels, table, exog, series=series)


def _first_frame(table: Table, exog: Any, options: FrameOptions) -> Source:
    """A table that is to be fitted. `exog` may name some of its columns."""
    chosen = column_names(exog)
    in_words = chosen is not None and all(isinstance(name, str) for name in chosen)
    if table.is_series and chosen:  # Beside one series, words are categories.
        in_words = False
    if len(table):
        table = _dates_down(table, options)
        table = assign_roles(table, options, regressors=chosen or () if in_words else ())
    if not len(table):
        raise ValueError(arrays.EMPTY)
    check_long(table)
    if in_words or (chosen is not None and table.value is not None):
        exog = None
    elif exog is not None:
        chosen = []
    source = source_of(table, reading_of(table, options, chosen), exog)
    if source.frame is None or not source.is_wide:
        return source
    names = list(source.frame.others)
    if not names or (not table.is_series and any(isinstance(name, tuple) for name in names)):
        raise ValueError(
            "A wide frame needs a column for each series, each with a plain name, but this one "
            f"has {table.names}."
        )
    if not table.times and options.time_col is None and len(names) > 1:
        warn_of_unused_times(table, names)
    return source


def _later_frame(table: Table, exog: Any, fitted: Labels) -> Source:
    """A table that continues some of the `fitted` series."""
    reading = fitted.reading
    if table.is_series and _runs_across(table, fitted):
        raise ValueError(
            "The index of the new values holds the ids of the series, as a row of a wide frame "
            "does. Pass the row as a frame, as in wide.iloc[[-1]]; or, if the values are all for "
            "one series, as {id: values}."
        )
    if fitted.ids is None or (fitted.rows_of(table.names[-1:]) < 0).all():
        table = _dates_down(table, NO_OPTIONS, reading)
    table = assign_roles(table, fitted=reading, regressors=reading.regressor_names)
    if table.ids and table.value is None:
        raise ValueError(f"The new rows need the column {reading.value!r}, not only {table.names}.")
    if table.value is not None and not table.ids and len(fitted) > 1:
        raise ValueError(
            f"The new rows need the column {reading.ids[0]!r}, to tell the series apart."
        )
    source = source_of(table, reading, exog)
    # One series continues a fit of one series, whatever it is called.
    lone = len(fitted) == len(source.labels) == 1 and not table.ids
    if lone and (fitted.single or table.is_series or not source.is_wide):
        return source._replace(labels=fitted)
    return source


def _runs_across(table: Table, labels: Labels) -> bool:
    """Whether the pandas index names every series of a batch."""
    if table.backend != "pandas" or not len(table) == len(labels) > 1:
        return False
    ids = range(len(labels)) if labels.ids is None else labels.ids
    return bool(table.frame.to_native().index.isin(list(ids)).all())


def column_names(exog: Any) -> list[Hashable] | None:
    """`exog`, if it names columns."""
    names = [exog] if isinstance(exog, str) else exog
    names = names.tolist() if arrays.is_text(names) and hasattr(names, "tolist") else names
    listed = isinstance(names, list | tuple) and all(isinstance(k, str | int) for k in names)
    return list(names) if listed else None


def check_long(table: Table) -> None:
    """A frame with ids, or with a value column, needs the rest of a long frame's columns."""
    usual, names = Reading(), table.names
    if table.ids and table.value is None:
        raise ValueError(
            f"The frame has no column {usual.value!r}, only {names}. Name it with value_col=."
        )
    if table.value is not None and not table.times:
        raise ValueError(
            f"The frame has no column {usual.time!r} free to be the time, among {names}. Name "
            "one with time_col=."
        )


def reading_of(
    table: Table,
    options: FrameOptions,
    chosen: Sequence[Hashable] | None,
    whole: Callable[[Hashable], Column] | None = None,
) -> Reading:
    """The names and regressors of a table. With `chosen` None, a long one has all the rest.

    If the table is only the start of a frame, `whole` gives a column with all its distinct values.
    """
    usual, column = Reading(), whole or table.__getitem__

    def shown(name: Hashable, given: Names | None) -> Hashable:
        return tidy(name) if isinstance(name, str) and name not in as_names(given) else name

    regressors, empty = [], []
    if chosen is None and table.value is not None:
        empty = [name for name in table.others if blanks(column(name)).all()]
        regressors = [Regressor(str(name)) for name in table.others if name not in empty]
    regressors += [regressor_of(column(table.require(name)), name) for name in chosen or ()]
    is_named = len(table.times) == 1 and (table.times[0] in table.names or options.time_col)
    time = shown(table.times[0], options.time_col) if is_named else usual.time
    return Reading(
        ids=tuple(shown(name, options.id_col) for name in table.ids) or usual.ids,
        time=time if time != "" else usual.time,
        value=usual.value if table.value is None else shown(table.value, options.value_col),
        time_columns=table.times,
        indexed=bool(table.times) and table.times[0] in table.index,
        local_clock=options.local_clock,
        regressors=tuple(regressors) or None,
        regressors_assumed=chosen is None and bool(regressors),
        left_out=(*table.left_out, *map(str, empty)),
    )


def _names_a_time(name: Hashable) -> bool:
    if isinstance(name, dt.date) or type(name).__name__ == "Period":
        return True
    return isinstance(name, str) and date_text.looks_dated(tidy(name))


def _names_a_year(name: Hashable) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?", tidy(name)))


def _dates_down(table: Table, options: FrameOptions, fitted: Reading | None = None) -> Table:
    """A table with an item in each row and a time in each column, made long; others unchanged."""
    if table.is_series or options.time_col is not None or options.value_col is not None:
        return table
    months = {codes.number_of(tidy(name)) for name in table.names[:20]} - {None}
    if fitted is None and len(months) == 12:
        warn(
            "Each month's column is read as a series of its own. For one monthly series, melt "
            "the frame and pass time_col=['Year', 'Month']."
        )
    if not any(_names_a_time(name) or _names_a_year(name) for name in table.names[-3:]):
        return table
    dates = [name for name in table.names if _names_a_time(name)]
    times = dates or [name for name in table.names if _names_a_year(name)]
    rest = [name for name in table.names if name not in set(times)]
    if len(times) < (3 if fitted is None else 1) or (fitted and fitted.in_row_order):
        return table
    labels = [name for name in (*table.index, *rest) if not blanks(table[name]).all()]
    if any(_names_a_time(table[name].drop_nulls()[0]) for name in labels):
        return table  # Times run down the rows too, so those across are ids, such as vintages.
    worded = [name for name in labels if not is_numeric(table[name])]
    if not dates and not worded and options.id_col is None:
        if fitted is None and not rest:
            warn(
                f"The columns {times[0]} to {times[-1]} are read as series. If they are times, "
                "transpose the frame, or name the column of items with id_col=."
            )
        return table
    ids = _item_columns(table, worded + sorted(labels, key=names_rows), options, fitted)
    reading, backend = fitted or Reading(), table.frame.implementation
    items, steps = np.indices((len(table), len(times))).reshape(2, -1)
    names = tuple(ids) if options.id_col is not None else reading.ids
    keys = [table[name] for name in ids] or [nw.new_series("", range(len(table)), backend=backend)]
    header = list(map(tidy, times)) if isinstance(times[0], str) else times
    header = header if dates else list(map(int, header))
    columns = [
        *(key[items].alias(name) for key, name in zip(keys, names, strict=True)),  # type: ignore[arg-type]
        nw.new_series(str(reading.time), header, backend=backend)[steps],
        nw.new_series(str(reading.value), table.values(times).ravel(), backend=backend),
    ]
    return Table.of(side_by_side(columns))


def _item_columns(
    table: Table, labels: list[Hashable], options: FrameOptions, fitted: Reading | None
) -> list[Hashable]:
    """The columns that tell the items apart: those named, or else one with no value twice."""
    given = options.id_col if fitted is None else fitted.ids
    if given is not None and None not in (names := list(map(table.find, as_names(given)))):
        return names
    unique = [name for name in labels if table[name].n_unique() == len(table)]
    unique.sort(key=lambda name: table[name].dtype.is_float())
    if options.id_col is not None or (labels and not unique):
        raise ValueError(
            f"The frame has a column for each time. Name the columns that tell its rows apart "
            f"with id_col=; the others are {labels}."
        )
    return unique[:1]


def _entries(
    y: Any, exog: Any, options: FrameOptions, fitted: Labels | None, new_series: bool
) -> Source:
    """A dict of series, or a list of labelled ones. Later ones are put in the `fitted` order.

    Entries with unknown ids come last. The names in a list are ids if all are known, or if
    `new_series` are expected.
    """
    keyed = isinstance(y, Mapping)
    ids, entries = (list(y), list(y.values())) if keyed else (_names(y), list(y))
    if keyed and fitted is None and {Reading.time, Reading.value} <= set(y):
        raise TypeError("A dict holds a series under each id. Make a frame of these columns.")
    exog_by_id = isinstance(exog, Mapping) and bool(ids) and set(exog) == set(ids)
    exog = [exog[id_] for id_ in ids] if exog_by_id else exog
    if fitted is not None and (keyed or _are_ids(ids, fitted, new_series)):
        if (unknown := fitted.rows_of(ids, or_position=keyed) < 0).any():
            fitted = fitted.with_ids(as_ids([ids[j] for j in np.flatnonzero(unknown)]))
        rows = fitted.rows_of(ids, or_position=keyed).tolist()
        if len(set(rows)) < len(rows):
            raise ValueError(f"Two of the keys {ids} stand for one series. Use the ids alone.")
        if exog_by_id or (not keyed and arrays.is_list_of(exog, len(ids))):
            exog = _in_rows(exog, rows, len(fitted))
        entries = _in_rows(entries, rows, len(fitted))
    table, values, numbers = _joined(entries, options, fitted.reading if fitted else None)
    counting, by_series = Calendar.counting(len(entries)), arrays.is_list_of(exog, len(entries))
    if table is not None:
        reading = Reading(time_columns=table.times, indexed=True, local_clock=options.local_clock)
        names = as_ids(ids or range(len(entries)))
        labels = fitted or Labels("list", counting, names, reading=reading, backend=table.backend)
        arrays.check_count(len(entries), labels)
        series = np.repeat(np.arange(len(entries)), list(map(len, values)))
        return Source(labels, table, exog, by_series, series, row_numbers=[None] * len(entries))
    panel, layout = arrays.read_values(values, fitted)
    labels = fitted or Labels(layout, counting, as_ids(ids) if ids else None)
    by_series = by_series and arrays.is_list_of_arrays(exog)
    if by_series and not labels.regressors and all(map(only_count, numbers)):
        by_series = False  # The list is then read as any array is.
        if exog_by_id:  # Even so, a dict is never one (time, k) matrix.
            exog = [
                one if arrays.header(one) else arrays.as_matrix(arrays.numbers(one, "exog"))
                for one in exog
            ]
    return Source(labels, panel, exog, by_series, row_numbers=numbers)


def only_count(row_numbers: np.ndarray | None) -> bool:
    """Whether row numbers say nothing, since they are absent or run 0, 1, 2, ..."""
    return row_numbers is None or np.array_equal(row_numbers, np.arange(len(row_numbers)))


def _names(series: Sequence[Any]) -> list[Any]:
    """The names in a list, if each series has its own."""
    names = [getattr(one, "name", None) for one in series]
    return names if len(set(names) - {None, ""}) == len(names) else []


def _are_ids(names: list[Any], fitted: Labels, new_series: bool) -> bool:
    return (
        bool(names) and fitted.ids is not None and (new_series or min(fitted.rows_of(names)) >= 0)
    )


def _in_rows(entries: Sequence[Any], rows: list[int], count: int) -> list[Any]:
    """Each entry at its row, and an empty one at the others. One number stands for one step."""
    by_row = {row: [x] if np.isscalar(x) else x for row, x in zip(rows, entries, strict=True)}
    return [by_row.get(row, []) for row in range(count)]


def _joined(entries: Sequence[Any], options: FrameOptions, fitted: Reading | None) -> _Joined:
    if not all(hasattr(one, "__len__") for one in entries):
        raise TypeError("Each entry of a list or dict must be a series of values.")
    filled = [one for one in entries if len(one)]
    if all(map(nw.dependencies.is_pandas_series, filled)):
        kinds = {(one.index.dtype.kind, str(getattr(one.index, "tz", None))) for one in filled}
        if len(kinds) == 1 and all(one.index.nlevels == 1 for one in filled):
            return _joined_by_pandas(entries, filled, options, fitted)
    tables = [assign_roles(one, options, fitted) if one else None for one in map(collect, entries)]
    values = [entries[j] if one is None else _values(one, j) for j, one in enumerate(tables)]
    if any(one and one.times for one in tables):
        return _stacked(tables, values), values, []
    return None, values, [None if one is None else one.row_numbers for one in tables]


def _joined_by_pandas(
    entries: Sequence[Any], filled: list[Any], options: FrameOptions, fitted: Reading | None
) -> _Joined:
    """Indexes of one kind are judged as one: the row numbers of some entry may look like years."""
    whole = nw.dependencies.get_pandas().concat(filled).rename("y")
    numbered = whole.index.dtype.kind in "iu"
    table = collect(whole)
    distinct = collect(whole[~whole.index.duplicated()].sort_index()) if numbered else table
    assert table is not None and distinct is not None
    if times := assign_roles(distinct, options, fitted).times:
        return replace(table, times=times[:1], value="y"), entries, []
    ends = np.cumsum(list(map(len, entries)))
    values = floats(table["y"], lambda row: f"entry {np.searchsorted(ends, row, 'right')}")
    numbers = np.split(whole.index.to_numpy(), ends[:-1])
    return None, np.split(values, ends[:-1]), [x if len(x) else None for x in numbers]


def _values(table: Table, place: int) -> np.ndarray:
    names = table.others if table.value is None else [table.value]
    if len(names) != 1 or table.ids:
        raise ValueError(f"Entry {place} must be one series, but has {table.names}.")
    return floats(table[names[0]], lambda row: f"row {row} of entry {place}")


def _stacked(tables: list[Table | None], values: list[Any]) -> Table:
    times = []
    for j, table in enumerate(tables):
        if table is not None and len(table.times) == 1:
            times.append(table[table.times[0]].alias("ds").to_frame())
        elif len(values[j]):
            raise ValueError(
                f"Some of the series have times, but entry {j} has none. Give it an index."
            )
    if len({str(getattr(part["ds"].dtype, "time_zone", None)) for part in times}) > 1:
        raise ValueError("The series are in different time zones. Convert them to one.")
    kinds = {(str(part.implementation), str(part["ds"].dtype)) for part in times}
    if len(kinds) > 1 and any(library != "pandas" for library, _ in kinds):  # pandas converts.
        raise ValueError(
            f"The series have times of the types {sorted(kinds)}. Convert them to one."
        )
    frame = nw.maybe_reset_index(nw.concat(times))
    column = nw.new_series("y", np.concatenate(values, dtype=float), backend=frame.implementation)
    return replace(Table.of(frame.with_columns(column)), times=("ds",), value="y")
