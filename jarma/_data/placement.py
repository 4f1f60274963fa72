"""Where the rows of a frame fall in a fitted panel."""

from typing import Any, NamedTuple

import numpy as np

from jarma._data import frames
from jarma._data.columns import time_column
from jarma._data.labels import Labels
from jarma._data.stamps import read_times


class Placement(NamedTuple):
    """Row `rows[j]` of a frame belongs at step `steps[j]` of series `series[j]`."""

    rows: np.ndarray
    series: np.ndarray
    steps: np.ndarray

    @classmethod
    def shared(cls, series: np.ndarray, steps: np.ndarray) -> "Placement":
        """Every row applies to each of `series`."""
        rows = np.tile(np.arange(len(steps)), len(series))
        return cls(rows, np.repeat(series, len(steps)), steps[rows])


def locate(
    frame: Any, labels: Labels, first: np.ndarray, codes: np.ndarray | None = None
) -> Placement | None:
    """The places of a frame that has times, with steps counted from `first`.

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
        rows, series = np.arange(len(frame)), rows_of(ids.tolist(), labels)[places]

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
    return Placement(rows, series, steps)


def rows_of(ids: list[Any], labels: Labels) -> np.ndarray:
    try:
        return np.array(
            [labels.find(i) if labels.ids is None else labels.row_of(i) for i in ids], int
        )
    except LookupError as error:
        raise ValueError(f"{error.args[0]} Keep only the series that were fitted.") from None


def describe_step(labels: Labels, row: int, step: int) -> str:
    tick = labels.calendar.ticks(np.array([row]), np.array([step]))[0]
    return f"{labels.calendar.clock.show(tick)} in {labels.describe(row)}"
