"""The Box-Cox transformation."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import Panel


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
    power_stderr: np.ndarray
    power_estimated: np.ndarray

    @classmethod
    def given(cls, power: float | None, count: int) -> "BoxCox":
        """The same power for every series; None gives the identity."""
        return cls(
            power=np.broadcast_to(np.nan if power is None else power, count),
            pivot=np.broadcast_to(1.0, count),
            power_stderr=np.broadcast_to(np.nan if power is None else 0.0, count),
            power_estimated=np.broadcast_to(False, count),
        )

    def take(self, index: Any) -> "BoxCox":
        return BoxCox._make(field[index] for field in self)

    def repeat(self, counts: np.ndarray) -> "BoxCox":
        """For flat values, `counts` of each series. The identity is broadcast to them."""
        if self.is_identity:
            return BoxCox.given(None, 1)
        return BoxCox._make(np.repeat(field, counts) for field in self)

    @property
    def is_identity(self) -> bool:
        return bool(np.isnan(self.power).all())

    @property
    def has_pole(self) -> np.ndarray:
        """Whether some finite value of the transformed series is infinite in the data's units."""
        return self.power < 0

    @property
    def shift(self) -> np.ndarray:
        return np.nan_to_num(transform(np.log(self.pivot), self.power))

    @property
    def needs_mean(self) -> np.ndarray:
        """Whether the pivot has moved, so that a mean or differencing must absorb the shift."""
        return self.pivot != 1

    def excludes(self, y: np.ndarray) -> np.ndarray:
        """Values with no transformation: the negative, and zero unless the power is above 0."""
        return ((y < 0) & (self.power > 0)) | ((y <= 0) & (self.power <= 0))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """A value that it excludes becomes missing."""
        if self.is_identity:
            return y
        from scipy.special import boxcox

        with np.errstate(invalid="ignore", over="ignore"):
            z = self.pivot**self.power * boxcox(y / self.pivot, self.power)
        return np.where(np.isnan(self.power), y, np.where(self.excludes(y), np.nan, z))

    def invert(self, z: np.ndarray) -> np.ndarray:
        """Beyond the transformation's range this gives that range's end, 0 or infinity."""
        if self.is_identity:
            return z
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
        if self.is_identity:
            return mean, stderr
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

    def restore(
        self,
        mean: np.ndarray,
        stderr: np.ndarray,
        bounds: Iterable[np.ndarray] = (),
        point: str = "median",
        where: np.ndarray | bool = True,
    ) -> None:
        """Put normal predictions into the data's units, in place. They have a row for each power.

        `mean` becomes the "median" or the "mean", as `point` says.
        """
        if self.is_identity:
            return
        used = ~np.isnan(self.power) & where
        own = self.take((used, *[None] * (mean.ndim - 1)))
        expected, stderr[used] = own.moments(mean[used], stderr[used])
        mean[used] = expected if point == "mean" else own.invert(mean[used])
        for bound in bounds:
            bound[used] = own.invert(bound[used])

    def residuals(self, panel: Panel, innovations: np.ndarray) -> np.ndarray:
        """The panel's values less their one-step predictions, in the data's units."""
        if self.is_identity:
            return innovations
        return panel.values - self.predictions(panel, innovations)

    def predictions(self, panel: Panel, innovations: np.ndarray) -> np.ndarray:
        """The medians one step ahead, in the data's units."""
        each = self.repeat(panel.lengths)
        return each.invert(each.apply(panel.values) - innovations)

    def log_jacobian(self, panel: Panel, counted: np.ndarray) -> np.ndarray:
        """(power - 1) times the sum of log y over the steps that `counted` marks, bar zeros."""
        logs = np.log(np.where(counted & (panel.values > 0), panel.values, 1), dtype=float)
        return np.where(np.isnan(self.power), 0, (self.power - 1) * panel.each(np.add, logs, 0.0))

    def variance_in_logs(self, mean: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """Of a prediction, to first order. Zero unless the power makes errors compound."""
        return np.where(self.power <= 0, (stderr / self.invert(mean) ** self.power) ** 2, 0)
