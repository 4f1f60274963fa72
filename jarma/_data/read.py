"""Any container in: the data to fit, the data that follow it, and future regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jarma._batching.panel import Panel, runs
from jarma._data import arrays, frames
from jarma._data.columns import as_frame, floats, is_series, matrix, named_column, time_column
from jarma._data.labels import Columns, Labels
from jarma._data.stamps import read_times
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
    given = {
        k: v
        for k, v in zip(Columns._fields, (id_col, time_col, value_col), strict=True)
        if v is not None
    }
    if exog is None and isinstance(y, list | tuple) and len(y) and all(map(_is_dated_series, y)):
        y = frames.from_list(y)
    frame, columns = as_frame(y), Columns(**given)
    if frame is None:
        if given or freq is not None:
            raise TypeError("id_col, time_col, value_col and freq apply to frames only.")
        names, exog = _named_regressors(exog, columns)
        panel, labels = arrays.read_arrays(y, exog)
        return panel, replace(labels, regressors=names)
    if not len(frame):
        raise ValueError("y is empty: there is no value to work with.")
    for role, name in given.items():
        if named_column(frame, name) is None:
            raise ValueError(
                f"{role}_col is {name!r}, but the frame's columns are {frame.columns}."
            )
    if not is_series(y) and frames.is_long(frame, columns, value_col is not None):
        return frames.read_long(frame, columns, exog, freq)
    panel, labels, steps = frames.read_wide(frame, columns, is_series(y), freq)
    if exog is None:
        return panel, labels
    names, positional = _named_regressors(exog, labels.columns)
    labels = replace(labels, regressors=names)
    return _attach(panel, labels, exog, positional, 0 * panel.lengths, steps), labels


def read_plain(y: Any, differences: Sequence[int] = (), **columns: Any) -> tuple[Panel, Labels]:
    """The values alone, differenced at each of the lags in `differences`."""
    frame, names = (
        as_frame(y),
        Columns(*(columns.get(f"{k}_col") or v for k, v in Columns()._asdict().items())),
    )
    long = (
        frame is not None
        and not is_series(y)
        and frames.is_long(frame, names, "value_col" in columns)
    )
    panel, labels = read(y, [] if long else None, **columns)
    for lag in np.atleast_1d(differences).tolist():
        panel = panel.differenced(np.full(len(panel), whole_number(lag, "a lag in differences", 1)))
    return panel, labels


def _is_dated_series(x: Any) -> bool:
    return nw.dependencies.is_pandas_series(x) and x.index.dtype.kind not in "iu"


def _named_regressors(
    exog: Any, columns: Columns, names: Any = None
) -> tuple[tuple[str, ...] | None, Any]:
    """The names of regressors that have some, and their values in the order of `names`."""
    if isinstance(exog, Mapping):
        values = {
            str(name): arrays.numbers(column, f"exog[{name!r}]") for name, column in exog.items()
        }
        if missing := [name for name in names or () if name not in values]:
            raise ValueError(f"The regressor {missing[0]!r} is not among {list(values)}.")
        names = tuple(names or values)
        return names, np.stack(
            np.broadcast_arrays(*(values[name] for name in names)), -1
        ) if names else None
    if (frame := as_frame(exog)) is None:
        if names is not None and len(names) > 1:
            raise ValueError(
                f"The regressors have names, {list(names)}. Pass a frame or a dict, so that they "
                "are matched by name."
            )
        return None, exog
    keys = (columns.id, time_column(frame, columns.time)[1])
    own = [str(name) for name in frame.columns if name not in keys]
    names = tuple(own if names is None or (is_series(exog) and len(names) == 1) else names)
    return names, matrix(frame, names, lambda row: f"row {row} of exog")


def _locate(
    frame: Any, labels: Labels, first: np.ndarray, codes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For a frame with times: its rows, their series, and their steps counted from `first`.

    A frame with no ids applies to each of `codes`, by default to every series.
    """
    times, _ = time_column(frame, labels.columns.time)
    ids, _, places = frames.read_ids(frame, labels.columns.id)
    if times is None or (ids is not None and times.name == "index" and times.dtype.is_numeric()):
        if ids is not None:
            raise ValueError(
                f"A frame with ids needs times too, in the column {labels.columns.time!r}."
            )
        return None
    if ids is None:
        codes = np.arange(len(labels)) if codes is None else codes
        rows, series = np.tile(np.arange(len(frame)), len(codes)), np.repeat(codes, len(frame))
    else:
        rows, series = np.arange(len(frame)), _rows_of(ids.tolist(), labels)[places]

    def where(j: int) -> str:
        return labels.describe(series[j])

    ticks, clock = read_times(times, where)
    ticks = labels.calendar.clock.convert(ticks, clock)[rows]
    steps = labels.calendar.steps(series, ticks, where) - first[series]
    order = np.lexsort((steps, series))
    if (repeated := (np.diff(series[order]) == 0) & (np.diff(steps[order]) == 0)).any():
        j = order[repeated.argmax()]
        raise ValueError(
            f"The time {labels.calendar.clock.show(ticks[j])} appears twice in {where(j)}."
        )
    return rows, series, steps


def _rows_of(ids: list[Any], labels: Labels) -> np.ndarray:
    try:
        return np.array(
            [labels.find(i) if labels.ids is None else labels.row_of(i) for i in ids], int
        )
    except LookupError as error:
        raise ValueError(f"{error.args[0]} Keep only the series that were fitted.") from None


def _date(labels: Labels, row: int, step: int) -> str:
    tick = labels.calendar.ticks(np.array([row]), np.array([step]))[0]
    return f"{labels.calendar.clock.show(tick)} in {labels.describe(row)}"


