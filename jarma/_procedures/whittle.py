"""Rank ARMA orders by Whittle's (1953) likelihood, whose cost does not grow with the period.

It is the sum over frequencies of the periodogram divided by the model's spectrum. That spectrum is
a product over the lag factors, so none is multiplied out, and all candidates read the same data.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jarma._backend.arrays import host, jacobian
from jarma._batching.schedule import groups
from jarma._core.model import Factor, Model
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._objectives.families import Family
from jarma._objectives.objective import Objective
from jarma._optimiser.derivatives import Point
from jarma._optimiser.newton import SECANT, begin, is_running, iterate
from jarma._optimiser.queue import run_on_host
from jarma._procedures.outcome import Outcome
from jarma._starts.information import inverse_information

_TAPERED = 0.05
"""The share of a series that fades at each end, so that a peak does not leak over the spectrum."""
_ROUNDING, _TINY = 1e-13, 1e-300
_TOLERANCE = 0.01
"""Log-likelihood left to gain when a search ends."""
_EVALUATIONS = 40
_NUMBERS_AT_ONCE = 1 << 14
"""So many frequencies, over all candidates, stay in the processor's cache."""


@lru_cache(maxsize=256)
def _grid_size(least: int) -> int:
    """A prime, so that no season meets the same few frequencies; one of two in each doubling."""
    size = int(np.ceil(2 ** (np.ceil(2 * np.log2(least)) / 2)))
    while (size % np.arange(2, int(size**0.5) + 1) == 0).any():
        size += 1
    return size


