"""Any container in: the data to fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jarma._batching.panel import Panel
from jarma._data import arrays, frames
from jarma._data.columns import as_frame, index_column, is_series, named_column
from jarma._data.labels import Columns, Labels
from jarma._data.placement import Placement
from jarma._data.regressors import attach, named_values, with_index
from jarma.process.params import whole_number


def read(
    y: Any,
    exog: Any = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
) -> tuple[Panel, Labels]:
    """The panel that `y` and `exog` hold, and its labels."""
    given = {"id_col": id_col, "time_col": time_col, "value_col": value_col}
    columns = Columns.named(given)
    if frames.is_indexed_list(y):
        # An empty series keeps its place in the batch as one missing value.
        blank = next((one[:1] * np.nan for one in y if len(one)), y[0])
        y = [one if len(one) else blank for one in y]
        y, exog = frames.from_list(y, exog, range(len(y)), columns), None
    frame, exog = as_frame(y), with_index(exog)
    if frame is None:
        if any(value is not None for value in (*given.values(), freq)):
            raise TypeError("id_col, time_col, value_col and freq apply to frames only.")
        names, exog = named_values(exog, columns)
        panel, labels = arrays.read_arrays(y, exog)
        return panel, replace(labels, regressors=names)
    if not len(frame):
        raise ValueError("y is empty: there is no value to work with.")
    for role, name in given.items():
        if name is not None and named_column(frame, name) is None:
            raise ValueError(f"{role} is {name!r}, but the frame's columns are {frame.columns}.")
    if frames.is_long(y, columns, value_col is not None):
        return frames.read_long(frame, columns, exog, freq)
    panel, labels, steps = frames.read_wide(frame, columns, is_series(y), freq)
    if exog is None:
        return panel, labels
    exog = _by_row_number(exog, frame)
    names, values = named_values(exog, labels.columns)
    labels = replace(labels, regressors=names)
    beside = Placement.shared(np.arange(len(panel)), steps)
    return attach(panel, labels, exog, values, 0 * panel.lengths, beside), labels


def _by_row_number(exog: Any, frame: Any) -> Any:
    """Where the index of the values picks rows of a pandas `exog`, pick them, as pandas would."""
    table, index = as_frame(exog), nw.maybe_get_index(frame)
    if table is None or index is None or nw.maybe_get_index(table) is None:
        return exog
    picks = index.dtype.kind in "iu" and index.min() >= 0 and index.max() < len(table)
    return (
        exog.loc[index]
        if picks and index_column(frame) is not None and index_column(table) is None
        else exog
    )


def read_plain(y: Any, differences: Sequence[int] = (), **columns: Any) -> tuple[Panel, Labels]:
    """The values alone, differenced at each of the lags in `differences`."""
    long = frames.is_long(y, Columns.named(columns), "value_col" in columns)
    panel, labels = read(y, [] if long else None, **columns)
    for lag in np.atleast_1d(differences).tolist():
        panel = panel.differenced(np.full(len(panel), whole_number(lag, "a lag in differences", 1)))
    return panel, labels