def _attach(
    panel: Panel,
    labels: Labels,
    exog: Any,
    values: Any,
    first: np.ndarray,
    steps: np.ndarray | None = None,
) -> Panel:
    """Give a panel regressors: by date if they have dates, or else row by row.

    `steps` is where the rows of a wide frame fell.
    """
    frame = as_frame(exog)
    if frame is not None and (found := _locate(frame, labels, first)) is not None:
        rows, series, at = found
        inside = (at >= 0) & (at < panel.lengths[series])
        stacked = np.concatenate([values[rows], np.zeros((len(rows), 1))], 1)
        placed = frames.spread(series[inside], at[inside], panel.lengths, stacked[inside])
        if (absent := np.isnan(placed[:, -1]) & ~np.isnan(panel.values)).any():
            row = int(np.searchsorted(panel.offsets, absent.argmax(), "right")) - 1
            step = first[row] + absent.argmax() - panel.offsets[row]
            raise ValueError(f"exog has no row for {_date(labels, row, step)}.")
        return Panel(panel.values, panel.lengths, placed[:, :-1])
    if steps is None:
        return arrays.with_regressors(panel.values, panel.lengths, values)
    given = arrays.with_regressors(
        np.empty(len(panel) * len(steps)), 0 * panel.lengths + len(steps), values
    )
    copies = 1 if given.shared else len(panel)
    codes = np.repeat(np.arange(copies), len(steps))
    placed = frames.spread(codes, np.tile(steps, copies), panel.lengths[:copies], given.exog)
    return Panel(panel.values, panel.lengths, placed, given.shared)


def _regressors_for(
    exog: Any, labels: Labels, count: int, panel: Panel, first: np.ndarray
) -> Panel:
    """Attach the regressors of a fitted model, matched by name where they have names."""
    if (exog is None) != (count == 0):
        needed = "has regressors, so their values for these steps must be passed as exog"
        raise ValueError(
            f"The model {needed}." if count else "The model has no regressors, but exog was given."
        )
    if exog is None:
        return panel
    names, values = _named_regressors(exog, labels.columns, labels.regressors)
    if labels.regressors is None and names is not None and count > 1:
        _, values = _named_regressors(exog, labels.columns, [f"x{j + 1}" for j in range(count)])
    panel = _attach(panel, labels, exog, values, first)
    if panel.exog.shape[1] != count:
        raise ValueError(
            f"The model has {count} regressors, but exog has {panel.exog.shape[1]} columns."
        )
    return panel


def read_future(
    exog: Any, labels: Labels, count: int, first: np.ndarray, horizon: int
) -> np.ndarray:
    """(series, horizon, count) regressors for the steps from `first` on."""
    shape = (len(labels), horizon, count)
    blank = Panel.plain(np.broadcast_to(0.0, len(labels) * horizon), np.full(len(labels), horizon))
    panel = _regressors_for(exog, labels, count, blank, first)
    if (frame := as_frame(exog)) is not None and (
        found := _locate(frame, labels, first)
    ) is not None:
        rows, series, steps = found
        used = np.bincount(rows, (steps >= 0) & (steps < horizon)) > 0
        if not used.all():
            j = int((rows == used.argmin()).argmax())
            extra = _date(labels, series[j], first[series[j]] + steps[j])
            raise ValueError(
                f"exog has a row for {extra}, which is not among the {horizon} steps to forecast."
            )
    if not np.isfinite(panel.exog).all():
        raise ValueError(
            "A future value of a regressor is missing or infinite. Every step needs one."
        )
    return np.broadcast_to(panel.exog, shape) if panel.shared else panel.exog.reshape(shape)


def read_continuation(new: Any, exog: Any, labels: Labels, count: int, first: np.ndarray) -> Panel:
    """The values that follow step `first` - 1 of each series."""
    frame = as_frame(new)
    if frame is None:
        return _regressors_for(exog, labels, count, _undated(new, labels), first)
    if not is_series(new) and frames.is_long(frame, labels.columns, False):
        values, codes = (
            floats(frame.get_column(labels.columns.value), lambda row: f"row {row}")[:, None],
            None,
        )
        exog = new if exog is None and count else exog
        if not labels.single and named_column(frame, labels.columns.id) is None:
            raise ValueError(
                f"The new rows need the column {labels.columns.id!r}, to tell the series apart."
            )
    else:
        time_name = time_column(frame, labels.columns.time)[1]
        names = [name for name in frame.columns if name != time_name]
        values = frames.wide_values(frame, names)
        codes = np.zeros(1, int) if labels.single and len(names) == 1 else _rows_of(names, labels)
    found = _locate(frame, labels, first, codes)
    if found is None:
        assert codes is not None
        found = np.empty(0), np.repeat(codes, len(frame)), runs(0 * codes, 0 * codes + len(frame))
    _, series, steps = found
    if (steps < 0).any():
        j = int((steps < 0).argmax())
        raise ValueError(
            f"{_date(labels, series[j], first[series[j]] + steps[j])} is already in the fit. Pass "
            "only later values."
        )
    lengths = frames.lengths_of(series, steps, len(labels))
    panel = Panel.plain(frames.spread(series, steps, lengths, values.T.ravel()), lengths)
    return _regressors_for(exog, labels, count, panel, first)


def _undated(new: Any, labels: Labels) -> Panel:
    values, lengths, layout = arrays.read_values(
        [new] if np.isscalar(new) or getattr(new, "shape", None) == () else new, "new"
    )
    if layout == "single" and not labels.single and len(values) == len(labels):
        lengths = np.ones(len(labels), int)
    if len(lengths) != len(labels):
        raise ValueError(
            f"The fit has {len(labels)} series, but the new values are for {len(lengths)}. "
            f"{arrays.AXES}"
        )
    return Panel.plain(values.astype(float), lengths)
