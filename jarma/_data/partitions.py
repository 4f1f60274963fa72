"""Decide once how a Dask frame is read, so that all its partitions are read alike."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jarma._data import frames
from jarma._data.clock import Times
from jarma._data.clues import names_dates
from jarma._data.columns import blanks, is_dated, is_numeric
from jarma._data.dummies import regressor_of
from jarma._data.labels import Labels
from jarma._data.read import Dataset, column_names
from jarma._data.reading import FrameOptions, Reading, Regressor, as_names
from jarma._data.roles import Roles, assign_roles
from jarma._data.seasons import natural_period
from jarma._data.table import Table, collect
from jarma._data.timeline import first_readings, new_timeline


@dataclass(frozen=True)
class FramePlan:
    """The reading of a long frame. `options` name every role, and how the times are spelt."""

    reading: Reading
    options: FrameOptions
    columns: list[Any]
    """Those that are used."""
    period: int
    time_type: Any
    """Of a forecast's times, in pandas."""

    @property
    def ids(self) -> tuple[Hashable, ...]:
        return as_names(self.options.id_col)

    @property
    def regressors(self) -> list[str]:
        return [term for one in self.reading.regressors or () for term in one.terms]

    def _roles(self, rows: Any) -> Roles:
        return assign_roles(_table(rows), self.options)

    def has_data(self, rows: Any) -> bool:
        return len(self._roles(rows).table) > 0

    def read(self, rows: Any) -> Dataset:
        return Dataset(
            *frames.read_long(self._roles(rows), self.reading, self.options, self.period)
        )

    def whole_calendar(self, frame: Any) -> Dataset:
        """One series that has every time in the frame."""
        times = list(as_names(self.options.time_col))
        rows = frame[times].drop_duplicates().compute().dropna()
        rows = rows.assign(**dict.fromkeys([*map(str, self.ids), str(self.options.value_col)], 1))
        reading = replace(self.reading, regressors=None)
        return replace(self, reading=reading).read(rows)

    def future_columns(self, future: Any) -> list[Any]:
        """The ids, times and regressors of a Dask or pandas frame of future regressors."""
        names = [one.name for one in self.reading.regressors or ()]
        table = _table(getattr(future, "_meta", future))
        roles = assign_roles(table, fitted=self.reading, regressors=names)
        found = [*roles.ids, *roles.times, *map(table.find, names)]
        if not (roles.ids and roles.times and set(found) <= set(table.names)):
            needed = [*self.ids, *self.reading.time_columns, *names]
            raise ValueError(f"future needs the columns {needed}, but has {table.names}.")
        return found


def _table(frame: Any) -> Table:
    """Of a pandas frame, whose index means nothing in Dask."""
    table = collect(frame.reset_index(drop=True))
    assert table is not None
    return table


def _first_rows(frame: Any) -> Table:
    heads = (frame.partitions[j].head(1000, -1) for j in range(frame.npartitions))
    return _table(next((head for head in heads if len(head)), frame._meta))


def _distinct(frame: Any, names: list[Any]) -> Table:
    return _table(frame[names].drop_duplicates().compute())


def plan_reading(frame: Any, exog: Any, options: FrameOptions, period: int | str) -> FramePlan:
    """Nothing is computed if names and types settle everything."""
    usual, table, chosen = Reading(), _table(frame._meta), column_names(exog)
    if exog is not None and chosen is None:
        raise TypeError("With Dask, regressors are columns: exog must be a list of their names.")
    keys = [
        *as_names(options.id_col or usual.ids),
        *as_names(options.time_col or usual.time),
        options.value_col or usual.value,
    ]
    if not set(keys) <= set(table.names) or (chosen is None and len(table.names) > len(keys)):
        table = _first_rows(frame)
    roles = assign_roles(table, options, regressors=chosen or ())
    if not roles.ids:
        raise ValueError(
            f"The frame has no column {usual.ids[0]!r}, only {table.names}. Name it with id_col=."
        )
    frames.check_long(roles)
    reading = frames.reading_of(roles, options, None if chosen is None else ())
    columns, regressors = _regressors(frame, roles, chosen)
    reading = replace(reading, regressors=regressors or None, regressors_assumed=chosen is None)
    spelling, time_type, period = _times(frame, roles, options, period)
    return FramePlan(
        reading=reading,
        options=replace(
            options,
            id_col=roles.ids,
            time_col=roles.times,
            value_col=roles.value,
            time_format=spelling,
        ),
        columns=[*roles.ids, *roles.times, roles.value, *columns],
        period=period,
        time_type=time_type,
    )


def _regressors(
    frame: Any, roles: Roles, chosen: list[Hashable] | None
) -> tuple[list[Any], tuple[Regressor, ...]]:
    table = roles.table
    if chosen is None:
        names = [
            name
            for name in roles.others
            if not blanks(table[name]).all() or not blanks(_distinct(frame, [name])[name]).all()
        ]
        return names, tuple(Regressor(str(name)) for name in names)
    names = [table.require(name) for name in chosen]
    columns = [table[k] if is_numeric(table[k]) else _distinct(frame, [k])[k] for k in names]
    return names, tuple(map(regressor_of, columns, chosen))


def _times(
    frame: Any, roles: Roles, options: FrameOptions, period: int | str
) -> tuple[str | None, Any, int]:
    """The spelling of the times, the type of a forecast's, and the period."""
    name, column = roles.times[0], roles.table[roles.times[0]]
    counts = column.dtype.is_integer() and not (options.time_format or names_dates(name))
    if len(roles.times) == 1 and not isinstance(period, str) and (is_dated(column) or counts):
        return None, "int64" if counts else frame.dtypes[name], period
    table = _distinct(frame, list(roles.times))
    table = table.take(np.flatnonzero(~blanks(table[name])))
    roles, series = replace(roles, table=table, ids=(), others=[]), np.zeros(len(table), np.int64)

    def where(_: int) -> str:
        return "the frame"

    found: list[Times] = first_readings(roles, options, where)
    if len(found) > 1 or isinstance(period, str):
        timeline = new_timeline(roles, series, options, 1, where)
        found = [times for times in found if times.spelling in (None, *timeline.spellings)]
        if isinstance(period, str):
            reading = Reading(time_columns=roles.times)
            labels = Labels("single", timeline.calendar, reading=reading)
            period = natural_period(labels, required=period == "infer")
    times = found[0]
    return (
        times.spelling,
        times.clock.column(times.ticks[:1], "", "pandas").to_native().dtype,
        period,
    )
