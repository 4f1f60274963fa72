import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import AIR, AIRLINE, ARMA11, HURON, R, arma, close

import jarma


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def fit():
    return jarma.fit(
        pd.Series(AIR, pd.period_range("1949-01", periods=144, freq="M"), name="$x^$"), *AIRLINE
    )


def test_correlograms_draw_on_the_given_axes():
    _, (left, right) = plt.subplots(1, 2)
    assert (
        jarma.plot.acf(HURON, 5, ax=left) is left and jarma.plot.pacf(HURON, 5, ax=right) is right
    )
    close(right.lines[-1].get_ydata(), R["huron_pacf"], atol=1e-9)


def test_the_fan_is_dated(fit):
    data, mean = jarma.plot.forecast(fit, 12, history=24).lines
    assert mean.get_xdata()[0] == np.datetime64("1961-01-01") and len(data.get_xdata()) == 24
    close(mean.get_ydata(), fit.forecast(12).mean)


def test_residuals_and_roots(fit):
    close(np.nanmean(jarma.plot.residuals(fit)[0, 0].lines[-1].get_ydata() ** 2), 1, rtol=1e-6)
    x, y = jarma.plot.roots(fit).lines[-1].get_data()
    close((x + 1j * y) ** 12, [-fit.params.sma[0]] * 12, rtol=1e-9)


def test_the_profile_peaks_at_the_estimate():
    fit = jarma.fit(HURON, ARMA11)
    values, drop = jarma.plot.profile(fit, "ma1").lines[0].get_data()
    close([values[drop.argmax()], drop.max()], [fit.params.ma[0], 0], atol=1e-6)


def test_a_batch_has_an_overview_but_no_fan():
    batch = jarma.fit(arma(0, 100, count=50), ARMA11)
    assert sum(bar.get_width() for bar in jarma.plot.overview(batch)[0, 1].patches) == 50
    with pytest.raises(ValueError, match="Select one"):
        jarma.plot.forecast(batch, 3)


def test_one_step_has_an_interval_and_a_lone_value_a_dot():
    fit = jarma.fit(np.where(np.isin(np.arange(98), [50, 52]), np.nan, HURON), ARMA11)
    ax, ahead = jarma.plot.forecast(fit, 1, level=95), fit.forecast(1, level=95)
    close(ax.collections[0].get_segments()[0][:, 1], [ahead.lower[0], ahead.upper[0]])
    assert np.flatnonzero(ax.lines[0].get_markevery()).tolist() == [51]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2009", periods=98, freq="MS"),
        pd.period_range("2009", periods=98, freq="Q"),
        pd.date_range("2009", periods=98, freq="W-WED"),
        pd.date_range("2009", periods=98, freq="h", tz="Asia/Tokyo"),
        pd.date_range("2009", periods=100).delete([5, 9]),
    ],
    ids=lambda index: str(index.freq),
)
def test_a_forecast_continues_what_pandas_drew(index):
    y = pd.Series(HURON, index)
    ax = jarma.plot.forecast(jarma.fit(y, ARMA11), 12, ax=y.plot())
    theirs, data, mean = (line.get_xydata()[:, 0] for line in ax.lines)
    close(data[np.isfinite(ax.lines[1].get_ydata())], theirs)
    assert theirs[-1] < mean[0] < mean[-1] <= ax.get_xlim()[1] < 2 * theirs[-1] - theirs[0]


def test_users_text_stays_text_and_within_its_panel():
    fit = jarma.fit(pd.Series(HURON, name="shop " * 40), ARMA11, exog={"$a^$": arma(0, 98)})
    assert jarma.plot.profile(fit, "$a^$", [0, 0.1]).get_xlabel() == r"\$a^\$"
    left, right = jarma.plot.residuals(fit)[0]
    left.figure.canvas.draw()
    assert not left.title.get_window_extent().overlaps(right.title.get_window_extent())


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_outliers_are_marked_and_components_drawn():
    y = HURON + 8 * (np.arange(98) == 60)
    fit = jarma.fit(y, ARMA11, seasons={10: 1}, outliers=True)
    close(labelled(jarma.plot.forecast(fit, 3), "spike").get_xydata(), [[60, y[60]]])
    assert labelled(jarma.plot.residuals(fit)[0, 0], "spike").get_xdata() == [60]
    axes = jarma.plot.components(fit, 5, history=50)
    assert [ax.get_ylabel() for ax in axes[1:]] == ["arima", "season_10", "outliers"]
    close(axes[2].lines[0].get_ydata(), fit.components(5).season_10[48:])


def test_several_series_and_their_backtests():
    pool = jarma.ensemble({name: HURON[j:] for j, name in enumerate("abcd")})
    axes, found = jarma.plot.forecasts(pool, 4), pool.backtest(3, origins=2)
    close([labelled(ax, "forecast").get_ydata() for ax in axes], pool.forecast(4).mean)
    assert axes[3].get_title() == "d: ensemble"
    close(labelled(jarma.plot.backtest(found, "b"), "forecast").get_ydata(), found.mean[1, 0])
    with pytest.raises(ValueError, match="series="):
        jarma.plot.backtest(found)
