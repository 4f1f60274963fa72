"""Spectral factorisation: the invertible moving average with given autocovariances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jarma.process.polynomial import is_stable, multiply
from jarma.process.stationary import causal_numerator

_STEPS = 60  # A root on the unit circle halves its error each step; others converge in a few.


class MovingAverage(NamedTuple):
    ma: Float[Array, " q"]
    sigma2: Float[Array, ""]
    exists: Bool[Array, ""]
    """False when the sequence is not an autocovariance: its spectrum dips below zero."""


def autoconvolve(weights: Float[Array, " lag"]) -> Float[Array, " lag"]:
    """sum_j w_j w_(j+h) for h = 0, 1, ..."""
    return multiply(weights, weights[::-1])[len(weights) - 1 :]


def factorise(gamma: Float[Array, " lag"]) -> MovingAverage:
    """Wilson's (1969) Newton iteration on t(B) t(1/B) = gamma(B), which stays invertible."""
    scale = lax.stop_gradient(gamma[0])
    target = lax.stop_gradient(gamma) / scale

    def newton(t: Array, target: Array) -> Array:
        return t + causal_numerator(t / t[0], (target - autoconvolve(t)) / t[0], len(t))[0]

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[PyTree, None]:
        t, best, least = carry
        t = newton(t, target)
        error = jnp.abs(autoconvolve(t) - target).max()
        better = (error < least) & is_stable(-t[1:] / t[0])
        return (t, jnp.where(better, t, best), jnp.where(better, error, least)), None

    start = jnp.zeros_like(target).at[0].set(1)
    (_, t, error), _ = lax.scan(step, (start, start, jnp.asarray(jnp.inf)), length=_STEPS)
    # Steps from the solution move nothing, but carry its first and second derivatives.
    solved = lax.stop_gradient(autoconvolve(t)) + (gamma - lax.stop_gradient(gamma)) / scale
    t = newton(newton(t, solved), solved)
    return MovingAverage(ma=t[1:] / t[0], sigma2=scale * t[0] ** 2, exists=error < 1e-9)
