"""Read series and regressors that come as arrays or lists."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jarma._core.panel import Panel
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma.process.params import is_traced

AXES = "Time is the last axis: pass (time,) for one series or (series, time) for many."
EMPTY = "y is empty: there is no value to work with."
_FORM = attrgetter("ndim", "dtype")


def numbers(x: Any, name: str) -> np.ndarray:
    """An array of real numbers with NaN for missing values, without a copy if it already is one."""
    if np.ma.isMaskedArray(x):
        return numbers(np.asarray(x), name) + np.where(np.ma.getmaskarray(x), np.nan, 0)
    try:
        values = x if isinstance(x, np.ndarray) else np.asarray(x)
        if values.dtype.kind in "biuf":
            return values if isinstance(values, np.memmap) else np.asarray(values)
        if values.dtype.kind == "O":
            return values.astype(float)
        cause = f"it has type {values.dtype}"
    except (TypeError, ValueError) as error:
        if is_traced(x):
            raise TypeError(
                f"{name} is traced, and this function cannot run under jit, vmap or grad. "
                "Use jarma.mle, or the functions in jarma.estimators."
            ) from None
        cause = str(error)
    raise TypeError(f"{name} must hold real numbers, with NaN for missing values; {cause}.")


def is_list_of_arrays(y: object) -> bool:
    first = y[0] if isinstance(y, list | tuple) and len(y) else None
    return hasattr(first, "__len__") and not isinstance(first, str)


def is_list_of(y: object, count: int) -> bool:
    return isinstance(y, list | tuple) and len(y) == count


def holds_labels(y: object) -> bool:
    """Whether `y` is a list in which some entry is a series or a frame of some library."""
    if not isinstance(y, list | tuple):
        return False
    return any(
        nw.dependencies.is_into_series(one) or nw.dependencies.is_into_dataframe(one)
        for one in dict(zip(map(type, y), y, strict=True)).values()
    )


def header(entry: Any) -> tuple[str, ...]:
    """The names of a frame's columns or of a dict's; none for anything else."""
    own = entry if isinstance(entry, Mapping) else getattr(entry, "columns", ())
    return tuple(map(str, getattr(entry, "column_names", own)))


def common_header(entries: Any) -> tuple[str, ...]:
    """The first header in a list of frames, if all have those columns in some order."""
    found = list(filter(None, map(header, entries))) if holds_labels(entries) else []
    return found[0] if len(set(map(frozenset, found))) == 1 else ()


def in_order_of(names: tuple[str, ...], entry: Any) -> Any:
    """A frame or a dict that has just these columns, in their order. Anything else is unchanged."""
    own = header(entry)
    if own == names or sorted(own) != sorted(set(names)):
        return entry
    places = list(map(own.index, names))
    if isinstance(entry, Mapping):
        return dict(list(entry.items())[j] for j in places)
    return nw.from_native(entry).select(nw.nth(*places)).to_native()


def is_text(x: Any) -> bool:
    """Whether `x` is a string, or a list or array that holds some."""
    if isinstance(x, np.ndarray | list | tuple) or type(x).__name__ in ("Index", "Categorical"):
        return getattr(x, "ndim", 1) == 1 and any(isinstance(value, str) for value in x[:100])
    return isinstance(x, str) or (
        nw.dependencies.is_polars_series(x) and is_text(x[:100].to_list())
    )


def read_values(y: Any, fitted: Labels | None = None) -> tuple[Panel, str]:
    """The panel in one series, a (series, time) array or a list of series, and its layout.

    What follows a `fitted` panel may also be one number, or one for each series.
    """
    if fitted is None:
        values, lengths, layout = _flat(y, "y")
        if not len(values):
            raise ValueError(EMPTY)
        if layout == "array":
            _check_axes(values.reshape(len(lengths), -1))
        return Panel.plain(values, lengths), layout
    is_one_number = np.isscalar(y) or getattr(y, "shape", None) == ()
    values, lengths, layout = _flat([y] if is_one_number else y, "new")
    if layout == "single" and not fitted.single and len(values) == len(fitted):
        lengths = np.ones(len(fitted), int)
    check_count(len(lengths), fitted)
    return Panel.plain(values.astype(float), lengths), layout


def check_count(count: int, fitted: Labels) -> None:
    if count != len(fitted):
        raise ValueError(
            f"The fit has {len(fitted)} series, but the new values are for {count}. {AXES}"
        )


def _flat(y: Any, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Flat values, lengths and layout. Values are copied, unless they are memory-mapped."""
    if isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1:
        y = y.tolist()
    if is_list_of_arrays(y):
        if set(map(type, y)) == {np.ndarray} and set(map(_FORM, y)) == {(1, np.dtype(float))}:
            return np.concatenate(y), np.fromiter(map(len, y), int), "list"  # Nothing to convert.
        parts = [numbers(series, f"{name}[{j}]") for j, series in enumerate(y)]
        for j, part in enumerate(parts):
            if part.ndim != 1:
                raise ValueError(
                    f"{name}[{j}] has shape {part.shape}, but each entry of a list must be one "
                    "series."
                )
        return np.concatenate(parts), np.array([len(part) for part in parts]), "list"
    values = numbers(y, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {values.shape}. {AXES}")
    mapped = isinstance(values, np.memmap) and values.mode == "r"
    flat = np.asarray(values).reshape(-1) if mapped else np.array(values, order="C").reshape(-1)
    if values.ndim == 1:
        return flat, np.array([len(flat)]), "single"
    return flat, np.full(len(values), values.shape[1]), "array"


def with_regressors(values: np.ndarray, lengths: np.ndarray, exog: Any) -> Panel:
    """Attach (time, k) regressors that all series share, (series, time, k), or a list of them."""
    equal = (lengths == lengths[0]).all()
    if is_list_of_arrays(exog) and (not equal or np.ndim(exog[0]) == 2):
        parts = [as_matrix(numbers(part, f"exog[{j}]")) for j, part in enumerate(exog)]
        width = max(parts, key=len).shape[-1]
        parts = [part if len(part) else np.empty((0, width)) for part in parts]
        if [part.shape for part in parts] != [(n, width) for n in lengths]:
            raise ValueError(
                "exog must hold one (time, k) matrix for each series, as long as that series."
            )
        return Panel(values, lengths, np.concatenate(parts).astype(float))
    if not equal:
        raise ValueError(
            "The series differ in length, so exog must be a list with a (time, k) matrix for each."
        )
    matrix = np.array(as_matrix(numbers(exog, "exog")), float, order="C")
    if matrix.shape[:-1] not in [(lengths[0],), (len(lengths), lengths[0])]:
        raise ValueError(
            f"exog has shape {np.shape(exog)}, but must be ({lengths[0]}, k), or "
            f"({len(lengths)}, {lengths[0]}, k) if it differs by series."
        )
    if matrix.ndim == 2:
        return Panel(values, lengths, matrix, shared=True)
    return Panel(values, lengths, matrix.reshape(len(values), matrix.shape[-1]))


def as_matrix(x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, 1) if x.ndim < 2 else x


def _check_axes(y: np.ndarray) -> None:
    if y.shape[1] == 1 and len(y) > 1:
        raise ValueError(f"y has shape {y.shape}, which is {len(y)} series of one value. {AXES}")
    if len(y) < 2 * y.shape[1]:
        return
    corner = y[:200, :50].astype(float)
    with np.errstate(all="ignore"):
        down, across = (
            np.nan_to_num(np.abs(np.diff(corner, axis=axis)), posinf=0).mean() for axis in (0, 1)
        )
    if y.shape[1] <= 10 or down < across / 2:
        warn(
            f"y is read as {len(y)} series of {y.shape[1]} values, but looks like (time, "
            f"series). {AXES}"
        )
