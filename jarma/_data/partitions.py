"""Decide once how a Dask frame is read, so that all its partitions are read alike."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jarma._data import sources
from jarma._data.arrays import EMPTY
from jarma._data.calendar import Calendar
from jarma._data.columns import Column, blanks, is_dated, is_numeric
from jarma._data.labels import Labels
from jarma._data.read import Dataset, read
from jarma._data.reading import FrameOptions, Reading, as_names
from jarma._data.roles import assign_roles, names_dates
from jarma._data.seasons import natural_period
from jarma._data.table import Table, collect
from jarma._data.timeline import first_readings, on_new_calendar

_Period = int | Literal["infer"] | None
"""With None, the period is that of the dates if there are any."""


@dataclass(frozen=True)
class FramePlan:
    """The reading of a long frame. `options` name every role, and how the times are spelt."""

    reading: Reading
    options: FrameOptions
    columns: list[Any]
    """The columns that are used."""
    period: int
    time_type: Any
    """The pandas type of a forecast's times."""

    @property
    def ids(self) -> tuple[Hashable, ...]:
        return as_names(self.options.id_col)

    def read(self, rows: Any) -> Dataset | None:
        """The data in a pandas frame, unless all its rows are empty."""
        table = assign_roles(_table(rows), self.options)
        if not len(table):
            return None
        return read(sources.source_of(table, self.reading), None, self.options, self.period)

    def whole_calendar(self, frame: Any) -> Dataset:
        """One series that has every time in the frame."""
        times = list(as_names(self.options.time_col))
        rows = frame[times].drop_duplicates().compute().dropna()
        rows = rows.assign(**dict.fromkeys([*map(str, self.ids), str(self.options.value_col)], 1))
        data = replace(self, reading=replace(self.reading, regressors=None)).read(rows)
        if data is None:
            raise ValueError(EMPTY)
        return data

    def future_columns(self, future: Any) -> list[Any]:
        """The ids, times and regressors of a Dask or pandas frame of future regressors."""
        names, table = self.reading.regressor_names, _table(getattr(future, "_meta", future))
        table = assign_roles(table, fitted=self.reading, regressors=names)
        found = [*table.ids, *table.times, *map(table.find, names)]
        if not (table.ids and table.times and set(found) <= set(table.names)):
            needed = [*self.ids, *self.reading.time_columns, *names]
            raise ValueError(f"future needs the columns {needed}, but has {table.names}.")
        return found


def _table(frame: Any) -> Table:
    """The table of a pandas frame without its index, which means nothing in Dask."""
    table = collect(frame.reset_index(drop=True))
    assert table is not None
    return table


def _first_rows(frame: Any) -> Table:
    heads = (frame.partitions[j].head(1000, -1) for j in range(frame.npartitions))
    return _table(next((head for head in heads if len(head)), frame._meta))


def _distinct(frame: Any, names: list[Any]) -> Table:
    return _table(frame[names].drop_duplicates().compute())


def plan_reading(frame: Any, exog: Any, options: FrameOptions, period: _Period) -> FramePlan:
    """The plan for a Dask frame. Nothing is computed if names and types settle everything."""
    usual, table, chosen = Reading(), _table(frame._meta), sources.column_names(exog)
    if exog is not None and chosen is None:
        raise TypeError("With Dask, regressors are columns: exog must be a list of their names.")
    keys = [
        *as_names(options.id_col or usual.ids),
        *as_names(options.time_col or usual.time),
        options.value_col or usual.value,
    ]
    if not set(keys) <= set(table.names) or (chosen is None and len(table.names) > len(keys)):
        table = _first_rows(frame)
    table = assign_roles(table, options, regressors=chosen or ())
    if not table.ids:
        raise ValueError(
            f"The frame has no column {usual.ids[0]!r}, only {table.names}. Name it with id_col=."
        )
    sources.check_long(table)

    def whole(name: Hashable) -> Column:
        """The first rows can show that a column is in use, but not all its categories."""
        is_known = not blanks(table[name]).all() if chosen is None else is_numeric(table[name])
        return (table if is_known else _distinct(frame, [name]))[name]

    reading = sources.reading_of(table, options, chosen, whole)
    used = [name for name in table.others if str(name) not in reading.left_out]
    regressors = used if chosen is None else map(table.require, chosen)
    spelling, time_type, period = _times(frame, table, options, period)
    options = replace(
        options, id_col=table.ids, time_col=table.times, value_col=table.value, time_format=spelling
    )
    columns = [*table.ids, *table.times, table.value, *regressors]
    return FramePlan(reading, options, columns, period, time_type)


def _times(
    frame: Any, table: Table, options: FrameOptions, period: _Period
) -> tuple[str | None, Any, int]:
    """The spelling of the times, the type of a forecast's, and the period."""
    name, column = table.times[0], table[table.times[0]]
    counts = column.dtype.is_integer() and not (options.time_format or names_dates(name))
    if len(table.times) == 1 and isinstance(period, int) and (is_dated(column) or counts):
        return None, "int64" if counts else frame.dtypes[name], period
    table = replace(_distinct(frame, list(table.times)), times=table.times)
    table = table.take(np.flatnonzero(~blanks(table[name])))
    found = first_readings(table, options, where := lambda _: "the frame")
    if len(found) > 1 or not isinstance(period, int):
        labels = Labels("single", Calendar.counting(1), reading=Reading(time_columns=table.times))
        labels, _ = on_new_calendar(table, np.zeros(len(table), int), labels, options, 1, where)
        found = [times for times in found if times.spelling in (None, *labels.reading.spellings)]
        period = period if isinstance(period, int) else natural_period(labels, period == "infer")
    dtype = found[0].clock.column(found[0].ticks[:1], "", "pandas").to_native().dtype
    return found[0].spelling, dtype, period
