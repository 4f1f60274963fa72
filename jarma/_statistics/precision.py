"""The inverse covariance matrix of a stationary series, without forming it.

With a the coefficients of the predictor from all earlier values, v its error variance, b their
reversal and Z a delay, the inverse G satisfies G - Z G Z' = (a a' - b b') / v (Gohberg and
Semencul). So a product with G is a few convolutions, and its diagonal is a running sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.fft import irfft, rfft

from jarma._core.model import Model
from jarma._likelihood.expanded import size_class
from jarma._likelihood.schur import schur_filter
from jarma._likelihood.series import Series
from jarma._likelihood.stepping import run_filter
from jarma.process.polynomial import from_pacf

_NEGLIGIBLE = 1e-15


class Precision(NamedTuple):
    """Of each series of a block, for unit noise. It is zero where the model is not stationary."""

    generators: np.ndarray
    """(series, 2, time + 1): a and b, over the root of v."""
    spectra: np.ndarray
    """Their Fourier transforms, padded so that no convolution wraps around."""
    counted: np.ndarray
    """(series, time)"""

    @classmethod
    def of(cls, model: Model, arma: np.ndarray, lengths: np.ndarray) -> "Precision":
        """For (series, coefficient) `arma`, and `lengths` after differencing. Runs on the host."""
        count, time = len(lengths), int(lengths.max())
        counted, each = np.arange(time) < lengths[:, None], np.arange(count)
        impulse = np.zeros((time, 1, count))
        impulse[0] = 1
        series = Series._make([impulse, counted.T, None, None])
        _, output, accurate = run_filter(schur_filter, model.arma(arma.T), model, series)
        variance = np.asarray(output.variance)[lengths - 1, each]
        valid = np.asarray(accurate) & (variance > 0)

        # The first value enters each later prediction with the partial autocorrelation at its lag.
        pacf = np.where(counted.T & valid, -np.asarray(output.innovation)[:, 0], 0)[1:]
        order = 1 + np.flatnonzero((np.abs(pacf) > _NEGLIGIBLE).any(1)).max(initial=-1)
        forward = np.zeros((count, time + 1))
        forward[:, 0], forward[:, 1 : order + 1] = 1, -from_pacf(pacf[:order]).T
        forward *= np.where(valid, variance**-0.5, 0)[:, None]
        mirrored = lengths[:, None] - np.arange(time + 1)
        backward = np.where(mirrored >= 0, forward[each[:, None], mirrored], 0)
        generators = np.stack([forward, backward], 1)
        return cls(generators, rfft(generators, size_class(2 * time, 2)), counted)

    def take(self, rows: np.ndarray) -> "Precision":
        return Precision(*(field[rows] for field in self))

    def times(self, x: np.ndarray) -> np.ndarray:
        """G x for (series, column, time) `x`, which is zero after each series' end."""
        spectra, time = self.spectra[:, None], x.shape[-1]
        size = 2 * (spectra.shape[-1] - 1)
        halfway = irfft(rfft(x, size)[:, :, None] * spectra.conj())[..., :time]
        both = rfft(halfway, size) * spectra
        return irfft(both[:, :, 0] - both[:, :, 1])[..., :time] * self.counted[:, None]

    def squares(self, products: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """c' G c for columns c that are one pattern at every delay.

        `products` gives a vector's inner products with them, by delay along the last axis.
        """
        forward, backward = (products(self.generators[:, j])[..., :0:-1] for j in range(2))
        return np.cumsum(backward**2 - forward**2, -1)[..., ::-1]
