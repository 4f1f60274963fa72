import numpy as np
import pandas as pd
import pytest
from support import AIR, AIRLINE, ARMA11, HURON, R, arma, close

import jarma
from jarma import stats

RESIDUALS = np.array(R["huron_residuals"])


def test_correlograms():
    gapped = np.where(np.isin(np.arange(98), [9, 10, 39]), np.nan, HURON)
    found = stats.acf([HURON[:50], gapped], 5)
    close(found.values[1], R["gapped_acf"], atol=1e-9)
    close(
        found.band[1, 1:3],
        1.959964 * np.sqrt(np.array([1, 1 + 2 * R["gapped_acf"][1] ** 2]) / 95),
        rtol=1e-6,
    )
    close(stats.ljung_box(gapped, 5).statistic, R["gapped_ljung_box"][0], rtol=1e-9)
    close(stats.pacf(HURON, 5).values[1:], R["huron_pacf"], atol=1e-9)
    close(
        stats.acf(AIR, 3, differences=(1, 12)).values,
        stats.acf(np.diff(AIR[12:] - AIR[:-12]), 3).values,
        atol=1e-12,
    )


def test_residual_tests_on_r_s_residuals():
    close(stats.ljung_box(RESIDUALS, 10, 2), R["huron_ljung_box"], rtol=1e-8)
    close(stats.jarque_bera(RESIDUALS)[:2], R["huron_jarque_bera"], rtol=1e-8)
    # From statsmodels 0.15, breakvar_heteroskedasticity_test.
    close(stats.variance_ratio(RESIDUALS)[:2], [1.5609028636, 0.2061838164], rtol=1e-8)


def test_a_fit_s_diagnostics_use_the_right_residuals_and_degrees_of_freedom():
    fit = jarma.fit(HURON, ARMA11)
    close(fit.rescaled_residuals, RESIDUALS, atol=1e-4)
    close(fit.diagnostics(10).ljung_box, R["huron_ljung_box"], rtol=1e-4)
    close(jarma.fit(AIR, *AIRLINE).diagnostics().ljung_box, R["airline_ljung_box"], rtol=1e-4)
    assert (
        jarma.fit(jarma.datasets.sunspots(), (3, 0, 0), fixed={"ar2": 0})
        .diagnostics(10)
        .ljung_box.df
        == 8
    )


def test_kpss_and_seasonal_strength():
    close(
        [stats.kpss(HURON, null).statistic for null in ("level", "trend")],
        R["huron_kpss"],
        rtol=1e-8,
    )
    close(stats.kpss([HURON, np.diff(HURON)]).pvalue, [0.01, 0.1])
    passengers = np.exp(AIR)
    found = [
        stats.seasonal_strength(passengers, 12),
        stats.seasonal_strength(jarma.datasets.sunspots(), 11),
    ]
    close(found, R["seasonal_strength"], atol=0.005)
    passengers[[20, 21, 90]] = np.nan
    close(
        stats.seasonal_strength([passengers, AIR[:24], np.arange(60.0)], 12),
        [found[0], np.nan, 0],
        atol=0.01,
    )


@pytest.mark.parametrize("period", [2, 7, 12])
def test_a_series_has_the_same_seasonal_strength_in_any_company(period):
    lengths = [2 * period + 1, 5 * period + 1, 11 * period, 12 * period - 1]
    series = [10.0 ** (5 * j) * AIR[:n] for j, n in enumerate(lengths)]
    series[2][3] = np.nan
    alone = [stats.seasonal_strength(y, period) for y in series]
    close(stats.seasonal_strength([[np.inf] * 30, *series], period), [np.nan, *alone], atol=1e-12)


def test_fourier_terms():
    terms = stats.fourier(24, (4, 12), (2, 3))
    assert terms.shape == (24, 7) and np.linalg.matrix_rank(terms) == 7
    close(terms[:4, :3], [[0, 1, 1], [1, 0, -1], [0, -1, 1], [-1, 0, -1]], atol=1e-12)
    close(stats.fourier(range(20, 24), (4, 12), (2, 3)), terms[20:])
    with pytest.raises(ValueError, match="at most 3"):
        stats.fourier(10, 7, 4)
    for period in (np.nan, "7", None, ()):
        with pytest.raises(ValueError, match="period must be"):
            stats.fourier(10, period, 1)
    with pytest.raises(ValueError, match="one for each period"):
        stats.fourier(10, (7, 12, 30), (1, 2))


def test_arguments_that_are_none():
    assert stats.differences(AIR, None) == (1, 0)
    with pytest.raises(ValueError, match="level must be"):
        stats.acf(AIR, level=None)


@pytest.mark.filterwarnings("ignore::jarma.FitWarning")
def test_the_review_lists_the_series_that_need_a_look():
    series = {
        "fine": arma(3, 200),
        "Ljung-Box": arma(0, 200, ma=[0, 0, 0, 0.8]),
        "Jarque-Bera": arma(0, 200, noise=lambda rng, shape: rng.exponential(size=shape)),
        "changing variance": arma(0, 200) * np.linspace(1, 4, 200),
        "unit circle": np.diff(arma(1, 200, ma=[])),
        "cancel": arma(3, 250, ar=[0.97], ma=[-0.92]),
        "too short": np.ones(2),
    }
    table = jarma.fit(list(series.values()), ARMA11).review()
    assert table["unique_id"].tolist() == [1, 2, 3, 4, 5, 6]
    assert all(
        key in reasons for key, reasons in zip(list(series)[1:], table["reasons"], strict=True)
    )


