"""An ensemble's predictive distribution: a weighted mixture of its members'."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from jarma._ensemble.roots import rising_roots
from jarma._results.notices import Doubts
from jarma._results.support import Support

_STEPS_AT_ONCE = 1 << 12
_CEILINGS = 3, 100
"""The ceiling lies between these multiples of the largest value seen."""
_ABOVE_CONSENSUS = 2


class Member(Protocol):
    """All that a mixture needs of a member: a distribution for each series and step.

    Every number is in the data's units. The quantiles and the cdf are those before any censoring
    at a floor, so that they are continuous; the moments and the draws are those after it.
    """

    @property
    def doubts(self) -> Doubts: ...

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """(probability, series, step)"""

    def cdf(self, y: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The chance of at most each `y`, for the series and step that go with it."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations."""

    def draws(
        self, counts: np.ndarray, bootstrap: bool, rng: np.random.Generator
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each series that was fitted, with its count of paths as a (path, step) array."""

    def curbed(self, ceiling: np.ndarray) -> Self:
        """The same member, with no compound growth above a (series, step) ceiling."""


@dataclass(frozen=True)
class Mixture:
    members: Sequence[Member]
    weights: np.ndarray
    """(series, member)"""
    support: Support | None = None

    @property
    def doubts(self) -> Doubts:
        """The doubts of each member, for the series in which it takes part."""
        merged = Doubts()
        for member, weights in zip(self.members, self.weights.T, strict=True):
            for cause, concerned in member.doubts.items():
                merged[cause] = merged.get(cause, False) | (concerned & (weights > 0))
        return merged

    def _among_members(self, values: ArrayLike, others: float) -> np.ndarray:
        """(..., member, series, step) values, with `others` where a member takes no part."""
        return np.where(self.weights.T[..., None] > 0, values, others)

    def _average(self, values: ArrayLike) -> np.ndarray:
        total = (self.weights.T[..., None] * self._among_members(values, 0)).sum(-3)
        return np.where(self.weights.any(1, keepdims=True), total, np.nan)

    @np.errstate(all="ignore")
    def _own_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """(probability, member, series, step)"""
        return np.stack([member.quantiles(probabilities) for member in self.members], 1)

    def curbed(self, largest: np.ndarray) -> "Mixture":
        """Growth stops compounding well above both the largest value and most members' medians."""
        medians = self._among_members(self._own_quantiles(np.array([0.5]))[0], np.inf)
        order = medians.argsort(0)
        below = np.take_along_axis(self.weights.T[..., None], order, 0).cumsum(0)
        middle = np.take_along_axis(order, (below >= 0.5).argmax(0)[None], 0)
        consensus = np.take_along_axis(medians, middle, 0)[0]
        least, most = (np.where(largest > 0, k * largest, np.inf) for k in _CEILINGS)
        ceiling = np.clip(_ABOVE_CONSENSUS * consensus, least, most)
        return replace(self, members=[member.curbed(ceiling) for member in self.members])

    @np.errstate(all="ignore")
    def summary(self, probabilities: np.ndarray, point: str) -> tuple[np.ndarray, ...]:
        """The members' disagreement adds to the standard deviation."""
        means, spreads = zip(*(member.moments() for member in self.members), strict=True)
        mean = self._average(means)
        squares = [s**2 + (m - mean) ** 2 for m, s in zip(means, spreads, strict=True)]
        found = self._quantiles(np.append(0.5, probabilities))
        found = found if self.support is None else self.support.nearest(found)
        return mean if point == "mean" else found[0], np.sqrt(self._average(squares)), found[1:]

    def _cdf(self, y: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        total = np.zeros(y.shape)
        for member, weights in zip(self.members, self.weights[rows].T, strict=True):
            at = np.flatnonzero(weights)
            total[at] += weights[at, None] * member.cdf(y[at], rows[at, None], steps[at, None])
        return total

    def _quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """(probability, series, step). Each lies between the members' own."""
        from scipy.special import ndtr, ndtri

        own, scores = self._own_quantiles(probabilities), ndtri(probabilities)
        low = self._among_members(own, np.inf).min(1)
        high = self._among_members(own, -np.inf).max(1)
        guess = np.where(low < high, self._average(own), np.where(low == high, low, np.nan))
        lower, upper = self._average(self._own_quantiles(ndtr([-0.5, 0.5])))
        rows, steps = np.nonzero((low < high).any(0))

        def excess(y: np.ndarray, at: np.ndarray) -> np.ndarray:
            """As a normal score the cdf is nearly straight, so that few steps find its root."""
            return ndtri(self._cdf(y, rows[at], steps[at]).clip(0, 1)) - scores

        for at in np.array_split(np.arange(len(rows)), len(rows) // _STEPS_AT_ONCE + 1):
            cell = slice(None), rows[at], steps[at]
            start = (x[cell].T for x in (guess, (upper - lower)[None], low, high))
            guess[cell] = rising_roots(excess, at, *start).T
        return guess

    def paths(self, count: int, bootstrap: bool, rng: np.random.Generator) -> np.ndarray:
        """Each path follows one member, drawn by its weight."""
        series, steps = self._own_quantiles(np.zeros(0)).shape[2:]
        result, fitted = np.full((series, count, steps), np.nan), self.weights.any(1)
        counts = np.zeros(self.weights.shape, int)
        counts[fitted] = rng.multinomial(count, self.weights[fitted])
        places = rng.permuted(np.broadcast_to(np.arange(count), (series, count)), axis=1)
        for member, own, ends in zip(self.members, counts.T, counts.cumsum(1).T, strict=True):
            for row, drawn in member.draws(own, bootstrap, rng):
                result[row, places[row, ends[row] - own[row] : ends[row]]] = drawn
        return result
