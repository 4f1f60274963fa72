"""Seasonal strength, from an STL decomposition (Cleveland et al., 1990).

Without robustness weights, each smoother of STL is a convolution except near the ends of a series.
So series of any lengths are laid end to end and smoothed together, and then their ends are redone.
"""

import math
from functools import lru_cache

import numpy as np

from jarma._batching.schedule import groups
from jarma._core.panel import Panel, runs

_SEASONAL_WINDOW = 11  # As in R's forecast package, whose threshold of 0.64 assumes it.
_VALUES_AT_ONCE = 1 << 16
_ROUNDING = 1e-13


@lru_cache(maxsize=64)
def _tricube(size: int, window: int, linear: bool, margin: int) -> np.ndarray:
    """(place, value): loess weights on `size` values, for the places from -margin to the middle."""
    offset = np.arange(size) - np.arange(-margin, (size + 1) // 2)[:, None]
    reach = offset[:, -1:] + (window - size) // 2
    weights = (1 - (np.abs(offset) / reach) ** 3) ** 3
    weights /= weights.sum(1, keepdims=True)
    if linear:
        middle = (weights * offset).sum(1, keepdims=True)
        spread = (weights * (offset - middle) ** 2).sum(1, keepdims=True)
        weights *= 1 - middle * (offset - middle) / np.maximum(spread, 1e-12)
    return weights


def _loess(
    x: np.ndarray, lengths: np.ndarray, window: int, linear: bool, margin: int = 0
) -> np.ndarray:
    """Smooth series that lie end to end. Each has `margin` places at both ends to extrapolate."""
    ends, sizes = np.cumsum(lengths), np.minimum(lengths - 2 * margin, window)
    smooth = np.empty(len(x))
    if sizes.max() == window:
        smooth = np.convolve(x, _tricube(window, window, linear, margin)[-1], "same")
    for rows in groups(sizes, np.arange(len(sizes))):
        size = int(sizes[rows[0]])
        weights, inward = _tricube(size, window, linear, margin), np.arange(margin + size)
        for end in ((ends - lengths)[rows, None] + inward, ends[rows, None] - 1 - inward):
            smooth[end[:, : len(weights)]] = x[end[:, margin:]] @ weights.T
    return smooth


def _decompose(x: np.ndarray, lengths: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The trend and the season of series that lie end to end, each over two periods long."""
    # Each season's values are smoothed as a series, and extended by a cycle at both ends.
    extended, seasons = lengths + 2 * period, np.arange(period)
    starts = np.cumsum(extended) - extended
    inside = runs(starts + period, lengths)
    counts = ((extended[:, None] - 1 - seasons) // period + 1).ravel()
    firsts = (starts[:, None] + seasons).ravel()
    by_season = np.repeat(firsts, counts) + period * runs(0 * counts, counts)

    over_cycle = np.ones(period) / period
    low_pass = np.convolve(np.convolve(over_cycle, over_cycle), np.ones(3) / 3)
    trend_window = math.ceil(1.5 * period / (1 - 1.5 / _SEASONAL_WINDOW)) | 1
    trend, cycles = np.zeros(len(x)), np.zeros(extended.sum())
    for _ in range(2):
        cycles[inside] = x - trend
        cycles[by_season] = _loess(cycles[by_season], counts, _SEASONAL_WINDOW, False, margin=1)
        slow = np.convolve(cycles, low_pass, "same")[inside]
        season = cycles[inside] - _loess(slow, lengths, period | 1, True)
        trend = _loess(x - season, lengths, trend_window, True)
    return trend, season


def _strength(panel: Panel, period: int) -> np.ndarray:
    """Of series whose first and last values are observed."""
    lengths, missing = panel.lengths, np.isnan(panel.values)
    values = panel.values - np.repeat(panel.values[panel.offsets], lengths).astype(float)
    gaps, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    season = np.zeros(len(values))
    # Lines across the seasonally adjusted series fill the gaps, and each round improves them.
    for _ in range(4 if len(gaps) else 1):
        values[gaps] = season[gaps] + np.interp(gaps, known, (values - season)[known])
        trend, season = _decompose(values, lengths, period)

    observed = Panel.plain(panel.values[known], panel.each(np.add, ~missing, 0))

    def variance(x: np.ndarray) -> np.ndarray:
        x, count = x[known], observed.lengths
        deviations = x - np.repeat(observed.each(np.add, x, 0.0) / count, count)
        return observed.each(np.add, deviations**2, 0.0) / count

    detrended, remainder = variance(values - trend), variance(values - trend - season)
    rounding = _ROUNDING * observed.each(np.maximum, np.abs(observed.values, dtype=float), 0.0)
    return np.where(detrended > rounding**2, np.clip(1 - remainder / detrended, 0, 1), 0)


@np.errstate(all="ignore")
def seasonal_strength(panel: Panel, period: int) -> np.ndarray:
    """1 - Var(remainder) / Var(season + remainder); NaN for a series of two seasons or fewer."""
    first, span, gaps, missing = panel.survey
    result = np.full(len(panel), np.nan)
    finite = ~np.isinf(panel.extremes).any(0)
    usable = np.flatnonzero((span - missing > 2 * period) & finite)
    batch = np.cumsum(span[usable]) // _VALUES_AT_ONCE
    for rows in groups(2 * batch + gaps[usable], usable):
        result[rows] = _strength(panel.select(rows, span[rows], first[rows]), period)
    return result
