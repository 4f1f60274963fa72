"""New values beside the forecasts that were made of them, one step ahead."""

from typing import Any

import numpy as np

from jarma._core.panel import Panel
from jarma._procedures.record import Record
from jarma._results.forecast import Distribution, bound_columns, one_level, probabilities_of
from jarma._results.later import Later
from jarma._results.prospect import Prospect, past_prospect
from jarma._terms.columns import attach

_ROUNDING = 1e-10
"""An error under this share of the value is none, even if the forecast was certain."""


def one_step_prospect(record: Record, later: Later) -> Prospect:
    """The forecast of each new step from those before it. Shorter series repeat their last."""
    new, labels = later.new, later.labels
    unusable = np.isinf(new.values) | record.boxcox.repeat(new.lengths).excludes(new.values)
    new = Panel(np.where(unusable, np.nan, new.values), new.lengths, new.exog, new.shared)
    updates = *record.updates, attach(new, record.terms, labels.calendar, record.lengths)
    counts = np.maximum(new.lengths, 1)
    steps = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    longer = record.with_data(record.base, updates, labels=labels)
    return past_prospect(longer, record.lengths[:, None] + steps, 1, known=record)


@np.errstate(invalid="ignore", divide="ignore")
def monitored(
    record: Record, later: Later, ahead: Distribution, level: float, backend: str | None
) -> Any:
    """The frame of `monitor`, from the distribution of each `one_step_prospect`."""
    new, labels, level = later.new, later.labels, one_level(level)
    forecast, stderr, (lower, upper) = ahead.summary(probabilities_of(level), "median")
    is_new = np.arange(forecast.shape[1]) < new.lengths[:, None]
    y = np.full(forecast.shape, np.nan)
    y[is_new] = new.values
    slack, error = _ROUNDING * np.abs(forecast), y - ahead.summary(np.empty(0), "mean")[0]
    z = np.where(np.abs(error) <= slack, 0, error / stderr)
    results = {"mean": forecast} | bound_columns(lower[:, None], upper[:, None], (level,))
    results |= {"z": z, "outside": (y < lower - slack) | (y > upper + slack)}
    results["bias"] = np.nancumsum(z, 1) / np.sqrt(np.cumsum(~np.isnan(z), 1))
    columns = {name: values.reshape(y.shape)[is_new] for name, values in results.items()}
    data = labels.with_values(new.values, columns)
    return labels.long_frame(record.lengths, new.lengths, data, backend)
