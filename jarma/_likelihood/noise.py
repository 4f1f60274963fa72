"""The laws that the noise can have, each with mean zero and variance one."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array

from jarma._backend.arrays import host_device, xp

DF_RANGE = (2.05, 1000.0)
"""Limits of an estimated df. The variance, sigma2, exists only above 2."""


class NoiseLaw(ABC):
    """`df` is the last parameter of a fit. It means something only to Student's t."""

    @abstractmethod
    def log_unnormalised(self, z: Array, df: Array) -> Array:
        """The part of the log density that depends on the value."""

    @abstractmethod
    def log_constant(self, df: Array) -> Array | float:
        """The rest of the log density."""

    @abstractmethod
    def log_characteristic(self, u: np.ndarray, df: float) -> np.ndarray:
        """log E exp(i u z) for positive u, from which forecast intervals are found."""

    @abstractmethod
    def draw(self, rng: "np.random.Generator", shape: tuple[int, int], df: float) -> np.ndarray:
        """Independent values."""


class Normal(NoiseLaw):
    def log_unnormalised(self, z: Array, df: Array) -> Array:
        return -(z**2) / 2

    def log_constant(self, df: Array) -> float:
        return -np.log(np.sqrt(2 * np.pi))

    def log_characteristic(self, u: np.ndarray, df: float) -> np.ndarray:
        return -(u**2) / 2

    def draw(self, rng: "np.random.Generator", shape: tuple[int, int], df: float) -> np.ndarray:
        return rng.standard_normal(shape)


class StudentT(NoiseLaw):
    def log_unnormalised(self, z: Array, df: Array) -> Array:
        return -(df + 1) / 2 * xp.log1p(z**2 / (df - 2))

    def log_constant(self, df: Array) -> Array:
        gammaln = np.vectorize(math.lgamma, otypes=[float]) if host_device() else lax.lgamma
        return gammaln((df + 1) / 2) - gammaln(df / 2) - xp.log(np.pi * (df - 2)) / 2

    def log_characteristic(self, u: np.ndarray, df: float) -> np.ndarray:
        from scipy import special

        half, z = df / 2, np.sqrt(df - 2) * u
        with np.errstate(all="ignore"):
            bessel = np.log(special.kve(half, z)) - z
            value = bessel + half * np.log(z / 2) - special.gammaln(half) + np.log(2)
        # The Bessel function overflows only where the first two cumulants are all that matters.
        return np.where(np.isfinite(value), value, -(u**2) / 2 + u**4 / (4 * max(df - 4, 1)))

    def draw(self, rng: "np.random.Generator", shape: tuple[int, int], df: float) -> np.ndarray:
        if not df > 2:  # A series without an estimate, whose paths are NaN anyway.
            return rng.standard_normal(shape)
        return rng.standard_t(df, shape) * np.sqrt(1 - 2 / df)


class Gumbel(NoiseLaw):
    scale = np.sqrt(6) / np.pi

    def log_unnormalised(self, z: Array, df: Array) -> Array:
        reduced = z / self.scale + np.euler_gamma
        return -reduced - xp.exp(-reduced)

    def log_constant(self, df: Array) -> float:
        return -np.log(self.scale)

    def log_characteristic(self, u: np.ndarray, df: float) -> np.ndarray:
        from scipy import special

        return special.loggamma(1 - 1j * self.scale * u) - 1j * self.scale * np.euler_gamma * u

    def draw(self, rng: "np.random.Generator", shape: tuple[int, int], df: float) -> np.ndarray:
        return (rng.gumbel(size=shape) - np.euler_gamma) * self.scale


NOISES = {"normal": Normal(), "t": StudentT(), "gumbel": Gumbel()}


def log_terms(values: Array, variances: Array, noise: str = "normal", df: Any = None) -> Array:
    """The log density of each innovation, and 0 where there is none."""
    counted = ~xp.isnan(variances)
    variance = xp.where(counted, variances, 1)
    z = xp.where(counted, values, 0) / xp.sqrt(variance)
    law = NOISES[noise]
    density = law.log_unnormalised(z, df) + law.log_constant(df) - xp.log(variance) / 2
    return xp.where(counted, density, 0)


def df_at(x: Array) -> Array:
    """Degrees of freedom at an unconstrained coordinate; 1 / df swings between its limits."""
    most, least = 1 / DF_RANGE[0], 1 / DF_RANGE[1]
    return 1 / (least + (most - least) * (1 + xp.sin(x - 0.5)) / 2)
