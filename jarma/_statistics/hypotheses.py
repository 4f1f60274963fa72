"""Tests on the rows of a (series, time) array in which NaN means missing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jarma._batching.schedule import blocks_of
from jarma._core.panel import Panel
from jarma._preliminary.sample import autocovariances, centre, sample_acvf

# Kwiatkowski, Phillips, Schmidt and Shin (1992), table 1: upper 10, 5, 2.5 and 1% points.
_KPSS_LEVELS = (0.10, 0.05, 0.025, 0.01)
KPSS_POINTS = {"level": (0.347, 0.463, 0.574, 0.739), "trend": (0.119, 0.146, 0.176, 0.216)}


class TestResult(NamedTuple):
    """A test for one series, or arrays of them; NaN where a series is too short for it."""

    statistic: Any
    pvalue: Any
    df: Any
    """Degrees of freedom; for KPSS and ADF, the number of lags."""

    def __repr__(self) -> str:
        def show(x: np.ndarray) -> str:
            return np.array2string(np.asarray(x), formatter={"float_kind": "{:.6g}".format})

        fields = (f"{name}={show(x)}" for name, x in zip(self._fields, self, strict=True))
        return f"TestResult({', '.join(fields)})"


def over_panel(
    panel: Panel, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Gather `function(values, rows)`, whose first axis is the series, over bounded blocks.

    The function must not depend on the units, since they are changed to keep squares in range.
    """
    span, result = panel.survey.span, None
    for block in blocks_of(
        np.arange(len(panel)), span, span < 0, lambda time, _: max(2**20 // time, 1), 1, 64
    ):
        values, _ = panel.aligned(block.rows, (len(block.rows), max(span[block.rows].max(), 1)))
        with np.errstate(all="ignore"):
            _, exponents = np.frexp(np.fmax.reduce(np.abs(values), 1, keepdims=True))
            part = function(np.ldexp(values, -exponents), block.rows)
        result = np.empty((len(panel), *part.shape[1:])) if result is None else result
        result[block.rows] = part
    assert result is not None
    return result


def _counts(x: np.ndarray) -> np.ndarray:
    return (~np.isnan(x)).sum(1)


def chi_squared(statistic: np.ndarray, df: np.ndarray | int) -> np.ndarray:
    """(series, 3): the fields of a `TestResult`."""
    from scipy.special import chdtrc

    df = np.broadcast_to(df, statistic.shape)
    return np.stack([statistic, np.where(df > 0, chdtrc(df, statistic), np.nan), df], 1)


def default_lags(n: np.ndarray, period: int, fitted: np.ndarray) -> np.ndarray:
    """Ten lags or two seasons, within a fifth of the data, and three more than were fitted."""
    return np.maximum(np.minimum(max(2 * period, 10), n // 5), fitted + 3)


def ljung_box(x: np.ndarray, lags: np.ndarray | int, fitted: np.ndarray | int) -> np.ndarray:
    """n (n + 2) sum rho(h)^2 / (n - h), on `lags` less `fitted` degrees of freedom."""
    lags = np.broadcast_to(lags, len(x))
    n, lag = _counts(x)[:, None], np.arange(1, min(lags.max(), x.shape[1]) + 1)
    gamma = sample_acvf(x, len(lag))
    terms = np.nan_to_num(gamma[:, 1:]) ** 2 / gamma[:, :1] ** 2 * n * (n + 2) / (n - lag)
    statistic = np.where(lag <= lags[:, None], terms, 0).sum(1)
    return chi_squared(np.where(lags < n[:, 0], statistic, np.nan), lags - fitted)


def jarque_bera(x: np.ndarray) -> np.ndarray:
    """n (skewness^2 + (kurtosis - 3)^2 / 4) / 6."""
    n, deviations = _counts(x), centre(x)[0]
    z = deviations / np.sqrt((deviations**2).sum(1) / n)[:, None]
    skewness, kurtosis = (z * z * z).sum(1) / n, ((z * z) ** 2).sum(1) / n
    return chi_squared(np.where(n > 3, n * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6, np.nan), 2)


def variance_ratio(x: np.ndarray) -> np.ndarray:
    """The sum of squares of the last third over that of the first: two-sided F (Harvey, 1989)."""
    from scipy.special import fdtrc

    n = _counts(x)[:, None]
    rank, third = np.cumsum(~np.isnan(x), 1), np.round(n / 3)
    first, last = (np.nansum(x**2, 1, where=part) for part in (rank <= third, rank > n - third))
    third = third[:, 0]
    ratio = np.where((third > 1) & ~np.isinf(x).any(1), last / first, np.nan)
    return np.stack([ratio, 2 * fdtrc(third, third, np.maximum(ratio, 1 / ratio)), third], 1)


def kpss(x: np.ndarray, null: str = "level", lags: int | None = None) -> np.ndarray:
    """Squared partial sums of the deviations, over n^2 times Bartlett's long-run variance."""
    (error, seen), n = centre(x), _counts(x)
    if null == "trend":
        time = centre(np.where(seen, np.arange(x.shape[1]), np.nan))[0]
        error = error - time * ((time * error).sum(1) / (time**2).sum(1))[:, None]
    window = np.floor(3 * np.sqrt(n) / 13) if lags is None else np.full(len(x), float(lags))
    gamma = autocovariances(error, n[:, None], int(min(window.max(), x.shape[1])))
    weights = np.maximum(1 - np.arange(gamma.shape[1]) / (window[:, None] + 1), 0)
    long_run = 2 * (weights * gamma).sum(1) - gamma[:, 0]
    statistic = np.where(seen, np.cumsum(error, 1) ** 2, 0).sum(1) / n**2 / long_run
    statistic = np.where(n > np.maximum(window, 2), statistic, np.nan)
    return np.stack([statistic, np.interp(statistic, KPSS_POINTS[null], _KPSS_LEVELS), window], 1)
