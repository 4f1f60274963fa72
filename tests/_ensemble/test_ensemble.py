import pickle
from types import SimpleNamespace

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import AIR, HURON, arma, close

import jarma
from jarma import FitWarning, Status
from jarma._core.panel import Panel
from jarma._ensemble.spread import _narrowing
from jarma._results.dependence import Pool

PASSENGERS = np.exp(AIR)
SERIES = {
    "air": PASSENGERS[:130],
    "short": PASSENGERS[:18],
    "zero": np.r_[0, PASSENGERS[1:130]],
    "gaps": np.where(np.arange(100) % 17 == 3, np.nan, PASSENGERS[:100]),
}


@pytest.fixture(scope="module")
def pool():
    return jarma.ensemble(SERIES, 12)


@pytest.fixture(scope="module")
def pair():
    return jarma.fit(HURON, (2, 0, 0)), jarma.fit(HURON, (0, 1, 1), boxcox=0)


def weights_of(ensemble):
    return pd.DataFrame(ensemble.weights, ensemble.ids, list(ensemble.members))


def test_only_members_that_suit_a_series_take_part(pool):
    weights = weights_of(pool)
    close(weights.sum(axis=1), 1, atol=1e-12)
    logs, seasonal = weights.filter(like="log"), weights.filter(like="[12]")
    assert not logs.loc["zero"].any() and not seasonal.loc["short"].any()
    assert (
        logs.loc["air"].sum() > 0.5
        and (seasonal.loc[["air", "zero", "gaps"]].sum(axis=1) > 0.6).all()
    )
    assert pool.members["log ARIMA(0,1,1)"].status[2] == Status.UNSUITED
    table = pool.to_frame().pivot(index="unique_id", columns="member", values="weight")
    close(table.reindex_like(weights).fillna(0), weights)
    assert "4 series" in pool.summary() and "auto: ARIMA" in pool["air"].summary()


@pytest.mark.parametrize("n", [19, 24])
def test_a_plain_season_is_followed_before_it_has_come_twice(n):
    rng = np.random.default_rng(0)
    y = 60 + np.tile(rng.normal(0, 9, (6, 12)), 3) + rng.normal(size=(6, 36))
    errors = jarma.ensemble(y[:, :n], 12).forecast(12).mean - y[:, n : n + 12]
    assert np.abs(errors).mean() < 2  # Last year's value is off by 1.1, and the mean by 7.


def test_members_that_regressors_would_saturate_stay_out():
    months = pd.date_range("2018-03", periods=22, freq="MS")
    y = 60 + 9 * np.sin(months.month.values / 2) + np.random.default_rng(13).normal(size=22)
    frame = pd.DataFrame({"ds": months, "y": y})
    early = jarma.ensemble(frame[:16], 12, trading_days=True, easter=True)
    assert np.abs(early.update(frame).forecast(12).mean - 60).max() < 20


def test_members_are_exact_fits(pool):
    member = pool["gaps"].members["ARIMA(1,0,1)(0,1,1)[12] with drift"]
    close(member.loglik, dense.loglik(member.params, SERIES["gaps"], 0, 1, 12), rtol=1e-9)
    close(pool.members["auto"].aicc, jarma.auto(SERIES, 12).aicc)
    logged = pool.member_forecasts(3)["log ARIMA(0,1,1)(0,1,1)[12]"].mean[0]
    close(
        logged, np.exp(jarma.fit(AIR[:130], (0, 1, 1), (0, 1, 1, 12)).forecast(3).mean), rtol=1e-6
    )


@given(st.floats(0.01, 0.99), st.floats(1, 99.9))
def test_bounds_are_the_quantiles_of_the_mixture(pair, weight, level):
    ahead = jarma.combine(pair, [weight, 1 - weight]).forecast(5, level=level)
    plain = stats.norm(*dense.forecast(pair[0].params, HURON, 5))
    mean, stderr = dense.forecast(pair[1].params, np.log(HURON), 5, 1)
    logged = stats.lognorm(stderr, scale=np.exp(mean))
    for y, below in (
        (ahead.lower, 50 - level / 2),
        (ahead.mean, 50),
        (ahead.upper, 50 + level / 2),
    ):
        close(weight * plain.cdf(y) + (1 - weight) * logged.cdf(y), below / 100, atol=1e-8)
    between = weight * (1 - weight) * (plain.mean() - logged.mean()) ** 2
    close(ahead.stderr**2, weight * plain.var() + (1 - weight) * logged.var() + between, rtol=1e-6)


