"""A fit's estimates of its own data: interpolations, in-sample predictions and their components."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from jarma._batching import smoothing
from jarma._batching.forecasting import predict
from jarma._core.panel import Panel, join, join_panels
from jarma._data.labels import Labels
from jarma._procedures.record import Record
from jarma._results import limits
from jarma._results.forecast import Columns, Level, bound_columns, checked_levels, probabilities_of
from jarma._results.later import read_future
from jarma._results.notices import lacking_regressors, subject, warn_of
from jarma._results.prospect import missing_before, noise_quantiles, small_sample_widening
from jarma.process.params import whole_number

_ARIMA = "arima"


def step_frame(labels: Labels, panel: Panel, results: Columns, backend: str | None) -> Any:
    """A long frame of the data, beside flat results for each of their steps."""
    data = labels.with_values(panel.values, results)
    return labels.long_frame(np.zeros_like(panel.lengths), panel.lengths, data, backend)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Estimates:
    _record: Record
    _columns: Columns
    _remark: str
    """The end of the repr."""

    def to_frame(self, backend: str | None = None) -> Any:
        """The estimates as a long frame, with ids and dates.

        Args:
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame of `unique_id`, `ds`, the data's value column, `mean` and `stderr`. Predictions
            also have `lower_80`, `upper_80` and so on.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> list(fit.interpolate().to_frame("pandas"))
            ['unique_id', 'ds', 'y', 'mean', 'stderr']
            >>> list(fit.in_sample(level=95).to_frame("pandas"))
            ['unique_id', 'ds', 'y', 'mean', 'stderr', 'lower_95', 'upper_95']
        """
        return step_frame(self._record.labels, self._record.panel, self._columns, backend)

    def __repr__(self) -> str:
        series, steps = subject(self._record.labels), self._record.lengths.sum()
        return f"<{type(self).__name__} of {series}: {steps:,} steps, {self._remark}>"


@dataclass(frozen=True, eq=False, repr=False)
class Interpolation(_Estimates):
    """Each step given all the data. Both arrays are shaped like the data."""

    mean: Any
    """The value itself where there is one. After Box-Cox it is the median."""
    stderr: Any
    """Zero where there is a value. Both are NaN where the data do not determine a step."""


@dataclass(frozen=True, eq=False, repr=False)
class InSample(_Estimates):
    """Each step as predicted from earlier ones. The arrays are shaped like the data."""

    mean: Any
    """After Box-Cox it is the median."""
    stderr: Any
    lower: Any
    """For each series (level, time), or (time,) if `level` was one number."""
    upper: Any
    level: tuple[float, ...]
    steps: int
    """How far back the predictions are made."""


def interpolate(record: Record) -> Interpolation:
    """Fill the missing steps. Only the series that have any are smoothed."""
    panel, lengths, labels = record.panel, record.lengths, record.labels
    missing = np.isnan(panel.values)
    wanted = panel.each(np.logical_or, missing, False)
    found = smoothing.interpolate(record.fitted, record.scaled_panel, wanted, record.workers)
    found[:, ~missing] = np.nan
    mean, stderr = found
    record.boxcox.repeat(lengths).restore(mean, stderr, where=~np.isnan(mean))
    mean[~missing], stderr[~missing] = panel.values[~missing], 0
    left = np.isnan(mean).sum()
    remark = f"{missing.sum() - left:,} filled" + (f", {left:,} undetermined" if left else "")
    columns = {"mean": mean, "stderr": stderr}
    shaped = (labels.series(flat, lengths) for flat in (mean, stderr))
    return Interpolation(*shaped, _record=record, _columns=columns, _remark=remark)


def _predictions(record: Record, steps: int) -> np.ndarray:
    """Means and standard errors on the transformed scale."""
    panel = record.scaled_panel
    # One step ahead, the innovations already say it all for a series that misses nothing.
    wanted = (steps > 1) | (panel.survey.span - panel.survey.missing < panel.lengths)
    found = smoothing.predict(record.fitted, panel, wanted, steps, record.workers)
    if steps == 1:
        errors, variances, _ = map(np.asarray, record.innovations)
        values = panel.scaled_values()
        np.copyto(found, [values - errors, np.sqrt(variances)], where=~np.isnan(errors))
    return found


def _step_scores(record: Record, steps: int, probabilities: np.ndarray) -> np.ndarray:
    """(probability, value): how many standard errors each bound lies from its prediction."""
    from scipy.special import ndtri

    panel, scores = record.panel, ndtri(probabilities)[:, None]
    rows = np.repeat(np.arange(len(panel)), panel.lengths)
    if record.noise != "normal" and len(probabilities):
        leads = steps + missing_before(panel, rows, panel.steps - steps + 1)
        scores = noise_quantiles(record, probabilities, rows, leads)
    if record.search is None:
        return scores
    return scores * small_sample_widening(record, probabilities)[:, rows]


def _by_series(ends: np.ndarray, labels: Labels, lengths: np.ndarray) -> Any:
    """(level, step) bounds in the shape of the data, with the level axis before time."""
    if labels.single:
        return ends
    if labels.layout == "array" and (lengths == lengths[0]).all():
        return ends.reshape(len(ends), len(lengths), lengths[0]).swapaxes(0, 1)
    return np.split(ends, np.cumsum(lengths)[:-1], 1)


def in_sample(record: Record, steps: int, level: Level) -> InSample:
    """Predict each step from the values up to `steps` before it."""
    levels, lengths, labels = checked_levels(level), record.lengths, record.labels
    remedy = "Ask for fewer levels, or for a part of the batch at a time."
    limits.at_most(limits.NUMBERS, 2 * len(levels) * lengths.sum(), "2 x levels x values", remedy)
    mean, stderr = _predictions(record, steps)
    bounds = mean + _step_scores(record, steps, probabilities_of(level)) * stderr
    record.boxcox.repeat(lengths).restore(mean, stderr, bounds, where=~np.isnan(mean))
    lower, upper = np.split(bounds, 2)
    percents = tuple(levels.tolist())
    flat = {"mean": mean, "stderr": stderr} | bound_columns(lower, upper, percents)
    one_level = level is not None and np.ndim(level) == 0
    lower, upper = (
        labels.series(ends[0], lengths) if one_level else _by_series(ends, labels, lengths)
        for ends in (lower, upper)
    )
    mean, stderr = labels.series(mean, lengths), labels.series(stderr, lengths)
    remark = f"each from {steps} before"
    if percents:
        remark += ", intervals of " + ", ".join(f"{percent:g}%" for percent in percents)
    return InSample(
        mean, stderr, lower, upper, percents, steps, _record=record, _columns=flat, _remark=remark
    )


def _effects(record: Record, panel: Panel) -> dict[str, np.ndarray]:
    """Flat, by name. The dummies of one category, and the columns of one term, count as one."""
    beta, named = record.model.slices()["beta"], record.labels.reading.regressors
    sizes = [(one.name, len(one.terms)) for one in named or ()]
    sizes = sizes or [(name, 1) for name in record.own_regressors]
    sizes += [(term.name, len(term.columns)) for term in record.fitted_terms]
    names = [name for name, _ in sizes] + [_ARIMA, "mean"]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"Two components would be called {name!r}. Rename the regressor.")
    products = panel.exog * np.repeat(record.outcome.parameters[:, beta], panel.lengths, 0)
    ends = accumulate(size for _, size in sizes)
    return {k: products[:, end - n : end].sum(1) for (k, n), end in zip(sizes, ends, strict=True)}


def components_of(
    record: Record, horizon: int, exog: Any
) -> tuple[Panel, np.ndarray, dict[str, np.ndarray]]:
    """The data and `horizon` more steps, their predictions, and the parts of those.

    The parts add up to the predictions on the scale of any Box-Cox transformation.
    """
    count, panel = len(record.lengths), record.panel.select(np.arange(len(record.lengths)))
    predicted = _predictions(record, 1)[0]
    if horizon := whole_number(horizon, "horizon"):
        future = read_future(record, horizon, exog)
        warn_of(record.labels, lacking_regressors(future))
        mean = predict(record.fitted, record.origin, future, record.workers)[0].ravel()
        blank = Panel(mean * np.nan, np.full(count, horizon), future.reshape(len(mean), -1))
        predicted = join([predicted, mean], [panel.lengths, blank.lengths])
        panel = join_panels([panel, blank])
    boxcox, effects = record.boxcox.repeat(panel.lengths), _effects(record, panel)
    rest = predicted + boxcox.shift - sum(effects.values())
    return panel, boxcox.invert(predicted), {_ARIMA: rest} | effects
