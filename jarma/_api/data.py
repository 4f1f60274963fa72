"""The step that every fit starts with."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from jarma._core.model import Model
from jarma._data.read import Dataset, read
from jarma._data.reading import FrameOptions
from jarma._data.seasons import natural_period, periods_of, refuse_fraction, warn_of_clock_change
from jarma._terms.columns import column_names
from jarma._terms.options import TermOptions
from jarma._terms.term import Term

_FRAME_ARGUMENTS = [one.name for one in fields(FrameOptions)]
_TERM_ARGUMENTS = [one.name for one in fields(TermOptions)]


def checked_model(order: Any, seasonal_order: Any, constant: bool | None) -> Model:
    """The model without its regressors, to be checked before the slow reading of data."""
    seasons = seasonal_order if isinstance(seasonal_order, list | tuple) else []
    for season in (seasonal_order, *seasons):
        if hasattr(season, "__len__") and len(season) == 4:
            refuse_fraction(list(season)[3])
    return Model.from_orders(order, seasonal_order, constant)


def options_among(arguments: Mapping[str, Any]) -> tuple[FrameOptions, TermOptions]:
    """How to read the data and which terms to add, from a call's arguments by name."""
    reading = {name: arguments[name] for name in _FRAME_ARGUMENTS if name in arguments}
    terms = {name: arguments[name] for name in _TERM_ARGUMENTS if name in arguments}
    counts_days = terms.get("holidays") is not None
    return FrameOptions(**reading, counts_days=counts_days), TermOptions(**terms)


def read_for(period: int, y: Any, exog: Any, options: FrameOptions) -> Dataset:
    """The data for a model of this seasonal period; 0 or 1 if it has none."""
    panel, labels = data = read(y, exog, options, max(period, 1))
    warn_of_clock_change(labels, period, 0 * panel.lengths, panel.lengths, "the data")
    return data


def infer_period(
    y: Any, exog: Any, options: FrameOptions, cycle: int = 1, required: bool = True
) -> tuple[Any, int]:
    """The data to pass to `read_for`, and the period that their dates give.

    They are left to be read again if that period must settle when some short series is open.
    """
    panel, labels = data = read(y, exog, options, cycle)
    period = natural_period(labels, required, panel.lengths)
    return data if len(periods_of(labels.calendar)) == 1 else y, period


def regressor_names(data: Dataset, terms: Sequence[Term]) -> list[str]:
    """The names of the caller's regressors, and then of the terms' columns."""
    own = data.labels.regressors or [f"x{j + 1}" for j in range(data.panel.exog.shape[1])]
    return [*own, *column_names(terms)]
