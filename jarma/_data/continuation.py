"""Line up later values with those that a fit has seen, and admit series that it has not."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from jarma._core.panel import Panel, stack_panels
from jarma._data.columns import where_row
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.placement import Placement, check_gaps, dated, later_ticks, spread
from jarma._data.reading import Regressor
from jarma._data.sources import Source
from jarma._data.table import Table

_MOST_GRIDS = 32


class Past(NamedTuple):
    """What a fit has seen, and how later data may change that."""

    labels: Labels
    regressors: int
    lengths: np.ndarray
    panel: Callable[[], Panel]
    """Joining its updates takes time, so it is called only if the new data overlap the old."""
    dropped: tuple[int, ...] = ()
    """The columns of regressors that no series uses, but that a new fit might."""
    switched_off: tuple[int, ...] = ()
    """The columns of regressors that every series holds at zero."""
    revisions: Literal["refuse", "accept", "ignore"] = "refuse"
    """What to do with an old value that later data change."""
    revised: tuple[int, ...] = ()
    """The series whose changes `panel` has accepted."""
    new_series: bool = False
    """Whether later data may have unknown ids."""
    newcomers: int = 0
    """How many series came with those. They are the last ones, and have no values yet."""

    @property
    def unused(self) -> list[int]:
        return [*self.dropped, *self.switched_off]

    @property
    def named(self) -> tuple[Regressor, ...]:
        """The regressors, which are called x1, x2, ... if they came without names."""
        unnamed = tuple(Regressor(f"x{j + 1}") for j in range(self.regressors))
        return self.labels.reading.regressors or unnamed

    @property
    def terms(self) -> list[str]:
        """The name of each column of regressors."""
        return [term for one in self.named for term in one.terms]

    @property
    def needed(self) -> list[str]:
        """The names of the regressors that later data must have."""
        names = [one.name for one in self.named for _ in one.terms]
        return list(dict.fromkeys(name for j, name in enumerate(names) if j not in self.unused))

    @property
    def optional(self) -> set[str]:
        return {one.name for one in self.named}.difference(self.needed)


def _fitted_rows(source: Source, fitted: Labels) -> np.ndarray:
    if source.labels is fitted or source.labels.ids is None:
        return np.arange(len(source.labels))
    return fitted.rows_of(source.labels.ids.tolist())


def _placed_rows(source: Source, fitted: Labels) -> Placement:
    """The rows of a source's table, each with the fitted series that it has a value for."""
    rows = _fitted_rows(source, fitted)
    if source.is_wide:
        return Placement.shared(rows, np.arange(len(source.data)))
    return Placement.long(rows[source.series])


def admitted(source: Source, past: Past) -> Past:
    """What a fit has seen, followed by an empty series for each id of the source that is new."""
    fitted, given = past.labels, source.labels
    if given is fitted or given.ids is None:
        return past
    if not len(unknown := np.flatnonzero(fitted.rows_of(given.ids.tolist()) < 0)):
        return past
    if not past.new_series:
        raise ValueError(
            f"No series has the id {given.ids[unknown].tolist()[0]!r}. Pass new_series=True to "
            "fit the new ones, or keep only the series that were fitted."
        )
    labels, none = fitted.with_ids(given.ids[unknown], given.id_types), 0 * unknown
    _warn_of_twins(fitted, given.ids[unknown].tolist())
    if isinstance(source.data, Table) and source.data.times:
        labels = _on_own_dates(_placed_rows(source, labels), source.data, labels, len(fitted))
    empty = Panel(np.empty(0), none, np.empty((0, past.regressors)))
    return past._replace(
        labels=labels,
        lengths=np.append(past.lengths, none),
        panel=cache(lambda: stack_panels([past.panel(), empty])),
        newcomers=len(unknown),
    )


def _warn_of_twins(fitted: Labels, ids: list[object]) -> None:
    known = {} if fitted.ids is None else {str(k).strip(): k for k in fitted.ids.tolist()}
    if twins := [id_ for id_ in ids if str(id_).strip() in known]:
        warn(
            f"The id {twins[0]!r} is taken for a new series, though "
            f"{known[str(twins[0]).strip()]!r} was fitted. If they are one, write the ids as the "
            "fitted ones were."
        )


