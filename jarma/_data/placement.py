"""Where the rows of a table fall in a panel."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jarma._data.labels import Labels, read_ids
from jarma._data.later_times import steps_on
from jarma._data.roles import Roles


class Placement(NamedTuple):
    """Row `rows[j]` of a table belongs at step `steps[j]` of series `series[j]`."""

    rows: np.ndarray
    series: np.ndarray
    steps: np.ndarray

    @classmethod
    def shared(cls, series: np.ndarray, steps: np.ndarray) -> "Placement":
        """Every row applies to each of `series`."""
        rows = np.tile(np.arange(len(steps)), len(series))
        return cls(rows=rows, series=np.repeat(series, len(steps)), steps=steps[rows])

    def take(self, kept: np.ndarray) -> "Placement":
        return Placement._make(x[kept] for x in self)

    def lengths(self, count: int) -> np.ndarray:
        lengths = np.zeros(count, np.int64)
        np.maximum.at(lengths, self.series, self.steps + 1)
        return lengths


def spread(place: Placement, lengths: np.ndarray, rows: np.ndarray, labels: Labels) -> np.ndarray:
    """Values put at their steps in a flat panel, with NaN at the steps that have none."""
    flat = np.full((lengths.sum(), *rows.shape[1:]), np.nan)
    if not flat.size:
        return flat
    at = (np.cumsum(lengths) - lengths)[place.series] + place.steps
    flat[at] = rows
    if labels.repeats_an_hour:
        twice = np.bincount(at)[at] > 1
        total, count = np.zeros((2, *flat.shape))
        np.add.at(total, at[twice], np.where(np.isnan(rows[twice]), 0, rows[twice]))
        np.add.at(count, at[twice], ~np.isnan(rows[twice]))
        np.divide(total, count, out=flat, where=count > 0)
    return flat


def locate(
    roles: Roles, labels: Labels, series: np.ndarray | None, regressors: bool = False
) -> Placement | None:
    """The places of a table that has times. Without ids, its rows apply to each of `series`.

    A table of `regressors` may also cover other series, and days that are closed.
    """
    if not roles.times:
        if roles.ids:
            raise ValueError(
                f"A frame with ids needs times too, in the column {labels.reading.time!r}."
            )
        return None
    if roles.ids:
        ids, _, places = read_ids(roles)
        codes = rows_of(ids.tolist(), labels, regressors)[places]
        place = Placement(rows=np.arange(len(codes)), series=codes, steps=codes).take(codes >= 0)
    else:
        series = np.arange(len(labels)) if series is None else series
        place = Placement.shared(series, np.arange(len(roles.table)))
    return dated(place, roles, labels, regressors)


def dated(place: Placement, roles: Roles, labels: Labels, skip_closed: bool = False) -> Placement:
    """Rows whose series is known, sorted and at the steps of their times."""
    if not len(place.rows):
        return place
    rows, series, _ = place
    calendar, reading = labels.calendar, labels.reading
    steps, is_open = steps_on(
        calendar, reading, roles, rows, series, lambda j: labels.describe(series[j]), skip_closed
    )
    order = np.lexsort((steps, series))
    place = place._replace(steps=steps).take(order[is_open[order]])
    repeated = np.flatnonzero((np.diff(place.series) == 0) & (np.diff(place.steps) == 0))
    repeated = repeated[~labels.may_repeat(place.series[repeated], place.steps[repeated])]
    if len(repeated):
        row, step = place.series[repeated[0]], place.steps[repeated[0]]
        raise ValueError(
            f"The time {calendar.show(row, step)} appears twice in {labels.describe(row)}. "
            "Merge the rows that fall on it."
        )
    return place


def rows_of(ids: Sequence[Hashable], labels: Labels, or_none: bool = False) -> np.ndarray:
    """The positions of ids; with `or_none`, -1 for those that were not fitted."""

    def row(id_: Hashable) -> int:
        try:
            return labels.find(id_) if labels.ids is None else labels.row_of(id_)
        except LookupError as error:
            if or_none:
                return -1
            raise ValueError(f"{error.args[0]} Keep only the series that were fitted.") from None

    return np.array([row(id_) for id_ in ids], int)
