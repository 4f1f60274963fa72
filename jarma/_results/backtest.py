"""Rolling-origin evaluation: forecasts from earlier origins, and their scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jarma._core.panel import Panel
from jarma._core.status import Status, has_estimate
from jarma._data.labels import Labels
from jarma._estimation.options import one_of
from jarma._procedures.record import Record
from jarma._results import limits
from jarma._results.forecast import Forecast, bound_columns, styled
from jarma.process.params import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Out-of-sample errors. In a batch every array has a leading series axis."""

    mase: Any
    """Mean absolute error, over that of the seasonal naive forecast before each origin."""
    rmse: Any
    mae: Any
    coverage: np.ndarray
    """(level,): the share of values inside each interval."""
    level: tuple[float, ...]
    actual: np.ndarray
    """(origin, horizon), earliest origin first."""
    mean: np.ndarray
    """(origin, horizon); NaN where the data before an origin could not be fitted."""
    lower: np.ndarray
    """(origin, level, horizon)"""
    upper: np.ndarray
    status: np.ndarray
    """(origin,)"""
    _labels: Labels = field(repr=False)
    _cutoffs: np.ndarray = field(repr=False)
    _panel: Panel = field(repr=False)

    def to_frame(
        self, what: str | None = None, backend: str | None = None, *, style: str | None = None
    ) -> Any:
        """The "scores" of each series, or the "forecasts" of each origin and step.

        By default it gives the scores. With `style="nixtla"` it gives the forecasts, in the columns
        that utilsforecast reads.
        """
        count, labels = len(self._cutoffs), self._labels
        what = ("scores" if style is None else "forecasts") if what is None else what
        if one_of(what, ("scores", "forecasts"), "what") == "scores":
            if style is not None:
                raise ValueError("style= names the columns of forecasts. Leave out what='scores'.")
            data = {"mase": np.reshape(self.mase, count), "rmse": np.reshape(self.rmse, count)}
            shares = self.coverage.reshape(count, len(self.level)).T
            data |= {f"coverage_{v:g}": share for v, share in zip(self.level, shares, strict=True)}
            data["mae"] = np.reshape(self.mae, count)
            return labels.frame(np.arange(count), data, backend=backend)
        rows, origins, ahead = np.indices((count, *self.mean.shape[-2:])).reshape(3, -1)
        first = self._cutoffs[rows, origins]
        results = {"mean": self.mean.ravel()} | bound_columns(self.lower, self.upper, self.level)
        labels, results = styled(style, labels, results)
        times = [("cutoff", first - 1), (labels.reading.time, first + ahead)]
        return labels.frame(rows, labels.with_values(self.actual.ravel(), results), times, backend)

    def __repr__(self) -> str:
        shares = _mean(self.coverage.reshape(len(self._cutoffs), len(self.level)), 0)
        covered = "".join(
            f", {v:g}% intervals cover {s:.1%}" for v, s in zip(self.level, shares, strict=True)
        )
        mase, (origins, steps) = _mean(np.atleast_1d(self.mase), 0), self.mean.shape[-2:]
        return (
            f"<Backtest of {len(self._cutoffs)} series, {origins} origins, {steps} steps: MASE "
            f"{mase:.3f}{covered}>"
        )


def tested_series(result: Backtest, key: object) -> tuple[int, Labels, np.ndarray, np.ndarray]:
    """The row, labels, values and origins of one series, or of the first if `key` is None."""
    row = 0 if key is None else result._labels.find(key)
    rows = np.array([row])
    return row, result._labels.take(rows), result._panel.select(rows).values, result._cutoffs[row]


def _mean(x: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of what is not NaN, and NaN if nothing is."""
    with np.errstate(invalid="ignore"):
        return np.nansum(x, axis) / (~np.isnan(x)).sum(axis)


def _naive_error(panel: Panel, period: int, cutoffs: np.ndarray) -> np.ndarray:
    """(series, origin): the mean absolute change over a period, before each cutoff."""
    changes = panel.differenced(np.full(len(panel), period))
    known = np.isfinite(changes.values)
    total = changes.before(np.add, np.where(known, np.abs(changes.values), 0), cutoffs - period)
    return total / changes.before(np.add, known * 1.0, cutoffs - period)


def cutoffs_of(
    record: Record, horizon: int, origins: int, step: int | None, refit: bool
) -> np.ndarray:
    """(series, origin): how many steps precede each origin; under 1 if a series is too short."""
    origins = limits.at_most(limits.ORIGINS, whole_number(origins, "origins", 1), "origins")
    step = whole_number(horizon if step is None else step, "step", 1)
    first, span, _, _ = record.panel.survey
    ends, remedy = first + span, "Use fewer origins, or backtest a part of the batch at a time."
    size = origins * (len(ends) * horizon + (int(ends.sum()) if refit else 0))
    limits.at_most(limits.NUMBERS, size, "the size of the backtest", remedy)
    limits.at_most(limits.NUMBERS, step, "step")
    cutoffs = ends[:, None] - horizon - step * np.arange(origins)[::-1]
    if (cutoffs < 1).all():
        raise ValueError(
            f"No series is longer than the horizon of {horizon}, so nothing is left to fit."
        )
    return cutoffs


def scored(
    record: Record, cutoffs: np.ndarray, ahead: Forecast, status: np.ndarray, period: int
) -> Backtest:
    """`ahead` and `status` have a row for each origin, or one for each series with all of them."""
    (count, origins), panel = cutoffs.shape, Panel.plain(record.panel.values, record.lengths)
    rows, horizon = np.repeat(np.arange(count), origins), ahead.mean.size // cutoffs.size
    actual, _ = panel.window(rows, cutoffs.ravel(), 0 * rows + horizon, (len(rows), horizon))
    actual, mean = (x.reshape(count, origins, horizon) for x in (actual, ahead.mean))
    by_row = len(status), len(ahead.level), cutoffs.size // len(status), horizon
    lower, upper = (
        x.reshape(by_row).swapaxes(1, 2).reshape(count, origins, len(ahead.level), horizon)
        for x in (ahead.lower, ahead.upper)
    )
    status = np.broadcast_to(status.reshape(count, -1), cutoffs.shape)
    too_early = np.logical_and.accumulate(np.isnan(mean).all(2), 1)
    status = np.where(too_early & has_estimate(status), Status.TOO_SHORT, status)
    status[cutoffs <= panel.survey.first[:, None]] = Status.NO_DATA

    error = np.abs(actual - mean)
    with np.errstate(all="ignore"):
        scaled = error / _naive_error(panel, period, cutoffs)[..., None]
    inside = (lower <= actual[:, :, None]) & (actual[:, :, None] <= upper)
    inside = np.where(np.isnan(error[:, :, None]), np.nan, inside)
    unbatch = record.labels.unbatch
    return Backtest(
        mase=unbatch(_mean(scaled, (1, 2))),
        rmse=unbatch(np.sqrt(_mean(error**2, (1, 2)))),
        mae=unbatch(_mean(error, (1, 2))),
        coverage=unbatch(_mean(inside, (1, 3))),
        level=ahead.level,
        actual=unbatch(actual),
        mean=unbatch(mean),
        lower=unbatch(lower),
        upper=unbatch(upper),
        status=unbatch(status),
        _labels=record.labels,
        _cutoffs=cutoffs,
        _panel=panel,
    )