def _on_own_dates(place: Placement, table: Table, labels: Labels, known: int) -> Labels:
    """The series after the `known` ones begin at their first times, on a grid of the others.

    Fitted series may differ in their day of the week or month, and in when they are open. A new one
    takes the grid that holds its times with the fewest gaps, and of those the commonest.
    """
    calendar, (rows, series, _) = labels.calendar, place.take(place.series >= known)
    where = where_row(place.rows, lambda j: labels.describe(place.series[j]))
    best, lenders = np.full(len(labels), np.inf), np.arange(len(labels))
    for ticks in later_ticks(table, labels, where) if len(rows) else ():
        for row in calendar.take(np.arange(known)).commonest_grids()[:_MOST_GRIDS]:
            steps, off = calendar.locate(np.full(len(rows), row), ticks[rows])
            since_first = steps - _first_steps(series, steps, len(labels))[series]
            score = Placement(rows, series, since_first).lengths(len(labels)).astype(float)
            score += 1e12 * np.bincount(series, off, len(labels))
            lenders[known:][(score < best)[known:]] = row
            best = np.minimum(best, score)
    labels = replace(labels, calendar=calendar.take(lenders))
    _, series, steps = dated(place, table, labels)
    first = _first_steps(series, steps, len(labels))
    return replace(labels, calendar=labels.calendar.begun_at(known, first[known:]))


