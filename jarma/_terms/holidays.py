"""Regressors for named holidays and the days around them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeGuard

import numpy as np

from jarma._data.calendar import Calendar
from jarma._data.notices import warn
from jarma._terms.holiday_lists import LONGEST_WINDOW, read_listing
from jarma._terms.holiday_package import OBSERVED, is_package_calendar, write_out
from jarma._terms.spans import is_daily_or_finer, require_dates, show_day, spans
from jarma._terms.term import Term

_YEAR = 365
_DRIFT = 20
"""Easter and the lunar feasts come within this many days of a year after the last."""
_WEEKEND = 3
"""Dates no further apart than a Friday and a Monday are one occasion."""


@dataclass(frozen=True)
class Holiday(Term):
    """One named holiday. A column counts how many of its days each step holds."""

    label: str
    offsets: tuple[int, ...]
    """The days from the holiday to each column. Data coarser than daily have one column in all."""
    days: tuple[tuple[int, ...], ...]
    """The sorted days of each column, counted from 1970."""
    covered: tuple[int, ...] = ()
    """The first and last day for which a calendar was written out, if one was."""
    due: tuple[int, ...] = ()
    """If it comes every year, the day from which its first unlisted date is to be expected."""
    unseen: bool = False
    """Whether the fitted data lack it. It then has no column until a refit finds it in them."""

    @property
    def name(self) -> str:
        return self.label

    @property
    def columns(self) -> list[str]:
        offsets = () if self.unseen else self.offsets
        return [f"{self.label}[{offset:+d}]" if offset else self.label for offset in offsets]

    def falls_in(self, first: int, last: int) -> bool:
        return any(first <= day <= last for column in self.days for day in column)

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if self.unseen:
            return np.zeros((len(steps), 0))
        held = spans(calendar, rows, steps)
        if len(steps):
            self._check_reach(held.first.min(), held.stop.max() - 1)
        counts = [held.tally(np.array(days, np.int64)) for days in self.days]
        return np.stack(counts, 1, dtype=float)

    def joined(self, parts: Sequence[Self], counts: Sequence[int]) -> Self | None:
        """A package's calendar was written out for other years in each part, and a list was not."""
        kinds = {(part.offsets, () if part.covered else part.days) for part in parts}
        if len(kinds) > 1:
            return None
        columns = zip(*(part.days for part in parts), strict=True)
        ends = [end for part in parts for end in part.covered]
        return replace(
            self,
            days=tuple(tuple(sorted(set().union(*column))) for column in columns),
            covered=(min(ends), max(ends)) if ends else (),
            due=min(part.due for part in parts),
            unseen=all(part.unseen for part in parts),
        )

    def _check_reach(self, first: int, last: int) -> None:
        if self.covered and (first < self.covered[0] or last > self.covered[1]):
            raise ValueError(
                f"The calendar of holidays was written out from {show_day(self.covered[0])} to "
                f"{show_day(self.covered[1])}, but these steps reach "
                f"{show_day(first if first < self.covered[0] else last)}. Keep within those "
                "days, or fit again with the holidays listed in a dict or a frame."
            )
        if self.due and last >= self.due[0]:
            warn(
                f"The holiday {self.label!r} comes every year, but has no date after "
                f"{show_day(max(days[-1] for days in self.days))}, and these steps reach "
                f"{show_day(last)}. It is left out from then on. To include it, fit with its "
                "later dates in holidays=."
            )


def days_spanned(calendar: Calendar, lengths: np.ndarray, first: Any = 0) -> tuple[int, int]:
    """The first and last day in `lengths` steps of each series, from its step `first` on."""
    require_dates(calendar, "holidays=")
    rows = np.flatnonzero(lengths)
    start = np.broadcast_to(first, len(lengths))[rows]
    since, until = spans(calendar, rows, start), spans(calendar, rows, start + lengths[rows] - 1)
    return int(since.first.min()), int(until.stop.max()) - 1


def is_unseen(term: Term) -> TypeGuard[Holiday]:
    return isinstance(term, Holiday) and term.unseen


def newly_seen(terms: Sequence[Term], calendar: Calendar, lengths: np.ndarray) -> list[Holiday]:
    """The unseen holidays that fall in series of these lengths, now with their columns."""
    if not (unseen := list(filter(is_unseen, terms))):
        return []
    days = days_spanned(calendar, lengths)
    return [replace(term, unseen=False) for term in unseen if term.falls_in(*days)]