def test_intervals_are_nested_and_agree_with_the_paths(pool):
    ahead, paths = pool.forecast(14, level=(50, 80, 95)), pool.simulate(14, 20_000, seed=0)
    ordered = np.concatenate([ahead.lower[:, ::-1], ahead.mean[:, None], ahead.upper], 1)
    assert (np.diff(ordered, axis=1) > 0).all()
    for shown in (paths, paths[:, :10_000]):
        below = (shown[:, None] < ordered[:, :, None]).mean(2)
        assert (
            np.abs(below - np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])[:, None]).max()
            < 0.02
        )
    close(paths.mean(1), pool.forecast(14, point="mean").mean, rtol=0.02)
    close(paths.std(1), ahead.stderr, rtol=0.06)
    close(pool.forecast(3, level=95).upper, ahead.upper[:, 2, :3], rtol=1e-10)
    assert np.isfinite(pool.simulate(2, 9, bootstrap=True)).all()


def test_quantiles_are_those_of_the_distribution(pool, pair):
    asked = [0.9, 0.5, 0.025]
    plain = stats.norm(*dense.forecast(pair[0].params, HURON, 3))
    close(pair[0].forecast(3, quantiles=asked).quantiles, plain.ppf(np.c_[asked]), rtol=1e-9)
    for result in (pool, pool.members["auto"]):
        ahead = result.forecast(3, quantiles=asked)
        expected = np.stack([ahead.upper[:, 0], ahead.mean, ahead.lower[:, 1]], 1)
        close(ahead.quantiles, expected, rtol=1e-10)
        close(ahead.to_frame()["quantile_0.9"], ahead.to_frame()["upper_80"], rtol=1e-10)
    assert pair[0].forecast(3, level=None, quantiles=0.3).quantiles.shape == (3,)
    for wrong in ([10, 90], [0.0], [np.nan], "0.5", [[0.5]]):
        with pytest.raises(ValueError, match="between 0 and 1"):
            pair[0].forecast(3, quantiles=wrong)


def test_weights_follow_the_tempered_aic():
    fits = [jarma.fit(HURON, (p, 0, 0)) for p in (0, 1, 2)]
    expected = np.exp(-np.array([fit.aic for fit in fits]) / 20)
    close(jarma.combine(fits).weights, expected / expected.sum(), rtol=1e-8)


def test_a_fit_alone_is_its_own_ensemble(pair):
    for fit in (*pair, jarma.auto(HURON)):
        one, own = (x.forecast(4, level=95) for x in (jarma.combine([fit]), fit))
        close([one.mean, one.lower, one.upper], [own.mean, own.lower, own.upper], rtol=1e-12)


def test_scale_and_company_change_nothing(pool):
    for scale in (1e-9, 1e12):
        alone = jarma.ensemble(scale * SERIES["air"], 12).forecast(6)
        close(alone.upper / scale, pool.forecast(6).upper[0], rtol=1e-5)


def test_nothing_explodes():
    wild = np.exp(np.cumsum([0, 2, 0.1, 1.5, 0, 2.2, 0.3, -0.2, 1.8, 0.2, 0.1, 1.4]))
    pool = jarma.ensemble(
        {"wild": wild, "growing": 1.3 ** np.arange(20) * (1 + 0.05 * np.sin(np.arange(20)))}
    )
    assert weights_of(pool).filter(like="log").sum(axis=1).gt(0).tolist() == [False, True]
    upper = pool.forecast(200, level=99).upper
    assert (upper[:, -1] < [1e3 * wild.max(), 1e5 * 1.3**19]).all()


