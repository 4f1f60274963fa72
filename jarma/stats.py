"""Statistics for identifying and checking models: any container in, NumPy out.

`y` is anything that `jarma.fit` takes, and `**columns` are its arguments for frames, such as
`time_col` and `freq`. A batch adds a leading series axis, in the order of `Fit.ids`.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jarma._api.auto import auto_procedure
from jarma._api.data import infer_period, read_for
from jarma._backend.arrays import host, xp
from jarma._batching.schedule import Workers
from jarma._data.read import read_plain
from jarma._data.reading import FrameOptions
from jarma._data.seasons import refuse_fraction
from jarma._estimation.options import one_of
from jarma._preliminary.sample import sample_acvf
from jarma._results import limits, nesting
from jarma._results.fit import Fit
from jarma._results.forecast import checked_levels
from jarma._results.forecaster import record_of
from jarma._statistics import hypotheses, seasonality, unit_root
from jarma._statistics.hypotheses import TestResult
from jarma.process.params import whole_number
from jarma.process.recursions import levinson

__all__ = [
    "acf",
    "adf",
    "differences",
    "fourier",
    "jarque_bera",
    "kpss",
    "likelihood_ratio",
    "ljung_box",
    "pacf",
    "seasonal_strength",
    "variance_ratio",
]

_MOST_PARTIAL_LAGS = 20_000
_MOST_ADF_LAGS = 2_000


class Correlogram(NamedTuple):
    """Correlations at lags 0..max_lag, and the half-width of the band around zero at each."""

    values: np.ndarray
    band: np.ndarray


class Differences(NamedTuple):
    """How many plain and seasonal differences to take; arrays for a batch."""

    d: Any
    D: Any


def _apply(
    y: Any,
    columns: dict[str, Any],
    function: Callable[[np.ndarray], np.ndarray],
    differences: Sequence[int] = (),
    lags: int = 0,
) -> Any:
    """The fields that `function` gives for (series, time) blocks, along the first axis."""
    panel, labels = read_plain(y, differences, **columns)
    numbers = 2 * lags * len(panel)
    limits.at_most(limits.NUMBERS, numbers, "2 x series x lags", "Ask for fewer lags.")
    found = hypotheses.over_panel(panel, lambda x, _: function(x))
    return map(labels.unbatch, found.swapaxes(0, 1))


def _correlogram(
    y: Any,
    max_lag: int,
    level: float,
    partial: bool,
    differences: Sequence[int],
    columns: dict[str, Any],
) -> Correlogram:
    from scipy.special import ndtri

    if not len(levels := checked_levels(level)):
        raise ValueError(f"level must be a percentage, such as 95, not {level!r}.")
    z, max_lag = ndtri(0.5 + levels[0] / 200), whole_number(max_lag, "max_lag", 1)
    limits.at_most(_MOST_PARTIAL_LAGS if partial else limits.LAGS, max_lag, "max_lag")

    def compute(x: np.ndarray) -> np.ndarray:
        gamma = sample_acvf(x, max_lag)
        rho = np.clip(gamma / gamma[:, :1], -1, 1)
        variance = np.ones_like(rho) if partial else 2 * (np.nancumsum(rho**2, 1) - rho**2) - 1
        variance[:, 0] = 0
        band = z * np.sqrt(variance / (~np.isnan(x)).sum(1, keepdims=True))
        if partial:
            with host(jax.local_devices()[0]):
                rho[:, 1:] = levinson(xp.asarray(rho.T), max_lag).pacf.T
        return np.stack([rho, band], 1)

    return Correlogram(*_apply(y, columns, compute, differences, max_lag))


def acf(
    y: Any, max_lag: int = 24, *, level: float = 95, differences: Sequence[int] = (), **columns: Any
) -> Correlogram:
    """Sample autocorrelations at lags 0..max_lag.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        max_lag: The last lag.
        level: Coverage of the band, in percent.
        differences: Lags at which to difference first, such as (1, 12).
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.values`, and in `.band` Bartlett's limits for an MA(lag - 1).

    Examples:
        >>> jarma.stats.acf(jarma.datasets.lake_huron(), 2).values.round(3).tolist()
        [1.0, 0.832, 0.61]
    """
    return _correlogram(y, max_lag, level, False, differences, columns)


def pacf(
    y: Any, max_lag: int = 24, *, level: float = 95, differences: Sequence[int] = (), **columns: Any
) -> Correlogram:
    """Sample partial autocorrelations at lags 0..max_lag.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        max_lag: The last lag.
        level: Coverage of the band, in percent.
        differences: Lags at which to difference first, such as (1, 12).
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.values`, and in `.band` the limits z / sqrt(n).

    Examples:
        >>> jarma.stats.pacf(jarma.datasets.lake_huron(), 2).values.round(3).tolist()
        [1.0, 0.832, -0.267]
    """
    return _correlogram(y, max_lag, level, True, differences, columns)


def kpss(
    y: Any,
    null: str = "level",
    lags: int | None = None,
    *,
    differences: Sequence[int] = (),
    **columns: Any,
) -> TestResult:
    """The KPSS test of stationarity. A small p-value rejects it.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        null: Stationarity around a "level" or a "trend".
        lags: Lags in the long-run variance; floor(3 sqrt(n) / 13) by default.
        differences: Lags at which to difference first, such as (1, 12).
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.statistic`, `.pvalue`, and the lags in `.df`. The p-value is read from a table, and so
        stays between 0.01 and 0.1.

    Examples:
        >>> float(jarma.stats.kpss(jarma.datasets.airline_passengers()).pvalue)
        0.01
    """
    null = one_of(null, ("level", "trend"), "null")
    lags = None if lags is None else limits.at_most(limits.LAGS, whole_number(lags, "lags"), "lags")
    return TestResult(*_apply(y, columns, lambda x: hypotheses.kpss(x, null, lags), differences))


def adf(
    y: Any,
    lags: int | None = None,
    trend: str = "constant",
    *,
    differences: Sequence[int] = (),
    **columns: Any,
) -> TestResult:
    r"""The augmented Dickey-Fuller test of a unit root. A small p-value rejects it.

    The statistic is the t ratio of $\gamma$ in the regression

    $$\Delta y_t = a + b t + \gamma y_{t-1} + \sum_{j=1}^k c_j \Delta y_{t-j} + e_t.$$

    Gaps are not closed up: a step is left out if it needs a missing value.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        lags: The number k of lagged differences. By default AIC chooses it for each series, up to
            ceil(12 (n / 100)^(1/4)), or fewer if the series is short or has many gaps.
        trend: "constant" for a alone, "linear" for a and b, or "none".
        differences: Lags at which to difference first, such as (1, 12).
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.statistic`, MacKinnon's (1994) asymptotic `.pvalue`, and the lags in `.df`. The first two
        are NaN for a series that is too short, or has no noise.

    Examples:
        >>> test = jarma.stats.adf(jarma.datasets.lake_huron())
        >>> round(float(test.statistic), 2), round(float(test.pvalue), 3), int(test.df)
        (-3.9, 0.002, 1)
    """
    trend = one_of(trend, tuple(unit_root.TRENDS), "trend")
    if lags is not None:
        lags = limits.at_most(_MOST_ADF_LAGS, whole_number(lags, "lags"), "lags")
    return TestResult(*_apply(y, columns, lambda x: unit_root.adf(x, trend, lags), differences))


def differences(
    y: Any,
    period: int | Literal["infer"] = 1,
    exog: Any = None,
    *,
    d: int | tuple[int, int] | None = None,
    D: int | tuple[int, int] | None = None,
    **columns: Any,
) -> Differences:
    """The differences that `jarma.auto` would take: D by seasonal strength, then d by KPSS.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        period: The length of a season in steps, or "infer" to take it from the dates.
        exog: Regressors, in any form that `jarma.fit` takes. The tests are on their residuals.
        d: A number of differences to impose, or a pair (least, most); by default as in `auto`.
        D: The same for seasonal differences.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.d` and `.D`. A series that is too short to test gets the least that is allowed.

    Examples:
        >>> jarma.stats.differences(jarma.datasets.airline_passengers(), 12)
        Differences(d=1, D=1)
    """
    options = FrameOptions(**columns)
    if isinstance(period, str) and period == "infer":
        y, period = infer_period(y, exog, options)
    if np.ndim(period) or (isinstance(period, float) and period % 1):
        raise ValueError(
            f"period must be one whole number, not {period!r}. Beside Fourier terms, auto tests "
            "what they leave: read d and D from its .order and .seasonal_order."
        )
    period = 1 if period is None else whole_number(period, "period", 1)
    ranges = {name: given for name, given in (("d", d), ("D", D)) if given is not None}
    # Without the other orders, a long period cannot exceed the limit on a model's lags.
    search = auto_procedure(period, dict.fromkeys("pqPQ", 0) | ranges)
    panel, labels = read_for(period, y, exog, options)
    found = np.zeros((2, len(panel)), int)
    for chunk in panel.chunks():
        part = panel.select(np.arange(chunk.start, chunk.stop)).observed()
        found[:, chunk] = search.differences(part, Workers.of())
    return Differences(*(found[:, 0].tolist() if labels.single else found))


def seasonal_strength(y: Any, period: int, **columns: Any) -> Any:
    """1 - Var(remainder) / Var(season + remainder) after STL; above 0.64 suggests D = 1.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        period: The length of a season in steps.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        A number for each series.

    Examples:
        >>> round(float(jarma.stats.seasonal_strength(jarma.datasets.airline_passengers(), 12)), 2)
        0.94
    """
    refuse_fraction(period)
    period = whole_number(period, "period", 2)
    panel, labels = read_plain(y, (), period, **columns)
    return labels.unbatch(seasonality.seasonal_strength(panel, period))


def fourier(steps: Any, period: float | Sequence[float], terms: int | Sequence[int]) -> np.ndarray:
    r"""Fourier terms, as regressors for long or multiple seasons.

    For each period $s$ they are $\sin(2 \pi j t / s)$ and $\cos(2 \pi j t / s)$, j = 1..terms.

    Args:
        steps: A length or the values of t, so `range(n, n + h)` continues a series of n values.
        period: One period or several. They need not be whole.
        terms: The number of harmonics of each period.

    Returns:
        A (time, k) array. Repeated frequencies and columns of zeros are left out.

    Examples:
        >>> jarma.stats.fourier(1000, (7, 365.25), (3, 5)).shape
        (1000, 16)
    """
    counted = not isinstance(steps, range) and np.ndim(steps) == 0
    size = whole_number(steps, "steps", 1) if counted else len(steps)
    counts = [whole_number(count, "terms", 1) for count in np.atleast_1d(terms).tolist()]
    periods = np.atleast_1d(period).tolist()
    if not periods or not all(isinstance(k, Real) and float(k) > 0 for k in periods):
        raise ValueError(f"period must be a number of steps, or several, not {period!r}.")
    if len(counts) not in (1, len(periods)) and not (counts and len(periods) == 1):
        raise ValueError(f"terms must be one number, or one for each period, not {terms!r}.")
    periods, orders = np.broadcast_arrays(periods, counts)
    width = 2 * limits.at_most(limits.LAGS, sum(orders.tolist()), "terms")
    limits.at_most(limits.NUMBERS, size * width, "2 x steps x terms", "Ask for fewer of either.")
    frequencies: dict[float, float] = {}
    for length, count in zip(periods, orders, strict=True):
        if 2 * count > length:
            raise ValueError(
                f"A period of {length} has at most {int(length // 2)} terms, not {count}."
            )
        frequencies |= {round(j / length, 12): j / length for j in range(1, count + 1)}
    t, waves = np.arange(size) if counted else np.asarray(steps, float), []
    for frequency in frequencies.values():
        angle = 2 * np.pi * frequency * t
        waves += [np.sin(angle), np.cos(angle)] if frequency < 0.5 else [np.cos(angle)]
    return np.stack(waves, 1)


def ljung_box(y: Any, lags: int = 10, fitted: int = 0, **columns: Any) -> TestResult:
    """The Ljung-Box test for autocorrelation, on `lags` - `fitted` degrees of freedom.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        lags: How many autocorrelations to test.
        fitted: How many ARMA coefficients were estimated, if `y` holds residuals.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.statistic`, `.pvalue` and `.df`.

    Examples:
        >>> bool(jarma.stats.ljung_box(jarma.datasets.lake_huron()).pvalue < 0.01)
        True
    """
    lags, fitted = whole_number(lags, "lags", whole_number(fitted, "fitted") + 1), int(fitted)
    limits.at_most(limits.LAGS, lags, "lags")
    return TestResult(*_apply(y, columns, lambda x: hypotheses.ljung_box(x, lags, fitted)))


def jarque_bera(y: Any, **columns: Any) -> TestResult:
    """The Jarque-Bera test of normality, from skewness and kurtosis.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.statistic`, `.pvalue` and `.df`.

    Examples:
        >>> bool(jarma.stats.jarque_bera(jarma.datasets.sunspots()).pvalue < 0.01)
        True
    """
    return TestResult(*_apply(y, columns, hypotheses.jarque_bera))


def variance_ratio(y: Any, **columns: Any) -> TestResult:
    """A test for changing variance in residuals: squares in the last third over the first.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        `.statistic`, `.pvalue` and `.df`.

    Examples:
        >>> changes = np.diff(jarma.datasets.airline_passengers())
        >>> bool(jarma.stats.variance_ratio(changes).pvalue < 0.01)
        True
    """
    return TestResult(*_apply(y, columns, hypotheses.variance_ratio))


def likelihood_ratio(restricted: Fit, full: Fit) -> TestResult:
    """Test a fit against one that nests it: twice the gain in log-likelihood, against chi-squared.

    The reference distribution does not hold when the restriction is on a boundary.

    Args:
        restricted: The smaller model.
        full: A model that nests it, fitted to the same data with the same differencing.

    Returns:
        `.statistic`, `.pvalue` and `.df`.

    Examples:
        >>> y = jarma.datasets.lake_huron()
        >>> test = jarma.stats.likelihood_ratio(jarma.fit(y, (1, 0, 0)), jarma.fit(y, (1, 0, 1)))
        >>> round(float(test.statistic), 1)
        6.7
    """
    return nesting.likelihood_ratio(record_of(restricted), record_of(full))