def _first_steps(series: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    first = np.zeros(count, np.int64)
    first[series] = steps
    np.minimum.at(first, series, steps)
    return first


def on_fitted_calendar(source: Source, past: Past) -> tuple[Panel, Placement | None, Past]:
    """The values that lie after the old ones, where the rows of a table fell, and the old ones."""
    fitted, table = past.labels, source.data
    if not isinstance(table, Table):
        if past.revisions == "accept":
            raise ValueError(
                "Values without times follow the old ones, so they cannot revise them. For "
                "revisions=True, pass a frame with times; or fit again on the revised data."
            )
        for row, numbers in enumerate(source.row_numbers or ()):
            if _warn_of_skipped_rows(numbers, row, past):
                break
        return table, None, past
    rows, values = _fitted_rows(source, fitted), source.values()
    if table.times or not source.is_wide:
        place = dated(_placed_rows(source, fitted), table, fitted)
    else:
        place = _in_order(table.row_numbers, values, rows, past)
    column_of = np.zeros(len(fitted), int)
    column_of[rows] = np.arange(len(rows))
    values = values[place.rows, column_of[place.series]] if source.is_wide else values[place.rows]
    if len(values) and (place.steps < 0).all():
        early = fitted.describe_step(place.series[0], place.steps[0])
        raise ValueError(f"{early} is before the fitted data. Fit again on all of them.")
    past = with_revisions(past, place, values)
    is_new = place.steps >= past.lengths[place.series]
    new = place.take(is_new)
    _, series, steps = new.take(np.argsort(new.series, kind="stable"))
    check_gaps(fitted.calendar, series, steps, fitted.describe, past.lengths - 1)
    new = new._replace(steps=new.steps - past.lengths[new.series])
    lengths = new.lengths(len(fitted))
    return Panel.plain(spread(new, lengths, values[is_new], fitted), lengths), place, past


def with_revisions(
    past: Past, place: Placement, given: np.ndarray, regressors: bool = False
) -> Past:
    """The past with the changes that some rows make to its values, or to its `regressors`."""
    labels = past.labels
    again = np.flatnonzero((place.steps >= 0) & (place.steps < past.lengths[place.series]))
    again = again[~labels.may_repeat(place.series[again], place.steps[again])]
    if not len(again) or past.revisions == "ignore":
        return past
    panel, (_, series, steps) = past.panel(), place.take(again)
    at = steps + (0 if regressors and panel.shared else panel.offsets[series])
    old = (panel.exog if regressors else panel.values[:, None])[at]
    new = given[again].reshape(old.shape)
    same = _same(old, new)
    if regressors:
        same[:, past.unused] |= np.isnan(new[:, past.unused]) | (past.revisions == "refuse")
    if not len((changed := np.nonzero(~same))[0]):
        return past
    j, column = changed[0][0], changed[1][0]
    if past.revisions == "refuse":
        what = repr(past.terms[column]) if regressors else "the value"
        raise ValueError(
            f"{labels.describe_step(series[j], steps[j])} is already in the fit, but {what} has "
            f"changed from {old[j, column]:.15g} to {new[j, column]:.15g}. Pass revisions=True to "
            "accept the changes, or only later rows to keep the old values."
        )
    if len(erased := np.flatnonzero((~same & np.isnan(new)).any(1))):
        warn(
            f"Blanks take the place of {len(erased):,} old values, the first at "
            f"{labels.describe_step(series[erased[0]], steps[erased[0]])}, and those steps are now "
            "missing. To keep them, leave their rows out of a long frame."
        )
    places = (panel.offsets[series] + steps)[changed[0]]
    if regressors:
        panel = panel.select(np.arange(len(panel)))
        panel.exog[places, changed[1]] = new[changed]
    else:
        panel = replace(panel, values=panel.values.astype(float))
        panel.values[places] = new[changed]
    revised = {*past.revised, *series[changed[0]].tolist()}
    return past._replace(panel=lambda: panel, revised=tuple(sorted(revised)))


def _in_order(
    numbers: np.ndarray | None, values: np.ndarray, series: np.ndarray, past: Past
) -> Placement:
    """Rows without times are placed by the fitted series, and any new ones keep step with those."""
    known, steps = series < len(past.labels) - past.newcomers, np.arange(len(values))
    if not known.any():
        return Placement.shared(series, steps)
    if (repeating := _repeated_steps(numbers, values[:, known], series[known], past)) is not None:
        return Placement.shared(series, repeating)
    _warn_of_skipped_rows(numbers, series[known][0], past)
    starts = past.lengths[np.where(known, series, series[known][0])]
    place = Placement.shared(series, steps)
    return place._replace(steps=place.steps + np.repeat(starts, len(steps)))


def _repeated_steps(
    numbers: np.ndarray | None, values: np.ndarray, series: np.ndarray, past: Past
) -> np.ndarray | None:
    """The steps of rows that begin by repeating the end of the old data; None if they follow it."""
    calendar, end, starts = past.labels.calendar, int(past.lengths[series[0]]), [0]
    if (past.lengths[series] != end).any():
        return None
    if numbers is not None and len(numbers) and past.labels.reading.in_row_order:
        start, rest = divmod(int(numbers[0]) - int(calendar.origin[series[0]]), calendar.step)
        if not rest and (np.diff(numbers) == calendar.step).all():
            starts.insert(0, start)
        elif not rest and calendar.step == 1 and start >= 0:
            steps = start + numbers - numbers[0]
            if _overlaps(past, series, steps, values):
                return steps
    for start in starts:
        reaches_end = start < end <= start + len(values)
        if reaches_end and (start > 0 or _repeats(past, series, values[-start : end - start].T)):
            return start + np.arange(len(values))
    if len(series) == 1 and _repeats_without_gaps(past, series, values[:, 0]):
        raise ValueError(
            "The new values begin with all the old ones, but are missing at other steps, so they "
            "cannot be lined up. Pass only the later values, or fit again on all of them."
        )
    return None


def _overlaps(past: Past, series: np.ndarray, steps: np.ndarray, values: np.ndarray) -> bool:
    """Whether row numbers that skip some are the fit's steps, as its values at them show."""
    again = steps < past.lengths[series[0]]
    if again.sum() < 2 or (np.diff(steps) <= 0).any():
        return False
    old = past.panel().select(series).values.reshape(len(series), -1)[:, steps[again]]
    return bool(_same(old, values[again].T).all() and np.diff(old).any())


def _repeats_without_gaps(past: Past, series: np.ndarray, values: np.ndarray) -> bool:
    """Whether these begin with all the old values, once the missing ones are left out of both."""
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


def _warn_of_skipped_rows(numbers: np.ndarray | None, row: int, past: Past) -> bool:
    """Row numbers make no gaps, so warn if they go on from the fit's but leave some out."""
    if numbers is None or not len(numbers) or not past.labels.reading.in_row_order:
        return False
    calendar = past.labels.calendar
    last = calendar.origin[row] + calendar.step * (past.lengths[row] - 1)
    jumps = np.diff(numbers.astype(np.int64), prepend=last)
    if jumps.min() < calendar.step or jumps.max() == calendar.step:
        return False
    at = int((jumps > calendar.step).argmax())
    warn(
        f"The index skips from {numbers[at] - jumps[at]} to {numbers[at]} in "
        f"{past.labels.describe(row)}. It is taken for row numbers, so the values close up. If "
        "those steps are a gap, give them NaN or fit with freq=1; if not, reset the index."
    )
    return True


def completed(new: Panel, past: Past, observed: bool = False) -> Panel:
    """The panel with every regressor. An unused one that is absent or blank repeats its last."""
    unused = past.unused
    if len(unused) == past.regressors > new.exog.shape[1] == 0:
        new = Panel(new.values, new.lengths, np.full((len(new.values), len(unused)), np.nan))
    if new.exog.shape[1] != past.regressors:
        raise ValueError(
            f"The model has {past.regressors} regressors, but exog has {new.exog.shape[1]} columns."
        )
    if not np.isnan(new.exog[:, unused]).any():
        return new
    new, old = (panel.select(np.arange(len(panel))) for panel in (new, past.panel()))
    for j in unused:
        column, blank = old.exog[:, j], np.isnan(new.exog[:, j])
        last = old.each(np.maximum, np.where(np.isnan(column), -1, np.arange(len(column))), -1)
        new.exog[blank, j] = np.repeat(np.where(last < 0, 0, column[last]), new.lengths)[blank]
        varied = (old.each(np.fmax, column, 0.0) > old.each(np.fmin, column, 0.0)).any()
        if observed and varied and j in past.dropped and (blank & ~np.isnan(new.values)).any():
            warn(
                f"The dropped regressor {past.terms[j]!r} has no new values, so its last one "
                "stands in. That changes no forecast, but pass its true values if you will refit."
            )
    return new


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