def test_hard_series_do_not_harm_their_batch():
    line, spike = 2.0 + np.arange(30), np.r_[np.zeros(138), 5]
    series = [
        np.full(20, 0.3),
        line,
        [4.0],
        [60, 50, 100, 70],
        spike,
        [np.nan] * 5,
        [1, np.inf, 2],
        HURON,
    ]
    with pytest.warns(FitWarning) as caught:
        pool = jarma.ensemble(series)
    with pytest.warns(FitWarning, match="Series 2: .* noise is unknown"):
        mean, paths = pool.forecast(2).mean, pool.simulate(1, 3)
    assert len(caught) == 1 and np.isnan(mean[5:7]).all() and np.isfinite(mean[4]).all()
    close(mean[:4], [[0.3, 0.3], [32, 33], [4, 4], [70, 70]], rtol=1e-9)
    close(mean[7], jarma.ensemble(HURON).forecast(2).mean, rtol=1e-9)
    assert pool.status[5] == Status.NO_DATA and np.isnan(paths[5]).all()
    with pytest.raises(ValueError, match="no data"):
        jarma.ensemble([np.nan] * 5)


def test_the_period_comes_from_the_dates():
    frame = pd.DataFrame({"ds": pd.date_range("1949", periods=130, freq="MS"), "y": SERIES["air"]})
    table = jarma.ensemble(frame).forecast(2).to_frame()
    close(table["mean"], jarma.ensemble(SERIES["air"], 12).forecast(2).mean)
    assert table.ds[0] == pd.Timestamp("1959-11-01")
    assert not any("[" in name for name in jarma.ensemble(SERIES["air"]).members)


def test_without_a_search_fewer_members_forecast_much_the_same(pool, tmp_path):
    jarma.ensemble(SERIES, 12, search=False).save(tmp_path / "pool")
    quick = jarma.load(tmp_path / "pool")
    first, *others = quick.members
    assert first == "simple" and set(others) < set(pool.members) and len(others) == 5
    close(quick.forecast(6).mean[0], pool.forecast(6).mean[0], rtol=0.02)
    again = quick["air"].update(PASSENGERS[130:], refit=True).members
    assert "auto" not in again and again["simple"].order[::2] == (0, 0)
    with pytest.raises(ValueError, match="True or False"):
        jarma.ensemble(HURON, search="no")


@pytest.mark.slow
def test_without_a_search_only_long_series_get_further_lags():
    y = np.tile(PASSENGERS[:24], 9) + np.random.default_rng(0).normal(size=216)
    status = (
        jarma.ensemble([y, y[:150]], 24, search=False).members["ARIMA(3,0,1)(1,1,1)[24]"].status
    )
    assert status[0] < Status.DEGENERATE and status[1] == Status.UNSUITED


@pytest.mark.parametrize(
    ("freq", "n", "longer"),
    [("6h", 300, 28), pytest.param("D", 900, 365.25, marks=pytest.mark.slow)],
)
def test_the_dates_suggest_a_second_period(freq, n, longer, tmp_path):
    pattern = 50 + 9 * np.sin(2 * np.pi * np.arange(n + 90) / longer)
    y = pattern + np.random.default_rng(0).normal(size=n + 90)
    frame = pd.DataFrame({"ds": pd.date_range("2020", periods=n + 90, freq=freq), "y": y})
    jarma.ensemble(frame[: n - 5], search=False).save(tmp_path / "pool")
    both = jarma.load(tmp_path / "pool").update(frame[:n], refit=True)
    assert np.abs(both.forecast(90).mean - pattern[n:]).mean() < 0.7


def test_intervals_of_short_stationary_series_are_not_needlessly_wide():
    ahead = jarma.ensemble(np.random.default_rng(0).normal(size=(30, 40))).forecast(10, level=80)
    close(np.median(ahead.upper[:, -1] - ahead.lower[:, -1]), 2 * stats.norm.ppf(0.9), rtol=0.15)


def test_intervals_follow_the_recent_errors():
    noise = np.random.default_rng(0).normal(size=200) * np.repeat([5, 1], 100)
    calm, rough = jarma.ensemble([noise, noise[::-1]]).forecast(1).stderr[:, 0]
    assert 0.8 < calm < 1.5 and 4 < rough < 6


