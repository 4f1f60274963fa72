"""Trading-day and Easter regressors for monthly and quarterly data, as in X-13ARIMA-SEATS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jarma._data.calendar import Calendar, month_start
from jarma._data.frequency import describe
from jarma._data.opening import DAY_NAMES
from jarma._terms.spans import months_a_step, require_dates, spans, years_of
from jarma._terms.term import Term

_CONTRASTED = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
_MOST_EASTER_DAYS = 80
"""From 1 January to the earliest Easter."""


@dataclass(frozen=True)
class TradingDays(Term):
    """The number of Mondays, ..., Saturdays in a step, each less the number of Sundays."""

    @property
    def name(self) -> str:
        return "trading_days"

    @property
    def columns(self) -> list[str]:
        return [f"trading_days[{day}]" for day in _CONTRASTED]

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        first, stop = spans(calendar, rows, steps)
        # Whole weeks cancel, which leaves the weekday of the first day and the days left over.
        start, spare, weekday = np.ogrid[:7, :7, :7]
        extra = ((weekday - start) % 7 < spare).astype(float)
        contrasted = [DAY_NAMES.index(day) for day in _CONTRASTED]
        contrasts = extra[..., contrasted] - extra[..., [DAY_NAMES.index("Sun")]]
        return contrasts[first % 7, (stop - first) % 7]


@dataclass(frozen=True)
class Easter(Term):
    """The share of the `days` days before Easter Sunday that lie in a step."""

    days: int = 8

    @property
    def name(self) -> str:
        return "easter"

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


def read_trading(trading_days: Any, easter: Any, calendar: Calendar) -> tuple[Term, ...]:
    """The terms that `trading_days=` and `easter=` ask for."""
    if not _is_switch(trading_days):
        raise TypeError(f"trading_days must be True or False, not {trading_days!r}.")
    terms: list[Term] = [TradingDays()] if trading_days else []
    if _is_switch(easter):
        terms += [Easter()] if easter else []
    elif isinstance(easter, int | np.integer) and 1 <= easter <= _MOST_EASTER_DAYS:
        terms.append(Easter(days=int(easter)))
    else:
        raise ValueError(
            f"easter must be True, False or a whole number of days from 1 to {_MOST_EASTER_DAYS}, "
            f"not {easter!r}."
        )
    remedies = {
        "trading_days": "for a pattern within the week, use a seasonal period",
        "easter": "give the dates of Easter in holidays=, with a holiday_window=",
    }
    for term in terms:
        require_dates(calendar, f"{term.name}=")
        if months_a_step(calendar) not in (1, 3):
            raise ValueError(
                f"{term.name}= is for monthly or quarterly data, but these are "
                f"{describe(calendar)}. Leave it out; {remedies[term.name]}."
            )
    return tuple(terms)
