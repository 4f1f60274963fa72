"""What is needed to hand results back in the caller's terms."""

import importlib.util
import operator
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jarma._core.panel import runs
from jarma._data.calendar import Calendar
from jarma._data.columns import Column, factorise_together, nulls, side_by_side
from jarma._data.reading import Reading
from jarma._data.table import Table


class IdType(NamedTuple):
    """The type of an id column in the library that it came from."""

    name: str
    categories: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: Column) -> "IdType":
        dtype = column.dtype
        if column.implementation.is_pandas():
            native = column.to_native().dtype
            if native.name == "category":
                return cls("category", native.categories.tolist(), ordered=bool(native.ordered))
            return cls(str(native))
        return cls(
            type(dtype).__name__, list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        )

    def restore(self, column: Column) -> Column:
        if column.implementation.is_pandas():
            pandas = nw.get_native_namespace(column)
            dtype = (
                self.name
                if self.categories is None
                else pandas.CategoricalDtype(self.categories, self.ordered)
            )
            return nw.from_native(column.to_native().astype(dtype), series_only=True)
        if self.categories is not None:
            return column.cast(nw.Enum(self.categories))
        simple = self.name.startswith(("Int", "UInt", "Float", "Categorical"))
        return column.cast(getattr(nw, self.name)) if simple else column


def as_ids(names: Sequence[Any]) -> np.ndarray:
    whole = all(isinstance(name, int | np.integer) for name in names)
    # NumPy rounds a mix of small and very large integers to floats.
    if whole and (ids := np.array(names)).dtype.kind != "f":
        return ids
    return np.fromiter(names, object, len(names))


def _joined_ids(parts: Sequence[np.ndarray]) -> np.ndarray:
    if len({part.dtype.kind for part in parts}) == 1:
        return np.concatenate(parts)
    return as_ids([id_ for part in parts for id_ in part.tolist()])


def _check_distinct(ids: np.ndarray, count: int) -> None:
    """Each of `count` series needs an id of its own, in as many columns as the others' ids."""
    counts = Counter(ids.tolist())
    if len(ids) < count or len({len(k) if isinstance(k, tuple) else 0 for k in counts}) > 1:
        raise ValueError(
            "Some of the series have ids that the others lack, or have in other columns. Name "
            "them all in the same way."
        )
    if len(counts) < count:
        raise ValueError(
            f"The id {counts.most_common(1)[0][0]!r} is in more than one of the results. Leave it "
            "out of all but one with fit[ids], or give each series a name of its own."
        )


def read_ids(table: Table) -> tuple[np.ndarray, tuple[IdType, ...], np.ndarray]:
    """The sorted ids of a long table, their types, and each row's place among them.

    Ids in several columns are tuples, with None for a part that is blank.
    """
    columns = [table[name] for name in table.ids]
    if (nameless := np.logical_and.reduce(list(map(nulls, columns)))).any():
        names = " or ".join(map(repr, table.ids))
        raise ValueError(f"Row {nameless.argmax()} has no {names}. Give it one.")
    parts, places = factorise_together(columns)
    if len(parts) > 1:
        parts = [as_ids(list(zip(*(part.tolist() for part in parts), strict=True)))]
    return parts[0], tuple(map(IdType.of, columns)), places