# From statsmodels 0.15, adfuller: the statistic, its p-value and the lags, by AIC for Lake Huron,
# the logarithm of the airline passengers and the sunspots, then for Lake Huron with four lags.
ADF = {
    "none": [
        [-0.1292838042, 0.6396429829, 2],
        [2.483278018, 0.9979972814, 13],
        [-0.2068496588, 0.6113695614, 8],
        [-0.07220591792, 0.6597456109, 4],
    ],
    "constant": [
        [-3.897668384, 0.002052073679, 1],
        [-1.717017089, 0.4223667748, 13],
        [-2.384226233, 0.1462380194, 8],
        [-2.506920138, 0.1137996469, 4],
    ],
    "linear": [
        [-4.154064435, 0.005246812055, 1],
        [-2.147030308, 0.5196810244, 13],
        [-2.705403889, 0.2338456588, 8],
        [-2.779591824, 0.2045411062, 4],
    ],
}


@pytest.mark.parametrize("trend", ADF)
def test_adf(trend):
    padded = np.r_[np.nan, HURON * 1e-9, np.nan]
    found = stats.adf([padded, AIR, jarma.datasets.sunspots()], trend=trend)
    close([*np.transpose(found), stats.adf(HURON, 4, trend)], ADF[trend], rtol=1e-8)


def test_adf_leaves_out_the_steps_that_need_a_missing_value():
    y = np.where(np.isin(np.arange(98), [9, 10, 39]), np.nan, HURON)
    change = np.diff(y)
    rows = np.column_stack([y[1:-1], np.ones(96), np.arange(96), change[:-1], change[1:]])
    rows = rows[~np.isnan(rows).any(1)]
    (slope, *_), (squares,), *_ = np.linalg.lstsq(rows[:, :4], rows[:, 4])
    variance = np.linalg.inv(rows[:, :4].T @ rows[:, :4])[0, 0] * squares / (len(rows) - 4)
    close(stats.adf(y, 1, "linear").statistic, slope / np.sqrt(variance), rtol=1e-7)
    close(stats.adf(y + 1e9, 1, "linear").statistic, slope / np.sqrt(variance), rtol=1e-5)


def test_adf_keeps_its_size_and_power_with_many_gaps():
    y = arma(0, 300, ar=[0.5], ma=[], count=1000)
    gaps = np.where(np.random.default_rng(1).random(y.shape) < 0.2, np.nan, 0)
    assert 0.03 < (stats.adf(y.cumsum(1) + gaps).pvalue < 0.05).mean() < 0.07
    assert (stats.adf(y + gaps).pvalue < 0.05).mean() > 0.95


def test_adf_is_nan_where_there_is_nothing_to_test():
    line, cycle = 1e9 + np.arange(50) / 10, np.tile([1.0, 2, 4], 20)
    series = [np.ones(30), line, cycle, HURON[:3], np.full(9, np.nan), np.r_[HURON, np.inf], HURON]
    assert np.isnan(stats.adf(series).pvalue).tolist() == [True] * 6 + [False]
    assert np.isnan(stats.adf(HURON, 60).statistic)
    with pytest.raises(ValueError, match="trend"):
        stats.adf(HURON, trend="ct")
    with pytest.raises(ValueError, match="lags"):
        stats.adf(HURON, -1)


@pytest.mark.filterwarnings("ignore::jarma.FitWarning")
@pytest.mark.slow
def test_differences_are_those_of_auto():
    noise, walk = arma(0, 144, ar=[], ma=[]), arma(1, 144).cumsum()
    y = np.array([AIR, noise, walk, walk.cumsum(), noise + 5 * np.sin(np.arange(144) * np.pi / 6)])
    y[:, [0, 20, 21, 90]] = np.nan
    chosen = []
    for options in ({}, {"exog": walk}, {"d": (1, 2), "D": 0}):
        fit = jarma.auto(y, 12, p=0, q=0, P=0, Q=0, **options)
        chosen.append(np.transpose(stats.differences(y, 12, **options)).tolist())
        assert chosen[-1] == np.column_stack([fit.order[:, 1], fit.seasonal_order[:, 1]]).tolist()
    assert chosen[0] == [[1, 1], [0, 0], [1, 0], [2, 0], [0, 1]] and chosen[1][2] == [0, 0]
    dated = pd.Series(AIR, pd.date_range("1949-01", periods=144, freq="MS"))
    assert stats.differences(dated, "infer") == (1, 1) and stats.differences(AIR) == (1, 0)
    with pytest.raises(ValueError, match="period"):
        stats.differences(AIR, 0)
    for period in (52.18, (12, 48)):
        with pytest.raises(ValueError, match="one whole number"):
            stats.differences(AIR, period)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
@pytest.mark.parametrize("name", ["jarque_bera", "kpss", "adf", "variance_ratio"])
def test_no_test_depends_on_the_units(name, unit):
    test = getattr(stats, name)
    close(test(HURON * unit).statistic, test(HURON).statistic, rtol=1e-9)
    close(stats.acf(HURON * unit, 3).values, stats.acf(HURON, 3).values, rtol=1e-9)
