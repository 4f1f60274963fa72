"""Seasons of any length, as sums of sines and cosines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from jarma._core.panel import Panel
from jarma._data.calendar import Calendar
from jarma._data.frequency import describe
from jarma._data.notices import warn
from jarma._terms.term import Term
from jarma.process.params import whole_number

MOST_HARMONICS = 20
"""The criterion chooses at most this many harmonics of one period."""
_LARGEST_ORDER = 128
_WEEKS_A_YEAR = 365.25 / 7
_UNITS_A_WEEK = {"h": 168, "day": 7, "D": 7, "B": 5, "W": 1} | {
    unit: count / _WEEKS_A_YEAR for unit, count in {"month": 12, "M": 12, "Q": 4, "Y": 1}.items()
}
"""The keys are the rules of calendars, and the frequencies of pandas' periods."""


@dataclass(frozen=True)
class Fourier(Term):
    """Waves that repeat every `period` steps, in phase with each series' first step."""

    period: float
    harmonics: tuple[int, ...]
    order: int
    """How many of `harmonics` are in use."""
    chosen: bool = False
    """Whether the criterion chooses the order."""

    @property
    def name(self) -> str:
        return f"season_{self.period:g}"

    @property
    def waves(self) -> list[tuple[str, int]]:
        """The function and the harmonic of each column. A sine of two steps is all zeros."""
        return [
            (wave, j)
            for j in self.harmonics[: self.order]
            for wave in ("sin", "cos")
            if wave == "cos" or 2 * j < self.period
        ]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{wave}{j}]" for wave, j in self.waves]

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(steps, return_inverse=True)
        table = np.empty((len(distinct), len(self.waves)))
        for column, (wave, j) in enumerate(self.waves):
            # Whole turns are taken off first, so that differencing cancels a wave exactly.
            turns = distinct * j % self.period / self.period
            table[:, column] = getattr(np, wave)(2 * np.pi * turns)
        return table[places]

    @property
    def is_selected(self) -> bool:
        return self.chosen

    def renewed(self, panel: Panel, calendar: Calendar) -> Self:
        return replace(self, order=len(self.harmonics))

    def joined(self, parts: Sequence[Self], counts: Sequence[int]) -> Self | None:
        widest = [replace(part, order=max(one.order for one in parts)) for part in parts]
        return Term.joined(widest[0], widest, counts)


def _steps_a_week(calendar: Calendar) -> tuple[float, float]:
    """The steps of a week, with and without closed times; NaN if the times are no dates."""
    clock = calendar.clock
    if (opening := calendar.opening) is not None:
        return opening.patterns.shape[1], opening.per_week[opening.which].min()
    if clock.kind == "datetime" and calendar.in_ticks:
        units = 7.0 * clock.day
    elif clock.kind == "datetime":
        units = _UNITS_A_WEEK.get(calendar.rule, 24 / _WEEKS_A_YEAR)  # Or else half months.
    else:
        units = _UNITS_A_WEEK.get(clock.unit.partition("-")[0], np.nan)
    return units / calendar.step, units / calendar.step


def longer_period(calendar: Calendar, period: int) -> float | None:
    """The next season that the dates suggest: a week after a day, or a year after a week."""
    week = float(_steps_a_week(calendar)[1])
    if period > 1 and week == period:
        return week * _WEEKS_A_YEAR
    return week if 1 < period < week <= 7 * period and week % period == 0 else None


def warn_of_closed_days(terms: Sequence[Fourier], calendar: Calendar) -> None:
    """Point out a period that is a year in days, weeks or hours, but not in the data's steps."""
    week, kept = _steps_a_week(calendar)
    for term in terms:
        *others, own = np.abs(term.period / np.array([1, 7, 168, week, kept]) - _WEEKS_A_YEAR)
        if min(others) < 0.25 < own:
            warn(
                f"A period counts steps, and these data are {describe(calendar)}, so "
                f"{term.period:g} steps are {term.period / kept:.0f} weeks. For a yearly season, "
                f"use the period {round(kept * _WEEKS_A_YEAR, 1):g}."
            )


def _checked_period(period: Any, name: str) -> float:
    if isinstance(period, bool) or not isinstance(period, Real) or not 2 <= float(period) < np.inf:
        raise ValueError(f"A period in {name} must be a number of steps from 2 up, not {period!r}.")
    return float(period)


def _frequencies(period: float, harmonics: Iterable[int]) -> set[float]:
    return {round(j / period, 12) for j in harmonics}


def _claimed(period: float, highest: int, most: int, taken: set[float]) -> tuple[int, ...]:
    """At `most` so many harmonics up to the `highest`, whose frequencies now join those `taken`."""
    free = [j for j in range(1, highest + 1) if round(j / period, 12) not in taken][:most]
    taken |= _frequencies(period, free)
    return tuple(free)


def read_seasons(seasons: object) -> list[Fourier]:
    """The terms of `seasons=`. A wave that two periods share belongs to the shorter."""
    if not isinstance(seasons, Mapping):
        raise TypeError(
            "seasons must map each period to its number of harmonics, as in "
            f"{{365.25: 3, 7: 2}}, not {seasons!r}."
        )
    terms, taken = [], set[float]()
    for period, given in sorted((_checked_period(k, "seasons"), v) for k, v in seasons.items()):
        order, most = whole_number(given, f"seasons[{period:g}]"), min(period // 2, _LARGEST_ORDER)
        if order > most:
            raise ValueError(f"A period of {period:g} has at most {most:g} harmonics, not {order}.")
        if harmonics := _claimed(period, order, order, taken):
            terms.append(Fourier(period, harmonics, order=len(harmonics)))
    return terms


def split_periods(period: Any, given: Sequence[Fourier]) -> tuple[int, list[Fourier]]:
    """The seasonal ARIMA period of `period=`, and the terms to choose among for the others.

    The shortest period goes to the ARIMA model if it is whole. Those in `given` are settled.
    """
    if isinstance(period, str):
        raise ValueError(f"period must be a number, several, or 'infer', not {period!r}.")
    period = 1 if period is None else period
    several = isinstance(period, tuple | list | np.ndarray) and np.ndim(period) > 0
    if not several and not (isinstance(period, float | np.floating) and period != 1):
        return whole_number(period, "period", 1), []
    listed = [k for k in (period if several else [period]) if isinstance(k, bool) or k != 1]
    periods = sorted({_checked_period(k, "period") for k in listed})
    own = int(periods.pop(0)) if periods and periods[0].is_integer() else 1
    taken = _frequencies(own, range(1, own // 2 + 1))
    taken = taken.union(*(_frequencies(term.period, term.harmonics) for term in given))
    terms = []
    for length in sorted(set(periods) - {term.period for term in given}):
        harmonics = _claimed(length, min(int(length // 2), _LARGEST_ORDER), MOST_HARMONICS, taken)
        terms.append(Fourier(length, harmonics, order=len(harmonics), chosen=True))
    return own, terms
