"""A Box-Cox transformation whose inverse cannot explode."""

from typing import NamedTuple

import numpy as np

from jarma._boxcox.transform import BoxCox


class CurbedBoxCox(NamedTuple):
    """Above `ceiling` the transformation is continued by its tangent."""

    boxcox: BoxCox
    """(series, 1)"""
    ceiling: np.ndarray
    """(series, horizon)"""

    def at(self, rows: np.ndarray | int, steps: np.ndarray | slice) -> "CurbedBoxCox":
        return CurbedBoxCox(self.boxcox.take((rows, 0)), self.ceiling[rows, steps])

    @np.errstate(all="ignore")  # Where there is no ceiling, the tangent is NaN and unused.
    def invert(self, z: np.ndarray) -> np.ndarray:
        if self.boxcox.is_identity:
            return z
        y = self.boxcox.invert(z)
        if not (above := y > self.ceiling).any():
            return y
        excess = (z - self.boxcox.apply(self.ceiling)) * self._slope
        return np.where(above, self.ceiling + excess, y)

    @np.errstate(all="ignore")
    def apply(self, y: np.ndarray) -> np.ndarray:
        if self.boxcox.is_identity:
            return y
        z = np.where(self.boxcox.excludes(y), -np.inf, self.boxcox.apply(y))
        if not (above := y > self.ceiling).any():
            return z
        excess = (y - self.ceiling) / self._slope
        return np.where(above, self.boxcox.apply(self.ceiling) + excess, z)

    @property
    def _slope(self) -> np.ndarray:
        """Of the data's units, at the ceiling."""
        return self.ceiling ** np.nan_to_num(1 - self.boxcox.power)

    def moments(self, mean: np.ndarray, stderr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.boxcox.moments(mean, stderr, self.invert)
