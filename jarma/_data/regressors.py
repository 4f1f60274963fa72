"""Regressors as numbers, matched to the values by name, id and time where they have them."""

from collections.abc import Collection, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jarma._core.panel import Panel
from jarma._data import arrays
from jarma._data.columns import Column, Where, blanks, factorise, floats
from jarma._data.continuation import Past, with_revisions
from jarma._data.labels import Labels, installed_backend, read_ids
from jarma._data.notices import warn
from jarma._data.placement import Placement, dated, spread
from jarma._data.reading import Reading, Regressor
from jarma._data.roles import assign_roles, regressor_of
from jarma._data.sources import Source, only_count
from jarma._data.table import Table, collect


class Exog(NamedTuple):
    """Regressors that came apart from the values: their numbers, names, and any table."""

    values: Any
    regressors: tuple[Regressor, ...] | None = None
    table: Table | None = None
    series: int | None = None
    """The series that they are for, if each has an entry of its own."""

    @property
    def is_dated(self) -> bool:
        return self.table is not None and bool(self.table.times)

    @property
    def row_numbers(self) -> np.ndarray | None:
        return None if self.table is None or self.is_dated else self.table.row_numbers


def _dummies(column: Column, regressor: Regressor, where: Where) -> np.ndarray:
    levels, rows = list(map(str, regressor.levels or ())), np.flatnonzero(~blanks(column))
    result = np.full((len(column), len(levels) - 1), np.nan)
    if len(rows):
        distinct, places = factorise(column[rows])
        for j, level in enumerate(distinct.tolist()):
            if str(level) not in levels:
                raise ValueError(
                    f"The regressor {regressor.name!r} is {level!r} in "
                    f"{where(rows[(places == j).argmax()])}, but its fitted levels are {levels}. "
                    "Use one of those, or fit again on data that have it."
                )
        at = np.array([levels.index(str(level)) for level in distinct.tolist()])
        result[rows] = at[places, None] == np.arange(1, len(levels))
    return result


def design(
    table: Table, regressors: Sequence[Regressor], where: Where, optional: Collection[str] = ()
) -> np.ndarray:
    """A row for each of the table's, and a column for each term; NaN for absent `optional` ones."""
    remedy = (
        "Name the regressors with exog=[...], where text becomes dummies, or pass exog=[] for none."
    )
    parts = [np.empty((len(table), 0))]
    for regressor in regressors:
        if regressor.name in optional and table.find(regressor.name) is None:
            parts.append(np.full((len(table), len(regressor.terms)), np.nan))
            continue
        name = table.require(regressor.name)
        if regressor.levels is None:
            parts.append(floats(table[name], where, remedy)[:, None])
        else:
            parts.append(_dummies(table[name], regressor, where))
    return np.concatenate(parts, 1)


