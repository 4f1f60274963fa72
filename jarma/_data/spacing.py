"""Choose the calendar of a panel's times, or say why there is none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jarma._data.clock import Clock
from jarma._data.columns import Where
from jarma._data.frequency import describe
from jarma._data.grids import Grid, SortedTimes, Spacing, candidate_grids

_LEAST_SHARE = 0.4
"""Of consecutive times, at least this share must be one step apart."""
_ENOUGH_JUMPS = 6
"""To be sure that a series has a spacing of its own."""


class RepeatedTime(ValueError):
    """The caller knows the other columns, and so adds the remedy."""


def _search(rows: SortedTimes, spacing: Spacing) -> Grid:
    """The first grid that fits, or else the one that fits most rows."""
    closest = None
    for grid in candidate_grids(rows, spacing):
        jumps = np.where(rows.follows, np.diff(grid.steps, prepend=0), 1)
        folds = bool(spacing.local_clock) and grid.calendar.rule == "wall"
        off = grid.off | ((jumps < 1) & ~rows.clock.at_night(rows.wall) if folds else jumps < 1)
        if not off.any() and spacing.freq is None:
            longer = jumps > 1
            numbers = rows.clock.kind != "datetime" or rows.clock.code in ("%Y%m", "%G%V")
            if longer.sum() > (1 - _LEAST_SHARE) * rows.follows.sum() or (
                numbers and jumps.sum() > 2 * len(jumps) + len(rows.firsts)
            ):
                off = longer
        if not off.any():
            return grid
        if closest is None or spacing.freq is not None or off.sum() < closest.off.sum():
            closest = grid._replace(off=off)
    assert closest is not None
    return closest


def _own_spacings(
    rows: SortedTimes, codes: np.ndarray, spacing: Spacing
) -> Iterator[tuple[int, str]]:
    """Of those among a few series that are regular on their own."""
    for code in codes[:20].tolist():
        own = _search(rows.alone(code), spacing)
        if not own.off.any():
            yield code, describe(replace(own.calendar, opening=None))


def _check_frequencies(
    rows: SortedTimes, grid: Grid, spacing: Spacing, name: Where
) -> tuple[str, ...]:
    """Refuse series of different frequencies. Where one is too short to tell, return a doubt."""
    failed, enough = grid.off.any(), rows.sizes > 2
    if spacing.freq is not None or enough.sum() < 2:
        return ()
    jumps = np.diff(rows.ticks if failed else grid.steps, prepend=0)
    least = np.minimum.reduceat(np.where(rows.follows, jumps, np.iinfo(np.int64).max), rows.firsts)
    finest = int(np.flatnonzero(enough)[least[enough].argmin()])
    coarse = np.flatnonzero(enough & (least > 1.5 * least[finest]))
    coarse = coarse[np.argsort(-rows.sizes[coarse], kind="stable")]
    if not len(coarse):
        return ()
    usual = describe(replace(grid.calendar, opening=None))
    if failed:
        usual = dict(_own_spacings(rows, np.array([finest]), spacing)).get(finest, "")
    for code, own in _own_spacings(rows, coarse, spacing):
        if usual and own != usual:
            mixed = f"the times in {name(code)} are {own}, and those in {name(finest)} {usual}"
            if rows.sizes[code] > _ENOUGH_JUMPS or failed:
                raise ValueError(
                    f"The series have mixed frequencies, and so no regular spacing: {mixed}. Fit "
                    "each frequency on its own, or pass freq= if the steps between are missing."
                )
            return (
                f"The series may have mixed frequencies: {mixed}. The steps between are taken as "
                "missing; pass freq= to confirm that, or fit each frequency on its own.",
            )
    if rows.sizes[coarse[0]] > _ENOUGH_JUMPS:
        return (
            f"No two times in {name(coarse[0])} are one step apart, where the other series are "
            f"{usual}. The steps between are taken as missing; pass freq= to confirm that.",
        )
    return ()


def _irregular(rows: SortedTimes, grid: Grid, spacing: Spacing, where: Where) -> ValueError:
    row, show = int(grid.off.argmax()), rows.clock.show
    time = f"{show(rows.ticks[row])} in {where(row)}"
    if spacing.freq is not None:
        if rows.follows[row] and grid.steps[row] == grid.steps[row - 1] and grid.calendar.snaps:
            return ValueError(
                f"With freq={spacing.freq!r}, {show(rows.ticks[row - 1])} and {time} fall on one "
                "step. Aggregate the data to that spacing, or give a finer one."
            )
        return ValueError(
            f"The times have no regular spacing: {time} does not fit freq={spacing.freq!r}. "
            "Correct that time, or give a finer spacing."
        )
    remedy = "Correct it, resample the data, or pass freq= if many steps are missing."
    own = rows.alone(rows.series[row])
    for freq, unit in {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}.items():
        if rows.clock.kind == "datetime" and not rows.clock.code:
            moved = _search(own, spacing._replace(freq=freq))
            if not moved.off.any() and moved.steps[-1] < 1.5 * len(moved.steps):
                remedy = f"Correct it, or pass freq={freq!r} to take each time as its {unit}."
                break
    if rows.clock == Clock():
        remedy += " If the numbers are a code for dates, name it with time_format=."
    if rows.clock.code:
        remedy += f" They were read as {rows.clock}; time_format= gives another code."
    return ValueError(
        f"The times have no regular spacing: {time} is the first that does not fit. {remedy}"
    )


def find_calendar(rows: SortedTimes, spacing: Spacing, where: Where) -> Grid:
    """The calendar of times sorted by series, then time, and the step of each on it."""
    ticks, clock = rows.ticks, rows.clock
    repeated = rows.follows & (ticks == np.roll(ticks, 1))
    if repeated.any() and spacing.local_clock and clock.kind == "datetime" and clock.unit != "D":
        repeated &= ~rows.clock.at_night(rows.wall) | np.roll(repeated, 1) | (repeated.mean() > 0.1)
    if repeated.any():
        row = int(repeated.argmax())
        raise RepeatedTime(f"The time {clock.show(ticks[row])} appears twice in {where(row)}.")
    grid = _search(rows, spacing)
    doubts = _check_frequencies(rows, grid, spacing, lambda code: where(rows.firsts[code]))
    if grid.off.any():
        raise _irregular(rows, grid, spacing, where)
    if len(grid.strays):
        row = grid.strays[0]
        stray = (
            f"The time {clock.show(ticks[row])} in {where(row)} is on a day or at an hour that is "
            f"nearly always closed, so a season no longer has {spacing.period} steps. Move its "
            "value to an open time, or use the period of a whole day or week."
        )
        if len(rows.firsts) == 1:
            raise ValueError(stray)
        doubts += (stray,)
    return grid._replace(doubts=doubts)
