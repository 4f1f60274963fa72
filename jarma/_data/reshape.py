"""Frames with an item in each row and a time in each column."""

import datetime as dt
import re
from collections.abc import Hashable

import narwhals.stable.v2 as nw
import numpy as np

from jarma._data import date_text
from jarma._data.clues import names_rows
from jarma._data.columns import blanks, is_numeric, tidy
from jarma._data.notices import warn
from jarma._data.reading import FrameOptions, Reading, as_names
from jarma._data.table import Table


def _names_a_time(name: Hashable) -> bool:
    if isinstance(name, dt.date) or type(name).__name__ == "Period":
        return True
    return isinstance(name, str) and date_text.looks_dated(tidy(name))


def _names_a_year(name: Hashable) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?", tidy(name)))


def _is_year_by_month(names: list[Hashable]) -> bool:
    return len({date_text.month_of(tidy(name)) for name in names[:20]} - {None}) == 12


def dates_down(table: Table, options: FrameOptions, fitted: Reading | None = None) -> Table:
    """A table with an item in each row and a time in each column, made long; others unchanged."""
    if table.is_series or options.time_col is not None or options.value_col is not None:
        return table
    if fitted is None and _is_year_by_month(table.names):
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
    return Table(nw.concat([nw.maybe_reset_index(c.to_frame()) for c in columns], how="horizontal"))


def _item_columns(
    table: Table, labels: list[Hashable], options: FrameOptions, fitted: Reading | None
) -> list[Hashable]:
    given = options.id_col if fitted is None else fitted.ids
    if given is not None:
        names = [table.find(k) for k in as_names(given)]
        if None not in names:
            return names
    unique = [name for name in labels if table[name].n_unique() == len(table)]
    unique.sort(key=lambda name: table[name].dtype.is_float())
    if options.id_col is not None or (labels and not unique):
        raise ValueError(
            f"The frame has a column for each time. Name the columns that tell its rows apart "
            f"with id_col=; the others are {labels}."
        )
    return unique[:1]
