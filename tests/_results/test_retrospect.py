import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import AIR, AIRLINE, ARMA11, HURON, arma, close

import jarma
from jarma._backend import kernels

pytestmark = pytest.mark.filterwarnings("ignore::jarma.FitWarning")


def gapped(y, *steps):
    return np.where(np.isin(np.arange(len(y)), steps), np.nan, y)


def conditioned(fit, y, exog=None):
    _, D, _, period = fit.seasonal_order
    return dense.interpolate(fit.params, y, fit.order[1], D, period, exog)


def pair(found):
    return [found.mean, found.stderr]


def assert_forecasts(found, fit, y, start, steps, **options):
    """The prediction of step t is the forecast of `fit`, updated with y[start : t - steps + 1]."""
    for end in range(start + 1, len(y) - steps + 1):
        forecast = fit.update(y[start:end]).forecast(steps, **options)
        for name in ("mean", "stderr", "lower", "upper"):
            expected = getattr(forecast, name)[..., -1]
            close(getattr(found, name)[..., end + steps - 1], expected, rtol=1e-9)


def test_interpolation_with_drift_a_regressor_and_an_update():
    exog = np.random.default_rng(0).normal(size=(98, 1))
    y = gapped(HURON + exog[:, 0], 0, 1, 3, 40, 41, 79, 80, 90, 97)
    exog[[41, 60]] = np.nan
    fit = jarma.fit(y[:80], (1, 1, 1), exog=exog[:80], constant=True).update(y[80:], exog[80:])
    found = fit.interpolate()
    close(pair(found), conditioned(fit, y, exog), atol=1e-8)
    assert (found.mean == y)[~np.isnan(y)].all() and not found.stderr[~np.isnan(y)].any()
    assert repr(found) == "<Interpolation of the series: 98 steps, 8 filled, 1 undetermined>"
    assert np.flatnonzero(np.isnan(fit.in_sample().mean)).tolist() == [0, 1, 2, 41, 60]


@pytest.mark.slow
def test_failed_and_constant_series_in_a_ragged_batch():
    series = [
        gapped(HURON, 0, 50),
        gapped(np.full(20, 7.0), 0, 4, 19),
        np.array([1, np.nan, 2]),
        gapped(np.r_[HURON[:30], np.inf], 3),
        np.full(5, np.nan),
        HURON[:60],
    ]
    fit = jarma.fit(series, ARMA11)
    mean, stderr = pair(fit.interpolate())
    close([mean[0], stderr[0]], conditioned(fit[0], series[0]), atol=1e-8)
    close([mean[1], stderr[1]], [np.full(20, 7), np.zeros(20)], atol=1e-12)
    for row in range(2, 6):
        close([mean[row], stderr[row]], [series[row], np.where(np.isnan(series[row]), np.nan, 0)])
    found = fit.in_sample(2)
    assert [ends.shape for ends in found.lower] == [(2, len(y)) for y in series]
    close(found.upper[0], fit[0].in_sample(2).upper, rtol=1e-12)
    close(found.lower[1], 7, atol=1e-12)
    assert all(np.isnan(found.mean[row]).all() for row in (2, 3, 4))


def test_a_wide_batch_longer_than_a_stretch_agrees_with_its_series():
    y = arma(0, 300, count=20).cumsum(1)
    y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
    fit = jarma.fit(y, (1, 1, 1))
    found, ahead = fit.interpolate(), fit.in_sample(4)
    assert ahead.lower.shape == (20, 2, 300) and fit.in_sample(level=90).lower.shape == y.shape
    for row in (0, 19):
        close([found.mean[row], found.stderr[row]], conditioned(fit[row], y[row]), atol=1e-8)
        close(ahead.lower[row], fit[row].in_sample(4).lower, atol=1e-10)


@pytest.mark.slow
def test_orders_that_differ_by_series():
    series = [gapped(y, 0, 5, 30) for y in (AIR[:72], arma(0, 60), arma(1, 90, ma=[]).cumsum())]
    fit = jarma.auto(series, 12, p=(0, 1), q=(0, 1), P=0, Q=(0, 1))
    assert len({(a[1], b[1]) for a, b in zip(fit.order, fit.seasonal_order, strict=True)}) == 3
    found = fit.interpolate()
    for row, y in enumerate(series):
        close([found.mean[row], found.stderr[row]], conditioned(fit[row], y), atol=1e-8)
    # The intervals of `auto` are widened for the estimated variance.
    forecast = fit.forecast(2)
    later = fit.update([np.full(2, np.nan)] * 3).in_sample(2)
    close([ends[:, -1] for ends in later.upper], forecast.upper[..., -1], rtol=1e-9)


