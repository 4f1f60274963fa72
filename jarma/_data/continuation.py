"""Read the values that follow a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import Panel
from jarma._data import arrays, reshape
from jarma._data.columns import floats
from jarma._data.entries import Dated, own_ids, read_entries
from jarma._data.gaps import check_gaps
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.placement import Placement, dated, locate, rows_of, spread
from jarma._data.reading import FrameOptions
from jarma._data.regressors import (
    Exog,
    at_places,
    attach,
    beside,
    checked_width,
    fitted_exog,
    for_entries,
    picked_for_entries,
)
from jarma._data.roles import Roles, assign_roles
from jarma._data.table import Table, collect


class Past(NamedTuple):
    """What a fit has seen."""

    labels: Labels
    regressors: int
    lengths: np.ndarray
    panel: Callable[[], Panel]
    """Joining its updates takes time, so it is called only if the new data overlap the old."""


def read_continuation(new: Any, exog: Any, past: Past) -> Panel:
    """The values that follow each series, with their regressors."""
    labels, names = past.labels, None
    if (table := collect(new)) is not None:
        return checked_width(_from_table(table, exog, past), past.regressors)
    if isinstance(new, Mapping) or arrays.holds_labels(new):
        new, exog = _by_series(new, exog, labels)
        entries = read_entries(new, FrameOptions(), labels.reading)
        if isinstance(entries, Dated):
            _check_count(len(new), labels)
            return checked_width(_from_entries(entries, exog, past), past.regressors)
        new = entries.values
        exog, names = picked_for_entries(exog, entries.row_numbers, labels.reading)
    given = Exog(exog) if names else fitted_exog(exog, labels, past.regressors)
    panel = attach(_undated(new, labels), labels, given, past.lengths)
    return checked_width(panel, past.regressors)


def _by_series(new: Any, exog: Any, labels: Labels) -> tuple[list[Any], Any]:
    """A dict, or a list of series named by their ids, in the order of the fit."""
    ids = own_ids(new)
    if isinstance(new, Mapping):
        rows = rows_of(list(new), labels, or_none=True).tolist()
        rows = [
            labels.find_given(key) if row < 0 else row for key, row in zip(new, rows, strict=True)
        ]
        if isinstance(exog, Mapping) and set(exog) == set(new):
            exog = _in_rows([exog[key] for key in new], rows, len(labels))
        new = [[values] if np.isscalar(values) else values for values in new.values()]
        return _in_rows(new, rows, len(labels)), exog
    if ids and labels.ids is not None and min(rows := rows_of(ids, labels, True).tolist()) >= 0:
        if isinstance(exog, list | tuple) and len(exog) == len(new):
            exog = _in_rows(list(exog), rows, len(labels))
        return _in_rows(list(new), rows, len(labels)), exog
    return list(new), exog


def _in_rows(entries: list[Any], rows: list[int], count: int) -> list[Any]:
    by_row = dict(zip(rows, entries, strict=True))
    return [by_row.get(row, []) for row in range(count)]


def _undated(new: Any, labels: Labels) -> Panel:
    values, lengths, layout = arrays.read_values(
        [new] if np.isscalar(new) or getattr(new, "shape", None) == () else new, "new"
    )
    if layout == "single" and not labels.single and len(values) == len(labels):
        lengths = np.ones(len(labels), int)
    _check_count(len(lengths), labels)
    return Panel.plain(values.astype(float), lengths)


def _check_count(count: int, labels: Labels) -> None:
    if count != len(labels):
        raise ValueError(
            f"The fit has {len(labels)} series, but the new values are for {count}. {arrays.AXES}"
        )


def _from_entries(entries: Dated, exog: Any, past: Past) -> Panel:
    labels, (roles, series) = past.labels, entries
    place = dated(Placement(np.arange(len(series)), series, steps=series), roles, labels)
    values = floats(roles.table[roles.value], lambda row: labels.describe(series[row]))
    panel = _after(past, place, values[place.rows])
    if past.regressors and isinstance(exog, list | tuple) and len(exog) == len(labels):
        return for_entries(panel, labels, exog, place, past.lengths, labels.reading.regressors)[0]
    return attach(panel, labels, fitted_exog(exog, labels, past.regressors), past.lengths)


def _from_table(table: Table, exog: Any, past: Past) -> Panel:
    labels, reading = past.labels, past.labels.reading
    if table.is_series and _runs_across(table, labels):
        raise ValueError(
            "The index of the new values holds the ids of the series, as a row of a wide frame "
            "does. Pass the row as a frame, as in wide.iloc[[-1]]; or, if the values are all for "
            "one series, as {id: values}."
        )
    if labels.ids is None or rows_of(table.names[-1:], labels, or_none=True)[0] < 0:
        table = reshape.dates_down(table, FrameOptions(), reading)
    names = [regressor.name for regressor in reading.regressors or ()]
    own = exog is None and bool(past.regressors)
    roles = assign_roles(table, fitted=reading, regressors=names)
    table, series = roles.table, None
    if roles.ids and roles.value is None:
        raise ValueError(f"The new rows need the column {reading.value!r}, not only {table.names}.")
    if roles.value is not None:
        if not labels.single and not roles.ids and len(labels) > 1:
            raise ValueError(
                f"The new rows need the column {reading.ids[0]!r}, to tell the series apart."
            )
        values = floats(table[roles.value], lambda row: f"row {row}")[:, None]
    else:
        taken = set(map(table.find, names))
        own &= bool(names) and None not in taken
        columns = [name for name in roles.others if table.is_series or name not in taken]
        lone = len(labels) == len(columns) == 1 and (labels.single or table.is_series)
        series = np.zeros(1, int) if lone else rows_of(columns, labels)
        values = table.values(columns)
    column_of = np.zeros(len(labels), int)
    if series is not None:
        column_of[series] = np.arange(len(series))
    place = locate(roles, labels, series)
    if place is None:
        place = _in_order(roles, values, np.zeros(1, int) if series is None else series, past)
    panel = _after(past, place, values[place.rows, column_of[place.series]])
    given = fitted_exog(table if own else exog, labels, past.regressors)
    if not past.regressors:
        return panel
    if own:
        _check_unchanged(past, place, given.values[place.rows], regressors=True)
        return at_places(panel, labels, given.values[place.rows], place, past.lengths)
    return attach(panel, labels, beside(given, roles.row_numbers), past.lengths, place)


def _runs_across(table: Table, labels: Labels) -> bool:
    """Whether the pandas index names every series of a batch."""
    if not table.frame.implementation.is_pandas() or not len(table) == len(labels) > 1:
        return False
    ids = range(len(labels)) if labels.ids is None else labels.ids
    return bool(table.frame.to_native().index.isin(list(ids)).all())


def _in_order(roles: Roles, values: np.ndarray, series: np.ndarray, past: Past) -> Placement:
    """Rows without times follow the old data, unless they begin by repeating the end of those."""
    place, ends = Placement.shared(series, np.arange(len(values))), past.lengths[series]
    calendar, numbers, end = past.labels.calendar, roles.row_numbers, int(ends[0])
    starts = [0]
    if numbers is not None and len(numbers) and past.labels.reading.in_row_order:
        start, rest = divmod(int(numbers[0]) - int(calendar.origin[series[0]]), calendar.step)
        if not rest and (np.diff(numbers) == calendar.step).all():
            starts.insert(0, start)
        elif not rest and calendar.step == 1 and start >= 0 and (ends == end).all():
            steps = start + numbers - numbers[0]
            if _overlaps(past, series, steps, values):
                return Placement.shared(series, steps)
    for start in starts if (ends == end).all() else ():
        reaches_end = start < end <= start + len(values)
        if reaches_end and (start > 0 or _repeats(past, series, values[-start : end - start].T)):
            return place._replace(steps=place.steps + start)
    if len(series) == 1 and _repeats_without_gaps(past, series, values[:, 0]):
        raise ValueError(
            "The new values begin with all the old ones, but are missing at other steps, so they "
            "cannot be lined up. Pass only the later values, or fit again on all of them."
        )
    return place._replace(steps=place.steps + past.lengths[place.series])


def _overlaps(past: Past, series: np.ndarray, steps: np.ndarray, values: np.ndarray) -> bool:
    """Whether row numbers that skip some are the fit's steps, as its values at them show."""
    again = steps < past.lengths[series[0]]
    if again.sum() < 2 or (np.diff(steps) <= 0).any():
        return False
    old = past.panel().select(series).values.reshape(len(series), -1)[:, steps[again]]
    return bool(_same(old, values[again].T).all() and np.diff(old).any())


