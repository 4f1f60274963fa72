"""What is needed to hand results back in the caller's terms."""

import importlib.util
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jarma._batching.panel import runs
from jarma._data.calendar import Calendar


class Columns(NamedTuple):
    """Column names of a long frame."""

    id: str = "unique_id"
    time: str = "ds"
    value: str = "y"

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> "Columns":
        """The defaults, overridden by any `id_col`, `time_col` and `value_col`."""
        return cls(*(options.get(f"{k}_col") or v for k, v in cls()._asdict().items()))


class IdType(NamedTuple):
    """The type of an id column in the library that it came from."""

    name: str
    categories: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: Any) -> "IdType":
        dtype = column.dtype
        if column.implementation.is_pandas():
            native = column.to_native().dtype
            if native.name == "category":
                return cls("category", native.categories.tolist(), bool(native.ordered))
            return cls(str(native))
        return cls(type(dtype).__name__, list(dtype.categories) if dtype == nw.Enum else None)

    def restore(self, column: Any) -> Any:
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


@dataclass(frozen=True)
class Labels:
    """Ids, dates and names of a panel, and the shape in which it arrived."""

    layout: str
    """One of "single", "array" (series, time) and "list"."""
    calendar: Calendar
    ids: np.ndarray | None = None
    id_type: IdType | None = None
    columns: Columns = Columns()  # noqa: RUF009
    regressors: tuple[str, ...] | None = None
    backend: str | None = None

    def __len__(self) -> int:
        return len(self.calendar.origin)

    @property
    def single(self) -> bool:
        return self.layout == "single"

    def take(self, rows: np.ndarray, single: bool = False) -> "Labels":
        ids = None if self.ids is None else self.ids[rows]
        layout = "single" if single else self.layout
        return replace(self, layout=layout, calendar=self.calendar.take(rows), ids=ids)

    def describe(self, row: int) -> str:
        """How a message names a series."""
        if self.ids is None:
            return "the series" if self.single else f"series {row}"
        return f"series {self.ids[row : row + 1].tolist()[0]!r}"

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {} if self.ids is None else {id_: row for row, id_ in enumerate(self.ids.tolist())}

    def row_of(self, id_: Any) -> int:
        """The position of an id."""
        if self.ids is not None and self.ids.dtype.kind == "M":
            id_ = np.asarray(id_).astype(self.ids.dtype).item()
        if id_ not in self._rows:
            raise KeyError(f"No series has the id {id_!r}.")
        return self._rows[id_]

    def find(self, key: Any) -> int:
        """An id, or a position when no id is a number."""
        numbered = isinstance(next(iter(self._rows), None), int | float)
        if numbered or not hasattr(key, "__index__"):
            return self.row_of(key)
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(f"There are {len(self)} series, so there is none at {key}.")
        return operator.index(key) % len(self)

    def by_id(self, values: Any, name: str) -> Any:
        """A dict or pandas series of values by id, in the order of the series; others unchanged."""
        if not (isinstance(values, Mapping) or nw.dependencies.is_pandas_series(values)):
            return values
        given, ids = dict(values), range(len(self)) if self.ids is None else self.ids.tolist()
        if missing := [id_ for id_ in ids if id_ not in given]:
            raise ValueError(f"{name} is given by id, but has no value for series {missing[0]!r}.")
        return np.array([given[id_] for id_ in ids], float)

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
        times: dict[str, np.ndarray] | None = None,
        backend: str | None = None,
    ) -> Any:
        """A frame with the id of each of `rows`, the dates of the steps in `times`, and `data`."""
        backend = backend or self.backend or _installed_backend()
        ids = np.arange(len(self)) if self.ids is None else self.ids
        column = _column(self.columns.id, ids, backend)
        if self.id_type is not None and backend == self.backend:
            column = self.id_type.restore(column)
        columns = [column[rows]]
        for name, steps in (times or {}).items():
            columns.append(
                self.calendar.clock.column(self.calendar.ticks(rows, steps), name, backend)
            )
        columns += [_column(name, np.asarray(values), backend) for name, values in data.items()]
        if len({column.name for column in columns}) < len(columns):
            raise ValueError(
                f"Two columns of the result would share a name: {[c.name for c in columns]}. "
                "Rename yours."
            )
        return nw.concat(
            [nw.maybe_reset_index(c.to_frame()) for c in columns], how="horizontal"
        ).to_native()

    def long_frame(
        self,
        first: np.ndarray,
        lengths: np.ndarray,
        data: dict[str, Any],
        backend: str | None = None,
    ) -> Any:
        """A row for each of `lengths` steps from step `first` of every series."""
        rows = np.repeat(np.arange(len(self)), lengths)
        return self.frame(rows, data, {self.columns.time: runs(first, lengths)}, backend)


def _column(name: str, values: np.ndarray, backend: Any) -> Any:
    if values.dtype.kind in "OU":
        return nw.new_series(
            name, values.tolist(), None if len(values) else nw.String, backend=backend
        )
    return nw.new_series(name, values, backend=backend)


def _installed_backend() -> str:
    for name in ("pandas", "polars", "pyarrow"):
        if importlib.util.find_spec(name):
            return name
    raise ImportError("Making a frame needs pandas or polars: pip install one of them.")
