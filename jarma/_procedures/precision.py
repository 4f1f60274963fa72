"""Products with G, the inverse covariance matrix of a series with unit noise, without forming it.

The search for outliers needs G times a few columns, and c' G c for the column c of every candidate.
Everything here runs on the host.
"""

from typing import NamedTuple

import numpy as np
from numpy.fft import irfft, rfft

from jarma._backend.arrays import xp
from jarma._core.model import Model
from jarma._likelihood.diffuse import advance_cov
from jarma._likelihood.expanded import size_class
from jarma._likelihood.kalman import grow, moments
from jarma._likelihood.schur import rotate, state_covariance, stationary_gains
from jarma._likelihood.stepping import System
from jarma._terms.outliers import DECAY, Kind
from jarma.process.stationary import is_accurate

_NEGLIGIBLE = 1e-15
_CHECKED_EVERY = 16
_LONGEST_DECAY = 64
"""After this many steps a temporary change is 1e-10 of its size."""


def candidate_products(model: Model, x: np.ndarray) -> np.ndarray:
    """(..., kind, step) inner products of `x` with every candidate's differenced column."""
    found = np.zeros((*x.shape[:-1], len(Kind), model.lost + x.shape[-1]))
    spike, shift, temporary = np.moveaxis(found, -2, 0)
    spike[..., model.lost :] = x
    for lag in model.difference_lags:
        spike[..., :-lag] -= spike[..., lag:]
    np.cumsum(spike[..., ::-1], -1, out=shift[..., ::-1])
    temporary[...], lag = spike, 1
    while lag < _LONGEST_DECAY:  # Each pass doubles the terms of the geometric sum.
        temporary[..., :-lag] += DECAY[Kind.TEMPORARY] ** lag * temporary[..., lag:]
        lag *= 2
    return found


