"""How forecast errors move together: between the steps of a series, and between series.

A series' error at each step is a sum of its shocks so far, by `step_factors`. The shocks of one
date are correlated between series as their standardised residuals were, by `shock_factors`. No
array has two axes of series.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jarma._core.panel import runs
from jarma._procedures.record import Record
from jarma._results.notices import Doubts
from jarma._results.prospect import responses

_MOST_DATES = 250
FEWEST_DATES = 12
_NUMBERS_AT_ONCE = 1 << 22
_JITTER = 1e-12
"""It lets a correlation matrix that is singular to rounding have a Cholesky factor."""
LEAST_PATHS = 500
"""With fewer paths, their ranks would carry too little of the correlation."""


class Pool(NamedTuple):
    """Fits of the same data, and their (series, member) weights."""

    members: Sequence[Record]
    weights: np.ndarray

    def average(self, flats: Sequence[np.ndarray]) -> np.ndarray:
        """The weighted mean of flat arrays, among the members that have a number at each step."""
        total, share = np.zeros((2, len(flats[0])))
        for flat, weights in zip(flats, self.weights.T, strict=True):
            counted = np.where(np.isfinite(flat), np.repeat(weights, self.members[0].lengths), 0)
            total, share = total + counted * np.where(counted > 0, flat, 0), share + counted
        return total / np.where(share > 0, share, np.nan)

    def standardised(self) -> np.ndarray:
        """Each one-step error in its own standard deviations, flat."""
        found = [one.innovations for one in self.members]
        with np.errstate(all="ignore"):
            return self.average(
                [np.asarray(x.values) / np.sqrt(np.asarray(x.variances)) for x in found]
            )

    def step_factors(self, rows: np.ndarray, horizon: int) -> np.ndarray:
        """(row, step, shock) Cholesky factors of the correlation between the steps' errors."""
        correlation = np.zeros((len(rows), horizon, horizon))
        for member, weights in zip(self.members, self.weights[rows].T, strict=True):
            if not len(used := np.flatnonzero(weights)):
                continue
            for j, (psi, loading) in responses(member.take(rows[used], False), horizon).items():
                lagged = sliding_window_view(np.append(np.zeros(horizon - 1), psi), len(psi))
                effects = np.hstack([lagged, loading])
                with np.errstate(all="ignore"):
                    effects = np.nan_to_num(effects / np.linalg.norm(effects, axis=1)[:, None])
                correlation[used[j]] += weights[used[j]] * effects @ effects.T
        correlation[:, np.arange(horizon), np.arange(horizon)] = 1 + _JITTER * horizon
        return np.linalg.cholesky(correlation)

    def in_chunks(
        self, rows: np.ndarray, horizon: int, paths: int = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few of the rows at a time, with their `step_factors`."""
        size = max(_NUMBERS_AT_ONCE // (horizon * max(horizon, paths, _MOST_DATES)), 1)
        for begin in range(0, len(rows), size):
            yield rows[begin : begin + size], self.step_factors(rows[begin : begin + size], horizon)


class Shocks(NamedTuple):
    """The shocks of series i and j have the correlation `shared[i] @ shared[j]`."""

    shared: np.ndarray
    """(series, date) residuals, the latest first, over the root of their number."""
    own: np.ndarray
    """The share of each shock's variance that `shared` does not hold."""
    dates: np.ndarray
    """For each series, the number of dates on which several of its group have residuals."""
    values: np.ndarray
    """(series, date): the data at the dates of `shared`."""
    doubts: Doubts


def _by_date(pool: Pool, groups: np.ndarray, most: int) -> np.ndarray:
    """(2, series, date): the standardised residuals and the data at the last dates of each group.

    The latest date is first. Series without times end together.
    """
    record = pool.members[0]
    counts = np.where(groups < 0, 0, np.minimum(record.lengths, most))
    rows, steps = np.repeat(np.arange(len(counts)), counts), runs(record.lengths - counts, counts)
    columns = record.lengths[rows] - 1 - steps
    if not record.labels.reading.in_row_order:
        dates, ages = np.unique(-record.labels.calendar.ticks(rows, steps), return_inverse=True)
        pairs, columns = np.unique(groups[rows] * len(dates) + ages, return_inverse=True)
        columns -= np.searchsorted(pairs, groups * len(dates))[rows]
    recent = columns < most
    found = np.full((2, len(counts), columns[recent].max(initial=0) + 1), np.nan)
    places = (record.panel.offsets[rows] + steps)[recent]
    both = pool.standardised()[places], record.panel.values[places]
    found[:, rows[recent], columns[recent]] = both
    return found


def _summed(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each series, the sum of `values` over its group."""
    sums = np.zeros((groups.max() + 2, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums[groups]


def _unit(x: np.ndarray) -> np.ndarray:
    """Rows of length one, or of zeros."""
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    return x / np.where(lengths > 0, lengths, 1)


def shock_factors(pool: Pool, groups: np.ndarray, horizon: int, varies: np.ndarray) -> Shocks:
    """The correlation within each of the `groups`. A series whose group is -1 takes no part.

    A series that lacks a date must not seem unrelated to the others for that. So there it follows
    the mean of the others, as closely as it did on the dates that it has. Only a series
    whose future `varies` can lack dates: a constant one has no errors to move with the others'.
    """
    z, values = _by_date(pool, groups, min(_MOST_DATES, 16 * _NUMBERS_AT_ONCE // horizon**2))
    seen = ~np.isnan(z)
    together = _summed(groups, seen) > 1
    seen &= together
    counts, dates = seen.sum(1), np.maximum(together.sum(1), 1)
    z = _unit(np.where(seen, z, 0)) * np.sqrt(counts)[:, None]
    others = (_summed(groups, z) - z) / np.maximum(_summed(groups, seen) - seen, 1)
    # A series with few dates is taken to be as close to the others as is usual in its group.
    closeness = np.vecdot(_unit(z), _unit(others * seen))
    usual = _summed(groups, closeness * counts) / np.maximum(_summed(groups, counts), 1)
    closeness = (counts * closeness + FEWEST_DATES * usual) / (counts + FEWEST_DATES)
    filled = _unit(others * (together & ~seen)) * np.sqrt(dates - counts)[:, None]
    shared = (z + closeness[:, None] * filled) / np.sqrt(dates)[:, None]
    cause = (
        f"it shares under {FEWEST_DATES} dates with the other series, too few to tell how its "
        "errors move with theirs, so the intervals of a sum may be too narrow"
    )
    few = (groups >= 0) & varies & (_summed(groups, varies) > 1) & (counts < FEWEST_DATES)
    return Shocks(shared, np.maximum(1 - (shared**2).sum(1), 0), dates, values, {cause: few})


def couple(pool: Pool, paths: np.ndarray, rng: np.random.Generator) -> Doubts:
    """Reorder independent (series, path, step) draws in place, so that the series move together.

    At each step a series keeps its values, and they take the ranks of normal errors that have the
    correlation. So the law of each step stays, whatever the noise, scale or mixture.
    """
    record, (count, size, horizon) = pool.members[0], paths.shape
    starts = np.zeros(count, int)
    if not record.labels.reading.in_row_order:
        starts = record.labels.calendar.ticks(np.arange(count), record.lengths)
    groups = np.where(np.isnan(paths[:, 0]).all(1), -1, np.unique(starts, return_inverse=True)[1])
    shared, own, *_, doubts = shock_factors(pool, groups, horizon, np.ptp(paths, 1).any(1))
    drawn, sizes = np.unique(groups[groups >= 0], return_counts=True)
    for group in drawn[sizes > 1]:
        rows = np.flatnonzero(groups == group)
        # The factor of a few series needs no more columns than there are series.
        factor = shared[rows]
        factor = np.linalg.qr(factor.T).R.T if len(rows) < factor.shape[1] else factor
        common = rng.standard_normal((factor.shape[1], size, horizon))
        for part, steps in pool.in_chunks(rows, horizon, size):
            shocks = np.sqrt(own[part, None, None]) * rng.standard_normal(paths[part].shape)
            shocks += np.tensordot(factor[np.searchsorted(rows, part)], common, 1)
            ranks = (shocks @ steps.mT).argsort(1).argsort(1)
            paths[part] = np.take_along_axis(np.sort(paths[part], 1), ranks, 1)
    cause = "it ends at another date than most series, so its paths are independent of theirs"
    return {cause: ~np.isin(groups, [-1, *drawn[np.argsort(sizes)[-1:]]])} | doubts
