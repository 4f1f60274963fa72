"""The Box-Cox transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


def transform(log_y: Any, power: Any) -> Any:
    """(y^power - 1) / power, or log y, from log y; smooth through power = 0."""
    xp = log_y.__array_namespace__()
    u = power * log_y
    small = xp.abs(u) < 1e-3
    series = 1 + u / 2 * (1 + u / 3 * (1 + u / 4 * (1 + u / 5)))
    return log_y * xp.where(small, series, xp.expm1(u) / xp.where(small, 1, u))


class BoxCox(NamedTuple):
    """The transformation of each series, less its value at `pivot`. A NaN power means none.

    Where y^power is tiny, (y^power - 1) / power rounds to a constant. Measured from a pivot
    among the data it keeps its digits, and differencing or a mean absorbs the shift.
    """

    power: np.ndarray
    pivot: np.ndarray

    def take(self, index: Any) -> "BoxCox":
        return BoxCox(self.power[index], self.pivot[index])

    def repeat(self, counts: np.ndarray) -> "BoxCox":
        return BoxCox(np.repeat(self.power, counts), np.repeat(self.pivot, counts))

    @property
    def is_identity(self) -> bool:
        return bool(np.isnan(self.power).all())

    @property
    def shift(self) -> np.ndarray:
        return np.nan_to_num(transform(np.log(self.pivot), self.power))

    def excludes(self, y: np.ndarray) -> np.ndarray:
        """Values with no transformation: the negative, and zero unless the power is above 0."""
        return ((y < 0) & (self.power > 0)) | ((y <= 0) & (self.power <= 0))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """A value that it excludes becomes missing."""
        logs = np.log(np.where(y > 0, y, np.nan) / self.pivot, dtype=float)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            unit = np.where(
                (y == 0) & (self.power > 0), -1 / self.power, transform(logs, self.power)
            )
            return np.where(np.isnan(self.power), y, self.pivot**self.power * unit)

    def invert(self, z: np.ndarray) -> np.ndarray:
        """Beyond the transformation's range this gives that range's end, 0 or infinity."""
        power, unit = self.power, z / self.pivot**self.power
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log1p(np.maximum(power * unit, -1)) / np.where(power == 0, 1, power)
            return np.where(
                np.isnan(power), z, self.pivot * np.exp(np.where(power == 0, unit, logs))
            )

    def moments(
        self,
        mean: np.ndarray,
        stderr: np.ndarray,
        invert: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation, in the data's units, of a normal variable.

        They are by Gauss-Hermite quadrature. A negative power has none, strictly, so it gets the
        usual second-order approximations. `invert` may stand in for the plain inverse.
        """
        power, (nodes, weights) = self.power, np.polynomial.hermite_e.hermegauss(24)
        invert = invert or self.invert
        median, (shift, square) = invert(mean), np.zeros((2, *mean.shape))
        with np.errstate(all="ignore"):
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                deviation = invert(mean + node * stderr) - median
                shift, square = shift + weight * deviation, square + weight * deviation**2
            slope = median ** (1 - power)
            spread = np.where(power < 0, slope * stderr, np.sqrt(np.maximum(square - shift**2, 0)))
            shift = np.where(power < 0, (1 - power) * (slope * stderr) ** 2 / (2 * median), shift)
        return median + shift, spread
