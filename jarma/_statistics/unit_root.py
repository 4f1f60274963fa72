"""The augmented Dickey-Fuller test, on the rows of an array in which NaN means missing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval

from jarma._batching.schedule import cut, groups
from jarma._preliminary.sample import centre

_NUMBERS_AT_ONCE = 1 << 21
_INDEPENDENT, _ROUNDING = 1e-10, 1e-14


class _Trend(NamedTuple):
    """Deterministic terms, and polynomials in the statistic for the probit of its p-value."""

    terms: int
    limits: tuple[float, float, float]
    """Where the `left` polynomial starts, where `right` takes over, and where that ends."""
    left: tuple[float, ...]
    right: tuple[float, ...]


# MacKinnon (1994), "Approximate asymptotic distribution functions for unit-root and cointegration
# tests", for one variable; the figures are as tabulated in statsmodels 0.15.
TRENDS = {
    "none": _Trend(
        terms=0,
        limits=(-19.04, -1.04, np.inf),
        left=(0.6344, 1.2378, 0.032496),
        right=(0.4797, 0.93557, -0.06999, 0.033066),
    ),
    "constant": _Trend(
        terms=1,
        limits=(-18.83, -1.61, 2.74),
        left=(2.1659, 1.4412, 0.038269),
        right=(1.7339, 0.93202, -0.12745, -0.010368),
    ),
    "linear": _Trend(
        terms=2,
        limits=(-16.18, -2.89, 0.7),
        left=(3.2512, 1.6047, 0.049588),
        right=(2.5261, 0.61654, -0.37956, -0.060285),
    ),
}


def _p_value(statistic: np.ndarray, case: _Trend) -> np.ndarray:
    from scipy.special import ndtr

    least, join, most = case.limits
    probit = np.where(statistic <= join, *(polyval(statistic, c) for c in (case.left, case.right)))
    return np.select([statistic < least, statistic > most], [0, 1], ndtr(probit))


def _run_lengths(seen: np.ndarray) -> np.ndarray:
    """How many values in a row end at each step. A regression on k lags needs k + 2."""
    time = np.arange(seen.shape[1])
    return time - np.maximum.accumulate(np.where(seen, -1, time), 1)


def _upper(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _triangle(x: np.ndarray, run: np.ndarray, terms: int, lags: int) -> np.ndarray:
    """R in the QR factors of: the terms, the level, the lagged differences, the difference."""
    size = terms + lags + 2
    triangle, stretch = np.zeros((len(x), size, size)), max(_NUMBERS_AT_ONCE // size, size)
    for first in range(lags + 1, x.shape[1], stretch):
        recent = sliding_window_view(x[:, first - lags - 1 : first + stretch], lags + 2, 1)
        time = first + np.arange(recent.shape[1])
        powers = np.broadcast_to(time[:, None] ** np.arange(terms), (*recent.shape[:2], terms))
        changes = np.diff(recent)[..., ::-1]
        design = np.concatenate([powers, recent[..., -2:-1], changes[..., 1:], changes[..., :1]], 2)
        design[run[:, time] < lags + 2] = 0
        triangle = _upper(np.concatenate([triangle, design], 1))
    return triangle


def _independent(triangle: np.ndarray, count: np.ndarray) -> np.ndarray:
    """For each column, whether it and all before it add more than rounding to the earlier ones."""
    floor = _INDEPENDENT * np.linalg.norm(triangle, axis=1) + _ROUNDING * np.sqrt(count)[:, None]
    return np.logical_and.accumulate(np.abs(np.diagonal(triangle, axis1=1, axis2=2)) > floor, 1)


def _alike(lags: np.ndarray, time: int) -> Iterator[tuple[int, np.ndarray]]:
    """Bounded groups of series with the same number of lags; a negative one is left out."""
    for rows in groups(lags[lags >= 0], np.flatnonzero(lags >= 0)):
        count = int(lags[rows[0]])
        for part in cut(rows, _NUMBERS_AT_ONCE // (time * (count + 4)) + 1, 1):
            yield count, part


def _most_lags(run: np.ndarray, terms: int) -> np.ndarray:
    """Schwert's 12 (n / 100)^(1/4), or as many as keep half the rows and some to spare."""
    rule = np.ceil(12 * ((run > 0).sum(1) / 100) ** 0.25)
    most, half = np.full(len(run), -1), (run >= 2).sum(1) / 2
    for lags in range(int(rule.max()) + 1):
        needed = np.maximum(half, lags + max(2 * terms + 1, terms + 2))
        most += (lags <= rule) & ((run >= lags + 2).sum(1) >= needed)
    return most


def _lags_by_aic(x: np.ndarray, run: np.ndarray, terms: int) -> np.ndarray:
    """All candidates use the rows of the longest, so one factorisation gives every residual."""
    chosen = np.full(len(x), -1)
    for most, rows in _alike(_most_lags(run, terms), x.shape[1]):
        triangle, count = _triangle(x[rows], run[rows], terms, most), (run[rows] >= most + 2).sum(1)
        squares = np.cumsum(triangle[:, :terms:-1, -1] ** 2, 1)[:, ::-1]
        aic = count[:, None] * np.log(squares) + 2 * np.arange(most + 1)
        chosen[rows] = np.where(_independent(triangle, count)[:, terms:-1], aic, np.inf).argmin(1)
    return chosen


def _t_ratio(triangle: np.ndarray, column: int, count: np.ndarray) -> np.ndarray:
    """The t ratio of one regressor; NaN if they are collinear, or leave only rounding."""
    size = triangle.shape[1]
    order = [*range(column), *range(column + 1, size - 1), column, size - 1]
    last = _upper(triangle[..., order])
    spread = np.abs(last[:, -1, -1]) / np.sqrt(count - size + 1)
    ratio = np.sign(last[:, -2, -2]) * last[:, -2, -1] / spread
    return np.where(_independent(last, count)[:, -1], ratio, np.nan)


def adf(x: np.ndarray, trend: str, lags: int | None) -> np.ndarray:
    """(series, 3): the t ratio of the level in a regression of the difference, its p-value, lags.

    A step enters the regression if none of the values that it needs is missing.
    """
    case, x = TRENDS[trend], np.where(np.isinf(x).any(1, keepdims=True), np.nan, x)
    run = _run_lengths(~np.isnan(x))
    # A power of two changes no digit, and makes the rounding of the data a known size.
    x = np.ldexp(x, -np.frexp(np.fmax.reduce(np.abs(x), 1, keepdims=True, initial=0))[1])
    x = centre(x)[0] if case.terms else np.nan_to_num(x)
    chosen = _lags_by_aic(x, run, case.terms) if lags is None else np.full(len(x), lags)
    count, statistic = (run >= chosen[:, None] + 2).sum(1), np.full(len(x), np.nan)
    for used, rows in _alike(np.where(count > case.terms + chosen + 1, chosen, -1), x.shape[1]):
        triangle = _triangle(x[rows], run[rows], case.terms, used)
        statistic[rows] = _t_ratio(triangle, case.terms, count[rows])
    return np.stack([statistic, _p_value(statistic, case), np.where(chosen < 0, np.nan, chosen)], 1)
