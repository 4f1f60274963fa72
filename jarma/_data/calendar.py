"""The regular grid that a panel's times lie on."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jarma._data.stamps import Clock

FIRST_WEEKDAY, LAST_WEEKDAY = -1, -2
_LEAST_SHARE = 0.4
"""Of consecutive times, at least this share must be one step apart."""
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "Q": 3, "QS": 3, "QE": 3, "Y": 12, "YS": 12, "YE": 12}
_PER_DAY = {"h": 24, "min": 1440, "s": 86_400, "ms": 86_400_000}


@dataclass(frozen=True)
class Calendar:
    """Step j of a series is `step` * j units of `rule` after its origin.

    The rule counts "tick"s of the clock, or on the local calendar "month"s, "weekday"s, "day"s
    or "wall" clock ticks.
    """

    clock: Clock
    rule: str
    step: int
    origin: np.ndarray
    anchor: np.ndarray
    """For months: the day of the month (31 is the last), FIRST_WEEKDAY or LAST_WEEKDAY."""

    @classmethod
    def counting(cls, count: int) -> "Calendar":
        """0, 1, 2, ... for every series."""
        zeros = np.broadcast_to(np.int64(0), count)
        return cls(Clock(), "tick", 1, zeros, zeros)

    def take(self, rows: np.ndarray) -> "Calendar":
        return replace(self, origin=self.origin[rows], anchor=self.anchor[rows])

    def _local(self, ticks: np.ndarray) -> np.ndarray:
        return ticks if self.rule == "tick" else self.clock.to_wall(ticks)

    def ticks(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The time of each step of each row."""
        origin = self._local(self.origin)
        units = _count(self.rule, origin, self.clock)[rows] + self.step * steps
        local = _moment(self.rule, units, origin[rows], self.anchor[rows], self.clock)
        return local if self.rule == "tick" else self.clock.from_wall(local)

    def steps(self, rows: np.ndarray, ticks: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
        """The inverse of `ticks`; a time off the grid is an error."""
        origin = _count(self.rule, self._local(self.origin), self.clock)[rows]
        steps = (_count(self.rule, self._local(ticks), self.clock) - origin) // self.step
        if (off := self.ticks(rows, steps) != ticks).any():
            row = int(off.argmax())
            raise ValueError(
                f"The time {self.clock.show(ticks[row])} in {where(row)} is not on the "
                "fitted calendar."
            )
        return steps


def _by_day(function: Callable[[np.ndarray], np.ndarray], days: np.ndarray) -> np.ndarray:
    """Calendar arithmetic is slow, so it is done once for each value in the range."""
    if not days.size or np.ptp(days) > days.size:
        return function(days)
    return function(np.arange(days.min(), days.max() + 1))[days - days.min()]


def _month_start(months: np.ndarray) -> np.ndarray:
    return _by_day(
        lambda m: m.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64), months
    )


def _weekdays_before(days: np.ndarray) -> np.ndarray:
    weeks, weekday = np.divmod(days + 3, 7)  # Day 0 was a Thursday.
    return 5 * weeks + np.minimum(weekday, 5)


def _weekday(count: np.ndarray) -> np.ndarray:
    return count // 5 * 7 + count % 5 - 3


def _count(rule: str, local: np.ndarray, clock: Clock) -> np.ndarray:
    """Units of the rule since 1970."""
    if rule in ("tick", "wall"):
        return local
    days = local // clock.day
    if rule == "month":
        return _by_day(
            lambda d: d.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64), days
        )
    return _weekdays_before(days) if rule == "weekday" else days


def _moment(
    rule: str, units: np.ndarray, origin: np.ndarray, anchor: np.ndarray, clock: Clock
) -> np.ndarray:
    """The inverse of `_count`, at the origin's time of day."""
    if rule in ("tick", "wall"):
        return units
    days = _weekday(units) if rule == "weekday" else units
    if rule == "month":
        start, end = _month_start(units), _month_start(units + 1)
        days = np.minimum(start + anchor, end) - 1
        if (anchor < 0).any():
            working = np.where(
                anchor == FIRST_WEEKDAY, _weekdays_before(start), _weekdays_before(end) - 1
            )
            days = np.where(anchor < 0, _weekday(working), days)
    return days * clock.day + origin % clock.day


