"""What a fit prints and exports, and the sizes that it refuses."""

import numpy as np
import pandas as pd
import pytest
from reading import MONTHS, PASSENGERS
from scipy import stats
from support import AIRLINE, ARMA11, HURON, arma, close

import jarma

LAKE = pd.DataFrame({"Year": range(1875, 1973), "Level": HURON})


@pytest.fixture(scope="module")
def fit():
    return jarma.fit(LAKE, ARMA11)[0]


def test_the_summary_says_how_the_data_were_read():
    frame = pd.DataFrame(
        {"ds": MONTHS[:40].strftime("%d/%m/%Y"), "y": arma(0, 40), "x": arma(1, 40)}
    )
    line = jarma.fit(frame.drop([4, 5]).reset_index(), ARMA11).summary().splitlines()[1]
    assert line == (
        "Data: 2009-01-01 to 2012-04-01 (from ds, as day/month), monthly, 38 values, 2 gaps; "
        "regressors: x; left out: 'index'"
    )


def test_forecasts_and_diagnostics_print_as_tables(fit):
    ahead = fit.forecast(30)
    lines = str(ahead).splitlines()
    assert lines[1].split()[:4] == ["time", "mean", "lower", "80"]
    close(
        np.array(lines[2].split()[:3], float), [1973, ahead.mean[0], ahead.lower[0, 0]], atol=1e-4
    )
    assert lines[-1].startswith("2002") and "24 of 30 rows" in lines[0]
    assert "24 of 30 rows" in ahead._repr_html_() and "..." not in str(fit.forecast(24, level=None))
    checks = fit.diagnostics()
    assert f"{checks.ljung_box.pvalue:.3f}" in str(checks)
    assert "np." not in str(checks) + str(checks.ljung_box)
    assert "1 series" in str(jarma.fit(LAKE, ARMA11).diagnostics())


def test_p_values_and_labelled_intervals(fit):
    close(fit.to_frame()["ma1_pvalue"], 2 * stats.norm.sf(fit.params.ma / fit.stderr.ma), rtol=1e-9)
    table = fit.conf_int(90, names=["mean", "ar1"], as_frame=True)
    assert table.iloc[:, :2].to_numpy().tolist() == [["Level", "mean"], ["Level", "ar1"]]
    expected = [fit.params.ar[0], *stats.norm.interval(0.9, fit.params.ar[0], fit.stderr.ar[0])]
    close(table[["estimate", "lower", "upper"]].iloc[1], expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["mean", "residual"])
def test_a_value_column_survives_a_result_of_its_name(name):
    fit = jarma.fit(LAKE.rename(columns={"Level": name}), ARMA11, value_col=name)
    tested = fit.backtest(2, origins=1)
    table = tested.to_frame("forecasts") if name == "mean" else fit.to_frame("residuals")
    close(table[f"{name}_actual"][-2:], HURON[-2:])
    close(table[name], tested.mean[0] if name == "mean" else fit.residuals)


def test_auto_takes_the_period_from_the_dates_or_asks_for_it():
    air, orders = pd.Series(PASSENGERS, MONTHS[:144]), {"p": 0, "q": 0, "P": 0, "Q": 0}
    assert jarma.auto(air, "infer", **orders).seasonal_order == (0, 1, 0, 12)
    with pytest.warns(jarma.FitWarning, match="monthly .* seasonal.*period=12"):
        jarma.auto(air, **orders)
    with pytest.raises(ValueError, match="needs dates"):
        jarma.auto(PASSENGERS, "infer")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.backtest(1, origins=10**9), "origins = 1000000000 is over the limit"),
        (lambda fit: fit.backtest(10**5, origins=10**4), "over the limit.*fewer origins"),
        (lambda fit: fit.simulate(1000, 10**9), "paths x horizon .* over the limit"),
        (lambda fit: fit.diagnostics(10**9), "lags .* over the limit"),
        (lambda _: jarma.stats.acf(HURON, 10**9), "max_lag .* over the limit"),
        (lambda _: jarma.stats.pacf(HURON, 10**5), "max_lag .* over the limit"),
        (lambda _: jarma.stats.ljung_box(HURON, 10**9), "lags .* over the limit"),
        (lambda _: jarma.stats.kpss(HURON, lags=10**9), "lags .* over the limit"),
        (lambda _: jarma.stats.fourier(range(10**10), 7, 1), "steps .* over the limit"),
        (lambda _: jarma.order_table(HURON, (64, 0, 64)), "models.* over the limit of 256"),
        (lambda _: jarma.fit(HURON, AIRLINE[0], (0, 1, 1, 52.18)), "Fourier"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
