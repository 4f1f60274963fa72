"""Totals and joint paths, against closed forms and against the process that made the data."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import AIR, AIRLINE, ARMA11, HURON, arma, close

import jarma
from jarma import FitWarning
from jarma._results import dependence

pytestmark = pytest.mark.filterwarnings("error::jarma.FitWarning")
DAYS = pd.date_range("2024-01-01", periods=98)


def correlated(count, n=98, rho=0.6, seed=0, ar=0.5):
    """AR(1) series whose unit shocks have the correlation `rho`."""
    own = arma(seed, n, ar=(ar,), ma=(), count=count + 1)
    return 20 + np.sqrt(rho) * own[0] + np.sqrt(1 - rho) * own[1:]


def long(y):
    keys = pd.MultiIndex.from_product([["north", "south"], range(len(y) // 2), DAYS[: y.shape[1]]])
    return pd.DataFrame({"y": y.ravel()}, keys).reset_index(names=["region", "item", "ds"])


@pytest.fixture(scope="module")
def fit():
    return jarma.fit(long(correlated(8)), ARMA11, id_col=["region", "item"])


@pytest.mark.parametrize("options", [{}, {"boxcox": 0}])
def test_the_total_of_one_series_is_its_forecast(options):
    fit = jarma.fit(np.exp(AIR), *AIRLINE, **options)
    found, expected = fit.totals(14, quantiles=0.3), fit.forecast(14, quantiles=0.3, point="mean")
    for name in ("mean", "stderr", "lower", "upper", "quantiles"):
        close(getattr(found, name), getattr(expected, name), rtol=1e-9)


def test_a_cumulative_total_has_the_dense_conditional_variance():
    y = np.r_[HURON[:12], np.nan, np.nan]  # The state is uncertain, and two steps are pending.
    ar, ma, sigma2 = 0.6, -0.95, 2.0
    fit = jarma.fit(y, ARMA11, fixed={"ar1": ar, "ma1": ma, "sigma2": sigma2})
    psi = np.r_[1, (ar + ma) * ar ** np.arange(300)]
    cov = sigma2 * linalg.toeplitz([psi[k:] @ psi[: len(psi) - k] for k in range(20)])
    given = cov[14:, 14:] - cov[14:, :12] @ np.linalg.solve(cov[:12, :12], cov[:12, 14:])
    with pytest.warns(FitWarning, match="missing for over a season"):
        found = fit.totals(6, cumulative=True, level=95)
    stderr = np.sqrt([given[:h, :h].sum() for h in range(1, 7)])
    close(found.stderr, stderr, rtol=1e-8)
    close(found.upper, fit.forecast(6).mean.cumsum() + stats.norm.ppf(0.975) * stderr, rtol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_copies_of_a_series_add_up_or_cancel(sign):
    both, one = jarma.fit([HURON, sign * HURON], ARMA11), jarma.fit(HURON, ARMA11)
    found, alone = both.totals(3).stderr, one.forecast(3).stderr
    assert (found >= (1 + sign) * alone * (1 - 1e-5)).all()
    assert (found < (1.25 + sign + 0.2 * (sign < 0)) * alone).all()
    paths = both.simulate(3, 2000, joint=True, seed=0)
    assert sign * np.corrcoef(paths[:, :, 2])[0, 1] > 0.99


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_totals_have_about_the_variance_of_the_process(rho):
    count, groups = 20, np.repeat(np.arange(12), 20)
    y = np.vstack([correlated(count, rho=rho, seed=seed) for seed in range(12)])
    fit, shock = jarma.fit(y, (1, 0, 0)), count * (1 + (count - 1) * rho)
    for cumulative, psi in [(False, 0.5 ** np.arange(4)), (True, 2 - 0.5 ** np.arange(4))]:
        found = fit.totals(4, groups, cumulative).stderr.mean(0) / np.sqrt(
            shock * (psi**2).cumsum()
        )
        assert ((found > 0.93) & (found < 1.15)).all()


def test_a_slow_common_movement_widens_the_total():
    """Each series is mostly noise, so its own model hardly sees what dominates their sum."""
    common = arma(0, 98, ar=(0.8,), ma=()) * 0.15
    y = common + np.random.default_rng(1).normal(size=(200, 98))
    found = jarma.fit(y, (0, 0, 0)).totals(8, cumulative=True).stderr[-1]
    sums = np.convolve(y.sum(0), np.ones(8), "valid")
    assert 0.9 < found / sums.std() < 1.4 and found > 1.8 * np.sqrt(8) * y.sum(0).std()


def test_groups_may_be_given_in_any_form(fit, monkeypatch):
    expected = fit.totals(3, "region")
    close(expected.upper[1], fit[4:].totals(3).upper, rtol=1e-10)
    close(expected.mean[0], fit[:4].forecast(3).mean.sum(0), rtol=1e-12)
    frame = expected.to_frame()
    assert frame.region.tolist() == ["north"] * 3 + ["south"] * 3
    assert frame.ds[0] == DAYS[-1] + pd.Timedelta(days=1)
    regions = [region for region, _ in fit.ids]
    monkeypatch.setattr(dependence, "_NUMBERS_AT_ONCE", 2500)  # A group then spans two chunks.
    for by in (["region"], regions, dict(zip(fit.ids, regions, strict=True))):
        close(fit.totals(3, by).upper, expected.upper, rtol=1e-10)
    close(fit.totals(3, ["region", "item"]).upper, fit.forecast(3).upper, rtol=1e-10)
    assert fit.totals(3).to_frame(style="nixtla").unique_id.tolist() == ["total"] * 3
    for by, message in [("city", "id columns"), ([1, 2], "8 series"), ({"a": 1}, "no group for")]:
        with pytest.raises(ValueError, match=message):
            fit.totals(3, by)


def test_series_are_aligned_by_date_and_a_short_one_follows_the_others():
    frame = long(correlated(8, rho=0.9))
    whole = jarma.fit(frame, (1, 0, 0), id_col=["region", "item"])
    late = frame[(frame.region == "north") | (frame.ds >= DAYS[68])]
    cut = jarma.fit(late, (1, 0, 0), id_col=["region", "item"])
    found, expected = (x.totals(1).stderr / x.forecast(1).stderr.sum() for x in (cut, whole))
    close(found, expected, rtol=0.05)
    paths = cut.simulate(1, 4000, joint=True, seed=0)[..., 0]
    assert np.corrcoef(paths)[0, 4:].mean() > 0.8


def test_series_that_cannot_be_added_are_named():
    y = correlated(4)
    series = {k: pd.Series(row, DAYS) for k, row in zip("abcd", y, strict=True)}
    fit = jarma.fit(series | {"a": series["a"][:90]}, ARMA11)
    with pytest.warns(FitWarning, match="Series 'a': it ended before") as caught:
        close(fit.totals(2).upper, fit[1:].totals(2).upper, rtol=1e-10)
    assert len(caught) == 1
    with pytest.warns(FitWarning, match="Series 'a': it ends at another date"):
        fit.simulate(2, 5, joint=True)
    late = fit.update({"a": pd.Series(np.r_[y[0, 90:97], np.nan], DAYS[90:])})
    close(late.totals(2).mean, late.forecast(2).mean.sum(0), rtol=1e-12)
    with pytest.warns(FitWarning):
        fit = jarma.fit(series | {"a": series["a"][-1:], "b": series["b"][-10:]}, ARMA11)
    with pytest.warns(FitWarning, match=r"'a': it has no forecast.*'b': it shares under 12 dates"):
        found = fit.totals(2, [0, 1, 1, 1])
    assert np.isnan(found.upper[0]).all() and np.isfinite(found.upper[1]).all()
    weekly = {
        k: pd.Series(y[0], pd.date_range("2024", periods=98, freq=k)) for k in ("W-MON", "W-FRI")
    }
    with pytest.raises(ValueError, match="fall on different dates"):
        jarma.fit(weekly, ARMA11).totals(2)


def test_a_constant_series_adds_its_value_and_no_doubt():
    with pytest.warns(FitWarning, match="degenerate"):
        fit = jarma.fit([HURON, np.full(98, 3.0)], ARMA11)
    close(fit.totals(2).upper, fit[0].forecast(2).upper + 3, rtol=1e-10)
    close(fit.simulate(2, 5, joint=True)[1], 3, rtol=1e-10)


def test_a_level_in_the_place_of_cumulative_is_refused(fit):
    with pytest.raises(ValueError, match="pass level="):
        fit.totals(3, None, 95)


def test_joint_paths_keep_each_law_and_have_the_correlation_of_the_residuals(fit):
    paths, ahead = fit.simulate(3, 6000, joint=True, seed=0), fit.forecast(3)
    close(paths.std(1), ahead.stderr, rtol=0.04)
    z = fit.rescaled_residuals
    close(np.corrcoef(paths[..., 0]), np.corrcoef(z), atol=0.04)
    close(paths.sum(2).std(1), fit.totals(3, ["region", "item"], True).stderr[:, -1], rtol=0.04)
    close(paths.sum(0).std(0), fit.totals(3).stderr, rtol=0.15)
    lone = np.stack([fit.simulate(1, 1, joint=True, seed=seed).ravel() for seed in range(30)])
    assert np.corrcoef(lone.T).mean() > 0.4


def test_an_ensemble_of_counts_has_totals_like_those_of_its_paths():
    y = np.random.default_rng(0).poisson(np.exp(correlated(4, ar=0.2) / 2 - 9))
    pool = jarma.ensemble(y, 1)
    found = pool.totals(4, cumulative=True, quantiles=[0.05, 0.5, 0.95])
    paths = pool.simulate(4, 4000, joint=True, seed=0)
    sums = paths.sum(0).cumsum(1)
    assert not (paths % 1).any() and not (found.quantiles % 1).any() and found.lower.min() >= 0
    close(found.mean, sums.mean(0), rtol=0.03)
    close((found.quantiles - np.quantile(sums, [0.05, 0.5, 0.95], 0)) / found.stderr, 0, atol=0.4)


def test_after_auto_a_total_allows_for_its_few_dates():
    found = jarma.auto(correlated(4, 40), p=1, d=0, q=0).totals(1, level=95)
    score = (found.upper - found.mean) / found.stderr
    assert stats.t.ppf(0.975, 25) < score[0] < stats.t.ppf(0.975, 10)


@pytest.mark.parametrize("power", [0, 1])
def test_after_auto_a_total_has_the_noise_of_its_present_level(power):
    """The level grows sixfold. The noise stays, or grows with it."""
    level, groups = np.linspace(1, 6, 98), np.repeat(np.arange(24), 2)
    noise = np.random.default_rng(0).normal(size=(48, 98)) * (level / 6) ** power
    y = 2000 * level + noise.cumsum(1)
    fit = jarma.auto(y, p=0, d=1, q=0)
    assert 0.97 < fit.totals(1, groups).stderr.mean() / np.sqrt(2) < 1.1
    # Another group's longer past is nothing to this one.
    short = jarma.auto(y[:2, 40:], p=0, d=1, q=0)
    both = jarma.concat([short, fit[:2]]).totals(3, [0, 0, 1, 1])
    close(both.upper[0], short.totals(3).upper, rtol=1e-10)


def test_memory_is_linear_in_the_number_of_series():
    fit = jarma.concat([jarma.fit(correlated(100, 40), (1, 0, 0))] * 60)
    fit.totals(2)
    tracemalloc.start()
    fit.totals(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(fit) ** 2 / 4