@pytest.mark.slow
def test_box_cox_gives_the_median_and_the_spread_of_a_lognormal():
    y = gapped(np.exp(AIR), 0, 7, 60, 61, 135, 143)
    fit = jarma.fit(y[:130], *AIRLINE, boxcox=0)
    whole = fit.update(y[130:])
    (mean, stderr), found = conditioned(fit, np.log(y)), whole.interpolate()
    spread = np.exp(mean + stderr**2 / 2) * np.sqrt(np.expm1(stderr**2))
    close(pair(found), [np.exp(mean), spread], rtol=1e-8)
    assert (found.mean == y)[~np.isnan(y)].all()
    defined = ~np.isnan(whole.fitted)
    close(whole.in_sample().mean[defined], whole.fitted[defined], rtol=1e-14)
    for steps in (1, 3):
        assert_forecasts(whole.in_sample(steps), fit, y, 130, steps)


def test_one_step_predictions_are_the_fitted_values_with_normal_intervals():
    fit = jarma.fit(AIR, *AIRLINE)
    found = fit.in_sample(level=95)
    close(found.mean, fit.fitted)
    close(found.upper, fit.fitted + 1.959963985 * np.sqrt(fit.residual_variances), rtol=1e-9)
    assert np.isnan(fit.in_sample(5).mean).tolist() == [True] * 17 + [False] * 127
    assert fit.in_sample(level=None).lower.shape == (0, 144)


@pytest.mark.parametrize("presample", ["condition", "mean"])
def test_css_predicts_by_its_own_filter_and_interpolates_exactly(presample):
    y = gapped(arma(0, 40, ma=[0.9]).cumsum(), 0, 1, 33, 39)
    fit = jarma.fit(y[:30], (1, 1, 1), constant=True, method="css", presample=presample)
    whole = fit.update(y[30:])
    for steps in (1, 3):
        assert_forecasts(whole.in_sample(steps), fit, y, 30, steps)
    first = np.isnan(whole.fitted).argmin()
    assert np.isnan(whole.in_sample(3).mean).tolist() == [t < first + 2 for t in range(40)]
    close(pair(whole.interpolate()), conditioned(fit, y), atol=1e-8)


def test_an_explosive_fit_has_no_past_before_its_first_value():
    y = gapped(1.1 ** np.arange(40) + arma(0, 40) / 10, 0, 35)
    fit = jarma.fit(y[:30], (1, 0, 0), constant=False, method="css").update(y[30:])
    (phi,), found = fit.params.ar, fit.interpolate()
    assert phi > 1 and np.isnan(found.mean[0])
    close(found.mean[35], phi * (y[34] + y[36]) / (1 + phi**2), rtol=1e-10)
    close(found.stderr[35] ** 2, fit.params.sigma2 / (1 + phi**2), rtol=1e-10)


@pytest.mark.slow
def test_student_t_intervals_are_those_of_forecasts():
    y = gapped(arma(0, 110, noise=lambda rng, shape: rng.standard_t(4, shape)), 99, 103, 104)
    fit = jarma.fit(y[:100], ARMA11, method="css", noise="t")
    found = fit.in_sample(level=95)
    quantile = stats.t.ppf(0.975, fit.df) * np.sqrt(1 - 2 / fit.df)
    close(((found.upper - found.mean) / found.stderr)[1:], quantile, rtol=1e-3)
    assert_forecasts(fit.update(y[100:]).in_sample(2), fit, y, 100, 2)


def test_frames_have_ids_dates_and_the_data():
    days = pd.date_range("2020-01-01", periods=98)
    frame = pd.DataFrame({"unique_id": "lake", "ds": days, "level": HURON}).drop(50)
    fit = jarma.fit(frame, ARMA11, value_col="level")
    filled, ahead = fit.interpolate(), fit.in_sample(2)
    table = filled.to_frame()
    assert list(table) == ["unique_id", "ds", "level", "mean", "stderr"]
    assert (table["ds"] == days).all() and (table["unique_id"] == "lake").all()
    close(table.iloc[:, 2:].T, [gapped(HURON, 50), filled.mean[0], filled.stderr[0]])
    table = ahead.to_frame("polars")
    close([table["lower_95"], table["upper_80"]], [ahead.lower[0][1], ahead.upper[0][0]])
    assert "2 before" in repr(ahead)


def test_other_orders_compile_nothing():
    y = gapped(AIR, 0, 3, 70)
    first, second = jarma.fit(y, *AIRLINE), jarma.fit(y[:100], (2, 1, 0))
    first.interpolate(), first.in_sample(2)
    before = set(kernels._compiled)
    second.interpolate(), second.in_sample(9)
    assert set(kernels._compiled) == before


def test_bad_arguments_are_named():
    fit = jarma.fit(HURON, ARMA11)
    for options in ({"steps": 0}, {"steps": 1.5}, {"steps": 10**7}, {"level": 0.95}):
        with pytest.raises(ValueError, match=next(iter(options))):
            fit.in_sample(**options)
