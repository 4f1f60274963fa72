"""The exact Gaussian likelihood of one series, its terms, innovations and forecasts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jarma._likelihood.arguments import checked, regressors
from jarma._likelihood.filters import sums
from jarma._likelihood.model import Model
from jarma._likelihood.noise import log_terms
from jarma._likelihood.predict import Prediction, look_ahead
from jarma._likelihood.series import align, observed, span
from jarma._likelihood.state import Innovations, errors, exact_filter, has_gap, run
from jarma.process.params import Params, whole_number
from jarma.process.polynomial import is_stationary

_compiled = partial(jax.jit, static_argnames=("model", "gaps"))


def loglik(
    params: Params,
    y: ArrayLike,
    d: int = 0,
    D: int = 0,
    period: int = 0,
    exog: ArrayLike | None = None,
    *,
    gaps: bool | None = None,
) -> Float[Array, ""]:
    """The exact Gaussian log-likelihood of one series, with every constant.

    With innovations e_t of variance v_t it is -sum(log(2 pi v_t) + e_t^2 / v_t) / 2 (Brockwell
    and Davis, section 5.2). Under differencing it is the density of the observed values given
    the earliest d + sD that fix the start. It is differentiable, forward and reverse, in
    `params`, `y` and `exog`.

    NaN means missing. Concrete data are inspected for interior gaps; for traced data pass
    `gaps=True`, or a gap gives NaN. A non-stationary AR part or `sigma2 <= 0` gives -inf.

    >>> y = jarma.datasets.lake_huron()
    >>> params = jarma.Params(ar=[0.7449], ma=[0.3206], mean=579.0555, sigma2=0.4749)
    >>> round(float(jarma.loglik(params, y)), 3)
    -103.245
    """
    return _loglik(*checked(params, y, d, D, period, exog, gaps))


def loglik_terms(
    params: Params,
    y: ArrayLike,
    d: int = 0,
    D: int = 0,
    period: int = 0,
    exog: ArrayLike | None = None,
    *,
    gaps: bool | None = None,
) -> Float[Array, " time"]:
    """log p(y_t | past) for each step. They sum to `loglik`; steps that do not count give 0.

    >>> jarma.loglik_terms(jarma.Params(), [0.0, 1.0, 3.0], d=1).round(3).tolist()
    [0.0, -1.419, -2.919]
    """
    return _terms(*checked(params, y, d, D, period, exog, gaps))


def innovations(
    params: Params,
    y: ArrayLike,
    d: int = 0,
    D: int = 0,
    period: int = 0,
    exog: ArrayLike | None = None,
    *,
    gaps: bool | None = None,
) -> Innovations:
    """One-step prediction errors: `.values`, their `.variances`, and the `.rescaled` residuals.

    All are aligned with `y`, and NaN at missing steps and at those that differencing uses up.

    >>> jarma.innovations(jarma.Params(ar=[0.5]), [2.0, 2.0]).values.tolist()
    [2.0, 1.0]
    """
    return _innovations(*checked(params, y, d, D, period, exog, gaps))


def forecast(
    params: Params,
    y: ArrayLike,
    horizon: int,
    d: int = 0,
    D: int = 0,
    period: int = 0,
    exog: ArrayLike | None = None,
    *,
    future_exog: ArrayLike | None = None,
    gaps: bool | None = None,
) -> Prediction:
    """The `.mean` and `.stderr` of the `horizon` values after the last step of `y`.

    >>> jarma.forecast(jarma.Params(ar=[0.5]), [1.0, 4.0], 2).mean.tolist()
    [2.0, 1.0]
    """
    params, model, *rest = checked(params, y, d, D, period, exog, gaps)
    horizon = whole_number(horizon, "horizon", 1)
    future = regressors(future_exog, horizon, model.regressors, "future_exog")
    return _forecast(params, model, *rest, future)


def _clean(params: Params, y: Array, exog: Array, gaps: bool) -> tuple[Params, Array, Array]:
    """Parameters that are safe to filter with, whether the real ones are, and 1 or NaN."""
    allowed = is_stationary(params) & (params.sigma2 > 0)
    safe = params.replace(
        ar=jnp.where(allowed, params.ar, 0),
        sar=jnp.where(allowed, params.sar, 0),
        sigma2=jnp.where(allowed, params.sigma2, 1),
    )
    undefined = jnp.isnan(jnp.concatenate([x.ravel() for x in jax.tree.leaves(params)])).any()
    hidden_gap = False if gaps else has_gap(observed(y, exog))
    # Multiplying by NaN spoils the derivatives too; a selected NaN would leave them at zero.
    return safe, allowed, jnp.where(undefined | hidden_gap, np.nan, 1.0)


@_compiled
def _loglik(params: Params, model: Model, y: Array, exog: Array, gaps: bool) -> Array:
    y, exog, _ = align(y, exog)
    params, allowed, spoil = _clean(params, y, exog, gaps)
    series, _ = errors(params, model, y, exog, gaps)
    products, log_det = sums(exact_filter(params, model, series), len(y))
    constant = series.counted.sum() * jnp.log(2 * np.pi * params.sigma2)
    value = -(constant + log_det + products[0, 0] / params.sigma2) / 2
    return jnp.where(allowed, value, -np.inf) * jnp.where(jnp.isnan(value), np.nan, spoil)


@_compiled
def _terms(params: Params, model: Model, y: Array, exog: Array, gaps: bool) -> Array:
    y, exog, lead = align(y, exog)
    params, allowed, spoil = _clean(params, y, exog, gaps)
    found, state = run(params, model, y, exog, gaps)
    terms = jnp.where(allowed, log_terms(found.values, found.variances), -np.inf)
    return jnp.roll(terms, lead) * jnp.where(jnp.isnan(state.mean[0]), np.nan, spoil)


def _spoilt(result: Any, allowed: Array, spoil: Array) -> Any:
    return jax.tree.map(lambda x: x * jnp.where(allowed, spoil, np.nan), result)


@_compiled
def _innovations(params: Params, model: Model, y: Array, exog: Array, gaps: bool) -> Innovations:
    y, exog, lead = align(y, exog)
    params, *validity = _clean(params, y, exog, gaps)
    found, _ = run(params, model, y, exog, gaps)
    return _spoilt(jax.tree.map(lambda x: jnp.roll(x, lead), found), *validity)


@_compiled
def _forecast(
    params: Params, model: Model, y: Array, exog: Array, gaps: bool, future: Array
) -> Prediction:
    y, exog, lead = align(y, exog)
    params, allowed, spoil = _clean(params, y, exog, gaps)
    _, state = run(params, model, y, exog, gaps)
    steps = span(observed(y, exog))
    ahead = look_ahead(params, model, state, future, len(y) - lead - steps, len(y) + len(future))
    return _spoilt(ahead, allowed & (gaps | (steps >= model.lost)), spoil)
