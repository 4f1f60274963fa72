"""The regular grid that a panel's times lie on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from jarma._data.clock import Clock
from jarma._data.opening import Opening

FIRST_WEEKDAY, LAST_WEEKDAY, LAST_DAY = -1, -2, 31
HALF_MONTHS = {"1st and 15th": (1, 15), "1st and 16th": (1, 16), "15th and last": (15, LAST_DAY)}


@dataclass(frozen=True)
class Calendar:
    """Step j of a series is `step` * j units of `rule` after its origin.

    The rule counts "tick"s of the clock, or on the local calendar "month"s, one of `HALF_MONTHS`,
    "day"s or "wall" clock ticks. Closed days and hours are not counted.
    """

    clock: Clock
    rule: str
    step: int
    origin: np.ndarray
    """The tick of each series' first step, on the local clock if the series is counted on that."""
    anchor: np.ndarray
    """For months: the day of the month, LAST_DAY, FIRST_WEEKDAY or LAST_WEEKDAY. For weeks: how
    many days after its middle a week is dated."""
    opening: Opening | None = None
    snaps: bool = False
    """Whether a time off the grid goes to its nearest step."""
    week_start: str | None = None
    """The name of the day on which weekly steps begin, if it is known."""

    @classmethod
    @lru_cache
    def counting(cls, count: int) -> "Calendar":
        """0, 1, 2, ... for every series."""
        zeros = np.broadcast_to(np.int64(0), count)
        return cls(clock=Clock(), rule="tick", step=1, origin=zeros, anchor=zeros)

    def take(self, rows: np.ndarray) -> "Calendar":
        opening = self.opening and self.opening.take(rows)
        return replace(self, origin=self.origin[rows], anchor=self.anchor[rows], opening=opening)

    @classmethod
    def joined(cls, parts: Sequence["Calendar"]) -> "Calendar":
        """That of the series of each part in turn."""
        if len({(part.clock, part.rule, part.step, part.week_start) for part in parts}) > 1:
            raise ValueError(
                "The results differ in the spacing, type or zone of their times, so they cannot "
                "be joined. Write the times alike, and fit each with the same freq=."
            )
        counts = [len(part.origin) for part in parts]
        return replace(
            parts[0],
            origin=np.concatenate([part.origin for part in parts]),
            anchor=np.concatenate([part.anchor for part in parts]),
            opening=Opening.joined([part.opening for part in parts], counts),
            snaps=any(part.snaps for part in parts),
        )

    def commonest_grids(self) -> np.ndarray:
        """One series for each set of times that some series lies on, the commonest set first."""
        keys = [self.origin % self._slot, self._first_counts % self._stride, self.anchor]
        keys += [] if self.opening is None else [self.opening.which]
        _, firsts, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        return firsts[np.argsort(-counts, kind="stable")]

    def begun_at(self, row: int, steps: np.ndarray) -> "Calendar":
        """The calendar on which the series from `row` on begin at these steps of this one."""
        origin = self._nominal(row + np.arange(len(steps)), steps)
        return replace(self, origin=np.append(self.origin[:row], origin))

    @property
    def in_ticks(self) -> bool:
        return self.rule in ("tick", "wall")

    @property
    def _slot(self) -> int:
        """Ticks in the unit that is counted, where they are always as many."""
        return self.step if self.in_ticks else self.clock.day

    @property
    def _stride(self) -> int:
        return 1 if self.in_ticks else self.step

    @property
    def _first_counts(self) -> np.ndarray:
        return self._count(np.arange(len(self.origin)), self.origin)

    def is_local(self, rows: np.ndarray) -> np.ndarray | bool:
        """Whether these series are counted on the local clock, as opening hours always are."""
        return self.rule != "tick" or (self.opening is not None and self.opening.ever_closed(rows))

    def local(
        self, rows: np.ndarray, ticks: np.ndarray, wall: np.ndarray | None = None
    ) -> np.ndarray:
        """Instants on the clock that each row is counted on. `wall` saves a conversion."""
        if self.clock.zone is None or not np.any(is_local := self.is_local(rows)):
            return ticks
        return np.where(is_local, self.clock.to_wall(ticks) if wall is None else wall, ticks)

    def _instants(self, rows: np.ndarray, local: np.ndarray) -> np.ndarray:
        if self.clock.zone is None or not np.any(is_local := self.is_local(rows)):
            return local
        return np.where(is_local, self.clock.from_wall(local), local)

    def _count(self, rows: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Units since 1970."""
        slots = local // self._slot
        if self.rule == "month":
            return months_of(slots)
        if self.rule in HALF_MONTHS:
            return 2 * months_of(slots) + (day_of_month(slots) > np.mean(HALF_MONTHS[self.rule]))
        return slots if self.opening is None else self.opening.count(rows, slots)

    def _nominal(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The reading of each step on its row's clock, which a clock change may skip."""
        units = self._first_counts[rows] + self._stride * steps
        if self.rule == "month":
            units = _day_in(units, self.anchor[rows])
        elif self.rule in HALF_MONTHS:
            units = _day_in(units // 2, np.array(HALF_MONTHS[self.rule])[units % 2])
        elif self.opening is not None:
            units = self.opening.slots(rows, units)
        if units.size and max(units.max(), -units.min()) >= (2**63 - 1) // self._slot:
            raise ValueError(f"These steps lie beyond the range of {self.clock}. Ask for fewer.")
        return units * self._slot + (self.origin % self._slot)[rows]

    def ticks(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The time of each step of each row."""
        return self._instants(rows, self._nominal(rows, steps))

    def show(self, row: int, step: int) -> str:
        return self.clock.show(self.ticks(np.array([row]), np.array([step]))[0])

    def occurrences(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """How often each step happens: not at all, or twice, in the hour that a clock changes."""
        if self.rule != "wall" or self.clock.zone is None:
            return np.ones(len(steps), int)
        local = self._nominal(rows, steps)
        return 1 + np.sign(self.clock.from_wall(local, 1) - self.clock.from_wall(local))

    def is_closed(self, rows: np.ndarray, local: np.ndarray) -> np.ndarray:
        if self.opening is None:
            return np.zeros(len(local), bool)
        return ~self.opening.is_open(rows, local // self._slot)

    def reopened(self, rows: np.ndarray, lengths: np.ndarray) -> "Calendar | None":
        """The calendar with these series always open, or None if that would move a step of theirs.

        A series that has never met a closed time has only borrowed the pattern of the others.
        """
        if self.opening is None or not self.opening.patterns[0].all():
            return None
        which, origin = self.opening.which.copy(), self.origin.copy()
        which[rows] = 0
        if self.rule == "tick":
            origin[rows] = self._instants(rows, origin[rows])
        opened = replace(self, opening=replace(self.opening, which=which), origin=origin)
        last = lengths[rows] - 1
        return opened if (opened.ticks(rows, last) == self.ticks(rows, last)).all() else None

    def locate(
        self, rows: np.ndarray, ticks: np.ndarray, wall: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `ticks`, and which times are off the grid."""
        local = self.local(rows, ticks, wall)
        if self.snaps and self.in_ticks:
            local = local + self._slot // 2 - (self.origin % self._slot)[rows]
        units = self._count(rows, local) - self._first_counts[rows]
        if self.snaps:
            units += self.anchor[rows] if self.rule == "day" else 0
            return (units + self._stride // 2) // self._stride, self.is_closed(rows, local)
        steps = units // self._stride
        nominal = self._nominal(rows, steps)
        off = nominal != local
        if self.clock.zone is not None and off.any():  # Some zones skip a midnight.
            off[off] = self._instants(rows[off], nominal[off]) != ticks[off]
        return steps, off


def _by_day(function: Callable[[np.ndarray], np.ndarray], days: np.ndarray) -> np.ndarray:
    """Calendar arithmetic is slow, so it is done once for each value in the range."""
    if not days.size or np.ptp(days) > days.size:
        return function(days)
    return function(np.arange(days.min(), days.max() + 1))[days - days.min()]


def months_of(days: np.ndarray) -> np.ndarray:
    return _by_day(lambda d: d.astype("M8[D]").astype("M8[M]").astype(np.int64), days)


def month_start(months: np.ndarray) -> np.ndarray:
    return _by_day(lambda m: m.astype("M8[M]").astype("M8[D]").astype(np.int64), months)


def day_of_month(days: np.ndarray) -> np.ndarray:
    return _by_day(lambda d: d - month_start(months_of(d)) + 1, days)


def _day_in(months: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    start, end = month_start(months), month_start(months + 1)
    days = np.minimum(start + anchor, end) - 1
    if (first := anchor == FIRST_WEEKDAY).any():
        days[first] = np.busday_offset(start[first].astype("M8[D]"), 0, "forward").astype(np.int64)
    if (last := anchor == LAST_WEEKDAY).any():
        days[last] = np.busday_offset(end[last].astype("M8[D]"), -1, "forward").astype(np.int64)
    return days
