import warnings

import dense
import numpy as np
import pytest
from support import ARMA11, arma, close, flat, numeric_hessian

import jarma
from jarma import Params, Status

SHARED = ("ar", "ma")
RNG = np.random.default_rng(0)
PANEL = [j + (1 + j) * arma(j, n) for j, n in enumerate([40, 25, 30, 3])]


def vectors(fit):
    return np.stack([flat(one.params) for one in fit])


def check_joint_maximum(fit, shared, loglik):
    """The dense density of the whole panel is flat at the estimates, and has their covariance."""
    estimates, stderr = vectors(fit), np.stack([flat(one.stderr) for one in fit])
    is_shared = np.isin(fit.names, shared)
    assert (estimates[:, is_shared] == estimates[0, is_shared]).all()
    every = np.arange(estimates.size).reshape(estimates.shape)
    _, first, place = np.unique(np.where(is_shared, every[0], every), True, True)
    x, steps = estimates.ravel()[first], 1e-3 * stderr.ravel()[first]
    place = place.reshape(estimates.shape)
    slope, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
    for row, at in enumerate(place):
        close(loglik(row, x[at]), fit.loglik[row], atol=1e-5)
        slope[at] += [loglik(row, x[at] + v) - loglik(row, x[at] - v) for v in np.diag(steps[at])]
        hessian[np.ix_(at, at)] += numeric_hessian(lambda v, j=row: loglik(j, v), x[at], steps[at])
    close(slope / 2e-3, 0, atol=1e-4)
    close(sum(loglik(row, x[at]) for row, at in enumerate(place)), fit.loglik.sum(), atol=1e-5)
    cov = np.linalg.inv(-hessian)[place[:, :, None], place[:, None]]
    scale = stderr[:, :, None] * stderr[:, None]
    close(fit.cov / scale, cov / scale, atol=5e-3)


@pytest.fixture(scope="module")
def pooled():
    return jarma.fit(PANEL, ARMA11, shared=SHARED)


def test_a_ragged_panel_reaches_the_joint_maximum(pooled):
    assert (pooled.status == Status.CONVERGED).all()
    check_joint_maximum(
        pooled,
        ["ar1", "ma1"],
        lambda row, v: dense.loglik(Params(v[:1], v[1:2], mean=v[2], sigma2=v[3]), PANEL[row]),
    )
    assert "sharing ar1, ma1" in pooled.summary()


def test_bad_series_get_a_status_and_change_nothing(pooled):
    bad = [np.full(30, 2.0), np.full(9, np.nan), np.r_[np.inf, arma(0, 9)], np.ones(1)]
    with pytest.warns(jarma.FitWarning, match="needs at least 2"):
        fit = jarma.fit([*PANEL, *bad], ARMA11, shared=SHARED)
    expected = [Status.DEGENERATE, Status.NO_DATA, Status.INFINITE, Status.TOO_SHORT]
    assert fit.status[4:].tolist() == expected
    close(vectors(fit[:4]), vectors(pooled), rtol=1e-4)
    close(fit[4].forecast(2).mean, 2, atol=1e-12)


def test_the_result_saves_updates_and_refits_as_a_pool(pooled, tmp_path):
    pooled.save(tmp_path / "pooled.jarma")
    loaded, new = jarma.load(tmp_path / "pooled.jarma"), RNG.normal(size=(4, 5))
    close(loaded.forecast(3).mean, pooled.forecast(3).mean)
    close(vectors(loaded.update(new)), vectors(pooled))
    longer = jarma.fit(list(map(np.append, PANEL, new)), ARMA11, shared=SHARED)
    close(vectors(loaded.update(new, refit=True)), vectors(longer), atol=1e-4, rtol=1e-4)


def test_a_backtest_pools_each_origin_by_itself(pooled):
    found = pooled[:3].backtest(2, origins=2)
    for origin, cut in enumerate([4, 2]):
        early = jarma.fit([y[:-cut] for y in PANEL[:3]], ARMA11, shared=SHARED)
        close(found.mean[:, origin], early.forecast(2).mean, atol=1e-8)