def test_disagreement_does_not_count_twice():
    """The members err by 3 and by -1, and their mean by 1, so r is a half."""
    y, panel = np.zeros(600), Panel.plain(np.zeros(600), np.array([600]))
    members = [
        SimpleNamespace(
            residuals=y + error,
            panel=panel,
            lengths=panel.lengths,
            outcome=SimpleNamespace(nobs=600),
        )
        for error in (3, -1)
    ]
    close(_narrowing(Pool(members, np.array([[0.5, 0.5]]))), 1 - 600 / 800 * (1 - 0.5**2))
    close(_narrowing(Pool(members, np.array([[1.0, 0.0]]))), 1)


def test_intervals_allow_for_the_coefficients_of_a_regression():
    x, noise = np.random.default_rng(2).normal(size=(2, 40))
    pool = jarma.ensemble(3 * x + noise, exog=x, search=False)
    for far in (3.0, 7.0):
        usual, unusual = (pool.member_forecasts(1, [at])["simple"] for at in (0.0, far))
        leverage = (far - x.mean()) ** 2 / (40 * x.var())
        close((unusual.stderr / usual.stderr) ** 2, 1 + leverage, rtol=0.05)


def test_chance_demands_are_not_taken_for_a_season():
    rng = np.random.default_rng(0)
    in_season = rng.poisson(20 * (np.arange(60) % 12 < 6))
    weights = weights_of(jarma.ensemble([rng.poisson(0.4, 60), in_season], 12))
    assert weights.filter(like="(0,1,1)[12]").any(axis=1).tolist() == [False, True]


def test_an_update_keeps_the_weights_unless_a_member_cannot_follow(pool):
    new = {"air": PASSENGERS[130:], "gaps": [0.0]}
    updated = pool.update(new)
    close(updated.weights[0], pool.weights[0])
    assert not weights_of(updated).filter(like="log").loc["gaps"].any()
    member = updated["air"].members["ARIMA(0,1,1)(0,1,1)[12]"]
    close(
        member.forecast(2).mean,
        dense.forecast(member.params, PASSENGERS, 2, 1, 1, 12)[0],
        rtol=1e-8,
    )
    assert np.isfinite(updated.forecast(2).lower).all()
    again = pool["air"].update(PASSENGERS[130:], refit=True).members["log ARIMA(0,1,1)(0,1,1)[12]"]
    close(again.params.sma, -0.5569, atol=1e-3)


def test_a_backtest_sees_the_past_alone(pool, pair):
    past = jarma.ensemble(SERIES["air"][:-4], 12).forecast(4)
    close(pool["air"].backtest(4, origins=2).upper[-1], past.upper, rtol=1e-6)
    earlier = [jarma.fit(HURON[:-3], (2, 0, 0)), jarma.fit(HURON[:-3], (0, 1, 1), boxcox=0)]
    for weights in (None, [1, 3]):
        expected = jarma.combine(earlier, weights).forecast(3).lower
        close(jarma.combine(pair, weights).backtest(3, 2).lower[-1], expected, rtol=1e-8)
    assert np.isfinite(pool.backtest(2, 2, refit=False).mase).all()
    rolled = pool["air"].update(PASSENGERS[130:]).backtest(2, 7, refit=False)
    close(rolled.upper[0], pool["air"].forecast(2).upper, rtol=1e-8)
    close(rolled.lower[5], pool["air"].update(PASSENGERS[130:140]).forecast(2).lower, rtol=1e-8)


def test_copies_forecast_and_refit_as_before(pool, pair, tmp_path):
    for whole, new in (
        (pool.update([1.0, 2.0, 3.0, 4.0]), [5.0] * 4),
        (jarma.combine(pair, [1, 2]), 580),
    ):
        whole.save(tmp_path / "pool")
        for copy in (jarma.load(tmp_path / "pool"), pickle.loads(pickle.dumps(whole))):
            assert isinstance(copy, jarma.Ensemble) and copy.summary() == whole.summary()
            close(copy.update(new).forecast(3).upper, whole.update(new).forecast(3).upper)
    close(copy.update(new, refit=True).weights, [1 / 3, 2 / 3], rtol=1e-12)