def _predictors(model: Model, arma: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(series, time + 1) weights that give each series' last innovation, with unit variance."""
    gains, share = stationary_gains(model.arma(arma.T), model)
    accurate = is_accurate(share)
    weights = np.zeros((lengths.max() + 1, len(lengths)))
    weights[0] = 1
    for lag in range(1, lengths.max()):
        pacf = np.where(accurate & (lag < lengths), gains.change[0] / gains.variance, 0)
        # Levinson's step, in place: `step_up` would copy every lag each time.
        weights[1 : lag + 1] -= pacf * weights[lag - 1 :: -1]
        gains = rotate(gains, pacf)  # type: ignore[arg-type]
        if not lag % _CHECKED_EVERY:
            left = np.abs(gains.change).sum(0)
            if not (left[accurate & (lag < lengths)] > _NEGLIGIBLE).any():
                break
    return np.where(accurate, weights / np.sqrt(gains.variance), 0).T


class Precision(NamedTuple):
    """G for each differenced series of a block. It is zero if the model is not stationary.

    With a the coefficients of the predictor from all earlier values, v its error variance, b their
    reversal and Z a delay, G - Z G Z' = (a a' - b b') / v (Gohberg and Semencul). So a product
    with G is a few convolutions, and its diagonal is a running sum.
    """

    generators: np.ndarray
    """(series, 2, time + 1): a and b, over the root of v."""
    spectra: np.ndarray
    """Their Fourier transforms, padded so that no convolution wraps around."""
    counted: np.ndarray
    """(series, time)"""

    @classmethod
    def of(cls, model: Model, arma: np.ndarray, lengths: np.ndarray) -> "Precision":
        """For (series, coefficient) `arma`, and `lengths` after differencing."""
        forward, time = _predictors(model, arma, lengths), int(lengths.max())
        mirrored = lengths[:, None] - np.arange(time + 1)
        backward = np.where(mirrored >= 0, np.take_along_axis(forward, mirrored, 1), 0)
        generators = np.stack([forward, backward], 1)
        return cls(generators, rfft(generators, size_class(2 * time, 2)), mirrored[:, :-1] > 0)

    def take(self, rows: np.ndarray) -> "Precision":
        return Precision(*(field[rows] for field in self))

    def times(self, x: np.ndarray) -> np.ndarray:
        """G x for (series, column, time) `x`, which is zero after each series' end."""
        spectra, time = self.spectra[:, None], x.shape[-1]
        size = 2 * (spectra.shape[-1] - 1)
        halfway = irfft(rfft(x, size)[:, :, None] * spectra.conj())[..., :time]
        both = rfft(halfway, size) * spectra
        return irfft(both[:, :, 0] - both[:, :, 1])[..., :time] * self.counted[:, None]

    def squares(self, model: Model) -> np.ndarray:
        """(series, kind, step) c' G c. A kind is one pattern at every delay, so this is a sum."""
        forward, backward = (
            candidate_products(model, self.generators[:, j])[..., :0:-1] for j in range(2)
        )
        return np.cumsum(backward**2 - forward**2, -1)[..., ::-1]


class GappedPrecision(NamedTuple):
    """G for one series with gaps, at a cost that they do not affect.

    Kalman's gains make the innovations a banded linear system in the data. The series is not
    differenced: it is taken to start from zero, so its regressors must free that start.
    """

    ar: np.ndarray
    """The AR polynomial times that of the differences."""
    gains: np.ndarray
    """(step, lag): what each innovation adds to the predicted state; zero at a gap."""
    weights: np.ndarray
    """The inverse of each innovation's variance; zero at a gap."""
    counted: np.ndarray
    """(1, step): what is observed."""

    @classmethod
    def of(cls, model: Model, arma: np.ndarray, seen: np.ndarray) -> "GappedPrecision":
        params, size = model.arma(xp.asarray(arma[0])), model.integrated_size
        ar, ma = System.of(params, model, size, xp.ones(()))
        stationary, share = stationary_gains(params, model)
        cov, noise = grow(state_covariance(stationary, params, model), size), ma[:, None] * ma
        gains, weights = np.zeros((seen.shape[1], size)), np.zeros(seen.shape[1])
        for t, observed in enumerate(seen[0] & is_accurate(share)):
            variance, cross = moments(cov[0], ma, None)
            if observed:
                gains[t], weights[t] = cross / variance - ar[1:], 1 / variance
            cov = advance_cov(cov, ar[1:] + gains[t], cross, variance) + noise
        return cls(np.asarray(ar), gains, weights, seen)

    def take(self, rows: np.ndarray) -> "GappedPrecision":
        return self

    def times(self, x: np.ndarray) -> np.ndarray:
        """G x for (1, column, step) `x`."""
        from scipy.linalg.lapack import dtbtrs
        from scipy.signal import lfilter

        bands = (self.ar + np.pad(self.gains, ((0, 0), (1, 0)))).T
        innovations, _ = dtbtrs(bands, lfilter(self.ar, [1.0], x[0]).T, uplo="L")
        back, _ = dtbtrs(bands, innovations * self.weights[:, None], uplo="L", trans="T")
        return lfilter(self.ar, [1.0], back.T[:, ::-1])[:, ::-1] * self.counted[:, None]

    def squares(self, model: Model) -> np.ndarray:
        """(1, kind, step) c' G c, as in de Jong and Penzer (1998).

        The sum of the squared innovations from a step on is a quadratic form in the filter's
        state and the sizes of the outliers. That form is carried backwards.
        """
        size, kinds = self.gains.shape[1], len(DECAY)
        innovation = np.r_[-1, np.zeros(size - 1), np.ones(kinds)]
        square, phi = np.outer(innovation, innovation), -self.ar[1:]
        form, found = np.zeros(square.shape), np.empty((kinds, len(self.gains)))
        for t in reversed(range(len(self.gains))):
            for _side in range(2):
                state, sizes = form[:size], DECAY[:, None] * form[size:]
                gained = self.gains[t] @ state
                form = np.concatenate([[phi @ state - gained], state[:-1], sizes + gained]).T
            form += self.weights[t] * square
            found[:, t] = form.diagonal()[size:]
        return found[None]