def test_the_names_may_come_from_a_generator(pooled):
    close(vectors(jarma.fit(PANEL, ARMA11, shared=iter(SHARED))), vectors(pooled))


def test_a_pool_of_one_is_a_plain_fit():
    alone, plain = (jarma.fit(PANEL[0], ARMA11, shared=shared) for shared in (SHARED, None))
    close(flat(alone.params), flat(plain.params), atol=1e-5)
    close(alone.cov, plain.cov, rtol=5e-3, atol=1e-5)


@pytest.mark.slow
def test_series_that_are_all_too_short_alone():
    y = arma(1, 3, count=2000, mean=5.0)
    fit = jarma.fit(list(y), ARMA11, shared=("ar", "ma", "mean", "sigma2"))
    assert (fit.status == Status.CONVERGED).all()
    assert (np.abs(flat(fit[0].params) - [0.6, 0.3, 5, 1]) < 3 * flat(fit[0].stderr)).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [["ar2", "x1"], ["ma1", "x1", "mean", "sigma2"]], ids=str)
def test_regressors_and_single_coefficients_with_gaps(shared):
    x = np.random.default_rng(1).normal(size=(3, 60, 2))
    y = arma(2, 60, ar=(0.6, -0.3), count=3, mean=2.0) + x @ [1.0, -2.0]
    y[:, [7, 20, 21]] = np.nan

    def loglik(row, v):
        params = Params(v[:2], v[2:3], mean=v[3], beta=v[4:6], sigma2=v[6])
        return dense.loglik(params, y[row], exog=x[row])

    check_joint_maximum(jarma.fit(y, (2, 0, 1), exog=x, shared=shared), shared, loglik)


@pytest.mark.slow
def test_several_seasons_share_by_name():
    y = arma(3, 70, count=3)
    fit = jarma.fit(y, (0, 0, 1), [(1, 0, 0, 2), (1, 0, 0, 3)], shared=["ma", "sar1[3]"])

    def loglik(row, v):
        params = Params(ma=v[:1], sar={2: v[1:2], 3: v[2:3]}, mean=v[3], sigma2=v[4])
        return dense.loglik(params, y[row])

    check_joint_maximum(fit, ["ma1", "sar1[3]"], loglik)


@pytest.mark.slow
def test_a_shared_regressor_is_not_swayed_by_exact_fits_or_useless_columns():
    rng = np.random.default_rng(2)
    x = np.dstack([rng.normal(size=(6, 30)), np.ones((6, 30)) * np.arange(1, 7)[:, None]])
    y = 2 * x[..., 0] + rng.normal(size=(6, 30))
    x[..., 0] += 1e8  # Each series' mean takes up this level.
    y[5] = 0  # At a coefficient of zero its likelihood is infinite.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit, clean = (jarma.fit(y[:n], (0, 0, 0), exog=x[:n], shared="beta") for n in (6, 5))
    assert "'x2' is zero, collinear" in str(caught[0].message)
    close(vectors(fit[:5]), vectors(clean), rtol=1e-5)
    close(fit.params.beta[0], [2, 0], atol=0.25)


def test_what_cannot_be_shared_is_refused(pooled):
    for message, options in {
        "no parameter 'sar'": {"shared": "sar"},
        "shared must be names": {"shared": True},
        "both fixed and shared": {"shared": "ar1", "fixed": {"ar1": 0.5}},
        "combined with noise='t'": {"shared": "ar", "noise": "t"},
        "combined with method='burg'": {"shared": "ar", "method": "burg"},
        "outliers": {"shared": "ar", "outliers": True},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            jarma.fit(PANEL, (1, 0, 0), **options)
    with pytest.raises(ValueError, match="share parameters"):
        pooled.conf_int(method="profile")
