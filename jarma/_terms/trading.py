"""Trading-day and Easter regressors for monthly and quarterly data, as in X-13ARIMA-SEATS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jarma._core.panel import Panel
from jarma._data.calendar import Calendar, month_start, months_of
from jarma._data.frequency import describe
from jarma._data.opening import DAY_NAMES
from jarma._terms.spans import Spans, months_a_step, require_dates, spans, years_of
from jarma._terms.term import Term

LEAP_YEAR = "trading_days[leap_year]"
_MEAN_FEBRUARY = 28.25
_NEVER = np.iinfo(np.int64).max
_CONTRASTED = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
_MOST_EASTER_DAYS = 80
"""The days from 1 January to the earliest Easter."""


@dataclass(frozen=True)
class TradingDays(Term):
    """The number of Mondays, ..., Saturdays in a step, each less the number of Sundays.

    A seventh column, if there is one, is the length of February less its mean of 28.25 days.
    """

    leap_after: np.ndarray | None = None
    """For each series, how many steps it takes to show the effect of a leap year, or `_NEVER`,
    which makes its seventh column zero. With None there is no such column."""

    name = "trading_days"

    @property
    def columns(self) -> list[str]:
        weekdays = [f"trading_days[{day}]" for day in _CONTRASTED]
        return weekdays if self.leap_after is None else [*weekdays, LEAP_YEAR]

    @property
    def varies_by_series(self) -> bool:
        return self.leap_after is not None and bool((self.leap_after == _NEVER).any())

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        held = spans(calendar, rows, steps)
        if self.leap_after is None:
            return _weekday_contrasts(held)
        leap_year = np.where(self.leap_after[rows] == _NEVER, 0, _leap_year(held))
        return np.column_stack([_weekday_contrasts(held), leap_year])

    def take(self, rows: np.ndarray) -> Self:
        return self if self.leap_after is None else replace(self, leap_after=self.leap_after[rows])

    def renewed(self, panel: Panel, calendar: Calendar) -> Self:
        if self.leap_after is None or not self.leap_after.any():  # Zeros say that it is fixed.
            return self
        return replace(self, leap_after=_steps_to_show_leap_year(panel, calendar))

    def joined(self, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        if all(part.leap_after is None for part in parts):
            return self
        needed = [
            np.full(count, _NEVER) if part.leap_after is None else part.leap_after
            for part, count in zip(parts, counts, strict=True)
        ]
        return replace(self, leap_after=np.concatenate(needed))


def _steps_to_show_leap_year(panel: Panel, calendar: Calendar) -> np.ndarray:
    """For each series, the steps that it takes to hold a leap February and two others.

    With only ordinary ones, the column would stand for February itself, and a leap year would get
    three times that effect, reversed.
    """
    observed = ~np.isnan(panel.values)
    rows = np.repeat(np.arange(len(panel)), panel.lengths)[observed]
    steps = panel.steps[observed]
    column = _leap_year(spans(calendar, rows, steps))

    def steps_to_first(wanted: np.ndarray) -> np.ndarray:
        counts = np.full(len(panel), _NEVER)
        np.minimum.at(counts, rows[wanted], steps[wanted] + 1)
        return counts

    first_ordinary = steps_to_first(column < 0)
    second_ordinary = steps_to_first((column < 0) & (steps >= first_ordinary[rows]))
    return np.maximum(steps_to_first(column > 0), second_ordinary)


def _weekday_contrasts(held: Spans) -> np.ndarray:
    # Whole weeks cancel, which leaves the weekday of the first day and the days left over.
    start, spare, weekday = np.ogrid[:7, :7, :7]
    extra = ((weekday - start) % 7 < spare).astype(float)
    contrasted = [DAY_NAMES.index(day) for day in _CONTRASTED]
    contrasts = extra[..., contrasted] - extra[..., [DAY_NAMES.index("Sun")]]
    return contrasts[held.first % 7, (held.stop - held.first) % 7]


def _leap_year(held: Spans) -> np.ndarray:
    """0.75 for a step that holds a leap February, -0.25 for any other February, and else 0."""
    months = months_of(held.first)
    february = months + (1 - months) % 12  # The first one from each step's start on.
    start, stop = month_start(february), month_start(february + 1)
    return np.where(stop <= held.stop, stop - start - _MEAN_FEBRUARY, 0)


@dataclass(frozen=True)
class Easter(Term):
    """The share of the `days` days before Easter Sunday that lie in a step."""

    days: int = 8

    name = "easter"

    @property
    def columns(self) -> list[str]:
        return ["easter"]

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if not len(steps):
            return np.zeros((0, 1))
        held = spans(calendar, rows, steps)
        first, last = years_of(np.array([held.first.min(), held.stop.max()]))
        days = easter_sundays(np.arange(first, last + 1))[:, None] + np.arange(-self.days, 0)
        return held.tally(days.ravel())[:, None] / self.days


def easter_sundays(years: np.ndarray) -> np.ndarray:
    """Western Easter by the Gregorian computus, in days since 1970."""
    golden, century = years % 19 + 1, years // 100 + 1
    solar, lunar = 3 * century // 4 - 12, (8 * century + 5) // 25 - 5
    epact = (11 * golden + 20 + lunar - solar) % 30
    epact += (epact == 24) | ((epact == 25) & (golden > 11))
    march_21 = month_start(12 * (years - 1970) + 2) + 20
    full_moon = march_21 + (23 - epact) % 30
    return full_moon + 7 - (full_moon - DAY_NAMES.index("Sun")) % 7


def _is_switch(value: object) -> bool:
    return value is None or isinstance(value, bool | np.bool_)


def read_trading(
    trading_days: Any, easter: Any, panel: Panel, calendar: Calendar, leap_is_fixed: bool = False
) -> tuple[Term, ...]:
    """The terms that `trading_days=` and `easter=` ask for.

    Trading days get the leap-year column if its coefficient is fixed, or a series can estimate it.
    """
    if not _is_switch(trading_days):
        raise TypeError(f"trading_days must be True or False, not {trading_days!r}.")
    terms: list[Term] = []
    if trading_days:
        remedy = "for a pattern within the week, use a seasonal period"
        _require_months(calendar, "trading_days", remedy)
        needed = 0 * panel.lengths if leap_is_fixed else _steps_to_show_leap_year(panel, calendar)
        terms.append(TradingDays(None if (needed == _NEVER).all() else needed))
    is_days = isinstance(easter, int | np.integer) and 1 <= easter <= _MOST_EASTER_DAYS
    if not (_is_switch(easter) or is_days):
        raise ValueError(
            f"easter must be True, False or a whole number of days from 1 to {_MOST_EASTER_DAYS}, "
            f"not {easter!r}."
        )
    if easter:
        remedy = "give the dates of Easter in holidays=, with a holiday_window="
        _require_months(calendar, "easter", remedy)
        terms.append(Easter() if _is_switch(easter) else Easter(days=int(easter)))
    return tuple(terms)


def _require_months(calendar: Calendar, argument: str, remedy: str) -> None:
    require_dates(calendar, f"{argument}=")
    if months_a_step(calendar) not in (1, 3):
        raise ValueError(
            f"{argument}= is for monthly or quarterly data, but these are {describe(calendar)}. "
            f"Leave it out; {remedy}."
        )
