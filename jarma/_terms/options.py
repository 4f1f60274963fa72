"""The arguments of `fit`, `auto` and `ensemble` that ask for terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from jarma._data.read import Dataset
from jarma._terms.fourier import Fourier, read_seasons, warn_of_closed_days
from jarma._terms.holidays import days_spanned, read_holidays
from jarma._terms.term import Term
from jarma._terms.trading import LEAP_YEAR, read_trading
from jarma._terms.weeks import checked_week_start, with_week_start

_LEAST_CRITICAL = 2


@dataclass(frozen=True)
class TermOptions:
    seasons: Any = None
    holidays: Any = None
    holiday_window: Any = None
    week_start: str | None = None
    trading_days: bool = False
    easter: bool | int = False
    outliers: bool | float = False

    def __post_init__(self) -> None:
        if self.holidays is None and self.holiday_window is not None:
            raise ValueError("holiday_window is given without holidays. Pass holidays= too.")
        if self.week_start is not None:
            checked_week_start(self.week_start)

    @cached_property
    def fourier(self) -> list[Fourier]:
        return [] if self.seasons is None else read_seasons(self.seasons)

    @property
    def outlier_rule(self) -> bool | float:
        """False for no search, True for the usual critical values, or the one to use."""
        if self.outliers is None or isinstance(self.outliers, bool | np.bool_):
            return bool(self.outliers)
        if not isinstance(self.outliers, Real) or not _LEAST_CRITICAL <= self.outliers < np.inf:
            raise ValueError(
                f"outliers must be True, False, or a critical value of {_LEAST_CRITICAL} or more "
                f"such as 3.5, not {self.outliers!r}."
            )
        return float(self.outliers)

    def left_over(self, period: int) -> int:
        """The ARIMA period for dates whose season is `period`: 1 if `seasons` models that."""
        return 1 if any(round(term.period) == period for term in self.fourier) else period

    def cycle(self, period: int, chosen: Sequence[Fourier] = ()) -> int:
        """The season that decides whether closed days and hours count as steps."""
        lengths = [round(term.period) for term in (*self.fourier, *chosen)]
        return period if period > 1 else min(lengths, default=1)

    def with_weeks(self, data: Dataset) -> Dataset:
        """The data with the first day of their weeks, if that is given or holidays depend on it."""
        if self.holidays is None and self.week_start is None:
            return data
        labels = with_week_start(data.labels, checked_week_start(self.week_start))
        return Dataset(data.panel, labels)

    @property
    def need_dates(self) -> bool:
        return self.holidays is not None or bool(self.trading_days or self.easter)

    def waves(self, chosen: Sequence[Fourier] = ()) -> tuple[Fourier, ...]:
        """The Fourier terms: those given, and those whose order is to be chosen."""
        return tuple(sorted([*self.fourier, *chosen], key=lambda term: term.period))

    def terms(
        self, data: Dataset, chosen: Sequence[Fourier] = (), fixed: Any = None
    ) -> tuple[Term, ...]:
        """The terms for these data and this `fixed=`. Outliers come later, from the fit."""
        panel, calendar = data.panel, data.labels.calendar
        terms: tuple[Term, ...] = ()
        if waves := self.waves(chosen):
            warn_of_closed_days(waves, calendar)
            terms += waves
        if self.holidays is not None:
            days, ids = days_spanned(calendar, panel.lengths), data.labels.reading.ids
            terms += read_holidays(self.holidays, self.holiday_window, days, calendar, ids)
        if self.trading_days is not False or self.easter is not False:
            leap_is_fixed = isinstance(fixed, Mapping) and LEAP_YEAR in fixed
            terms += read_trading(self.trading_days, self.easter, panel, calendar, leap_is_fixed)
        names = [term.name for term in terms] + (["outliers"] if self.outlier_rule else [])
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two terms are called {repeated[0]!r}. Rename the holiday.")
        return terms