def _repeats_without_gaps(past: Past, series: np.ndarray, values: np.ndarray) -> bool:
    if 2 * len(values) < past.lengths[series[0]]:
        return False
    old, new = (x[~np.isnan(x)] for x in (past.panel().select(series).values, values))
    return len(new) >= len(old) and len(set(old)) > 3 and bool(_same(old, new[: len(old)]).all())


def _repeats(past: Past, series: np.ndarray, values: np.ndarray) -> bool:
    """Whether these are the old values, bar a few. Zeros that match zeros prove nothing."""
    old = past.panel().select(series).values.reshape(values.shape)
    telling = (np.diff(old, prepend=old[:, :1]) != 0) & ~np.isnan(old)
    return telling.sum() > 2 and _same(old, values)[telling].mean() > 0.8


def _same(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)  # Text rounds the last digit.


def _check_unchanged(
    past: Past, place: Placement, given: np.ndarray, regressors: bool = False
) -> None:
    """Rows that a fit has seen may come again, but with the values that they had."""
    labels = past.labels
    again = np.flatnonzero((place.steps >= 0) & (place.steps < past.lengths[place.series]))
    again = again[~labels.may_repeat(place.series[again], place.steps[again])]
    if not len(again):
        return
    panel, (_, series, steps) = past.panel(), place.take(again)
    at = steps + (0 if regressors and panel.shared else panel.offsets[series])
    old = (panel.exog if regressors else panel.values[:, None])[at]
    new = given[again].reshape(old.shape)
    if not (same := _same(old, new)).all():
        j, column = np.unravel_index(same.argmin(), same.shape)
        what = repr(labels.regressors[column]) if regressors and labels.regressors else "the value"
        raise ValueError(
            f"{labels.describe_step(series[j], steps[j])} is already in the fit, but {what} has "
            f"changed from {old[j, column]:.15g} to {new[j, column]:.15g}. Fit again on the "
            "revised data, or pass only later rows to keep the old values."
        )


