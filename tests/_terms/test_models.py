"""Terms in a model are the regressors that one could have made by hand."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from support import AIR, AIRLINE, DATA, HURON, arma, close, flat

import jarma
from jarma import FitWarning

DAYS = pd.date_range("2021-01-01", periods=800)
FAIRS = {"fair": ["2021-03-05", "2021-09-17", "2022-05-06", "2023-02-20", "2023-03-08"]}
FAIR = DAYS.isin(pd.to_datetime(FAIRS["fair"])) * 1.0
PRICE = np.random.default_rng(1).normal(size=800)
BY_HAND = np.column_stack(
    [PRICE, jarma.stats.fourier(800, (7, 365.25), (2, 1)), FAIR, np.roll(FAIR, 1)]
)
Y = 50 + BY_HAND @ [1, 3, 1, 0, 2, 5, -4, 9, 4] + arma(0, 800)
Y[[30, 31, 400]] = np.nan
FRAME = pd.DataFrame({"unique_id": "shop", "ds": DAYS, "y": Y, "price": PRICE})
TERMS = {"seasons": {365.25: 1, 7: 2}, "holidays": FAIRS, "holiday_window": (0, 1)}


def wave(n, period, harmonic=1):
    return np.sin(2 * np.pi * harmonic * np.arange(n) / period)


@pytest.fixture(scope="module")
def fit():
    return jarma.fit(FRAME[:770], (1, 0, 1), **TERMS)[0]


@pytest.fixture(scope="module")
def by_hand():
    return jarma.fit(Y[:770], (1, 0, 1), exog=BY_HAND[:770])


def test_the_fit_and_its_continuations(fit, by_hand):
    assert fit.names[3:6] == ["price", "season_7[sin1]", "season_7[cos1]"]
    assert fit.names[-3:] == ["fair", "fair[+1]", "sigma2"]
    close(flat((fit.params, fit.stderr)), flat((by_hand.params, by_hand.stderr)), atol=1e-7)
    close(fit.forecast(30, FRAME[770:]).upper, by_hand.forecast(30, BY_HAND[770:]).upper, rtol=1e-8)
    for refit in (False, True):
        ours = fit.update(FRAME[760:790], refit=refit).simulate(10, 3, FRAME[790:], seed=0)
        theirs = by_hand.update(Y[770:790], BY_HAND[770:790], refit=refit)
        close(ours, theirs.simulate(10, 3, BY_HAND[790:], seed=0), rtol=1e-6)
        close(*(x.backtest(5, 2, refit=refit).mean for x in (fit, by_hand)), rtol=1e-7)


def test_a_backtest_can_keep_the_parameters():
    fit = jarma.fit(HURON, (1, 0, 0))
    expected = fit.params.mean + fit.params.ar ** [1, 2] * (HURON[[93, 95], None] - fit.params.mean)
    close(fit.backtest(2, origins=2, refit=False).mean, expected, rtol=1e-12)


def test_copies_keep_their_terms(fit, tmp_path):
    updated = fit.update(FRAME[770:780])
    updated.save(tmp_path / "fit")
    for copy in (jarma.load(tmp_path / "fit"), pickle.loads(pickle.dumps(updated))):
        close(copy.forecast(20, FRAME[780:]).mean, updated.forecast(20, FRAME[780:]).mean)
    with np.load(tmp_path / "fit") as arrays:
        assert arrays["exog"].shape == (770, 1)


def test_format_3_opens_with_its_terms_and_members():
    pool, expected = (
        jarma.load(DATA / "format_3.jarma"),
        json.loads((DATA / "format_3.json").read_text()),
    )
    assert pool.members["auto"].names == expected["names"]
    close(pool.weights, expected["weights"], rtol=1e-9)
    close(pool.forecast(12).upper, expected["upper"], rtol=1e-8)


def test_each_series_has_its_own_calendar():
    late = FRAME[200:700].assign(unique_id="late")
    both = jarma.fit(pd.concat([FRAME[:600], late]), (1, 0, 0), exog=[], **TERMS)
    alone = jarma.fit(late, (1, 0, 0), exog=[], **TERMS)
    close(both.forecast(100).mean[0], alone.forecast(100).mean[0], rtol=1e-8)
    close(both["late"].backtest(3, 1).mean, alone.backtest(3, 1).mean[0], rtol=1e-8)


def test_a_season_of_seven_keeps_closed_days_as_steps():
    open_days = FRAME[FRAME.ds.dt.day_of_week < 5]
    fit = jarma.fit(open_days, (1, 0, 0), seasons={7: 2})
    close(fit.params.beta[0, 1:], [3, 1, 0, 2], atol=1.5)
    assert len(fit.fitted[0]) > 790


def test_a_wave_of_two_seasons_is_fitted_once():
    fit = jarma.fit(arma(0, 200), (1, 0, 0), seasons={4: 2, 8: 3})
    waves = ["4[sin1]", "4[cos1]", "4[cos2]", "8[sin1]", "8[cos1]", "8[sin3]", "8[cos3]"]
    assert fit.names[2:-1] == [f"season_{name}" for name in waves] and not fit.dropped


def test_trading_days_and_easter_in_a_monthly_model():
    months = pd.period_range("1990-01", periods=156, freq="M")
    saturdays, sundays = (
        np.array(
            [(pd.date_range(m.start_time, m.end_time).day_of_week == day).sum() for m in months]
        )
        for day in (5, 6)
    )
    y = pd.Series(AIR + 0.2 * (saturdays - sundays)[:144], months[:144])
    fit = jarma.fit(y, *AIRLINE, trading_days=True, easter=True, fixed={"easter": 0})
    close(fit.params.beta, [0, 0, 0, 0, 0, 0.2, 0, 0], atol=0.015)
    close(fit.components(12).trading_days[144:], 0.2 * (saturdays - sundays)[144:], atol=0.03)


def test_the_criterion_chooses_each_series_harmonics():
    n, period = 330, 52.18
    noise = arma(3, n, ar=[0.5], ma=[], count=3)
    seasons = [5 * wave(n, period), 5 * wave(n, period) + 3 * wave(n, period, 4), np.zeros(n)]
    ys = [*(20 + noise + seasons)[:, :300], 20 + noise[0, :60]]
    fit = jarma.auto(ys, period, criterion="bic")
    assert (np.count_nonzero(fit.params.beta, axis=1) // 2).tolist() == [1, 4, 0, 0]
    assert fit.names[-2] == "season_52.18[cos4]" and "[sin2]" not in fit[0].summary()
    close(fit.forecast(30).mean[:3, 5:], 20 + np.array(seasons)[:, 305:], atol=1)
    alone = jarma.auto(ys[0], period, criterion="bic")
    exact = jarma.fit(ys[0], alone.order, exog=jarma.stats.fourier(300, period, 1))
    close([alone.bic, fit.bic[0]], exact.bic, atol=1e-5)
    earlier = jarma.auto(ys[1][:-4], period, criterion="bic").forecast(4).mean
    close(fit[1].backtest(4, 1).mean[0], earlier, rtol=1e-7)


@pytest.mark.parametrize("make", [jarma.auto, jarma.ensemble])
def test_several_periods(make):
    n = 24 * 14
    pattern = 100 + 8 * (np.arange(n) % 4 == 0) + 6 * wave(n, 24) + 3 * wave(n, 24, 2)
    y = pattern + 0.5 * arma(0, n, ma=[])
    result = make(y[:-48], (4, 24)).update(y[-48:-24])
    close(result.forecast(24).mean, pattern[-24:], atol=1.5)


def test_components_add_up(fit, by_hand):
    table = fit.components(30, FRAME[770:])
    parts = table[["arima", "price", "season_7", "season_365.25", "fair"]]
    close(parts.sum(axis=1, skipna=False), table["mean"], rtol=1e-12)
    close(table["mean"][770:], by_hand.forecast(30, BY_HAND[770:]).mean, rtol=1e-8)
    close(table["mean"][:30], by_hand.fitted[:30], rtol=1e-8)
    close(table.fair, BY_HAND[:, -2:] @ by_hand.params.beta[-2:], atol=1e-6)
    assert table.ds.tolist() == DAYS.tolist() and table.y[770:].isna().all()


def test_components_of_a_transformed_batch():
    ys = np.exp([AIR, AIR[::-1]])
    kinds = pd.DataFrame({"kind": list("abc") * 48})
    fit = jarma.fit(ys, (0, 1, 1), exog=kinds, seasons={12: 2}, boxcox=0)
    table = fit.components().dropna()
    close(np.exp(table.arima + table.kind + table.season_12), fit.fitted[:, 1:].ravel(), rtol=1e-12)


def spoilt():
    y = 10 + arma(2, 150, ar=[0.4], ma=[])
    y[40] += 9
    y[100:] += 7
    return y


@pytest.mark.parametrize(
    "make", [lambda y, **k: jarma.fit(y, (1, 0, 0), **k), jarma.auto, jarma.ensemble]
)
def test_outliers_are_found_kept_and_continued(make, tmp_path):
    result = make([spoilt(), arma(4, 120, ar=[0.4], ma=[], mean=10)], outliers=True)
    table = result.to_frame("outliers")
    assert table[["unique_id", "ds", "kind"]].to_numpy().tolist() == [
        [0, 40, "spike"],
        [0, 100, "shift"],
    ]
    close(table["size"], [9, 7], atol=2)
    result.update([17.0, 10.0]).save(tmp_path / "fit")
    loaded = jarma.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.to_frame("outliers"), table)
    close(loaded.forecast(20).mean[:, -1], [17, 10], atol=1.2)
    again = loaded[0].update([40.0, 17.0, 17.0], refit=True).to_frame("outliers")
    assert again.ds.tolist() == [40, 100, 151]


def test_outliers_do_not_decide_the_order():
    assert jarma.auto(spoilt()).order[1] == 1 and jarma.auto(spoilt(), outliers=True).order[1] == 0


def test_a_backtest_knows_no_later_outlier():
    y = spoilt()
    fit = jarma.fit(y, (1, 0, 0), outliers=True)
    assert "shift at 100" in fit.summary()
    found = fit.backtest(30, origins=2)
    for mean, end in zip(found.mean, (90, 120), strict=True):
        close(mean, jarma.fit(y[:end], (1, 0, 0), outliers=True).forecast(30).mean, rtol=1e-7)
    close(fit.backtest(30, origins=2, refit=False).mean[:, -1], [10, 17], atol=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seasons": [7]}, TypeError, "map each period"),
        ({"seasons": {7: 4}}, ValueError, "at most 3 harmonics"),
        ({"seasons": {1.5: 1}}, ValueError, "from 2 up"),
        ({"seasons": {7: 1.5}}, ValueError, "whole number"),
        ({"holidays": FAIRS}, ValueError, "dates"),
        ({"outliers": 0.05}, ValueError, "critical value"),
        ({"outliers": True, "method": "burg"}, ValueError, "cannot serve outliers"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jarma.fit(HURON, (1, 0, 0), **options)


def test_clashes_and_absences_are_named():
    with pytest.raises(ValueError, match="Two parameters are called 'price'"):
        jarma.fit(FRAME, (1, 0, 0), holidays={"price": "2021-05-05"})
    with pytest.raises(ValueError, match="outliers=True"):
        jarma.fit(HURON, (1, 0, 0)).to_frame("outliers")
    with pytest.warns(FitWarning, match=r"season_12\[sin1\].*removed by differencing"):
        jarma.fit(AIR, *AIRLINE, seasons={12: 1})


@pytest.mark.parametrize("function", ["fit", "auto", "ensemble"])
@pytest.mark.slow
def test_a_refit_takes_up_a_holiday_that_was_still_to_come(function, tmp_path):
    from holidays import US

    christmas = (DAYS.month == 12) & (DAYS.day == 25)
    frame = pd.DataFrame({"ds": DAYS, "y": 100 + 30 * christmas + arma(0, 800, (), ())})[380:]
    options = {"fit": {"order": (1, 0, 0), "fixed": {"sigma2": 1}}}.get(function, {"period": 1})
    early = getattr(jarma, function)(
        frame[:200], holidays=US(observed=False), outliers=True, **options
    )
    with pytest.warns(FitWarning, match="'Christmas Day'.* never in the fitted data"):
        early.forecast(160)
    early.save(tmp_path / "early.jarma")
    later = jarma.load(tmp_path / "early.jarma").update(frame[200:], refit=True)
    ahead = later.forecast(300).to_frame().set_index("ds")["mean"]
    close(ahead["2023-12-25"] - ahead["2023-12-20"], frame.y.max() - 100, atol=1)


def test_holidays_in_text_whose_offset_changes():
    hours = pd.date_range("2021-03-05", periods=24 * 20, freq="h", tz="America/Los_Angeles")
    y = 10 * (hours.day == 20) + arma(0, len(hours), (), ())
    frame = pd.DataFrame({"ds": hours.astype(str), "y": y})
    with pytest.warns(FitWarning, match="holidays fall on its days"):
        jarma.fit(frame, (0, 0, 0), holidays=["2021-03-20"])
    local = jarma.fit(frame, (0, 0, 0), holidays=["2021-03-20"], local_clock=True)
    close(local.params.beta, y[hours.day == 20].mean() - y[hours.day != 20].mean())


def test_holidays_by_series_are_refused():
    own = pd.DataFrame({"unique_id": "shop", "holiday": "fair", "ds": FAIRS["fair"]})
    with pytest.raises(ValueError, match=r"id column 'unique_id'.* all series"):
        jarma.fit(FRAME, (1, 0, 0), holidays=own)


def test_a_year_of_calendar_days_on_weekdays_is_pointed_out():
    weekdays = FRAME.loc[DAYS.day_of_week < 5, ["ds", "y"]]
    with pytest.warns(FitWarning, match="73 weeks.* 260.9"):
        jarma.fit(weekdays, (1, 0, 0), seasons={365.25: 1})
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        jarma.fit(weekdays, (1, 0, 0), seasons={260.9: 1})
        jarma.fit(weekdays, (1, 0, 0), seasons={365.25: 1, 7: 1})


def test_slots_for_outliers_are_not_called_regressors():
    y = np.random.default_rng(0).normal(size=(2, 100))
    y[0, [20, 50, 70]] += 20
    fit = jarma.fit(y, (1, 0, 0), outliers=True)
    assert "with mean and outliers:" in repr(fit[0]) and "with mean:" in repr(fit[1])


def test_the_harmonics_do_not_depend_on_the_units_of_a_regressor():
    steps = np.arange(200)
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = 50 * x + np.sin(2 * np.pi * steps / 10.5) + np.cos(6 * np.pi * steps / 10.5) + noise / 3
    plain, tiny = (jarma.auto(y, 10.5, exog=x * unit, p=0, q=0) for unit in (1, 1e-12))
    assert tiny.names == plain.names and "season_10.5[cos3]" in plain.names
