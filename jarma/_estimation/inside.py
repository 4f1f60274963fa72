"""Bring a start inside the stable region, with or without held coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jarma._estimation.sweep import invert
from jarma.process.polynomial import Poly, from_pacf, is_stable, lag_index, to_pacf

_START_RADIUS = 0.99
_MA_FENCE = 1 + 1e-6  # Just outside the circle, so that a unit MA root can be held.
_LONGEST_STEP = 0.25
_PATIENCE = 50
"""Steps after which the held values are sought from another place."""
_ATTEMPTS = 20


def pull_inside(ar: Poly) -> Poly:
    """Shrink all inverse roots by the mildest of a few factors that makes them safely stable."""
    factors = jnp.array([1.0, 0.97, 0.9, 0.7, 0.4, 0.0]).reshape(-1, *[1] * (ar.ndim - 1))
    shrunk = ar[:, None] * factors ** (1 + lag_index(len(ar), ar[:, None]))
    best = jnp.where(is_stable(shrunk, _START_RADIUS), factors, 0).max(0)
    return ar * best ** (1 + lag_index(len(ar), ar))


def fenced(coefficients: Poly, sign: float) -> Poly:
    """The autoregression that is stable exactly when the coefficients are inside the fence."""
    radius = 1.0 if sign > 0 else _MA_FENCE
    return sign * coefficients * radius ** -(1.0 + lag_index(len(coefficients), coefficients))


def inside_fence(start: Poly, held: Poly, sign: float, trusted: Array) -> Poly:
    """Coefficients with the held values, inside the fence if a way there can be found."""
    free, scale = jnp.isnan(held), fenced(jnp.ones_like(held), sign)
    ar = scale * start
    ar = jnp.where(is_stable(ar), ar, pull_inside(ar))
    moved = jnp.vectorize(_meet_held, signature="(k),(k)->(k)")(ar.T, (scale * held).T).T / scale
    keep = trusted & is_stable(scale * jnp.where(free, start, held))
    return jnp.where(free, jnp.where(keep, start, moved), held)


def _meet_held(ar: Poly, held: Poly) -> Poly:
    """A stable autoregression near the stable `ar`, with the values that `held` has.

    The stable coefficients form a thin, curved set that is hard to hit. So the partial
    autocorrelations move, by the shortest Gauss-Newton steps, until the held values are met.
    """
    is_held = ~jnp.isnan(held)

    def misfit(x: Poly) -> tuple[Poly, Poly]:
        return (jnp.where(is_held, from_pacf(jnp.tanh(x)) - held, 0),) * 2

    def move(state: tuple[Poly, Array, Array]) -> tuple[Poly, Array, Array]:
        x, _, count = state
        elsewhere = 0.6 * jnp.sin(count * np.arange(1.0, len(x) + 1) ** 2)
        x = jnp.where(count % _PATIENCE == 0, elsewhere, x)
        slopes, error = jax.jacfwd(misfit, has_aux=True)(x)
        damping = jnp.where(is_held, 0.01 * (error**2).sum() + 1e-20, 1)
        step = slopes.T @ (invert(slopes @ slopes.T + jnp.diag(damping)) @ error)
        step = jnp.nan_to_num(step / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1))
        return x - step, jnp.abs(error).max(), count + 1

    def unmet(state: tuple[Poly, Array, Array]) -> Array:
        return (state[1] > 1e-10) & (state[2] < _ATTEMPTS * _PATIENCE)

    first = jnp.arctanh(to_pacf(ar)), jnp.asarray(np.inf), jnp.asarray(1)
    return from_pacf(jnp.tanh(lax.while_loop(unmet, move, first)[0]))