def _after(past: Past, place: Placement, values: np.ndarray) -> Panel:
    """The values that lie after the old ones."""
    labels = past.labels
    if len(values) and (place.steps < 0).all():
        early = labels.describe_step(place.series[0], place.steps[0])
        raise ValueError(f"{early} is before the fitted data. Fit again on all of them.")
    _check_unchanged(past, place, values)
    is_new = place.steps >= past.lengths[place.series]
    place = place.take(is_new)
    order = np.argsort(place.series, kind="stable")
    check_gaps(
        labels.calendar, place.series[order], place.steps[order], labels.describe, past.lengths - 1
    )
    place = place._replace(steps=place.steps - past.lengths[place.series])
    lengths = place.lengths(len(labels))
    return Panel.plain(spread(place, lengths, values[is_new], labels), lengths)


def usable(new: Panel, labels: Labels, excluded: np.ndarray) -> Panel:
    """New values that cannot be filtered are an error alone, and missing in a batch.

    `excluded` marks those that Box-Cox cannot transform.
    """
    bad = np.isinf(new.values) | excluded
    infinite = np.isinf(new.exog).any(1)
    bad |= np.tile(infinite, len(new)) if new.shared else infinite
    if not bad.any():
        return new
    row = int(np.searchsorted(new.offsets, bad.argmax(), "right")) - 1
    cause = f"A new value in {labels.describe(row)} is infinite"
    cause += ", or not positive as Box-Cox needs" if excluded.any() else ""
    if labels.single:
        raise ValueError(f"{cause}. Use NaN for a missing value.")
    warn(f"{cause}. All {bad.sum()} such values are taken as missing.")
    return replace(new, values=np.where(bad, np.nan, new.values))
