"""What is in one column of a pandas, polars or Arrow frame."""

import datetime as dt
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

Column: TypeAlias = nw.Series[Any]
Where: TypeAlias = Callable[[int], str]
"""Names, for a message, the series that a row is in."""


def where_row(codes: np.ndarray, where: Where) -> Where:
    """Names a code as `where` names the first row that has it."""
    return lambda code: where(int((codes == code).argmax()))


def tidy(name: Hashable) -> str:
    """A name without the spaces, quotes and byte-order mark that a file may leave around it."""
    return str(name).strip(" \t\r\n\ufeff\xa0\"'")


def folded(name: Hashable) -> str:
    return tidy(name).casefold()


def is_period(column: Column) -> bool:
    return str(getattr(column.to_native(), "dtype", "")).startswith("period[")


def pandas_zone(column: Column) -> dt.tzinfo | None:
    """Asked of pandas itself, since narwhals does not know dateutil's zones."""
    return getattr(getattr(column.to_native(), "dtype", None), "tz", None)


def is_dated(column: Column) -> bool:
    return column.dtype in (nw.Datetime, nw.Date) or is_period(column) or bool(pandas_zone(column))


def is_numeric(column: Column) -> bool:
    return column.dtype.is_numeric() or column.dtype == nw.Boolean


def nulls(column: Column) -> np.ndarray:
    """Which rows are null or NaN."""
    if column.dtype.is_float():
        return np.isnan(floats(column, str))
    return np.asarray(column.is_null().to_numpy(), bool)


def blanks(column: Column) -> np.ndarray:
    """Which rows are null, NaN or nothing but spaces."""
    missing = nulls(column)
    if column.dtype == nw.String and not missing.all():
        distinct = column.drop_nulls().unique().to_list()
        if spaces := [text for text in distinct if isinstance(text, str) and not text.strip()]:
            return missing | np.asarray(column.is_in(spaces).fill_null(False).to_numpy(), bool)
    return missing


def factorise(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of a column, and each row's place among them.

    Nulls and NaN come first, as None.
    """
    if (column.null_count() or column.dtype.is_float()) and (missing := nulls(column)).any():
        places, listed = np.zeros(len(column), np.int64), []
        if not missing.all():
            distinct, present = factorise(column[np.flatnonzero(~missing)])
            places[~missing], listed = present + 1, distinct.tolist()
        return np.array([None, *listed], object), places
    native = column.to_native()
    if column.implementation.is_pandas():
        places, distinct = native.factorize()
        values = np.asarray(distinct)
        if values.dtype == object and column.dtype.is_integer():
            values = values.astype(np.uint64 if column.dtype == nw.UInt64 else np.int64)
    elif column.implementation.is_pyarrow():
        decoded = native.cast(getattr(native.type, "value_type", native.type))
        encoded = decoded.combine_chunks().dictionary_encode()
        places, values = np.asarray(encoded.indices), np.asarray(encoded.dictionary)
    else:
        lookup = column.unique().alias("key").to_frame().with_row_index("place")
        rows = column.alias("key").to_frame().with_row_index("row").join(lookup, on="key")
        places, values = np.empty(len(column), np.int64), lookup["key"].to_numpy()
        places[rows["row"].to_numpy()] = rows["place"].to_numpy()
    try:
        order = np.argsort(values, kind="stable")
    except TypeError:
        raise TypeError(f"The column {column.name!r} mixes types. Convert it to one.") from None
    return np.asarray(values)[order], np.argsort(order)[places]


def factorise_together(columns: Sequence[Column]) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct combinations, as an array for each column, and each row's place among them."""
    values, places = factorise(columns[0])
    parts = [values]
    for column in columns[1:]:
        values, inner = factorise(column)
        pairs, places = np.unique(places * len(values) + inner, return_inverse=True)
        parts = [*(part[pairs // len(values)] for part in parts), values[pairs % len(values)]]
    return parts, places


def side_by_side(columns: Sequence[Column]) -> nw.DataFrame[Any]:
    """A frame of these columns, paired by position and not by any pandas index."""
    return nw.concat([nw.maybe_reset_index(c.to_frame()) for c in columns], how="horizontal")


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def floats(column: Column, where: Where, remedy: str = "") -> np.ndarray:
    """A column as float64, with NaN for nulls and empty text."""
    if is_numeric(column):
        return np.asarray(column.cast(nw.Float64).to_numpy(), float)
    values = np.where(blanks(column), np.nan, np.array(column.to_list(), object))
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        row = next(j for j, value in enumerate(values) if not is_number(value))
    text = values[row] if isinstance(values[row], str) else ""
    if any(map(str.isdigit, text)) and set(text) & set(",' \xa0$€£%"):
        remedy = (
            f"Remove units, and give the file's reader its thousands and decimal marks. {remedy}"
        )
    raise ValueError(
        f"The column {column.name!r} holds {values[row]!r} in {where(row)}, which is not a "
        f"number. {remedy or 'Use numbers, and NaN or null for missing values.'}".rstrip()
    )
