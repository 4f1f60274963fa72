import json

import dense
import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from support import AIR, AIRLINE, ARMA11, DATA, HURON, R, arma, close, flat

import jarma
from jarma import FitWarning, Params, Status, estimators

BOOK = json.loads((DATA / "brockwell_davis.json").read_text())
DOW = np.diff(BOOK["dow_jones"])


def printed(fit):
    return [*fit.params.ar, *fit.params.ma, fit.params.sigma2]


def test_brockwell_and_davis_lake_huron():
    close(
        printed(jarma.fit(HURON, (2, 0, 0), method="yule-walker")),
        [1.0538, -0.2668, 0.4920],
        atol=1e-4,
    )
    close(printed(jarma.fit(HURON, (2, 0, 0), method="burg")), [1.0449, -0.2456, 0.4706], atol=1e-4)
    close(
        printed(jarma.fit(HURON, ARMA11, method="hannan-rissanen", long_order=22))[:2],
        [0.6961, 0.3788],
        atol=1e-4,
    )
    close(
        printed(jarma.fit(HURON, ARMA11, fixed={"mean": HURON.mean()})),
        [0.7446, 0.3213, 0.4750],
        atol=1e-4,
    )


def test_brockwell_and_davis_dow_jones_and_overshorts():
    close(estimators.yule_walker(DOW, (1, 0, 0)).params.ar, 0.4219, atol=1e-4)
    close(estimators.burg(DOW, (1, 0, 0)).params.ar, 0.4371, atol=1e-4)
    found = estimators.innovations(DOW, (0, 0, 2), m=17)
    close(printed(found), [0.4269, 0.2704, 0.1122], atol=1e-4)
    close(found.stderr.ma**2, np.array([1, 1 + 0.4269**2]) / 77, rtol=1e-4)
    table = estimators.innovations_table(DOW, (0, 0, 2), m=17)
    close([table.theta[-1], table.stderr[-1]], [found.params.ma, found.stderr.ma], rtol=1e-10)
    close(table.theta[0], [0.4219, np.nan], atol=1e-4)
    y = np.array(BOOK["overshorts"], float)
    close(jarma.fit([np.r_[0, np.cumsum(y - y.mean())]], (0, 1, 1)).params.ma, -0.818, atol=1e-3)


def test_yule_walker_s_covariance_and_likelihood():
    fit, x = jarma.fit(HURON, (2, 0, 0), method="yule-walker"), HURON - HURON.mean()
    gamma = np.correlate(x, x, "full")[97:100] / 98
    close(estimators.acvf(HURON, 2), gamma, rtol=1e-12)
    close(fit.cov[:2, :2], fit.params.sigma2 * np.linalg.inv(toeplitz(gamma[:2])) / 98, rtol=1e-10)
    close(fit.stderr.mean**2, toeplitz(dense.acvf(fit.params, 98)).mean(), rtol=1e-10)
    close(fit.loglik, dense.loglik(fit.params, HURON), rtol=1e-10)
    assert "asymptotic" in fit.summary()


@pytest.mark.parametrize("method", ["innovations", "hannan-rissanen", "moments"])
def test_standard_errors_match_the_spread_over_many_series(method):
    fit = jarma.fit(arma(0, 250, ar=[0.7], ma=[0.2], count=1000), ARMA11, method=method)[:]
    for name, truth in (("ar", 0.7), ("ma", 0.2), ("mean", 0)):
        values = getattr(fit.params, name)
        close(np.nanmean(values), truth, atol=0.04)
        close(np.nanmedian(getattr(fit.stderr, name)), np.nanstd(values), rtol=0.15)


def test_moments_match_and_may_not_exist():
    y = arma(1, 250)
    close(
        dense.acvf(jarma.fit(y, ARMA11, method="moments").params, 3),
        estimators.acvf(y, 2),
        rtol=1e-9,
    )
    ys = np.stack([arma(2, 98, ar=[], ma=[0.4]), HURON])
    found = jax.vmap(lambda y: estimators.moments(y, (0, 0, 1)))(ys)
    rho = estimators.acf(ys[0], 1)[1]
    close(found.params.ma[0], (1 - np.sqrt(1 - 4 * rho**2)) / (2 * rho), rtol=1e-10)
    close(
        found.stderr.ma[0] ** 2 * 98,
        np.polyval([1, 1, 4, 1, 1], found.params.ma[0] ** 2) / (1 - found.params.ma[0] ** 2) ** 2,
        rtol=1e-8,
    )
    assert found.status.tolist() == [Status.CONVERGED, Status.NO_SOLUTION]


def test_a_non_causal_estimate_is_flagged():
    with pytest.warns(FitWarning, match="not causal"):
        fit = jarma.fit(arma(0, 100, ar=[], ma=[], count=40), ARMA11, method="innovations")
    explosive = np.abs(fit.params.ar[:, 0]) >= 1
    assert explosive.any() and (fit.status[explosive] == Status.NON_CAUSAL).all()


def test_hannan_rissanen_with_seasons():
    y = arma(0, 20_000, ar=[0.5], ma=[0, 0, 0, -0.4])
    found = estimators.hannan_rissanen(y, (1, 0, 0), (0, 0, 1, 4)).params
    close([found.ar[0], found.sma[0]], [0.5, -0.4], atol=0.03)


