"""Any labelled container, collected once, as columns and index levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jarma._data.columns import Column, floats, folded, tidy
from jarma._data.reading import INDEX


@dataclass(frozen=True)
class Table:
    """A frame of any library. The fields from `ids` on are the roles that `assign_roles` gives."""

    frame: nw.DataFrame[Any]
    types: Mapping[Any, nw.dtypes.DType]
    index: dict[Hashable, Column]
    """The levels of a pandas index, unless it only counts from zero."""
    is_series: bool = False
    ids: tuple[Hashable, ...] = ()
    times: tuple[Hashable, ...] = ()
    """With no times, the rows are taken in order."""
    value: Hashable | None = None
    """Only a long frame has a value column."""
    others: Sequence[Hashable] = ()
    """The series of a wide frame, or the regressors that a long one could have."""
    left_out: tuple[str, ...] = ()
    """Columns of row numbers, of remarks beside a wide frame's series, or of nothing."""

    @classmethod
    def of(cls, frame: nw.DataFrame[Any], is_series: bool = False) -> "Table":
        return cls(frame, frame.schema, _levels(frame), is_series)

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def names(self) -> list[Any]:
        return list(self.types)

    @property
    def backend(self) -> str:
        return str(self.frame.implementation)

    @property
    def row_numbers(self) -> np.ndarray | None:
        """The labels of a pandas index of whole numbers that are no times."""
        levels = list(self.index.values())
        if self.backend != "pandas" or len(levels) > 1:
            return None
        if not levels:
            return np.arange(len(self))
        plain = levels[0].dtype.is_integer() and levels[0].name not in self.times
        return levels[0].to_numpy() if plain else None

    def __getitem__(self, name: Any) -> Column:
        return self.frame.get_column(name) if name in self.types else self.index[name]

    def find(self, name: Hashable, any_case: bool = True) -> Hashable | None:
        """The column or level of this name, or else the one that is spelt nearly like it."""
        if name in self.types or name in self.index:
            return name
        for plain in (tidy, _words) if any_case else (tidy,):
            wanted = plain(name)
            if len(near := [k for k in (*self.names, *self.index) if plain(k) == wanted]) == 1:
                return near[0]
        return None

    def require(self, regressor: Hashable) -> Hashable:
        if (name := self.find(regressor)) is None:
            raise ValueError(f"The regressor {regressor!r} is not among the columns {self.names}.")
        return name

    def take(self, rows: np.ndarray) -> "Table":
        index = {name: level[rows] for name, level in self.index.items()}
        return replace(self, frame=self.frame[rows], index=index)

    def values(self, names: Sequence[Hashable], remedy: str = "") -> np.ndarray:
        """These columns as a (row, series) array."""
        if all(self.types[name].is_float() for name in names):
            places = {name: j for j, name in enumerate(self.names)}
            values = self.frame[:, [places[name] for name in names]].to_numpy()
            if values.dtype.kind == "f":
                return values

        def column(name: Hashable) -> np.ndarray:
            return floats(self[name], lambda row: f"row {row} of series {name!r}", remedy)

        return np.stack([column(name) for name in names], 1)


def _words(name: Hashable) -> list[str]:
    return folded(name).replace("_", " ").split()


def collect(x: Any) -> Table | None:
    """The table that `x` holds, or None if it has no labels. A lazy frame is run here, once."""
    if isinstance(x, Table):
        return x
    if isinstance(x, np.ndarray | list | tuple | Mapping) or x is None:
        return None
    if type(x).__module__.startswith("xarray.") and (x := _from_xarray(x)) is None:
        return None
    found = nw.from_native(_plain_arrow(x), allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        if found.implementation.is_dask():
            raise TypeError("For a Dask frame use jarma.dask, or call .compute() first.")
        return collect(found.collect().to_native())
    if isinstance(found, nw.Series):
        frame = (found if found.name not in (None, "") else found.alias("y")).to_frame()
        return Table.of(frame, is_series=True)
    return Table.of(found) if isinstance(found, nw.DataFrame) else None


def _levels(frame: nw.DataFrame[Any]) -> dict[Hashable, Column]:
    index = nw.maybe_get_index(frame)
    if index is None:
        return {}
    counts = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if counts and index.equals(nw.get_native_namespace(frame).RangeIndex(len(index))):
        return {}
    levels = {}
    for j, name in enumerate(index.names):
        name = name if name is not None else INDEX if index.nlevels == 1 else f"level {j}"
        level = index.get_level_values(j).to_series(name=name).reset_index(drop=True)
        levels[name] = nw.from_native(_plain_arrow(level), series_only=True)
    return levels


def _from_xarray(x: Any) -> Any:
    """A pandas object with time down its rows, or None for an array with no coordinates."""
    if not hasattr(x, "dtype"):
        return x.to_dataframe()[list(x.data_vars)]
    if not x.indexes or x.ndim > 2:
        return None
    dated = [k for k, index in x.indexes.items() if index.dtype.kind == "M"]
    named = [k for k in x.dims if folded(k) in ("time", "date", "ds", "year", "month")]
    return x.transpose((dated or named or x.dims)[-1], ...).to_pandas()


def _plain_arrow(x: Any) -> Any:
    """Arrow's views, and its dictionaries of anything but text, as the plain types."""
    pa = nw.dependencies.get_pyarrow()
    if pa is None:
        return x

    def plain(kind: Any, keep_categories: bool) -> Any:
        if pa.types.is_dictionary(kind) and not (keep_categories and kind.value_type == "string"):
            kind = kind.value_type
        return pa.large_string() if str(kind) == "string_view" else kind

    def column(values: Any, keep_categories: bool) -> Any:
        if (kind := plain(values.type, keep_categories)) == values.type:
            return values.unify_dictionaries()
        if pa.types.is_dictionary(values.type):
            parts = [part.dictionary.cast(kind).take(part.indices) for part in values.chunks]
            return pa.chunked_array(parts, kind)
        return values.cast(kind)

    def in_pandas(series: Any) -> Any:
        kind = getattr(series.dtype, "pyarrow_dtype", None)
        if kind is None or plain(kind, False) == kind:
            return series
        values = type(series.array)(column(series.array.__arrow_array__(), False))
        return type(series)(values, series.index, name=series.name)

    if isinstance(x, pa.Table | pa.RecordBatch):
        return pa.table([column(values, True) for values in pa.table(x).columns], x.schema.names)
    if nw.dependencies.is_pandas_series(x):
        return in_pandas(x)
    if nw.dependencies.is_pandas_dataframe(x):
        backed = [j for j, dtype in enumerate(x.dtypes) if hasattr(dtype, "pyarrow_dtype")]
        x = x.copy(deep=False) if backed else x
        for j in backed:
            x.isetitem(j, in_pandas(x.iloc[:, j]).array)
    return x
