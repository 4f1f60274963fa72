"""Time columns of any kind as integers, and back."""

import datetime as dt
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([T ].*)?)?)?$")
_OFFSET = re.compile(r"[T ].*(Z|[+-]\d\d:?\d\d)$")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})$")


@dataclass(frozen=True)
class Clock:
    """What the integers of a time column mean."""

    kind: str = "integer"
    """Or "datetime", or "period" for the ordinals of pandas periods."""
    unit: str = ""
    """NumPy's unit of a datetime ("D" for dates), or the frequency of a period."""
    zone: str | None = None

    @property
    def day(self) -> int:
        """Ticks in a day."""
        return int(np.timedelta64(1, "D") // np.timedelta64(1, self.unit))  # type: ignore[call-overload]

    def _tzinfo(self) -> dt.tzinfo:
        assert self.zone is not None
        if offset := re.search(r"[+-]\d\d:\d\d$", self.zone):
            return dt.datetime.fromisoformat(f"2000-01-01T00:00{offset[0]}").tzinfo or dt.UTC
        return (
            dt.UTC
            if self.zone == "UTC"
            else ZoneInfo(self.zone.split("zoneinfo/")[-1].rstrip("')"))
        )

    def _shift(
        self, ticks: np.ndarray, offset_at: Callable[[dt.datetime], Any], sign: int
    ) -> np.ndarray:
        # Clocks change on the quarter hour, so each quarter is looked up once.
        second = self.day // 86400
        quarters, back = np.unique(ticks // (900 * second), return_inverse=True)
        moments = (quarters * 900).astype("datetime64[s]").tolist()
        offsets = np.array([offset_at(moment).total_seconds() for moment in moments], np.int64)
        return ticks + sign * second * offsets[back].reshape(ticks.shape)

    def to_wall(self, ticks: np.ndarray) -> np.ndarray:
        """Local clock readings of UTC instants."""
        if self.zone is None:
            return ticks
        zone = self._tzinfo()
        return self._shift(
            ticks, lambda t: t.replace(tzinfo=dt.UTC).astimezone(zone).utcoffset(), 1
        )

    def from_wall(self, ticks: np.ndarray) -> np.ndarray:
        """UTC instants of local readings; of a repeated hour, the first."""
        if self.zone is None:
            return ticks
        zone = self._tzinfo()
        return self._shift(ticks, lambda t: t.replace(tzinfo=zone).utcoffset(), -1)

    def convert(self, ticks: np.ndarray, other: "Clock") -> np.ndarray:
        """Ticks of another clock on this one."""
        comparable = (self.kind, self.zone is None) == (other.kind, other.zone is None)
        if not comparable or (self.kind == "period" and self.unit != other.unit):
            raise ValueError(f"These times are {other}, but those of the fitted data are {self}.")
        if self.kind != "datetime":
            return ticks
        given = ticks.astype(f"datetime64[{other.unit}]")
        converted = given.astype(f"datetime64[{self.unit}]")
        if (converted != given).any():
            raise ValueError(
                f"The time {given[converted != given][0]} is not on the fitted calendar."
            )
        return converted.astype(np.int64)

    def show(self, tick: int) -> str:
        if self.kind == "period":
            return str(nw.dependencies.get_pandas().Period(ordinal=tick, freq=self.unit))
        if self.kind == "integer":
            return str(tick)
        wall = self.to_wall(np.array([tick])).astype(f"datetime64[{self.unit}]")
        return str(np.datetime_as_string(wall, "auto")[0])

    def __str__(self) -> str:
        if self.kind == "datetime":
            return f"dates in {self.zone or 'no time zone'}"
        return "integers" if self.kind == "integer" else f"periods of {self.unit}"

    def column(self, ticks: np.ndarray, name: str, backend: Any) -> Any:
        """A narwhals series of these times."""
        if self.kind == "period":
            import pandas as pd

            periods = pd.Series(pd.PeriodIndex.from_ordinals(ticks, freq=self.unit), name=name)
            if backend == "pandas":
                return nw.from_native(periods, series_only=True)
            return nw.new_series(name, periods.astype(str).tolist(), backend=backend)
        unit = self.unit
        if unit == "s" or (unit == "D" and backend == "pandas"):
            unit = "s" if backend == "pandas" else "ms"
        values = (
            ticks.astype(f"datetime64[{self.unit}]").astype(f"datetime64[{unit}]")
            if unit
            else ticks
        )
        series = nw.new_series(name, values, backend=backend)
        if self.zone is None:
            return series
        zone: Any = self._tzinfo() if backend == "pandas" else getattr(self._tzinfo(), "key", "UTC")
        return series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def read_times(times: Any, where: Callable[[int], str]) -> tuple[np.ndarray, Clock]:
    """Ticks and clock of a narwhals series. `where(row)` names the series that a row is in."""
    if times.null_count():
        raise ValueError(
            f"A time is missing in {where(int(times.is_null().to_numpy().argmax()))}. "
            "Drop that row."
        )
    native, dtype = times.to_native(), times.dtype
    if str(getattr(native, "dtype", "")).startswith("period["):
        return native.array.asi8, Clock("period", str(native.dtype)[7:-1])
    if dtype.is_numeric():
        values = times.to_numpy()
        if (broken := values != np.round(values)).any():
            row = int(broken.argmax())
            raise ValueError(
                f"The time {values[row]} in {where(row)} is neither a date nor a whole number."
            )
        return values.astype(np.int64), Clock()
    if dtype == nw.Date:
        days = times.cast(nw.Datetime("ms")).to_numpy().astype("datetime64[D]")
        return days.astype(np.int64), Clock("datetime", "D")
    if dtype == nw.Datetime:
        naive = (
            times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            if dtype.time_zone
            else times
        )
        ticks = naive.to_numpy().astype(f"datetime64[{dtype.time_unit}]").astype(np.int64)
        return ticks, Clock("datetime", dtype.time_unit, dtype.time_zone)
    if dtype == nw.Duration:
        raise ValueError(
            "The times are durations. Add them to a start date, or count steps instead."
        )
    distinct, codes = factorise(times)
    texts = [str(value).strip() for value in distinct.tolist()]
    parsed, zone = _parse(texts, lambda j: where(int((codes == j).argmax())), codes[0])
    dates_only = zone is None and (parsed == parsed.astype("datetime64[D]")).all()
    unit = "D" if dates_only else "us"
    return parsed.astype(f"datetime64[{unit}]").astype(np.int64)[codes], Clock(
        "datetime", unit, zone
    )


def _parse(
    texts: list[str], where: Callable[[int], str], first: int
) -> tuple[np.ndarray, str | None]:
    """ISO 8601, or day and month in the one order that fits every value."""
    if _DAY_AND_MONTH.match(texts[first]):
        parts = [m.groups() if (m := _DAY_AND_MONTH.match(t)) else ("0", "0", "0") for t in texts]
        month_first, day_first = (all(int(p[j]) <= 12 for p in parts) for j in (0, 1))
        if month_first and day_first:
            raise ValueError(
                f"The date {texts[first]!r} in {where(first)} could be day/month or month/day. "
                "Convert the column to dates first, or write it as YYYY-MM-DD."
            )
        iso = [f"{p[2]}-{int(p[day_first]):02}-{int(p[not day_first]):02}" for p in parts]
    else:
        iso = texts
    parsed = np.empty(len(texts), "datetime64[us]")
    for j, text in enumerate(iso):
        try:
            if not _ISO.match(text):
                raise ValueError
            with warnings.catch_warnings(action="ignore"):  # NumPy warns that it converts to UTC.
                parsed[j] = np.datetime64(text)
        except ValueError:
            raise ValueError(
                f"Cannot read the time {texts[j]!r} in {where(j)}. Use dates, whole numbers, or "
                "text in the form YYYY-MM-DD."
            ) from None
    offsets = {found[1] for text in iso if (found := _OFFSET.search(text))}
    if len(offsets) == 1 and ":" in (offset := min(offsets)):
        return parsed, f"UTC{offset}"
    return parsed, "UTC" if offsets else None


def factorise(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of a narwhals series, and each row's place among them."""
    distinct = column.unique()
    values = np.asarray(distinct.to_numpy())
    try:
        order = np.argsort(values, kind="stable")
    except TypeError:
        raise TypeError(f"The column {column.name!r} mixes types. Convert it to one.") from None
    lookup = distinct.alias("key").to_frame().with_row_index("place")
    rows = column.alias("key").to_frame().with_row_index("row").join(lookup, on="key")
    codes = np.empty(len(column), np.int64)
    codes[rows["row"].to_numpy()] = np.argsort(order)[rows["place"].to_numpy()]
    return values[order], codes