def test_preliminary_estimators_are_differentiable():
    def ar(y):
        return estimators.burg(y, (1, 0, 0)).params.ar[0]

    move = 1e-6 * np.random.default_rng(0).normal(size=77)
    close(jax.grad(ar)(DOW) @ move, (ar(DOW + move) - ar(DOW - move)) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "burg"}, "'burg'.*MA terms"),
        ({"method": "moments", "seasonal_order": (1, 0, 0, 4)}, "'moments'.*seasonal"),
        ({"method": "moments", "fixed": {"ar1": 0}}, "'moments'.*fixed"),
        ({"method": "uls", "noise": "t"}, "'uls'.*noise"),
        (
            {"method": "moments", "y": np.where(np.arange(98) == 9, np.nan, HURON)},
            "gaps.*'moments'",
        ),
        ({"noise": "t", "covariance": "asymptotic"}, "covariance"),
        ({"boxcox": 0, "y": HURON - 580}, "positive"),
    ],
)
def test_what_a_method_cannot_serve_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jarma.fit(**{"y": HURON, "order": ARMA11} | options)


@pytest.mark.parametrize("start", ["hannan-rissanen", "css", Params(ar=[1.5], ma=[-3.0])])
def test_any_estimator_can_start_the_exact_fit(start):
    close(jarma.fit(HURON, ARMA11, start=start).loglik, -103.24526, atol=1e-5)


def test_the_start_is_really_used():
    with pytest.warns(FitWarning, match="iteration limit"):
        fit = jarma.fit(HURON, ARMA11, start="hannan-rissanen", long_order=22, max_iter=0)
    close(printed(fit)[:2], [0.6961, 0.3788], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "y", "model", "options"),
    [
        ("css_huron", HURON, (ARMA11,), {"method": "css", "starts": 1}),
        ("css_airline", AIR, AIRLINE, {"method": "css"}),
        ("subset_sunspots", jarma.datasets.sunspots(), ((3, 0, 0),), {"fixed": {"ar2": 0}}),
        ("fixed_mean_huron", HURON, (ARMA11,), {"fixed": {"mean": 580}}),
    ],
)
def test_css_and_fixed_agree_with_r(name, y, model, options):
    fit, expected = jarma.fit(y, *model, **options), R[name]
    count = len(expected["coef"])
    close(flat(fit.params)[:count], expected["coef"], atol=2e-5, rtol=2e-5)
    close(fit.params.sigma2, expected["sigma2"], rtol=1e-6)
    stderr = flat(fit.stderr)[:count]
    close(stderr[stderr > 0], expected["stderr"], rtol=0.01)
    if "fixed" in options:
        close(
            [fit.loglik, fit.aic],
            [expected["loglik"], 2 * count - 2 * expected["loglik"]],
            atol=1e-5,
        )


def test_css_of_an_autoregression_is_least_squares_even_if_explosive():
    y = lfilter([1], [1, -1.05], np.random.default_rng(0).normal(size=80))
    fit, (slope, intercept) = jarma.fit(y, (1, 0, 0), method="css"), np.polyfit(y[:-1], y[1:], 1)
    assert fit.converged and slope > 1 and fit.nobs == 79
    close([fit.params.ar[0], fit.params.mean], [slope, intercept / (1 - slope)], rtol=1e-6)
    close(fit.residuals[1:], y[1:] - slope * y[:-1] - intercept, atol=1e-5)
    ahead = fit.forecast(2)
    close(ahead.mean[0], slope * y[-1] + intercept, rtol=1e-7)
    close(ahead.stderr**2, fit.params.sigma2 * np.array([1, 1 + slope**2]), rtol=1e-7)


def minimum(function, start):
    return optimize.minimize(
        function,
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12, "maxfev": 5000},
    )


def test_css_from_presample_values_at_the_mean_and_its_invertibility():
    ys = [HURON, *np.diff(np.random.default_rng(0).normal(size=(40, 30)))]
    fit = jarma.fit(ys, ARMA11, method="css", presample="mean", starts=1)
    expected = minimum(
        lambda x: np.mean(lfilter([1, -x[0]], [1, x[1]], HURON - x[2]) ** 2), [0.7, 0.3, 579]
    )
    close(flat(fit[0].params), [*expected.x, expected.fun], atol=1e-5)
    assert (np.abs(fit.params.ma) <= 1).all() and (fit.status == Status.BOUNDARY).any()
    assert np.isnan(fit.stderr.ma[fit.status == Status.BOUNDARY]).all()


def test_unconditional_least_squares():
    def squares(x):
        cov = toeplitz(dense.acvf(Params(ar=x[:1]), 98))
        return (HURON - x[1]) @ np.linalg.solve(cov, HURON - x[1]) / 98

    fit, expected = jarma.fit(HURON, (1, 0, 0), method="uls"), minimum(squares, [0.8, 579])
    close(flat(fit.params), [*expected.x, expected.fun], atol=1e-5)
    close(fit.loglik, dense.loglik(fit.params, HURON), atol=1e-4)