def _periodogram(y: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of the residuals of least squares, in any unit. It is zero if they are mere rounding."""
    seen, steps = ~np.isnan(y) & ~np.isnan(columns).any(1), np.arange(len(y))
    y, columns = (x / np.maximum(np.abs(x).max(0), _TINY) for x in (y[seen], columns[seen]))
    left = y - columns @ np.linalg.lstsq(columns, y)[0]
    if np.abs(left).max() <= _ROUNDING:
        left[:] = 0
    # A line bridges a gap in a smooth series, and zeros bridge one in noise.
    memory = max(left[1:] @ left[:-1] / max(left @ left, _TINY), 0)
    whole = np.interp(steps, steps[seen], left) * np.where(seen, 1, memory)
    inside = np.minimum(steps, steps[::-1]) / (_TAPERED * len(steps))
    taper = np.sin(np.pi / 2 * np.minimum(inside, 1)) ** 2
    return np.abs(np.fft.rfft(whole * taper, _grid_size(len(steps)))) ** 2


def _cosines(factor: Factor, size: int) -> np.ndarray:
    """(lag, frequency): turns the autocovariances of a factor's coefficients into its power."""
    lags = np.arange(factor.degree + 1)[:, None]
    angles = 2 * np.pi * (factor.period * lags * np.arange(size) % (2 * size - 1)) / (2 * size - 1)
    return np.where(lags, 2.0, 1.0) * np.cos(angles)


def _shifted(polynomial: np.ndarray, way: int) -> np.ndarray:
    """Entry [j, k] is the coefficient at lag j + way k, and zero where there is none."""
    lags = np.arange(len(polynomial))
    return np.vstack([polynomial, 0 * polynomial])[lags[:, None] + way * lags]


class _Lanes(NamedTuple):
    """What the optimiser keeps for each candidate."""

    series: np.ndarray
    nobs: np.ndarray
    free: np.ndarray
    steps: np.ndarray
    """How many frequencies its series has."""
    held: np.ndarray


class Whittle:
    """Some series of a differenced panel, ready for any order up to that of `model`.

    `columns` is (series, linear): whether the mean, and each regressor, is taken out.
    """

    def __init__(self, model: Model, panel: Panel, rows: np.ndarray, columns: np.ndarray) -> None:
        self.model, self.rows = model, rows
        self._nobs = panel.survey.span - panel.survey.missing
        # This family keeps both kinds of root outside the unit circle.
        self._objective = Objective(model, Family("uls"))
        self._factors = [factor for factor in model.factors if factor.lags]
        self._periodograms = {}
        for row in rows.tolist():
            one = panel.select(np.array([row]))
            linear = np.column_stack([np.ones(len(one.values)), one.exog]) * columns[row]
            self._periodograms[row] = _periodogram(one.values, linear)
        self._cosines = {
            size: [_cosines(factor, size) for factor in self._factors]
            for size in set(map(len, self._periodograms.values()))
        }

    def _misfit(self, arma: np.ndarray, lanes: _Lanes) -> tuple[Any, Any]:
        """Half the log of the sum of squares, and its gradient in the coefficients."""
        count = arma.shape[1]
        polynomials = [np.vstack([np.ones(count), -f.sign * arma[f.at]]) for f in self._factors]
        ahead, behind = ([_shifted(x, way) for x in polynomials] for way in (1, -1))
        acvfs = [(x[:, None] * later).sum(0).T for x, later in zip(polynomials, ahead, strict=True)]
        squares, slopes = np.empty(count), [np.empty(x.shape) for x in acvfs]
        for alike in groups(lanes.steps, np.arange(count)):
            size = int(lanes.steps[alike[0]])
            tables, most = self._cosines[size], max(_NUMBERS_AT_ONCE // size, 1)
            for at in np.split(alike, range(most, len(alike), most)):
                terms = np.stack([self._periodograms[row] for row in lanes.series[at].tolist()])
                powers = [x[at] @ table for x, table in zip(acvfs, tables, strict=True)]
                for factor, power in zip(self._factors, powers, strict=True):
                    (np.multiply if factor.is_ar else np.divide)(terms, power, out=terms)
                squares[at] = terms.sum(1)
                for slope, power, table in zip(slopes, powers, tables, strict=True):
                    slope[at] = np.divide(terms, power, out=power) @ table.T
        # The two signs, of the coefficient in its factor and of the factor in the sum, cancel.
        each = zip(slopes, ahead, behind, strict=True)
        gradient = np.vstack([-((a + b)[1:] * slope.T).sum(1) for slope, a, b in each])
        return np.log(squares) / 2, gradient / (2 * squares)

    def _evaluate(self, _objective: object, x: Any, lanes: _Lanes, _steps: object) -> Point:
        coefficients: Any = self._objective.coordinates.coefficients
        value, slopes = self._misfit(coefficients(x, lanes.held), lanes)
        chain = jacobian(lambda x: coefficients(x, lanes.held[:, None]), x)
        return Point(x, value, (chain * slopes).sum(1))

    def fit(self, rows: np.ndarray, held: np.ndarray, start: Any) -> Outcome:
        """Only the ARMA coefficients are estimated. `loglik` lacks a constant of each series."""
        objective, nobs, count = self._objective, self._nobs[rows], self.model.n_arma
        own: Any = np.ascontiguousarray(held[:, :count].T)
        sizes = np.array([len(self._periodograms[row]) for row in rows.tolist()])
        lanes: Any = _Lanes(rows, nobs, np.isnan(own), sizes, own)
        everyone: Any = np.ones(len(rows), bool)
        advance = partial(iterate, objective, SECANT._replace(evaluate=self._evaluate))
        running = partial(is_running, tolerance=_TOLERANCE, evaluations=_EVALUATIONS)
        with host(jax.local_devices()[0]):
            search = begin(objective, SECANT, objective.coordinates.locate(start.T, own, everyone))
            inverse = inverse_information(objective, search.best.x, own)
            search = search._replace(plan=search.plan._replace(inverse=inverse))
            best = run_on_host(lanes, advance, running, search, everyone, everyone).best
            arma = objective.coordinates.coefficients(best.x, own)
        found = Outcome.blank(held, self.model, Status.CONVERGED, has_cov=False)
        found.parameters[:, :count] = arma.T
        found.status[~np.isfinite(best.value)] = Status.NO_SOLUTION
        return found._replace(loglik=-nobs * np.asarray(best.value), nobs=nobs)
