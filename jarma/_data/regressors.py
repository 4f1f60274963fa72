"""Regressors, matched by name, id and date wherever they have them."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jarma._batching.panel import Panel
from jarma._data import arrays, frames
from jarma._data.columns import as_frame, is_series, matrix, time_column
from jarma._data.labels import Columns, Labels
from jarma._data.placement import Placement, describe_step, locate


def with_index(exog: Any) -> Any:
    """A dict that holds pandas series as a frame, so that their dates count."""
    if isinstance(exog, Mapping) and any(map(nw.dependencies.is_pandas_series, exog.values())):
        return nw.dependencies.get_pandas().DataFrame(dict(exog))
    return exog


def named_values(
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


def attach(
    panel: Panel,
    labels: Labels,
    exog: Any,
    values: Any,
    first: np.ndarray,
    beside: Placement | None = None,
) -> Panel:
    """Give a panel regressors: by date if they have dates, or else row by row.

    `beside` is where the rows of the frame of values fell, if they came in one.
    """
    frame = as_frame(exog)
    place = None if frame is None else locate(frame, labels, first)
    if place is not None:
        picked = values[place.rows]
    elif beside is None or not len(beside.rows):
        return arrays.with_regressors(panel.values, panel.lengths, values)
    else:
        lengths = np.full(len(panel), beside.rows.max() + 1)
        given = arrays.with_regressors(np.broadcast_to(0.0, lengths.sum()), lengths, values)
        place = beside
        picked = given.exog[beside.rows + (0 if given.shared else given.offsets[beside.series])]
    _, series, steps = place
    inside = (steps >= 0) & (steps < panel.lengths[series])
    placed = frames.spread(
        series[inside], steps[inside], panel.lengths, np.pad(picked[inside], ((0, 0), (0, 1)))
    )
    if (absent := np.isnan(placed[:, -1]) & ~np.isnan(panel.values)).any():
        row = int(np.searchsorted(panel.offsets, absent.argmax(), "right")) - 1
        step = first[row] + absent.argmax() - panel.offsets[row]
        raise ValueError(f"exog has no row for {describe_step(labels, row, step)}.")
    return Panel(panel.values, panel.lengths, placed[:, :-1])


def regressors_for(
    exog: Any,
    labels: Labels,
    count: int,
    panel: Panel,
    first: np.ndarray,
    beside: Placement | None = None,
) -> Panel:
    """Attach the regressors of a fitted model, matched by name where they have names."""
    if (exog is None) != (count == 0):
        needed = "has regressors, so their values for these steps must be passed as exog"
        raise ValueError(
            f"The model {needed}." if count else "The model has no regressors, but exog was given."
        )
    if exog is None:
        return panel
    names, values = named_values(exog, labels.columns, labels.regressors)
    if labels.regressors is None and names is not None and count > 1:
        _, values = named_values(exog, labels.columns, [f"x{j + 1}" for j in range(count)])
    panel = attach(panel, labels, exog, values, first, beside)
    if panel.exog.shape[1] != count:
        raise ValueError(
            f"The model has {count} regressors, but exog has {panel.exog.shape[1]} columns."
        )
    return panel


def read_future(
    exog: Any, labels: Labels, count: int, first: np.ndarray, horizon: int
) -> np.ndarray:
    """(series, horizon, count) regressors for the steps from `first` on."""
    exog, shape = with_index(exog), (len(labels), horizon, count)
    blank = Panel.plain(np.broadcast_to(0.0, len(labels) * horizon), np.full(len(labels), horizon))
    panel = regressors_for(exog, labels, count, blank, first)
    if (frame := as_frame(exog)) is not None and (
        found := locate(frame, labels, first)
    ) is not None:
        rows, series, steps = found
        used = np.bincount(rows, (steps >= 0) & (steps < horizon)) > 0
        if not used.all():
            j = int((rows == used.argmin()).argmax())
            extra = describe_step(labels, series[j], first[series[j]] + steps[j])
            raise ValueError(
                f"exog has a row for {extra}, which is not among the {horizon} steps to forecast."
            )
    if not np.isfinite(panel.exog).all():
        raise ValueError(
            "A future value of a regressor is missing or infinite. Every step needs one."
        )
    return np.broadcast_to(panel.exog, shape) if panel.shared else panel.exog.reshape(shape)
