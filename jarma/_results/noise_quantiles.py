"""Quantiles of a weighted sum of Student-t or Gumbel noise, from its characteristic function."""

import numpy as np
from scipy import special

from jarma._likelihood.noise import GUMBEL_SCALE

# A sum of unit variance is resolved to 0.02 over +-78, which holds the tails of 2.05 df.
_SPACING, _TERMS, _GRID = 0.04, 2048, 8192
_FREQUENCIES = (np.arange(_TERMS) + 0.5) * _SPACING


def _log_characteristic(noise: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    """Positive frequencies, and log phi(u) / u^2 at them, which is smooth enough to interpolate."""
    u = np.geomspace(1e-4, _TERMS * _SPACING, 800)
    if noise == "gumbel":
        return u, (
            special.loggamma(1 - 1j * GUMBEL_SCALE * u) - 1j * GUMBEL_SCALE * np.euler_gamma * u
        ) / u**2
    half, z = df / 2, np.sqrt(df - 2) * u
    with np.errstate(all="ignore"):
        value = (
            np.log(special.kve(half, z))
            - z
            + half * np.log(z / 2)
            - special.gammaln(half)
            + np.log(2)
        )
    # The Bessel function overflows only where the first two cumulants are all that matters.
    return u, np.where(np.isfinite(value), value / u**2, -0.5 + u**2 / (4 * max(df - 4, 1)))


def sum_quantiles(
    noise: str, df: float, psi: np.ndarray, horizon: int, probabilities: np.ndarray
) -> np.ndarray:
    """(probability, horizon): standardised quantiles of the last partial sums of psi_j z_j."""
    known, curvature = _log_characteristic(noise, df)
    x = (np.arange(_GRID) - _GRID // 2) * (2 * np.pi / _SPACING / _GRID)
    result = np.empty((len(probabilities), horizon))
    for step, size in enumerate(range(len(psi) - horizon + 1, len(psi) + 1)):
        weights = psi[:size] / np.linalg.norm(psi[:size])
        u = weights[np.abs(weights) > 1e-5, None] * _FREQUENCIES
        logs = np.interp(np.abs(u), known, curvature) * u**2
        phi = np.exp((logs.real + 1j * np.sign(u) * logs.imag).sum(0))
        # Gil-Pelaez's inversion formula by the midpoint rule, at every x in one FFT.
        sums = np.fft.fftshift(np.fft.fft(phi / _FREQUENCIES, _GRID)) * np.exp(-0.5j * _SPACING * x)
        cdf = np.maximum.accumulate(0.5 - sums.imag * _SPACING / np.pi)
        result[:, step] = np.interp(probabilities, cdf, x)
    return result
