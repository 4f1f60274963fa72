import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from support import arma, close

import jarma
from jarma import Params
from jarma._backend.arrays import host
from jarma._backend.kernels import float64
from jarma._core.model import Model
from jarma._likelihood.in_sample import predict_each
from jarma._likelihood.smoother import smooth

FULL = Params(ar=[0.5, -0.2], ma=[1.6], sar=[0.4], sma=[-0.6], mean=0.3, beta=[1.5], sigma2=2.0)


def on_host(function, params, y, d=0, D=0, period=0, exog=None, **options):
    exog = np.zeros((len(y), 0)) if exog is None else exog
    one_lane = jax.tree.map(lambda x: np.asarray(x)[..., None], (params, y, exog))
    with float64(), host(jax.devices()[0]):
        found = function(one_lane[0], Model.of(params, d, D, period), *one_lane[1:], **options)
    return np.array(found)[..., 0]


@st.composite
def cases(draw):
    """Any pattern of gaps, and MA terms that are often not invertible."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    d, D = draw(st.sampled_from([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]))
    p, q, P, Q, k = rng.integers([3, 3, 2, 2, 2]).tolist()
    period = draw(st.integers(2, 4))
    ar, sar = rng.uniform(-0.45, 0.45, p), rng.uniform(-0.85, 0.85, P)
    ma, sma, beta = (rng.normal(0, 0.9, size) for size in (q, Q, k))
    params = Params(ar, ma, sar, sma, rng.normal(), beta, rng.uniform(0.5, 2))
    y, exog = rng.normal(size=32).cumsum(), rng.normal(size=(32, k))
    y[rng.random(32) < draw(st.sampled_from([0.1, 0.4, 0.8]))] = np.nan
    y[: draw(st.integers(0, 5))] = y[32 - draw(st.integers(0, 5)) :] = np.nan
    if draw(st.integers(0, 3)) == 3:
        y[1::period] = np.nan
    exog[rng.random(32) < 0.05] = np.nan
    return params, y, d, D, period, exog


@settings(max_examples=150)
@given(cases())
def test_interpolation_equals_dense_conditioning(case):
    close(on_host(smooth, *case), dense.interpolate(*case), atol=1e-8, rtol=1e-8)


@settings(max_examples=30)
@given(cases(), st.sampled_from([1, 2, 7, 40]))
def test_predictions_equal_dense_conditioning_on_the_earlier_values(case, steps):
    params, y, *rest = case
    earlier = (np.where(np.arange(32) <= t - steps, y, np.nan) for t in range(32))
    expected = [dense.interpolate(params, past, *rest)[:, t] for t, past in enumerate(earlier)]
    close(on_host(predict_each, *case, steps=steps).T, expected, atol=1e-8, rtol=1e-8)


def test_a_long_gap_in_a_random_walk_is_a_brownian_bridge():
    y, t = np.full(3001, np.nan), np.arange(3001)
    y[[1000, 2000]] = 1e9, 1e9 + 50
    mean, stderr = on_host(smooth, Params(), y, d=1)
    close(mean - 1e9, np.clip(t - 1000, 0, 1000) / 20, atol=1e-6)
    inside = (t - 1000) * (2000 - t) / 1000
    close(stderr**2, np.max([1000 - t, inside, t - 2000], 0), rtol=1e-10)


def test_both_ends_of_a_long_gap_keep_their_digits_under_two_differences():
    y = arma(0, 340).cumsum()
    y[:150] = y[170:320] = np.nan
    case = Params(ar=[0.5], ma=[0.3]), y, 2
    (mean, stderr), expected = on_host(smooth, *case), dense.interpolate(*case)
    close(stderr, expected[1], rtol=1e-8)
    assert (np.abs(mean - expected[0]) <= 1e-8 * stderr).all()


def test_a_long_season_is_a_walk_for_each_hour():
    y = np.random.default_rng(0).normal(size=(4, 168))
    y[0, 5] = y[2, 9] = y[:, 100] = np.nan
    mean, stderr = on_host(smooth, Params(), y.ravel(), D=1, period=168).reshape(2, 4, 168)
    close([mean[0, 5], mean[2, 9]], [y[1, 5], y[[1, 3], 9].mean()], atol=1e-12)
    close([stderr[0, 5], stderr[2, 9]], [1, 0.5**0.5], atol=1e-12)
    assert np.isnan(mean[:, 100]).all() and np.isnan(mean).sum() == np.isnan(stderr).sum() == 4


def test_rounding_over_long_gaps_does_not_fill_a_season_that_is_never_seen():
    rng = np.random.default_rng(1)
    y = rng.normal(size=600).cumsum()
    y[rng.random(600) < 0.9] = y[1::4] = np.nan
    case = Params(ar=[0.5], ma=[-0.3], sma=[-0.6]), y, 1, 1, 4
    found = on_host(smooth, *case)
    assert np.flatnonzero(np.isnan(found[0])).tolist() == list(range(1, 600, 4))
    close(found, dense.interpolate(*case), atol=1e-8, rtol=1e-8)
    assert np.isnan(on_host(predict_each, *case, steps=2)[:, 1::4]).all()
    fit = jarma.fit(y, (1, 1, 0), (0, 1, 1, 4))
    close(fit.loglik, dense.loglik(fit.params, *case[1:]), rtol=1e-8)
    close(jarma.loglik(*case), dense.loglik(*case), rtol=1e-8)
    assert np.isnan(fit.forecast(4).mean).tolist() == [False, True, False, False]


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    y, exog = rng.normal(size=(2, 30)).cumsum(1), rng.normal(size=(30, 1))
    y[0, [0, 2, 3, 9, 10, 20, 29]] = y[1, 1::3] = y[1, 8] = exog[10] = np.nan
    return y, exog


def test_the_jax_function_under_jit_and_vmap(data):
    y, exog = data
    function = jax.jit(jax.vmap(lambda p, y: jarma.interpolate(p, y, 1, 1, 3, exog), (None, 0)))
    found = np.stack(function(FULL, y), 1)
    close(found, [dense.interpolate(FULL, row, 1, 1, 3, exog) for row in y], atol=1e-9)
    assert (found[:, 0] == y)[~np.isnan(y)].all() and not found[:, 1][~np.isnan(y)].any()
    assert np.isnan(found[1, :, 1::3]).all() and np.isnan(found[0, :, 10]).all()
    for invalid in (FULL.replace(sar=[1.2]), FULL.replace(sigma2=-1.0)):
        assert np.isnan(function(invalid, y)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 1)])
def test_gradients_equal_those_of_dense_conditioning(data, d, D):
    y, exog = data
    x, unravel = ravel_pytree((FULL, np.nan_to_num(y[0]), np.nan_to_num(exog)))
    weights, moves = np.random.default_rng(0).normal(size=(2, 30)), 1e-5 * np.eye(len(x))

    def ours(x, gaps):
        params, values, columns = unravel(x)
        found = jarma.interpolate(params, values + gaps, d, D, 3, columns + 0 * exog)
        return jnp.nansum(weights * jnp.stack(found))

    def theirs(x, gaps):
        *factors, mean, beta, sigma2, values, columns = np.split(x, [2, 3, 4, 5, 6, 7, 8, 38])
        params, columns = Params(*factors, mean[0], beta, sigma2[0]), columns[:, None] + 0 * exog
        return np.nansum(weights * dense.interpolate(params, values + gaps, d, D, 3, columns))

    gradient, x = jax.jit(jax.grad(ours)), np.asarray(x)
    for gaps in 0 * y:
        expected = [(theirs(x + move, gaps) - theirs(x - move, gaps)) / 2e-5 for move in moves]
        close(gradient(x, gaps), expected, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_float32_keeps_three_digits_or_gives_nan():
    params, y = Params(ar=[0.6], ma=[0.3]), arma(0, 60).cumsum()
    y[[0, 5, 30, 31, 59]] = np.nan
    found = jarma.interpolate(params, y, 1, dtype=jnp.float32)
    assert found.mean.dtype == found.stderr.dtype == np.float32
    close(found, dense.interpolate(params, y, 1), atol=1e-3)
    spoilt = jarma.interpolate(params, y + 1e6, 1, dtype=jnp.float32)
    assert (np.isnan(spoilt.mean) == np.isnan(y)).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="one series"):
        jarma.interpolate(Params(), np.zeros((2, 5)))
    with pytest.raises(ValueError, match="beta has 1 entries"):
        jarma.interpolate(Params(beta=[1.0]), np.zeros(5))