def law(noise, sigma2, df):
    if noise == "t":
        return stats.t(df, scale=np.sqrt(sigma2 * (df - 2) / df))
    scale = np.sqrt(6 * sigma2) / np.pi
    return {"gumbel": stats.gumbel_r(-np.euler_gamma * scale, scale)}[noise]


@pytest.mark.parametrize(("noise", "fixed"), [("t", None), ("t", {"df": 5}), ("gumbel", None)])
def test_other_noise(noise, fixed):
    y = arma(0, 250, ar=[-0.6], ma=[], noise=lambda rng, shape: law(noise, 1, 4).rvs(shape, rng))
    fit = jarma.fit(y, (1, 0, 0), noise=noise, fixed=fixed)

    def misfit(x):
        df = x[3] if len(x) > 3 else 5
        return -law(noise, x[2], df).logpdf(y[1:] - x[1] - x[0] * (y[:-1] - x[1])).sum()

    ours = [*flat(fit.params), *[fit.df] * (noise == "t" and not fixed)]
    expected = minimum(misfit, np.multiply(ours, 1.05))
    close([*ours, fit.loglik], [*expected.x, -expected.fun], atol=1e-4)

    ahead = fit.forecast(2)
    z = law(noise, fit.params.sigma2, fit.df)
    tails = np.array([0.1, 0.025, 0.9, 0.975])
    bounds = np.concatenate([ahead.lower, ahead.upper]) - ahead.mean
    close(z.cdf(bounds[:, 0]), tails, atol=1e-4)
    first = z.ppf((np.arange(20_000) + 0.5) / 20_000)
    close(z.cdf(bounds[:, 1:] - fit.params.ar[0] * first).mean(1), tails, atol=2e-4)
    paths = fit.simulate(2, 40_000, seed=0)
    close((paths[:, 1] - ahead.mean[1] < bounds[:, 1:]).mean(1), tails, atol=0.006)


def test_box_cox_with_a_given_power():
    y = np.exp(AIR)
    fit, logged = jarma.fit(y, *AIRLINE, boxcox=0), jarma.fit(AIR, *AIRLINE)
    close(fit.loglik, logged.loglik - AIR[13:].sum(), rtol=1e-10)
    median, mean, inner = fit.forecast(12), fit.forecast(12, point="mean"), logged.forecast(12)
    lognormal = stats.lognorm(inner.stderr, scale=np.exp(inner.mean))
    close(
        [median.mean, mean.mean, mean.stderr, mean.lower[1]],
        [lognormal.median(), lognormal.mean(), lognormal.std(), lognormal.ppf(0.025)],
        rtol=1e-7,
    )
    close(fit.fitted, np.exp(logged.fitted), rtol=1e-8)


def test_box_cox_with_an_estimated_power():
    y = np.exp(AIR)

    def misfit(power):
        return (1 - power) * AIR[13:].sum() - jarma.fit((y**power - 1) / power, *AIRLINE).loglik

    expected = optimize.minimize_scalar(misfit, bounds=(-1, 1), options={"xatol": 1e-6})
    with pytest.warns(FitWarning, match="positive"):
        fit = jarma.fit([y, y - 200], *AIRLINE, boxcox="estimate")
    close(
        [fit.boxcox[0], fit.loglik[0], fit.aic[0]],
        [expected.x, -expected.fun, 2 * expected.fun + 8],
        atol=1e-4,
    )
    assert fit.status[1] == Status.NOT_POSITIVE


@pytest.mark.parametrize("model", [(ARMA11,), AIRLINE])
def test_a_negative_power_keeps_its_digits_on_large_values(model):
    small, large = (jarma.fit(scale * np.exp(AIR / 5), *model, boxcox=-2) for scale in (1, 1e9))
    close(
        flat((large.params.ma, large.stderr.ma)),
        flat((small.params.ma, small.stderr.ma)),
        rtol=1e-6,
    )
    close(large.update(3e9).forecast(3).upper, 1e9 * small.update(3).forecast(3).upper, rtol=1e-7)
    close(large.loglik, small.loglik - small.nobs * np.log(1e9), rtol=1e-9)
    if "mean" in small.names:
        moderate = jarma.fit(100 * np.exp(AIR / 5), *model, boxcox=-2)
        close(0.5 - moderate.conf_int()[2], (0.5 - small.conf_int()[2]) / 1e4, rtol=1e-6)
        close(0.5 - moderate.params.mean, (0.5 - small.params.mean) / 1e4, rtol=1e-6)


def test_a_positive_power_takes_zeros():
    y = np.random.default_rng(0).poisson(2, 80)
    fit, roots = jarma.fit(y, (1, 0, 0), boxcox=0.5), jarma.fit(np.sqrt(y), (1, 0, 0))
    close(fit.params.ar, roots.params.ar, atol=1e-8)
    close(fit.update([0]).forecast(2).mean, roots.update([0]).forecast(2).mean ** 2, rtol=1e-8)
    for power in (0, "estimate"):
        with pytest.raises(ValueError, match="positive"):
            jarma.fit(y, (1, 0, 0), boxcox=power)