def warn_of_unseen(
    terms: Sequence[Term], calendar: Calendar, first: np.ndarray, horizon: int
) -> None:
    """Warn of unseen holidays in a forecast. Those that the caller listed were named at the fit."""
    if not (unseen := [term for term in filter(is_unseen, terms) if term.covered]):
        return
    days = days_spanned(calendar, np.full(len(first), horizon), first)
    if met := [term.label for term in unseen if term.falls_in(*days)]:
        warn(
            f"The holidays {met} fall in this forecast but never in the fitted data, so they "
            "count as ordinary days. To estimate them, fit or refit on data that hold them."
        )


def read_holidays(
    given: Any, window: Any, days: tuple[int, int], calendar: Calendar, ids: Sequence[Hashable] = ()
) -> tuple[Holiday, ...]:
    """The terms that `holidays=` and `holiday_window=` ask for, for data that span `days`.

    Only the spacing and the clock of `calendar` count, so every part of a panel gets these terms.
    `ids` are the columns that name the series.
    """
    daily, covered = is_daily_or_finer(calendar), None
    if is_package_calendar(given):
        listing, covered = write_out(given, days, daily)
    else:
        listing = read_listing(given, ids, calendar.clock.zone)
    rows = {name: np.array(dates, np.int64) for name, dates in listing.items()}
    if not isinstance(window, Mapping):
        both = None if window is None else _pair(window)
        window = {name: both for name in rows if not (covered and name.endswith(OBSERVED))}
    for name, sides in window.items():
        if str(name) not in rows:
            raise ValueError(
                f"holiday_window names {name!r}, which is not among the holidays {list(rows)}."
            )
        if sides is not None:
            rows[str(name)][:, 1:] = _pair(sides)
    terms = [_holiday(name, own[:, 0], own[:, 1:], daily, covered) for name, own in rows.items()]
    return _within(terms, days, listed=covered is None)


def _pair(window: Any) -> tuple[int, int]:
    sides = window.tolist() if isinstance(window, np.ndarray) else window
    sides = sides if isinstance(sides, tuple | list) else (sides, sides)
    whole = all(isinstance(k, int | np.integer) and not isinstance(k, bool) for k in sides)
    if len(sides) != 2 or not whole or min(sides) < 0 or max(sides) > LONGEST_WINDOW:
        raise ValueError(
            "holiday_window must be a number of days each way, (before, after), or a dict of those "
            f"by name, in whole days from 0 to {LONGEST_WINDOW}, not {window!r}. For the day "
            "before and the two days after, pass (1, 2)."
        )
    return int(sides[0]), int(sides[1])


def _holiday(
    name: str, dates: np.ndarray, windows: np.ndarray, daily: bool, covered: tuple[int, int] | None
) -> Holiday:
    before, after = windows.max(0).tolist()
    offsets = tuple(range(-before, after + 1))
    days = [dates[(-windows[:, 0] <= k) & (k <= windows[:, 1])] + k for k in offsets]
    if not daily:
        offsets, days = (0,), [np.concatenate(days)]
    due = _next_due(np.unique(dates))
    return Holiday(
        label=name,
        offsets=offsets,
        days=tuple(tuple(np.unique(column).tolist()) for column in days),
        covered=() if covered is None else (covered[0], covered[1] - before),
        due=() if due is None or (covered and due > covered[1] - _YEAR) else (due - before,),
    )


def _next_due(dates: np.ndarray) -> int | None:
    """The day from which to expect the next date, if the last had a counterpart a year before."""
    starts = dates[np.append(True, np.diff(dates) > _WEEKEND)]
    ago = starts[-1] - starts
    like = int(abs(ago - _YEAR).argmin())
    if abs(ago[like] - _YEAR) > _DRIFT:
        return None
    early = 0 if ago[like] in (_YEAR, _YEAR + 1) else _DRIFT
    return int(max(starts[like + 1] + _YEAR - early, dates[-1] + 1))


def _within(terms: list[Holiday], days: tuple[int, int], listed: bool) -> tuple[Holiday, ...]:
    """Mark the holidays that the data lack, and warn once of gaps in what the caller `listed`."""
    first, last = days
    kept, absent, ended = [], [], []
    for term in terms:
        if not term.falls_in(first, last):
            absent.append(term.label)
            term = replace(term, unseen=True)
        elif term.due and term.due[0] + 2 * _DRIFT <= last:
            ended.append(term.label)
            term = replace(term, due=())
        kept.append(term)
    span = f"the data, which run from {show_day(first)} to {show_day(last)}"
    if listed and absent:
        warn(
            f"The holidays {absent} never fall in {span}, so they have no estimate and are left "
            "out. Add their past dates, or give them the name of a like event in the data."
        )
    elif len(absent) == len(terms):
        warn(f"No holiday falls in {span}, so the model has none. Check holidays=.")
    if listed and ended:
        warn(
            f"The holidays {ended} come every year, but stop short of the end of {span}. Unless "
            "they ceased, add their later dates, and those of the years to forecast."
        )
    return tuple(kept)