def test_regressors_reach_the_members_that_have_them():
    x = np.random.default_rng(0).normal(size=103)
    y = 50 + 4 * x + arma(1, 103)
    pool = jarma.ensemble(y[:100], exog={"x": x[:100]})
    assert np.abs(pool.forecast(3, {"x": x[100:]}).mean - y[100:]).max() < 4
    with pytest.raises(ValueError, match="must be passed as exog"):
        pool.forecast(3)
    mixed = jarma.combine(
        {
            "with": jarma.fit(y[:100], (1, 0, 1), exog=x[:100]),
            "without": jarma.fit(y[:100], (1, 0, 1)),
        }
    )
    assert mixed.weights[0] > 0.99
    assert np.isfinite(mixed.update(y[100:102], x[100:102]).forecast(1, x[102:]).mean).all()


def test_a_fit_that_failed_on_a_series_is_left_out_there():
    series = [HURON, HURON - 580]
    with pytest.warns(FitWarning, match="positive"):
        logged = jarma.fit(series, (1, 0, 0), boxcox=0)
    close(
        jarma.combine([logged, jarma.fit(series, (1, 0, 0))], "equal").weights, [[0.5, 0.5], [0, 1]]
    )


def test_what_cannot_be_combined(pair):
    for fits, weights, error, message in [
        ([], None, ValueError, "no fit"),
        (pair[0], None, TypeError, "several fits"),
        ([pair[0], HURON], None, TypeError, "Only fits"),
        ([pair[0], jarma.fit(HURON[1:], (1, 0, 0))], None, ValueError, "other lengths"),
        (
            [pair[0], jarma.fit(np.log(HURON), (1, 0, 0))],
            None,
            ValueError,
            "other values.*boxcox=0",
        ),
        (pair, [1, -1], ValueError, "not negative"),
        (pair, [1, 1, 1], ValueError, "shape"),
    ]:
        with pytest.raises(error, match=message):
            jarma.combine(fits, weights)


def test_weights_that_are_given_stand():
    fits = jarma.fit(PASSENGERS, (0, 2, 0), boxcox=0), jarma.fit(PASSENGERS, (0, 1, 1))
    close(jarma.combine(fits).weights, [0, 1])
    close(jarma.combine(fits, [3, 1]).weights, [0.75, 0.25])


def test_skewed_noise_is_no_explosion():
    y = np.exp(1.5 * np.random.default_rng(1).normal(size=100))
    assert jarma.combine([jarma.fit(y, (0, 0, 0), boxcox=k) for k in (0, None)]).weights[0] > 0.99
    close(np.log(jarma.ensemble(y).forecast(14, level=95).upper), 1.5 * 1.96, atol=0.8)


def test_growth_that_the_members_agree_on_is_not_curbed():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 2, 80)
    pool = jarma.ensemble(np.exp(1 + 1.5 * x + 0.01 * rng.normal(size=80)), exog=x)
    ahead = pool.forecast(1, [4.0], level=99)
    assert ahead.lower < np.exp(7) < ahead.upper < 1.2 * np.exp(7)
    exact = 100 * 1.15 ** np.arange(45)
    close(jarma.ensemble(exact[:30]).forecast(15).mean, exact[30:], rtol=1e-6)


def test_a_plainly_worse_member_takes_no_part():
    y = 100 + 20 * np.sin(2 * np.pi * np.arange(30) / 12) + arma(0, 30, (), ())
    weights = weights_of(jarma.ensemble([y], 12))
    assert weights["ARIMA(0,1,1)"][0] == 0 < weights["ARIMA(0,1,1)(0,1,1)[12]"][0]


def test_what_only_a_fit_has_points_to_the_members(pool):
    with pytest.raises(AttributeError, match=r"members\[name\].interpolate"):
        pool.interpolate()
    with pytest.raises(TypeError, match="Of an ensemble, take one"):
        jarma.plot.overview(pool)
    spiked = HURON + 8 * (np.arange(98) == 40)
    fits = [jarma.fit(spiked, (2, 0, 0), outliers=wanted) for wanted in (False, True)]
    assert jarma.combine(fits).to_frame("outliers").ds.tolist() == [40]
