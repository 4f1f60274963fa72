"""`auto` at periods of 24 and more, where Whittle's likelihood ranks the candidates."""

import dense
import numpy as np
import pytest
from scipy.signal import lfilter
from support import close

import jarma
from jarma import FitWarning, Status
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._procedures.masked import held_for
from jarma._procedures.outcome import Outcome
from jarma._procedures.whittle import Whittle

SMALL = {"p": (0, 2), "q": (0, 2), "P": (0, 1), "Q": (0, 1)}


def simulated(seed, n, ar=(), ma=(), sar=(), sma=(), period=24):
    noise = np.random.default_rng(seed).normal(size=n + 1000)
    ar = dense.expand(np.negative(ar), np.negative(sar), period)
    return lfilter(dense.expand(np.array(ma), np.array(sma), period), ar, noise)[1000:]


def test_whittle_s_estimates_and_ratios_are_near_the_exact_ones():
    y = simulated(0, 3000, ar=[0.6], ma=[0.3], sar=[0.5], sma=[-0.2]) + 7
    model = Model.arima(2, 0, 1, 1, 0, 1, 24, constant=True)
    whittle = Whittle(model, Panel.plain(y, np.array([3000])), np.arange(1), np.ones((1, 1)))
    held = held_for(model, np.array([[1, 1, 1, 1, 1], [1, 0, 1, 0, 1]]))
    found = whittle.fit(np.zeros(2, int), held, np.zeros((2, 5)))
    exact = [jarma.fit(y, (1, 0, k), (1, 0, k, 24)) for k in (1, 0)]
    params = exact[0].params
    close(
        found.parameters[0, :5], np.r_[params.ar, 0, params.ma, params.sar, params.sma], atol=0.04
    )
    close(found.loglik[0] - found.loglik[1], exact[0].loglik - exact[1].loglik, rtol=0.15)


def test_a_strong_long_season_is_found_and_fitted_exactly():
    y = simulated(1, 600, ar=[0.5], sar=[0.85]) + 20
    fit = jarma.auto(y, 24, d=0, D=0, criterion="bic", **SMALL)
    assert (fit.order, fit.seasonal_order) == ((1, 0, 0), (1, 0, 0, 24))
    close(fit.loglik, dense.loglik(fit.params, y, period=24), rtol=1e-8)
    table = fit.to_frame("candidates")
    screened = table.rejected.str.contains("Whittle")
    assert screened.sum() > 5 and table.loglik[screened].isna().all()
    assert not table.duplicated(["p", "q", "P", "Q", "constant"]).any()
    close([table.bic.min(), *table.bic[table.chosen]], [fit.bic] * 2, atol=1e-5)


@pytest.mark.slow
def test_odd_series_do_not_disturb_the_screen():
    y = simulated(3, 300, ar=[0.5], sma=[0.6])
    gapped, infinite = (np.where(np.arange(300) == 100, x, y) for x in (np.nan, np.inf))
    batch = [y, 1e9 + 1e3 * y, gapped, infinite, np.full(300, 3.0), y[:60], np.full(300, np.nan)]
    with pytest.warns(FitWarning):
        fit = jarma.auto(batch, 24, d=0, D=0, criterion="bic", **SMALL)
    assert fit.order[:3].tolist() == [[1, 0, 0]] * 3
    assert fit.seasonal_order[:3].tolist() == [[0, 0, 1, 24]] * 3
    assert fit.status[3:].tolist() == [Status.INFINITE, Status.DEGENERATE, 0, Status.NO_DATA]
    assert not fit.order[4].any() and not fit.seasonal_order[4, :3].any()


def two_seasons():
    """One series has a smooth long season, and the other a rough one that drifts."""
    steps, draw = np.arange(360), np.random.default_rng(4).normal
    smooth = 4 * np.sin(2 * np.pi * steps / 24) + draw(size=360)
    rough = (4 * draw(size=24) + draw(size=(15, 24)).cumsum(0)).ravel()
    return [smooth, rough, smooth[:60]]


@pytest.fixture(scope="module")
def both():
    return jarma.auto(two_seasons(), (4, 24), criterion="bic", **SMALL)


@pytest.mark.slow
def test_each_series_gets_fourier_terms_or_factors(both):
    assert both.seasonal_order.shape == (3, 2, 4)
    assert both.seasonal_order[:, 1].tolist() == [[0, 0, 0, 24], [0, 1, 0, 24], [0, 0, 0, 24]]
    assert (both.params.beta != 0).any(1).tolist() == [True, False, True]
    close(both.params.beta[0, :2], [4, 0], atol=0.3)
    rough, y = both[1], two_seasons()[1]
    differencing = rough.order[1], [season[1] for season in rough.seasonal_order], (4, 24)
    params = rough.params.replace(beta=[])
    close(both.loglik[1], dense.loglik(params, y, *differencing), rtol=1e-8)
    close(both.forecast(30).mean[1], dense.forecast(params, y, 30, *differencing)[0], atol=1e-7)


@pytest.mark.slow
def test_a_choice_among_seasons_is_reported_kept_and_saved(both, tmp_path):
    assert both.to_frame(backend="pandas")["D[24]"].tolist() == [0, 1, 0]
    assert "(0,1,0)[24]" in str(both.summary())
    assert both[0].seasonal_order[3] == 4, "A long season that is not used should be left out."
    for part in (both, both[0], both[1]):
        table = part.to_frame("candidates", backend="pandas")
        assert table.chosen.sum() == len(part) and "Q[24]" in table
    both.save(tmp_path / "fit.jarma")
    again = jarma.load(tmp_path / "fit.jarma").update([[0.0], [], []], refit=True)
    assert (again.seasonal_order == both.seasonal_order).all()
    close(again.loglik[1:], both.loglik[1:], atol=1e-5)


def test_an_outcome_holds_a_lag_beyond_127():
    model = Model.from_orders(([1, 168], 0, 0), (0, 0, 0, 0), None)
    outcome = Outcome.blank(np.full((1, model.n_params), np.nan), model, Status.NO_DATA)
    assert outcome.orders.tolist() == [[168, 0, 0, 0, 0, 0]]
