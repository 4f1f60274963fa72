"""Forecasts from a state, with exact finite-sample variances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jarma._backend.arrays import host_device, window, xp
from jarma._core.model import Model
from jarma._likelihood.diffuse import is_unknown
from jarma._likelihood.kalman import times_ar
from jarma._likelihood.state import State, trend_of
from jarma.process.params import Params
from jarma.process.polynomial import divide, in_lanes, ma_polynomial, pad, resize

Future = Float[Array, "horizon k"]
"""The regressors at the steps to forecast."""


class Prediction(NamedTuple):
    """Expected values of unseen steps and their standard errors, for known parameters."""

    mean: Float[Array, " step"]
    stderr: Float[Array, " step"]


class Response(NamedTuple):
    """How the future depends on what is unknown."""

    mean: Float[Array, " horizon"]
    psi: Float[Array, " horizon"]
    """The effect of new noise at each lag."""
    loading: Float[Array, "horizon r"]
    """The effect of an error in the state."""


def _lagged(impulse: Array, skip: Array, rows: int, columns: int) -> Array:
    """Entry (i, j) is that of `impulse` at skip + i - j, and zero before its start."""
    stretch = window(pad(impulse, columns, 0), skip, rows + columns)
    return stretch[columns + np.subtract.outer(np.arange(rows), np.arange(columns))]


def _quadratic(weights: Array, cov: Array) -> Array:
    """Of each row of `weights`. With the lanes first it is a plain matrix product."""
    return ((cov.T @ weights.T) * weights.T).sum(-2).T


def respond(
    params: Params, model: Model, state: State, exog: Future, skip: Array, reach: int
) -> Response:
    """Look `len(exog)` steps ahead, after `skip` missing ones; `reach` bounds their total."""
    one = xp.ones_like(state.mean[:1])
    ar = times_ar(in_lanes(model.differencing, skip) * one, params, model)
    inputs = xp.stack(
        [resize(x, reach) for x in (state.mean, ma_polynomial(params, model.period), one)], 1
    )
    free, psi, impulse = divide(inputs, ar[:, None], reach).swapaxes(0, 1)
    level = window(free + trend_of(params, model, reach), skip, len(exog))
    loading = _lagged(impulse, skip, len(exog), len(state.cov))
    return Response(mean=level + (exog * params.beta).sum(1), psi=psi, loading=loading)


def look_ahead(
    params: Params,
    model: Model,
    state: State,
    exog: Future,
    skip: Array,
    reach: int,
    factor: Array | None = None,
) -> Prediction:
    """Means and standard errors; NaN and infinity where the data leave a season unknown.

    `factor` multiplies sigma2 at each of the `reach` steps.
    """
    mean, psi, loading = respond(params, model, state, exog, skip, reach)
    spread = xp.cumsum(psi**2, 0) if factor is None else xp.convolve(psi**2, factor)
    from_noise = window(spread, skip, len(exog))
    from_state = xp.maximum(_quadratic(loading, state.cov), 0)
    stderr = xp.sqrt(params.sigma2) * xp.sqrt(from_noise + from_state)
    if not state.diffuse.cov.size or (host_device() and not state.diffuse.rank.any()):
        return Prediction(mean, stderr)
    impulse = divide(xp.ones(1), xp.asarray(model.differencing), reach)
    exposure = _lagged(in_lanes(impulse, skip), skip, len(exog), model.lost)
    unknown = is_unknown(_quadratic(exposure, state.diffuse.cov), state.diffuse.cov)
    return Prediction(xp.where(unknown, np.nan, mean), xp.where(unknown, np.inf, stderr))