def _broadcast(columns: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    try:
        return np.broadcast_arrays(*columns)
    except ValueError:
        shapes = [column.shape for column in columns]
        raise ValueError(f"The columns of exog must be equally long, not {shapes}.") from None


def _from_dict(exog: Mapping[Any, Any]) -> Table | None:
    """A dict as a table, if it holds dates or categories. Otherwise it needs no frame library."""
    if any(map(nw.dependencies.is_pandas_series, exog.values())):
        return collect(nw.dependencies.get_pandas().DataFrame(dict(exog)))
    if not any(map(arrays.is_text, exog.values())):
        return None
    columns = _broadcast([np.atleast_1d(values) for values in exog.values()])
    data = {str(name): values.tolist() for name, values in zip(exog, columns, strict=True)}
    return Table.of(nw.from_dict(data, backend=installed_backend()))  # type: ignore[arg-type]


def _read(
    exog: Any,
    reading: Reading,
    known: tuple[Regressor, ...] | None = None,
    optional: Collection[str] = (),
) -> Exog:
    """Regressors in any container; in the order of those `known` from a fit, if there are any."""
    names = [regressor.name for regressor in known or ()]
    if header := arrays.common_header(exog):
        exog = [arrays.in_order_of(header, one) for one in exog]
        exog = [arrays.in_order_of(reading.header, one) for one in exog]
    table = _from_dict(exog) if isinstance(exog, Mapping) else collect(exog)
    if table is not None:
        table = assign_roles(table, fitted=reading, regressors=names)
        own = [*filter(None, [table.value]), *table.others]
        if known is None:
            known = tuple(regressor_of(table[k], k) for k in table.names if k in own)
        elif table.is_series and len(known) == 1:
            known = (known[0]._replace(name=str(own[0])),)
        return Exog(design(table, known, lambda row: f"row {row} of exog", optional), known, table)
    if isinstance(exog, Mapping):
        values = {str(k): arrays.numbers(column, f"exog[{k!r}]") for k, column in exog.items()}
        known = known or tuple(map(Regressor, values))
        terms = [term for regressor in known for term in regressor.terms]
        spared = [term for one in known if one.name in optional for term in one.terms]
        if missing := [term for term in terms if term not in values and term not in spared]:
            raise ValueError(f"The regressor {missing[0]!r} is not among {list(values)}.")
        columns = _broadcast([values.get(term, np.array(np.nan)) for term in terms])
        return Exog(np.stack(columns, -1), known) if set(terms) & set(values) else Exog(None)
    if known is not None and sum(len(regressor.terms) for regressor in known) > 1:
        raise ValueError(
            f"The regressors have names, {names}. Pass a frame or a dict, so that they are "
            "matched by name."
        )
    return Exog(exog)


def first_regressors(source: Source, labels: Labels) -> list[Exog]:
    """The regressors that came beside first data: one `Exog` for all, or one for each series."""
    if source.exog_by_series:
        found = _read_entries(source, source.exog, labels)
        if not found and any(entry is not None for entry in source.exog):
            raise ValueError("Every entry of exog is empty. Give each a row for each value.")
        return found
    given = _read(source.exog, labels.reading)
    if isinstance(source.data, Panel):
        return [given._replace(table=None)]  # The values have no times to match.
    if source.is_wide or given.is_dated:
        return [_beside(given, source.data.row_numbers)]
    if source.frame is None:
        raise ValueError(
            "With several dated series, exog must have an entry for each, or be one dated frame."
        )
    raise TypeError(
        "With a long frame, regressors are its columns: exog must be a list of their names, "
        "or a frame with times of its own."
    )


def later_regressors(source: Source, past: Past, lengths: np.ndarray) -> list[Exog]:
    """`first_regressors`, for the `lengths` steps after a fit, in an update or in a forecast."""
    exog, reading = source.exog, past.labels.reading
    if exog is None and past.needed:
        names = past.needed if reading.regressors else past.regressors
        assumed = " They were the frame's other columns: to use none, fit again with exog=[]."
        raise ValueError(
            f"The model has regressors ({names}), so their values for these steps must be passed "
            f"as exog.{assumed if reading.regressors_assumed else ''}"
        )
    if exog is None:
        return []
    if not past.regressors:
        raise ValueError("The model has no regressors, but exog was given.")
    if (entries := _later_entries(source, past, lengths)) is not None:
        if past.revisions != "accept":  # Only a revision could concern a series with no new step.
            entries = [one if n else None for one, n in zip(entries, lengths, strict=True)]
        found = _read_entries(source, entries, past.labels, past.optional)
        if not found and past.needed and lengths.any():
            raise ValueError(f"exog has no rows for {past.labels.describe(int(lengths.argmax()))}.")
        return found
    exog = collect(exog) or exog
    by_name = past.regressors > 1 and isinstance(exog, Table | Mapping)
    given = _read(exog, reading, past.named if by_name else reading.regressors, past.optional)
    if given.values is None:
        return []
    if source.frame is not None:
        return [_beside(given, source.frame.row_numbers)]
    return [_next_rows(given, past, lengths)]


def _later_entries(source: Source, past: Past, lengths: np.ndarray) -> list[Any] | None:
    """An entry for each fitted series, if the regressors came as a dict by id or as such a list."""
    exog, labels = source.exog, past.labels
    if source.exog_by_series:
        return exog
    if isinstance(exog, Mapping):
        ids = range(len(labels)) if labels.ids is None else labels.ids.tolist()
        has_all, has_some = set(exog) == set(ids), not set(exog).isdisjoint(ids)
        if set(map(str, exog)) & {*past.terms, *labels.reading.regressor_names}:
            # A regressor that came as a series for each id may bear the name of the first id.
            by_id = has_all and labels.layout == "list" and len(ids) > 1
        else:
            by_id = has_all if labels.ids is None else has_some
        return [exog.get(id_) for id_ in ids] if by_id else None
    if not arrays.is_list_of(exog, len(labels)):
        return None
    if arrays.holds_labels(exog):
        # Regressors that were fitted without names can still be matched by time.
        alike = len({frozenset(arrays.header(one)) for one in exog}) == 1
        if labels.regressors or (alike and not labels.reading.in_row_order):
            return exog
    # One regressor may come as a plain series for each. Beside a frame, that would be its rows.
    if past.regressors == 1 and source.frame is None and np.ndim(exog[0]) == 1:
        return exog if list(map(np.size, exog)) == lengths.tolist() else None
    return None


def _read_entries(
    source: Source, entries: Sequence[Any], labels: Labels, optional: Collection[str] = ()
) -> list[Exog]:
    """The entries that have rows. Any names are those of the fit, or else of the first."""
    known, found = labels.reading.regressors, list[Exog]()
    for row, entry in enumerate(entries):
        if entry is None or (isinstance(entry, Sized) and not len(entry)):
            continue
        entry = arrays.in_order_of(labels.reading.header, entry)
        one = _read(entry, labels.reading, known, optional)
        known = known or one.regressors
        if source.row_numbers and isinstance(source.data, Panel):  # Values with no times to match.
            one = _beside(one, source.row_numbers[row])._replace(table=None)
        matrix = arrays.as_matrix(arrays.numbers(one.values, f"exog[{row}]"))
        if found and matrix.shape[1:] != found[0].values.shape[1:]:
            raise ValueError(
                f"exog[{row}] has shape {matrix.shape}, and exog[{found[0].series}] "
                f"{found[0].values.shape}. Give every series the same regressors."
            )
        found.append(Exog(matrix, known, one.table, row))
    return found


def _beside(exog: Exog, wanted: np.ndarray | None) -> Exog:
    """The rows of undated regressors that have the `wanted` row numbers, if all are there."""
    own = exog.row_numbers
    if own is None or wanted is None or np.array_equal(own, wanted):
        return exog
    if len(np.unique(own)) < len(own) or not np.isin(wanted, own).all():
        return exog
    if len(own) > len(wanted) and only_count(wanted):
        return exog
    if len(own) == len(wanted):
        warn(
            "The values and exog have the same row numbers in different orders, and are paired by "
            "those. To pair them by position, call .reset_index(drop=True) on both."
        )
    order = np.argsort(own)
    return Exog(exog.values[order[np.searchsorted(own, wanted, sorter=order)]], exog.regressors)


def _next_rows(exog: Exog, past: Past, lengths: np.ndarray) -> Exog:
    """Undated rows beyond the new steps are cut off, if their numbers show where they belong."""
    labels, numbers, count = past.labels, exog.row_numbers, lengths[0]
    if numbers is None or len(numbers) <= count or not labels.reading.in_row_order:
        return exog
    _, series, steps = Placement.following(past.lengths, lengths)
    if np.array_equal(labels.calendar.ticks(series, steps), np.tile(numbers[:count], len(labels))):
        return Exog(exog.values[:count], exog.regressors)
    return exog


def attach(
    given: list[Exog], panel: Panel, labels: Labels, first: np.ndarray, place: Placement | None
) -> Panel:
    """Give regressors to a panel that starts at the steps `first`: by time, or else row by row.

    If the values came in a table, its rows fell at `place`, and the regressors' rows go with them.
    """
    if not given:
        return panel
    if (exog := given[0]).series is not None:
        place = Placement.following(first, panel.lengths) if place is None else place
        return at_places(panel, labels, *_entries_in_place(given, labels, place), first)
    if exog.table is not None and (exog.table.times or exog.table.ids):
        return at_places(panel, labels, *_by_time(exog, labels), first)
    if place is None or not len(place.rows):
        return arrays.with_regressors(panel.values, panel.lengths, exog.values)
    lengths = np.full(len(panel), place.rows.max() + 1)
    rows = arrays.with_regressors(np.broadcast_to(0.0, lengths.sum()), lengths, exog.values)
    picked = rows.exog[place.rows + (0 if rows.shared else rows.offsets[place.series])]
    return at_places(panel, labels, picked, place, first)


def revised_by(given: list[Exog], past: Past) -> Past:
    """Regressors that came apart from the values revise the old steps that they have dates for."""
    if not (parts := [_by_time(one, past.labels) for one in given if one.is_dated]):
        return past
    values, place = _stacked(parts)
    has_row = ~np.isnan(values).all(1)
    return with_revisions(past, place.take(has_row), values[has_row], regressors=True)


def _by_time(exog: Exog, labels: Labels) -> tuple[np.ndarray, Placement]:
    """The rows of a table that lie on a step of some series, and where."""
    table = exog.table
    assert table is not None
    if exog.series is not None:
        place = Placement.long(np.full(len(table), exog.series))
    elif table.ids:
        ids, _, places = read_ids(table)
        place = Placement.long(labels.rows_of(ids.tolist())[places])
    else:
        place = Placement.shared(np.arange(len(labels)), np.arange(len(table)))
    # The table may also cover other series, and days that are closed.
    place = dated(place.take(place.series >= 0), table, labels, skip_closed=True)
    return exog.values[place.rows], place


def _entries_in_place(
    given: list[Exog], labels: Labels, place: Placement
) -> tuple[np.ndarray, Placement]:
    """The rows of all entries. Undated ones go with the rows of their series' values."""
    ends = np.cumsum(np.bincount(place.series, minlength=len(labels)))
    rows_of = np.split(np.lexsort((place.rows, place.series)), ends[:-1])
    parts = []
    for one in given:
        assert one.series is not None
        if one.is_dated:
            parts.append(_by_time(one, labels))
        elif len(rows := rows_of[one.series]) in (0, len(one.values)):
            parts.append((one.values[: len(rows)], place.take(rows)))
        else:
            raise ValueError(
                f"exog[{one.series}] has {len(one.values)} rows, its series {len(rows)}."
            )
    return _stacked(parts)


def _stacked(parts: list[tuple[np.ndarray, Placement]]) -> tuple[np.ndarray, Placement]:
    values, places = zip(*parts, strict=True)
    return np.concatenate(values), Placement._make(map(np.concatenate, zip(*places, strict=True)))


def at_places(
    panel: Panel, labels: Labels, values: np.ndarray, place: Placement, first: np.ndarray
) -> Panel:
    """Give a panel a row of regressors for each place. Every observed step needs one."""
    place = place._replace(steps=place.steps - first[place.series])
    inside = (place.steps >= 0) & (place.steps < panel.lengths[place.series])
    marked = np.pad(values[inside], ((0, 0), (0, 1)))
    placed = spread(place.take(inside), panel.lengths, marked, labels)
    if len(absent := np.flatnonzero(np.isnan(placed[:, -1]) & ~np.isnan(panel.values))):
        series = np.searchsorted(panel.offsets, absent, "right") - 1
        steps = first[series] + absent - panel.offsets[series]
        if (happens := labels.calendar.occurrences(series, steps) > 0).any():
            j = happens.argmax()
            raise ValueError(f"exog has no row for {labels.describe_step(series[j], steps[j])}.")
        placed[absent] = 0  # An hour that the clock skips has no values to give.
    return Panel(panel.values, panel.lengths, placed[:, :-1])
