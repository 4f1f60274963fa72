"""Columns of pandas, polars and other frames, through narwhals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np


def as_frame(x: Any) -> Any:
    """A narwhals frame if `x` is a frame or a series of some library, or else None."""
    if isinstance(x, np.ndarray | list | tuple | Mapping) or x is None:
        return None
    found = nw.from_native(x, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        if found.implementation.is_dask():
            raise TypeError("For a Dask frame use jarma.dask, or call .compute() first.")
        return found.collect()
    if isinstance(found, nw.Series):
        return (found if found.name not in (None, "") else found.alias("y")).to_frame()
    return found if isinstance(found, nw.DataFrame) else None


def is_series(x: Any) -> bool:
    return nw.dependencies.is_into_series(x)


def index_column(frame: Any, level: Any = None) -> Any:
    """A pandas index, or a level of it, as a series; None if it only counts the rows."""
    index = nw.maybe_get_index(frame)
    if index is None or (level is not None and level not in index.names):
        return None
    if level is None and index.nlevels > 1:
        raise ValueError("The index has several levels. Call .reset_index(), and name the columns.")
    index = index if level is None else index.get_level_values(level)
    if level is None and index.dtype.kind in "iu" and (index == np.arange(len(index))).all():
        return None
    return nw.from_native(index.to_series(name="index").reset_index(drop=True), series_only=True)


def named_column(frame: Any, name: str) -> Any:
    """The column, or else the level of a pandas index, of that name; None if there is neither."""
    return frame.get_column(name) if name in frame.columns else index_column(frame, name)


def time_column(frame: Any, name: str) -> tuple[Any, Any]:
    """The times of a frame, or None, and the name of the column that holds them."""
    if (times := named_column(frame, name)) is not None:
        return times, name
    dated = [k for k, dtype in frame.schema.items() if dtype in (nw.Datetime, nw.Date)]
    return (
        (frame.get_column(dated[0]), dated[0]) if len(dated) == 1 else (index_column(frame), None)
    )


def floats(
    column: Any,
    where: Callable[[int], str],
    remedy: str = "Use numbers, and NaN or null for missing values.",
) -> np.ndarray:
    """A column as float64, with NaN for nulls."""
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return np.asarray(column.cast(nw.Float64).to_numpy(), float)
    values = np.where(column.is_null().to_numpy(), np.nan, np.array(column.to_list(), object))
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        row = next(j for j, value in enumerate(values) if not _is_number(value))
    raise ValueError(
        f"The column {column.name!r} holds {values[row]!r} in {where(row)}, which is not a "
        f"number. {remedy}"
    )


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def matrix(frame: Any, names: Sequence[Any], where: Callable[[int], str]) -> np.ndarray:
    """The named regressor columns as (row, k)."""
    by_text = {str(name): name for name in frame.columns}
    if missing := [name for name in names if str(name) not in by_text]:
        raise ValueError(f"The regressor {missing[0]!r} is not among the columns {frame.columns}.")
    remedy = "If it is not a regressor, drop it, or name the regressors with exog=[...]."
    columns = [floats(frame.get_column(by_text[str(name)]), where, remedy) for name in names]
    return np.stack(columns, 1) if columns else np.empty((len(frame), 0))