@dataclass(frozen=True)
class Labels:
    """Ids, dates and names of a panel, and the shape in which it arrived."""

    layout: str
    """One of "single", "array" (series, time) and "list"."""
    calendar: Calendar
    ids: np.ndarray | None = None
    id_types: tuple[IdType, ...] | None = None
    reading: Reading = Reading()  # noqa: RUF009
    backend: str | None = None

    def __len__(self) -> int:
        return len(self.calendar.origin)

    @property
    def single(self) -> bool:
        return self.layout == "single"

    @property
    def regressors(self) -> tuple[str, ...] | None:
        """The name of each coefficient, if the regressors had names."""
        return self.reading.terms or None

    @property
    def repeats_an_hour(self) -> bool:
        """Whether the two values of an hour that the local clock repeats share one step."""
        return bool(self.reading.local_clock) and self.calendar.rule == "wall"

    def may_repeat(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Which of these steps can have two rows."""
        if not self.repeats_an_hour:
            return np.zeros(len(rows), bool)
        if self.calendar.clock.zone is None:
            return self.calendar.clock.at_night(self.calendar.ticks(rows, steps))
        return self.calendar.occurrences(rows, steps) > 1

    def take(self, rows: np.ndarray, single: bool = False) -> "Labels":
        ids = None if self.ids is None else self.ids[rows]
        layout = "single" if single else self.layout
        return replace(self, layout=layout, calendar=self.calendar.take(rows), ids=ids)

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Those of the series of each part in turn, to be read as the first part was."""
        first, named = parts[0], [part.ids for part in parts if part.ids is not None]
        kinds = {(part.reading.regressors, part.reading.in_row_order) for part in parts}
        headers = {part.reading.header for part in parts} - {()}
        if len(kinds) > 1 or len(headers) > len(set(map(frozenset, headers))):
            raise ValueError(
                "The results differ in their regressors, or in whether they have times, so they "
                "cannot be joined. Fit each to the same columns, in the same order."
            )
        ids = _joined_ids(named) if named else None
        if ids is not None:
            _check_distinct(ids, sum(map(len, parts)))
        return replace(
            first,
            layout="list" if any(part.layout == "list" for part in parts) else "array",
            calendar=Calendar.joined([part.calendar for part in parts]),
            ids=ids,
            id_types=first._types_for(ids, [part.id_types for part in parts]),
        )

    def with_ids(self, ids: np.ndarray, id_types: tuple[IdType, ...] | None = None) -> "Labels":
        """With more series after these, which for now have the dates of the first."""
        named = replace(self, ids=np.arange(len(self))) if self.ids is None else self
        more = replace(self.take(np.zeros(len(ids), int)), ids=ids, id_types=id_types)
        return Labels.joined([named, more])

    def _types_for(
        self, ids: np.ndarray | None, types: Sequence[tuple[IdType, ...] | None]
    ) -> tuple[IdType, ...] | None:
        """The types of these labels, if they can hold the `ids`, which came in `types`."""
        if self.id_types is None or ids is None:
            return None
        columns = zip(*ids, strict=True) if self.id_types[1:] else [ids.tolist()]
        found = []
        for j, (own, column) in enumerate(zip(self.id_types, columns, strict=True)):
            if own.categories is not None:
                categories = dict.fromkeys([*own.categories, *column])
                own = own._replace(categories=[one for one in categories if one is not None])
            elif any(other is None or other[j] != own for other in types):
                return None
            found.append(own)
        return tuple(found)

    def describe(self, row: int) -> str:
        """How a message names a series."""
        if self.ids is None:
            return "the series" if self.single else f"series {row}"
        return f"series {self.ids[row : row + 1].tolist()[0]!r}"

    def describe_step(self, row: int, step: int) -> str:
        return f"{self.calendar.show(row, step)} in {self.describe(row)}"

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {} if self.ids is None else {id_: row for row, id_ in enumerate(self.ids.tolist())}

    def _key(self, id_: Any) -> Any:
        """An id as `_rows` spells it: a date in the ids' own unit, and a blank part as None."""
        if self.ids is not None and self.ids.dtype.kind == "M":
            with suppress(ValueError):
                return np.asarray(id_).astype(self.ids.dtype).item()
        if isinstance(id_, tuple):
            return tuple(None if isinstance(k, float) and np.isnan(k) else k for k in id_)
        return id_

    def rows_of(self, ids: Sequence[Any], or_position: bool = False) -> np.ndarray:
        """The position of each id, or -1 if no series has it. Series without ids go by position."""
        rows = np.array([self._rows.get(id_, -1) for id_ in ids], int)
        by_position = or_position or self.ids is None
        for j in np.flatnonzero(rows < 0).tolist():
            with suppress(LookupError):
                rows[j] = self.find(ids[j]) if by_position else self._rows[self._key(ids[j])]
        return rows

    def is_one_key(self, key: Any) -> bool:
        """Whether `key` selects one series. A tuple does if the ids are tuples."""
        if isinstance(key, tuple) and isinstance(next(iter(self._rows), None), tuple):
            return True
        return not isinstance(key, slice) and np.ndim(key) == 0

    def find(self, key: Any) -> int:
        """The row of an id, or of a position when no id is a number."""
        numbered = isinstance(next(iter(self._rows), None), int | float)
        if numbered or not hasattr(key, "__index__"):
            if self._key(key) not in self._rows:
                raise KeyError(f"No series has the id {key!r}.")
            return self._rows[self._key(key)]
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(f"There are {len(self)} series, so there is none at {key}.")
        return operator.index(key) % len(self)

    def by_id(self, values: Any, name: str) -> Any:
        """A dict or pandas series of values by id, in the order of the series; others unchanged."""
        if not (isinstance(values, Mapping) or nw.dependencies.is_pandas_series(values)):
            return values
        given, ids = dict(values), range(len(self)) if self.ids is None else self.ids.tolist()
        if set(given) == set(range(len(self))) and all(isinstance(id_, str) for id_ in ids):
            ids = range(len(self))
        if missing := [id_ for id_ in ids if id_ not in given]:
            raise ValueError(f"{name} is given by id, but has no value for series {missing[0]!r}.")
        return np.array([given[id_] for id_ in ids], float)

    def with_reading(self, **changes: Any) -> "Labels":
        return replace(self, reading=replace(self.reading, **changes))

    def unbatch(self, x: np.ndarray) -> Any:
        """Drop the series axis if there was none."""
        return x[0] if self.single else x

    def series(self, flat: np.ndarray, lengths: np.ndarray) -> Any:
        """Flat values in the shape of the input."""
        if self.single:
            return flat
        if self.layout == "array" and (lengths == lengths[0]).all():
            return flat.reshape(len(lengths), -1)
        return np.split(flat, np.cumsum(lengths)[:-1])

    def frame(
        self,
        rows: np.ndarray,
        data: dict[str, Any],
        times: Sequence[tuple[Hashable, np.ndarray]] = (),
        backend: str | None = None,
    ) -> Any:
        """A frame with the id of each of `rows`, the dates of the steps in `times`, and `data`."""
        backend = backend or self.backend or installed_backend()
        calendar, columns = self.calendar, [column[rows] for column in self._id_columns(backend)]
        for name, steps in times:
            columns.append(calendar.clock.column(calendar.ticks(rows, steps), name, backend))
        columns += [_column(name, np.asarray(values), backend) for name, values in data.items()]
        if len({column.name for column in columns}) < len(columns):
            raise ValueError(
                f"Two columns of the result would share a name: {[c.name for c in columns]}. "
                "Rename yours."
            )
        return side_by_side(columns).to_native()

    def long_frame(
        self,
        first: np.ndarray,
        lengths: np.ndarray,
        data: dict[str, Any],
        backend: str | None = None,
    ) -> Any:
        """A row for each of `lengths` steps from step `first` of every series."""
        rows, steps = np.repeat(np.arange(len(self)), lengths), runs(first, lengths)
        if not (happen := self.calendar.occurrences(rows, steps) > 0).all():
            rows, steps = rows[happen], steps[happen]
            data = {name: np.asarray(values)[happen] for name, values in data.items()}
        return self.frame(rows, data, [(self.reading.time, steps)], backend)

    def with_values(self, values: np.ndarray, results: dict[str, Any]) -> dict[Any, Any]:
        """The data's own column before `results`, marked if one of those has its name."""
        name = self.reading.value
        return {f"{name}_actual" if name in results else name: values} | results

    def _id_columns(self, backend: str) -> list[Column]:
        ids, names = np.arange(len(self)) if self.ids is None else self.ids, self.reading.ids
        parts = [as_ids(part) for part in zip(*ids, strict=True)] if names[1:] else [ids]
        columns = [_column(name, part, backend) for name, part in zip(names, parts, strict=True)]
        if self.id_types is None or backend != self.backend:
            return columns
        return list(map(IdType.restore, self.id_types, columns))


def _column(name: Any, values: np.ndarray, backend: Any) -> Column:
    if values.dtype.kind not in "OU":
        return nw.new_series(name, values, backend=backend)
    listed = values.tolist()
    present = [value for value in listed if value is not None]
    if present and all(type(value) is int for value in present) and max(present) > 2**53:
        # Left to infer a type, the libraries would round these to floats, or overflow.
        if backend == "pandas":
            return nw.new_series(name, values, backend=backend)
        if min(present) >= 0 and max(present) < 2**64:
            return nw.new_series(name, listed, nw.UInt64, backend=backend)
    return nw.new_series(name, listed, None if listed else nw.String, backend=backend)


def installed_backend() -> str:
    for name in ("pandas", "polars", "pyarrow"):
        if importlib.util.find_spec(name):
            return name
    raise ImportError("Making a frame needs pandas or polars: pip install one of them.")