def _read_freq(freq: str | int, clock: Clock) -> tuple[list[str], int]:
    """The rules that a user's `freq` allows, and its step."""
    if clock.kind != "datetime":
        if isinstance(freq, str) or freq < 1:
            raise ValueError(
                f"These times are {clock}, so freq must be a whole number, not {freq!r}."
            )
        return ["tick"], int(freq)
    match = re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)", str(freq))
    times, name = (int(match[1] or 1), match[2]) if match else (0, "")
    if name in _MONTHS:
        return ["month"], times * _MONTHS[name]
    if name in ("B", "D", "W"):
        return ["weekday" if name == "B" else "day"], times * (7 if name == "W" else 1)
    if name in _PER_DAY and (step := times * clock.day // _PER_DAY[name]):
        return ["tick", "wall"], int(step)
    raise ValueError(
        f"freq must be like 'Y', 'Q', 'M', 'W', 'D', 'B', 'h' or '15min', not {freq!r}."
    )


def infer(
    ticks: np.ndarray,
    codes: np.ndarray,
    clock: Clock,
    freq: str | int | None,
    where: Callable[[int], str],
) -> tuple[Calendar, np.ndarray]:
    """The calendar of times sorted by series code, then time, and the step of each on it."""
    follows = np.append(False, codes[1:] == codes[:-1])
    if (repeated := follows & (ticks == np.roll(ticks, 1))).any():
        row = int(repeated.argmax())
        raise ValueError(
            f"The time {clock.show(ticks[row])} appears twice in {where(row)}. Merge or drop "
            "the duplicates."
        )
    dated, firsts = clock.kind == "datetime", np.flatnonzero(~follows)
    rules, given = (["month", "weekday", "day", "tick", "wall"] if dated else ["tick"]), None
    if freq is not None:
        rules, given = _read_freq(freq, clock)
    wall, complaints = clock.to_wall(ticks), []
    for rule in rules:
        local = ticks if rule == "tick" else wall
        units = _count(rule, local, clock)
        jumps = np.where(follows, np.diff(units, prepend=0), 0)
        step = given or _usual(jumps[follows])
        weekends = (
            rule == "weekday" and step == 1 and (np.diff(wall)[follows[1:]] > 2 * clock.day).any()
        )
        if step < 1 or (freq is None and rule == "weekday" and not weekends):
            continue
        anchor, off = _anchors(rule, local, units, firsts, codes, clock)
        off |= follows & ((jumps < 1) | (jumps % step != 0))
        if not off.any() and freq is None:
            off = _sparse(jumps, step, follows, firsts, codes)
            if not dated and jumps.sum() > 2 * step * len(jumps):  # Such as 202412, then 202501.
                off = jumps > step
        if not off.any():
            return Calendar(clock, rule, step, ticks[firsts], anchor), (
                units - units[firsts][codes]
            ) // step
        complaints.append((off.sum(), int(off.argmax())))
    row = min(complaints)[1]
    raise ValueError(
        f"The times have no regular spacing: {clock.show(ticks[row])} in {where(row)} is "
        "the first that "
        "does not fit. Resample the data, or pass freq= if many steps are missing."
    )


def _usual(jumps: np.ndarray) -> int:
    """The most common jump; the smallest of those that tie."""
    if not len(jumps):
        return 1
    values, counts = np.unique(jumps[:: len(jumps) // 100_000 + 1], return_counts=True)
    return int(values[counts.argmax()])


def _anchors(
    rule: str,
    local: np.ndarray,
    units: np.ndarray,
    firsts: np.ndarray,
    codes: np.ndarray,
    clock: Clock,
) -> tuple[np.ndarray, np.ndarray]:
    """For each series the anchor that explains most of its times, and the times it does not."""
    anchor, choices = np.zeros(len(firsts), np.int64), []
    origin = local[firsts][codes]

    def misses(anchor: np.ndarray) -> np.ndarray:
        return _moment(rule, units, origin, anchor[codes], clock) != local

    if rule == "month":
        day = local // clock.day - _month_start(units) + 1
        choices = [
            day[firsts],
            np.maximum.reduceat(day, firsts),
            anchor + FIRST_WEEKDAY,
            anchor + LAST_WEEKDAY,
        ]
        anchor = anchor + 31
    off = misses(anchor)
    for choice in choices:
        if off.any():
            other = misses(choice)
            better = np.add.reduceat(other, firsts) < np.add.reduceat(off, firsts)
            anchor, off = np.where(better, choice, anchor), np.where(better[codes], other, off)
    return anchor, off


def _sparse(
    jumps: np.ndarray, step: int, follows: np.ndarray, firsts: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Jumps that are better explained by irregular times, or another frequency, than by gaps."""
    longer = follows & (jumps != step)
    if not longer.any() or longer.sum() > (1 - _LEAST_SHARE) * follows.sum():
        return longer
    coarser = (np.gcd.reduceat(jumps, firsts) > step) & (np.add.reduceat(follows, firsts) > 5)
    return longer & (coarser[codes] | (jumps // step > 1_000_000 + 100 * len(jumps)))
