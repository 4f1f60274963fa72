import numpy as np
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


def test_fourier_terms():
    terms = stats.fourier(24, (4, 12), (2, 3))
    assert terms.shape == (24, 7) and np.linalg.matrix_rank(terms) == 7
    close(terms[:4, :3], [[0, 1, 1], [1, 0, -1], [0, -1, 1], [-1, 0, -1]], atol=1e-12)
    close(stats.fourier(range(20, 24), (4, 12), (2, 3)), terms[20:])
    with pytest.raises(ValueError, match="at most 3"):
        stats.fourier(10, 7, 4)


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
